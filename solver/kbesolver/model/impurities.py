"""The sites that NCA solves, and what lies between them."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kbesolver.model.checks import ModelError, cached_array
from kbesolver.model.symmetry import SAME

if TYPE_CHECKING:
    from kbesolver.model.system import System

MOST_ORBITALS = 3  # of one impurity, which then has 64 states
_WITH_SPIN, _WITHOUT_SPIN = ("0", "up", "dn", "2"), ("0", "1")  # an orbital's states


def connected(joined: np.ndarray) -> np.ndarray:
    """Whether two indices are joined by any chain of these links, as (n, n)."""
    links = joined | joined.T | np.eye(len(joined), dtype=bool)
    return np.asarray(np.linalg.matrix_power(links, len(links)))


def classes(equivalent: np.ndarray) -> list[np.ndarray]:
    """The sets of indices that are `connected`, in the order of their first ones."""
    return [np.flatnonzero(row) for row in np.unique(equivalent, axis=0)[::-1]]


class Impurities:
    """A cluster is one impurity. On a lattice, or if the interaction is `local`, each site is one.

    An impurity's *flavours* are its orbitals, each with the spins up and down in turn. Bit f of a
    local state says whether the flavour f is occupied.

    Attributes
    ----------
    indices : those of G that each impurity has.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self.indices = classes(self.same_impurity) if system.interaction.is_nca else []

    def __len__(self) -> int:
        return len(self.indices)

    @cached_array
    def same_impurity(self) -> np.ndarray:
        """Whether two indices of G belong to one, as (n, n)."""
        system = self._system
        interaction, sites = system.interaction, system.lattice.sites
        if interaction.is_kanamori or not (system.has_momenta or interaction.local):
            return np.ones((system.orbitals,) * 2, bool)
        spins = np.ones((system.orbitals // sites,) * 2, bool)
        return np.kron(connected(interaction.matrix(sites) != 0), spins)

    def flavours(self, impurity: int) -> np.ndarray:
        """The index of G of each."""
        return np.repeat(self.indices[impurity], self._system.lattice.degeneracy)

    def lifted(self, impurity: int, matrix: np.ndarray) -> np.ndarray:
        """A one-particle operator among its flavours, from one in the indices of G."""
        own = matrix[np.ix_(self.indices[impurity], self.indices[impurity])]
        return np.kron(own, np.eye(self._system.lattice.degeneracy, dtype=own.dtype))

    @property
    def state_names(self) -> list[str]:
        """Each orbital's state in turn, after the impurity's number if there are several."""
        words, names = _WITH_SPIN if self._system.lattice.has_spin else _WITHOUT_SPIN, []
        for impurity in range(len(self)):
            orbitals = len(self.flavours(impurity)) // int(math.log2(len(words)))
            for digits in np.ndindex(*[len(words)] * orbitals):
                names.append(self._named(impurity, ",".join(words[d] for d in reversed(digits))))
        return names

    def _named(self, impurity: int, name: str) -> str:
        return f"{impurity}: {name}" if len(self) > 1 else name

    @property
    def particle_numbers(self) -> list[str]:
        """That of each of the `state_names`, in words."""
        return [
            self._named(impurity, f"N = {state.bit_count()}")
            for impurity in range(len(self))
            for state in range(1 << len(self.flavours(impurity)))
        ]

    @cached_property
    def measured(self) -> tuple[int, ...]:
        """How many numbers the local states give at each time: the interaction's undriven energy,
        the double occupancy of each orbital, <S^2> of each impurity, and each population."""
        lattice, any_at_all = self._system.lattice, bool(self)
        counts = 1, lattice.sites, len(self) * lattice.has_spin, len(self.state_names)
        return tuple(count * any_at_all for count in counts)

    def split(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of an operator as (k, n, n): its part on the impurities, as (n, n), and the rest."""
        local = np.tensordot(self._system.kspace.weights, h, 1) * self.same_impurity
        return local, h - local

    @cached_array
    def _samples(self) -> np.ndarray:
        """h without drives and under some, as (sample, k, n, n)."""
        kspace, generic = self._system.kspace, self._system.generic_fields
        return np.array([kspace.driven(generic, time) for time in range(len(generic.potential))])

    @cached_property
    def are_on_a_lattice(self) -> bool:
        """Whether electrons hop from one impurity to another, other than by a term."""
        return any(self._is_spread(h) for h in self._samples)

    def _is_spread(self, operator: np.ndarray) -> bool:
        whole = np.broadcast_to(operator, self._system.kspace.bare.shape)
        return bool(np.abs(self.split(whole)[1]).max() > SAME * max(np.abs(whole).max(), 1))

    @cached_array
    def mixed_indices(self) -> np.ndarray:
        """Whether G can have an entry between two indices, as (n, n)."""
        system, kspace = self._system, self._system.kspace
        start = system.ordering.seed_at(kspace) if system.thermal else kspace.initial_density
        operators = np.broadcast_arrays(*self._samples, kspace.kick, start)
        joined = np.abs(operators).max(axis=(0, 1)) > SAME
        for term in system.terms:
            joined |= term.joins(system.lattice)
        if any(term.swaps_spins for term in system.terms):
            other_spin = np.arange(system.orbitals) ^ 1
            joined |= joined[np.ix_(other_spin, other_spin)]
        return connected(joined)

    @cached_property
    def hybridisation(self) -> float:
        """The square root of the largest Delta(t, t), as an energy."""
        system = self._system
        hopping = self.split(system.kspace.bare)[1] * (1 + system.peak_fields.hopping.item())
        squares = (system.kspace.weights @ (np.abs(hopping) ** 2).sum(axis=2)).max()
        return math.hypot(math.sqrt(squares), *(t.hybridisation(system) for t in system.terms))

    def check(self) -> None:
        """Raise a `ModelError` unless NCA can solve the system."""
        system, lattice = self._system, self._system.lattice
        orbitals = max(map(len, self.indices)) * lattice.sites // system.orbitals
        if orbitals > MOST_ORBITALS:
            hint = "set interaction.local for an impurity on each site" * (len(self) == 1)
            text = f"NCA takes an impurity of up to {MOST_ORBITALS} orbitals, not {orbitals}"
            raise ModelError("interaction.self_energy", text, hint)
        for place, term in enumerate(system.terms):
            if term.modes(lattice):
                raise ModelError(f"terms.{place}", "NCA takes only fixed phonons")
            if not term.local or (term.joins(lattice) & ~self.same_impurity).any():
                raise ModelError(f"terms.{place}", "joins two sites, which NCA solves apart")
        if not system.thermal and (
            system.branch_beta or self._is_spread(system.kspace.uncorrelated_density)
        ):
            text = "NCA cannot begin from the Fermi sea of a band"
            raise ModelError("start.state", text, 'use "thermal", or give start.occupations')
        if self._is_spread(system.kspace.kick):
            text = "at t = 0 they move electrons between sites at once, which NCA cannot follow"
            raise ModelError("drives", text, "use a short pulse")
