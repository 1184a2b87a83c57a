"""The Bethe lattice of infinite coordination, seen from one site."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbesolver.model import System, checks
from kbesolver.selfenergy.term import Pairs, Term


@dataclass
class Bethe(Term):
    """The rest of a Bethe lattice: S = v^2 G. With a local self-energy beside it, this is DMFT.

    At U = 0 the band is a semicircle of width 4 v. The term's energy is a site's kinetic energy.
    An uncorrelated start is the Fermi function of that band.

    Parameters
    ----------
    coupling : the hopping v.

    References
    ----------
    Schueler et al., NESSi, arXiv:1911.01211, whose DMFT example has this self-consistency.
    """

    coupling: float
    keeps_number = keeps_energy = allows_shift = is_lattice = True
    counted_energy = 1.0

    @property
    def energy_spread(self) -> float:
        return 2 * abs(self.coupling)

    def is_at_rest(self, system: System) -> bool:
        return True

    def check(self, system: System) -> None:
        self.coupling = checks.number("coupling", self.coupling)

    def evaluate(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        return self.coupling**2 * green.lesser, self.coupling**2 * green.greater
