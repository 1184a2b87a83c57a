"""The momentum that photoemission measures under a field: k + A, with A averaged over the probe.

See Freericks et al., arXiv:1403.7585, for why the momentum k of the lattice is not measured.
"""

import numpy as np

from kbesolver import Lattice, System


def mean_shift(system: System, times: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """A / 2 pi, weighted by the square of the probe, which is given at the first `times`."""
    potential = system.fields(times[: len(probe)])[0].potential
    return np.asarray(probe**2 @ potential / (probe @ probe) / (2 * np.pi))


def nearest(lattice: Lattice, places: np.ndarray) -> np.ndarray:
    """The index of the momentum next to each of these, which are reduced, as (place, direction)."""
    steps = np.floor((places - lattice.momenta[0]) * lattice.grid + 0.5 + 1e-9).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(steps.T), lattice.grid, mode="wrap"))


def measured_at(lattice: Lattice, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each momentum, the one that is measured next to it: its index, and where, reduced."""
    sources = nearest(lattice, lattice.momenta - shift)
    apart = lattice.momenta[sources] + shift - lattice.momenta
    return sources, lattice.momenta + apart - apart.round()
