"""A system in real space, as a list of the one-particle states that a fermion can occupy."""

import math
from functools import cached_property
from itertools import product

import numpy as np

from kbesolver.model import System
from kbesolver.model.impurities import classes, connected

Numbers = tuple[int, ...]  # of the particles of each species
_ROUND_OFF = 1e-13  # of an entry of h or rho, and of an occupation


class SpinOrbitals:
    """Each has a spin, a cell and an index of G. They are sorted by *species*.

    A species is a set of them that nothing mixes with the others, so its particles keep their
    number. Those of the spin up come first, and G is taken from them.

    Attributes
    ----------
    groups : the indices of G that each species of the spin up has.
    species : where each species lies in the list.
    spins, cells, indices : of each spin orbital.
    """

    def __init__(self, system: System) -> None:
        self._system, kspace, generic = system, system.kspace, system.generic_fields
        mixing = [kspace.driven(generic, time) for time in range(len(generic.potential))]
        mixing += [kspace.kick, kspace.uncorrelated_density]
        joined = np.abs(np.concatenate(np.broadcast_arrays(*mixing))).max(axis=0) > _ROUND_OFF
        if system.interaction.J:  # which moves electrons among the orbitals, and keeps each spin
            spins = np.arange(system.orbitals) % (system.orbitals // system.lattice.sites)
            joined |= np.equal.outer(spins, spins)
        self.groups = classes(connected(joined))
        members = [
            list(product([spin], range(system.nk), group))
            for spin in range(system.lattice.degeneracy)
            for group in self.groups
        ]
        self.spins, self.cells, self.indices = np.array([one for own in members for one in own]).T
        ends = np.cumsum([0, *map(len, members)]).tolist()
        self.species = list(map(slice, ends[:-1], ends[1:], strict=True))
        self.sizes = np.diff(ends).tolist()

    @cached_property
    def waves(self) -> np.ndarray:
        """<R|k> as (cell, k), for all k."""
        lattice = self._system.lattice
        return np.exp(2j * np.pi * lattice.indices @ lattice.momenta.T) / math.sqrt(self._system.nk)

    def in_real_space(self, by_k: np.ndarray) -> np.ndarray:
        """A one-particle operator, from its matrices at the distinct k or the one for all k."""
        kspace = self._system.kspace
        whole = np.broadcast_to(by_k, kspace.bare.shape)[kspace.unfolding]
        blocks = np.einsum("rk,kab,sk->rsab", self.waves, whole, self.waves.conj())
        cells, indices = self.cells, self.indices
        same_spin = np.equal.outer(self.spins, self.spins)
        return np.asarray(blocks[cells[:, None], cells, indices[:, None], indices] * same_spin)

    @cached_property
    def couplings(self) -> np.ndarray:
        """The w of the interaction sum_(i<j) w_ij (n_i - holes_i) (n_j - holes_j)."""
        system, lattice = self._system, self._system.lattice
        steps = [np.zeros(lattice.dimensions, int), *system.between_cells.bonds.cells]
        apart = lattice.indices[self.cells] - lattice.indices[self.cells, None]
        couplings = np.zeros(apart.shape[:2])
        for step, in_cell in zip(steps, system.couplings_by_cell, strict=True):
            reached = ~((apart - step) % np.array(lattice.grid, int)).any(axis=2)
            couplings += reached * in_cell[np.ix_(self.indices, self.indices)]
        np.fill_diagonal(couplings, 0)
        return couplings

    @cached_property
    def hund_terms(self) -> list[tuple[float, np.ndarray]]:
        """`Interaction.hund_terms` in every cell, with the spin orbitals as indices."""
        system = self._system
        flavours = self.indices * system.lattice.degeneracy + self.spins
        by_cell = np.lexsort((flavours, self.cells)).reshape(system.nk, -1)
        terms = list(system.interaction.hund_terms(system.lattice.sites))
        return [(weight, own[list(indices)]) for own in by_cell for weight, indices in terms]

    @cached_property
    def natural_orbitals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each species, the occupations and the states of an uncorrelated start."""
        density = self.in_real_space(self._system.kspace.uncorrelated_density)
        found = [np.linalg.eigh(density[own, own]) for own in self.species]
        return [
            (np.where(np.abs(filled - filled.round()) < _ROUND_OFF, filled.round(), filled), states)
            for filled, states in found
        ]

    def dimension(self, numbers: Numbers) -> int:
        """How many many-body states have these particles; 0 if there is no room for them."""
        return (
            math.prod(map(math.comb, self.sizes, numbers, strict=True)) if min(numbers) >= 0 else 0
        )

    @cached_property
    def _choices(self) -> list[dict[int, int]]:
        """For each species and number of its particles, how many states the start has."""
        if self._system.thermal:
            ranges = [(0, size) for size in self.sizes]
        else:
            ranges = [
                (int((filled == 1).sum()), int(((filled > 0) & (filled < 1)).sum()))
                for filled, _ in self.natural_orbitals
            ]
        return [{full + n: math.comb(free, n) for n in range(free + 1)} for full, free in ranges]

    def start_sectors(self) -> dict[Numbers, int]:
        """The particle numbers that the start has, each with the count of its states."""
        return {
            numbers: math.prod(own[n] for own, n in zip(self._choices, numbers, strict=True))
            for numbers in product(*self._choices)
        }

    @property
    def start_size(self) -> tuple[int, int, int]:
        """The largest dimension among `start_sectors`, their count, and their states' entries."""
        both = list(zip(self.sizes, self._choices, strict=True))
        return (
            math.prod(max(math.comb(size, n) for n in own) for size, own in both),
            math.prod(map(len, self._choices)),
            math.prod(sum(c * math.comb(size, n) for n, c in own.items()) for size, own in both),
        )
