"""The emitted spectrum, I(w) = w^2 |int W(t) (J(t) - J(0)) exp(i w t) dt|^2.

J is the current of a cell, or dP/dt for the moment of a dipole drive. W is 1 at first, and falls to
0 as an error function over the last 40 % of the window, so that the end adds no harmonics.
"""

from dataclasses import dataclass, replace

import numpy as np

from kbesolver import Drive, Lattice, System
from kbetui.analysis.laplace import frequencies, laplace
from kbetui.analysis.time_series import TimeSeries
from kbetui.config.probing import field_drives

_FALLS_AT, _FALLS_OVER = 0.8, 0.05  # shares of the window


@dataclass(frozen=True)
class Emission:
    """
    Attributes
    ----------
    omega : from 0 on, as (w,).
    intensities : of each emitter, as (w, emitter).
    labels : of the emitters: the current's Cartesian components, and the dipole moments.
    floor : as (w,). The errors of the run could cause this intensity at most.
    carrier : the frequency of the first field that has one, else 0.
    """

    omega: np.ndarray
    intensities: np.ndarray
    labels: list[str]
    floor: np.ndarray
    carrier: float

    @property
    def total(self) -> np.ndarray:
        return np.asarray(self.intensities.sum(axis=1))


def axis_names(lattice: Lattice) -> str:
    """The letters of the Cartesian components. Without `vectors` they are the reduced ones."""
    return ("123" if lattice.vectors is None else "xyz")[: lattice.cartesian.shape[1]]


def dipoles(system: System) -> dict[str, Drive]:
    """A drive for each moment that radiates, by its name. Two pulses may share one."""
    found: list[Drive] = []
    for drive in field_drives(system):
        pairs = (np.array([drive.matrix, other.matrix]).reshape(2, -1) for other in found)
        if drive.coupling == "dipole" and all(np.linalg.matrix_rank(p) == 2 for p in pairs):
            found.append(drive)
    named = {f"dipole {system.drives.index(drive)}": drive for drive in found}
    lasers = [drive for drive in field_drives(system) if drive.polarisation is not None]
    if lasers and not system.lattice.dimensions:  # a cluster radiates along each of its axes
        along = zip("xyz", system.lattice.cell_moments, strict=True)
        named |= {f"dipole {x}": replace(lasers[-1], matrix=r) for x, r in along if r.any()}
    return named


def emission(
    system: System, currents: dict[str, TimeSeries], moments: dict[str, TimeSeries]
) -> Emission:
    """The emitted spectrum, from series of one column each, as far as their errors are finite."""
    from scipy.special import erfc

    emitters = currents | moments
    values = np.hstack([series.values - series.values[0] for series in emitters.values()])
    errors = np.hstack([series.errors for series in emitters.values()])
    end = int(np.isfinite(errors).all(axis=1).sum())
    dt = float(np.diff(next(iter(emitters.values())).times[:2])[0])
    window = erfc((np.linspace(0, 1, end) - _FALLS_AT) / _FALLS_OVER) / 2
    omega = frequencies(end, dt)
    factors = omega[:, None] ** np.array([1] * len(currents) + [2] * len(moments))
    amplitudes = factors * np.abs(laplace(window[:, None] * values[:end], dt))
    floor = ((factors * dt * (window @ errors[:end])) ** 2).sum(axis=1)
    carriers = [drive.waveform.carrier for drive in field_drives(system)]
    return Emission(omega, amplitudes**2, list(emitters), floor, next(filter(None, carriers), 0.0))
