"""One pass over a foreign function, for all that the checks need to know of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kbetui.errors import InputError
from kbetui.exchange.sources import ForeignGreen

_PIECE_ENTRIES = 1_000_000  # that are read at once: 16 MB
_NOISE_SIDE = 64  # of the block of G in which noise is measured
_FLAT = 3.0  # the largest spread of singular values that counts as a floor of noise


def row_ranges(source: ForeignGreen) -> Iterator[tuple[int, int]]:
    size = max(_PIECE_ENTRIES // (source.points * source.orbitals**2), 1)
    return ((begin, min(begin + size, source.points)) for begin in range(0, source.points, size))


@dataclass
class Side:
    """What was seen on one side of the diagonal."""

    next_to_diagonal: np.ndarray
    largest: float = 0.0
    first_gap: tuple[int, int] | None = None  # the first NaN or infinity, as (row, column)


@dataclass
class Mismatch:
    """How far G(t, t') is from the adjoint of G(t', t), up to a sign."""

    largest: float = 0.0
    place: tuple[int, int] = (0, 0)
    squares: float = 0.0
    roughness: float = 0.0  # the squares of its differences along a row

    def add(self, values: np.ndarray, begin: int) -> None:
        sizes = np.abs(values).max(axis=(2, 3))
        if sizes.max() > self.largest:
            i, j = np.unravel_index(sizes.argmax(), sizes.shape)
            self.largest, self.place = float(sizes.max()), (int(begin + i), int(j))
        self.squares += float(np.linalg.norm(values)) ** 2
        self.roughness += float(np.linalg.norm(np.diff(values, axis=1))) ** 2


class Survey:
    """The sizes of a function. `mismatches` are for G(t, t') + G(t', t)+ and the difference."""

    def __init__(self, source: ForeignGreen) -> None:
        self.source = source
        shape = source.points, source.orbitals, source.orbitals
        self.diagonal = np.zeros(shape, complex)
        self.lower, self.upper = Side(np.zeros(shape, complex)), Side(np.zeros(shape, complex))
        self.mismatches = Mismatch(), Mismatch()
        for begin, end in row_ranges(source):
            self._add(begin, end)
        if len(gaps := np.flatnonzero(~np.isfinite(self.diagonal).all(axis=(1, 2)))):
            raise self.gap_error((int(gaps[0]),) * 2)
        self.largest = max(self.lower.largest, self.upper.largest, np.abs(self.diagonal).max())

    def gap_error(self, place: tuple[int, ...]) -> InputError:
        return InputError(
            f"{self.source.name} holds NaN or infinity at the time indices {place}, or no value"
        )

    def _add(self, begin: int, end: int) -> None:
        rows, own = np.arange(end - begin), np.arange(begin, end)
        lower, upper = self.source.lower(begin, end), self.source.upper(begin, end)
        self.diagonal[begin:end], blocks = lower[rows, own], []
        for side, block in ((self.lower, lower), (self.upper, upper)):
            if block is not None:
                block = np.where((np.arange(end) < own[:, None])[..., None, None], block, 0)
                if len(gaps := np.argwhere(~np.isfinite(block))):
                    side.first_gap = side.first_gap or (int(begin + gaps[0][0]), int(gaps[0][1]))
                    block = np.where(np.isfinite(block), block, 0)
                side.largest = max(side.largest, float(np.abs(block).max()))
                side.next_to_diagonal[begin:end] = block[rows, own - 1]
                blocks.append(block)
        if len(blocks) == 2:
            adjoint = blocks[1].conj().swapaxes(2, 3)
            self.mismatches[0].add(blocks[0] + adjoint, begin)
            self.mismatches[1].add(blocks[0] - adjoint, begin)


def noise_floor(source: ForeignGreen) -> float:
    """The size of independent noise, which shows as a flat tail of a block's singular values."""
    side = min(source.points // 2, _NOISE_SIDE)
    if side < 8:
        return 0.0
    block = source.lower(side, 2 * side)[:, :side, 0, 0]
    values = np.linalg.svd(block, compute_uv=False)
    middle, late = values[side // 2], values[3 * side // 4]
    # The median singular value of a square of noise is 0.81 sqrt(side) times its size.
    return float(middle / (0.81 * np.sqrt(side))) if middle < _FLAT * late else 0.0
