"""The common kinds of order: the parameter of each, and the field that seeds it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from kbesolver.model.lattice import Hopping, Lattice
from kbesolver.model.spinors import lifted
from kbesolver.model.symmetry import Momenta
from kbesolver.model.terms import TermPhysics

if TYPE_CHECKING:
    from kbesolver.model.system import System

Order = Literal[
    "ferromagnet", "antiferromagnet", "superconductor", "d-wave", "charge-density-wave", "excitonic"
]
NEEDS = {
    "ferromagnet": "spinors, and a Bethe lattice that does not swap them",
    "antiferromagnet": "spinors, and a cell with two sublattices or a Bethe lattice that swaps",
    "superconductor": 'lattice.spin = "nambu"',
    "d-wave": 'lattice.spin = "nambu", and several cells in each of the first two directions',
    "charge-density-wave": "a cell with two sublattices",
    "excitonic": "a V between two orbitals of a cell, and no Nambu form",
}
_ALIKE = 0.95  # the cosine between two fields that seed the same order
_ON_A_SUBLATTICE = 1e-6
_SEED_SHARE = 0.25  # of the interaction, for a seed that is given by its name
_NEAR = 2  # so many cells in each direction hold a field of every symmetry of the point group
FARTHEST_SEED = 4


def is_bonds(seed: Any) -> bool:
    """Whether a seed is a list of `Hopping`s, and not a name or a matrix."""
    return isinstance(seed, list | tuple) and any(isinstance(bond, Hopping) for bond in seed)


def _sublattices(lattice: Lattice, terms: Sequence[TermPhysics]) -> np.ndarray | None:
    """1 or -1 for each site, so that the strongest hoppings join unlike ones."""
    bonds, per_site = lattice.bonds, lattice.orbitals // lattice.sites
    links = np.zeros((lattice.sites, lattice.sites))
    np.maximum.at(links, (bonds.a // per_site, bonds.b // per_site), np.abs(bonds.values))
    links += sum(np.abs(term.hoppings(lattice)) for term in terms)
    np.fill_diagonal(links, 0)
    lowest = np.linalg.eigh(links)[1][:, 0]
    if not links.any() or np.abs(lowest).min() < _ON_A_SUBLATTICE:
        return None
    return np.asarray(np.sign(lowest * lowest[0]))


def _local_parameters(
    lattice: Lattice, V: np.ndarray, terms: Sequence[TermPhysics]
) -> dict[str, np.ndarray]:
    """The order parameters inside one cell, each as the w of sum_ab w_ab (rho - holes)_ab.

    `V` is the interaction between the sites of a cell, as (site, site).
    """
    sites, signs, found = lattice.sites, _sublattices(lattice, terms), {}
    if lattice.spinors:
        moment = np.diag(lattice.charges[:2] * [1, -1]) / sites
        if any(term.swaps_spins for term in terms):
            found["antiferromagnet"] = np.kron(np.eye(sites), moment)
        else:
            found["ferromagnet"] = np.kron(np.eye(sites), moment)
            if signs is not None:
                found["antiferromagnet"] = np.kron(np.diag(signs), moment)
    if lattice.has_holes:
        found["superconductor"] = np.kron(np.eye(sites), [[0, 1], [0, 0]]) / sites
    if signs is not None:
        shares = signs / np.where(signs > 0, (signs > 0).sum(), (signs < 0).sum())
        found["charge-density-wave"] = lattice.degeneracy * lifted(lattice, np.diag(shares))
    if (pairs := np.triu(V, 1) != 0).any() and not lattice.has_holes:
        coherences = lifted(lattice, pairs.astype(float))
        found["excitonic"] = coherences / coherences.sum()
    return found


class Ordering:
    """A system's order parameters and its seed.

    Both are arrays (R, n, n) on the `cells`. A field is h(k) = sum_R h(R) exp(2 pi i k.R), and a
    parameter is the w of sum_(R a b) w_ab(R) (rho - `Lattice.holes`)_ab(R).

    Attributes
    ----------
    cells : a cube around R = 0 in C order, as (R, direction). Reversing it turns R into -R.
    middle : the place of R = 0.
    """

    def __init__(self, system: System) -> None:
        self._system, given = system, system.start.seed
        self._bonds: Sequence[Hopping] = given if is_bonds(given) else ()  # type: ignore[assignment]
        reach = min(np.abs(system.between_cells.bonds.cells).max(initial=1), _NEAR)
        self._reach = int(max([reach, *(abs(step) for bond in self._bonds for step in bond.cell)]))
        self._shape = (2 * self._reach + 1,) * system.lattice.dimensions
        self.cells = np.array(list(np.ndindex(self._shape)), int) - self._reach
        self.middle = len(self.cells) // 2

    def _place(self, cell: Sequence[int] | np.ndarray) -> int:
        return int(np.flatnonzero((self.cells == cell).all(axis=1))[0])

    def on_cells(self, field: np.ndarray) -> np.ndarray:
        """A matrix inside one cell, as (n, n), is put at R = 0."""
        if field.ndim > 2:
            return field
        spread = np.zeros((len(self.cells), *field.shape), field.dtype)
        spread[self.middle] = field
        return spread

    def shortened(self, field: np.ndarray) -> np.ndarray:
        """As (n, n), if it lies inside one cell."""
        return field if np.delete(field, self.middle, axis=0).any() else field[self.middle]

    def at(self, field: np.ndarray, momenta: np.ndarray) -> np.ndarray:
        """h(k) as (k, n, n), for `momenta` as (k, direction)."""
        used = field.any(axis=(1, 2))
        return np.tensordot(np.exp(2j * np.pi * momenta @ self.cells[used].T), field[used], 1)

    def to_cells(self, momenta: Momenta, used: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Turns rho at the distinct k into rho(R) at the `used` cells, as (R, k)."""
        return momenta.folded(np.exp(-2j * np.pi * momenta.lattice.momenta @ self.cells[used].T))

    def value_of(self, weights: np.ndarray, density: np.ndarray) -> np.ndarray:
        """An order parameter, for rho at the distinct k as (..., k, n, n)."""
        used, system = np.asarray(weights.any(axis=(1, 2))), self._system
        by_k = np.tensordot(self.to_cells(system.kspace, used), weights[used], (0, 0))
        empty = (weights[self.middle] * system.lattice.holes).sum()
        return np.asarray(np.tensordot(density, by_k, 3) - empty)

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """Those that the model can have, by name."""
        system, lattice = self._system, self._system.lattice
        local = _local_parameters(lattice, system.interaction.matrix(lattice.sites), system.terms)
        found = {name: self.on_cells(weights) for name, weights in local.items()}
        if lattice.has_holes and lattice.dimensions > 1 and min(lattice.grid[:2]) > 1:
            x, y = np.eye(lattice.dimensions, dtype=int)[:2]
            signs = np.zeros(len(self.cells))
            signs[[self._place(cell) for cell in (x, -x, y, -y)]] = 1, 1, -1, -1
            found["d-wave"] = signs[:, None, None] * local["superconductor"] / 4
        return found

    @staticmethod
    def field_for(weights: np.ndarray) -> np.ndarray:
        """The field that makes this order parameter positive. Its largest entry has the size 1."""
        field = -(weights.conj() + weights[::-1].swapaxes(1, 2))
        return np.asarray(field / np.abs(field).max())

    def each_bond_once(self, field: np.ndarray) -> np.ndarray:
        """Without the Hermitian partners of the entries that stay."""
        once = np.triu(field)
        diagonal = np.arange(field.shape[-1])
        once[: self.middle, diagonal, diagonal] = 0
        return once

    @cached_property
    def seed(self) -> np.ndarray | None:
        """The start's seed, if it has one."""
        system, seed = self._system, self._system.start.seed
        if isinstance(seed, str):
            scale = max(system.strongest_coupling, sum(t.binding(system) for t in system.terms))
            return _SEED_SHARE * scale * self.field_for(self.parameters[seed])
        if not self._bonds:
            return None if seed is None else self.on_cells(np.atleast_2d(np.asarray(seed, complex)))
        field = np.zeros((len(self.cells), system.orbitals, system.orbitals), complex)
        for a, b, cell, value in self._bonds:
            place = self._place(cell)
            field[place, a, b], field[-1 - place, b, a] = value, np.conj(value)
        return field

    def seed_at(self, momenta: Momenta) -> np.ndarray:
        """At the distinct k, as (k, n, n). It is 0 without a seed."""
        none = self.on_cells(np.zeros((self._system.orbitals,) * 2))
        return self.at(none if self.seed is None else self.seed, momenta.points)

    def name_of(self, field: np.ndarray) -> str | None:
        """The name of the order that this field seeds, with either sign."""
        field = self.on_cells(field)
        for name, weights in self.parameters.items():
            own = self.field_for(weights)
            if abs(np.vdot(own, field)) > _ALIKE * np.linalg.norm(own) * np.linalg.norm(field):
                return name
        return None
