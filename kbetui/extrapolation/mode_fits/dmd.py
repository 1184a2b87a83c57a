"""Dynamic mode decomposition of one series of snapshots: HODMD(d) and the matrix pencil."""

from dataclasses import dataclass

import numpy as np

from kbetui.config.schema import Amplitudes, Reconstruction
from kbetui.errors import InputError, KbetuiError
from kbetui.extrapolation.mode_fits.modes import TINY, AmplitudeFit, Modes, powers, solve_normal

MIN_COLUMNS = 3  # stacked columns that a fit needs
OUTSIDE_CIRCLE = 1 + 1e-9  # a smaller modulus is 1 with round-off, and does not count as growth
_GRAM_RESOLUTION = 3e-8  # of the largest singular value: a Gram matrix is blind below sqrt(eps)


@dataclass(frozen=True)
class FitOptions:
    """A mode fit's options. `order` is d, the snapshots per column. Pencil columns `overlap`."""

    order: int = 1
    overlap: bool = False
    cutoff: float = 1e-6  # singular values below this fraction of the largest are dropped
    rank: int | None = None  # and no more than this many are kept
    noise: float = 0.0  # nor those that noise of this size in each entry would explain
    amplitudes: Amplitudes = "all"  # fit them to "all" columns or to the "first"
    reconstruction: Reconstruction = "blocks"  # or "paper": the first block alone, interpolated
    stabilize: bool = True


def largest_order(snapshots: int, overlap: bool) -> int:
    """The largest d for so many snapshots. A pencil keeps a quarter of them to slide over."""
    return max(snapshots * 3 // 4 if overlap else snapshots // MIN_COLUMNS, 1)


def fit_modes(snapshots: np.ndarray, options: FitOptions, origin: int = 0) -> Modes:
    """Fit snapshots of shape (rows, m), the first of which has the index `origin`."""
    count, order = snapshots.shape[1], options.order
    needed = order + MIN_COLUMNS - 1 if options.overlap else order * MIN_COLUMNS
    if count < needed:
        raise InputError(f"the order d = {order} needs at least {needed} snapshots, not {count}")
    scale = float(np.abs(snapshots).max(initial=0))
    if not np.isfinite(scale):
        raise InputError("the snapshots hold NaN or infinity")
    if scale < TINY or options.rank == 0:
        return _no_modes(len(snapshots), origin, np.zeros(0))
    fit = _fit_pencil if options.overlap else _fit_stacked
    try:
        return fit(snapshots / scale, scale, options, origin)
    except np.linalg.LinAlgError as error:
        raise KbetuiError(f"the mode fit failed in LAPACK: {error}") from None


def _no_modes(rows: int, origin: int, singular_values: np.ndarray) -> Modes:
    return Modes(np.zeros(0, complex), np.zeros((1, rows, 0), complex), origin, singular_values)


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer can fail where QR iteration does not
        from scipy.linalg import svd

        return svd(matrix, full_matrices=False, lapack_driver="gesvd")


def _kept(values: np.ndarray, shape: tuple[int, int], options: FitOptions) -> int:
    # The largest singular value of an m x n matrix of unit noise is about sqrt(m) + sqrt(n).
    floor = max(options.cutoff * values[0], options.noise * np.sqrt(shape).sum())
    return int((values[: options.rank] > floor).sum())


def _stabilized(eigenvalues: np.ndarray, options: FitOptions) -> tuple[np.ndarray, int]:
    if not options.stabilize:
        return eigenvalues, 0
    size = np.abs(eigenvalues)
    return eigenvalues / np.maximum(size, 1), int((size > OUTSIDE_CIRCLE).sum())


def _fit_stacked(data: np.ndarray, scale: float, options: FitOptions, origin: int) -> Modes:
    rows, order = len(data), options.order
    columns, spare = divmod(data.shape[1], order)
    stacked = data[:, spare:].T.reshape(columns, order * rows).T
    # Everything happens in the span of the columns, so a tall matrix is reduced to it first.
    small = np.asarray(np.linalg.qr(stacked, mode="r") if len(stacked) > 2 * columns else stacked)
    left, values, right = _svd(small[:, :-1])
    rank = _kept(scale * values, stacked.shape, options)
    if rank == 0:
        return _no_modes(rows, origin, scale * values)
    inverse = right[:rank].conj().T / values[:rank]
    eigenvalues, vectors = np.linalg.eig(left[:, :rank].conj().T @ small[:, 1:] @ inverse)
    eigenvalues, moved = _stabilized(eigenvalues, options)
    combination = inverse @ vectors
    modes = small[:, 1:] @ combination
    if options.amplitudes == "first":
        amplitudes = np.linalg.lstsq(modes, small[:, 0], rcond=None)[0]
    else:
        dynamics = powers(eigenvalues, 0, columns)
        normal = (modes.conj().T @ modes) * (dynamics.conj() @ dynamics.T)
        overlaps = ((modes.conj().T @ small) * dynamics.conj()).sum(axis=1, keepdims=True)
        amplitudes = solve_normal(normal, overlaps)[:, 0]
    shapes = (stacked[:, 1:] @ (combination * (scale * amplitudes))).reshape(order, rows, rank)
    if options.reconstruction == "paper":
        eigenvalues, shapes = eigenvalues ** (1 / order), shapes[:1]
    return Modes(eigenvalues, shapes, origin + spare, scale * values, moved)


def window_gram(data: np.ndarray, length: int) -> np.ndarray:
    """The Gram matrix of all windows of `length` snapshots, in all rows."""
    count = data.shape[1]
    # Its entry (i, j) sums a stretch of one diagonal of data^T conj(data).
    summed = np.zeros((count + 1, count + 1), data.dtype)
    np.matmul(data.T, data.conj(), out=summed[1:, 1:])
    for i in range(1, count):
        summed[i + 1, 1:] += summed[i, :-1]
    return summed[count - length + 1 :, count - length + 1 :] - summed[:length, :length]


def leading_space(
    gram: np.ndarray, columns: int, scale: float, options: FitOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors that are kept, and all singular values times `scale`."""
    squares, vectors = np.linalg.eigh(gram)
    values = scale * np.sqrt(np.maximum(squares[::-1], 0))
    resolved = int((values > _GRAM_RESOLUTION * values[0]).sum())
    rank = min(_kept(values, (len(gram), columns), options), resolved, columns)
    return vectors[:, ::-1][:, :rank], values


def _fit_pencil(data: np.ndarray, scale: float, options: FitOptions, origin: int) -> Modes:
    """ESPRIT: the span of all windows of `order` snapshots is invariant under a shift."""
    rows, count = data.shape
    length = max(options.order, 2)
    columns = rows * (count - length + 1)
    basis, values = leading_space(window_gram(data, length), columns, scale, options)
    basis = basis[:, : length - 1]
    if basis.shape[1] == 0:
        return _no_modes(rows, origin, values)
    earlier = basis[:-1].conj().T
    shift = solve_normal(earlier @ basis[:-1], earlier @ basis[1:])
    eigenvalues, moved = _stabilized(np.linalg.eigvals(shift), options)
    fit = AmplitudeFit(eigenvalues, count)
    shapes = scale * fit.amplitudes(data, fit.residual(data))
    return Modes(eigenvalues, shapes[None], origin, values, moved)
