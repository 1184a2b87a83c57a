"""The stored triangle in hierarchical off-diagonal low-rank form.

A block of side w = LEAF 2^level has the rows [c + w, c + 2w) and the columns [c, c + w), with c
a multiple of 2w. New rows wait in dense form. Once LEAF of them are there, they are compressed
as one panel and joined to the blocks that they cross; only their diagonal leaf stays dense.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from kbesolver.history.dense import NEGLIGIBLE, DenseHistory
from kbesolver.history.lowrank import truncate
from kbesolver.history.terms import TermStack
from kbesolver.kernels.compiling import aligned_zeros, kernel, kernel_in_both_precisions
from kbesolver.snapshot import LEAF, SINGLE_PRECISION_FROM, LowRankBlock
from kbesolver.stepping import LEFT, LEFT_PRODUCT, RIGHT, RIGHT_PRODUCT

_TRIM = 0.04  # entries below this fraction of the tolerance are dropped from a term's ends


@kernel_in_both_precisions("void(REAL[::1], int64[::1], int64[::1], int64, complex128[:, ::1])")
def _take_panel(
    pool: np.ndarray, starts: np.ndarray, first: np.ndarray, top: int, panel: np.ndarray
) -> None:
    """Move the columns before `top` of the LEAF rows from `top` on into `panel`."""
    lanes, source = 64 // pool.itemsize, starts[top]
    for i in range(top, top + LEAF):
        for j in range(0, top, lanes):
            for a in range(2):
                planes, target = pool[source + 4 * a * lanes :], panel[2 * (i - top) + a, 2 * j :]
                for lane in range(lanes):
                    target[2 * lane] = complex(planes[lane], planes[lanes + lane])
                    target[2 * lane + 1] = complex(
                        planes[2 * lanes + lane], planes[3 * lanes + lane]
                    )
            source += 8 * lanes
        kept = starts[i + 1] - source
        for offset in range(kept):
            pool[starts[i] + offset] = pool[source + offset]
        source += kept
        starts[i + 1], first[i] = starts[i] + kept, top


@kernel
def _narrow(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for vector in (LEFT, RIGHT):
        for plane in range(8):
            wide, narrow = source[vector, plane], target[vector, plane]
            for j in range(count + 16):
                narrow[j] = wide[j] if abs(wide[j]) > NEGLIGIBLE else 0.0


@kernel
def _widen(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for vector in (LEFT_PRODUCT, RIGHT_PRODUCT):
        for plane in range(8):
            narrow, wide = source[vector, plane], target[vector, plane]
            for j in range(count + 8):
                wide[j] = narrow[j]


class CompressedHistory(DenseHistory):
    """Singular values below `tolerance` are dropped from every block."""

    def __init__(self, points: int, tolerance: float, scratch: np.ndarray) -> None:
        real = np.float32 if tolerance >= SINGLE_PRECISION_FROM else np.float64
        super().__init__(points, real, entries=(points + LEAF) * (3 * LEAF // 2 + 16))
        self._tolerance, self._scratch = tolerance, scratch
        self._terms = TermStack(real)  # finished blocks first, then those that still grow

    @staticmethod
    def make_scratch(length: int) -> np.ndarray:
        """Single-precision vectors, which all histories of a rank can share."""
        return aligned_zeros((5, 8, length), np.float32)

    def append(self, row: np.ndarray) -> None:
        super().append(row)
        if self.rows % LEAF == 0:
            self._compress_panel()

    def multiply(self, vectors: np.ndarray) -> None:
        single = self.dtype == np.complex64
        working = self._scratch if single else vectors
        if single:
            _narrow(vectors, working, self.rows)
        super().multiply(working)
        self._terms.multiply(working)
        if single:
            _widen(working, vectors, self.rows)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._terms.nbytes

    def low_rank_blocks(self) -> Iterator[LowRankBlock]:
        return map(self._terms.block, range(len(self._terms)))

    def load(
        self, rows: int, entries: np.ndarray, blocks: Sequence[LowRankBlock], compressed_rows: int
    ) -> None:
        self._first[:compressed_rows] = np.arange(compressed_rows) // LEAF * LEAF
        super().load(rows, entries, blocks, compressed_rows)
        for block in blocks:
            self._terms.push(block, threshold=0.0)

    def _compress_panel(self) -> None:
        top, self.compressed_rows = self.compressed_rows, self.rows
        panel = np.empty((2 * LEAF, 2 * top), complex)
        _take_panel(self._pool, self._starts, self._first, top, panel)
        basis, coefficients = truncate(panel, self._tolerance / 2)

        # The blocks that row `top` crosses are the binary digits of top / LEAF. The smallest
        # starts with this panel; the others are at the end of the stack, the largest last.
        widths = [LEAF << bit for bit in range(top.bit_length()) if top & (LEAF << bit)]
        grown = []
        for width in reversed(widths):
            row = top // width * width
            columns = coefficients[:, 2 * (row - width) : 2 * row]
            earlier = self._terms.pop() if row < top else None
            grown.append(self._join(earlier, row, basis, columns))
        for block in reversed(grown):
            self._terms.push(block, _TRIM * self._tolerance)

    def _join(
        self, earlier: LowRankBlock | None, row: int, basis: np.ndarray, columns: np.ndarray
    ) -> LowRankBlock:
        """The block `earlier` with the rows basis @ columns added below it."""
        width = columns.shape[1] // 2
        rank, height = earlier.left.shape[:2] if earlier else (0, 0)
        if earlier:
            columns = np.concatenate([earlier.right.reshape(rank, 2 * width), columns])
        mixing, right = truncate(columns, self._tolerance)
        left = np.empty((len(right), 2 * (height + LEAF)), complex)
        np.matmul(mixing[rank:].T, basis.T, out=left[:, 2 * height :])
        if earlier:
            old = earlier.left.reshape(rank, 2 * height)
            np.matmul(mixing[:rank].T, old, out=left[:, : 2 * height])
        left = left.reshape(len(right), height + LEAF, 2)
        return LowRankBlock(row, row - width, left, right.reshape(len(right), width, 2))
