"""Two-time functions on a mesh, as matrices whose index is a time and an orbital."""

import numpy as np

SINGLE = np.complex64  # which leaves G within 1e-4, and takes half the time
BATCH_BYTES = 4e8  # for the self-energies of the points that are solved together


def felt_range(weights: np.ndarray, share: float) -> range:
    """From the first to the last of the weights that exceed this share of the largest."""
    felt = np.flatnonzero(weights > share * weights.max())
    return range(felt[0], felt[-1] + 1)


def as_matrix(blocks: np.ndarray) -> np.ndarray:
    """From (t, a, t', b)."""
    return blocks.reshape(len(blocks) * blocks.shape[1], -1)


def as_blocks(matrix: np.ndarray, size: int) -> np.ndarray:
    return matrix.reshape(len(matrix) // size, size, -1, size)


def hermitian(matrix: np.ndarray, size: int) -> np.ndarray:
    """The one that has these blocks for t >= t'."""
    times = np.arange(len(matrix)) // size
    return np.where(times[:, None] >= times, matrix, matrix.conj().T)


def on_rows(factors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Each time's rows times its factor, given as (t, n, n)."""
    rows = matrix.reshape(len(factors), factors.shape[1], -1)
    factors = factors.astype(matrix.dtype)
    return np.asarray(factors * rows if factors.shape[1] == 1 else factors @ rows).reshape(
        matrix.shape
    )


def free_inverse(steps: np.ndarray) -> np.ndarray:
    """The L of h alone. `steps` are its propagators onto each time, as (t, n, n)."""
    count, size = steps.shape[:2]
    matrix, later = np.eye(count * size, dtype=SINGLE), np.arange(1, count)
    as_blocks(matrix, size)[later, :, later - 1] = -steps[1:]
    return matrix


def inverted(triangle: np.ndarray) -> np.ndarray:
    """For a lower triangle with a diagonal of 1."""
    from scipy.linalg.lapack import ctrtri

    return np.asarray(ctrtri(triangle.T, lower=0, unitdiag=1)[0].T)


def sandwiched(triangle: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """triangle matrix triangle+, for such a triangle."""
    from scipy.linalg.blas import ctrmm

    half = ctrmm(1, triangle.T, matrix.T, side=1, lower=0, diag=1)
    return np.asarray(ctrmm(1, triangle.T, half, trans_a=2, lower=0, diag=1, overwrite_b=1).T)


def lag_sums(
    retarded: np.ndarray, filled: np.ndarray, weights: np.ndarray, lags: int, first: int = 0
) -> np.ndarray:
    """As (kind, orbital, lag), of the rows from the `first` on, given R and -i G^<."""
    count = len(weights)
    rows = np.arange(first, count)[:, None]
    columns = rows - np.arange(lags)
    pairs, size = (columns >= 0) * weights[rows] * weights[columns.clip(0)], len(filled) // count
    lesser, spectral = (
        (as_blocks(one, size).diagonal(0, 1, 3)[rows, columns.clip(0)] * pairs[..., None])
        .sum(axis=0)
        .T
        for one in (filled, retarded)
    )
    return np.asarray(1j * np.array([lesser, lesser - spectral]))
