"""The momenta that a model and its drives cannot tell apart."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import permutations, product

import numpy as np

from kbesolver.model.checks import cached_array
from kbesolver.model.lattice import Lattice

ALL = slice(None)  # of the distinct momenta
SAME = 1e-12  # relative to the largest energy
# Two momenta on no line of symmetry, where an operation must keep the interaction.
_GENERIC = np.array([[0.137, 0.291, 0.353], [0.402, 0.033, 0.218]])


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
    if not lattice.dimensions:
        return np.zeros(1, int)
    steps = (lattice.momenta @ operation.T - lattice.momenta[0]) * lattice.grid
    if not np.allclose(steps, steps.round(), rtol=0, atol=1e-9):
        return None
    return np.ravel_multi_index(tuple(steps.round().astype(int).T), lattice.grid, mode="wrap")


def find_operations(
    lattice: Lattice, samples: np.ndarray, interaction: Lattice
) -> list[np.ndarray]:
    """The operations that keep the grid, some `samples` of h(k), and the interaction."""
    generic = _GENERIC[:, : lattice.dimensions]
    before = interaction.hamiltonian(interaction.waves(generic))
    kept = []
    for operation in _operations(lattice.dimensions):
        image = image_of(lattice, operation)
        if image is None or not _same(samples[:, image], samples):
            continue
        if _same(interaction.hamiltonian(interaction.waves(generic @ operation.T)), before):
            kept.append(operation)
    return kept


def _same(values: np.ndarray, expected: np.ndarray) -> bool:
    return bool(np.abs(values - expected).max() <= SAME * np.abs(expected).max())


class Momenta:
    """A lattice's momenta, sorted into the classes that some operations make equal."""

    is_grid = True  # its `points` are those of the lattice's grid

    def __init__(self, lattice: Lattice, operations: Sequence[np.ndarray] = ()) -> None:
        self.lattice, self.operations = lattice, operations

    @cached_array
    def unfolding(self) -> np.ndarray:
        """For each momentum, the number of its class."""
        first = np.arange(len(self.lattice.momenta))  # of those known to be equal to each one
        moved = (image_of(self.lattice, operation) for operation in self.operations)
        images = [first, *(image for image in moved if image is not None)]
        while True:
            lowest = np.min([first[image] for image in images], axis=0)
            if np.array_equal(first, lowest):
                return np.asarray(np.unique(first, return_inverse=True)[1])
            first = lowest

    @cached_array
    def representatives(self) -> np.ndarray:
        """The index of the first momentum of each class."""
        return np.unique(self.unfolding, return_index=True)[1]

    @cached_array
    def multiplicity(self) -> np.ndarray:
        """How many momenta each class has."""
        return np.bincount(self.unfolding)

    @cached_array
    def weights(self) -> np.ndarray:
        """The weight of each class in a mean over all momenta."""
        return self.multiplicity / len(self.unfolding)

    @property
    def distinct(self) -> int:
        """How many classes there are."""
        return len(self.representatives)

    @property
    def points(self) -> np.ndarray:
        """The first momentum of each class, as (k, direction)."""
        return self.lattice.momenta[self.representatives]

    @cached_property
    def is_even(self) -> bool:
        """Whether G(-k) = G(k) is among the symmetries that are used."""
        opposite = image_of(self.lattice, -np.eye(self.lattice.dimensions))
        return opposite is not None and np.array_equal(self.unfolding[opposite], self.unfolding)

    def folded(self, values: np.ndarray) -> np.ndarray:
        """The mean over all k of values(k) X(k), as a matrix that acts on X at the distinct k."""
        sums = np.zeros((len(self.representatives), *values.shape[1:]), complex)
        np.add.at(sums, self.unfolding, values / len(values))
        return np.ascontiguousarray(sums.T)

    def of_pairs(self, summed: bool) -> Momenta:
        """The grid of the sums of two momenta, or of their differences."""
        shift = (2 if summed else 0) * self.lattice.momenta[0] * self.lattice.grid
        return Momenta(replace(self.lattice, shift=shift.tolist()), self.operations)
