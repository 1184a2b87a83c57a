"""An observable on the whole window, with its error.

Past the solved window, the series is also fitted on its own, apart from G. That gives the values
where G's fit has none, and elsewhere a second opinion. Fits that see less tell how far to trust it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbesolver.memory.error import MemoryErrors
from kbetui.analysis.step_error import StepError
from kbetui.extrapolation.mode_fits.dmd import FitOptions, fit_modes

# Each fit's share of the usable times, and its cutoff. The first gives the values.
_FITS = (1.0, 1e-6), (1.0, 1e-3), (0.85, 1e-6), (0.7, 1e-6)
_TRANSIENT = 0.25  # share of the solved window that is never fitted
_FEWEST_POINTS, _MOST_POINTS, _LARGEST_ORDER = 12, 1500, 250
_EQUAL_TIME_SHARE = 0.3
_NOISE = 1e-11
_MARGIN = 1.5  # of a band over the distances that it rests on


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
    """

    times: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    counts_step: bool = True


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
        errors[span.solved :] = _MARGIN * np.maximum.accumulate(np.abs(fits - later).max(axis=0))
    return np.concatenate([solved, later]), errors


def _change_so_far(values: np.ndarray) -> np.ndarray:
    """The farthest that each column has been from its first value."""
    return np.maximum.accumulate(np.abs(values - values[0]))


def memory_errors(values: np.ndarray, cut: MemoryErrors) -> np.ndarray:
    """An observable's error from a cut memory, which changes long lags far more."""
    least = _EQUAL_TIME_SHARE * np.abs(values).max(axis=0, initial=0)
    size = np.maximum(_change_so_far(values), least)
    return np.asarray(cut.of_rows(np.arange(len(values)))[:, None] * size)


def errors_like_green(values: np.ndarray, step: StepError) -> np.ndarray:
    """The step's error in an observable that errs by the same share of its change as G."""
    return np.asarray(step.of_rows(np.arange(len(values)))[:, None] * _change_so_far(values))


def step_errors(values: np.ndarray, step: StepError, name: str | None) -> np.ndarray:
    """The step's error in an observable. With a `name`, it was measured on the first times.

    Otherwise, and in what happens later, it errs by the same share of its change as G does.
    """
    indices, like_green = np.arange(len(values)), errors_like_green(values, step)
    if name is None or name not in step.observables:
        return np.asarray(
            np.maximum(
                like_green, step.of_observable("occupations", indices).max(axis=1, keepdims=True)
            )
        )
    measured = _MARGIN * step.of_observable(name, indices)
    return np.where(indices[:, None] <= step.rows[-1], measured, np.maximum(measured, like_green))
