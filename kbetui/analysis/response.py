"""The linear response to a weak probing drive: the optical conductivity, or the absorption."""

import math
from dataclasses import dataclass, field

import numpy as np

from kbesolver import Drive, Lattice, System
from kbesolver.model.drives import Action
from kbesolver.observables import Densities, Meter, Observables
from kbetui.analysis.laplace import frequencies, laplace
from kbetui.analysis.time_series import TimeSeries
from kbetui.config.probing import coupled_signals, find_probing_drive
from kbetui.errors import InputError

DAMPING = 6.0  # e-foldings from the drive's onset to the window's end
_FEWEST_DAMPINGS = 4
_FAINTEST = 0.02  # of the drive's strongest frequency; dividing by less would amplify errors
_ONSET, _TRACE = 1e-4, 1e-12  # of the drive's peak
_FINER, _UNRESOLVED = 8, 0.02  # samples of the drive, and the share that it may change by them
_FEWEST_POINTS = 8
_LINEAR = 0.2  # the change of rho at which two levels respond 1 % less than linearly


@dataclass(frozen=True)
class Response:
    """sigma = J / E to a Peierls drive, with E = -dA/dt, or chi = -P / f to a dipole drive.

    Attributes
    ----------
    omega : from 0 on, as (w,). The response is that at omega + i `broadening`.
    values : complex, as (w, component); NaN where the drive has no weight. For sigma, component 0
        is the current along the field, and the others are the transverse (Hall) ones.
    errors : of the values, from the run's errors and the window's end, but not from nonlinearity.
    axes : the Cartesian unit vector of each component of sigma; none for chi.
    per : "cell", or where `lattice.vectors` are known "length", "area" or "volume".
    warnings : why it may not be the linear response.
    grid_errors : the part of `errors` that the grid causes; None unless that was checked.
    """

    omega: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    broadening: float
    axes: np.ndarray
    per: str
    warnings: list[str] = field(default_factory=list)
    grid_errors: np.ndarray | None = None


def _require_linear(drive: Drive) -> None:
    if drive.turns:
        raise InputError("the last drive is not linearly polarised, as a probe must be")


def _polarisation(lattice: Lattice, drive: Drive) -> np.ndarray:
    """The Cartesian vector whose projections on the lattice vectors are the drive's direction."""
    _require_linear(drive)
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


def _as_components(lattice: Lattice, drive: Drive, current: np.ndarray) -> np.ndarray:
    """The current density along the `_axes` over the field's norm, from the current per cell."""
    density_of_current = current @ lattice.cartesian @ _axes(lattice, drive).T / lattice.volume
    return np.asarray(density_of_current / np.linalg.norm(_polarisation(lattice, drive)))


def probed_signals(
    system: System,
    drive: Drive,
    times: np.ndarray,
    density: Densities,
    bath_current: np.ndarray | float = 0.0,
    seen: Observables | None = None,
) -> np.ndarray:
    """As (t, component of `Response`): the current density over the field's norm, or the moment."""
    signals = coupled_signals(system, drive, times, density, bath_current, seen)
    is_current = drive.on(system).drives_current
    return _as_components(system.lattice, drive, signals) if is_current else signals


def kicked_signals(system: System, drive: Drive, first: np.ndarray) -> np.ndarray | float:
    """The area that `probed_signals` have at t = 0 itself, given rho(0+) as (k, n, n)."""
    if not drive.on(system).drives_current:
        return 0.0
    return _as_components(system.lattice, drive, Meter(system, 1).kicked_charge(first))


def driven_signal(
    system: System,
    drive: Drive,
    times: np.ndarray,
    density: Densities,
    bath_current: np.ndarray | float = 0.0,
    seen: Observables | None = None,
) -> np.ndarray:
    """The current along a Peierls drive, or the change of the moment that a dipole couples to."""
    signal = probed_signals(system, drive, times, density, bath_current, seen)[:, 0]
    return signal if drive.on(system).drives_current else signal - signal[0]


