"""Low-rank blocks laid out for the history product, as a stream of *slabs*, two tiles in rank.

A slab keeps only the range of rows and columns in which it is not negligible. G decays away
from the diagonal and weak singular vectors sit in a block's corner, so this saves a good part.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from kbesolver.history.dense import NEGLIGIBLE, own_products
from kbesolver.history.interface import LEFT, LEFT_PRODUCT, RIGHT, RIGHT_PRODUCT
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import MOST_LANES, VECTOR_BYTES, Tile, aligned_zeros, tile_for
from kbesolver.kernels.simd import load, load_packed, mul_add, prefetch_packed, store, total, zero
from kbesolver.kernels.threads import Share
from kbesolver.snapshot import LowRankBlock

_PREFETCH_BYTES = 8192  # far enough to hide the latency of memory, and well inside the L2 cache
GRAIN = MOST_LANES  # ranges start and end on multiples of this
# Columns of the table of slabs. A slab's right factor starts at OFFSET, and its left one follows.
# Each runs through the times for one tile of orbitals after another.
OFFSET, ROW, ROW_END, COLUMN, COLUMN_END = range(5)


@helper
def _fetch_ahead(tile: Tile, pool: np.ndarray, fetch: int, at_least: int) -> int:
    """Prefetch one block, or two if the stream has fallen behind `at_least`."""
    block = 2 * VECTOR_BYTES * len(tile) ** 2 // pool.itemsize
    prefetch_packed(tile, pool, fetch)
    if fetch >= at_least:
        return fetch + block
    prefetch_packed(tile, pool, fetch + block)
    return fetch + 2 * block


@helper
def _project(
    tile: Tile,
    pool: np.ndarray,
    at: int,
    times: range,
    given: np.ndarray,
    b: int,
    is_left: bool,
    fetch: int,
    at_least: int,
) -> tuple[Any, int]:
    """One tile in rank of the factor that begins `at`, summed with `given` over its times."""
    summed, block = zero(tile, pool), 2 * len(tile) ** 2 * times.step
    for a in range(0, len(given), len(tile)):
        for time in times:
            fetch = _fetch_ahead(tile, pool, fetch, at_least)
            factor = load_packed(tile, pool, at)
            if is_left:
                summed = mul_add(load(tile, given, b, a, time), factor, summed)
            else:
                summed = mul_add(factor, load(tile, given, a, b, time), summed)
            at += 2 * block
    return total(summed), fetch


@kernel
def multiply_slabs(
    tile: Tile, pool: np.ndarray, table: np.ndarray, vectors: np.ndarray, share: Share
) -> None:
    """Add these blocks' part to both products.

    Each factor is used twice, the second time from cache. All loops fetch, to keep memory busy.
    """
    lanes, ahead = VECTOR_BYTES // pool.itemsize, _PREFETCH_BYTES // pool.itemsize
    block, tiles = 2 * len(tile) ** 2 * lanes, range(0, vectors.shape[1], len(tile))
    left, right = vectors[LEFT], vectors[RIGHT]
    left_product, right_product = vectors[LEFT_PRODUCT], vectors[RIGHT_PRODUCT]
    fetch, (on_the_right, on_the_left) = 0, own_products(len(tile), vectors.shape[1], share)
    for slab in table:
        rows = range(slab[ROW], slab[ROW_END], lanes)
        columns = range(slab[COLUMN], slab[COLUMN_END], lanes)
        right_factor = slab[OFFSET]
        left_factor = right_factor + 2 * block * len(tiles) * len(columns)
        end = left_factor + 2 * block * len(tiles) * len(rows)
        for b in on_the_right:
            at, due = right_factor, left_factor + ahead
            first, fetch = _project(tile, pool, at, columns, right, b, False, fetch, due)
            second, fetch = _project(tile, pool, at + block, columns, right, b, False, fetch, due)
            at = left_factor
            for a in tiles:
                for i in rows:
                    fetch = _fetch_ahead(tile, pool, fetch, at + ahead)
                    summed = load(tile, right_product, a, b, i)
                    summed = mul_add(load_packed(tile, pool, at), first, summed)
                    summed = mul_add(load_packed(tile, pool, at + block), second, summed)
                    store(right_product, a, b, i, summed)
                    at += 2 * block
        for b in on_the_left:
            at = left_factor
            first, fetch = _project(tile, pool, at, rows, left, b, True, fetch, 0)
            second, fetch = _project(tile, pool, at + block, rows, left, b, True, fetch, 0)
            at = right_factor
            for a in tiles:
                for j in columns:
                    summed = load(tile, left_product, b, a, j)
                    summed = mul_add(first, load_packed(tile, pool, at), summed)
                    summed = mul_add(second, load_packed(tile, pool, at + block), summed)
                    store(left_product, b, a, j, summed)
                    at += 2 * block
        fetch = min(fetch, end + 16 * ahead)


@helper
def _support(factor: np.ndarray, scales: np.ndarray, threshold: float) -> tuple[int, int]:
    """The range of times in which some scaled entry of the factor exceeds the threshold."""
    begin, end = factor.shape[1], 0
    for r in range(len(factor)):
        for backwards in (False, True):
            for step in range(factor.shape[1] - end if backwards else begin):
                time = factor.shape[1] - 1 - step if backwards else step
                size = 0.0
                for value in factor[r, time]:
                    size = max(size, abs(value.real), abs(value.imag))
                if size * scales[r] > threshold:
                    begin, end = min(begin, time), max(end, time + 1)
                    break
    return begin // GRAIN * GRAIN, (end + GRAIN - 1) // GRAIN * GRAIN


@helper
def _transfer(
    side: int,
    pool: np.ndarray,
    at: int,
    factor: np.ndarray,
    times: range,
    is_left: bool,
    pack: bool,
) -> int:
    """Copy a factor to or from the pool; returns where it ends there."""
    lanes = VECTOR_BYTES // pool.itemsize
    for corner in range(0, factor.shape[2], side):
        for time in range(times.start, times.stop, lanes):
            for r in range(2 * side):
                for a in range(side):
                    entry = side * a + r % side if is_left else side * (r % side) + a
                    planes = pool[at + 2 * (side**2 * (r // side) + entry) * lanes :]
                    for lane in range(lanes):
                        if pack:
                            value = factor[r, time + lane, corner + a] if r < len(factor) else 0j
                            real, imag = value.real, value.imag
                            planes[lane] = real if abs(real) > NEGLIGIBLE else 0.0
                            planes[lanes + lane] = imag if abs(imag) > NEGLIGIBLE else 0.0
                        elif r < len(factor):
                            value = complex(planes[lane], planes[lanes + lane])
                            factor[r, time + lane, corner + a] = value
            at += 4 * side**2 * lanes
    return at


@kernel
def _pack(
    tile: Tile,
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
    side = len(tile)
    for index, slab in enumerate(table):
        ranks = slice(2 * side * index, 2 * side * (index + 1))
        top, bottom = _support(left[ranks], peaks[1, ranks], threshold)
        begin, end = _support(right[ranks], peaks[0, ranks], threshold)
        if bottom <= top or end <= begin:
            top = bottom = begin = end = 0
        slab[OFFSET], slab[ROW], slab[ROW_END] = at, row + top, row + bottom
        slab[COLUMN], slab[COLUMN_END] = column + begin, column + end
        at = _transfer(side, pool, at, right[ranks], range(begin, end), False, True)
        at = _transfer(side, pool, at, left[ranks], range(top, bottom), True, True)
    return at


@kernel
def _unpack(
    tile: Tile,
    pool: np.ndarray,
    table: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    row: int,
    column: int,
) -> None:
    side = len(tile)
    for index, slab in enumerate(table):
        ranks = slice(2 * side * index, 2 * side * (index + 1))
        columns = range(slab[COLUMN] - column, slab[COLUMN_END] - column)
        rows = range(slab[ROW] - row, slab[ROW_END] - row)
        at = _transfer(side, pool, slab[OFFSET], right[ranks], columns, False, False)
        _transfer(side, pool, at, left[ranks], rows, True, False)


def _peaks(factor: np.ndarray) -> np.ndarray:
    reals = factor.view(np.float64)
    return np.maximum(reals.max(axis=(1, 2), initial=0), -reals.min(axis=(1, 2), initial=0))


class _Place(NamedTuple):
    """Where a block lies in the triangle, in the table of slabs, and in the pool."""

    row: int
    column: int
    rank: int
    height: int
    width: int
    slabs: slice
    offset: int


class BlockStack:
    """Low-rank blocks in one contiguous pool; blocks come and go at its end."""

    def __init__(self, orbitals: int, real: DTypeLike) -> None:
        self._orbitals, self._tile = orbitals, tile_for(orbitals)
        self._slab_rank = 2 * len(self._tile)
        self._pool = aligned_zeros((MOST_LANES,), real)
        self._used = 0
        self._table = np.zeros((0, COLUMN_END + 1), np.int64)
        self._places: list[_Place] = []

    def __len__(self) -> int:
        return len(self._places)

    @property
    def nbytes(self) -> int:
        return self._used * self._pool.itemsize

    @property
    def packed(self) -> tuple[np.ndarray, np.ndarray]:
        """The pool and the table of slabs, for `multiply_slabs`."""
        return self._pool, self._table

    def _make_room(self, numbers: int) -> None:
        if self._used + numbers > len(self._pool):
            larger = aligned_zeros((2 * (self._used + numbers),), self._pool.dtype)
            larger[: self._used] = self._pool[: self._used]
            self._pool = larger

    def push(self, block: LowRankBlock, threshold: float) -> None:
        """Add a block, less the ends of its slabs that change no entry by `threshold`."""
        left, right = (np.require(f, np.complex128, ["C", "W"]) for f in (block.left, block.right))
        rank, height, width = len(left), left.shape[1], right.shape[1]
        first, count = len(self._table), math.ceil(rank / self._slab_rank)
        slabs = slice(first, first + count)
        self._places.append(_Place(block.row, block.column, rank, height, width, slabs, self._used))
        self._table = np.concatenate([self._table, np.zeros((count, COLUMN_END + 1), np.int64)])
        self._make_room(2 * self._orbitals * self._slab_rank * count * (height + width))
        peaks = np.stack([_peaks(left), _peaks(right)])
        self._used = _pack(
            self._tile,
            self._pool,
            self._used,
            self._table[slabs],
            left,
            right,
            block.row,
            block.column,
            peaks,
            threshold,
        )

    def block(self, index: int) -> LowRankBlock:
        place = self._places[index]
        left = np.zeros((place.rank, place.height, self._orbitals), complex)
        right = np.zeros((place.rank, place.width, self._orbitals), complex)
        slabs = self._table[place.slabs]
        _unpack(self._tile, self._pool, slabs, left, right, place.row, place.column)
        return LowRankBlock(place.row, place.column, left, right)

    def forget(self, count: int) -> list[LowRankBlock]:
        """Take out the first columns, and count rows and columns from there."""
        before, taken = copy.copy(self), []
        self._pool = aligned_zeros(self._pool.shape, self._pool.dtype)
        self._used, self._table, self._places = 0, self._table[:0], []
        ends = [*(place.offset for place in before._places[1:]), before._used]
        for index, (place, end) in enumerate(zip(before._places, ends, strict=False)):
            if place.column >= count:
                self._adopt(place, before._table, before._pool[place.offset : end], count)
                continue
            row, column, left, right = before.block(index)
            gone, kept = np.split(right, [count - column], axis=1)
            taken.append(LowRankBlock(row, column, left, gone))
            if kept.shape[1]:
                self.push(LowRankBlock(row - count, 0, left, kept), threshold=0.0)
        return taken

    def _adopt(self, place: _Place, table: np.ndarray, numbers: np.ndarray, shift: int) -> None:
        """Add a block that is packed already, so many rows and columns further up."""
        moved = table[place.slabs] - shift
        moved[:, OFFSET] += shift + self._used - place.offset
        slabs = slice(len(self._table), len(self._table) + len(moved))
        row, column = place.row - shift, place.column - shift
        self._places.append(place._replace(row=row, column=column, slabs=slabs, offset=self._used))
        self._table = np.concatenate([self._table, moved])
        self._make_room(len(numbers))
        self._pool[self._used : self._used + len(numbers)] = numbers
        self._used += len(numbers)

    def pop(self) -> LowRankBlock:
        block = self.block(-1)
        place = self._places.pop()
        self._table, self._used = self._table[: place.slabs.start], place.offset
        return block


TermStack = BlockStack  # its released name
