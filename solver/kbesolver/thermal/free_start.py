"""The start of a system that does not scatter: one-particle states, and their occupations."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from kbesolver.model import System
from kbesolver.thermal.mixing import ATTEMPTS, TOLERANCE, converge, failure

_ROUND_OFF = 1e-13  # of rho; there is no basis to limit it


@dataclass(frozen=True)
class FreeStart:
    """At the distinct k, before any delta drive.

    Attributes
    ----------
    states : as (k, orbital, state).
    occupations : as (k, state).
    levels, mu, beta : after a thermal start, the states' energies and their Fermi function.
    """

    states: np.ndarray
    occupations: np.ndarray
    levels: np.ndarray | None = None
    mu: float | None = None
    beta: float | None = None

    def state(self) -> dict[str, np.ndarray]:
        return {name: np.array(value) for name, value in vars(self).items() if value is not None}

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> FreeStart:
        if "mu" not in state:
            return cls(state["states"], state["occupations"])
        fermi = float(state["mu"]), float(state["beta"])
        return cls(state["states"], state["occupations"], state["levels"], *fermi)

    def imaginary_parts(
        self, k: int, later: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """G^M(tau) and G(t, -i tau) at even steps from 0 to beta, for the states at `later` t."""
        assert self.levels is not None and self.mu is not None and self.beta is not None
        energies, states = self.levels[k] - self.mu, self.states[k]
        tau = np.linspace(0, self.beta, steps + 1)[:, None]
        decays = np.exp(-tau * energies - np.logaddexp(0, -self.beta * energies))[:, None]
        back = states.conj().T
        return -(states * decays) @ back, 1j * (later[:, None] * decays[::-1]) @ back


def _hartree_fock(system: System, progress: Callable[[float], None]) -> np.ndarray:
    """The self-consistent h."""

    def hamiltonian(density: np.ndarray, strength: float = 1) -> np.ndarray:
        return np.asarray(system.undriven + strength * system.mean_field.of(density))

    def iterate(strength: float, density: np.ndarray) -> np.ndarray:
        return system.start.density(hamiltonian(density, strength), system.weights)

    size = math.inf
    for strengths, mixing in ATTEMPTS:
        density = iterate(strengths[0], system.uncorrelated_density)
        for strength in strengths:
            density, size = converge(
                partial(iterate, strength), density, mixing, progress, _ROUND_OFF
            )
        if size <= TOLERANCE:
            return hamiltonian(density)
    raise failure(size)


def free_start(system: System, progress: Callable[[float], None]) -> FreeStart:
    if not system.thermal:
        occupations, states = np.linalg.eigh(system.uncorrelated_density)
        return FreeStart(states, occupations)
    levels, states = np.linalg.eigh(_hartree_fock(system, progress))
    start, mu = system.start, system.start.chemical_potential(levels, system.weights)
    return FreeStart(states, start.fermi(levels - mu), levels, mu, start.beta)
