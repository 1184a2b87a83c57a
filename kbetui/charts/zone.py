"""The named points of a lattice's Brillouin zone, and the usual path between them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kbesolver import Lattice

GAMMA = "\u0393"
_CUBIC = {
    GAMMA: (0, 0, 0),
    "X": (0.5, 0, 0),
    "Y": (0, 0.5, 0),
    "Z": (0, 0, 0.5),
    "M": (0.5, 0.5, 0),
    "R": (0.5, 0.5, 0.5),
}
_CUBIC_PATHS = {1: "G:X", 2: "G:X:M:G", 3: "G:X:M:G:R"}
_HEXAGONAL_PATH = "G:K:M:G"
_ROUNDED = 2e-3  # relative; vectors may be typed with three digits
_HEIGHT = np.sqrt(0.75)
_THIRD_TURN = np.array([[-0.5, -_HEIGHT, 0], [_HEIGHT, -0.5, 0], [0, 0, 1]])
_QUARTER_TURN = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
# The usual vectors of the hexagonal, fcc and bcc lattices, each with a rotation that gives it away.
_GUESSES: tuple[tuple[list[list[float]], np.ndarray], ...] = (
    ([[1, 0, 0], [0.5, _HEIGHT, 0], [0, 0, 1.6]], _THIRD_TURN),
    ([[1, 0, 0], [-0.5, _HEIGHT, 0], [0, 0, 1.6]], _THIRD_TURN),
    ([[0, 1, 1], [1, 0, 1], [1, 1, 0]], _QUARTER_TURN),
    ([[-1, 1, 1], [1, -1, 1], [1, 1, -1]], _QUARTER_TURN),
    ([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]], _QUARTER_TURN),
)
_SOMEWHERE = np.array([[0.137, 0.291, 0.353], [0.402, 0.033, 0.218]])


class Zone(NamedTuple):
    """A zone's named `points`, in the lattice's reduced coordinates, and their path."""

    points: dict[str, np.ndarray]
    path: str


def sampled_axes(lattice: Lattice) -> list[int]:
    """The directions with more than one k. A slab written as [6, 6, 1] has two."""
    return [axis for axis, side in enumerate(lattice.grid) if side > 1] or [0]


def _guessed_vectors(lattice: Lattice, embedding: np.ndarray) -> np.ndarray | None:
    """The lattice vectors among `_GUESSES` whose rotation leaves the bands alone."""
    size = len(embedding)
    for vectors, turn in _GUESSES[: {1: 0, 2: 2, 3: None}[size]]:
        reduced = (vectors @ turn @ np.linalg.inv(vectors))[:size, :size]
        both = np.concatenate([_SOMEWHERE[:, :size], _SOMEWHERE[:, :size] @ reduced.T])
        bands = np.linalg.eigvalsh(lattice.hamiltonian(lattice.waves(both @ embedding)))
        before, after = np.split(bands, 2)
        if np.abs(before - after).max() < 1e-3 * np.ptp(before, axis=0).max():
            return np.array(vectors, float)[:size]
    return None


def _of_bravais_lattice(metric: np.ndarray) -> Zone:
    """The zone with the points that ASE names, after Setyawan and Curtarolo."""
    from ase.cell import Cell
    from ase.dft.kpoints import parse_path_string

    size, cell = len(metric), np.zeros((3, 3))
    cell[:size, :size] = np.linalg.cholesky(metric)
    path = Cell(cell).bandpath(npoints=0, eps=_ROUNDED)
    points = {GAMMA if name == "G" else name: k[:size] for name, k in path.special_points.items()}
    hexagonal = size == 2 and "K" in points
    return Zone(points, _HEXAGONAL_PATH if hexagonal else ":".join(parse_path_string(path.path)[0]))


def _cubic_points(size: int) -> dict[str, np.ndarray]:
    return {name: np.array(k[:size], float) for name, k in _CUBIC.items() if not any(k[size:])}


@lru_cache(maxsize=8)
def zone_of(lattice: Lattice) -> Zone:
    """A lattice's zone. Without `vectors` it is cubic, unless the bands tell otherwise."""
    embedding = np.eye(lattice.dimensions)[sampled_axes(lattice)]
    size = len(embedding)
    if lattice.vectors is not None:
        vectors = embedding @ lattice.cartesian
    elif (vectors := _guessed_vectors(lattice, embedding)) is None:
        vectors = np.eye(size)
    metric = vectors @ vectors.T / (vectors[0] @ vectors[0])
    points, path = _cubic_points(size), _CUBIC_PATHS[size]
    is_rectangular = np.abs(metric - np.diag(metric.diagonal())).max() < _ROUNDED
    if np.abs(metric - np.eye(size)).max() > _ROUNDED:
        points, path = _of_bravais_lattice(metric)
    others = _cubic_points(lattice.dimensions) if is_rectangular else {}
    return Zone(others | {name: k @ embedding for name, k in points.items()}, path)
