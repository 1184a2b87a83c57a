"""A bath of Einstein phonons: g n (b + b+) / sqrt(2) on each orbital, with no Hartree term.

    S^X_aa = i g^2 D^X G^X_aa(R = 0),      D^<(t, t') = D^>(t', t)
    D^>(t, t') = -(i / 2) [(N + 1) exp(-i W (t - t')) + N exp(i W (t - t'))]

N is the Bose function at the start's temperature, which the phonons keep.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbesolver.model import System
from kbesolver.selfenergy.term import Pairs, Term, on_orbitals


@dataclass
class Phonon(Term):
    """`coupling` is g and `frequency` is W."""

    coupling: float
    frequency: float
    orbitals: Sequence[int] | None = None
    keeps_number = allows_shift = True

    @property
    def reach(self) -> float:
        return self.frequency + abs(self.coupling) + self.coupling**2 / self.frequency

    def prepare(self, system: System, times: np.ndarray) -> None:
        self._exponent = (1e9 if system.start.beta is None else system.start.beta) * self.frequency
        self._matrix = self.coupling**2 / 2 * on_orbitals(self.orbitals, system.orbitals)

    def evaluate(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        turn = 1j * self.frequency * (green.t - green.t_prime)
        # N = exp(-beta W) (N + 1) goes into the exponent, which then stays negative for all tau.
        lesser = (np.exp(turn) + np.exp(-turn - self._exponent)) / -np.expm1(-self._exponent)
        return lesser * self._matrix * green.lesser, lesser.conj() * self._matrix * green.greater
