"""Occupations, energy and current per cell, from the time diagonal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbesolver.model import System
from kbesolver.quadrature import MOULTON, PAST, STARTING

_TIMES_AT_ONCE = 64


@dataclass(frozen=True)
class Observables:
    """Arrays over time. Energy and current count both spins; occupations are those of one.

    `valence` and `conduction` are the occupations of the first and the last orbital. `work` is what
    the drives have added to `energy` since t = 0+. `current` is -dH/dA along each reduced axis.
    `double_occupancy` is <n_up n_down> of each orbital; it has no columns where that is unknown.
    """

    valence: np.ndarray
    conduction: np.ndarray
    energy: np.ndarray
    work: np.ndarray
    occupations: np.ndarray
    current: np.ndarray
    double_occupancy: np.ndarray
    keeps_number: bool = True
    keeps_energy: bool = True

    @property
    def number_drift(self) -> float | None:
        """None where a bath breaks the law, like `energy_drift`."""
        number = self.occupations.sum(axis=1)
        return float(np.abs(number - number[0]).max()) if self.keeps_number else None

    @property
    def energy_drift(self) -> float | None:
        drift = np.abs(self.energy - self.work - self.energy[0]).max()
        return float(drift) if self.keeps_energy else None

    @property
    def energy_trend(self) -> float:
        """The energy that a step gains in error, over the second half of the times."""
        late = (self.energy - self.work)[len(self.energy) // 2 :]
        return float(np.polyfit(np.arange(len(late)), late, 1)[0]) if self.keeps_energy else 0.0


class Meter:
    """Measures each time once. E = spin (tr h rho + tr S_HF rho / 2 + Im tr I^<(t, t) / 2)."""

    def __init__(self, system: System, dt: float) -> None:
        self._system, self._dt = system, dt
        self._to_bonds = system.momenta.folded(system.lattice.waves(system.lattice.momenta))
        self._columns: list[np.ndarray] = []

    def hopping(self, times: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energy of the hoppings and the current, for rho as (t, distinct k, n, n)."""
        lattice, parts = self._system.lattice, []
        bonds, potential = lattice.bonds, self._system.fields(times)[0].potential
        for first in range(0, len(times), _TIMES_AT_ONCE):
            some = slice(first, first + _TIMES_AT_ONCE)
            by_cell = self._to_bonds @ density[some].reshape(*density[some].shape[:2], -1)
            across = by_cell[:, bonds.cell, lattice.orbitals * bonds.b + bonds.a]
            terms = lattice.spin * bonds.with_phases(potential[some]) * across
            parts.append((terms.real.sum(axis=1), terms.imag @ bonds.spans))
        energy, current = map(np.concatenate, zip(*parts, strict=True))
        return energy, current

    def _measure(
        self, times: np.ndarray, density: np.ndarray, correlation: np.ndarray
    ) -> list[np.ndarray]:
        system, spin = self._system, self._system.lattice.spin
        (drives, slopes), (kinetic, current) = system.fields(times), self.hopping(times, density)
        mean = np.einsum("k,tkab->tab", system.weights, density)
        occupations, scale = np.einsum("taa->ta", mean).real, 1 + drives.interaction

        def expected(operator: np.ndarray) -> np.ndarray:
            return np.asarray(spin * np.einsum("tab,tba->t", operator, mean).real)

        # The correlation energy vanishes with the interaction's strength, and is divided by it.
        correlated = spin * correlation[:, :-1] / np.where(scale == 0, 1, scale)[:, None]
        mean_field = np.einsum("tkab,tkba->tk", system.mean_field.of(density), density).real
        interaction = spin * mean_field @ system.weights / 2 + correlated.sum(axis=1)
        energy = (
            kinetic + expected(drives.dipole + np.diag(system.lattice.onsite)) + scale * interaction
        )
        energy += spin * correlation[:, -1]
        power = expected(slopes.dipole) + slopes.interaction * interaction
        power -= (slopes.potential * current).sum(axis=1)
        U = system.couplings.diagonal()
        known = spin == 2 and not (
            system.correlated
            and np.abs(system.mean_field.couplings).sum() > np.abs(U).sum() + 1e-12
        )
        doubles = occupations**2 + correlated / np.where(U == 0, np.inf, U)
        return [occupations, energy, power, current, doubles if known else doubles[:, :0]]

    def observables(self, density: np.ndarray, correlation: np.ndarray) -> Observables:
        """`correlation` is the interaction's mean Im I^<_aa(t, t) / 2, then the baths' energy."""
        done, dt = len(self._columns[0]) if self._columns else 0, self._dt
        if done < len(density):
            new = self._measure(
                dt * np.arange(done, len(density)), density[done:], correlation[done:]
            )
            self._columns = (
                list(map(np.concatenate, zip(self._columns, new, strict=True))) if done else new
            )
        occupations, energy, power, current, doubles = self._columns
        early = dt * STARTING @ power[:PAST]
        increments = dt * np.convolve(power, MOULTON)[PAST : len(power)]
        work = np.concatenate([early, early[-1] + np.cumsum(increments)])
        terms = self._system.terms
        laws = all(term.keeps_number for term in terms), all(term.keeps_energy for term in terms)
        ends = occupations[:, 0], occupations[:, -1]
        return Observables(*ends, energy, work, occupations, current, doubles, *laws)
