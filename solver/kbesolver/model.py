"""The two-band Hamiltonian, its drive and its initial state."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import numpy as np

Shape = Literal["delta", "gaussian"]
_NEGLIGIBLE = 1e-3  # of a pulse's area, and in radians


class DivergenceError(ArithmeticError):
    """The time stepping has left the physical range."""


@dataclass(frozen=True)
class Model:
    """H = sum_k [e_v n_vk + (e_c - U) n_ck] + U sum_sites n_v n_c on a ring of nk sites.

    G(-k) = G(k), so the arrays here cover only the distinct points s = 0..nk // 2.

    Parameters
    ----------
    nk : sites, and momenta k = -pi + 2 pi s / nk.
    U : the interaction between the bands on one site.
    gap, hopping_v, hopping_c : e_v = -2 hopping_v (1 - cos k) - gap / 2, and
        e_c = 2 hopping_c (1 - cos k) + gap / 2.
    """

    nk: int = 20
    U: float = 1.0
    gap: float = 1.0
    hopping_v: float = 1.0
    hopping_c: float = 1.0

    @property
    def distinct(self) -> int:
        return self.nk // 2 + 1

    @property
    def components(self) -> int:
        """1 if G^> = sigma_y conj(G^<) sigma_y, so that G^< is enough; else 2."""
        return 1 if self.hopping_v == self.hopping_c else 2

    @property
    def momenta(self) -> np.ndarray:
        return -np.pi + 2 * np.pi * np.arange(self.distinct) / self.nk

    @property
    def unfolding(self) -> np.ndarray:
        """The distinct point that stands for each of the nk momenta."""
        index = np.arange(self.nk)
        return np.minimum(index, self.nk - index)

    @property
    def multiplicity(self) -> np.ndarray:
        return np.bincount(self.unfolding)

    @property
    def bands(self) -> np.ndarray:
        """(e_v, e_c) at each distinct k."""
        dispersion = 2 * (1 - np.cos(self.momenta))
        valence = -self.hopping_v * dispersion - self.gap / 2
        return np.stack([valence, self.hopping_c * dispersion + self.gap / 2], axis=1)


@dataclass(frozen=True)
class Pulse:
    """The field E(t) that couples the bands: H gains E(t) sum_k (c+_k v_k + v+_k c_k).

    Parameters
    ----------
    shape : "delta" is E = intensity delta(t), which acts with half its weight. "gaussian" is
        E = amplitude exp(-(t - center)^2 / 2 width^2) cos(frequency (t - center)).
    """

    shape: Shape = "delta"
    intensity: float = 0.5
    amplitude: float = 0.3
    center: float = 4.0
    width: float = 1.0
    frequency: float = 1.2

    def field(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """E and dE/dt for t > 0."""
        if self.shape == "delta":
            return np.zeros(len(times)), np.zeros(len(times))
        delay = times - self.center
        wave = self.amplitude * np.exp(
            -0.5 * (delay / self.width) ** 2 + 1j * self.frequency * delay
        )
        return wave.real.copy(), (wave * (1j * self.frequency - delay / self.width**2)).real

    def acts_until(self, t_max: float) -> float:
        """When all but a negligible part of what the field does before `t_max` is done."""
        if self.shape == "delta" or not self.amplitude:
            return 0.0
        envelope = NormalDist(self.center, self.width)
        area = abs(self.amplitude) * self.width * math.sqrt(2 * math.pi)
        before_the_end = envelope.cdf(t_max) - _NEGLIGIBLE / max(area, 1)
        return envelope.inv_cdf(before_the_end) if before_the_end > envelope.cdf(0) else 0.0

    def initial_density(self) -> np.ndarray:
        """rho(0+) = R diag(1, 0) R+ with R = exp(-i I sigma_x / 2): the delta has half weight."""
        angle = self.intensity / 2 if self.shape == "delta" else 0.0
        state = np.array([np.cos(angle), -1j * np.sin(angle)])
        return np.outer(state, state.conj())
