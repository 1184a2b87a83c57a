"""The starting square [0, PAST)^2, by fixed-point iteration with polynomial quadrature."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbesolver.model import DivergenceError, System
from kbesolver.parallel import SingleRank
from kbesolver.quadrature import PAST, STARTING
from kbesolver.selfenergy.evaluation import SelfEnergy

_MAX_ITERATIONS = 300


@dataclass(frozen=True)
class StartingSquare:
    """Two-time arrays have the axes (k, component, t, t', n, n), the others (t, k, n, n)."""

    green: np.ndarray
    sigma: np.ndarray
    rates: np.ndarray
    density: np.ndarray
    density_rates: np.ndarray
    collisions: np.ndarray


def _flip(matrices: np.ndarray) -> np.ndarray:
    return -matrices.conj().swapaxes(-1, -2)


def _both(stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if stored.shape[1] == 2:
        return stored[:, :1], stored[:, 1:]
    return stored, stored[..., ::-1, ::-1].conj() * np.array([[1, -1], [-1, 1]])


def _convolve(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    size = left.shape[-1]

    def flat(square: np.ndarray) -> np.ndarray:
        return square.swapaxes(3, 4).reshape(*square.shape[:2], size * PAST, size * PAST)

    product = flat(left) @ flat(right)
    return product.reshape(*product.shape[:2], PAST, size, PAST, size).swapaxes(3, 4)


def _collision_integral(green: np.ndarray, sigma: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """I^X(t, t') = int_0^t (S^> - S^<) G^X + int_0^t' S^X (G^< - G^>)."""
    retarded = -np.subtract(*_both(sigma)) * weights[:, :, None, None]
    advanced = np.subtract(*_both(green)) * weights.T[:, :, None, None]
    return _convolve(retarded, green) + _convolve(sigma, advanced)


def solve_starting_square(system: System, dt: float) -> StartingSquare:
    times, index, weights = dt * np.arange(PAST), np.arange(PAST), dt * STARTING
    self_energy, drives = SelfEnergy(system, dt, PAST * PAST, SingleRank()), system.fields(times)[0]
    levels, states = np.linalg.eigh(system.picture)
    basis = states[:, None, None, None]
    adjoint, turns = basis.conj().swapaxes(-1, -2), np.exp(-1j * levels[:, None] * times[:, None])
    frame = turns[:, None, :, None, :, None] * turns.conj()[:, None, None, :, None, :]
    unit = np.eye(system.orbitals)
    offsets = np.array([0, -1j])[: system.components, None, None, None, None] * unit
    initial = 1j * adjoint @ system.initial_density[:, None, None, None] @ basis
    external = np.array([system.driven(drives, n) for n in range(PAST)])
    external -= system.picture + system.energy_zero * unit
    lower = (index[:, None] >= index)[:, :, None, None]

    green = basis @ (frame * (initial + offsets)) @ adjoint
    for _ in range(_MAX_ITERATIONS):
        density = -1j * green[:, 0, index, index].swapaxes(0, 1)
        mean_field = (1 + drives.interaction)[:, None, None] * system.mean_field(density)
        field = (external + mean_field[:, None]).swapaxes(0, 1)
        sigma = np.moveaxis(self_energy.of_square(np.moveaxis(green, 2, 0)), 0, 2)
        integral = _collision_integral(green, sigma, weights)
        rates = -1j * (field[:, None, :, None] @ green + integral)

        # In the picture of eps every derivative is a plain polynomial integral.
        slope = adjoint @ rates @ basis / frame
        diagonal_slope = slope[:, 0, index, index] + _flip(slope[:, 0, index, index])
        diagonal = initial[:, 0, 0] + np.einsum("ts,ksab->ktab", weights, diagonal_slope)
        rise = np.einsum("ts,kxsjab->kxtjab", weights, slope, optimize=True)
        rise -= rise[:, :, index, index][:, :, None]
        updated = basis @ (frame * (diagonal[:, None, None] + offsets + rise)) @ adjoint
        updated = np.where(lower, updated, _flip(updated).swapaxes(2, 3))

        change = np.abs(updated - green).max()
        if change < 2e-15 * (1 + system.orbitals):
            own_rates = rates[:, 0, index, index].swapaxes(0, 1)
            collisions = integral[:, 0, index, index].swapaxes(0, 1)
            density_rates = -1j * (own_rates + _flip(own_rates))
            return StartingSquare(green, sigma, rates, density, density_rates, collisions)
        if not change < 1e3:
            break
        green = updated
    raise DivergenceError("the first steps diverge: dt is too large for this interaction or drive")
