"""The arrays that kernels work on, and the way to and from plain complex matrices.

*Planes* are real, with the axes (..., a, b, real or imaginary part, time), so that one SIMD vector
holds one part of one entry at LANES times. *Chunks* are planes cut every LANES times, with the
axes (chunk, k, kind, a, b, part, lane), so that ranks can share out the times.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

CACHE_LINE = 64  # bytes
VECTOR_BYTES = 32  # one AVX2 register; with wider vectors, a 2 x 2 tile fills all 16 of them
LANES = VECTOR_BYTES // 8  # in double precision
MOST_LANES = VECTOR_BYTES // 4  # in single precision

Tile = tuple[int, ...]


def tile_for(orbitals: int) -> Tile:
    """A tuple as long as the side of a tile, since a kernel is compiled for each length."""
    return (0,) if orbitals % 2 else (0, 0)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line. Pages take memory only once they are written."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def padded(points: int) -> int:
    """The length of planes for this many times, with room for vectors that overhang the end.

    It is an odd number of cache lines, so that the planes do not compete for one set of the cache.
    """
    return MOST_LANES * (points // MOST_LANES + 3 | 1)


def chunks_for(points: int) -> int:
    return math.ceil(points / LANES)


def to_planes(matrices: np.ndarray) -> np.ndarray:
    """From complex (..., time, n, n)."""
    reals = np.ascontiguousarray(matrices, np.complex128).view(np.float64)
    return np.moveaxis(reals.reshape(*matrices.shape, 2), -4, -1)


def from_planes(planes: np.ndarray) -> np.ndarray:
    """To complex (..., time, n, n)."""
    return np.ascontiguousarray(np.moveaxis(planes, -1, -4)).view(complex)[..., 0]


def to_chunks(values: np.ndarray) -> np.ndarray:
    """From complex (k, kind, time, n, n). The last chunk is filled up with zeros."""
    count, kinds, times, size, _ = values.shape
    filled = np.zeros((count, kinds, chunks_for(times) * LANES, size, size), complex)
    filled[:, :, :times] = values
    split = filled.reshape(count, kinds, chunks_for(times), LANES, size, size)
    return to_planes(np.moveaxis(split, 2, 0))


def from_chunks(chunks: np.ndarray) -> np.ndarray:
    """To complex (k, kind, time, n, n)."""
    length, count, kinds, size = chunks.shape[:4]
    reals = np.ascontiguousarray(chunks.transpose(1, 2, 0, 6, 3, 4, 5))
    return reals.view(complex).reshape(count, kinds, length * LANES, size, size)


def add_to_chunks(chunks: np.ndarray, lesser: np.ndarray, greater: np.ndarray) -> None:
    """Both are complex (k, time, n, n), and may cover just the first k."""
    for kind, values in enumerate((lesser, greater)):
        reals = np.ascontiguousarray(values, complex).view(float)
        split = reals.reshape(len(values), len(chunks), LANES, *chunks.shape[3:6])
        chunks[:, : len(values), kind] += split.transpose(1, 0, 3, 4, 5, 2)
