"""Green's functions that are known exactly, and that our solver has no part in.

Each function takes the times and returns G^< and G^> as (t, t', a, b).
"""

from functools import reduce
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def _from_amplitudes(occupied, empty):
    """G^< = i <occupied(t') | occupied(t)>, and likewise; both are (t, a, state)."""
    products = (np.einsum("tam,sbm->tsab", v, v.conj(), optimize=True) for v in (occupied, empty))
    return 1j * next(products), -1j * next(products)


def _integrate(change, start, times):
    span = times[0], times[-1]
    return solve_ivp(change, span, start, "DOP853", times, rtol=1e-11, atol=1e-13).y.T


def hubbard_quench(times, sites, before, after, tilt=0.0, shown=2):
    """A half-filled chain in its ground state at U = `before` and a `tilt`, then at U = `after`."""
    lower, sign, count = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1]), 2 * sites
    c = [
        reduce(np.kron, [sign] * j + [lower] + [np.eye(2)] * (count - j - 1)) for j in range(count)
    ]
    n = [one.T @ one for one in c]
    hopping = sum(-a.T @ b for spin in (c[:sites], c[sites:]) for a, b in pairwise(spin))
    half = np.eye(2**count) / 2
    pairs = sum((n[j] - half) @ (n[sites + j] - half) for j in range(sites))
    field = sum(tilt * (j % sites - (sites - 1) / 2) * n[j] for j in range(count))
    start = np.linalg.eigh(hopping + hopping.T + before * pairs + field)[1][:, 0]
    energies, states = np.linalg.eigh(hopping + hopping.T + after * pairs)
    turn = np.exp(-1j * np.outer(times, energies))

    def moved(operator):
        return (turn * (states.T @ start)) @ (states.T @ operator @ states).T * turn.conj()

    removed = np.stack([moved(one) for one in c[:shown]], axis=1)
    added = np.stack([moved(one.T) for one in c[:shown]], axis=1)
    return _from_amplitudes(removed, added.conj())


def level_in_bath(times, energy, coupling, filled, beta=5.0, drive=0.0, frequency=1.0):
    """A level at the end of a thermal chain, too long for an echo. The level's energy may swing."""
    size = int(1.1 * times[-1]) + 30
    bonds = np.array([coupling] + [1.0] * (size - 2))[:, None]

    def change(t, flat):
        propagator, result = flat.reshape(size, size), np.zeros((size, size), complex)
        result[0] = (energy + drive * np.sin(frequency * t)) * propagator[0]
        result[1:] += bonds * propagator[:-1]
        result[:-1] += bonds * propagator[1:]
        return -1j * result.ravel()

    rows = _integrate(change, np.eye(size, dtype=complex).ravel(), times)[:, :size]
    levels, states = np.linalg.eigh(np.diag(bonds[1:, 0], -1))
    rows = np.column_stack([rows[:, 0], rows[:, 1:] @ states])[:, None]
    occupations = np.array([filled, *(1 / (1 + np.exp(beta * levels)))])
    return _from_amplitudes(rows * np.sqrt(occupations), rows * np.sqrt(1 - occupations))


def _two_levels(times, field, upper, damping=0.0):
    """h = field(t, rho) . sigma, from the occupation `upper` of the first level."""
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    occupations = np.array([upper, 1 - upper])

    def change(t, flat):
        propagator = flat.reshape(2, 2)
        rho = (propagator * occupations) @ propagator.conj().T
        return -1j * (np.tensordot(field(t, rho), pauli, 1) @ propagator).ravel()

    rows = _integrate(change, np.eye(2, dtype=complex).ravel(), times).reshape(-1, 2, 2)
    fading = np.exp(-damping * np.abs(times[:, None] - times))[..., None, None]
    both = _from_amplitudes(rows * np.sqrt(occupations), rows * np.sqrt(1 - occupations))
    return both[0] * fading, both[1] * fading


def periodic_drive(times, gap, amplitude, frequency, damping=0.0):
    """Two levels under a linearly polarised field that never ends."""
    return _two_levels(
        times, lambda t, _: (amplitude * np.cos(frequency * t), 0, gap / 2), 0.0, damping
    )


def mean_field_instability(times, gap, attraction, seed):
    """Two levels in their own mean field, which amplifies a kick if 2 attraction > gap."""

    def field(t, rho):
        return seed * np.exp(-4 * (t - 1) ** 2) - 2 * attraction * rho[0, 1].real, 0, gap / 2

    return _two_levels(times, field, 0.0)


def filling_level(times, first, last, rate, energy=1.0, damping=0.1):
    """A damped level whose occupation follows the logistic curve from `first` to `last`."""
    occupations = last / (1 + (last / first - 1) * np.exp(-rate * times))
    lag = times[:, None] - times
    wave = 1j * np.exp(-1j * energy * lag - damping * np.abs(lag))[..., None, None]
    earlier = occupations[np.minimum(*np.indices(lag.shape))][..., None, None]
    return wave * earlier, wave * (earlier - 1)
