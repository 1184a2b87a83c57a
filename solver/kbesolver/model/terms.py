"""What a term of the self-energy states of itself, so that nobody need ask which term it is."""

from __future__ import annotations

import copy
from dataclasses import FrozenInstanceError
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kbesolver.aliases import renamed
from kbesolver.model.lattice import Lattice

if TYPE_CHECKING:
    from kbesolver.model.system import System

_FROZEN = "_frozen"  # the attribute that marks the copy of a term that a System keeps


class TermPhysics:
    """The base of `kbesolver.Term`. Its defaults describe a bath that exchanges particles.

    Attributes
    ----------
    local : it has only R = 0, as a bath does, and sees only that.
    keeps_number, keeps_energy : the laws that still hold, and whose drift is measured.
    counted_energy : for a local term, the share of Im tr (S * G)^<(t, t) that is energy.
    allows_shift : it is right if G is multiplied by exp(i energy_zero (t - t')).
    is_lattice : it stands for hopping, so that an uncorrelated start is its equilibrium too.
    is_exact : it is no approximation, as the self-energy of free electrons elsewhere is not.
    scatters : it has a self-energy with a memory, which a relaxation time has not.
    """

    local = True
    keeps_number = False
    keeps_energy = False
    counted_energy = 0.0
    allows_shift = False
    is_lattice = False
    is_exact = False
    scatters = True

    @property
    def relaxation_rates(self) -> np.ndarray:
        """The 1 / T1 and 1 / T2 that it adds."""
        return np.zeros(2)

    @property
    def is_lead(self) -> bool:
        """Whether it is a reservoir of particles, which has a current and takes a bias."""
        return self.local and not self.keeps_number

    @property
    def swaps_spins(self) -> bool:
        """Whether it stands for neighbours of the opposite spin."""
        return False

    @property
    def energy_spread(self) -> float:
        """How far in energy it spreads a level. It sizes the basis of a thermal start."""
        return 1.0

    reach = property(energy_spread.fget, doc="The released name of `energy_spread`.")  # type: ignore[attr-defined]

    @property
    def band_width(self) -> float:
        """The width that it gives a level by hopping. An interaction is weak against that."""
        return 2 * self.energy_spread * self.is_lattice

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass may override either of the two names."""
        super().__init_subclass__(**options)
        if "reach" in vars(cls):
            cls.energy_spread = renamed("reach")  # type: ignore[method-assign, assignment]
        elif "energy_spread" in vars(cls):
            cls.reach = vars(cls)["energy_spread"]

    def farthest_energy(self, system: System) -> float:
        """How far from the start's mu it can move a level's weight."""
        return self.energy_spread

    def fastest_rate(self, system: System) -> float:
        """The highest angular frequency in S that a time step must resolve, besides G's own."""
        return self.energy_spread

    def feedback(self, system: System) -> float:
        """The square root of |dS / dG|, as an energy. The scheme's orders go by it."""
        return self.energy_spread / 2

    def binding(self, system: System) -> float:
        """The energy with which it can bind particles into an order. It sizes a named seed."""
        return self.energy_spread if self.keeps_number else 0.0

    def hoppings(self, lattice: Lattice) -> np.ndarray | float:
        """The hoppings between the sites of a cell that it stands for, as (site, site)."""
        return 0.0

    def peierls_positions(self, lattice: Lattice) -> np.ndarray | None:
        """x as (n, direction), if a vector potential turns S[G] into P+ S[P G P+] P.

        P(t) is the diagonal matrix exp(i A(t).x). A lead is joined at an orbital's true centre,
        which its own dipole moves away from its position.
        """
        return -lattice.own_dipoles if self.is_lead and lattice.own_dipoles.any() else None

    @property
    def bond(self) -> np.ndarray | None:
        """If it stands for neighbours in two opposite directions, one of those, as (direction,)."""
        return None

    def joins(self, lattice: Lattice) -> np.ndarray:
        """Whether it may mix two indices of G, as (n, n)."""
        return np.ones((lattice.orbitals,) * 2, bool)

    def hybridisation(self, system: System) -> float:
        """The square root of its size at equal times, as an energy."""
        return self.feedback(system)

    def modes(self, lattice: Lattice) -> list[tuple[float, np.ndarray]]:
        """The frequency and the vertex g M of each phonon that the electrons move."""
        return []

    def fixed_modes(self, lattice: Lattice) -> tuple[float, np.ndarray] | None:
        """If it is a fixed bath of phonons, their frequency and their g M as (mode, n, n)."""
        return None

    def is_at_rest(self, system: System) -> bool:
        """Whether it is known to leave the equilibrium of a thermal start as it is."""
        return False

    def check(self, system: System) -> None:
        """Called on the system's copy as that is made. Raise a `ModelError` if they do not suit."""

    def __setattr__(self, name: str, value: Any) -> None:
        if _FROZEN in vars(self):
            raise FrozenInstanceError(f"cannot assign to {name!r} of a System's term")
        super().__setattr__(name, value)

    def thawed(self) -> Self:
        """Let this copy be changed."""
        vars(self).pop(_FROZEN, None)
        return self

    def frozen_for(self, system: System) -> Self:
        """A checked copy for the system to keep."""
        own = copy.copy(self).thawed()
        own.check(system)
        vars(own)[_FROZEN] = True
        return own
