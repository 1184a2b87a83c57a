"""A lead of free fermions with a semicircular band."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbesolver.model import Lattice, ModelError, Start, System, checks
from kbesolver.model.spinors import lifted
from kbesolver.selfenergy.term import Pairs, Term, checked_orbitals, on_orbitals

_GAUSS_NODES = 16  # of a panel
_PANEL_TURN = 6  # about the radians that exp(-i e t) may turn in a panel; that rule resolves them
_HALVINGS = 24  # of the panels towards mu, which resolves a Fermi edge 1e-7 of the band wide
_TIMES_AT_ONCE = 256  # bounds the memory of the table of exp(-i e t)


def _energy_zero(system: System) -> float:
    return system.start.mu if system.lattice.has_holes else system.frame.energy_zero


@dataclass
class Lead(Term):
    """A lead on each chosen orbital of each cell.

        S^<(t, t') =  i g^2 int de rho(e) f(e) exp(-i e (t - t'))
        S^>(t, t') = -i g^2 int de rho(e) (1 - f(e)) exp(-i e (t - t'))

    rho is a semicircle of unit weight, which is the end of a uniform chain, and f is the lead's
    own Fermi function. A lead that shares the mu and beta of a thermal start is part of that
    equilibrium. Any other is joined at t = 0+. In the Nambu form its energies count from the
    start's mu, and a hole has S^<(t, t') = -S^>(t', t).

    Parameters
    ----------
    coupling : the hopping g into the lead.
    bandwidth, center : the full width of rho, and its middle.
    mu, beta : of f; by default the start's.
    orbitals : those that have a lead, counted from 0; by default all.
    """

    coupling: float
    bandwidth: float = 4.0
    center: float = 0.0
    mu: float | None = None
    beta: float | None = None
    orbitals: Sequence[int] | None = None
    allows_shift = is_exact = True

    @property
    def energy_spread(self) -> float:
        return abs(self.coupling) + self.bandwidth / 2

    @property
    def band_width(self) -> float:
        """Weak coupling ends near U = pi Delta, for the hybridisation Delta = 4 g^2 / bandwidth."""
        return min(8 * math.pi * self.coupling**2 / self.bandwidth, 4 * abs(self.coupling))

    def farthest_energy(self, system: System) -> float:
        return self.energy_spread + abs(self.center - system.start.mu)

    def fastest_rate(self, system: System) -> float:
        return self.energy_spread + abs(self.center - _energy_zero(system))

    def feedback(self, system: System) -> float:
        return 0.0

    def hybridisation(self, system: System) -> float:
        return abs(self.coupling)

    def joins(self, lattice: Lattice) -> np.ndarray:
        return np.eye(lattice.orbitals, dtype=bool)

    def is_at_rest(self, system: System) -> bool:
        start = system.start
        return system.thermal and self._own_state(start) == Start(
            start.beta, start.mu, start.filling
        )

    def check(self, system: System) -> None:
        self.coupling = checks.number("coupling", self.coupling)
        self.bandwidth = checks.positive("bandwidth", self.bandwidth)
        self.center = checks.number("center", self.center)
        self.orbitals = checked_orbitals(self.orbitals, system.lattice.sites)
        self._own_state(system.start)  # which checks mu and beta
        if self.mu is None and system.start.filling is not None:
            raise ModelError("mu", "is missing, as the start has no mu for the lead to share")

    def _own_state(self, start: Start) -> Start:
        return Start(
            start.beta if self.beta is None else self.beta, start.mu if self.mu is None else self.mu
        )

    def _band(self, mu: float, longest_time: float) -> tuple[np.ndarray, np.ndarray]:
        """Energies and weights of Gauss rules on panels, which shrink towards the step at mu."""
        step = np.arccos(np.clip(2 * (mu - self.center) / self.bandwidth, -1, 1))
        shrinking = step + np.outer([-1, 1], 2.0 ** -np.arange(_HALVINGS)).ravel()
        even = np.linspace(0, np.pi, 4 + int(self.bandwidth * longest_time / _PANEL_TURN))
        edges = np.unique(np.clip([*even, *shrinking, step], 0, np.pi))
        nodes, gauss = np.polynomial.legendre.leggauss(_GAUSS_NODES)
        angles = (edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel()
        weights = np.outer(np.diff(edges), gauss).ravel() * np.sin(angles) ** 2 / np.pi
        return self.center + self.bandwidth / 2 * np.cos(angles), self.coupling**2 * weights

    def prepare(self, system: System, times: np.ndarray) -> None:
        start = system.start
        self._state, self._dt = self._own_state(start), times[1] - times[0]
        self._shared_beta = start.beta if self.is_at_rest(system) else None
        chosen = lifted(system.lattice, on_orbitals(self.orbitals, system.lattice.sites))
        self._matrix, self._on_holes = np.maximum(chosen, 0), np.maximum(-chosen, 0)
        self._has_holes, self._energy_zero = system.lattice.has_holes, _energy_zero(system)
        self._by_lag = np.zeros((2, 0), complex)
        self._by_tau: tuple[object, np.ndarray] = None, np.zeros(0)
        self._lengthen()

    def _lengthen(self) -> None:
        """Double the table by lag. Its cost is quadratic, and a cut memory never needs it all."""
        first = self._by_lag.shape[1]
        end = max(2 * first, _TIMES_AT_ONCE)
        self._band_energies, self._weights = self._band(self._state.mu, end * self._dt)
        filled = self._state.fermi(self._band_energies - self._state.mu)
        lines = np.array([1j * filled, 1j * (filled - 1)]) * self._weights
        turns = -1j * self._dt * (self._band_energies - self._energy_zero)
        waves = np.exp(np.outer(turns, np.arange(_TIMES_AT_ONCE)))
        later = [(lines * np.exp(turns * lag)) @ waves for lag in range(first, end, _TIMES_AT_ONCE)]
        self._by_lag = np.hstack([self._by_lag, *later])

    def _mixed(self, t: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """S(t, -i tau). Every row asks at the same tau, so the costly part is kept."""
        assert self._shared_beta is not None
        if (key := (tau.tobytes(), len(self._weights))) != self._by_tau[0]:
            above_mu = self._band_energies - self._state.mu
            decay = np.outer(tau, above_mu) - np.logaddexp(0, self._shared_beta * above_mu)
            self._by_tau = key, np.exp(decay) * self._weights
        times, which = np.unique(t, return_inverse=True)
        waves = np.exp(-1j * np.outer(self._band_energies - self._energy_zero, times))
        sums = (self._by_tau[1] @ waves.view(float)).view(complex)
        return np.asarray(1j * sums[np.arange(len(tau)), which])

    def evaluate(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        real, lags = green.is_real, green.lags
        longest = lags.max() if real.all() else green.times.rows.max()
        while longest >= self._by_lag.shape[1]:
            self._lengthen()
        values = self._by_lag[:, np.abs(lags)] * real
        values = np.where(lags < 0, -values.conj(), values)
        if self._shared_beta and not real.all():
            t, tau = green.t[~real, 0, 0], -green.t_prime[~real, 0, 0].imag
            both = self._mixed(np.tile(t, 2), np.append(tau, self._shared_beta - tau))
            values[:, ~real] = both.reshape(2, -1) * [[1], [-1]]
        kinds = values[:, None, :, None, None] * self._matrix
        if self._has_holes:
            kinds += values[::-1, None, :, None, None].conj() * self._on_holes
        return kinds[0], kinds[1]
