"""The Hartree-Fock self-energy, with w(R) for the interaction between the cells 0 and R.

S_ab(R) = delta_ab delta_R0 spin sum_(R' c) w_ac(R') rho_cc(0) - w_ab(R) rho_ab(R)
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbesolver.model.checks import read_only


@dataclass(frozen=True)
class MeanField:
    """The map from rho to S.

    Attributes
    ----------
    couplings : w(R) as (R, n, n), with R = 0 first.
    to_cells, to_momenta : turn the distinct k into R and back, as (R, k) and (k, R).
    """

    spin: int
    couplings: np.ndarray
    to_cells: np.ndarray
    to_momenta: np.ndarray

    def __post_init__(self) -> None:
        for values in (self.couplings, self.to_cells, self.to_momenta):
            read_only(values)

    def by_cell(self, density: np.ndarray) -> np.ndarray:
        """S(R) as (..., R, n, n), for rho(k) as (..., k, n, n)."""
        rho = np.einsum("rk,...kab->...rab", self.to_cells, density)
        hartree = rho[..., 0, :, :].diagonal(0, -2, -1).real @ self.couplings.sum(axis=0)
        sigma = -self.couplings * rho
        sigma[..., 0, :, :] += self.spin * hartree[..., None] * np.eye(density.shape[-1])
        return np.asarray(sigma)

    def of(self, density: np.ndarray) -> np.ndarray:
        """S(k) for rho(k), both as (..., k, n, n)."""
        return np.asarray(np.einsum("kr,...rab->...kab", self.to_momenta, self.by_cell(density)))
