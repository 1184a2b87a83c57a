"""Algebra on stacks of many small matrices, where a call of BLAS or LAPACK for each is slow."""

import numpy as np

_LARGEST, _FEWEST = 3, 200  # the side and the count for which going entry by entry pays
_MIRROR_SIGNS = np.array([[1, -1], [-1, 1]])


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def flip(matrices: np.ndarray) -> np.ndarray:
    """G(t', t) from G(t, t')."""
    return -adjoint(matrices)


def mirror(matrices: np.ndarray) -> np.ndarray:
    """sigma_y conj(G) sigma_y."""
    return np.asarray(matrices[..., ::-1, ::-1].conj() * _MIRROR_SIGNS)


def entries_first(matrices: np.ndarray) -> np.ndarray:
    return matrices.transpose(-2, -1, *range(matrices.ndim - 2))


def entries_last(entries: np.ndarray) -> np.ndarray:
    return entries.transpose(*range(2, entries.ndim), 0, 1)


def by_entry(matrices: np.ndarray) -> np.ndarray:
    """These matrices, in the layout in which `product` is fastest."""
    if not 1 < matrices.shape[-1] <= _LARGEST:
        return np.ascontiguousarray(matrices)
    return entries_last(np.ascontiguousarray(entries_first(matrices)))


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right, for complex square matrices."""
    if (size := left.shape[-1]) == 1:
        return np.asarray(left * right)
    if size > _LARGEST or max(left.size, right.size) < _FEWEST * size**2:
        return np.asarray(left @ right)
    rank = max(left.ndim, right.ndim)
    rows, columns = (entries_first(one[(None,) * (rank - one.ndim)]) for one in (left, right))
    result = np.multiply(rows[:, 0, None], columns[0], order="C", dtype=complex)
    for c in range(1, size):
        result += np.multiply(rows[:, c, None], columns[c], order="C")
    return entries_last(result)


def from_states(states: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The matrices that have these `values`, as (..., n), on the columns of `states`."""
    return product(states * values[..., None, :], adjoint(states))


def in_basis(basis: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """basis+ matrices basis."""
    return product(adjoint(basis), product(matrices, basis))


def from_basis(basis: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """basis matrices basis+."""
    return product(product(basis, matrices), adjoint(basis))


def eigenstates(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `numpy.linalg.eigh`, which takes ten times as long for two orbitals."""
    if matrices.shape[-1] != 2:
        return np.linalg.eigh(matrices)
    first, second, mixing = matrices[..., 0, 0].real, matrices[..., 1, 1].real, matrices[..., 0, 1]
    split, size = (first - second) / 2, np.abs(mixing)
    half_angle, half_gap = np.arctan2(size, split) / 2, np.hypot(split, size)
    cosine, sine = (
        np.cos(half_angle),
        np.sin(half_angle) * (mixing + (size == 0)) / (size + (size == 0)),
    )
    levels = np.stack([-half_gap, half_gap], axis=-1) + ((first + second) / 2)[..., None]
    return levels, entries_last(np.array([[-sine, cosine], [cosine, sine.conj()]]))
