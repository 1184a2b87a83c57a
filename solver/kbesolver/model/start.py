"""The state before any drive acts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_DEGENERATE = 1e-9  # levels this close count as one at zero temperature


@dataclass(frozen=True)
class Start:
    """Uncorrelated: the Fermi function of the bare h. Every self-energy acts from t = 0+.

    Parameters
    ----------
    beta : the inverse temperature; None is zero temperature.
    mu, filling : the chemical potential, or the mean occupation of a state, which fixes it.
    occupations : one for each orbital, in place of all these.
    """

    beta: float | None = None
    mu: float = 0.0
    filling: float | None = None
    occupations: Sequence[float] | None = None

    def density(self, hamiltonian: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """rho at each k of h(k), where the k have these weights."""
        if self.occupations is not None:
            return np.diag(self.occupations) + np.zeros_like(hamiltonian)
        levels, states = np.linalg.eigh(hamiltonian)
        filled = self._filled(levels, weights)
        return np.asarray((states * filled[:, None]) @ states.conj().swapaxes(1, 2))

    def _fermi(self, energies: np.ndarray) -> np.ndarray:
        if self.beta is None:
            return np.where(np.abs(energies) < _DEGENERATE, 0.5, energies < 0)
        return 0.5 - 0.5 * np.tanh(self.beta * energies / 2)

    def _filled(self, levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.filling is None:
            return self._fermi(levels - self.mu)
        reach = 1 + 80 / (self.beta or np.inf)
        low, high = levels.min() - reach, levels.max() + reach
        for _ in range(200):
            middle = (low + high) / 2
            enough = weights @ self._fermi(levels - middle).mean(axis=1) >= self.filling
            low, high = (low, middle) if enough else (middle, high)
        # At zero temperature the filling jumps, and the levels at mu share what is left.
        fewer, more = (
            self._fermi(levels - low + 2 * _DEGENERATE),
            self._fermi(levels - high - 2 * _DEGENERATE),
        )
        lacking, jump = (weights @ x.mean(axis=1) for x in (self.filling - fewer, more - fewer))
        return np.asarray(fewer + (more - fewer) * (lacking / jump if jump > 1e-15 else 0))
