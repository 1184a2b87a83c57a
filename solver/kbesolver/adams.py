"""Exponential Adams formulas for y' = -i eps y + F, which are exact in eps.

y_n = exp(-i eps dt) y_(n-1) + sum_m w_m F_(n-m)

The predictor has m from 1 on, and the corrector m from 0 to PAST.
"""

import numpy as np

from kbesolver.quadrature import PAST

PREDICTOR, CORRECTOR, PHASE = 0, 1, 2
# The matrices of `Adams.implicit`. With J for I without the new row, and `known` for the
# corrector's past terms:  G = ON_KNOWN known + ON_INTEGRAL J,  and F = -i (INSTANT G + J).
ON_KNOWN, ON_INTEGRAL, INSTANT = 0, 1, 2

# F is interpolated in a frame that turns with this part of eps. F holds the band's own frequency
# and, through the field, the other band's; a frame in between keeps both slow.
FRAME = 0.35
_GAUSS_NODES = 16  # integrate a step's polynomial and phase to round-off


def _weights(turn: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Weights of F at `nodes` steps before the new point, for eps dt = `turn`."""
    abscissas, gauss = np.polynomial.legendre.leggauss(_GAUSS_NODES)
    delays = (abscissas + 1) / 2
    weights = np.zeros((*turn.shape, PAST + 1), complex)
    kernel = gauss / 2 * np.exp(-1j * (1 - FRAME) * turn[..., None] * delays)
    for node in nodes:
        others = nodes[nodes != node]
        lagrange = np.prod((delays[:, None] - others) / (node - others), axis=1)
        weights[..., node] = (kernel * lagrange).sum(axis=-1) * np.exp(-1j * FRAME * turn * node)
    return weights


def adams_weights(energies: np.ndarray, dt: float, points: int) -> np.ndarray:
    """For each energy eps, as (..., PREDICTOR or CORRECTOR or PHASE, m).

    The predictor uses `points` past values.
    """
    turn = energies * dt
    predictor = dt * _weights(turn, 1 + np.arange(points))
    corrector = dt * _weights(turn, np.arange(PAST + 1))
    phase = np.broadcast_to(np.exp(-1j * turn)[..., None], corrector.shape)
    return np.stack([predictor, corrector, phase], axis=-2)


def explicit_parts(n: int, weights: np.ndarray, last: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """The prediction of y_n, and the corrector without its F_n, as (2, *last.shape).

    `weights` are the `adams_weights` of energies as (i, j), and `last` is y_(n-1) as (i, j, ...).
    `ring` has F_m at [i, j or 0, m % PAST].
    """
    back = (n - 1 - np.arange(PAST)) % PAST + 1
    past = weights[:, :, [PREDICTOR, CORRECTOR]][..., back] @ ring.reshape(*ring.shape[:3], -1)
    both = past + weights[:, :, PHASE, :1, None] * last.reshape(*last.shape[:2], 1, -1)
    return np.moveaxis(both, 2, 0).reshape(2, *last.shape)


class Adams:
    """The formulas where eps is a Hermitian matrix at each k, given as (k, n, n).

    Attributes
    ----------
    matrices : `adams_weights` as (k, formula, m, n, n).
    """

    def __init__(self, static: np.ndarray, dt: float, points: int) -> None:
        levels, states = np.linalg.eigh(static)
        weights = adams_weights(levels, dt, points)
        self.predictor_points = points
        self.matrices = np.einsum("kac,kcfm,kbc->kfmab", states, weights, states.conj(), order="C")
        self._newest, self._unit = -1j * self.matrices[:, CORRECTOR, 0], np.eye(static.shape[-1])

    def implicit(self, instant: np.ndarray) -> np.ndarray:
        """Solves the corrector, where F_n holds -i `instant` G_n. Returns (k, 3, n, n)."""
        result = np.empty((len(instant), 3, *instant.shape[1:]), complex)
        if instant.shape[-1] == 1:  # LAPACK is slow to call
            result[:, ON_KNOWN] = inverse = 1 / (1 - self._newest * instant)
        else:
            result[:, ON_KNOWN] = inverse = np.linalg.inv(self._unit - self._newest @ instant)
        result[:, ON_INTEGRAL], result[:, INSTANT] = inverse @ self._newest, instant
        return result
