"""NCA's two diagrams. Both hold one pair of times alone, so any list of pairs will do.

    S^>[upper] += i s Delta^> P^>[lower]          S^>[lower] += i s conj(Delta^<) P^>[upper]
    S^<[upper] -= i s Delta^< P^<[lower]          S^<[lower] -= i s conj(Delta^>) P^<[upper]
    G^> += i s conj(P^<[lower]) P^>[upper]        G^< -= i s conj(P^>[lower]) P^<[upper]

for each of the `Vertices`, whose sign is s. They hold for imaginary t' too, if both kinds are as
`as_kinds` gives them. P and S are (entry, kind, pair), and G and Delta (kind, pair, n, n).
"""

import numpy as np

from kbesolver.kernels.compiling import kernel
from kbesolver.methods.nca.local_states import LocalStates, Vertices
from kbesolver.model import System
from kbesolver.snapshot import GREATER


@kernel
def _add_bubbles(vertices: Vertices, pseudo: np.ndarray, green: np.ndarray) -> None:
    for vertex, kind in np.ndindex(len(vertices.signs), 2):
        factor = vertices.signs[vertex] * (1j if kind == GREATER else -1j)
        upper, lower = (
            pseudo[vertices.upper[vertex], kind],
            pseudo[vertices.lower[vertex], 1 - kind],
        )
        result = green[vertices.pairs[vertex], kind]
        for pair in range(len(result)):
            result[pair] += factor * lower[pair].conjugate() * upper[pair]


@kernel
def _add_arcs(vertices: Vertices, pseudo: np.ndarray, delta: np.ndarray, sigma: np.ndarray) -> None:
    for vertex, kind in np.ndindex(len(vertices.signs), 2):
        factor = vertices.signs[vertex] * (1j if kind == GREATER else -1j)
        upper, lower, both = (
            vertices.upper[vertex],
            vertices.lower[vertex],
            delta[vertices.pairs[vertex]],
        )
        for pair in range(sigma.shape[2]):
            sigma[upper, kind, pair] += factor * both[kind, pair] * pseudo[lower, kind, pair]
        for pair in range(sigma.shape[2]):
            backwards = both[1 - kind, pair].conjugate()
            sigma[lower, kind, pair] += factor * backwards * pseudo[upper, kind, pair]


class Diagrams:
    def __init__(self, system: System, states: LocalStates) -> None:
        self._vertices, self._size = states.vertices, system.orbitals
        self._spins = system.lattice.degeneracy

    def green(self, pseudo: np.ndarray) -> np.ndarray:
        """The impurities' G."""
        green = np.zeros((self._size**2, *pseudo.shape[1:]), complex)
        _add_bubbles(self._vertices, np.ascontiguousarray(pseudo), green)
        return green.reshape(self._size, self._size, 2, -1).transpose(2, 3, 0, 1) / self._spins

    def self_energy(self, pseudo: np.ndarray, delta: np.ndarray) -> np.ndarray:
        """That of the pseudo-particles."""
        by_pair = np.ascontiguousarray(delta.transpose(2, 3, 0, 1), complex)
        sigma = np.zeros(pseudo.shape, complex)
        given = np.ascontiguousarray(pseudo), by_pair.reshape(-1, *pseudo.shape[1:])
        _add_arcs(self._vertices, *given, sigma)
        return sigma
