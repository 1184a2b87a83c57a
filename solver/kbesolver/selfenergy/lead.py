"""A lead of free fermions with a semicircular band, one on each chosen orbital of each cell.

    S^<(t, t') =  i g^2 int de rho(e) f(e) exp(-i e (t - t'))
    S^>(t, t') = -i g^2 int de rho(e) (1 - f(e)) exp(-i e (t - t'))

rho has unit weight, and f is the lead's own Fermi function. A lead that shares the mu and beta of a
thermal start is part of that equilibrium. Any other is joined at t = 0+.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbesolver.model import Start, System
from kbesolver.selfenergy.term import Pairs, Term, on_orbitals


@dataclass
class Lead(Term):
    """`coupling` is g and `bandwidth` the band's full width. mu and beta default to the start's."""

    coupling: float
    bandwidth: float = 4.0
    center: float = 0.0
    mu: float | None = None
    beta: float | None = None
    orbitals: Sequence[int] | None = None
    allows_shift = True

    @property
    def reach(self) -> float:
        return abs(self.coupling) + self.bandwidth / 2

    def _band(self, mu: float, resolution: float) -> tuple[np.ndarray, np.ndarray]:
        """Energies and weights of Gauss rules on panels, which shrink towards the step at mu."""
        step = np.arccos(np.clip(2 * (mu - self.center) / self.bandwidth, -1, 1))
        near = step + np.outer([-1, 1], 2.0 ** -np.arange(24)).ravel()
        even = np.linspace(0, np.pi, 4 + int(self.bandwidth * resolution / 6))
        edges = np.unique(np.clip([*even, *near, step], 0, np.pi))
        nodes, gauss = np.polynomial.legendre.leggauss(16)
        angles = (edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel()
        weights = np.outer(np.diff(edges), gauss).ravel() * np.sin(angles) ** 2 / np.pi
        return self.center + self.bandwidth / 2 * np.cos(angles), self.coupling**2 * weights

    def prepare(self, system: System, times: np.ndarray) -> None:
        start, self._matrix = system.start, on_orbitals(self.orbitals, system.orbitals)
        own = Start(self.beta or start.beta, start.mu if self.mu is None else self.mu)
        self._beta = (
            start.beta
            if system.thermal and own == Start(start.beta, start.mu, start.filling)
            else None
        )
        energies, self._weights = self._band(own.mu, times[-1])
        self._above_mu, self._energies = energies - own.mu, energies - system.energy_zero
        filled = own.fermi(self._above_mu)
        lines = np.array([1j * filled, 1j * (filled - 1)]) * self._weights
        blocks = np.array_split(times, 1 + len(times) // 256)
        self._by_lag = np.hstack(
            [lines @ np.exp(-1j * np.outer(self._energies, t)) for t in blocks]
        )

    def evaluate(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        real, lags = (
            green.times.columns.ravel() >= 0,
            (green.times.rows - green.times.columns).ravel(),
        )
        values = self._by_lag[:, np.abs(lags) * real] * real
        values = np.where(lags < 0, -values.conj(), values)
        if self._beta and not real.all():
            t, tau = green.t[~real, 0], -green.t_prime[~real, 0].imag
            decay = tau * self._above_mu - np.logaddexp(0, self._beta * self._above_mu)
            values[0, ~real] = 1j * np.exp(decay - 1j * t * self._energies) @ self._weights
        lesser, greater = values[:, None, :, None, None] * self._matrix
        return lesser, greater
