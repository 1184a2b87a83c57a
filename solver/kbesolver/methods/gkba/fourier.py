"""The FFT of a grid of blocks, by Stockham's passes.

A library's FFT takes several times as long here, as it must first bring other t' into the lanes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import aligned_zeros
from kbesolver.kernels.simd import load_packed, mul_add, store_packed, zero
from kbesolver.methods.gkba.rows import lanes_of, packed, unpacked

_SCALAR = (0,)  # the tile of a single entry
_TURNS = np.exp(-2j * np.pi * np.array([1 / 3, 1 / 4, 1 / 5, 2 / 5]))
_CONSTANTS = np.append(_TURNS.real, 1j * _TURNS.imag)  # with which the tables begin
_COS_THIRD, _COS_FIFTH, _SIN_THIRD, _SIN_QUARTER, _SIN_FIFTH = 0, 2, 4, 5, 6
_LARGEST_RADIX = 100  # a pass takes as many products for each point; beyond, the library is faster


# A butterfly is given where its first input and the first of its twiddles lie, and where its first
# output goes, each with the step to the next one.
Places = tuple[int, int, int, int, int, int]


@helper
def _block(pool: np.ndarray, first: int, step: int, number: int) -> Any:
    return load_packed(_SCALAR, pool, first + step * number)


@helper
def _times(factor: Any, value: Any, like: np.ndarray) -> Any:
    return mul_add(factor, value, zero(_SCALAR, like))


@helper
def _give(target: np.ndarray, tables: np.ndarray, at: Places, number: int, value: Any) -> None:
    turned = _times(_block(tables, at[2], at[3], number), value, tables)
    store_packed(target, at[4] + at[5] * number, turned)


@helper
def _three(
    source: np.ndarray, target: np.ndarray, tables: np.ndarray, width: int, at: Places
) -> None:
    a, b, c = (
        _block(source, at[0], at[1], 0),
        _block(source, at[0], at[1], 1),
        _block(source, at[0], at[1], 2),
    )
    even = mul_add(_block(tables, 0, width, _COS_THIRD), b + c, a)
    odd = _times(_block(tables, 0, width, _SIN_THIRD), b - c, tables)
    store_packed(target, at[4], a + (b + c))
    _give(target, tables, at, 1, even + odd)
    _give(target, tables, at, 2, even - odd)


@helper
def _four(
    source: np.ndarray, target: np.ndarray, tables: np.ndarray, width: int, at: Places
) -> None:
    a, b = _block(source, at[0], at[1], 0), _block(source, at[0], at[1], 1)
    c, d = _block(source, at[0], at[1], 2), _block(source, at[0], at[1], 3)
    odd = _times(_block(tables, 0, width, _SIN_QUARTER), b - d, tables)
    store_packed(target, at[4], (a + c) + (b + d))
    _give(target, tables, at, 1, (a - c) + odd)
    _give(target, tables, at, 2, (a + c) - (b + d))
    _give(target, tables, at, 3, (a - c) - odd)


@helper
def _five(
    source: np.ndarray, target: np.ndarray, tables: np.ndarray, width: int, at: Places
) -> None:
    a, b, c = (
        _block(source, at[0], at[1], 0),
        _block(source, at[0], at[1], 1),
        _block(source, at[0], at[1], 2),
    )
    d, e = _block(source, at[0], at[1], 3), _block(source, at[0], at[1], 4)
    cosines = _block(tables, 0, width, _COS_FIFTH), _block(tables, 0, width, _COS_FIFTH + 1)
    sines = _block(tables, 0, width, _SIN_FIFTH), _block(tables, 0, width, _SIN_FIFTH + 1)
    store_packed(target, at[4], a + (b + e) + (c + d))
    even = mul_add(cosines[0], b + e, mul_add(cosines[1], c + d, a))
    odd = mul_add(sines[0], b - e, _times(sines[1], c - d, tables))
    _give(target, tables, at, 1, even + odd)
    _give(target, tables, at, 4, even - odd)
    even = mul_add(cosines[1], b + e, mul_add(cosines[0], c + d, a))
    odd = mul_add(sines[1], b - e, _times(sines[0], d - c, tables))
    _give(target, tables, at, 2, even + odd)
    _give(target, tables, at, 3, even - odd)


@helper
def _any(
    source: np.ndarray, target: np.ndarray, tables: np.ndarray, width: int, at: Places
) -> None:
    """Each twiddle begins a row of the butterfly's whole matrix."""
    radix = at[3] // width
    for k in range(radix):
        value = zero(_SCALAR, source)
        for j in range(radix):
            factor = _block(tables, at[2] + at[3] * k, width, j)
            value = mul_add(factor, _block(source, at[0], at[1], j), value)
        store_packed(target, at[4] + at[5] * k, value)


