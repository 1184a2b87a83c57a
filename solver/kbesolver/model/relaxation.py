"""Relaxation times, in the place of a self-energy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kbesolver.model import checks
from kbesolver.model.checks import ModelError
from kbesolver.model.terms import TermPhysics

if TYPE_CHECKING:
    from kbesolver.model.system import System


@dataclass
class Relaxation(TermPhysics):
    """In the eigenstates of h(k + A(t)), with the start's mean field and without the other drives,

        d rho_nn / dt = -(rho_nn - rho0_nn) / T1,        d rho_nm / dt = -rho_nm / T2

    where rho0 is the start's rho at that k + A. Equal levels count as one. Either time may be None.
    """

    T1: float | None = None
    T2: float | None = None
    scatters = False
    allows_shift = is_exact = True

    @property
    def is_lead(self) -> bool:
        return False

    @property
    def energy_spread(self) -> float:
        return float(self.relaxation_rates.max())

    @property
    def relaxation_rates(self) -> np.ndarray:
        return np.array([1 / time if time else 0 for time in (self.T1, self.T2)])

    def binding(self, system: System) -> float:
        return 0.0

    def is_at_rest(self, system: System) -> bool:
        return True

    def check(self, system: System) -> None:
        if self.T1 is None and self.T2 is None:
            raise ModelError("T2", "is missing", "give T1, T2 or both")
        self.T1 = None if self.T1 is None else checks.positive("T1", self.T1)
        self.T2 = None if self.T2 is None else checks.positive("T2", self.T2)
        self.keeps_number = self.T1 is None


def require_self_energies(system: System) -> None:
    """A two-time solve knows a bath by its self-energy alone."""
    for place, term in enumerate(system.terms):
        if term.relaxation_rates.any():
            text = "a relaxation time has no self-energy for a two-time solve"
            hint = 'use hartree-fock without other baths, or solver.method = "gkba"'
            raise ModelError(f"terms.{place}", text, hint)
