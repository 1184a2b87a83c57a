"""A tight-binding Hamiltonian: h(k) = sum_R h(R) exp(2 pi i k.R), in reduced coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Hopping(NamedTuple):
    """<0 a|H|cell b>. Its Hermitian partner is implied."""

    a: int
    b: int
    cell: tuple[int, ...]
    value: complex


@dataclass(frozen=True)
class Bonds:
    """All hoppings with their partners. `cells[cell]` is R, and `spans` is R + r_b - r_a."""

    a: np.ndarray
    b: np.ndarray
    cell: np.ndarray
    values: np.ndarray
    spans: np.ndarray
    cells: np.ndarray

    def with_phases(self, potential: np.ndarray) -> np.ndarray:
        """The values under the vector potential A, which may lead with times."""
        return np.asarray(self.values * np.exp(1j * potential @ self.spans.T))


@dataclass(frozen=True, eq=False)
class Lattice:
    """A cluster, or a crystal of up to three dimensions.

    Parameters
    ----------
    grid : the cells in each direction; () is a cluster. k_i = (m_i + shift_i) / grid_i.
    onsite : one energy for each orbital.
    hoppings : each bond once.
    spin : 1 for spinless fermions, 2 for two equal spins.
    positions : of the orbitals in the cell, as (orbitals, dimensions). Peierls phases use them.
    """

    grid: tuple[int, ...]
    onsite: Sequence[float]
    hoppings: Sequence[Hopping] = ()
    spin: int = 1
    shift: Sequence[float] | None = None
    positions: ArrayLike | None = None

    @property
    def orbitals(self) -> int:
        return len(self.onsite)

    @property
    def dimensions(self) -> int:
        return len(self.grid)

    @cached_property
    def indices(self) -> np.ndarray:
        """(m_1, m_2, ...) of every cell or momentum, in C order."""
        count = int(np.prod(self.grid))
        return np.indices(self.grid).reshape(self.dimensions, count).T

    @cached_property
    def momenta(self) -> np.ndarray:
        shift = np.zeros(self.dimensions) if self.shift is None else np.asarray(self.shift)
        return np.asarray((self.indices + shift) / np.array(self.grid))

    @cached_property
    def bonds(self) -> Bonds:
        count, size = len(self.hoppings), self.dimensions
        a, b = (np.array([hopping[end] for hopping in self.hoppings], int) for end in (0, 1))
        steps = np.array([hopping[2] for hopping in self.hoppings], int).reshape(count, size)
        values = np.array([hopping[3] for hopping in self.hoppings], complex)
        a, b, steps = np.append(a, b), np.append(b, a), np.concatenate([steps, -steps])
        positions = np.zeros((self.orbitals, size))
        positions += 0 if self.positions is None else np.reshape(self.positions, positions.shape)
        places: dict[tuple[int, ...], int] = {}
        cell = [places.setdefault(tuple(step), len(places)) for step in steps.tolist()]
        return Bonds(
            a,
            b,
            np.array(cell, int),
            np.append(values, values.conj()),
            steps + positions[b] - positions[a],
            np.array(list(places), int).reshape(len(places), size),
        )

    def waves(self, momenta: np.ndarray) -> np.ndarray:
        """exp(2 pi i k.R) as (k, cell of a bond)."""
        return np.exp(2j * np.pi * momenta @ self.bonds.cells.T)

    def hamiltonian(self, waves: np.ndarray, potential: np.ndarray | None = None) -> np.ndarray:
        """h(k) at the momenta of `waves`, with the Peierls phases of a vector potential."""
        bonds, size = self.bonds, self.orbitals
        by_cell = np.zeros((len(bonds.cells), size * size), complex)
        values = bonds.values if potential is None else bonds.with_phases(potential)
        np.add.at(by_cell, (bonds.cell, size * bonds.a + bonds.b), values)
        return np.asarray((waves @ by_cell).reshape(-1, size, size) + np.diag(self.onsite))
