"""The linear response to a weak probing drive: the optical conductivity, or the absorption."""

from __future__ import annotations

import numpy as np

from kbesolver import Drive, System
from kbesolver.observables import Meter
from kbetui.errors import InputError

_DAMPING = 6.0  # e-foldings from the drive's onset to the window's end
_FAINTEST = 0.02  # of the drive's strongest frequency; dividing by less would amplify errors


def find_probing_drive(system: System) -> Drive | None:
    """The last drive that is a field."""
    fields = [d for d in system.drives if d.coupling in ("dipole", "peierls") and d.waveform.peak]
    return fields[-1] if fields else None


def current(system: System, times: np.ndarray, density: np.ndarray) -> np.ndarray:
    """-dH/dA per cell as (t, direction), for rho as (t, distinct k, n, n)."""
    return Meter(system, 1.0).hopping(times, density)[1]


def driven_signal(
    system: System, drive: Drive, times: np.ndarray, density: np.ndarray
) -> np.ndarray:
    """The current along a Peierls drive, or the moment that a dipole drive couples to."""
    if drive.coupling == "peierls":
        direction = np.asarray(drive.direction, float)
        return np.asarray(current(system, times, density) @ direction / (direction @ direction))
    moment = np.einsum(
        "ab,k,tkba->t", np.asarray(drive.matrix), system.weights, density, optimize=True
    ).real
    return np.asarray(system.lattice.spin * (moment - moment[0]))


def response(drive: Drive, times: np.ndarray, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """w >= 0, and sigma(w) = j / E for a Peierls drive, or chi(w) = -P / f for a dipole.

    Both are at w + i eta, with eta = 6 over the time from the drive to the end, and are NaN where
    the drive has no weight.
    """
    dt, form = times[1] - times[0], drive.waveform
    field = form.at(times)[0]
    first = 0 if form.shape == "linear" else int(np.argmax(np.abs(field) > 1e-4 * form.peak))
    if len(times) - first < 8 or not (field.any() or form.shape == "delta"):
        raise InputError("the probe comes too late for this window")
    delays, count = times[first:] - times[first], 8 * (len(times) - first)
    omega, eta = 2 * np.pi * np.fft.rfftfreq(count, dt), _DAMPING / delays[-1]
    weights = dt * np.exp(-eta * delays)
    weights[:3] *= 3 / 8, 7 / 6, 23 / 24  # Gregory's end correction
    answer, cause = np.fft.rfft(np.array([signal[first:], field[first:]]) * weights, count).conj()
    if form.shape == "delta":
        cause = np.full(len(omega), form.amplitude)
    elif form.shape == "step":
        cause = form.amplitude * (1j / (omega + 1j * eta))
    elif form.shape == "linear":
        cause = form.amplitude * (1j / (omega + 1j * eta)) ** 2
    cause = cause * (1j * (omega + 1j * eta) if drive.coupling == "peierls" else -1)
    driven = np.abs(cause) > _FAINTEST * np.abs(cause).max()
    return omega, np.where(driven, answer / np.where(driven, cause, 1), np.nan)


# Their released names.
find_probe = find_probing_drive
probed_signal = driven_signal
