"""The Bethe lattice of infinite coordination, seen from one site: S = v^2 G.

With a local self-energy beside it, this is DMFT. At U = 0 the band is a semicircle of width 4 v.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbesolver.selfenergy.term import Pairs, Term


@dataclass
class Bethe(Term):
    """`coupling` is v. The term's energy is the kinetic energy of a site."""

    coupling: float
    keeps_number = keeps_energy = allows_shift = True
    counted_energy = 1.0

    @property
    def reach(self) -> float:
        return 2 * abs(self.coupling)

    def evaluate(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        return self.coupling**2 * green.lesser, self.coupling**2 * green.greater
