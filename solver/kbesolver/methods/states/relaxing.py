"""What the relaxation times do to the occupations of the one-particle states."""

import numpy as np

from kbesolver.model.starting_bands import StartingBands
from kbesolver.stacks import adjoint, by_entry, eigenstates, from_basis, in_basis, product

_DEGENERATE = 1e-9  # levels this close single out no basis


class Relaxing:
    """With the `rates` 1 / T1 and 1 / T2, under each of some vector `potentials`."""

    def __init__(self, bands: StartingBands, rates: np.ndarray, potentials: np.ndarray) -> None:
        potentials = potentials if np.ptp(potentials, axis=0).any() else potentials[:1]
        levels, bases = eigenstates(np.array([bands.hamiltonian(one) for one in potentials]))
        alike = np.abs(levels[..., :, None] - levels[..., None, :]) < _DEGENERATE
        self._into_bands, self._rates = by_entry(adjoint(bases)), by_entry(np.where(alike, *rates))
        self._target: np.ndarray | float = 0.0
        if rates[0]:
            start = np.array([bands.density(one) for one in potentials])
            self._target = by_entry(alike * in_basis(bases, start))

    def rates(self, states: np.ndarray, occupations: np.ndarray) -> np.ndarray:
        """dq/dt for W and q, all as (potential, k, n, n)."""
        overlaps = product(self._into_bands, states)
        return in_basis(overlaps, self._rates * (self._target - from_basis(overlaps, occupations)))
