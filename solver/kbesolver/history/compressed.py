"""The stored triangle in hierarchical off-diagonal low-rank form.

A block of side w = LEAF 2^level has the rows [c + w, c + 2w) and the columns [c, c + w), with c
a multiple of 2w, less the columns that are forgotten. New rows wait in dense form. Once LEAF of
them are there, they are compressed as one panel and joined to the blocks that they cross; only
their diagonal leaf stays dense.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from kbesolver.history.blocks import BlockStack, multiply_slabs
from kbesolver.history.dense import NEGLIGIBLE, DenseHistory, multiply_rows, own_products
from kbesolver.history.interface import LEFT, LEFT_PRODUCT, RIGHT, RIGHT_PRODUCT, VECTORS
from kbesolver.history.lowrank import truncate
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import MOST_LANES, VECTOR_BYTES, Tile, aligned_zeros, padded
from kbesolver.kernels.threads import Share, in_threads
from kbesolver.snapshot import LEAF, SINGLE_PRECISION_FROM, LowRankBlock

SHORT = 13 * LEAF  # rows, up to which it costs less to read them all than to compress them
_TRIM = 0.04  # entries below this fraction of the tolerance are dropped from a slab's ends


@kernel
def _take_panel(
    pool: np.ndarray,
    starts: np.ndarray,
    first: np.ndarray,
    order: np.ndarray,
    top: int,
    rows: int,
    panel: np.ndarray,
) -> None:
    """Move the columns before `top` of the LEAF rows from `top` on into `panel`.

    That has the axes (row, a, column, real and imaginary part of each b).
    """
    lanes, source, width = VECTOR_BYTES // pool.itemsize, starts[top], panel.shape[3]
    for i in range(top, rows):
        taken = top if i < top + LEAF else 0  # any later rows only move up
        for j in range(0, taken, lanes):
            for plane in order:
                target, part = panel[i - top, plane // width], plane % width
                for lane in range(lanes):
                    target[j + lane, part] = pool[source + lane]
                source += lanes
        kept = starts[i + 1] - source
        for offset in range(kept):
            pool[starts[i] + offset] = pool[source + offset]
        source += kept
        starts[i + 1], first[i] = starts[i] + kept, taken


@helper
def _convert(source: np.ndarray, target: np.ndarray, count: int) -> None:
    """Between the precisions, for planes as (orbital, part, time)."""
    for orbital, part in np.ndindex(source.shape[:2]):
        given, result = source[orbital, part], target[orbital, part]
        for j in range(count + MOST_LANES):
            result[j] = given[j] if abs(given[j]) > NEGLIGIBLE else 0.0


@helper
def _convert_own(
    tile: Tile,
    pair: tuple[int, int],
    source: np.ndarray,
    target: np.ndarray,
    count: int,
    share: Share,
) -> None:
    """The parts of a left and a right vector that one thread needs."""
    (left, right), size = pair, source.shape[1]
    on_the_right, on_the_left = own_products(len(tile), size, share)
    for within in range(len(tile)):
        for b in on_the_left:
            _convert(source[left, b + within], target[left, b + within], count)
        for b in on_the_right:
            for a in range(size):
                own = slice(b + within, b + within + 1)
                _convert(source[right, a, own], target[right, a, own], count)


@kernel
def _multiply(
    tile: Tile,
    pool: np.ndarray,
    starts: np.ndarray,
    first: np.ndarray,
    count: int,
    slab_pool: np.ndarray,
    slabs: np.ndarray,
    vectors: np.ndarray,
    working: np.ndarray,
    share: Share,
) -> None:
    """`working` are vectors in the precision of the pools; in double, the `vectors` themselves."""
    if pool.itemsize < vectors.itemsize:
        _convert_own(tile, (LEFT, RIGHT), vectors, working, count, share)
    multiply_rows(tile, pool, starts, first, count, working, share)
    multiply_slabs(tile, slab_pool, slabs, working, share)
    if pool.itemsize < vectors.itemsize:
        _convert_own(tile, (LEFT_PRODUCT, RIGHT_PRODUCT), working, vectors, count, share)


class CompressedHistory(DenseHistory):
    """Singular values below `tolerance` are dropped from every block.

    While it is `waiting`, for up to SHORT rows, it stays dense.
    """

    def __init__(
        self,
        points: int,
        orbitals: int,
        tolerance: float,
        scratch: np.ndarray,
        waiting: bool = False,
    ) -> None:
        self._waiting = waiting
        self._single = tolerance >= SINGLE_PRECISION_FROM
        real = np.float32 if self._single else np.float64
        super().__init__(points, orbitals, real)
        self._tolerance, self._scratch = tolerance, scratch
        self._blocks = BlockStack(orbitals, real)  # finished ones first, then those that grow

    def _entries_for(self, points: int) -> int:
        """LEAF whole rows that wait, and each row's half of a leaf and last vector."""
        dense = super()._entries_for(SHORT) if self._waiting else 0
        return max((points + LEAF) * (LEAF + LEAF // 2 + MOST_LANES), dense)

    @staticmethod
    def make_scratch(orbitals: int, points: int) -> np.ndarray:
        """Single-precision vectors, which all histories of a rank can share."""
        return aligned_zeros((VECTORS, orbitals, orbitals, 2, padded(points)), np.float32)

    def append(self, row: np.ndarray) -> None:
        super().append(row)
        if self.rows % LEAF == 0 and not self._waiting:
            self._compress_panel()

    def stop_waiting(self) -> None:
        self._waiting = False
        while self.compressed_rows + LEAF <= self.rows:
            self._compress_panel()

    def forget(self, columns: np.ndarray) -> None:
        super().forget(columns)
        if self._waiting:
            return
        self.compressed_rows -= columns.shape[2]
        for row, column, left, right in self._blocks.forget(columns.shape[2]):
            (rank, height, size), width = left.shape, right.shape[1]
            values = left.reshape(rank, height * size).T @ right.reshape(rank, width * size)
            place = slice(row, row + height), slice(None), slice(column, column + width)
            columns[place] = values.reshape(height, size, width, size)

    def multiply(self, vectors: np.ndarray) -> None:
        dense, working = (self._pool, self._starts, self._first, self.rows), self._scratch
        given = *dense, *self._blocks.packed, vectors, working if self._single else vectors
        work = self._orbitals * self._blocks.nbytes // self._pool.itemsize + self._dense_work
        in_threads(work, _multiply, self._tile, *given)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._blocks.nbytes

    def low_rank_blocks(self) -> Iterator[LowRankBlock]:
        return map(self._blocks.block, range(len(self._blocks)))

    def load(
        self, rows: int, entries: np.ndarray, blocks: Sequence[LowRankBlock], compressed_rows: int
    ) -> None:
        self._first[:compressed_rows] = np.arange(compressed_rows) // LEAF * LEAF
        super().load(rows, entries, blocks, compressed_rows)
        for block in blocks:
            self._blocks.push(block, threshold=0.0)

    def _compress_panel(self) -> None:
        top, self.compressed_rows = self.compressed_rows, self.compressed_rows + LEAF
        size = self._orbitals
        reals = np.empty((LEAF, size, top, 2 * size))
        _take_panel(self._pool, self._starts, self._first, self._order, top, self.rows, reals)
        panel = reals.view(complex).reshape(size * LEAF, size * top)
        basis, coefficients = truncate(panel, self._tolerance / 2, self._single)  # cut again below

        # The blocks that row `top` crosses are the binary digits of its time / LEAF. The smallest
        # starts with this panel; the others are at the end of the stack, the largest last.
        time = self.horizon + top
        widths = [LEAF << bit for bit in range(time.bit_length()) if time & (LEAF << bit)]
        grown = []
        for width in reversed(widths):
            if (row := top - time % width) <= 0:
                continue
            columns = coefficients[:, size * max(row - width, 0) : size * row]
            earlier = self._blocks.pop() if row < top else None
            grown.append(self._join(earlier, row, basis, columns))
        for block in reversed(grown):
            self._blocks.push(block, _TRIM * self._tolerance)

    def _join(
        self, earlier: LowRankBlock | None, row: int, basis: np.ndarray, columns: np.ndarray
    ) -> LowRankBlock:
        """The block `earlier` with the rows basis @ columns added below it."""
        size = self._orbitals
        width = columns.shape[1] // size
        rank, height = earlier.left.shape[:2] if earlier else (0, 0)
        if earlier:
            columns = np.concatenate([earlier.right.reshape(rank, size * width), columns])
        mixing, right = truncate(columns, self._tolerance, self._single)
        left = np.empty((len(right), size * (height + LEAF)), complex)
        np.matmul(mixing[rank:].T, basis.T, out=left[:, size * height :])
        if earlier:
            old = earlier.left.reshape(rank, size * height)
            np.matmul(mixing[:rank].T, old, out=left[:, : size * height])
        factors = (
            left.reshape(len(right), height + LEAF, size),
            right.reshape(len(right), width, size),
        )
        return LowRankBlock(row, row - width, *factors)
