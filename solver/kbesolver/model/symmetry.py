"""The momenta that a model and its drives cannot tell apart."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations, product

import numpy as np

from kbesolver.model.lattice import Lattice

SAME = 1e-12  # relative to the largest energy


def _operations(dimensions: int) -> Iterator[np.ndarray]:
    """In a plane these cover the square and the hexagonal lattice, and otherwise the cubic one."""
    if dimensions == 2:
        matrices = np.array(list(product((-1, 0, 1), repeat=4))).reshape(-1, 2, 2)
        yield from matrices[np.abs(np.linalg.det(matrices).round()) == 1]
        return
    for order in permutations(range(dimensions)):
        for signs in product((1, -1), repeat=dimensions):
            yield np.eye(dimensions)[list(order)] * signs


def image_of(lattice: Lattice, operation: np.ndarray) -> np.ndarray | None:
    """The index of the momentum that each one is taken to; None if they leave the grid."""
    steps = (lattice.momenta @ operation.T - lattice.momenta[0]) * lattice.grid
    if not (lattice.dimensions and np.allclose(steps, steps.round(), rtol=0, atol=1e-9)):
        return None if lattice.dimensions else np.zeros(1, int)
    return np.ravel_multi_index(tuple(steps.round().astype(int).T), lattice.grid, mode="wrap")


def find_unfolding(lattice: Lattice, samples: np.ndarray) -> np.ndarray:
    """For each momentum, the number of its class. `samples` are h(k) under generic drives.

    The interaction stays inside a cell, so it has every symmetry of the lattice.
    """
    first, allowed = np.arange(len(lattice.momenta)), SAME * np.abs(samples).max()
    images = [image_of(lattice, operation) for operation in _operations(lattice.dimensions)]
    kept = [i for i in images if i is not None and np.abs(samples[:, i] - samples).max() <= allowed]
    while not np.array_equal(first, lowest := np.min([first[image] for image in kept], axis=0)):
        first = lowest
    return np.asarray(np.unique(first, return_inverse=True)[1])
