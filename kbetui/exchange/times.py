"""The time axis of foreign data: what files say of it, and resampling one that is uneven."""

from dataclasses import dataclass

import numpy as np

from kbetui.errors import InputError, Option

_EVEN = 5e-3  # of a step, which allows for printed digits
_NODES = 6  # the fewest times for a spline of degree 5


@dataclass(frozen=True)
class TimeAxis:
    """What a file says of its times; None where it says nothing."""

    dt: float | None = None
    t_start: float | None = None
    uneven: np.ndarray | None = None

    def with_times(self, times: np.ndarray, name: str) -> TimeAxis:
        """The axis with a list of times, which must agree with what else is known."""
        times = np.asarray(times, float).ravel()
        if len(times) < 2 or not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
            raise InputError(f"the times in {name} do not increase")
        dt = float(f"{(times[-1] - times[0]) / (len(times) - 1):.12g}")
        if np.abs(times - times[0] - dt * np.arange(len(times))).max() > _EVEN * dt:
            return TimeAxis(None, float(times[0]), times)
        listed = TimeAxis(dt, float(times[0]))
        if difference := self.difference(listed):
            raise InputError(f"the times in {name} contradict the file's own {difference}")
        return TimeAxis(self.dt or dt, listed.t_start)

    def difference(self, other: TimeAxis) -> str:
        """How two axes differ, in words; empty if they agree in all that both know."""
        if self.dt and other.dt and abs(self.dt / other.dt - 1) > 1e-4:
            return f"time step: {self.dt:g} against {other.dt:g}"
        if self.t_start is not None and other.t_start is not None:  # noqa: SIM102
            if abs(self.t_start - other.t_start) > _EVEN * (self.dt or other.dt or 1e-3):
                return f"first time: {self.t_start:g} against {other.t_start:g}"
        return ""

    def joined(self, other: TimeAxis, names: str) -> TimeAxis:
        difference = self.difference(other)
        if self.uneven is not None or other.uneven is not None:
            ours, theirs = (np.zeros(0) if a.uneven is None else a.uneven for a in (self, other))
            if ours.shape != theirs.shape or not np.allclose(ours, theirs):
                difference = "uneven times"
        if difference:
            raise InputError(f"{names} differ in their {difference}", hint="import them apart")
        t_start = other.t_start if self.t_start is None else self.t_start
        return TimeAxis(self.dt or other.dt, t_start, self.uneven)


def settle(
    axis: TimeAxis, dt: float | None, t_start: float | None, resample: bool
) -> tuple[float, float, list[str]]:
    """The step and the first time, from the file and from the user, and notes on conflicts."""
    notes = []
    if axis.uneven is not None:
        steps = np.diff(axis.uneven)
        spread = f"the times are uneven, with steps from {steps.min():.4g} to {steps.max():.4g}"
        if not resample:
            raise InputError(spread, option=Option("resample", purpose="to interpolate"))
        dt = float(steps.mean()) if dt is None else dt
        notes.append(f"{spread}; they were interpolated to a step of {dt:.4g}")
    if difference := axis.difference(TimeAxis(dt, t_start)):
        notes.append(f"your value overrules the file's {difference}")
    dt = axis.dt if dt is None else dt
    t_start = axis.t_start or 0.0 if t_start is None else t_start
    if dt is None:
        raise InputError("the time step is not stored with the data", option=Option("dt", "STEP"))
    if not 1e-30 <= dt <= 1e20:
        raise InputError(f"the time step must be positive, not {dt}", option=Option("dt", "STEP"))
    if not abs(t_start) < 1e20:
        raise InputError(
            f"the first time must be finite, not {t_start}", option=Option("t_start", "T")
        )
    return dt, t_start, notes


def even_points(times: np.ndarray, dt: float) -> int:
    return int((times[-1] - times[0]) / dt + 1e-6) + 1


def resampled(square: np.ndarray, times: np.ndarray, dt: float) -> np.ndarray:
    """G(t, t') as (t, t', n, n), for t >= t' on an even grid.

    Splines stay on one side of the diagonal wherever that has enough points, as G may have a kink.
    """
    from scipy.interpolate import make_interp_spline

    def through(nodes: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        return np.asarray(make_interp_spline(nodes, values, min(_NODES, len(nodes)) - 1)(wanted))

    even, count = times[0] + dt * np.arange(even_points(times, dt)), len(times)
    rows = np.zeros((count, len(even), *square.shape[2:]), complex)
    for i, row in enumerate(square):
        below, above = slice(max(i + 1, _NODES)), slice(max(min(i, count - _NODES), 0), None)
        for nodes, side in ((below, even <= times[i]), (above, even > times[i])):
            rows[i, side] = through(times[nodes], row[nodes], even[side])
    diagonal = through(times, square[np.arange(count), np.arange(count)], even)
    result = np.zeros((len(even), *rows.shape[1:]), complex)
    for j, start in enumerate(even):
        apart = np.flatnonzero(np.abs(times - start) > 0.3 * np.gradient(times))
        chosen = apart[-max((times[apart] > start).sum(), _NODES - 1) :]
        place = int(np.searchsorted(times[chosen], start))
        values = np.insert(rows[chosen, j], place, diagonal[j], axis=0)
        result[j:, j] = through(np.insert(times[chosen], place, start), values, even[j:])
    return result
