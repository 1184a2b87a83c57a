"""Dynamic mode decomposition of one series of snapshots: HODMD(d) and the matrix pencil."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbetui.config.schema import Amplitudes, Reconstruction
from kbetui.errors import InputError, KbetuiError

_DAMPING = 0.1
MIN_COLUMNS = 3  # stacked columns that a fit needs
_TINY = 1e-150
_LOG_RANGE = 170  # keeps powers from overflowing, and out of the slow subnormal range


@dataclass(frozen=True)
class FitOptions:
    """`order` is d, the snapshots per column. The pencil's columns overlap, HODMD's do not."""

    order: int = 1
    overlap: bool = False
    cutoff: float = 1e-6  # singular values below this fraction of the largest are dropped
    rank: int | None = None  # and no more than this many are kept
    noise: float = 0.0  # nor those that noise of this size in each entry would explain
    amplitudes: Amplitudes = "all"  # fit them to "all" columns or to the "first"
    reconstruction: Reconstruction = "blocks"  # or "paper": the first block alone, interpolated
    stabilize: bool = True


@dataclass(frozen=True)
class Modes:
    """x(origin + c d + b) = shapes[b] @ eigenvalues^c, where d = len(shapes).

    `shapes` has the axes (block, row, mode), and includes the amplitudes.
    """

    eigenvalues: np.ndarray
    shapes: np.ndarray
    origin: int
    singular_values: np.ndarray
    moved: int = 0  # eigenvalues that were put back on the unit circle

    def evaluate(self, indices: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The snapshots at these indices, as (rows, indices)."""
        shapes = self.shapes[:, rows]
        if not len(indices):
            return np.zeros((shapes.shape[1], 0), complex)
        order, height, _ = shapes.shape
        offsets = indices - self.origin
        columns, blocks = np.divmod(offsets, order)
        first, count = int(columns.min()), int(np.ptp(columns)) + 1
        if count > len(indices):  # a few scattered snapshots
            needed, place = np.unique(columns, return_inverse=True)
            return (shapes @ self.eigenvalues[:, None] ** needed)[blocks, :, place].T
        table = powers(self.eigenvalues, first, count)
        if order == 1:
            values = shapes[0] @ table
        else:
            values = (table.T @ shapes.transpose(1, 2, 0)).reshape(height, count * order)
        offsets -= first * order
        if (np.diff(offsets) == 1).all():
            return values[:, offsets[0] : offsets[-1] + 1]
        return values[:, offsets]

    def rates(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Frequency w and decay rate g of each mode, exp(i w t - g t), in physical units.

        An eigenvalue fixes w only up to multiples of 2 pi / (d dt). The phase from one block of
        the mode to the next picks the multiple.
        """
        order = len(self.shapes)
        turn = np.angle(self.eigenvalues)
        if order > 1:
            between = np.angle((self.shapes[1:] * self.shapes[:-1].conj()).sum(axis=(0, 1)))
            turn = turn + 2 * np.pi * np.round((order * between - turn) / (2 * np.pi))
        decay = -np.log(np.maximum(np.abs(self.eigenvalues), _TINY))
        return turn / (order * dt), decay / (order * dt) + 0.0

    def per_snapshot(self) -> np.ndarray:
        """The eigenvalues for one snapshot's advance, where `eigenvalues` are for d."""
        if len(self.shapes) == 1:
            return self.eigenvalues
        turn, decay = self.rates(1.0)
        return np.exp(1j * turn - decay)

    def weights(self, snapshots: int) -> np.ndarray:
        """The root mean square of each mode's entries over the first `snapshots` from `origin`."""
        columns = max(snapshots // len(self.shapes), 1)
        envelope = (np.abs(powers(self.eigenvalues, 0, columns)) ** 2).mean(axis=1)
        return np.sqrt((np.abs(self.shapes) ** 2).mean(axis=(0, 1)) * envelope)


def powers(values: np.ndarray, first: int, count: int) -> np.ndarray:
    """values^p for p = first .. first + count - 1, as (values, count)."""
    side = int(np.sqrt(count)) + 1
    logs = np.log(np.where(np.abs(values) < _TINY, _TINY, values))[:, None]

    def exponential(exponents: np.ndarray) -> np.ndarray:
        result = logs * exponents
        result.real = np.minimum(np.maximum(result.real, -_LOG_RANGE), _LOG_RANGE / 2)
        return np.exp(result)

    coarse, fine = exponential(first + side * np.arange(side)), exponential(np.arange(side))
    return (coarse[:, :, None] * fine[:, None, :]).reshape(len(values), side * side)[:, :count]


def fit_modes(snapshots: np.ndarray, options: FitOptions, origin: int = 0) -> Modes:
    """Fit snapshots of shape (rows, m), the first of which has the index `origin`."""
    count, order = snapshots.shape[1], options.order
    needed = order + MIN_COLUMNS - 1 if options.overlap else order * MIN_COLUMNS
    if count < needed:
        raise InputError(f"the order d = {order} needs at least {needed} snapshots, not {count}")
    scale = float(np.abs(snapshots).max(initial=0))
    if not np.isfinite(scale):
        raise InputError("the snapshots hold NaN or infinity")
    if scale < _TINY or options.rank == 0:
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
    floor = max(options.cutoff * values[0], options.noise * np.sqrt(shape).sum())
    return int((values[: options.rank] > floor).sum())


def _stabilized(eigenvalues: np.ndarray, options: FitOptions) -> tuple[np.ndarray, int]:
    if not options.stabilize:
        return eigenvalues, 0
    size = np.abs(eigenvalues)
    return eigenvalues / np.maximum(size, 1), int((size > 1 + 1e-9).sum())


def _solve_normal(matrix: np.ndarray, right: np.ndarray, damping: float = 0.0) -> np.ndarray:
    """Normal equations, with just enough damping for modes that nearly coincide."""
    norms = np.sqrt(np.maximum(matrix.diagonal().real, _TINY))[:, None]
    scaled = matrix / (norms * norms.T) + (damping + 1e-13) * np.eye(len(matrix))
    return np.linalg.solve(scaled, right / norms) / norms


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
        amplitudes = _solve_normal(normal, overlaps)[:, 0]
    shapes = (stacked[:, 1:] @ (combination * (scale * amplitudes))).reshape(order, rows, rank)
    if options.reconstruction == "paper":
        eigenvalues, shapes = eigenvalues ** (1 / order), shapes[:1]
    return Modes(eigenvalues, shapes, origin + spare, scale * values, moved)


def _fit_pencil(data: np.ndarray, scale: float, options: FitOptions, origin: int) -> Modes:
    """ESPRIT: the span of all windows of `order` snapshots is invariant under a shift."""
    rows, count = data.shape
    length = max(options.order, 2)
    shifts = count - length + 1
    # Entry (i, j) of the Gram matrix of the windows sums a diagonal of data^T conj(data).
    summed = np.zeros((count + 1, count + 1), complex)
    summed[1:, 1:] = data.T @ data.conj()
    for i in range(1, count):
        summed[i + 1, 1:] += summed[i, :-1]
    gram = summed[shifts:, shifts:] - summed[:length, :length]
    squares, vectors = np.linalg.eigh(gram)
    values = scale * np.sqrt(np.maximum(squares[::-1], 0))
    resolved = int((values > 3e-8 * values[0]).sum())  # a Gram matrix is blind below sqrt(eps)
    rank = min(_kept(values, (length, rows * shifts), options), resolved, length - 1, rows * shifts)
    if rank == 0:
        return _no_modes(rows, origin, values)
    basis = vectors[:, ::-1][:, :rank]
    earlier = basis[:-1].conj().T
    shift = _solve_normal(earlier @ basis[:-1], earlier @ basis[1:])
    eigenvalues, moved = _stabilized(np.linalg.eigvals(shift), options)
    exponents = Modes(eigenvalues, np.zeros((1, 0, rank), complex), origin, values, moved)
    return fit_shapes(scale * data, exponents, origin)


def fit_shapes(snapshots: np.ndarray, exponents: Modes, origin: int) -> Modes:
    """Keep the eigenvalues of `exponents`, and fit each row's amplitudes by least squares."""
    dynamics = powers(exponents.eigenvalues, 0, snapshots.shape[1])
    # A constant mode takes the mean outright, so that damping cannot spread it over the others.
    constant = np.flatnonzero(exponents.eigenvalues == 1)[-1:]
    mean = snapshots.mean(axis=1, keepdims=True) * len(constant)
    varying = snapshots - mean
    normal, overlaps = dynamics.conj() @ dynamics.T, dynamics.conj() @ varying.T
    shapes = _solve_normal(normal, overlaps).T
    # Close modes can explain a residual with huge amplitudes that cancel only inside the window.
    # Damping by the unexplained share of the data forbids that.
    unexplained = np.linalg.norm(varying - shapes @ dynamics) / (np.linalg.norm(varying) + _TINY)
    shapes = _solve_normal(normal, overlaps, _DAMPING * float(unexplained) ** 2).T
    shapes[:, constant] += mean
    return replace(exponents, shapes=shapes[None], origin=origin)
