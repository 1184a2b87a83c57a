"""Einstein phonons: a fixed bath, or dressed by the electrons."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kbesolver.model import Lattice, ModelError, System, checks
from kbesolver.model.modes import bare_phonon
from kbesolver.model.spinors import lifted
from kbesolver.selfenergy.term import Pairs, Term, checked_orbitals, on_orbitals


class Sandwich:
    """M G M for some matrices M, as (mode, n, n)."""

    def __init__(self, vertices: np.ndarray) -> None:
        diagonals = vertices.diagonal(0, 1, 2)
        self._vertices, self._masks = vertices[:, None], None
        if np.count_nonzero(vertices) == np.count_nonzero(diagonals):
            self._masks = (diagonals[:, :, None] * diagonals[:, None]).real[:, None]

    def of_each(self, green: np.ndarray) -> np.ndarray:
        """From (pair, n, n) to (mode, pair, n, n)."""
        if self._masks is None:
            return np.asarray(self._vertices @ green @ self._vertices)
        return np.asarray(self._masks * green)

    def summed(self, green: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Over the modes, with `weights` as (mode or 1, pair)."""
        if self._masks is not None and len(weights) == 1:
            return np.asarray(weights[0, :, None, None] * self._masks.sum(axis=0) * green)
        return np.asarray((weights[..., None, None] * self.of_each(green)).sum(axis=0))


@dataclass
class Phonon(Term):
    """In each cell, phonons that couple as g X sum_ab M_ab c+_a c_b, with X = (b + b+) / sqrt(2).

        S^X = i g(t) g(t') sum over the modes of D^X M G^X(R = 0) M
        D0^>(t, t') = -(i / 2) [(N + 1) exp(-i W (t - t')) + N exp(i W (t - t'))] = D0^<(t', t)

    N is the Bose function at the start's temperature. A fixed bath has D = D0, and no Hartree term.

    Parameters
    ----------
    coupling, frequency : g and W.
    orbitals : those that have a mode on their own density, counted from 0; by default all.
    matrix : in their place, the Hermitian M of one mode, as (n, n).
    dynamic : each mode is displaced by the electrons, and dressed by them: D = D0 + D0 * Pi * D
        with Pi(z, z') = -i spin g(z) g(z') tr M G(z, z') M G(z', z) at R = 0.
    classical : each mode is displaced as a dynamic one is, but S and Pi are left out (Ehrenfest).

    References
    ----------
    Schueler et al., NESSi, arXiv:1911.01211: the Migdal approximation, in both forms.
    """

    coupling: float
    frequency: float
    orbitals: Sequence[int] | None = None
    matrix: ArrayLike | None = None
    dynamic: bool = False
    classical: bool = False
    keeps_number = allows_shift = True

    @property
    def energy_spread(self) -> float:
        return self.frequency + self._largest + self._largest**2 / self.frequency

    @property
    def _largest(self) -> float:
        norm = 1 if self.matrix is None else np.linalg.norm(np.asarray(self.matrix), 2)
        return float(abs(self.coupling) * norm)

    def feedback(self, system: System) -> float:
        """g times the root mean square of the displacement."""
        half_exponent = (system.start.beta or math.inf) * self.frequency / 2
        raised = system.peak_fields.phonon.item()
        return self._largest * (1 + raised) / math.sqrt(2 * math.tanh(half_exponent))

    def binding(self, system: System) -> float:
        """The attraction g^2 / W that it mediates, counted for both spins."""
        return 2 * self._largest**2 / self.frequency

    def peierls_positions(self, lattice: Lattice) -> np.ndarray | None:
        return lattice.positions_for(np.abs(self.vertices(lattice)).sum(axis=0))

    def joins(self, lattice: Lattice) -> np.ndarray:
        return np.asarray(self.vertices(lattice).any(axis=0))

    def modes(self, lattice: Lattice) -> list[tuple[float, np.ndarray]]:
        moves = self.dynamic or self.classical
        return [(self.frequency, vertex) for vertex in self.vertices(lattice) if moves]

    def fixed_modes(self, lattice: Lattice) -> tuple[float, np.ndarray] | None:
        return None if self.dynamic or self.classical else (self.frequency, self.vertices(lattice))

    def is_at_rest(self, system: System) -> bool:
        return True

    def check(self, system: System) -> None:
        self.coupling = checks.number("coupling", self.coupling)
        self.frequency = checks.positive("frequency", self.frequency)
        self.orbitals = checked_orbitals(self.orbitals, system.lattice.sites)
        self.dynamic, self.classical = bool(self.dynamic), bool(self.classical)
        self.keeps_energy, self.scatters = self.dynamic or self.classical, not self.classical
        if self.matrix is not None:
            if self.orbitals is not None:
                raise ModelError("matrix", "takes the place of orbitals")
            self.matrix = checks.operator("matrix", self.matrix, system.lattice.sites)
        if (beta := system.start.beta) is not None and beta <= 0:
            raise ModelError("", f"phonons at start.beta = {beta:g} have no finite occupation")

    def vertices(self, lattice: Lattice) -> np.ndarray:
        """g M of each mode in the indices of G, as (mode, n, n)."""
        if self.matrix is not None:
            return self.coupling * lifted(lattice, np.asarray(self.matrix)[None])
        chosen = np.flatnonzero(on_orbitals(self.orbitals, lattice.sites).diagonal())
        units = np.eye(lattice.sites)[chosen]
        return self.coupling * lifted(lattice, units[:, :, None] * units[:, None])

    def prepare(self, system: System, times: np.ndarray) -> None:
        self._beta = system.start.beta or math.inf
        self._sandwich = Sandwich(self.vertices(system.lattice))
        self._by_lag = self._propagator(np.concatenate([times, -times[:0:-1]]))

    def _propagator(self, delays: np.ndarray) -> np.ndarray:
        return bare_phonon(self.frequency, self._beta, delays)[:, 0, 0]

    def evaluate(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        lesser, imaginary = self._by_lag[green.lags], ~green.is_real
        if imaginary.any():
            lesser[imaginary] = self._propagator((green.t - green.t_prime)[imaginary, 0, 0])
        return self.with_propagator(green, np.array([[lesser, -lesser.conj()]]))

    def with_propagator(self, green: Pairs, phonons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S for D as (mode or 1, kind, pair)."""
        weights = 1j * green.times.phonon_scales.ravel() * phonons
        lesser = self._sandwich.summed(green.lesser[0], weights[:, 0])
        return lesser[None], self._sandwich.summed(green.greater[0], weights[:, 1])[None]
