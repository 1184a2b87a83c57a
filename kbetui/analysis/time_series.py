"""An observable on the whole window, with its error.

Past the solved window, the series is also fitted on its own, apart from G. That gives the values
where G's fit has none, and elsewhere a second opinion. Fits that see less tell how far to trust it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from kbesolver.calibration import BAND_MARGIN, EQUAL_TIME_SHARE
from kbesolver.memory.error import MemoryErrors
from kbetui.analysis.measured_error import MeasuredError
from kbetui.extrapolation.mode_fits.dmd import FitOptions, fit_modes

Observable = Literal[
    "occupations",
    "current",
    "energy",
    "double_occupancy",
    "lead_current",
    "displacement",
    "phonon_number",
    "local_moment",
    "populations",
]
OBSERVABLES: tuple[Observable, ...] = get_args(Observable)
# Each fit's share of the usable times, and its cutoff. The first gives the values.
_FITS = (1.0, 1e-6), (1.0, 1e-3), (0.85, 1e-6), (0.7, 1e-6)
_TRANSIENT = 0.25  # share of the solved window that is never fitted
_FEWEST_POINTS, _MOST_POINTS, _LARGEST_ORDER = 12, 1500, 250
_NOISE = 1e-11


@dataclass(frozen=True)
class TimeSeries:
    """An observable on the whole window.

    Attributes
    ----------
    times : as (t,).
    values : as (t, column), with a column for each orbital or direction, or just one.
    errors : as (t, column); the true value is expected within values +- errors. They are infinite
        where nothing can be said, as past the start of a drive that was not solved.
    counts_step : False if the step's error is unknown, and so missing from `errors`.
    grid_errors : the part of `errors` that the grid causes; None unless that was checked.
    """

    times: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    counts_step: bool = True
    grid_errors: np.ndarray | None = None

    def mapped(
        self, values: np.ndarray, of_errors: Callable[[np.ndarray], np.ndarray]
    ) -> TimeSeries:
        """Other values that follow from these, and whose errors follow by this function."""
        of_grid = None if self.grid_errors is None else of_errors(self.grid_errors)
        return replace(self, values=values, errors=of_errors(self.errors), grid_errors=of_grid)


@dataclass(frozen=True)
class Span:
    """Time points: those that are solved, all, and those on which a drive acts."""

    solved: int
    points: int
    driven: int


def _continuations(values: np.ndarray, span: Span) -> np.ndarray | None:
    """Fits of the solved (t, column), as (fit, later t, column). None if it is too short."""
    first = max(span.driven, int(_TRANSIENT * span.solved), span.solved - _MOST_POINTS)
    if _FITS[-1][0] * (span.solved - first) < _FEWEST_POINTS:
        return None
    fits = []
    for share, cutoff in _FITS:
        end = first + round(share * (span.solved - first))
        # The changes have no constant mode, which a fit would confuse with a slow decay.
        changes = np.diff(values[first:end], axis=0).T.astype(complex)
        order = min(changes.shape[1] // 2, _LARGEST_ORDER)
        options = FitOptions(order, overlap=True, cutoff=cutoff, noise=_NOISE)
        later = fit_modes(changes, options, first).evaluate(np.arange(end - 1, span.points - 1))
        fits.append((values[end - 1] + np.cumsum(later.real.T, axis=0))[span.solved - end :])
    return np.array(fits)


def extended(values: np.ndarray, span: Span) -> tuple[np.ndarray, np.ndarray]:
    """An observable at all times, and the fit's error. Later `values` need not be given."""
    solved, later = values[: span.solved], values[span.solved :]
    errors = np.zeros((span.points, values.shape[1]))
    if span.points == span.solved:
        return values, errors
    fits = _continuations(solved, span)
    if fits is None:
        errors[span.solved :] = np.inf
        later = later if len(later) else np.broadcast_to(solved[-1], errors[span.solved :].shape)
    elif len(later):  # they come from another method, so one fit that strays can be outvoted
        apart = np.sort(np.maximum.accumulate(np.abs(fits - later), axis=1), axis=0)[-2]
        errors[span.solved :] = 2 * apart
    else:
        later = fits[0]
        errors[span.solved :] = BAND_MARGIN * np.maximum.accumulate(
            np.abs(fits - later).max(axis=0)
        )
    return np.concatenate([solved, later]), errors


def _change_so_far(values: np.ndarray) -> np.ndarray:
    """The farthest that each column has been from its first value."""
    return np.maximum.accumulate(np.abs(values - values[0]))


def memory_errors(values: np.ndarray, cut: MemoryErrors) -> np.ndarray:
    """An observable's error from a cut memory, by the solver's own estimate."""
    least = EQUAL_TIME_SHARE * np.abs(values).max(axis=0, initial=0)
    size = np.maximum(_change_so_far(values), least)
    return np.asarray(cut.of_rows(np.arange(len(values)))[:, None] * size)


def band_of(values: np.ndarray, error: MeasuredError, *names: str) -> np.ndarray:
    """From the first of these series that was compared. Without one, as in a session of release 3,
    the values err by the same share of their change as G, and no less than the occupations."""
    indices = np.arange(len(values))
    if name := next((name for name in names if name in error.series), None):
        return error.band(name, indices)
    least = error.band("occupations", indices).max(axis=1, keepdims=True) * (names != ("response",))
    return np.maximum(error.of_rows(indices)[:, None] * _change_so_far(values), least)
