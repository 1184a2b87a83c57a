"""Exponential Adams weights for y' = -i eps y + F, exact in eps."""

from __future__ import annotations

import numpy as np

from kbesolver.quadrature import PAST

PREDICTOR, CORRECTOR, PHASE = 0, 1, 2

# F is interpolated in a frame that turns with this part of eps. F holds the band's own frequency
# and, through the field, the other band's; a frame in between keeps both slow.
_FRAME = 0.35


def predictor_points(U: float, dt: float) -> int:
    """S is evaluated once a step, from the prediction, and feeds back into the next one.

    That loop's gain grows with U dt and doubles with each predictor point; with PAST points it
    is unstable already at U = 1, dt = 0.1.
    """
    return 5 if abs(U) * dt <= 0.25 else 4


def _weights(turn: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Weights of F at `nodes` steps before the new point, for eps dt = `turn`."""
    abscissas, gauss = np.polynomial.legendre.leggauss(16)
    delays = (abscissas + 1) / 2
    weights = np.zeros((*turn.shape, PAST + 1), complex)
    kernel = gauss / 2 * np.exp(-1j * (1 - _FRAME) * turn[..., None] * delays)
    for node in nodes:
        others = nodes[nodes != node]
        lagrange = np.prod((delays[:, None] - others) / (node - others), axis=1)
        weights[..., node] = (kernel * lagrange).sum(axis=-1) * np.exp(-1j * _FRAME * turn * node)
    return weights


def adams_weights(energies: np.ndarray, dt: float, points: int) -> np.ndarray:
    """y_n = w[PHASE, 0] y_(n-1) + sum_m w[PREDICTOR or CORRECTOR, m] F_(n-m), for each energy.

    The predictor uses `points` past values.
    """
    turn = energies * dt
    predictor = dt * _weights(turn, 1 + np.arange(points))
    corrector = dt * _weights(turn, np.arange(PAST + 1))
    phase = np.broadcast_to(np.exp(-1j * turn)[..., None], corrector.shape)
    return np.stack([predictor, corrector, phase], axis=-2)
