"""The Bethe lattice of infinite coordination, seen from one site."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kbesolver.model import Lattice, ModelError, System, checks
from kbesolver.model.spinors import lifted
from kbesolver.selfenergy.term import Pairs, Term


@dataclass
class Bethe(Term):
    """The rest of a Bethe lattice: S = v^2 T G T. With a local self-energy beside it, this is DMFT.

    At U = 0 the band is a semicircle of width 4 v. The term's energy is a site's kinetic energy.
    An uncorrelated start is the Fermi function of that band.

    Parameters
    ----------
    coupling : the hopping v.
    matrix : T between the orbitals of two neighbours, Hermitian, as (n, n); by default 1. A hole
        has -conj(T).
    swap : the neighbours have the opposite spins, as in an antiferromagnet.
    direction : half of the neighbours lie along it and half against it, so that a vector potential
        multiplies S by cos(direction.(A(t) - A(t'))). It needs a lattice of one cell that has
        a direction, such as the grid (1,).

    References
    ----------
    Schueler et al., NESSi, arXiv:1911.01211, whose DMFT example has this self-consistency.
    """

    coupling: float
    matrix: ArrayLike | None = None
    swap: bool = False
    direction: ArrayLike | None = None
    keeps_number = keeps_energy = allows_shift = is_lattice = is_exact = True
    counted_energy = 1.0

    @property
    def energy_spread(self) -> float:
        norm = 1 if self.matrix is None else np.linalg.norm(np.asarray(self.matrix), 2)
        return float(2 * abs(self.coupling) * norm)

    @property
    def swaps_spins(self) -> bool:
        return self.swap

    @property
    def bond(self) -> np.ndarray | None:
        return None if self.direction is None else np.asarray(self.direction)

    def feedback(self, system: System) -> float:
        return float(self.energy_spread / 2 * (1 + system.peak_fields.hopping.item()))

    def joins(self, lattice: Lattice) -> np.ndarray:
        return np.asarray(lifted(lattice, self.hoppings(lattice)) != 0)

    def binding(self, system: System) -> float:
        return 0.0

    def hoppings(self, lattice: Lattice) -> np.ndarray:
        return self.coupling * (
            np.eye(lattice.sites) if self.matrix is None else np.asarray(self.matrix)
        )

    def peierls_positions(self, lattice: Lattice) -> np.ndarray | None:
        return lattice.positions_for(lifted(lattice, self.hoppings(lattice)))

    def is_at_rest(self, system: System) -> bool:
        return True

    def check(self, system: System) -> None:
        self.coupling = checks.number("coupling", self.coupling)
        if self.matrix is not None:
            self.matrix = checks.operator("matrix", self.matrix, system.lattice.sites)
        if self.direction is not None:
            self.direction = checks.array("direction", self.direction)
            shape = (system.lattice.dimensions,)
            checks.require_shape("direction", self.direction, shape, "the lattice's directions")
            if system.nk > 1 or not system.lattice.dimensions:
                raise ModelError("direction", "needs a lattice of one cell, such as the grid (1,)")
        if self.swap and system.lattice.spinors != "resolved":
            raise ModelError("swap", "exchanges the two spins", 'set lattice.spin = "resolved"')

    def prepare(self, system: System, times: np.ndarray) -> None:
        hopping = lifted(system.lattice, self.hoppings(system.lattice))
        self._hopping = hopping[np.arange(len(hopping)) ^ 1] if self.swap else hopping
        diagonal = self._hopping.diagonal()
        is_diagonal = np.count_nonzero(hopping) == np.count_nonzero(diagonal)
        self._mask = np.outer(diagonal, diagonal).real if is_diagonal else None

    def hopped(self, green: np.ndarray) -> np.ndarray:
        """v^2 T G T, for G as (..., n, n), once it is prepared."""
        if self._mask is not None:
            return np.asarray(self._mask * green)
        size, hopping = len(self._hopping), self._hopping
        flat = green.reshape(-1, size**2) @ np.kron(hopping.T, hopping)
        return np.asarray(flat.reshape(green.shape))

    def evaluate(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        return self.hopped(green.lesser), self.hopped(green.greater)
