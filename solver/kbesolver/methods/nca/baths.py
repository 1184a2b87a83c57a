"""The part of the hybridisation that the system's terms give."""

import numpy as np

from kbesolver.contour.branch import as_kinds
from kbesolver.imaginary import Basis
from kbesolver.model import Lattice, System
from kbesolver.model.symmetry import Momenta
from kbesolver.parallel import SingleRank
from kbesolver.selfenergy.evaluation import SelfEnergy
from kbesolver.selfenergy.term import Times
from kbesolver.snapshot import LESSER


class Baths(SelfEnergy):
    """What would be their self-energy at weak coupling, for the impurities' G, on every rank."""

    def __init__(
        self,
        system: System,
        dt: float,
        points: int,
        basis: Basis | None,
        rows: int = 1,
        room: int = 0,
    ) -> None:
        one_cell = Momenta(Lattice((), system.lattice.onsite))
        super().__init__(system, dt, points, SingleRank(), basis, rows, room, one_cell)

    def hybridisation(self, green: np.ndarray, times: Times, nodes: int = 0) -> np.ndarray:
        """For G as (kind, pair, n, n). The first pairs may be so many imaginary `nodes`."""
        delta = self.of_values(green[None], times)[0, :, : green.shape[1]]
        delta[:, :nodes] = as_kinds(delta[None, LESSER, :nodes])[0]
        return delta
