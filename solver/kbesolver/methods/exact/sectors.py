"""The many-body states of given particle numbers, and their evolution in time."""

import math
from functools import reduce
from itertools import combinations, groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from kbesolver.methods.exact.spin_orbitals import Numbers, SpinOrbitals
from kbesolver.model import System

# A step is two exponentials of H, each a mix of its values at the Gauss points. The order is 4.
_NODES = 0.5 + np.array([-1, 1]) / math.sqrt(12)
_MIXING = 0.5 + np.array([[1, -1], [-1, 1]]) / math.sqrt(3)
_HUND, _DIAGONAL = -2, -1  # in the place of an entry of h
_NEGLIGIBLE = 1e-13  # a change of H, or a term of Chebyshev's series
_CACHED_ENTRIES = 1 << 16  # of the states that go through such a series together


class Hamiltonian(NamedTuple):
    """sum_ij h_ij c+_i c_j + strength times the interaction. `levels` are each species' of h."""

    h: np.ndarray
    strength: float
    levels: list[np.ndarray]

    @classmethod
    def of(cls, orbitals: SpinOrbitals, h: np.ndarray, strength: float) -> Hamiltonian:
        return cls(h, strength, [np.linalg.eigvalsh(h[own, own]) for own in orbitals.species])


def half_steps(system: System, orbitals: SpinOrbitals, dt: float, steps: int) -> list[Hamiltonian]:
    """H for each half of each step. It stays one object while no drive changes."""
    fields = system.fields(dt * (np.arange(steps)[:, None] + _NODES).ravel())[0]
    halves: list[Hamiltonian] = []
    last = np.inf
    for step in range(steps):
        nodes = [2 * step, 2 * step + 1]
        by_k = np.tensordot(_MIXING, [system.kspace.driven(fields, node) for node in nodes], 1)
        for h, strength in zip(by_k, 1 + _MIXING @ fields.interaction[nodes], strict=True):
            if np.abs(np.append(h, strength) - last).max() > _NEGLIGIBLE:
                last = np.append(h, strength)  # type: ignore[assignment]
                newest = Hamiltonian.of(orbitals, orbitals.in_real_space(h), strength)
            halves.append(newest)
    return halves


