"""The exponents along the diagonal, which a group of entries shares over a range of k.

They come from the smallest lags, which reach furthest in t'.
"""

import numpy as np

from kbetui.common.twotime import TwoTime
from kbetui.extrapolation.auto.exponents import Exponents, fit_exponents
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.samples import Samples
from kbetui.extrapolation.spread import spread

EXPONENT_LAGS = 42  # the subdiagonals that are read lie below this,
_WINDOW_PER_LAG = 12  # and within this part of the window, so that all are nearly as long as it
_LAG_STRIDE = 4
_MOST_ROWS = 400  # of those subdiagonals over all k and entries, which bounds the cost of a fit
_FEWEST_LAGS = 2  # that are kept even so
_MOST_DELAYS = 200  # more than a fit at one k keeps, as these modes serve many k
_FASTEST_HARMONIC, _MOST_HARMONICS = 1.5, 60  # radians a step, and how many of either sign


def exponent_rows(source: TwoTime, k: int) -> np.ndarray:
    """The subdiagonals that `shared_exponents` reads, as (entry, lag, t'), zero past the window."""
    lags = np.arange(0, min(EXPONENT_LAGS, source.points // _WINDOW_PER_LAG + 1), _LAG_STRIDE)
    samples = Samples(source, k, source.grid.entries, held=0)
    return samples.lines(np.arange(source.points), lags).swapaxes(1, 2)


def solved_at_all_lags(rows: np.ndarray) -> np.ndarray:
    """`exponent_rows`, cut to the length of its shortest subdiagonal."""
    last_lag = _LAG_STRIDE * (rows.shape[-2] - 1)
    return rows[..., : rows.shape[-1] - last_lag]


def _harmonics(turn: float, snapshots: np.ndarray) -> Exponents:
    """The multiples of `turn` that the step resolves. The constant comes last."""
    count = min(int(_FASTEST_HARMONIC / turn), _MOST_HARMONICS) if turn else 0
    multiples = np.outer(1 + np.arange(count), [1, -1]).ravel()
    eigenvalues = np.append(np.exp(1j * turn * multiples), 1)
    return Exponents(eigenvalues, np.linalg.svd(snapshots[:, -_MOST_DELAYS:], compute_uv=False))


def shared_exponents(
    rows: np.ndarray, params: Hyperparameters, noise: float, settling: bool
) -> Exponents:
    """The exponents in t' of a group, from its `exponent_rows` as (k, entry, lag, t')."""
    momenta, entries, lags, _ = rows.shape
    below_m2 = min(lags, (params.m2 - 1) // _LAG_STRIDE + 1)
    kept = spread(max(_MOST_ROWS // (momenta * entries), _FEWEST_LAGS), 0, below_m2)
    end = params.window - _LAG_STRIDE * kept[-1]
    snapshots = rows[:, :, kept, params.origin : end]
    snapshots = snapshots.reshape(-1, snapshots.shape[-1])
    if params.turn is not None:
        return _harmonics(params.turn, snapshots)
    options = params.options(params.d1, snapshots.shape[1], noise)
    return fit_exponents(snapshots, options, _MOST_DELAYS, settling)
