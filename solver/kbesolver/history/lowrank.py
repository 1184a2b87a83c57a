"""Truncation to low rank with level-3 BLAS."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack, qr, svd


def truncate(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Q and Q+ matrix, where Q spans the singular values above `tolerance`, the largest first."""
    if not matrix.size:
        return np.zeros((len(matrix), 0), complex), np.zeros((0, matrix.shape[1]), complex)
    gram = blas.zherk(1.0, matrix.T, trans=2)  # the transpose of matrix @ matrix+
    # The Gram matrix is several times faster, but blind below sqrt(eps) of the norm.
    if tolerance**2 > 4 * np.finfo(float).eps * gram.diagonal().real.sum():
        squares, vectors, failed = lapack.zheevd(gram, overwrite_a=True)
        if not failed:
            basis = vectors[:, squares > tolerance**2][:, ::-1].conj()
            return basis, basis.conj().T @ matrix
    triangle = qr(matrix.T, mode="r")[0][: len(matrix)]
    vectors, values, _ = svd(triangle.T, full_matrices=False, lapack_driver="gesvd")
    basis = vectors[:, values > tolerance]
    return basis, basis.conj().T @ matrix
