"""A system on its grid of momenta: h(k), the mean field, and the uncorrelated start."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from kbesolver.model.checks import cached_array
from kbesolver.model.drives import Fields
from kbesolver.model.lattice import Hopping, Lattice
from kbesolver.model.mean_field import MeanField
from kbesolver.model.symmetry import ALL, SAME, Momenta, find_operations
from kbesolver.model.waves import Hamiltonian, Operator
from kbesolver.stacks import adjoint, from_states

if TYPE_CHECKING:
    from kbesolver.model.system import System

_HARTREE_ITERATIONS = 58  # for a first guess, whose running mean need not converge
_MAGNUS_STEP = 0.03  # radians; its error of fourth order is then near 1e-9
_GAUSS_NODES = 0.5 + np.array([-1, 1]) / math.sqrt(12)


def _unitary(generator: np.ndarray) -> np.ndarray:
    """exp(-i generator)."""
    angles, axes = np.linalg.eigh(generator)
    return from_states(axes, np.exp(-1j * angles))


class KSpace(Momenta):
    """Arrays over k cover the irreducible momenta, and `array[unfolding]` covers all.

    They are read-only, as every solver of the system shares them.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        super().__init__(system.lattice)
        if system.symmetries:
            whole, generic = self._hamiltonian_at(Momenta(self.lattice)), system.generic_fields
            samples = [
                whole.given.matrices(),
                system.ordering.seed_at(Momenta(self.lattice)),
                *map(whole.matrices, generic.potential, generic.electric, strict=True),
            ]
            self.operations = find_operations(self.lattice, np.array(samples), system.between_cells)

    @cached_property
    def mean_field(self) -> MeanField:
        """Hartree-Fock, at the interaction's undriven strength."""
        return MeanField(self._system, self)

    def as_lattice(self, by_cell: np.ndarray) -> Lattice:
        """A field on the cells of the `mean_field`, in the form that takes Peierls phases."""
        origin = (0,) * self.lattice.dimensions
        cells = [origin, *map(tuple, self._system.between_cells.bonds.cells.tolist())]
        hoppings = [
            Hopping(a, b, cells[place], by_cell[place, a, b])
            for place, a, b in np.argwhere(by_cell).tolist()
            if (cells[place], b) > (origin, a)  # each bond once
        ]
        onsite = by_cell[0].diagonal().real
        return replace(self.lattice, onsite=onsite, hoppings=hoppings, dipoles=())

    @cached_property
    def _counterterm(self) -> Lattice | None:
        """Minus the mean field of the bare Fermi sea. As part of h, it takes Peierls phases too."""
        if not self._system.interaction.keep_bands:
            return None
        whole = Momenta(self.lattice)
        density = self._filled(Operator(self.lattice, whole).matrices(), whole.weights)
        return self.as_lattice(-MeanField(self._system, whole).by_cell(density))

    def _hamiltonian_at(self, momenta: Momenta) -> Hamiltonian:
        moments = self.lattice.moments if self.lattice.dipoles else []
        return Hamiltonian(
            Operator(self.lattice, momenta),
            Operator(self._counterterm, momenta) if self._counterterm else None,
            [Operator(moment, momenta) for moment in moments],
        )

    @cached_property
    def hamiltonian(self) -> Hamiltonian:
        """h(k) without the mean field, in its parts."""
        return self._hamiltonian_at(self)

    @cached_array
    def bare(self) -> np.ndarray:
        """The lattice's h(k) as (k, n, n), without drives and mean field."""
        return self.hamiltonian.given.matrices()

    @cached_array
    def undriven(self) -> np.ndarray:
        """The lattice's h(k) as (k, n, n), less what `Interaction.keep_bands` subtracts."""
        return self.hamiltonian.matrices(np.zeros(self.lattice.dimensions))

    def driven(self, fields: Fields, index: int, momenta: slice = ALL) -> np.ndarray:
        """h(k) as (k, n, n) at one of the times of `fields`, without the mean field."""
        potential, electric = fields.potential[index], fields.electric[index]
        if potential.any() or electric.any():
            dipole = self.lattice.phased(fields.dipole[index], potential)
            h = self.hamiltonian.matrices(potential, electric, momenta) + dipole
        else:
            h = self.undriven[momenta] + fields.dipole[index]
        if raised := fields.hopping[index]:
            h += raised * self.hamiltonian.given.hoppings(potential, momenta)
        return np.asarray(h)

    def hartree_fock(self, fields: Fields, density: np.ndarray) -> np.ndarray:
        """The `driven` h(k) at the first time of `fields`, with the mean field of this rho."""
        mean_field = (1 + fields.interaction[0]) * self.mean_field.of(density)
        return np.asarray(self.driven(fields, 0) + mean_field)

    def _switching_on(self) -> np.ndarray:
        """What E.r does while A jumps to A(0+), by Magnus's expansion along that jump."""
        kick, jump = np.eye(self.lattice.orbitals, dtype=complex), self._system.jump
        potential, area = jump.potential[0], jump.electric[0]
        if not (self.hamiltonian.moments and area.any()):
            return kick
        angle = np.abs(area).sum() * self.lattice.largest_dipole
        angle += np.abs(self._system.spans @ potential).max(initial=0)
        steps = max(math.ceil(angle / _MAGNUS_STEP), 1)
        for step in range(steps):
            shares = (step + _GAUSS_NODES) / steps
            early, late = (self.hamiltonian.of_field(s * potential, area / steps) for s in shares)
            commutator = np.matmul(late, early) - np.matmul(early, late)
            kick = _unitary((early + late) / 2 - 1j * commutator / math.sqrt(48)) @ kick
        return kick

    @cached_array
    def kick(self) -> np.ndarray:
        """What t = 0 does to a state, as (n, n) or (k, n, n): first the E of a vector potential
        that jumps, and then exp(-i amplitude d) for each delta drive."""
        kick, potential = self._switching_on(), self._system.jump.potential[0]
        for drive in (drive for drive in self._system.drives if drive.waveform.kick):
            matrix = self.lattice.phased(np.asarray(drive.matrix), potential)
            kick = _unitary(drive.waveform.kick * matrix) @ kick
        return kick

    def before_kick(self, density: np.ndarray) -> np.ndarray:
        """rho at t = 0 from that at t = 0+, as (k, n, n)."""
        return np.asarray(adjoint(self.kick) @ density @ self.kick)

    def _densities(
        self, hamiltonian: np.ndarray, weights: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """As `Start.densities`, for any h that does not pair."""
        start, lattice = self._system.start, self.lattice
        if not lattice.has_holes:
            return start.densities(hamiltonian, weights)
        charges, mu = lattice.charges[:, None], start.mu * np.eye(lattice.orbitals)
        normal = start.densities(charges * hamiltonian + mu, weights)
        return lambda h: np.asarray(lattice.holes + charges * normal(charges * h + mu))

    def _filled(self, hamiltonian: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._densities(hamiltonian, weights)(hamiltonian)

    def uncorrelated_rule(self) -> Callable[[np.ndarray], np.ndarray]:
        """Gives the rho of an uncorrelated start for the bare h at any momenta.

        It is not cached, as ranks send each other the system, and a closure cannot be pickled.
        """
        return self._densities(self.bare, self.weights)

    def filling_of(self, density: np.ndarray) -> float:
        """The mean occupation of an electron's state, for rho as (k, n, n)."""
        filled = self.weights @ density.diagonal(0, 1, 2).real - self.lattice.holes.diagonal()
        return float(np.mean(self.lattice.charges * filled))

    def static_field(self, density: np.ndarray) -> np.ndarray:
        """In equilibrium, Hartree-Fock and that of the displaced phonons, for rho as (k, n, n)."""
        modes = self._system.modes
        displacements = modes.at_rest(np.tensordot(self.weights, density, 1))
        return np.asarray(self.mean_field.of(density) + modes.field(displacements))

    def hartree(self, density: np.ndarray) -> np.ndarray:
        """The diagonal of the start's mean field, averaged over k, as (n, n)."""
        field = self.static_field if self._system.thermal else self.mean_field.of
        return np.diag(self.weights @ field(density).diagonal(0, 1, 2).real)

    @cached_array
    def uncorrelated_density(self) -> np.ndarray:
        """rho at t = 0, as (k, n, n). For a thermal start, a first guess in the Hartree field."""
        density = self._filled(self.bare, self.weights)
        if self._system.interaction.keep_bands or not self._system.thermal:
            return density
        for count in range(2, _HARTREE_ITERATIONS + 2):
            update = self._filled(self.bare + self.hartree(density), self.weights)
            if np.abs(update - density).max() < SAME:
                break
            density += (update - density) / count
        return density

    @cached_array
    def initial_density(self) -> np.ndarray:
        """The `uncorrelated_density` at t = 0+, after the `kick`."""
        return np.asarray(self.kick @ self.uncorrelated_density @ adjoint(self.kick))


class OffGrid(KSpace):
    """The system at any `points`, as (k, direction). They have no share in a mean over k."""

    is_grid = False

    def __init__(self, system: System, points: np.ndarray) -> None:
        Momenta.__init__(self, system.lattice)
        self._system, self._points = system, points
        self._counterterm, self.weights = system.kspace._counterterm, np.zeros(len(points))

    @property
    def points(self) -> np.ndarray:
        return self._points

    @property
    def distinct(self) -> int:
        return len(self._points)
