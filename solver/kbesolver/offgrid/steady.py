"""Dyson's equation for a constant h and a self-energy that depends on the lag alone.

One column of G then tells all, and costs a time that is linear in its length. It takes the
trapezoidal rule, and all arrays are (point, time or lag, n, n).
"""

import numpy as np

from kbesolver.offgrid.mesh import SINGLE
from kbesolver.stacks import adjoint


def _response(
    turn: np.ndarray, kernel: np.ndarray, on: np.ndarray, source: np.ndarray
) -> np.ndarray:
    """x(t) for (d/dt + i h) x + on(t) int kernel(t - s) on(s) x(s) ds = source(t), from x = 0.

    Time counts in steps of the mesh, and `turn` is exp(-i h), as (point, n, n).
    """
    (points, count, size, _), reach = source.shape, kernel.shape[1] - 1
    earlier = kernel[:, :0:-1].transpose(0, 2, 1, 3).reshape(points, size, -1).astype(SINGLE)
    found, felt = np.zeros(source.shape, complex), np.zeros((points, count * size, size), SINGLE)
    carried = np.zeros_like(found[:, 0])  # the step's share of its first time
    for time in range(count):
        lags = min(time, reach) * size
        past = earlier[..., reach * size - lags :] @ felt[:, time * size - lags : time * size]
        rate, own = source[:, time] - on[time] * past, on[time] ** 2 / 2 * kernel[:, 0]
        found[:, time] = now = np.linalg.solve(np.eye(size) + own / 2, carried + rate / 2)
        felt[:, time * size : (time + 1) * size] = on[time] * now
        carried = turn @ (2 * now - carried)
    return found


def columns(
    turn: np.ndarray, sigma: np.ndarray, density: np.ndarray, switching: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """R and -i G^< at so many lags after the end of the `switching`, which takes rho as `density`.

    `sigma` is B^> and B^< times the step squared, as (kind, point or 1, lag, n, n).
    """
    (points, size, _), now = turn.shape, len(switching) - 1
    greater, lesser = np.broadcast_to(sigma, (2, points, *sigma.shape[2:]))
    kernel, on = greater + lesser, np.append(switching, np.ones(lags - 1))
    kick = np.zeros((points, len(on), size, size), complex)
    kick[:, 0] = np.eye(size)
    retarded = _response(turn, kernel, np.ones(lags), kick[:, :lags])
    retarded[:, 0] = np.eye(size)
    advanced = _response(turn.mT, kernel.mT, switching[::-1], kick[:, : now + 1])[:, ::-1].conj()
    noise = np.concatenate([adjoint(lesser[:, :0:-1]), lesser], axis=1)
    felt = switching[:, None, None] * advanced
    length = noise.shape[1] + now
    spectra = np.fft.fft(noise, length, axis=1) @ np.fft.fft(felt, length, axis=1)
    heard = np.fft.ifft(spectra, axis=1)[:, lesser.shape[1] - 1 :][:, : len(on)]
    source = np.zeros_like(kick)
    source[:, : heard.shape[1]] = on[: heard.shape[1], None, None] * heard
    source[:, 0] += density @ advanced[:, 0]
    return retarded, _response(turn, kernel, on, source)[:, now:]
