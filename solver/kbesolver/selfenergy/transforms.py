"""Between the distinct k and real space, for chunks with the axes (chunk, k or R, ...)."""

import numpy as np

from kbesolver.kernels.compiling import kernel
from kbesolver.kernels.planes import LANES
from kbesolver.kernels.simd import load_packed, scale_add, store_packed, zero
from kbesolver.model.checks import read_only
from kbesolver.model.symmetry import Momenta

_SCALAR = (0,)  # the tile of a single entry
_MOST_FOR_MATRICES = 48  # distinct momenta; beyond, the FFT of the whole grid is faster


@kernel
def _apply(matrix: np.ndarray, source: np.ndarray, target: np.ndarray) -> None:
    """Two rows of the matrix at a time, which has one to spare."""
    for chunk in range(len(source)):
        for at in range(0, source.shape[2], 2 * LANES):
            for row in range(0, target.shape[1], 2):
                even = odd = zero(_SCALAR, source)
                for k in range(source.shape[1]):
                    value = load_packed(_SCALAR, source[chunk, k], at)
                    even = scale_add(matrix[row, k], value, even)
                    odd = scale_add(matrix[row + 1, k], value, odd)
                store_packed(target[chunk, row], at, even)
                if row + 1 < target.shape[1]:
                    store_packed(target[chunk, row + 1], at, odd)


def _flat(planes: np.ndarray) -> np.ndarray:
    return planes.reshape(*planes.shape[:2], -1)


def _independent_rows(matrix: np.ndarray) -> list[int]:
    """Row 0, and then always the row farthest from the span of those before.

    SciPy's pivoted QR does this too, but loads for longer than a short run takes.
    """
    rest, rows = matrix, [0]
    while len(rows) < matrix.shape[1]:
        last = rest[rows[-1]]
        rest = rest - np.outer(rest @ last.conj(), last / np.vdot(last, last))
        rows.append(int(np.linalg.norm(rest, axis=1).argmax()))
    return rows


def _multiples(matrix: np.ndarray, rows: list[int]) -> np.ndarray:
    """How many rows of the matrix are each of these, up to a phase."""
    overlaps, norms = np.abs(matrix[rows] @ matrix.conj().T), np.linalg.norm(matrix, axis=1)
    return np.asarray((overlaps > (1 - 1e-9) * np.outer(norms[rows], norms) + 1e-14).sum(axis=1))


def transform_matrices(
    momenta: Momenta, every_cell: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two matrices of a `MatrixTransform`, and its `cell_weights`."""
    waves = np.exp(2j * np.pi * momenta.lattice.momenta @ momenta.lattice.indices.T)
    forward = momenta.folded(waves)
    if every_cell:
        return forward, waves[momenta.representatives].conj(), np.ones(len(forward))
    rows = _independent_rows(forward)
    weights, forward = _multiples(forward, rows), forward[rows]
    forward = forward.real if np.abs(forward.imag).max() < 1e-13 else forward
    return forward, np.linalg.inv(forward), weights


class MatrixTransform:
    """G and S have the same symmetries, so as many cells as there are distinct k tell all.

    Functions with different momenta can meet only on `every_cell`. `cell_weights` tell for how
    many cells each one stands.
    """

    def __init__(self, momenta: Momenta, every_cell: bool) -> None:
        forward, back, self.cell_weights = transform_matrices(momenta, every_cell)
        self._set_matrices(forward, back)

    def _set_matrices(self, forward: np.ndarray, back: np.ndarray) -> None:
        self.cells = len(forward)
        spare_row = (0, 1), (0, 0)
        self._forward = np.ascontiguousarray(np.pad(forward, spare_row))
        self._back = np.ascontiguousarray(np.pad(back, spare_row))

    def to_cells(self, by_k: np.ndarray, by_cell: np.ndarray) -> None:
        _apply(self._forward, _flat(by_k), _flat(by_cell))

    def to_momenta(self, by_cell: np.ndarray, by_k: np.ndarray) -> None:
        _apply(self._back, _flat(by_cell), _flat(by_k))


class LocalTransform(MatrixTransform):
    """For a self-energy that has only R = 0."""

    def __init__(self, momenta: Momenta) -> None:
        self.cell_weights = np.ones(1)
        self._set_matrices(momenta.weights[None], np.ones((len(momenta.weights), 1)))


@kernel
def _to_complex(planes: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
    for chunk in range(len(values)):
        for point in range(len(places)):
            source, target = planes[chunk, places[point]], values[chunk, point]
            for at in range(0, len(target), LANES):
                for lane in range(LANES):
                    target[at + lane] = complex(
                        source[2 * at + lane], source[2 * at + LANES + lane]
                    )


@kernel
def _to_planes(values: np.ndarray, places: np.ndarray, planes: np.ndarray) -> None:
    for chunk in range(len(values)):
        for point in range(len(places)):
            source, target = values[chunk, places[point]], planes[chunk, point]
            for at in range(0, len(source), LANES):
                for lane in range(LANES):
                    target[2 * at + lane] = source[at + lane].real
                    target[2 * at + LANES + lane] = source[at + lane].imag


class FourierTransform:
    """The FFT of the whole grid, which gives every cell."""

    def __init__(self, momenta: Momenta) -> None:
        lattice = momenta.lattice
        self.cells, self._grid = len(lattice.momenta), lattice.grid
        self._unfolding, self._distinct = momenta.unfolding, momenta.representatives
        self._all = read_only(np.arange(self.cells))  # like those two, or kernels compile twice
        self.cell_weights = np.ones(self.cells)
        self._shift_phases = None
        if lattice.momenta[0].any():
            self._shift_phases = np.exp(2j * np.pi * lattice.indices @ lattice.momenta[:1].T)

    def _transformed(self, planes: np.ndarray, places: np.ndarray, to_cells: bool) -> np.ndarray:
        from scipy import fft

        planes, axes = _flat(planes), range(1, 1 + len(self._grid))
        values = np.empty((len(planes), self.cells, planes.shape[2] // 2), complex)
        _to_complex(planes, places, values)
        if self._shift_phases is not None and not to_cells:
            values *= self._shift_phases.conj()
        on_grid = values.reshape(len(values), *self._grid, -1)
        transform = fft.ifftn if to_cells else fft.fftn
        values = transform(on_grid, axes=axes, overwrite_x=True).reshape(values.shape)
        if self._shift_phases is not None and to_cells:
            values *= self._shift_phases
        return np.asarray(values)

    def to_cells(self, by_k: np.ndarray, by_cell: np.ndarray) -> None:
        _to_planes(self._transformed(by_k, self._unfolding, True), self._all, _flat(by_cell))

    def to_momenta(self, by_cell: np.ndarray, by_k: np.ndarray) -> None:
        _to_planes(self._transformed(by_cell, self._all, False), self._distinct, _flat(by_k))


Transform = MatrixTransform | FourierTransform


def transform_for(momenta: Momenta, every_cell: bool) -> Transform:
    size = len(momenta.unfolding if every_cell else momenta.representatives)
    if size <= _MOST_FOR_MATRICES:
        return MatrixTransform(momenta, every_cell)
    return FourierTransform(momenta)
