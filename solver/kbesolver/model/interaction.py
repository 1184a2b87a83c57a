"""The interaction: of densities, or Kanamori's."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from kbesolver.model import checks
from kbesolver.model.checks import ModelError
from kbesolver.model.lattice import Hopping, Lattice, checked_hoppings

Approximation = Literal[
    "none", "hartree-fock", "second-born", "gw", "gw-single-spin", "t-matrix", "exact", "nca"
]
Form = Literal["density", "kanamori"]


@dataclass(frozen=True, eq=False)
class Interaction:
    """H = sum_a U_a n_a,up n_a,down + sum_(a<b) V_ab n_a n_b in each cell.

    Parameters
    ----------
    U : one number, or one for each orbital. It needs spin.
    V : a symmetric matrix (n, n) with a zero diagonal.
    self_energy : the approximation: "none", "hartree-fock", "second-born", "gw", "gw-single-spin"
        or "t-matrix". All but "none" include Hartree-Fock. docs/method.md has their
        equations. "exact" makes none, and needs a small system without baths. "nca" expands in the
        hybridisation of each site, in place of its interaction.
    between_cells : V n_(0 a) n_(cell b), each pair once. Only Hartree-Fock and GW take it.
    keep_bands : subtract from h the Hartree-Fock field of the Fermi sea of h. The start then has
        the bands of h, and only changes of the density act.
    local : beyond Hartree-Fock, take the self-energy of each site alone from its own G, as DMFT
        does. Orbitals that a V joins inside a cell are one site.
    form, J : "kanamori" joins all orbitals of a cell, in place of V: by U - 2 J for opposite spins
        and U - 3 J for equal ones, with the spin flips and pair hoppings of Hund's coupling J. Only
        "nca" and "exact" take it.
    hartree_excess : what the Hartree term takes beyond the sum of V over all cells, as a symmetric
        matrix (n, n). Only Hartree-Fock takes it. `Coulomb` makes one.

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
    form: Form = "density"
    J: float = 0.0
    hartree_excess: ArrayLike = 0.0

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
        self._check_form()
        checks.settle(
            self, hartree_excess=(excess := checks.array("hartree_excess", self.hartree_excess))
        )
        if excess.any():
            checks.require_hermitian("hartree_excess", excess)
            if self.self_energy not in ("none", "hartree-fock"):
                text = f"sets two terms apart, and {self.self_energy} has one V for both"
                raise ModelError("hartree_excess", text, "use hartree-fock")
        if self.is_nca and between_cells:
            raise ModelError("between_cells.0.cell", "NCA takes an interaction inside one site")
        if self.is_nca and self.keep_bands:
            raise ModelError(
                "keep_bands", "has no mean field to subtract under NCA", "shift start.mu"
            )

    def _check_form(self) -> None:
        checks.choice("form", self.form, get_args(Form))
        checks.settle(self, J=checks.number("J", self.J))
        if not self.is_kanamori:
            if self.J:
                raise ModelError("J", "is Hund's coupling", 'set interaction.form = "kanamori"')
        elif self.has_self_energy and self.self_energy != "none":
            text = (
                f"{self.self_energy} is built on densities, and has no spin flips or pair hoppings"
            )
            raise ModelError("self_energy", text, "use nca or exact with Kanamori's interaction")
        elif np.any(self.V) or self.between_cells:
            path = "V" if np.any(self.V) else "between_cells.0"
            raise ModelError(path, "has no place beside Kanamori's interaction, which U and J give")
        elif np.ndim(self.U):
            raise ModelError("U", "must be one number in Kanamori's interaction")

    @property
    def is_kanamori(self) -> bool:
        """Whether it also flips spins and moves pairs."""
        return self.form == "kanamori"

    @property
    def is_nca(self) -> bool:
        """Whether the non-crossing approximation takes the place of a self-energy."""
        return self.self_energy == "nca"

    @property
    def is_given(self) -> bool:
        """Whether there is any U or V, also if the self-energy "none" leaves it out."""
        between = any(pair.value for pair in self.between_cells)
        return bool(np.any(self.U) or np.any(self.V) or self.J or between)

    @property
    def is_exact(self) -> bool:
        """Whether many-body states take the place of a self-energy."""
        return self.self_energy == "exact"

    @property
    def has_self_energy(self) -> bool:
        """Whether the approximation is one for the self-energy of the electrons."""
        return not (self.is_exact or self.is_nca)

    def check(self, lattice: Lattice) -> None:
        """Raise a `ModelError` if this does not suit the lattice."""
        size = lattice.sites
        if np.ndim(self.U):
            checks.require_shape("U", self.U, (size,), "the orbitals")
        if np.ndim(self.V):
            checks.require_shape("V", self.V, (size, size), "the orbitals")
        if np.any(self.hartree_excess):
            checks.require_shape(
                "hartree_excess", self.hartree_excess, (size, size), "the orbitals"
            )
        lattice.require_bonds("between_cells", self.between_cells, size)
        if lattice.has_holes and (self.is_nca or self.is_kanamori):
            path = "self_energy" if self.is_nca else "form"
            raise ModelError(
                path, "does not take the Nambu form", 'set lattice.spin = 2 or "resolved"'
            )
        if not lattice.has_spin and (np.any(self.U) or self.J):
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
        """w as (n, n): V with U on its diagonal, or zero where the self-energy is "none".

        Kanamori's V is the mean over the spins, and `hund_terms` has the rest.
        """
        if self.self_energy == "none":
            return np.zeros((orbitals, orbitals))
        unit, U = np.eye(orbitals), np.asarray(self.U, float)
        V = (U - 2.5 * self.J) * (1 - unit) if self.is_kanamori else np.asarray(self.V, float)
        return np.asarray(V + unit * U)

    def hund_terms(self, orbitals: int) -> Iterator[tuple[float, tuple[int, int, int, int]]]:
        """What Kanamori's interaction has beyond `matrix`, as weights of c+_i c_j c+_k c_l.

        The index 2 a is the orbital a with the spin up, and 2 a + 1 with the spin down.
        """
        for a, b in permutations(range(0, 2 * orbitals * bool(self.J), 2), 2):
            yield self.J, (a, b, a + 1, b + 1)  # a pair hops
            yield -self.J, (a, a + 1, b + 1, b)  # two spins flip
            for s, r in np.ndindex(2, 2):
                yield self.J * (-0.25 if s == r else 0.25), (a + s, a + s, b + r, b + r)
