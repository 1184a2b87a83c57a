"""The kernels that make a row and use it. The SIMD lanes run over t'.

They work on flat real arrays of packed *blocks*, each of which has the real parts of one entry at
some t', and then the imaginary parts. `width` counts the floats of a block, and `steps` those from
one cell to the next, and from one block of a cell to the next.
"""

from typing import Any

import numpy as np

from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import VECTOR_BYTES
from kbesolver.kernels.simd import (
    flip,
    load_packed,
    mul_add,
    pick,
    put,
    store_packed,
    total,
    weigh,
    zero,
)

_SCALAR = (0,)  # the tile of a single entry
Steps = tuple[int, int]
Vertex = tuple[np.ndarray, np.ndarray]  # the orbitals (a, c), and each w_ac in all lanes


def lanes_of(real: np.dtype) -> int:
    return VECTOR_BYTES // real.itemsize


def packed(values: np.ndarray, real: np.dtype) -> np.ndarray:
    """From complex (..., t') to (..., block, part, lane). The last block is filled with zeros."""
    lanes = lanes_of(real)
    filled = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % lanes)])
    split = filled.reshape(*values.shape[:-1], -1, lanes)
    return np.stack([split.real, split.imag], axis=-2).astype(real, order="C")


def unpacked(blocks: np.ndarray) -> np.ndarray:
    values = blocks[..., 0, :] + 1j * blocks[..., 1, :]
    return np.asarray(values.reshape(*values.shape[:-2], -1))


@kernel
def multiply(
    later: np.ndarray,
    earlier: np.ndarray,
    momenta: np.ndarray,
    width: int,
    steps: Steps,
    row: np.ndarray,
) -> None:
    """later @ earlier at each cell's k. They are planes over k, and (k, state, blocks)."""
    blocks = earlier.shape[2] // width
    for cell, a in np.ndindex(len(momenta), len(later)):
        k = momenta[cell]
        for block in range(blocks):
            entry = zero(_SCALAR, row)
            for j in range(earlier.shape[1]):
                factor = pick(_SCALAR, later, a, j, k)
                entry = mul_add(factor, load_packed(_SCALAR, earlier[k, j], width * block), entry)
            store_packed(row, steps[0] * cell + steps[1] * (a * blocks + block), entry)


@kernel
def contract(
    sigma: np.ndarray,
    earlier: np.ndarray,
    cells: np.ndarray,
    width: int,
    steps: Steps,
    result: np.ndarray,
) -> None:
    """sigma @ earlier^T at each k, whose sigma lies in these `cells`. It is as `later` above."""
    blocks = earlier.shape[2] // width
    for k, a, j in np.ndindex(len(cells), len(result), earlier.shape[1]):
        entry, first = zero(_SCALAR, sigma), steps[0] * cells[k] + steps[1] * a * blocks
        for block in range(blocks):
            factor = load_packed(_SCALAR, sigma, first + steps[1] * block)
            entry = mul_add(factor, load_packed(_SCALAR, earlier[k, j], width * block), entry)
        put(result, a, j, k, total(entry))


@helper
def _times(row: np.ndarray, first: int, second: int) -> Any:
    factor = load_packed(_SCALAR, row, first)
    return mul_add(factor, load_packed(_SCALAR, row, second), zero(_SCALAR, row))


@kernel
def add_bubbles(
    row: np.ndarray,
    shape: tuple[int, int],
    steps: Steps,
    firsts: Vertex,
    seconds: Vertex,
    spin: int,
    weights: np.ndarray,
    sigma: np.ndarray,
) -> None:
    """Second Born. `shape` counts the cells and orbitals, and `weights` are (kind, block, lane)."""
    (cells, size), blocks = shape, weights.shape[1]
    column = steps[1] * blocks
    line = 2 * size * column
    for first, second, kind, block in np.ndindex(len(firsts[0]), len(seconds[0]), 2, blocks):
        a, c = line * firsts[0][first, 0], line * firsts[0][first, 1]
        b, d = column * seconds[0][second, 0], column * seconds[0][second, 1]
        for cell in range(cells):
            own = steps[0] * cell + steps[1] * block + kind * size * column
            other = own + (1 - 2 * kind) * size * column
            direct = _times(row, other + a + b, other + c + d)
            both = _times(row, other + a + d, other + c + b) - direct
            if spin == 2:
                both = both - direct
            both = weigh(firsts[1][first], 0, weigh(seconds[1][second], 0, flip(both)))
            factor = weigh(weights[kind, block], 0, load_packed(_SCALAR, row, own + c + d))
            before = load_packed(_SCALAR, sigma, own + a + b)
            store_packed(sigma, own + a + b, mul_add(both, factor, before))
