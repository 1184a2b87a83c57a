"""Truncation to low rank with level-3 BLAS."""

from functools import lru_cache

import numpy as np

_CLEAR = 1e-6  # directions with this share of the norm are split off, to look below them
_SPARE_SAMPLES = 6  # beyond the rank, which make a random sketch all but certain to catch it


def truncate(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Q and Q+ matrix, where Q spans the singular values above `tolerance`, the largest first."""
    from scipy.linalg import blas, lapack, svd  # slow to load, and dense runs do without

    if not matrix.size:
        return np.zeros((len(matrix), 0), complex), np.zeros((0, matrix.shape[1]), complex)
    gram = blas.zherk(1.0, matrix.T, trans=2)  # the transpose of matrix @ matrix+
    total = gram.diagonal().real.sum()
    blocked = len(gram) * (len(gram) + 100)  # SciPy's own workspace forces the slow reduction
    squares, vectors, failed = lapack.zheevd(gram, lwork=blocked, overwrite_a=True)
    if failed or not np.isfinite(total):
        vectors, values, _ = svd(matrix, full_matrices=False, lapack_driver="gesvd")
        basis = vectors[:, values > tolerance]
        return basis, basis.conj().T @ matrix
    squares, vectors = squares[::-1], vectors[:, ::-1].conj()
    # The Gram matrix is several times faster than an SVD, but blind below sqrt(eps) of the norm.
    if tolerance**2 >= 4 * np.finfo(float).eps * total:
        basis = vectors[:, squares > tolerance**2]
        return basis, basis.conj().T @ matrix
    clear = int((squares > max(_CLEAR * total, tolerance**2)).sum())
    rotated = vectors.conj().T @ matrix
    mixing, faint = truncate(rotated[clear:], tolerance)
    basis = np.concatenate([vectors[:, :clear], vectors[:, clear:] @ mixing], axis=1)
    return basis, np.concatenate([rotated[:clear], faint])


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
