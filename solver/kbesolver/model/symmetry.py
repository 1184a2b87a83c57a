"""The momenta that a model and its drives cannot tell apart."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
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


def find_operations(
    lattice: Lattice, samples: np.ndarray, interaction: Lattice
) -> list[np.ndarray]:
    """Those that keep the grid, the `samples` of h(k) under generic drives, and the interaction."""
    somewhere = np.array([[0.137, 0.291, 0.353], [0.402, 0.033, 0.218]])[:, : lattice.dimensions]
    allowed, kept = SAME * np.abs(samples).max(), []
    for operation in _operations(lattice.dimensions):
        image = image_of(lattice, operation)
        before, after = (
            interaction.hamiltonian(interaction.waves(q))
            for q in (somewhere, somewhere @ operation.T)
        )
        same = image is not None and np.abs(samples[:, image] - samples).max() <= allowed
        if same and np.allclose(before, after, rtol=0, atol=SAME * np.abs(before).max()):
            kept.append(operation)
    return kept


@dataclass(frozen=True, eq=False)
class Momenta:
    """A lattice's momenta, sorted into the classes that some operations make equal."""

    lattice: Lattice
    operations: Sequence[np.ndarray] = ()

    @cached_property
    def unfolding(self) -> np.ndarray:
        """For each momentum, the number of its class."""
        first = np.arange(len(self.lattice.momenta))
        images = [
            first,
            *(i for op in self.operations if (i := image_of(self.lattice, op)) is not None),
        ]
        while not np.array_equal(
            first, lowest := np.min([first[image] for image in images], axis=0)
        ):
            first = lowest
        return np.asarray(np.unique(first, return_inverse=True)[1])

    @cached_property
    def representatives(self) -> np.ndarray:
        """The first momentum of each class."""
        return np.unique(self.unfolding, return_index=True)[1]

    @property
    def distinct(self) -> np.ndarray:
        return self.lattice.momenta[self.representatives]

    def folded(self, values: np.ndarray) -> np.ndarray:
        """The mean over all k of values(k) X(k), as a matrix that acts on X at the distinct k."""
        sums = np.zeros((len(self.representatives), *values.shape[1:]), complex)
        np.add.at(sums, self.unfolding, values / len(values))
        return np.ascontiguousarray(sums.T)

    def of_pairs(self, twist: int) -> Momenta:
        """The momenta of two particles (2), or of a particle and a hole (0)."""
        shift = twist * self.lattice.momenta[0] * self.lattice.grid
        return Momenta(replace(self.lattice, shift=shift.tolist()), self.operations)
