"""GW: the interaction, screened by particle-hole bubbles.

    P_ab(R; z, z') = -i spin G_ab(R; z, z') G_ba(-R; z', z)
    chi(q) = P + P w * chi,      S_ab(R) = i (w chi w)_ab(R) G_ab(R)

With 1 in place of the spin, it equals second Born at second order in a Hubbard U.
"""

import numpy as np

from kbesolver.model import Lattice
from kbesolver.selfenergy.term import Pairs, ScreenedTerm


class GW(ScreenedTerm):
    sums_momenta = False

    def __init__(self, spin: float, lattice: Lattice) -> None:
        self._factor, self._lattice = -1j * spin, lattice

    def pairs(self, excess: np.ndarray) -> np.ndarray:
        """A quarter of the change of <n n>, whose rest is that of equal spins."""
        own = excess.diagonal(0, -2, -1)
        if self._lattice.spinors:
            index, sign = np.arange(own.shape[-1]), self._lattice.charges[1]
            own = own + sign * excess[..., index, index ^ 1]
            own = (own + own[..., index ^ 1]) / 4
        return np.asarray(own / abs(self._factor) ** 2)

    def source(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        return (
            self._factor * green.lesser * green.greater_reversed,
            self._factor * green.greater * green.lesser_reversed,
        )

    def evaluate(self, green: Pairs, screened: Pairs) -> tuple[np.ndarray, np.ndarray]:
        return 1j * screened.lesser * green.lesser, 1j * screened.greater * green.greater
