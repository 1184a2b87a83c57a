"""The bands in the start's mean field, and the start's rho, at any k + A."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from kbesolver.model.kspace import KSpace
from kbesolver.model.symmetry import ALL
from kbesolver.model.system import System
from kbesolver.model.waves import Operator
from kbesolver.stacks import eigenstates, from_states


class StartingBands:
    """At the `own` momenta of a `kspace`, for a start that has this rho on the system's grid.

    `mu` is that of a thermal start.
    """

    def __init__(
        self,
        system: System,
        density: np.ndarray,
        mu: float | None,
        kspace: KSpace,
        own: slice = ALL,
    ) -> None:
        self._system, self._kspace, self._own = system, kspace, own
        self._mu = 0 if system.lattice.has_holes else mu or 0  # which h has taken off
        grid, modes = system.kspace, system.modes
        by_cell = grid.mean_field.by_cell(density)
        if system.thermal:
            by_cell[0] += modes.field(modes.at_rest(np.tensordot(grid.weights, density, 1)))
        is_pair = np.not_equal.outer(system.lattice.charges, system.lattice.charges)
        self._normal = Operator(grid.as_lattice(by_cell * ~is_pair), kspace)
        self._pairs: np.ndarray | float = 0.0
        if is_pair.any():
            self._pairs = Operator(grid.as_lattice(by_cell * is_pair), kspace).matrices(None, own)

    def field(self, potential: np.ndarray | None = None) -> np.ndarray:
        """The mean field, with that of displaced phonons. A does not move a condensate."""
        return np.asarray(self._normal.matrices(potential, self._own) + self._pairs)

    def hamiltonian(self, potential: np.ndarray) -> np.ndarray:
        """As (k, n, n), under this vector potential."""
        own = self._kspace.hamiltonian.matrices(potential, None, self._own)
        return np.asarray(own + self.field(potential))

    @cached_property
    def _uncorrelated(self) -> Callable[[np.ndarray], np.ndarray]:
        return self._system.kspace.uncorrelated_rule()

    def density(self, potential: np.ndarray) -> np.ndarray:
        """As (k, n, n). That of a thermal start is Hartree-Fock's."""
        if not self._system.thermal:
            bare = self._kspace.hamiltonian.given.matrices(potential, self._own)
            return self._uncorrelated(bare)
        levels, states = eigenstates(self.hamiltonian(potential))
        return from_states(states, self._system.start.fermi(levels - self._mu))
