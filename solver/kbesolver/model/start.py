"""The state before any drive acts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

State = Literal["uncorrelated", "thermal"]
_DEGENERATE = 1e-9  # levels this close count as one at zero temperature


@dataclass(frozen=True)
class Start:
    """Either uncorrelated, the Fermi function of the bare h, or in thermal equilibrium.

    From an uncorrelated start every self-energy acts from t = 0+.

    Parameters
    ----------
    beta : the inverse temperature; None is zero temperature.
    mu, filling : the chemical potential, or the mean occupation of a state, which fixes it.
    occupations : one for each orbital, in place of all these.
    state : "thermal" is the equilibrium of the run's own approximation. It needs `beta`.
    """

    beta: float | None = None
    mu: float = 0.0
    filling: float | None = None
    occupations: Sequence[float] | None = None
    state: State = "uncorrelated"

    def __post_init__(self) -> None:
        if self.state == "thermal" and (not self.beta or self.occupations is not None):
            raise ValueError("a thermal start needs a positive beta, and takes no occupations")

    def density(self, hamiltonian: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """rho at each k of h(k), where the k have these weights."""
        if self.occupations is not None:
            return np.diag(self.occupations) + np.zeros_like(hamiltonian)
        levels, states = np.linalg.eigh(hamiltonian)
        filled = self._filled(levels, weights)
        return np.asarray((states * filled[:, None]) @ states.conj().swapaxes(1, 2))

    def fermi(self, energies: np.ndarray) -> np.ndarray:
        if self.beta is None:
            return np.where(np.abs(energies) < _DEGENERATE, 0.5, energies < 0)
        return 0.5 - 0.5 * np.tanh(self.beta * energies / 2)

    def _filled(self, levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.filling is None:
            return self.fermi(levels - self.mu)
        reach = 1 + 80 / (self.beta or np.inf)
        low, high = levels.min() - reach, levels.max() + reach
        for _ in range(70):
            middle = (low + high) / 2
            enough = weights @ self.fermi(levels - middle).mean(axis=1) >= self.filling
            low, high = (low, middle) if enough else (middle, high)
        # At zero temperature the filling jumps, and the levels at mu share what is left.
        fewer, more = (
            self.fermi(levels - low + 2 * _DEGENERATE),
            self.fermi(levels - high - 2 * _DEGENERATE),
        )
        lacking, jump = (weights @ x.mean(axis=1) for x in (self.filling - fewer, more - fewer))
        return np.asarray(fewer + (more - fewer) * (lacking / jump if jump > 1e-15 else 0))
