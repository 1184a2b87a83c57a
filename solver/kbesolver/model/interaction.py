"""The density-density interaction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from kbesolver.model import checks
from kbesolver.model.checks import ModelError
from kbesolver.model.lattice import Hopping, Lattice, checked_hoppings

Approximation = Literal[
    "none", "hartree-fock", "second-born", "gw", "gw-single-spin", "t-matrix", "exact"
]


@dataclass(frozen=True, eq=False)
class Interaction:
    """H = sum_a U_a n_a,up n_a,down + sum_(a<b) V_ab n_a n_b in each cell.

    Parameters
    ----------
    U : one number, or one for each orbital. It needs spin.
    V : a symmetric matrix (n, n) with a zero diagonal.
    self_energy : the approximation: "none", "hartree-fock", "second-born", "gw", "gw-single-spin"
        or "t-matrix". All but "none" include Hartree-Fock. docs/method.md has their
        equations. "exact" makes none, and needs a small system without baths.
    between_cells : V n_(0 a) n_(cell b), each pair once. Only Hartree-Fock and GW take it.
    keep_bands : subtract from h the Hartree-Fock field of the Fermi sea of h. The start then has
        the bands of h, and only changes of the density act.
    local : beyond Hartree-Fock, take the self-energy of each site alone from its own G, as DMFT
        does. Orbitals that a V joins inside a cell are one site.

    References
    ----------
    Schueler et al., NESSi, arXiv:1911.01211, for these approximations in the Hubbard model.
    """

    U: ArrayLike = 0.0
    V: ArrayLike = 0.0
    self_energy: Approximation = "second-born"
    between_cells: Sequence[Hopping] = ()
    keep_bands: bool = False
    local: bool = False

    def __post_init__(self) -> None:
        checks.choice("self_energy", self.self_energy, get_args(Approximation))
        U, V = checks.array("U", self.U), checks.array("V", self.V)
        between_cells = checked_hoppings("between_cells", self.between_cells, "U")
        checks.settle(
            self, U=U if U.ndim else float(U), V=V if V.ndim else 0.0, between_cells=between_cells
        )
        if V.ndim or V:
            checks.require_hermitian("V", V)
            if V.diagonal().any():
                raise ModelError("V", "joins an orbital to itself", "use U")
        for place, pair in enumerate(between_cells):
            if complex(pair.value).imag:
                raise ModelError(f"between_cells.{place}.value", "must be real")
        if self.self_energy == "t-matrix" and (V.any() or between_cells):
            raise ModelError(
                "V" if V.any() else "between_cells.0",
                "the T-matrix sums the ladders of U alone",
                "use second-born or gw",
            )
        if self.self_energy == "second-born" and between_cells and not self.local:
            raise ModelError(
                "between_cells.0.cell",
                "second Born's exchange term is built for an interaction inside one cell",
                "use hartree-fock or gw, or a larger cell",
            )
        if self.is_exact and self.local:
            raise ModelError("local", "is an approximation, and the self-energy is exact")

    @property
    def is_given(self) -> bool:
        """Whether there is any U or V, also if the self-energy "none" leaves it out."""
        between = any(pair.value for pair in self.between_cells)
        return bool(np.any(self.U) or np.any(self.V) or between)

    @property
    def is_exact(self) -> bool:
        """Whether many-body states take the place of a self-energy."""
        return self.self_energy == "exact"

    @property
    def has_self_energy(self) -> bool:
        """Whether the approximation is one for the self-energy of the electrons."""
        return not self.is_exact

    def check(self, lattice: Lattice) -> None:
        """Raise a `ModelError` if this does not suit the lattice."""
        size = lattice.sites
        if np.ndim(self.U):
            checks.require_shape("U", self.U, (size,), "the orbitals")
        if np.ndim(self.V):
            checks.require_shape("V", self.V, (size, size), "the orbitals")
        lattice.require_bonds("between_cells", self.between_cells, size)
        if not lattice.has_spin and np.any(self.U):
            hint = (
                "set lattice.spin = 2 if each orbital holds both spins; "
                'if the orbitals are spinors already, set spin = "resolved" and lattice.spinors'
            )
            raise ModelError("U", "acts between two spins", hint)
        if not lattice.has_spin and self.self_energy == "t-matrix":
            raise ModelError("self_energy", "the T-matrix needs lattice.spin = 2")
        if lattice.has_holes and self.self_energy == "t-matrix":
            text = "the T-matrix has no anomalous ladders, and its own diverge where pairs condense"
            raise ModelError("self_energy", text, "use second-born or gw")

    def matrix(self, orbitals: int) -> np.ndarray:
        """w as (n, n): V with U on its diagonal, or zero where the self-energy is "none"."""
        if self.self_energy == "none":
            return np.zeros((orbitals, orbitals))
        return np.asarray(np.asarray(self.V, float) + np.eye(orbitals) * np.asarray(self.U, float))
