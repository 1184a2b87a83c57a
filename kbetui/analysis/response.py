"""The linear response to a weak probing drive: the optical conductivity, or the absorption."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kbesolver import Drive, Lattice, System
from kbetui.analysis.laplace import frequencies, laplace
from kbetui.analysis.time_series import TimeSeries
from kbetui.config.probing import coupled_signals, find_probing_drive
from kbetui.errors import InputError

DAMPING = 6.0  # e-foldings from the drive's onset to the window's end
_FEWEST_DAMPINGS = 4
_FAINTEST = 0.02  # of the drive's strongest frequency; dividing by less would amplify errors
_ONSET = 1e-4  # of the drive's peak
_FEWEST_POINTS = 8


@dataclass(frozen=True)
class Response:
    """sigma = J / E to a Peierls drive, with E = -dA/dt, or chi = -P / f to a dipole drive.

    Attributes
    ----------
    omega : from 0 on, as (w,). The response is that at omega + i `broadening`.
    values : complex, as (w, component); NaN where the drive has no weight. For sigma, component 0
        is the current along the field, and the others are the transverse (Hall) ones.
    errors : likewise, from the run's errors and the window's end. They do not count nonlinearity.
    axes : the Cartesian unit vector of each component of sigma; none for chi.
    per : "cell", or where `lattice.vectors` are known "length", "area" or "volume".
    warnings : why it may not be the linear response.
    """

    omega: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    broadening: float
    axes: np.ndarray
    per: str
    warnings: list[str] = field(default_factory=list)


def _polarisation(lattice: Lattice, drive: Drive) -> np.ndarray:
    """The Cartesian vector whose projections on the lattice vectors are the drive's direction."""
    if np.iscomplexobj(drive.direction):
        raise InputError("the last drive is not linearly polarised, as a probe must be")
    return np.asarray(np.linalg.pinv(lattice.cartesian) @ np.asarray(drive.direction))


def _axes(lattice: Lattice, drive: Drive) -> np.ndarray:
    """Along the field, and then across it. In a plane, that is a quarter turn anticlockwise."""
    if not (along := _polarisation(lattice, drive)).any():
        raise InputError("the last drive has a direction of zero, so it probes nothing")
    along = along / np.linalg.norm(along)
    if lattice.dimensions == 1:
        return along[None]
    if len(along) == 2:
        return np.array([along, [-along[1], along[0]]])
    if lattice.dimensions == 2:
        normal = np.cross(*lattice.cartesian)
        normal = normal * np.sign(normal[np.abs(normal).argmax()])
    else:
        normal = np.eye(3)[2 if np.hypot(*along[:2]) > 1e-9 else 1]
    across = np.cross(normal, along)
    across /= np.linalg.norm(across)
    return np.array([along, across, np.cross(along, across)])[: lattice.dimensions]


def probed_signals(
    system: System, drive: Drive, times: np.ndarray, density: np.ndarray
) -> np.ndarray:
    """As (t, component of `Response`): the current density over the field's norm, or the moment."""
    signals, lattice = coupled_signals(system, drive, times, density), system.lattice
    if drive.coupling != "peierls":
        return signals
    density_of_current = signals @ lattice.cartesian @ _axes(lattice, drive).T / lattice.volume
    return np.asarray(density_of_current / np.linalg.norm(_polarisation(lattice, drive)))


def driven_signal(
    system: System, drive: Drive, times: np.ndarray, density: np.ndarray
) -> np.ndarray:
    """The current along a Peierls drive, or the change of the moment that a dipole couples to."""
    signal = probed_signals(system, drive, times, density)[:, 0]
    return signal if drive.coupling == "peierls" else signal - signal[0]


def _cause(drive: Drive, times: np.ndarray, omega: np.ndarray, eta: float) -> np.ndarray:
    """The transform of E, or of -f. It goes by df/dt, as f itself need not fade."""
    form, z = drive.waveform, omega + 1j * eta
    if form.shape == "delta":
        return np.full(len(z), -form.amplitude, complex)
    values, slopes = form.at(times)
    lasting = slopes[-1] if form.shape == "linear" else 0
    change = values[0] + laplace((slopes - lasting)[:, None], times[1] - times[0], eta)[:, 0]
    change += lasting * 1j / z
    return np.asarray(-change if drive.coupling == "peierls" else -1j / z * change)


def response(
    lattice: Lattice, drive: Drive, signals: TimeSeries, broadening: float | None
) -> Response:
    """From the `probed_signals` that the drive causes, as far as their errors are finite."""
    form, end = drive.waveform, int(np.isfinite(signals.errors).all(axis=1).sum())
    acting = np.abs(form.at(signals.times[:end])[0]) > _ONSET * form.peak
    first = 0 if form.shape in ("linear", "delta") else max(int(np.argmax(acting)) - 1, 0)
    if end - first < _FEWEST_POINTS or not (acting.any() or form.shape == "delta"):
        raise InputError("the probe comes too late for this window")
    times, values, errors = (
        part[first:end] for part in (signals.times, signals.values, signals.errors)
    )
    dt, span = times[1] - times[0], times[-1] - times[0]
    omega, eta = frequencies(len(times), dt), broadening or DAMPING / span
    cause = _cause(drive, times, omega, eta)[:, None]
    cause[np.abs(cause) <= _FAINTEST * np.abs(cause).max()] = np.nan
    unseen = np.abs(values[len(values) // 2 :]).max(axis=0) * np.exp(-eta * span) / eta
    error = unseen + dt * np.exp(-eta * (times - times[0])) @ errors
    axes, per = np.zeros((0, 0)), "cell"
    if drive.coupling == "peierls":
        axes = _axes(lattice, drive)
        per = per if lattice.vectors is None else ("length", "area", "volume")[len(axes) - 1]
    warnings = []
    if eta * span < _FEWEST_DAMPINGS:
        least = _FEWEST_DAMPINGS / span
        warnings.append(f"The window ends too soon for a broadening below {least:.2g}: it rings.")
    with np.errstate(invalid="ignore"):
        found = laplace(values, dt, eta) / cause
    return Response(omega, found, error / np.abs(cause), eta, axes, per, warnings)


# Their released names.
find_probe = find_probing_drive
probed_signal = driven_signal
