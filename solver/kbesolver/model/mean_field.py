"""The Hartree-Fock self-energy, with w(R) for the interaction between the cells 0 and R.

S_ab(R) = delta_ab delta_R0 spin sum_(R' c) w_ac(R') rho_cc(0) - w_ab(R) rho_ab(R)
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from kbesolver.model.checks import cached_array, read_only
from kbesolver.model.symmetry import ALL, Momenta
from kbesolver.model.waves import Waves

if TYPE_CHECKING:
    from kbesolver.model.system import System


class MeanField:
    """The map from rho to S, at some momenta of a system.

    Attributes
    ----------
    couplings : w(R) as (R, n, n), with R = 0 first.
    cells : those R, as (R, direction).
    holes : as in `Lattice`.
    """

    def __init__(self, system: System, momenta: Momenta) -> None:
        lattice, self._excess = system.lattice, system.hartree_excess
        self.spin, self.couplings, self.holes = (
            lattice.degeneracy,
            system.couplings_by_cell,
            lattice.holes,
        )
        origin = np.zeros((1, lattice.dimensions), int)
        self.cells = read_only(np.concatenate([origin, system.between_cells.bonds.cells]))
        self._there, self._back = Waves(momenta, -self.cells), Waves(momenta, self.cells)
        self._count = momenta.distinct

    @property
    def to_cells(self) -> np.ndarray:
        """Turns the distinct k into R, as (R, k)."""
        return self._there.folded

    @property
    def to_momenta(self) -> np.ndarray:
        """Turns R into the distinct k, as (k, R)."""
        return self._back.table

    @cached_array
    def hartree(self) -> np.ndarray:
        """S_aa gains sum_c hartree_ac rho_cc(0)."""
        return np.asarray(self.spin * (self.couplings.sum(axis=0) + self._excess))

    @cached_array
    def exchange(self) -> np.ndarray:
        """S_ab(R) gains exchange_ab(R) rho_ab(R)."""
        return -self.couplings

    def in_cells(self, density: np.ndarray, momenta: slice = ALL) -> np.ndarray:
        """rho(R) as (..., R, n, n), or the part of it that these `momenta` give."""
        return _transformed(self._there.at_cells, density, momenta)

    @cached_array
    def met_again(self) -> np.ndarray:
        """The rho(R) of a filled band: not 0 where a V reaches round the grid, as (R,)."""
        return self._there.at_cells(np.ones((self._count, 1), complex))[:, 0]

    def _filled(self, rho: np.ndarray) -> np.ndarray:
        """Less the rho of no electron."""
        return np.asarray(rho - self.met_again[:, None, None] * self.holes)

    def of_cells(self, rho: np.ndarray) -> np.ndarray:
        """S(R) for rho(R)."""
        rho = self._filled(rho)
        hartree = rho[..., 0, :, :].diagonal(0, -2, -1).real @ self.hartree
        sigma = self.exchange * rho
        sigma[..., 0, :, :] += hartree[..., None] * np.eye(rho.shape[-1])
        return np.asarray(sigma)

    def at_momenta(self, sigma: np.ndarray, momenta: slice = ALL) -> np.ndarray:
        """S(k) for S(R)."""
        return _transformed(self._back.at_momenta, sigma, momenta)

    def by_cell(self, density: np.ndarray) -> np.ndarray:
        """S(R) as (..., R, n, n), for rho(k) as (..., k, n, n)."""
        return self.of_cells(self.in_cells(density))

    def of(self, density: np.ndarray) -> np.ndarray:
        """S(k) for rho(k), both as (..., k, n, n)."""
        return self.at_momenta(self.by_cell(density))

    def energy(self, density: np.ndarray) -> np.ndarray:
        """Per cell and for all spins."""
        return self.energy_of_cells(self.in_cells(density))

    def energy_of_cells(self, rho: np.ndarray) -> np.ndarray:
        """The `energy` of rho(R)."""
        return np.asarray(
            self.spin * (self.of_cells(rho) * self._filled(rho).conj()).real.sum((-3, -2, -1)) / 2
        )


def _transformed(
    transform: Callable[[np.ndarray, slice], np.ndarray], values: np.ndarray, momenta: slice
) -> np.ndarray:
    *others, size, _ = values.shape
    flat = transform(values.reshape(*others, size**2), momenta)
    return np.asarray(flat.reshape(*flat.shape[:-1], size, size))