class Sector:
    """The Fock states with these particle numbers. Bit i of a mask is the spin orbital i.

    `hops` says which entries of h may differ from zero.

    Attributes
    ----------
    filled : the occupations of each Fock state, less those of the empty holes.
    interaction : the energy of its densities in each Fock state, at the undriven strength.
    hund : the rest of the interaction, as a sparse matrix.
    """

    def __init__(
        self, orbitals: SpinOrbitals, numbers: Numbers, holes: np.ndarray, hops: np.ndarray
    ) -> None:
        self.numbers, self._hops = numbers, hops
        by_species = [
            [
                sum(1 << i for i in taken)
                for taken in combinations(range(own.start, own.stop), count)
            ]
            for own, count in zip(orbitals.species, numbers, strict=True)
        ]
        self.masks = np.sort(reduce(np.add.outer, map(np.array, by_species)).ravel())
        self.occupied = (self.masks[:, None] >> np.arange(len(holes)) & 1).astype(bool)
        self._signs = 1 - 2 * ((np.cumsum(self.occupied, axis=1) - self.occupied) % 2)
        self.filled = self.occupied - holes
        self.interaction = ((self.filled @ orbitals.couplings) * self.filled).sum(axis=1) / 2
        self.hund = self._hund(orbitals)
        self._hund_bound = abs(self.hund).sum(axis=1).max(initial=0)
        self._matrix, self._entries, self._entry_signs = self._pattern()
        self._scaled: tuple[Hamiltonian, float, float] | None = None

    def __len__(self) -> int:
        return len(self.masks)

    def _hund(self, orbitals: SpinOrbitals) -> sparse.coo_array:
        total = sparse.coo_array((len(self),) * 2)
        for weight, indices in orbitals.hund_terms:
            masks, values = self.masks, np.full(len(self), weight)
            for place, index in reversed(list(enumerate(indices))):  # c+ c c+ c, from the right
                values = values * ((masks >> index & 1) == place % 2)
                values *= 1 - 2.0 * (np.bitwise_count(masks & (1 << index) - 1) % 2)
                masks = masks ^ 1 << index
            before = np.flatnonzero(values)
            places = np.searchsorted(self.masks, masks[before]), before
            total = total + sparse.coo_array((values[before], places), total.shape)
        return sparse.coo_array(total)

    def _pattern(self) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """H's nonzero places; the entry of h at each, or `_DIAGONAL` or `_HUND`; and its factor."""
        every = np.arange(len(self))
        found = [np.array([every, every, np.full_like(every, _DIAGONAL), np.ones_like(every)])]
        found += [np.array([*self.hund.coords, np.full(self.hund.nnz, _HUND), self.hund.data])]
        for i, j in np.argwhere(self._hops).tolist():
            before = np.flatnonzero(self.occupied[:, j] & ~self.occupied[:, i])
            after = np.searchsorted(self.masks, self.masks[before] ^ (1 << i | 1 << j))
            entry = np.full(len(before), i * len(self._hops) + j)
            found += [
                np.array([after, before, entry, self._signs[before, j] * self._signs[after, i]])
            ]
        *places, signs = np.concatenate(found, axis=1)
        rows, columns, entries = np.array(places, int)
        order = np.lexsort((columns, rows))
        starts = np.searchsorted(rows[order], np.arange(len(self) + 1))
        given = np.zeros(len(order), complex), columns[order], starts
        return sparse.csr_array(given, (len(self),) * 2), entries[order], signs[order]

    def _diagonal(self, hamiltonian: Hamiltonian) -> np.ndarray:
        return (
            self.occupied @ hamiltonian.h.diagonal().real + hamiltonian.strength * self.interaction
        )

    def matrix(self, hamiltonian: Hamiltonian, shift: float = 0.0) -> sparse.csr_array:
        """H less a `shift`. The next call overwrites it."""
        self._scaled, values = (
            None,
            self._entry_signs * np.append(hamiltonian.h, [hamiltonian.strength, 0])[self._entries],
        )
        values[self._entries == _DIAGONAL] = self._diagonal(hamiltonian) - shift
        self._matrix.data[:] = values
        return self._matrix

    def _scale(self, hamiltonian: Hamiltonian) -> tuple[float, float]:
        """Leaves 2 (H - middle) / radius in the matrix, and returns those two."""
        if self._scaled is None or self._scaled[0] is not hamiltonian:
            both = list(zip(hamiltonian.levels, self.numbers, strict=True))
            energies = hamiltonian.strength * self.interaction
            low = energies.min() + sum(levels[:count].sum() for levels, count in both)
            high = energies.max() + sum(levels[::-1][:count].sum() for levels, count in both)
            exchanged = abs(hamiltonian.strength) * self._hund_bound
            middle, radius = (high + low) / 2, (high - low) / 2 + exchanged + 1e-6
            self.matrix(hamiltonian, middle).data *= 2 / radius
            self._scaled = hamiltonian, middle, radius
        return self._scaled[1:]

    def exponential(self, hamiltonian: Hamiltonian, time: float, states: np.ndarray) -> np.ndarray:
        """exp(-i H time) on the columns of `states`, by Chebyshev's series."""
        middle, radius = self._scale(hamiltonian)
        orders = np.arange(math.ceil(1.3 * radius * time) + 30)
        weights = (
            special.jv(orders, radius * time) * (-1j) ** (orders % 4) * np.minimum(orders + 1, 2)
        )
        weights = weights[: max(np.flatnonzero(np.abs(weights) > _NEGLIGIBLE)[-1] + 1, 2)]
        weights *= np.exp(-1j * middle * time)
        result, width = np.empty(states.shape, complex), max(_CACHED_ENTRIES // len(self), 8)
        for first in range(0, states.shape[1], width):
            earlier = np.ascontiguousarray(states[:, first : first + width])
            later = self._matrix @ earlier / 2
            total = weights[0] * earlier + weights[1] * later
            for weight in weights[2:]:
                following = self._matrix @ later
                following -= earlier
                earlier, later = later, following
                total += weight * later
            result[:, first : first + width] = total
        return result

    def evolved(self, halves: list[Hamiltonian], dt: float, states: np.ndarray) -> np.ndarray:
        """Through these `half_steps`. A long stretch of one H costs much less than its steps."""
        for _, run in groupby(halves if states.size else (), id):
            same = list(run)
            states = self.exponential(same[0], len(same) * dt / 2, states)
        return states

    def ladder(self, other: Sector, weights: np.ndarray) -> sparse.csr_array:
        """sum_i weights_oi c_i for each operator o, stacked, into a sector with a particle less.

        Into one with a particle more, it is their adjoints.
        """
        adds = sum(other.numbers) > sum(self.numbers)
        operators, modes = np.nonzero(weights)
        before, which = np.nonzero(self.occupied[:, modes] != adds)
        after = np.searchsorted(other.masks, self.masks[before] ^ (1 << modes[which]))
        values = weights[operators, modes][which] * self._signs[before, modes[which]]
        places = operators[which] * len(other) + after, before
        shape = len(weights) * len(other), len(self)
        return sparse.csr_array((values.conj() if adds else values, places), shape)
