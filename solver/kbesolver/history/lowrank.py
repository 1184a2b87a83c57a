"""Truncation to low rank with level-3 BLAS."""

from functools import lru_cache

import numpy as np

_GRAM_ROUND_OFF = 4 * np.finfo(float).eps  # of its largest entry
_CLEAR = 1e-7  # of that entry; what lies above is split off, to look below it
_SPREAD_ROWS = 16  # over which the pivots' remainder adds up to one singular value, at worst
_BLOCK = 50  # of LAPACK's workspace; SciPy's own forces the slow methods
_SPARE_SAMPLES = 6  # beyond the rank, which make a random sketch all but certain to catch it


def _leading_space(gram: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of a Gram matrix, from the largest down to about `floor`, and their vectors.

    Cholesky's method with pivots finds their span, in a tenth of the time that all would take.
    """
    from scipy.linalg import lapack  # slow to load, and dense runs do without

    triangle, pivots, rank, _ = lapack.zpstrf(gram, floor, lower=True)
    factor = np.empty((len(gram), rank), complex, order="F")
    factor[pivots - 1] = triangle[:, :rank] * _lower(len(gram))[:, :rank]
    if not rank:
        return np.zeros(0), factor
    reflectors, scales, _, _ = lapack.zgeqrf(factor, lwork=_BLOCK * rank, overwrite_a=True)
    small = reflectors[:rank] * _lower(rank).T
    squares, vectors, _ = lapack.zheevd(small @ small.conj().T, lwork=rank * (rank + 2 * _BLOCK))
    space = lapack.zungqr(reflectors, scales, lwork=_BLOCK * rank, overwrite_a=True)[0]
    return squares[::-1], space @ vectors[:, ::-1]


@lru_cache(maxsize=256)
def _lower(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


def truncate(
    matrix: np.ndarray, tolerance: float, noisy: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Q and Q+ matrix, where Q spans the singular values above `tolerance`, the largest first.

    A `noisy` matrix has single precision, and what lies below its round-off is dropped too.
    """
    from scipy.linalg import blas, qr

    if not matrix.size:
        return np.zeros((len(matrix), 0), complex), np.zeros((0, matrix.shape[1]), complex)
    gram = blas.zherk(1.0, matrix.T, trans=2, lower=True)  # the conjugate of matrix @ matrix+
    rows = gram.diagonal().real
    if not np.isfinite(largest := rows.max()):  # of a solution that is about to diverge
        return np.eye(len(matrix), dtype=complex), matrix
    # The Gram matrix is several times faster than an SVD, but blind below its round-off.
    blind, wanted = _GRAM_ROUND_OFF * largest, tolerance**2 / _SPREAD_ROWS
    if noisy or wanted >= blind:
        squares, vectors = _leading_space(gram, max(wanted, blind))
        adjoint = np.ascontiguousarray(vectors.T[squares > tolerance**2])
        return adjoint.conj().T, adjoint @ matrix
    squares, vectors = _leading_space(gram, max(_CLEAR * largest, wanted))
    clear = vectors[:, squares > tolerance**2].conj()
    rest = qr(clear, check_finite=False)[0][:, clear.shape[1] :]
    mixing, faint = truncate(rest.conj().T @ matrix, tolerance)
    return np.hstack([clear, rest @ mixing]), np.concatenate([clear.conj().T @ matrix, faint])


@lru_cache(maxsize=16)
def _sketch(samples: int, rows: int) -> np.ndarray:
    """Seeded, so that a run can be reproduced."""
    return np.random.default_rng(0).normal(size=(samples, rows))


def leading_rows(matrix: np.ndarray, tolerance: float, guess: int) -> tuple[np.ndarray, np.ndarray]:
    """matrix Q+ and Q, whose orthonormal rows span the singular values above `tolerance`.

    It is much faster than `truncate` where the rank is near `guess`, and far below both sides.

    References
    ----------
    Halko, Martinsson and Tropp, arXiv:0909.4061.
    """
    from scipy.linalg import qr

    rows, columns = matrix.shape
    if np.vdot(matrix, matrix).real <= tolerance**2:
        return np.zeros((rows, 0), complex), np.zeros((0, columns), complex)
    samples = guess + _SPARE_SAMPLES + 2
    while True:
        samples = min(samples, rows, columns)
        reals = matrix.view(matrix.real.dtype)
        sums = (_sketch(samples, rows).astype(reals.dtype) @ reals).view(matrix.dtype)
        space = qr(sums.conj().T, overwrite_a=True, mode="economic", check_finite=False)[0]
        mixing, weights = truncate((matrix @ space).T.astype(complex), tolerance)
        if len(weights) + _SPARE_SAMPLES <= samples or samples == min(rows, columns):
            return weights.T, mixing.T @ space.conj().T
        samples *= 2
