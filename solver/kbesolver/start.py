"""The starting square [0, PAST)^2, by fixed-point iteration with polynomial quadrature."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbesolver.density import picture_energies
from kbesolver.model import DivergenceError, Model, Pulse
from kbesolver.parallel import SingleRank
from kbesolver.quadrature import PAST, STARTING
from kbesolver.selfenergy import LANES, SelfEnergy

_MAX_ITERATIONS = 300


@dataclass(frozen=True)
class StartingSquare:
    """Two-time arrays have the axes (k, component, t, t', 2, 2), the others (t, [k,] 2, 2)."""

    green: np.ndarray
    sigma: np.ndarray
    rates: np.ndarray
    density: np.ndarray
    density_rates: np.ndarray
    collisions: np.ndarray
    field: np.ndarray


def _flip(matrices: np.ndarray) -> np.ndarray:
    return -matrices.conj().swapaxes(-1, -2)


def _both(stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if stored.shape[1] == 2:
        return stored[:, :1], stored[:, 1:]
    return stored, stored[..., ::-1, ::-1].conj() * np.array([[1, -1], [-1, 1]])


def _convolve(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    def flat(square: np.ndarray) -> np.ndarray:
        return square.swapaxes(3, 4).reshape(*square.shape[:2], 2 * PAST, 2 * PAST)

    product = flat(left) @ flat(right)
    return product.reshape(*product.shape[:2], PAST, 2, PAST, 2).swapaxes(3, 4)


def _collision_integral(green: np.ndarray, sigma: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """I^X(t, t') = int_0^t (S^> - S^<) G^X + int_0^t' S^X (G^< - G^>)."""
    retarded = -np.subtract(*_both(sigma)) * weights[:, :, None, None]
    advanced = np.subtract(*_both(green)) * weights.T[:, :, None, None]
    return _convolve(retarded, green) + _convolve(sigma, advanced)


def solve_starting_square(model: Model, pulse: Pulse, dt: float) -> StartingSquare:
    times, index, weights = dt * np.arange(PAST), np.arange(PAST), dt * STARTING
    self_energy = SelfEnergy(model, PAST * LANES, SingleRank())
    turns = np.exp(-1j * picture_energies(model, pulse)[:, None, :] * times[:, None])
    row_turns = turns[:, None, :, None, :, None]
    frame = row_turns * turns.conj()[:, None, None, :, None, :]
    offsets = np.array([0, -1j])[: model.components, None, None, None, None] * np.eye(2)
    initial = pulse.initial_density()
    drive = pulse.field(times)[0][:, None, None] * np.array([[0, 1], [1, 0]])
    lower = (index[:, None] >= index)[:, :, None, None]

    green = frame * (1j * initial + offsets)
    for _ in range(_MAX_ITERATIONS):
        density = -1j * green[:, 0, index, index].swapaxes(0, 1)
        mean = np.einsum("tkab,k->tab", density, model.multiplicity / model.nk)
        mean -= np.diag(initial.diagonal())
        field = drive + model.U * (np.einsum("taa->t", mean)[:, None, None] * np.eye(2) - mean)
        sigma = np.moveaxis(self_energy.of_square(np.moveaxis(green, 2, 0)), 0, 2)
        integral = _collision_integral(green, sigma, weights)
        rates = -1j * (field[:, None] @ green + integral)

        # In the picture of eps every derivative is a plain polynomial integral.
        slope = rates / frame
        diagonal_slope = slope[:, 0, index, index] + _flip(slope[:, 0, index, index])
        diagonal = 1j * initial + np.einsum("ts,ksab->ktab", weights, diagonal_slope)
        rise = np.einsum("ts,kxsjab->kxtjab", weights, slope)
        rise -= rise[:, :, index, index][:, :, None]
        updated = frame * (diagonal[:, None, None] + offsets + rise)
        updated = np.where(lower, updated, _flip(updated).swapaxes(2, 3))

        change = np.abs(updated - green).max()
        if change < 4e-15:
            density_rates = -1j * diagonal_slope * frame[:, 0, index, index]
            collisions = integral[:, 0, index, index]
            return StartingSquare(
                green,
                sigma,
                rates,
                density,
                density_rates.swapaxes(0, 1),
                collisions.swapaxes(0, 1),
                field,
            )
        if not change < 1e3:
            break
        green = updated
    raise DivergenceError("the first steps diverge: dt is too large for this U or pulse")
