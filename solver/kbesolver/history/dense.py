"""The stored triangle G(i, j), j < i, of one k-point and kind, as dense packed rows."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from kbesolver.history.interface import LEFT, LEFT_PRODUCT, RIGHT, RIGHT_PRODUCT, History
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import MOST_LANES, VECTOR_BYTES, Tile, aligned_zeros, tile_for
from kbesolver.kernels.simd import (
    load,
    load_packed,
    mul_add,
    pick,
    prefetch_packed,
    put,
    store,
    total,
    zero,
)
from kbesolver.kernels.threads import Share, in_threads
from kbesolver.snapshot import ChannelSnapshot, LowRankBlock

# The next two were tuned with benchmarks/bandwidth.py.
_TOGETHER = 16  # rows that advance side by side; it divides LEAF, so they begin at one column
_SPAN_VECTORS = 32  # of one row of tiles, that each of them reads in a turn
NEGLIGIBLE = 1e-15  # dropped in single precision, where such numbers' products are slow subnormals
_ROWS_AT_ONCE = 64  # bounds the memory of saving and loading


@helper
def own_products(side: int, size: int, share: Share) -> tuple[range, range]:
    """The orbitals of the right product's columns and the left one's rows that a thread takes."""
    index, threads = share
    return (
        range(side * index, size, side * threads),
        range(side * (threads - 1 - index), size, side * threads),
    )


@helper
def _add_right_product(
    tile: Tile,
    pool: np.ndarray,
    at: int,
    ahead: int,
    i: int,
    columns: range,
    vectors: np.ndarray,
    own: range,
) -> None:
    """Of these columns of row i, which begin `at`. It fetches what lies so far `ahead`, if any."""
    size, side = vectors.shape[1], len(tile)
    block = 2 * side**2 * columns.step  # numbers in the pool for one tile
    right, product = vectors[RIGHT], vectors[RIGHT_PRODUCT]
    for a in range(0, size, side):
        for b in own:
            summed = zero(tile, pool)
            for c in range(0, size, side):
                place = at + (a * size // side + c) // side * block
                for j in columns:
                    if ahead and b == own.start:
                        prefetch_packed(tile, pool, place + ahead)
                    green = load_packed(tile, pool, place)
                    summed = mul_add(green, load(tile, right, c, b, j), summed)
                    place += 2 * size**2 * columns.step
            put(product, a, b, i, total(summed) + pick(tile, product, a, b, i))


@kernel
def multiply_rows(
    tile: Tile,
    pool: np.ndarray,
    starts: np.ndarray,
    first: np.ndarray,
    count: int,
    vectors: np.ndarray,
    share: Share,
) -> None:
    """Both products in one pass over memory, a patch of rows and columns at a time.

    Each product has a loop of its own, whose sum stays in registers; the second finds the patch in
    the cache. Each fetches half of the next patch, so that memory stays busy throughout.
    """
    lanes, size, side = VECTOR_BYTES // pool.itemsize, vectors.shape[1], len(tile)
    span, block = lanes * max(_SPAN_VECTORS * side // size, 1), 2 * side**2 * lanes
    left, product, tiles = vectors[LEFT], vectors[LEFT_PRODUCT], range(0, size, side)
    on_the_right, on_the_left = own_products(side, size, share)
    for a in tiles:
        for j in range(0, count + lanes, lanes):
            for b in on_the_left:
                store(product, b, a, j, zero(tile, pool))
            for b in on_the_right:
                store(vectors[RIGHT_PRODUCT], a, b, j, zero(tile, pool))
    for top in range(0, count, _TOGETHER):
        bottom = min(top + _TOGETHER, count)
        for begin in range(first[top], bottom - 1, span):
            end, offset = min(begin + span, bottom - 1), 2 * size**2 * (begin - first[top])
            ahead = starts[bottom] - starts[top] if begin == first[top] else 2 * size**2 * span
            ahead = 2 * size**2 * span if end < bottom - 1 else ahead
            for i in range(top, bottom):
                columns, at = range(begin, min(end, i), lanes), starts[i] + offset
                _add_right_product(
                    tile, pool, at, ahead * (i & 1), i, columns, vectors, on_the_right
                )
            for j in range(begin, end, lanes):
                for b in on_the_left:
                    for c in tiles:
                        summed = load(tile, product, b, c, j)
                        for a in tiles:
                            within = offset + (a * size // side + c) // side * block
                            for i in range(max(top, j + 1), bottom):
                                if not i & 1 and b == on_the_left.start:
                                    prefetch_packed(tile, pool, starts[i] + within + ahead)
                                green = load_packed(tile, pool, starts[i] + within)
                                summed = mul_add(pick(tile, left, b, a, i), green, summed)
                        store(product, b, c, j, summed)
                offset += 2 * size**2 * lanes


@kernel
def _pack_planes(
    pool: np.ndarray, starts: np.ndarray, order: np.ndarray, row: np.ndarray, count: int
) -> None:
    """Append row number `count`."""
    lanes, at, size = VECTOR_BYTES // pool.itemsize, starts[count], len(row)
    floor = NEGLIGIBLE if pool.itemsize == 4 else 0.0
    for place, plane in enumerate(order):
        values = row[plane // (2 * size), plane // 2 % size, plane % 2]
        for j in range(0, count, lanes):
            source, target = values[j:], pool[at + len(order) * j + place * lanes :]
            for lane in range(lanes):
                value = source[lane]
                target[lane] = 0.0 if (abs(value) < floor) | (j + lane >= count) else value
    starts[count + 1] = at + len(order) * lanes * ((count + lanes - 1) // lanes)


@kernel
def _transfer_rows(
    pool: np.ndarray,
    starts: np.ndarray,
    first: np.ndarray,
    order: np.ndarray,
    begin: int,
    end: int,
    plain: np.ndarray,
    into_pool: bool,
) -> None:
    """Copy rows between the pool and `plain`, which has one matrix after another."""
    lanes, position = VECTOR_BYTES // pool.itemsize, 0
    for i in range(begin, end):
        for j in range(0, i - first[i], lanes):
            block = pool[starts[i] + len(order) * j :]
            for lane in range(min(lanes, i - first[i] - j)):
                for place, plane in enumerate(order):
                    if into_pool:
                        block[place * lanes + lane] = plain[position, plane]
                    else:
                        plain[position, plane] = block[place * lanes + lane]
                position += 1


@kernel
def _forget(
    pool: np.ndarray,
    starts: np.ndarray,
    first: np.ndarray,
    order: np.ndarray,
    rows: int,
    count: int,
    columns: np.ndarray,
) -> None:
    """`columns` has the axes (row, a, column, real and imaginary part of each b)."""
    lanes, width = VECTOR_BYTES // pool.itemsize, columns.shape[3]
    source = target = 0
    for i in range(rows):
        end = starts[i + 1]
        for j in range(first[i], min(i, count), lanes):
            for plane in order:
                for lane in range(lanes):
                    columns[i, plane // width, j + lane, plane % width] = pool[source + lane]
                source += lanes
        if i >= count:
            for offset in range(end - source):
                pool[target + offset] = pool[source + offset]
            target += end - source
            starts[i + 1 - count], first[i - count] = target, max(first[i] - count, 0)
        source = end
    first[rows - count : rows] = 0


class DenseHistory(History):
    """Row i keeps its columns first[i] <= j < i, in packed blocks. Here first[i] is always 0.

    There is room for `points` rows. Row 0 is the time `horizon`.
    """

    def __init__(self, points: int, orbitals: int = 2, real: DTypeLike = np.float64) -> None:
        self._orbitals, self._tile = orbitals, tile_for(orbitals)
        side = len(self._tile)
        planes = np.arange(2 * orbitals**2).reshape(orbitals // side, side, -1, side, 2)
        self._order = planes.swapaxes(1, 2).ravel()  # of the planes in the pool: tile by tile
        self._pool = np.zeros(0, real)
        self._starts, self._first = np.zeros(1, np.int64), np.zeros(0, np.int64)
        self.dtype = np.result_type(real, np.complex64)
        self.rows = self.compressed_rows = self.horizon = 0
        self.make_room(points)

    def _entries_for(self, points: int) -> int:
        return points * (points + MOST_LANES) // 2  # each row fills its last vector

    def make_room(self, points: int) -> None:
        used, more = self._pool[: self._starts[self.rows]], points - len(self._first)
        self._pool = aligned_zeros((len(self._order) * self._entries_for(points),), used.dtype)
        self._pool[: len(used)] = used
        self._starts, self._first = np.pad(self._starts, (0, more)), np.pad(self._first, (0, more))

    def forget(self, columns: np.ndarray) -> None:
        count, reals = columns.shape[2], columns.view(float)
        _forget(self._pool, self._starts, self._first, self._order, self.rows, count, reals)
        self.rows -= count
        self.horizon += count

    def append(self, row: np.ndarray) -> None:
        _pack_planes(self._pool, self._starts, self._order, row, self.rows)
        self.rows += 1

    @property
    def _dense_work(self) -> int:
        """About how many multiplications the dense rows take."""
        return self._starts.item(self.rows) * self._orbitals

    def multiply(self, vectors: np.ndarray) -> None:
        rows = self._pool, self._starts, self._first, self.rows
        in_threads(self._dense_work, multiply_rows, self._tile, *rows, vectors)

    @property
    def nbytes(self) -> int:
        return int(self._starts[self.rows]) * self._pool.itemsize

    def dense_pieces(self) -> Iterator[np.ndarray]:
        """The dense entries in row order, a few rows at a time, each of shape (entries, n, n)."""
        lengths = self._lengths(self.rows)
        for begin in range(0, self.rows, _ROWS_AT_ONCE):
            end = min(begin + _ROWS_AT_ONCE, self.rows)
            piece = np.empty((lengths[begin:end].sum(), self._orbitals, self._orbitals), self.dtype)
            self._transfer(begin, end, piece, into_pool=False)
            yield piece

    def low_rank_blocks(self) -> Iterator[LowRankBlock]:
        return iter(())

    def snapshot(self, kind: int, k: int, diagonal: np.ndarray) -> ChannelSnapshot:
        return ChannelSnapshot(
            kind, k, diagonal, self.dense_pieces(), self.low_rank_blocks(), self.dtype
        )

    def load(
        self, rows: int, entries: np.ndarray, blocks: Sequence[LowRankBlock], compressed_rows: int
    ) -> None:
        """Restore what `dense_pieces` and `low_rank_blocks` gave; `entries` is read by slices."""
        self.rows, self.compressed_rows = rows, compressed_rows
        lengths, lanes = self._lengths(rows), VECTOR_BYTES // self._pool.itemsize
        vectors = (lengths + lanes - 1) // lanes
        self._starts[1 : rows + 1] = np.cumsum(len(self._order) * lanes * vectors)
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        for begin in range(0, rows, _ROWS_AT_ONCE):
            end = min(begin + _ROWS_AT_ONCE, rows)
            piece = np.array(entries[offsets[begin] : offsets[end]], self.dtype)
            self._transfer(begin, end, piece, into_pool=True)

    def _lengths(self, rows: int) -> np.ndarray:
        return np.arange(rows) - self._first[:rows]

    def _transfer(self, begin: int, end: int, piece: np.ndarray, into_pool: bool) -> None:
        plain = piece.view(self._pool.dtype).reshape(-1, len(self._order))
        _transfer_rows(
            self._pool, self._starts, self._first, self._order, begin, end, plain, into_pool
        )
