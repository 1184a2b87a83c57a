"""A smooth curve through a table, which does not swing where the table gives no hint of it."""

from typing import Any

import numpy as np

_VISIBLE = 0.01  # of the table's range
_SAMPLES = 9  # in each interval


def _explained(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far each interval may bulge past its ends: twice as far as the table's curvature does."""
    steps = np.diff(times)
    if len(steps) < 3:
        return np.abs(np.diff(values)) / 4
    curvatures = 2 * np.diff(np.diff(values) / steps) / (steps[1:] + steps[:-1])
    before, after = curvatures[:-1], curvatures[1:]
    shared = np.minimum(np.abs(before), np.abs(after)) * (before * after > 0)
    return np.asarray(np.pad(shared, 1, "edge") * steps**2 / 4)


def spline_through(times: np.ndarray, values: np.ndarray) -> tuple[Any, np.ndarray]:
    """A cubic spline, and the times at which it had to take the slope of a monotone curve."""
    from scipy.interpolate import CubicHermiteSpline, CubicSpline, PchipInterpolator

    spline, tamed = CubicSpline(times, values), np.zeros(len(times), bool)
    slopes, allowed = spline(times, 1), _explained(times, values) + _VISIBLE * np.ptp(values)
    while True:
        inside = spline(np.linspace(times[:-1], times[1:], _SAMPLES))
        ends = np.array([values[:-1], values[1:]])
        bulges = np.maximum(inside.max(0) - ends.max(0), ends.min(0) - inside.min(0))
        wild = np.flatnonzero((bulges > allowed) & ~(tamed[:-1] & tamed[1:]))
        if not (len(wild) and np.ptp(values)):
            return spline, times[tamed]
        tamed[wild] = tamed[wild + 1] = True
        monotone = PchipInterpolator(times, values)(times, 1)
        spline = CubicHermiteSpline(times, values, np.where(tamed, monotone, slopes))