def saturates(probed: np.ndarray, unprobed: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a probe moves rho, as (t, k, n, n), by more than a linear response allows.

    A weak field does so if it is resonant for long enough. The change counts against the range of
    the occupations, and each k by its own share of the response.
    """
    contrast = np.ptp(np.linalg.eigvalsh(unprobed[0]))
    squares = (np.abs(probed - unprobed) ** 2).sum(axis=(2, 3))
    allowed = (_LINEAR * contrast) ** 2 * squares @ weights
    return bool(contrast > _TRACE and (squares**2 @ weights > allowed).any())


def _cause(action: Action, times: np.ndarray, eta: float, finer: int = 1) -> np.ndarray:
    """The transform of E, or of -f, from samples that are so much `finer` than the times."""
    form, dt = action.form, times[1] - times[0]
    z = frequencies(len(times), dt) + 1j * eta
    if form.kick:
        return np.full(len(z), -form.amplitude, complex)
    if form.slope:
        field = form.amplitude * (1j / z) ** 2
    else:  # what stays at the end need not fade, and is taken exactly
        values = form.at(times[0] + dt / finer * np.arange(finer * len(times)))[0]
        lasting = 0 if form.carrier and not form.is_pulse else values[-1]
        field = (
            laplace((values - lasting)[:, None], dt / finer, eta)[: len(z), 0] + lasting * 1j / z
        )
    return np.asarray(
        field * (1j * z if action.is_potential else 1) * (1 if action.drives_current else -1)
    )


def _within(sizes: np.ndarray, reach: float) -> np.ndarray:
    """The largest value so many rows around each. Two grids' spectra cross by chance."""
    from scipy.ndimage import maximum_filter1d

    return np.asarray(maximum_filter1d(sizes, 2 * math.ceil(reach) + 1, axis=0))


def response(
    system: System,
    drive: Drive,
    signals: TimeSeries,
    broadening: float | None,
    kicked: np.ndarray | float = 0.0,
    of_grid: np.ndarray | None = None,
) -> Response:
    """From the `probed_signals` that the drive causes, as far as their errors are finite, and its
    `kicked_signals`. `of_grid` is the grid's error in the first of those signals."""
    action, lattice = drive.on(system), system.lattice
    _require_linear(drive)
    form, end = drive.waveform, int(np.isfinite(signals.errors).all(axis=1).sum())
    sizes, at_once = np.abs(form.at(signals.times[:end])[0]), form.slope or form.kick
    onset, trace = (
        0 if at_once else int(np.argmax(sizes > s * form.peak)) for s in (_ONSET, _TRACE)
    )
    if end - onset < _FEWEST_POINTS or not (at_once or sizes.max() > _ONSET * form.peak):
        raise InputError("the probe comes too late for this window")
    # The transform begins where nothing moves, as no polynomial follows the foot of a pulse.
    used = slice(max(trace - _FEWEST_POINTS, 0), end)
    times, values, errors = signals.times[used], signals.values[used], signals.errors[used]
    dt, span = times[1] - times[0], times[-1] - signals.times[onset]
    omega, eta = frequencies(len(times), dt), broadening or DAMPING / span
    cause, exact_cause = (_cause(action, times, eta, finer)[:, None] for finer in (1, _FINER))
    cause[np.abs(cause) <= _FAINTEST * np.abs(cause).max()] = np.nan
    damping = np.exp(-eta * (times - times[0]))
    unseen = np.abs(values[len(values) // 2 :]).max(axis=0) * damping[-1] / eta
    error = unseen + dt * damping[onset - used.start :] @ errors[onset - used.start :]
    axes, per = np.zeros((0, 0)), "cell"
    if action.drives_current:
        axes = _axes(lattice, drive)
        per = per if lattice.vectors is None else ("length", "area", "volume")[len(axes) - 1]
    warnings = []
    if eta * span < _FEWEST_DAMPINGS:
        least = _FEWEST_DAMPINGS / span
        warnings.append(f"The window ends too soon for a broadening below {least:.2g}: it rings.")
    with np.errstate(invalid="ignore"):
        found = (laplace(values, dt, eta) + kicked) / cause
    unresolved = np.abs(exact_cause - cause) / np.abs(cause)
    if np.nanmax(unresolved[omega * dt < 1], initial=0) > _UNRESOLVED:
        warnings.append("The probe is too short for this time step; lower solver.dt.")
    errors = error / np.abs(cause) + unresolved * np.abs(found)
    if of_grid is None:
        return Response(omega, found, errors, eta, axes, per, warnings)
    known, apart = of_grid[used], np.zeros_like(values)
    apart[: len(known)] = known
    later = np.abs(of_grid).max(axis=0) * damping[min(len(known), len(times) - 1)] / eta
    of_grid = (_within(np.abs(laplace(apart, dt, eta)), eta / omega[1]) + later) / np.abs(cause)
    return Response(omega, found, errors + of_grid, eta, axes, per, warnings, of_grid)


# Their released names.
find_probe = find_probing_drive
probed_signal = driven_signal
