"""The exponents that many series share, without their amplitudes.

The matrix pencil here keeps only some delays of each window. Data is sampled far more finely
than its bandwidth needs, so that loses nothing, and it shrinks the eigenproblems that are most
of a fit's cost. The shift is still one snapshot, so no frequency is folded.
"""

from dataclasses import dataclass, replace

import numpy as np

from kbetui.errors import KbetuiError
from kbetui.extrapolation.mode_fits.dmd import (
    MIN_COLUMNS,
    OUTSIDE_CIRCLE,
    FitOptions,
    fit_modes,
    largest_order,
    leading_space,
    window_gram,
)
from kbetui.extrapolation.mode_fits.modes import TINY, AmplitudeFit, powers, solve_normal
from kbetui.extrapolation.spread import spread

_MOST_SNAPSHOTS = 2000  # the latest ones; their Gram matrix is held whole
_ALL_DELAYS_UP_TO = 30  # a longer window keeps half of its delays
_CLOSEST = 3e-3  # radians over the whole series; amplitudes cannot tell closer modes apart
_FLAT = 2.0  # the largest spread of singular values that counts as a floor of noise
_GROWTH_GAIN = 3  # how much better the data must be explained, for growth to be suspected
_GROWTH_OVER_RESIDUAL = 30  # by how much one mode's growth must stand out, to be kept
_NOISE_MARGIN = 1.2  # over the floor of noise, continued from the tail to the first value
_GAPS_PER_SERIES = 12  # sets the long gap of `_changes`
_BESIDE_ONE = 1e-7  # the least distance of a fitted eigenvalue from that of the constant


@dataclass(frozen=True, eq=False)
class Exponents:
    """The eigenvalues for one snapshot's advance, and their relative residual.

    `moved` of them were put back on the unit circle. If the data is explained much better
    with some left outside, `growing` is that alternative.
    """

    eigenvalues: np.ndarray
    singular_values: np.ndarray
    moved: int = 0
    residual: float = 0.0
    damping: np.ndarray | float = 0.0  # for `AmplitudeFit`
    growing: Exponents | None = None


