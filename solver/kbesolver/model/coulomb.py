"""A long-range V, generated from a law for all pairs of orbitals on the grid."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Literal, get_args

import numpy as np

from kbesolver.model import checks
from kbesolver.model.checks import ModelError
from kbesolver.model.images import in_space, shortest_images
from kbesolver.model.interaction import Interaction
from kbesolver.model.lattice import Hopping, Lattice
from kbesolver.model.spinors import merged

Law = Literal["coulomb", "keldysh", "ohno"]
Hartree = Literal["screened", "bare", "none"]
CHARGE_SQUARED = 14.3996455  # e^2 / (4 pi epsilon_0), in eV angstrom
_SAME_PLACE = 1e-3  # angstrom; Wannier centres on one atom differ by their rounding


def _centres(lattice: Lattice) -> np.ndarray:
    """Of the orbitals, as (n, 3). An orbital's own dipole moves it from its position."""
    if lattice.vectors is None and (lattice.dimensions or not lattice.dipoles):
        needed = "vectors" if lattice.dimensions else "positions"
        raise ModelError("", "needs a lattice in space", f"give lattice.{needed}")
    moved = np.transpose([moment.onsite for moment in lattice.moments]) if lattice.dipoles else 0
    return in_space(lattice, lattice.charged_positions) + moved


@dataclass(frozen=True)
class Coulomb:
    """V(r) between all orbitals at a distance r > 0, in eV and angstrom:

        coulomb    e^2 / (epsilon r)
        keldysh    e^2 pi / (2 epsilon r0) [H_0(r / r0) - Y_0(r / r0)]
        ohno       e^2 / (epsilon sqrt(r^2 + (e^2 / (epsilon U))^2)), with the mean U of the two

    Each pair is taken at its shortest image on the grid.

    Parameters
    ----------
    law, epsilon : as above.
    screening_length : r0, for Keldysh's law alone.
    hartree : what the Hartree term takes. That is V itself if "screened", and with "none" V acts
        only as an exchange. If "bare", it takes Ohno's law with epsilon = 1, at r = 0 too.
    bare_U : the U of that law. The screened one would let charge pile up on one sublattice.
    """

    law: Law = "coulomb"
    epsilon: float = 1.0
    screening_length: float | None = None
    hartree: Hartree = "screened"
    bare_U: float | None = None

    def __post_init__(self) -> None:
        checks.choice("law", self.law, get_args(Law))
        checks.choice("hartree", self.hartree, get_args(Hartree))
        checks.positive("epsilon", self.epsilon)
        for name, is_needed, user in (
            ("screening_length", self.law == "keldysh", "Keldysh's law"),
            ("bare_U", self.hartree == "bare", "a bare Hartree term"),
        ):
            if (value := getattr(self, name)) is not None:
                checks.positive(name, value)
            if is_needed != (value is not None):
                text = f"is missing, and {user} needs it" if is_needed else f"is for {user} alone"
                raise ModelError(name, text)

    def at(self, distances: np.ndarray, U: float) -> np.ndarray:
        """V between two orbitals whose mean U is given."""
        strength = CHARGE_SQUARED / self.epsilon
        if self.screening_length:
            from scipy.special import struve, y0

            x, which = np.unique((distances / self.screening_length).round(12), return_inverse=True)
            shape = np.pi / (2 * self.screening_length) * (struve(0, x) - y0(x))
            return np.asarray(strength * shape[which])
        if self.law == "ohno" and U <= 0:
            raise ModelError("law", "Ohno's needs a positive U on every orbital")
        return np.asarray(strength / np.hypot(distances, strength / U if self.law == "ohno" else 0))

    def added_to(self, interaction: Interaction, lattice: Lattice) -> Interaction:
        """The interaction with this V on the grid of a lattice, besides any V of its own."""
        interaction.check(lattice)
        centres, size = _centres(lattice), lattice.orbitals
        (inside, excess), pairs = np.zeros((2, size, size)), list[Hopping]()
        given = np.asarray(interaction.V) + np.eye(size) * np.asarray(interaction.U)
        origin = (0,) * lattice.dimensions
        for a, b in combinations_with_replacement(range(size), 2):
            images = shortest_images(lattice, centres[b] - centres[a])
            apart = images.distances > _SAME_PLACE
            _, cells, shares, distances = (part[apart] for part in images)
            values = shares * self.at(distances, (given[a, a] + given[b, b]) / 2)
            excess[a, b] = 0 if self.hartree == "screened" else -values.sum()
            if self.bare_U:
                bare = images.shares @ Coulomb("ohno").at(images.distances, self.bare_U)
                excess[a, b] += bare - (0 if apart.all() else given[a, b])
            excess[b, a] = excess[a, b]
            for cell, value in zip(map(tuple, cells.tolist()), values.tolist(), strict=True):
                if cell == origin:
                    inside[a, b] = inside[b, a] = value
                elif a != b or cell > origin:
                    pairs.append(Hopping(a, b, cell, value))
        if interaction.between_cells:
            pairs = merged([*interaction.between_cells, *pairs])
        V = inside + np.asarray(interaction.V)
        try:
            return replace(interaction, V=V, between_cells=pairs, hartree_excess=excess)
        except ModelError as error:
            path = "hartree" if error.path == "hartree_excess" else ""
            raise ModelError(path, error.text, error.hint) from None
