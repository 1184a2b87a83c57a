"""A grid is periodic, so each of its cells has many images. The shortest ones stand for it."""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from kbesolver.model.lattice import Lattice

_EQUALLY_FAR = 1e-6  # relative


class Images(NamedTuple):
    """Each is the image `cells` of the grid's cell with the flat index `of`.

    Images that are equally far have equal `shares` of their cell.
    """

    of: np.ndarray
    cells: np.ndarray
    shares: np.ndarray
    distances: np.ndarray


def _periods(lattice: Lattice) -> np.ndarray:
    """The grid's periods in cells, as short as adding one to another can make them."""
    periods, vectors, is_shortest = np.diag(lattice.grid).astype(int), lattice.cartesian, False
    while not is_shortest:
        is_shortest = True
        for i, j in permutations(range(lattice.dimensions), 2):
            first, second = periods[[i, j]] @ vectors
            if abs(overlap := first @ second / (second @ second)) > 0.5 + _EQUALLY_FAR:
                periods[i] -= round(overlap) * periods[j]
                is_shortest = False
    return periods


def in_space(lattice: Lattice, reduced: np.ndarray) -> np.ndarray:
    """From (..., direction) to (..., 3)."""
    vectors = lattice.cartesian
    return np.asarray(reduced @ np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])]))


def shortest_images(lattice: Lattice, offset: np.ndarray) -> Images:
    """For the distance of R + `offset`, which is a Cartesian vector."""
    periods = _periods(lattice)
    wraps = (in_space(lattice, lattice.indices) + offset) @ np.linalg.pinv(
        in_space(lattice, periods)
    )
    nearby = np.array(list(product((-1, 0, 1), repeat=lattice.dimensions)), int) @ periods
    cells = (lattice.indices - wraps.round().astype(int) @ periods)[:, None] + nearby
    distances = np.linalg.norm(in_space(lattice, cells) + offset, axis=2)
    shortest = distances <= (1 + _EQUALLY_FAR) * distances.min(axis=1, keepdims=True)
    of = np.nonzero(shortest)[0]
    return Images(of, cells[shortest], 1 / shortest.sum(axis=1)[of], distances[shortest])