@helper
def _one_pass(
    plan: np.ndarray, tables: np.ndarray, width: int, source: np.ndarray, target: np.ndarray
) -> None:
    outer, radix, rest, inner, first = plan[0], plan[1], plan[2], width * plan[3], plan[4]
    for line in range(outer):
        for p in range(rest):
            given, result = inner * (line * radix * rest + p), inner * radix * (line * rest + p)
            for q in range(0, inner, width):
                at = (
                    given + q,
                    inner * rest,
                    first + width * radix * radix * p,
                    width * radix,
                    result + q,
                    inner,
                )
                if radix == 4:
                    _four(source, target, tables, width, at)
                elif radix == 3:
                    _three(source, target, tables, width, at)
                elif radix == 5:
                    _five(source, target, tables, width, at)
                else:
                    _any(source, target, tables, width, at)


@kernel
def _transform(
    plans: np.ndarray, tables: np.ndarray, width: int, grids: np.ndarray, scratch: np.ndarray
) -> None:
    for entry in range(len(grids)):
        source, target = grids[entry], scratch
        for number in range(len(plans)):
            _one_pass(plans[number], tables, width, source, target)
            source, target = target, source
        for at in range(0, len(scratch) * (len(plans) % 2), width):
            store_packed(target, at, load_packed(_SCALAR, source, at))


def _radices(length: int) -> Iterator[int]:
    while length > 1:
        radix = next(r for r in (4, *range(2, length + 1)) if length % r == 0)
        length //= radix
        yield radix


class Fourier:
    """The sum over a `grid` with exp(-2 pi i k.R), in place, for blocks of this real type."""

    def __init__(self, grid: tuple[int, ...], real: np.dtype) -> None:
        self._grid, self._real, self._width = grid, real, 2 * lanes_of(real)
        self._is_slow = any(r > _LARGEST_RADIX for side in grid for r in _radices(side))

        def in_all_lanes(values: np.ndarray) -> np.ndarray:
            return packed(np.repeat(values, lanes_of(real)), real).ravel()

        plans, tables = [], [in_all_lanes(_CONSTANTS)]
        for axis, length in enumerate(() if self._is_slow else grid):
            outer, inner = int(np.prod(grid[:axis])), int(np.prod(grid[axis + 1 :]))
            for radix in _radices(length):
                p, k, j = np.indices((length // radix, radix, radix))
                turns = np.exp(-2j * np.pi * k * (j / radix + p / length))
                plans.append((outer, radix, length // radix, inner, sum(map(len, tables))))
                tables.append(in_all_lanes(turns))
                length, inner = length // radix, inner * radix
        self._plans, self._tables = np.array(plans), aligned_zeros((sum(map(len, tables)),), real)
        self._tables[:] = np.concatenate(tables)
        self._scratch = aligned_zeros((int(np.prod(grid)) * self._width,), real)

    def __call__(self, pool: np.ndarray) -> None:
        """Of each grid in a flat array."""
        grids = pool.reshape(-1, len(self._scratch))
        if not self._is_slow:
            _transform(self._plans, self._tables, self._width, grids, self._scratch)
            return
        values = unpacked(grids.reshape(len(grids), *self._grid, 1, 2, -1))
        pool[:] = packed(
            np.fft.fftn(values, axes=range(1, 1 + len(self._grid))), self._real
        ).ravel()
