"""The dynamic phonons of a system, all in one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kbesolver.model.lattice import Lattice
from kbesolver.model.terms import TermPhysics

_RISING = np.array([[1, -1j], [1j, 1]])  # between X and P, for exp(i W (t - t'))
_NO_FIELD = np.zeros(0)


def bare_phonon(frequency: Any, beta: float, delays: np.ndarray) -> np.ndarray:
    """D0^< between X and P, as (..., 2, 2), at these t - t'. Its adjoint at -t is -D0^<."""
    turn, exponent = np.asarray(1j * frequency * delays), np.asarray(beta * frequency)
    # N = exp(-beta W) (N + 1) goes into the exponent, which then stays negative for all tau.
    parts = np.array([np.exp(turn), np.exp(-turn - exponent)]) / np.expm1(-exponent)
    return np.asarray(0.5j * np.tensordot(parts, [_RISING, _RISING.conj()], (0, 0)))


@dataclass(frozen=True)
class Modes:
    """H = sum_m W_m b+_m b_m + X_m sum_ab vertices_m,ab c+_a c_b in each cell, for both spins.

    Attributes
    ----------
    frequencies : W as (mode,).
    vertices : g times the coupling's matrix, as (mode, n, n).
    terms : the place of each mode's `Phonon` among the system's terms.
    """

    frequencies: np.ndarray
    vertices: np.ndarray
    terms: np.ndarray
    _lattice: Lattice

    @classmethod
    def of(cls, lattice: Lattice, terms: Sequence[TermPhysics]) -> Modes:
        found: list[Any] = [
            (*one, at) for at, term in enumerate(terms) for one in term.modes(lattice)
        ]
        frequencies, vertices, places = ([mode[part] for mode in found] for part in range(3))
        shape = len(found), lattice.orbitals, lattice.orbitals
        return cls(np.array(frequencies), np.reshape(vertices, shape), np.array(places), lattice)

    def __len__(self) -> int:
        return len(self.frequencies)

    def forces(self, density: np.ndarray, potential: np.ndarray = _NO_FIELD) -> np.ndarray:
        """-dH/dX as (..., mode), for the mean of rho over k as (..., n, n), under this A."""
        filled = self._lattice.phased(density - self._lattice.holes, -potential)
        traces = np.einsum("mab,...ba->...m", self.vertices, filled).real
        return np.asarray(-self._lattice.degeneracy * traces)

    def field(self, displacements: np.ndarray, potential: np.ndarray = _NO_FIELD) -> np.ndarray:
        """What <X> as (..., mode) adds to h, under the vector potential (..., direction)."""
        return self._lattice.phased(np.tensordot(displacements, self.vertices, 1), potential)

    def at_rest(self, density: np.ndarray) -> np.ndarray:
        """<X> in the equilibrium with this mean rho."""
        return np.asarray(self.forces(density) / self.frequencies)
