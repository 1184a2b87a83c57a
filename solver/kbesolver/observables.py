"""Occupations and energy per site, from the time diagonal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbesolver.model import Model, Pulse
from kbesolver.quadrature import MOULTON, PAST, STARTING


@dataclass(frozen=True)
class Observables:
    """Arrays over time. `work` is what the pulse has added to `energy` since t = 0+."""

    valence: np.ndarray
    conduction: np.ndarray
    energy: np.ndarray
    work: np.ndarray

    @property
    def number_drift(self) -> float:
        return float(np.abs(self.valence + self.conduction - 1).max())

    @property
    def energy_drift(self) -> float:
        return float(np.abs(self.energy - self.work - self.energy[0]).max())

    @property
    def energy_trend(self) -> float:
        """The energy that a step gains in error, over the second half of the times."""
        late = (self.energy - self.work)[len(self.energy) // 2 :]
        return float(np.polyfit(np.arange(len(late)), late, 1)[0])


def measure(
    model: Model, pulse: Pulse, dt: float, density: np.ndarray, correlation: np.ndarray
) -> Observables:
    """E = <h_0> + U det r + Im tr I^<(t, t) / 2, with r the mean of rho over k."""
    weights = model.multiplicity / model.nk
    mean = (weights @ density.reshape(len(density), -1, 4)).reshape(-1, 2, 2)
    valence, conduction, coherence = mean[:, 0, 0].real, mean[:, 1, 1].real, mean[:, 0, 1]
    levels = weights[:, None] * (model.bands - np.array([0, model.U]))
    kinetic = density[:, :, 0, 0].real @ levels[:, 0] + density[:, :, 1, 1].real @ levels[:, 1]
    field, slope = pulse.field(dt * np.arange(len(density)))
    hartree_fock = model.U * (valence * conduction - np.abs(coherence) ** 2)
    energy = kinetic + 2 * field * coherence.real + hartree_fock + correlation

    power = 2 * slope * coherence.real
    early = dt * STARTING @ power[:PAST]
    increments = dt * np.convolve(power, MOULTON)[PAST : len(power)]
    work = np.concatenate([early, early[-1] + np.cumsum(increments)])
    return Observables(valence, conduction, energy, work)
