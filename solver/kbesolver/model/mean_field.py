"""The Hartree-Fock self-energy, with w(R) for the interaction between the cells 0 and R.

S_ab(R) = delta_ab delta_R0 spin sum_(R' c) w_ac(R') rho_cc(0) - w_ab(R) rho_ab(R)
"""

from dataclasses import dataclass

import numpy as np

from kbesolver.model.checks import cached_array, read_only
from kbesolver.model.lattice import Lattice
from kbesolver.model.symmetry import ALL, Momenta


@dataclass(frozen=True)
class MeanField:
    """The map from rho to S.

    Attributes
    ----------
    couplings : w(R) as (R, n, n), with R = 0 first.
    to_cells, to_momenta : turn the distinct k into R and back, as (R, k) and (k, R).
    holes : as in `Lattice`.
    """

    spin: int
    couplings: np.ndarray
    to_cells: np.ndarray
    to_momenta: np.ndarray
    holes: np.ndarray

    def __post_init__(self) -> None:
        for values in (self.couplings, self.to_cells, self.to_momenta):
            read_only(values)

    @classmethod
    def on(cls, momenta: Momenta, between_cells: Lattice, couplings: np.ndarray) -> MeanField:
        """For `System.between_cells` and `System.couplings_by_cell`."""
        lattice = momenta.lattice
        waves = np.column_stack(
            [np.ones(len(lattice.momenta)), between_cells.waves(lattice.momenta)]
        )
        there, back = momenta.folded(waves.conj()), waves[momenta.representatives]
        return cls(lattice.degeneracy, couplings, there, back, lattice.holes)

    @cached_array
    def hartree(self) -> np.ndarray:
        """S_aa gains sum_c hartree_ac rho_cc(0)."""
        return np.asarray(self.spin * self.couplings.sum(axis=0))

    @cached_array
    def exchange(self) -> np.ndarray:
        """S_ab(R) gains exchange_ab(R) rho_ab(R)."""
        return -self.couplings

    def in_cells(self, density: np.ndarray, momenta: slice = ALL) -> np.ndarray:
        """rho(R) as (..., R, n, n), or the part of it that these `momenta` give."""
        return _transformed(self.to_cells[:, momenta], density)

    def _filled(self, rho: np.ndarray) -> np.ndarray:
        """Less the rho of no electron, which a V that reaches round the grid meets again."""
        return np.asarray(rho - self.to_cells.sum(axis=1)[:, None, None] * self.holes)

    def of_cells(self, rho: np.ndarray) -> np.ndarray:
        """S(R) for rho(R)."""
        rho = self._filled(rho)
        hartree = rho[..., 0, :, :].diagonal(0, -2, -1).real @ self.hartree
        sigma = self.exchange * rho
        sigma[..., 0, :, :] += hartree[..., None] * np.eye(rho.shape[-1])
        return np.asarray(sigma)

    def at_momenta(self, sigma: np.ndarray, momenta: slice = ALL) -> np.ndarray:
        """S(k) for S(R)."""
        return _transformed(self.to_momenta[momenta], sigma)

    def by_cell(self, density: np.ndarray) -> np.ndarray:
        """S(R) as (..., R, n, n), for rho(k) as (..., k, n, n)."""
        return self.of_cells(self.in_cells(density))

    def of(self, density: np.ndarray) -> np.ndarray:
        """S(k) for rho(k), both as (..., k, n, n)."""
        return self.at_momenta(self.by_cell(density))

    def energy(self, density: np.ndarray) -> np.ndarray:
        """Per cell and for all spins."""
        rho = self.in_cells(density)
        return np.asarray(
            self.spin * (self.of_cells(rho) * self._filled(rho).conj()).real.sum((-3, -2, -1)) / 2
        )


def _transformed(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    *others, size, _ = values.shape
    flat = matrix @ values.reshape(*others, size**2)
    return np.asarray(flat.reshape(*flat.shape[:-1], size, size))
