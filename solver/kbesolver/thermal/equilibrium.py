"""The self-consistent equilibrium, G(i w)^-1 = i w + mu - h - S_HF - S(i w).

The self-energy is the real-time one at t = 0, where the mixed G is the Matsubara function.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from kbesolver.contour.branch import as_kinds, at_time_zero, from_time_zero, transformed
from kbesolver.imaginary import BOSON, FERMION, Basis
from kbesolver.model import System
from kbesolver.parallel import SingleRank
from kbesolver.selfenergy.evaluation import SelfEnergy, screened_momenta
from kbesolver.selfenergy.term import IMAGINARY
from kbesolver.thermal.mixing import ATTEMPTS, TOLERANCE, converge, failure

_FILLING_NOISE = 10 * TOLERANCE
_ACAUSAL = 1e-6  # G^M_aa(tau) is negative; a solution that rises above this is not physical
_FERMI_TAIL = 30  # temperatures, by which the search for mu reaches past the spectrum
_FREE_ATTEMPTS = ((0.0,), 0.6), ((0.0,), 0.2)


@dataclass(frozen=True)
class Equilibrium:
    """A thermal start, at the imaginary times `basis.tau`.

    Attributes
    ----------
    mu : the chemical potential.
    green : G^M(tau) = -<c(tau) c+> at the distinct k, as (k, tau, n, n).
    screened : chi^M at the distinct q, likewise; it has no q without screening.
    """

    basis: Basis
    mu: float
    green: np.ndarray
    screened: np.ndarray

    def state(self) -> dict[str, np.ndarray]:
        own = {"mu": np.array(self.mu), "matsubara": self.green, "screened": self.screened}
        return self.basis.state() | own

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> Equilibrium:
        return cls(
            Basis.from_state(state), float(state["mu"]), state["matsubara"], state["screened"]
        )


def largest_energy(system: System) -> float:
    """Of any excitation in G or S: three particles, each shifted by all that acts on it."""
    levels, start = np.linalg.eigvalsh(system.bare), system.start
    single = np.ptp(levels) if start.filling else np.abs(levels - start.mu).max()
    spread = system.lattice.spin * np.abs(system.mean_field.couplings).sum(axis=(0, 2)).max()
    leads = (abs(getattr(term, "center", start.mu) - start.mu) for term in system.terms)
    return float(
        4 * (single + spread + sum(term.energy_spread for term in system.terms) + sum(leads))
    )


class _Iteration:
    """The map from G^M to the next one, with the interaction scaled by `strength`."""

    def __init__(self, system: System, basis: Basis) -> None:
        self._system, self._basis, self.strength = system, basis, 1.0
        self._self_energy = SelfEnergy(system, 1.0, 0, SingleRank(), basis)
        self._times = self._self_energy.times(IMAGINARY, np.zeros(0))
        if momenta := screened_momenta(system):
            self._couplings = system.couplings_at(momenta.distinct)[:, None]
        self.screened = np.zeros((0, basis.size, system.orbitals, system.orbitals), complex)
        self.mu, self.stable = system.start.mu, True

    def _screen(self, source: np.ndarray) -> np.ndarray:
        there, back = self._basis.transforms(BOSON)
        bare = transformed(there, from_time_zero(source[:, 0, : self._basis.size], BOSON))
        denominator = np.eye(bare.shape[-1]) - self.strength * bare @ self._couplings
        self.stable = bool(np.linalg.eigvals(denominator[:, len(there) // 2]).real.min() > 0)
        self.screened = transformed(back, np.linalg.solve(denominator, bare))
        mixed = at_time_zero(self._couplings @ self.screened @ self._couplings, BOSON)
        return np.stack([mixed, mixed], axis=1)

    def _find_mu(self, levels: np.ndarray) -> float:
        from scipy.optimize import brentq

        system, basis = self._system, self._basis
        at_beta = basis.evenly[-1] @ basis.from_fermionic
        poles = np.linalg.eigvals(levels)

        def excess(mu: float) -> float:
            traces = (1 / (1j * basis.frequencies[:, None] + mu - poles)).mean(axis=2)
            return float(-(at_beta @ (system.weights @ traces)).real - system.start.filling)

        if abs(excess(self.mu)) < _FILLING_NOISE:  # in a gap, mu would wander with round-off
            return self.mu
        beta = 2 * basis.tau.mean()
        middle, margin = float(poles.real.mean()), largest_energy(system) / 3 + _FERMI_TAIL / beta
        return float(brentq(excess, middle - margin, middle + margin, xtol=1e-13))

    def green_in(self, static: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
        basis = self._basis
        levels = static[:, None] + sigma + np.zeros((len(basis.frequencies), 1, 1))
        if self._system.start.filling:
            self.mu = self._find_mu(levels)
        frequencies = (1j * basis.frequencies + self.mu)[:, None, None] * np.eye(static.shape[-1])
        green = transformed(basis.from_fermionic, np.linalg.inv(frequencies - levels))
        return np.asarray((green + green.conj().swapaxes(2, 3)) / 2)

    def __call__(self, green: np.ndarray) -> np.ndarray:
        system, basis = self._system, self._basis
        density = -transformed(basis.evenly[-1:], green)[:, 0]
        self._times.scales[:] = self.strength**2
        given = as_kinds(at_time_zero(green, FERMION))
        mixed = self._self_energy.of_values(given, self._times, self._screen)[:, 0, : basis.size]
        sigma = transformed(basis.to_fermionic, from_time_zero(mixed, FERMION))
        return self.green_in(system.undriven + self.strength * system.mean_field.of(density), sigma)


def solve_equilibrium(
    system: System, basis: Basis, progress: Callable[[float], None]
) -> Equilibrium:
    iterate, size = _Iteration(system, basis), math.inf
    for strengths, mixing in ATTEMPTS if system.thermal else _FREE_ATTEMPTS:
        try:
            guess = strengths[0] * system.mean_field.of(system.uncorrelated_density)
            green = iterate.green_in(system.undriven + guess, 0.0)
            for strength in strengths:
                iterate.strength = strength
                green, size = converge(iterate, green, mixing, progress)
        except (np.linalg.LinAlgError, ValueError):
            continue
        causal = green.diagonal(0, 2, 3).real.max() < _ACAUSAL
        if size <= TOLERANCE and iterate.stable and causal:
            return Equilibrium(basis, iterate.mu, green, iterate.screened)
    raise failure(size)
