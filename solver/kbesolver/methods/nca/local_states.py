"""The many-body states of the impurities, in the blocks that nothing joins."""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kbesolver.model import System
from kbesolver.model.impurities import classes, connected
from kbesolver.stacks import adjoint


class Vertices(NamedTuple):
    """Each way in which c+_a and c_b turn a `lower` entry (k, l) into an `upper` one (i, j).

    `pairs` are a n + b in the indices of G, and `signs` are <i|c+_a|k> <l|c_b|j>.
    """

    pairs: np.ndarray
    upper: np.ndarray
    lower: np.ndarray
    signs: np.ndarray


def _annihilators(flavours: int) -> np.ndarray:
    """As (flavour, state, state), with Jordan and Wigner's signs."""
    states, result = np.arange(1 << flavours), np.zeros((flavours, 1 << flavours, 1 << flavours))
    for flavour, bit in enumerate(1 << np.arange(flavours)):
        full = states[states & bit > 0]
        result[flavour, full ^ bit, full] = 1 - 2.0 * (np.bitwise_count(full & bit - 1) % 2)
    return result


class _Impurity:
    """Operators are matrices on all its states.

    Attributes
    ----------
    hops : c+_f c_g as (f, g, state, state).
    pairs : the flavours (f, g) between which its hybridisation can have an entry.
    """

    def __init__(self, system: System, number: int) -> None:
        impurities, self._has_spin = system.impurities, system.lattice.has_spin
        self.indices = impurities.flavours(number)
        self.annihilators = c = _annihilators(len(self.indices))
        self.hops = adjoint(c)[:, None] @ c
        self.pairs = np.argwhere(impurities.lifted(number, impurities.mixed_indices))
        self.occupied = np.einsum("ffii->if", self.hops)
        couplings = system.couplings[np.ix_(self.indices, self.indices)] * (1 - np.eye(len(c)))
        self.interaction = np.diag((self.occupied @ couplings * self.occupied).sum(axis=1) / 2)
        for weight, (i, j, k, m) in system.interaction.hund_terms(len(c) // 2):
            self.interaction += weight * self.hops[i, j] @ self.hops[k, m]

    def blocks(self) -> list[np.ndarray]:
        """The sets of states that H joins, or a particle's excursion into the baths."""
        c, (f, g) = np.abs(self.annihilators), self.pairs.T
        joined = connected((self.interaction != 0) | self.hops[f, g].any(axis=0))
        while True:
            reached = adjoint(c[f]) @ joined @ c[g] + c[f] @ joined @ adjoint(c[g])
            joined, before = connected(joined | reached.any(axis=0)), joined
            if np.array_equal(joined, before):
                return classes(joined)

    def many_body(self, unitary: np.ndarray) -> np.ndarray:
        """What a unitary among the flavours does to the states."""
        result, counts = np.zeros(self.interaction.shape, complex), self.occupied.sum(axis=1)
        for count in range(len(unitary) + 1):
            states = np.flatnonzero(counts == count)
            taken = np.nonzero(self.occupied[states])[1].reshape(len(states), count)
            minors = unitary[taken[:, None, :, None], taken[None, :, None, :]]
            result[np.ix_(states, states)] = np.linalg.det(minors)
        return result

    def uncorrelated(self, density: np.ndarray) -> np.ndarray:
        """The density matrix of independent electrons that have this one-particle one."""
        filled, orbitals = np.linalg.eigh(density)
        turn = self.many_body(orbitals)
        return np.asarray(
            turn * np.where(self.occupied, filled, 1 - filled).prod(axis=1) @ adjoint(turn)
        )

    @property
    def doubles(self) -> list[np.ndarray]:
        """n_up n_down of each orbital; 0 without spin."""
        pairs = self.occupied.T.reshape(-1, 1 + self._has_spin, len(self.occupied))
        return [np.diag(both.prod(axis=0) * self._has_spin) for both in pairs]

    @property
    def spin_squared(self) -> np.ndarray:
        raising = np.einsum("aaij->ij", self.hops[::2, 1::2])
        along = np.diag((self.occupied[:, ::2] - self.occupied[:, 1::2]).sum(axis=1) / 2)
        return np.asarray(raising.T @ raising + along @ along + along)


class LocalStates:
    """An operator on them is the list of its *entries*: block after block, the smallest first.

    Attributes
    ----------
    shapes : (blocks, size, size) for each size that occurs.
    owners : the impurity of each entry.
    unit, interaction, number : these operators.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self._impurities = [_Impurity(system, one) for one in range(len(system.impurities))]
        found = [(owner, own) for owner, one in enumerate(self._impurities) for own in one.blocks()]
        found.sort(key=lambda block: len(block[1]))
        sizes, counts = np.unique([len(own) for _, own in found], return_counts=True)
        self.shapes = [
            (n, size, size) for n, size in zip(counts.tolist(), sizes.tolist(), strict=True)
        ]
        self._ends = np.cumsum([0, *counts * sizes**2]).tolist()
        entries = [(owner, i, j) for owner, own in found for i in own for j in own]
        self.owners, self._rows, self._columns = np.array(entries).T
        self.unit = 1.0 * (self._rows == self._columns)
        self.interaction = self._entries([one.interaction for one in self._impurities])
        self.number = self.one_body(np.eye(system.orbitals)).real

    def _entries(self, matrices: list[np.ndarray]) -> np.ndarray:
        """From a matrix for each impurity, or a stack of them."""
        result = np.zeros((*matrices[0].shape[:-2], len(self.owners)), np.result_type(*matrices))
        for owner, matrix in enumerate(matrices):
            own = self.owners == owner
            result[..., own] = matrix[..., self._rows[own], self._columns[own]]
        return result

    def _on(self, owner: int, matrices: np.ndarray) -> np.ndarray:
        """The entries of operators of one impurity."""
        own = self.owners == owner
        return np.asarray(matrices[..., self._rows * own, self._columns * own] * own)

    def in_blocks(self, entries: np.ndarray) -> list[np.ndarray]:
        """From (entry, ...) to (block, ..., size, size) for each size."""
        return [
            np.moveaxis(entries[begin:end].reshape(*shape, *entries.shape[1:]), (1, 2), (-2, -1))
            for shape, (begin, end) in zip(self.shapes, pairwise(self._ends), strict=True)
        ]

    @staticmethod
    def joined(blocks: list[np.ndarray]) -> np.ndarray:
        """The inverse of `in_blocks`."""
        return np.concatenate(
            [np.moveaxis(own, (-2, -1), (1, 2)).reshape(-1, *own.shape[1:-2]) for own in blocks]
        )

    @cached_property
    def _hops(self) -> np.ndarray:
        """c+_a c_b for all spins, as (a, b, entry)."""
        system = self._system
        result = np.zeros((system.orbitals, system.orbitals, len(self.owners)))
        for owner, one in enumerate(self._impurities):
            f, g = one.pairs.T
            np.add.at(result, (one.indices[f], one.indices[g]), self._on(owner, one.hops[f, g]))
        return result

    def one_body(self, matrix: np.ndarray) -> np.ndarray:
        """sum_ab matrix_ab c+_a c_b, for a matrix in the indices of G."""
        return np.asarray(matrix.ravel() @ self._hops.reshape(matrix.size, -1))

    def density_of(self, rho: np.ndarray) -> np.ndarray:
        """The electrons' rho as (n, n), from the local density matrices."""
        return np.asarray(self._hops @ rho / self._system.lattice.degeneracy)

    def uncorrelated(self, density: np.ndarray) -> np.ndarray:
        """The local density matrices of independent electrons that have this rho."""
        lifted = self._system.impurities.lifted
        return self._entries(
            [one.uncorrelated(lifted(n, density)) for n, one in enumerate(self._impurities)]
        )

    def many_body(self, unitary: np.ndarray) -> np.ndarray:
        """What a unitary in the indices of G does to the local states."""
        lifted = self._system.impurities.lifted
        return self._entries(
            [one.many_body(lifted(n, unitary)) for n, one in enumerate(self._impurities)]
        )

    def lowest_levels(self, hamiltonian: np.ndarray) -> np.ndarray:
        """That of each impurity."""
        lowest = np.full(len(self._impurities), np.inf)
        for h, owners in zip(*map(self.in_blocks, (hamiltonian, self.owners)), strict=True):
            np.minimum.at(lowest, owners[:, 0, 0], np.linalg.eigvalsh(h)[:, 0])
        return lowest

    def traces(self, entries: np.ndarray) -> np.ndarray:
        """The real part of each impurity's."""
        return np.bincount(self.owners, (entries * self.unit).real)

    @cached_property
    def measured(self) -> np.ndarray:
        """The operators of `Impurities.measured`, as (operator, entry). All are real."""
        lattice, doubles, spins, states = self._system.lattice, dict[int, np.ndarray](), [], []
        for owner, one in enumerate(self._impurities):
            sites = np.unique(one.indices * lattice.sites // lattice.orbitals).tolist()
            doubles |= dict(zip(sites, self._on(owner, np.array(one.doubles)), strict=True))
            spins += [self._on(owner, one.spin_squared)] if lattice.has_spin else []
            states += [*self._on(owner, np.array([*map(np.diag, np.eye(len(one.occupied)))]))]
        return np.array([self.interaction, *(doubles[a] for a in sorted(doubles)), *spins, *states])

    @cached_property
    def vertices(self) -> Vertices:
        found, size = [], self._system.orbitals
        for owner, one in enumerate(self._impurities):
            own, c = np.flatnonzero(self.owners == owner), one.annihilators
            rows, columns = self._rows[own], self._columns[own]
            for f, g in one.pairs.tolist():
                signs = c[f][np.ix_(rows, rows)] * c[g][np.ix_(columns, columns)]
                lower, upper = np.nonzero(signs)
                pair = np.full(len(lower), one.indices[f] * size + one.indices[g])
                found.append([pair, own[upper], own[lower], signs[lower, upper].astype(int)])
        return Vertices(*np.concatenate(found, axis=1))
