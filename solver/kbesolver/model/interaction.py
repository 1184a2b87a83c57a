"""The density-density interaction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from kbesolver.model.lattice import Hopping

Approximation = Literal["none", "hartree-fock", "second-born", "gw", "gw-single-spin", "t-matrix"]


@dataclass(frozen=True, eq=False)
class Interaction:
    """H = sum_a U_a n_a,up n_a,down + sum_(a<b) V_ab n_a n_b in each cell.

    Parameters
    ----------
    U : one number, or one for each orbital. It needs spin.
    V : a symmetric matrix with a zero diagonal.
    self_energy : the approximation. All but "none" include Hartree-Fock.
    between_cells : V n_(0 a) n_(cell b), each pair once. Only Hartree-Fock and GW take it.
    """

    U: ArrayLike = 0.0
    V: ArrayLike = 0.0
    self_energy: Approximation = "second-born"
    between_cells: Sequence[Hopping] = ()

    def __post_init__(self) -> None:
        if self.between_cells and self.self_energy in ("second-born", "t-matrix"):
            raise ValueError(f"{self.self_energy} is built for an interaction inside one cell")
        if self.self_energy == "t-matrix" and np.any(self.V):
            raise ValueError("the T-matrix sums the ladders of U alone, and takes no V")

    def matrix(self, orbitals: int) -> np.ndarray:
        """w, which is V with U on its diagonal."""
        couplings = np.asarray(self.V, float) + np.eye(orbitals) * np.asarray(self.U, float)
        return np.asarray(couplings * (self.self_energy != "none"))
