"""A bath of Einstein phonons."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbesolver.model import ModelError, System, checks
from kbesolver.selfenergy.term import Pairs, Term, checked_orbitals, on_orbitals


@dataclass
class Phonon(Term):
    """Phonons that couple as g n (b + b+) / sqrt(2) to each orbital, with no Hartree term.

        S^X_aa = i g^2 D^X G^X_aa(R = 0),      D^<(t, t') = D^>(t', t)
        D^>(t, t') = -(i / 2) [(N + 1) exp(-i W (t - t')) + N exp(i W (t - t'))]

    N is the Bose function at the start's temperature, which the phonons keep.

    Parameters
    ----------
    coupling, frequency : g and W.
    orbitals : those that have a phonon, counted from 0; by default all.

    References
    ----------
    Schueler et al., NESSi, arXiv:1911.01211: the Migdal approximation, here with a bare D.
    """

    coupling: float
    frequency: float
    orbitals: Sequence[int] | None = None
    keeps_number = allows_shift = True

    @property
    def energy_spread(self) -> float:
        return self.frequency + abs(self.coupling) + self.coupling**2 / self.frequency

    def feedback(self, system: System) -> float:
        """g times the root mean square of the displacement."""
        half_exponent = (system.start.beta or math.inf) * self.frequency / 2
        return abs(self.coupling) / math.sqrt(2 * math.tanh(half_exponent))

    def is_at_rest(self, system: System) -> bool:
        return True

    def check(self, system: System) -> None:
        self.coupling = checks.number("coupling", self.coupling)
        self.frequency = checks.positive("frequency", self.frequency)
        self.orbitals = checked_orbitals(self.orbitals, system.orbitals)
        if (beta := system.start.beta) is not None and beta <= 0:
            raise ModelError("", f"phonons at start.beta = {beta:g} have no finite occupation")

    def prepare(self, system: System, times: np.ndarray) -> None:
        self._exponent = (system.start.beta or math.inf) * self.frequency
        self._matrix = self.coupling**2 / 2 * on_orbitals(self.orbitals, system.orbitals)
        self._by_lag = self._propagator(np.concatenate([times, -times[:0:-1]]))

    def _propagator(self, delays: np.ndarray) -> np.ndarray:
        """2 i D^<."""
        turn = 1j * self.frequency * delays
        # N = exp(-beta W) (N + 1) goes into the exponent, which then stays negative for all tau.
        return np.asarray(
            (np.exp(turn) + np.exp(-turn - self._exponent)) / -np.expm1(-self._exponent)
        )

    def evaluate(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        lesser, imaginary = self._by_lag[green.lags][:, None, None], ~green.is_real
        if imaginary.any():
            lesser[imaginary] = self._propagator(green.t[imaginary] - green.t_prime[imaginary])
        lesser = lesser * self._matrix
        return lesser * green.lesser, lesser.conj() * green.greater
