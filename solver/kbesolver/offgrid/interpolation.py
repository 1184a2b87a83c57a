"""From the grid's momenta to any, by the Fourier series that has each cell's shortest image."""

import numpy as np

from kbesolver.model import System
from kbesolver.model.images import in_space, shortest_images
from kbesolver.model.symmetry import ALL


def _weights(system: System, points: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """As (point, distinct k), for the entry between two orbitals that lie so far apart."""
    lattice = system.lattice
    images = shortest_images(lattice, offset)
    waves = np.exp(2j * np.pi * images.cells @ (points - lattice.momenta[0]).T)
    by_cell = np.zeros((system.nk, len(points)), complex)
    np.add.at(by_cell, images.of, images.shares[:, None] * waves)
    by_k = np.fft.fftn(by_cell.reshape(*lattice.grid, -1), axes=range(lattice.dimensions))
    return system.kspace.folded(by_k.reshape(system.nk, -1))


class Interpolation:
    """To these `points`, which are reduced, as (point, direction)."""

    def __init__(self, system: System, points: np.ndarray) -> None:
        lattice, self._count = system.lattice, len(points)
        places = in_space(lattice, lattice.charges[:, None] * lattice.charged_positions)
        apart = (places - places[:, None]).reshape(-1, 3).round(9)
        offsets, self._which = np.unique(apart, axis=0, return_inverse=True)
        self._weights = [_weights(system, points, offset) for offset in offsets]

    def __call__(self, values: np.ndarray, momenta: slice = ALL) -> np.ndarray:
        """From (k, n, n, ...) to (point, n, n, ...); the part of it that these `momenta` give."""
        entries = values.reshape(len(values), len(self._which), -1)
        result = np.empty((self._count, *entries.shape[1:]), np.result_type(values, np.complex64))
        for entry, which in enumerate(self._which.tolist()):
            weights = self._weights[which][:, momenta].astype(result.dtype)
            np.matmul(weights, entries[:, entry], out=result[:, entry])
        return result.reshape(self._count, *values.shape[1:])
