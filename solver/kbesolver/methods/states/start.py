"""The start of a system that does not scatter: one-particle states, and their occupations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from kbesolver.model import System
from kbesolver.model.kspace import KSpace
from kbesolver.model.starting_bands import StartingBands
from kbesolver.model.symmetry import ALL
from kbesolver.parallel import SingleRank
from kbesolver.stacks import from_states
from kbesolver.thermal.mixing import chemical_potential, converge
from kbesolver.thermal.search import find_fixed_point
from kbesolver.thermal.sums import SharedMomenta

_ROUND_OFF = 1e-13  # of rho; there is no basis to limit it
_LAST_MIXING = 0.2  # of the steps from a solution to its last digits
_FERMI_TAIL = 40  # temperatures, by which the search for mu reaches past the spectrum


@dataclass(frozen=True)
class FreeStart:
    """At the distinct k, before any delta drive.

    Attributes
    ----------
    states : as (k, orbital, state).
    occupations : as (k, state).
    levels, mu, beta : after a thermal start, the states' energies and their Fermi function.
    instability : as in `Equilibrium`.
    """

    states: np.ndarray
    occupations: np.ndarray
    levels: np.ndarray | None = None
    mu: float | None = None
    beta: float | None = None
    instability: np.ndarray | None = None

    @property
    def density(self) -> np.ndarray:
        return np.ascontiguousarray(from_states(self.states, self.occupations))

    def state(self) -> dict[str, np.ndarray]:
        return {name: np.array(value) for name, value in vars(self).items() if value is not None}

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> FreeStart:
        if "mu" not in state:
            return cls(state["states"], state["occupations"])
        fermi = float(state["mu"]), float(state["beta"])
        return cls(
            state["states"], state["occupations"], state["levels"], *fermi, state.get("instability")
        )

    def bands(self, system: System, kspace: KSpace, own: slice = ALL) -> StartingBands:
        return StartingBands(system, self.density, self.mu, kspace, own)

    def states_before(self, system: System, times: np.ndarray) -> np.ndarray:
        """Those of a thermal start as (time, k, n, n), at these times before any drive acts."""
        assert self.levels is not None and self.mu is not None
        levels = self.levels - system.lattice.has_holes * self.mu - system.frame.energy_zero
        return np.asarray(self.states * np.exp(-1j * np.multiply.outer(times, levels))[:, :, None])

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


class _Iteration:
    """The map from rho to the next one, with the interaction scaled by `strength`."""

    def __init__(self, system: System) -> None:
        self.momenta = SharedMomenta(system.kspace.distinct, SingleRank())
        self.system, self.strength = system, 1.0

    def _find_mu(self, hamiltonian: np.ndarray) -> float:
        """For the Nambu form, where mu does not commute with h."""
        system, start = self.system, self.system.start
        if start.filling is None:
            return start.mu

        def excess(mu: float) -> float:
            levels, states = np.linalg.eigh(hamiltonian - system.chemical_term(mu))
            return system.kspace.filling_of(from_states(states, start.fermi(levels))) - (
                start.filling or 0
            )

        margin = np.abs(hamiltonian).sum(axis=2).max() + _FERMI_TAIL / (start.beta or 1)
        return chemical_potential(excess, start.mu, margin)

    def start_in(self, density: np.ndarray, field: np.ndarray | float = 0.0) -> FreeStart:
        system, start = self.system, self.system.start
        hamiltonian = (
            system.kspace.undriven + self.strength * system.kspace.static_field(density) + field
        )
        if system.lattice.has_holes:
            mu = self._find_mu(hamiltonian)
            levels, states = np.linalg.eigh(hamiltonian - system.chemical_term(mu))
            levels = levels + mu
        else:
            levels, states = np.linalg.eigh(hamiltonian)
            mu = start.chemical_potential(levels, system.kspace.weights)
        return FreeStart(states, start.fermi(levels - mu), levels, mu, start.beta)

    def __call__(self, density: np.ndarray, field: np.ndarray | float = 0.0) -> np.ndarray:
        return self.start_in(density, field).density

    def density(self, density: np.ndarray) -> np.ndarray:
        return density

    def guess(self, field: np.ndarray) -> np.ndarray:
        return self(self.system.kspace.uncorrelated_density, field)

    def is_physical(self, density: np.ndarray) -> bool:
        return True

    def unfolded(self) -> _Iteration:
        return _Iteration(replace(self.system, symmetries=False))


def free_start(system: System, progress: Callable[[float], None]) -> FreeStart:
    if not system.thermal:
        occupations, states = np.linalg.eigh(system.kspace.uncorrelated_density)
        return FreeStart(states, occupations)
    iterate = _Iteration(system)
    if not system.may_order:
        return iterate.start_in(system.kspace.uncorrelated_density)
    density, instability = find_fixed_point(iterate, progress, _ROUND_OFF)
    density = converge(iterate, iterate.momenta, density, _LAST_MIXING, progress, _ROUND_OFF)[0]
    return replace(iterate.start_in(density), instability=instability)
