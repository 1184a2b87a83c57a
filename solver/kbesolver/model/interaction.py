"""The interaction inside a cell, and its mean field."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Approximation = Literal["none", "hartree-fock", "second-born"]


@dataclass(frozen=True, eq=False)
class Interaction:
    """H = sum_a U_a n_a,up n_a,down + sum_(a<b) V_ab n_a n_b in each cell.

    Parameters
    ----------
    U : one number, or one for each orbital. It needs spin.
    V : a symmetric matrix with a zero diagonal.
    self_energy : the approximation. Second Born includes Hartree-Fock.
    """

    U: ArrayLike = 0.0
    V: ArrayLike = 0.0
    self_energy: Approximation = "second-born"

    def matrix(self, orbitals: int) -> np.ndarray:
        """w, which is V with U on its diagonal."""
        couplings = np.asarray(self.V, float) + np.eye(orbitals) * np.asarray(self.U, float)
        return np.asarray(couplings * (self.self_energy != "none"))


def hartree_fock(couplings: np.ndarray, spin: int, density: np.ndarray) -> np.ndarray:
    """S_ab = delta_ab spin sum_c w_ac rho_cc - w_ab rho_ab, for the mean rho over k."""
    hartree = spin * np.einsum("...cc->...c", density).real @ couplings
    return np.asarray(hartree[..., None] * np.eye(len(couplings)) - couplings * density)
