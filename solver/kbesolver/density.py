"""The time diagonal: d rho/dt = -i [h, rho] - (I + I+), with I = I^<(t, t).

Stepping this equation, and not the two-time one, conserves the particle number to round-off.
It costs O(nk) a step, so every rank solves it for all k and the mean field needs no messages.
The constant energies eps are integrated exactly; `field` is h - eps.
"""

from __future__ import annotations

import numpy as np

from kbesolver.adams import CORRECTOR, PHASE, PREDICTOR
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.model import Model, Pulse
from kbesolver.quadrature import PAST

_MAX_ITERATIONS = 100


def picture_energies(model: Model, pulse: Pulse) -> np.ndarray:
    """eps: the diagonal of the Hartree-Fock Hamiltonian at t = 0+, at each distinct k."""
    return model.bands + model.U * pulse.initial_density()[1, 1].real * np.array([1, -1])


@kernel
def predict_density(
    n: int, adams: np.ndarray, density: np.ndarray, rates: np.ndarray, known: np.ndarray
) -> None:
    """Predict density[n], and leave in `known` the corrector's terms from the past."""
    for k in range(density.shape[1]):
        for a in range(2):
            for b in range(2):
                weights = adams[k, a, b]
                predicted = corrected = weights[PHASE, 0] * density[n - 1, k, a, b]
                for back in range(1, PAST + 1):
                    rate = rates[(n - back) % PAST, k, a, b]
                    predicted += weights[PREDICTOR, back] * rate
                    corrected += weights[CORRECTOR, back] * rate
                density[n, k, a, b], known[k, a, b] = predicted, corrected


@helper
def _mean_field(
    rho: np.ndarray, weights: np.ndarray, start: np.ndarray, U: float, drive: float
) -> tuple[float, complex, float]:
    valence = conduction = 0.0
    coherence = 0j
    for k in range(len(rho)):
        valence += weights[k] * (rho[k, 0, 0] - start[0, 0]).real
        conduction += weights[k] * (rho[k, 1, 1] - start[1, 1]).real
        coherence += weights[k] * rho[k, 0, 1]
    return U * conduction, drive - U * coherence, U * valence


@kernel
def correct_density(
    n: int,
    adams: np.ndarray,
    U: float,
    drive: float,
    weights: np.ndarray,
    collisions: np.ndarray,
    known: np.ndarray,
    density: np.ndarray,
    rates: np.ndarray,
    field: np.ndarray,
) -> bool:
    """Solve the implicit step for density[n] and field[n]. False if it is not physical."""
    rho, rate = density[n], rates[n % PAST]
    change = largest = 0.0
    for _ in range(_MAX_ITERATIONS):
        h_vv, h_vc, h_cc = _mean_field(rho, weights, density[0, 0], U, drive)
        change = largest = 0.0
        for k in range(len(rho)):
            coherence, inversion = rho[k, 0, 1], (rho[k, 1, 1] - rho[k, 0, 0]).real
            transfer = 2 * (h_vc * coherence.conjugate()).imag
            scattering = collisions[k, 0, 1] + collisions[k, 1, 0].conjugate()
            rate[k, 0, 0] = transfer - 2 * collisions[k, 0, 0].real
            rate[k, 1, 1] = -transfer - 2 * collisions[k, 1, 1].real
            rate[k, 0, 1] = -1j * ((h_vv - h_cc) * coherence + h_vc * inversion) - scattering
            rate[k, 1, 0] = rate[k, 0, 1].conjugate()
            for a in range(2):
                for b in range(2):
                    value = known[k, a, b] + adams[k, a, b, CORRECTOR, 0] * rate[k, a, b]
                    difference = value - rho[k, a, b]
                    change += abs(difference.real) + abs(difference.imag)
                    largest = max(largest, abs(value.real), abs(value.imag))
                    rho[k, a, b] = value
        if change < 1e-15 * len(rho):
            break
    h_vv, h_vc, h_cc = _mean_field(rho, weights, density[0, 0], U, drive)
    field[n, 0, 0], field[n, 0, 1] = h_vv, h_vc
    field[n, 1, 0], field[n, 1, 1] = h_vc.conjugate(), h_cc
    return change < 1e-10 and largest < 1.5