def _above_noise(values: np.ndarray, columns: int) -> int:
    """How many singular values lie above the flat tail that noise gives them."""
    count = min(len(values), columns)
    middle, late = values[count // 2], values[count * 9 // 10]
    if count < 10 or middle > _FLAT * late or late <= 0:
        return count
    return int((values > _NOISE_MARGIN * middle**2 / late).sum())


def _thinned_pencil(
    data: np.ndarray, scale: float, options: FitOptions, most_delays: int
) -> tuple[np.ndarray, np.ndarray]:
    length = max(options.order, 2)
    wanted = min(max(length // 2, _ALL_DELAYS_UP_TO), most_delays)
    delays = spread(wanted, 0, length - 1)
    gram = window_gram(data, length)
    columns = len(data) * (data.shape[1] - length + 1)
    basis, values = leading_space(gram[np.ix_(delays, delays)], columns, scale, options)
    basis = basis[:, : _above_noise(values, columns)]
    basis = basis * (scale / values[: basis.shape[1]])
    shift = basis.conj().T @ gram[np.ix_(delays + 1, delays)] @ basis
    return np.linalg.eigvals(shift).astype(complex), values


def _changes(rows: np.ndarray) -> np.ndarray:
    """Differences without the constant. Those over a long gap keep slow modes above the noise."""
    gap = max(rows.shape[1] // _GAPS_PER_SERIES, 1)
    return np.concatenate([np.diff(rows)[:, gap - 1 :], rows[:, gap:] - rows[:, :-gap]])


def _separated(eigenvalues: np.ndarray, count: int, constant: bool) -> np.ndarray:
    """The eigenvalues with double roots split, so that two modes can mimic t exp(..)."""
    values, least = eigenvalues.copy(), _CLOSEST / count
    close = np.abs(values[:, None] - values) < least
    for i, j in np.argwhere(np.triu(close, 1)).tolist():
        values[[i, j]] = (values[i] + values[j]) / 2 * np.exp(0.5j * least * np.array([1, -1]))
    if constant:
        values = np.where(np.abs(values - 1) < _BESIDE_ONE, 1 - _BESIDE_ONE, values)
        values = np.append(values, 1)
    return values


def _significant(eigenvalues: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Which modes grow by clearly more, over the series, than the fit's residual."""
    dynamics = powers(eigenvalues, 0, rows.shape[1])
    shapes = solve_normal(dynamics.conj() @ dynamics.T, dynamics.conj() @ rows.T)
    residual = np.linalg.norm(rows - shapes.T @ dynamics) + 1e-9 * np.linalg.norm(rows)
    gained = np.linalg.norm(np.abs(dynamics) - 1, axis=1) * np.linalg.norm(shapes, axis=1)
    return (np.abs(eigenvalues) > 1) & (gained > _GROWTH_OVER_RESIDUAL * residual)


def fit_exponents(
    rows: np.ndarray, options: FitOptions, most_delays: int, settling: bool = False
) -> Exponents:
    """The exponents that series of shape (rows, snapshots) share.

    `settling` series tend to a constant, whose eigenvalue would be off 1 and drift if it were
    fitted freely. Their exponents come in conjugate pairs, which real arithmetic finds faster.
    """
    rows = rows[:, -_MOST_SNAPSHOTS:]
    scale = float(np.abs(rows).max(initial=0))
    if scale < TINY or options.rank == 0:
        return Exponents(np.zeros(0, complex), np.zeros(0))
    rows = data = rows / scale
    if settling:
        data = _changes(np.concatenate([rows.real, rows.imag]))
        if options.rank is not None:  # the constant is one of the modes
            options = replace(options, rank=options.rank - 1)
    order = min(options.order, largest_order(data.shape[1], options.overlap))
    try:
        free, singular_values = _eigenvalues(
            data, scale, replace(options, order=order), most_delays
        )
        return _stable_and_growing(free, singular_values, rows, options.stabilize, settling)
    except np.linalg.LinAlgError as error:
        raise KbetuiError(f"the mode fit failed in LAPACK: {error}") from None


def _eigenvalues(
    data: np.ndarray, scale: float, options: FitOptions, most_delays: int
) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues before any is moved onto the unit circle, and the singular values."""
    if options.overlap:
        return _thinned_pencil(data, scale, options, most_delays)
    if data.shape[1] < MIN_COLUMNS:  # a validation fit of a tiny m1: enough for a constant at most
        return np.zeros(0, complex), np.zeros(0)
    modes = fit_modes(scale * data.astype(complex), replace(options, stabilize=False))
    return modes.per_snapshot(), modes.singular_values


def _stable_and_growing(
    free: np.ndarray, singular_values: np.ndarray, rows: np.ndarray, stabilize: bool, settling: bool
) -> Exponents:
    count = rows.shape[1]

    def keeping(outside: np.ndarray) -> Exponents:
        """The exponents with all growing ones on the unit circle, except those `outside`."""
        sizes = np.where(outside, 1, np.maximum(np.abs(free), 1))
        eigenvalues = _separated(free / sizes, count, settling)
        residual, damping = AmplitudeFit(eigenvalues, count).damping(rows)
        moved = int((sizes > OUTSIDE_CIRCLE).sum())
        return Exponents(eigenvalues, singular_values, moved, residual, damping)

    stable = keeping(np.full(len(free), not stabilize))
    if not stable.moved:
        return stable
    outside = _significant(_separated(free, count, settling), rows)[: len(free)]
    if not outside.any():
        return stable
    growing = keeping(outside)
    if _GROWTH_GAIN * growing.residual < stable.residual:
        return replace(stable, growing=growing)
    return stable
