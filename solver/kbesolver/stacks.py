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


def by_entry(matrices: np.ndarray) -> np.ndarray:
    """These matrices, in the layout in which `product` is fastest."""
    if matrices.shape[-1] > _LARGEST:
        return np.ascontiguousarray(matrices)
    entries_first = np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1)))
    return np.moveaxis(entries_first, (0, 1), (-2, -1))


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right, for complex square matrices."""
    size = left.shape[-1]
    if size > _LARGEST or max(left.size, right.size) < _FEWEST * size**2:
        return np.asarray(left @ right)
    stack = np.broadcast_shapes(left.shape, right.shape)[:-2]
    result, term = np.empty((size, size, *stack), complex), np.empty(stack, complex)
    for a, b in np.ndindex(size, size):
        entry = np.multiply(left[..., a, 0], right[..., 0, b], out=result[a, b])
        for c in range(1, size):
            entry += np.multiply(left[..., a, c], right[..., c, b], out=term)
    return np.moveaxis(result, (0, 1), (-2, -1))


def from_states(states: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The matrices that have these `values`, as (..., n), on the columns of `states`."""
    return product(states * values[..., None, :], adjoint(states))
