"""Low-rank blocks laid out for the history product, as a stream of rank-4 terms.

A term keeps only the range of rows and columns in which it is not negligible. G decays away
from the diagonal and weak singular vectors sit in a block's corner, so this saves a good part.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from kbesolver.history.dense import NEGLIGIBLE
from kbesolver.kernels.compiling import aligned_zeros, helper, kernel_in_both_precisions
from kbesolver.kernels.simd import load, mul_add, prefetch, store, total, zero
from kbesolver.snapshot import LowRankBlock
from kbesolver.stepping import LEFT, LEFT_PRODUCT, RIGHT, RIGHT_PRODUCT

_PREFETCH_BYTES = 8192
RANK = 4
GRAIN = 16  # ranges start and end on multiples of this
# Columns of the table of terms. A term's right factor starts at OFFSET, and its left one follows.
OFFSET, ROW, ROW_END, COLUMN, COLUMN_END = range(5)


@helper
def _fetch_ahead(pool: np.ndarray, fetch: int, at_least: int) -> int:
    """Prefetch one block, or two if the stream has fallen behind `at_least`."""
    block = 512 // pool.itemsize
    prefetch(pool, fetch)
    if fetch >= at_least:
        return fetch + block
    prefetch(pool, fetch + block)
    return fetch + 2 * block


@kernel_in_both_precisions("void(REAL[::1], int64[:, ::1], REAL[:, :, ::1])")
def _multiply_terms(pool: np.ndarray, table: np.ndarray, vectors: np.ndarray) -> None:
    lanes, ahead = 64 // pool.itemsize, _PREFETCH_BYTES // pool.itemsize
    block = 8 * lanes
    left, right = vectors[LEFT], vectors[RIGHT]
    left_product, right_product = vectors[LEFT_PRODUCT], vectors[RIGHT_PRODUCT]
    fetch = 0
    for term in table:
        # Each factor is used twice, the second time from cache. All four loops fetch, so that
        # memory stays busy throughout.
        at, first, second = term[OFFSET], zero(pool), zero(pool)
        for j in range(term[COLUMN], term[COLUMN_END], lanes):
            fetch = _fetch_ahead(pool, fetch, at + ahead)
            first = mul_add(load(pool, at), load(right, j), first)
            second = mul_add(load(pool, at + block), load(right, j), second)
            at += 2 * block
        left_factor, first, second = at, total(first), total(second)
        for i in range(term[ROW], term[ROW_END], lanes):
            fetch = _fetch_ahead(pool, fetch, at + ahead)
            summed = mul_add(load(pool, at), first, load(right_product, i))
            store(right_product, i, mul_add(load(pool, at + block), second, summed))
            at += 2 * block
        at, first, second = left_factor, zero(pool), zero(pool)
        for i in range(term[ROW], term[ROW_END], lanes):
            fetch = _fetch_ahead(pool, fetch, 0)
            first = mul_add(load(left, i), load(pool, at), first)
            second = mul_add(load(left, i), load(pool, at + block), second)
            at += 2 * block
        at, first, second = term[OFFSET], total(first), total(second)
        for j in range(term[COLUMN], term[COLUMN_END], lanes):
            fetch = _fetch_ahead(pool, fetch, 0)
            summed = mul_add(first, load(pool, at), load(left_product, j))
            store(left_product, j, mul_add(second, load(pool, at + block), summed))
            at += 2 * block


@helper
def _support(factor: np.ndarray, scales: np.ndarray, threshold: float) -> tuple[int, int]:
    """The range of times in which some scaled entry of the factor exceeds the threshold."""
    begin, end = factor.shape[1], 0
    for r in range(len(factor)):
        for backwards in (False, True):
            for step in range(factor.shape[1] - end if backwards else begin):
                time = factor.shape[1] - 1 - step if backwards else step
                a, b = factor[r, time, 0], factor[r, time, 1]
                size = max(abs(a.real), abs(a.imag), abs(b.real), abs(b.imag))
                if size * scales[r] > threshold:
                    begin, end = min(begin, time), max(end, time + 1)
                    break
    return begin // GRAIN * GRAIN, -(-end // GRAIN) * GRAIN


@helper
def _transfer(
    pool: np.ndarray, at: int, factor: np.ndarray, begin: int, end: int, is_left: bool, pack: bool
) -> int:
    """Copy a factor to or from the pool, two ranks to a block; returns where it ends there."""
    lanes = 64 // pool.itemsize
    for time in range(begin, end, lanes):
        for r in range(RANK):
            for orbital in range(2):
                entry = 2 * orbital + r % 2 if is_left else 2 * (r % 2) + orbital
                planes = pool[at + (8 * (r // 2) + 2 * entry) * lanes :]
                for lane in range(lanes):
                    if pack:
                        value = factor[r, time + lane, orbital] if r < len(factor) else 0j
                        planes[lane] = value.real if abs(value.real) > NEGLIGIBLE else 0.0
                        planes[lanes + lane] = value.imag if abs(value.imag) > NEGLIGIBLE else 0.0
                    elif r < len(factor):
                        factor[r, time + lane, orbital] = complex(
                            planes[lane], planes[lanes + lane]
                        )
        at += 16 * lanes
    return at


_FACTORS = "complex128[:, :, ::1], complex128[:, :, ::1], int64, int64"


@kernel_in_both_precisions(
    f"int64(REAL[::1], int64, int64[:, ::1], {_FACTORS}, float64[:, ::1], float64)"
)
def _pack(
    pool: np.ndarray,
    at: int,
    table: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    row: int,
    column: int,
    peaks: np.ndarray,
    threshold: float,
) -> int:
    for index, term in enumerate(table):
        ranks = slice(RANK * index, RANK * (index + 1))
        top, bottom = _support(left[ranks], peaks[1, ranks], threshold)
        begin, end = _support(right[ranks], peaks[0, ranks], threshold)
        if bottom <= top or end <= begin:
            top = bottom = begin = end = 0
        term[OFFSET], term[ROW], term[ROW_END] = at, row + top, row + bottom
        term[COLUMN], term[COLUMN_END] = column + begin, column + end
        at = _transfer(pool, at, right[ranks], begin, end, False, True)
        at = _transfer(pool, at, left[ranks], top, bottom, True, True)
    return at


@kernel_in_both_precisions(f"void(REAL[::1], int64[:, ::1], {_FACTORS})")
def _unpack(
    pool: np.ndarray, table: np.ndarray, left: np.ndarray, right: np.ndarray, row: int, column: int
) -> None:
    for index, term in enumerate(table):
        ranks = slice(RANK * index, RANK * (index + 1))
        begin, end = term[COLUMN] - column, term[COLUMN_END] - column
        at = _transfer(pool, term[OFFSET], right[ranks], begin, end, False, False)
        _transfer(pool, at, left[ranks], term[ROW] - row, term[ROW_END] - row, True, False)


def _peaks(factor: np.ndarray) -> np.ndarray:
    reals = factor.view(np.float64)
    return np.maximum(reals.max(axis=(1, 2), initial=0), -reals.min(axis=(1, 2), initial=0))


class TermStack:
    """Low-rank blocks in one contiguous pool; blocks come and go at its end."""

    def __init__(self, real: DTypeLike) -> None:
        self._pool = aligned_zeros((1 << 16,), real)
        self._used = 0
        self._table = np.zeros((0, 5), np.int64)
        self._blocks: list[tuple[int, int, int, int, int, int, int]] = []

    def __len__(self) -> int:
        return len(self._blocks)

    @property
    def nbytes(self) -> int:
        return self._used * self._pool.itemsize

    def multiply(self, vectors: np.ndarray) -> None:
        """Add these blocks' part to both products."""
        _multiply_terms(self._pool, self._table, vectors)

    def push(self, block: LowRankBlock, threshold: float) -> None:
        """Add a block, less the ends of its terms that change no entry by `threshold`."""
        left, right = (np.require(f, np.complex128, ["C", "W"]) for f in (block.left, block.right))
        rank, rows, columns = len(left), left.shape[1], right.shape[1]
        terms = np.zeros((-(-rank // RANK), 5), np.int64)
        needed = self._used + 4 * RANK * len(terms) * (rows + columns)
        if needed > len(self._pool):
            larger = aligned_zeros((2 * needed,), self._pool.dtype)
            larger[: self._used] = self._pool[: self._used]
            self._pool = larger
        place = block.row, block.column
        self._blocks.append((*place, rank, rows, columns, len(self._table), self._used))
        peaks = np.stack([_peaks(left), _peaks(right)])
        self._used = _pack(self._pool, self._used, terms, left, right, *place, peaks, threshold)
        self._table = np.concatenate([self._table, terms])

    def block(self, index: int) -> LowRankBlock:
        row, column, rank, rows, columns, first_term, _ = self._blocks[index]
        left, right = np.zeros((rank, rows, 2), complex), np.zeros((rank, columns, 2), complex)
        terms = self._table[first_term : first_term - (-rank // RANK)]
        _unpack(self._pool, terms, left, right, row, column)
        return LowRankBlock(row, column, left, right)

    def pop(self) -> LowRankBlock:
        block = self.block(-1)
        *_, first_term, self._used = self._blocks.pop()
        self._table = self._table[:first_term]
        return block
