"""What acts on the system for t > 0: a shape f(t), and how it couples."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from statistics import NormalDist
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from kbesolver.model import checks
from kbesolver.model.checks import ModelError
from kbesolver.model.lattice import Lattice
from kbesolver.model.spline import spline_through

Form = Literal["step", "ramp", "gaussian", "sine", "linear", "table", "delta"]
Coupling = Literal["dipole", "peierls", "interaction", "bias", "phonon"]
_NEGLIGIBLE = 1e-3  # of a pulse's area, and in radians
_GAUSS_NODES = 6  # in each step
_KINK = 1e-2  # share of the steepest slope


@dataclass(frozen=True, eq=False)
class Waveform:
    """f(t), which is `amplitude` times:

    step      1
    ramp      x^3 (10 - 15 x + 6 x^2), where x runs from 0 to 1 over `width` around `center`
    gaussian  exp(-(t - center)^2 / 2 width^2) cos(frequency (t - center) + phase)
    sine      cos(frequency t + phase) times the ramp
    linear    t, which as a Peierls phase is a DC field
    table     a cubic spline through `times` and `values`, without overshoot; constant beyond them
    delta     delta(t), all of which acts at t = 0+

    A shape ignores what it does not name. A ramp that begins at t = 0 has center = width / 2.
    """

    shape: Form
    amplitude: float = 1.0
    center: float = 0.0
    width: float = 1.0
    frequency: float = 0.0
    phase: float = 0.0
    times: Sequence[float] = ()
    values: Sequence[float] = ()

    def __post_init__(self) -> None:
        checks.choice("shape", self.shape, get_args(Form))
        for name in ("amplitude", "center", "width", "frequency", "phase"):
            checks.settle(self, **{name: checks.number(name, getattr(self, name))})
        checks.settle(
            self,
            times=checks.reals("times", self.times),
            values=checks.reals("values", self.values),
        )
        if self.shape in ("gaussian", "ramp", "sine"):
            checks.positive("width", self.width)
        if self.shape == "table":
            increasing = all(earlier < later for earlier, later in pairwise(self.times))
            if len(self.times) < 2 or not increasing:
                raise ModelError("times", "a table needs two times or more, which increase")
            checks.require_shape("values", self.values, (len(self.times),), "the times")

    @cached_property
    def _curve(self) -> tuple[Any, np.ndarray]:
        return spline_through(np.array(self.times), np.array(self.values))

    @property
    def rough_times(self) -> np.ndarray:
        """Those of a table around which a plain spline would overshoot."""
        return self._curve[1]

    def _ramp(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.clip((times - self.center) / self.width + 0.5, 0, 1)
        return x**3 * (10 - 15 * x + 6 * x**2), 30 * (x * (1 - x)) ** 2 / self.width

    def complex_at(self, times: np.ndarray) -> np.ndarray:
        """f and its first two derivatives, as (3, t). A Gaussian has exp(i ...) for its cosine."""
        if self.shape != "gaussian":
            return np.array([*self.at(times), 0 * times], complex)
        delay = times - self.center
        turn = self.frequency * delay + self.phase
        wave = self.amplitude * np.exp(-0.5 * (delay / self.width) ** 2 + 1j * turn)
        rate = 1j * self.frequency - delay / self.width**2
        return np.array([wave, wave * rate, wave * (rate**2 - 1 / self.width**2)])

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f and df/dt for t > 0, each shaped as `times`."""
        if self.shape == "gaussian":
            value, slope, _ = self.complex_at(times).real
            return value, slope
        if self.shape == "ramp":
            value, slope = self._ramp(times)
        elif self.shape == "sine":
            ramp, rise = self._ramp(times)
            wave = np.exp(1j * (self.frequency * times + self.phase))
            value, slope = ramp * wave.real, rise * wave.real - ramp * self.frequency * wave.imag
        elif self.shape == "linear":
            value, slope = np.asarray(times, float), np.ones(len(times))
        elif self.shape == "table":
            inside = np.clip(times, self.times[0], self.times[-1])
            value = self._curve[0](inside)
            slope = np.where(inside == times, self._curve[0](inside, 1), 0)
        else:
            value = np.full(len(times), 1.0 if self.shape == "step" else 0.0)
            slope = np.zeros(len(times))
        return self.amplitude * value, self.amplitude * slope

    def area(self, times: np.ndarray) -> np.ndarray:
        """The integral of f from 0 up to each of these ascending times, which resolve it."""
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
        steps = np.diff(times, prepend=0)
        places = times[:, None] + np.outer(steps, (nodes - 1) / 2)
        return np.cumsum(self.at(places.ravel())[0].reshape(places.shape) @ weights * steps / 2)

    @property
    def peak(self) -> float:
        """A bound on |f|, a delta's weight, or the slope of a linear f, which has no bound."""
        return abs(self.amplitude) * (max(map(abs, self.values)) if self.shape == "table" else 1)

    def peak_until(self, t_max: float) -> float:
        """`peak`, but a bound on a linear f too."""
        return self.peak * (t_max if self.shape == "linear" else 1)

    @property
    def rate(self) -> float:
        """How fast f changes, as an angular frequency."""
        if self.shape == "table" and self.peak:
            slopes = self.at(np.array(self.times))[1]
            secants = self.amplitude * np.diff(self.values) / np.diff(self.times)
            return float(np.abs([*slopes, *secants]).max() / self.peak)
        if self.shape == "gaussian":
            return abs(self.frequency) + 1 / self.width
        if self.shape == "ramp":  # which is close to half a period of a cosine
            return 3 / self.width
        if self.shape == "sine":
            return abs(self.frequency) + 3 / self.width
        return 0.0

    def has_kink_before(self, t_max: float) -> bool:
        """A table is constant outside its times, so its slope may jump at either end.

        Its curvature jumps at the `rough_times`.
        """
        if self.shape != "table":
            return False
        ends = np.array([self.times[0], self.times[-1]])
        steep = np.abs(self.at(ends)[1]) > _KINK * self.peak * self.rate
        return bool((steep & (ends > 0) & (ends < t_max)).any() or (self.rough_times < t_max).any())

    def acts_until(self, t_max: float) -> float:
        """When all but a negligible part of the change of f before `t_max` is done."""
        if not self.peak or self.shape in ("step", "delta"):
            return 0.0
        if self.shape == "linear" or (self.shape == "sine" and self.frequency):
            begins = self.center - self.width / 2 if self.shape == "sine" else 0
            return t_max if begins < t_max else 0.0
        if self.shape == "gaussian":
            envelope = NormalDist(self.center, self.width)
            area = abs(self.amplitude) * self.width * math.sqrt(2 * math.pi)
            before_the_end = envelope.cdf(t_max) - _NEGLIGIBLE / max(area, 1)
            return envelope.inv_cdf(before_the_end) if before_the_end > envelope.cdf(0) else 0.0
        ramp = self.center + self.width * np.linspace(-0.5, 0.5, 101)
        times = np.minimum(self.times if self.shape == "table" else ramp, t_max)
        values = self.at(times)[0]
        moving = np.flatnonzero(np.abs(values - values[-1]) > _NEGLIGIBLE * min(self.peak, 1))
        return max(float(times[moving[-1] + 1]), 0.0) if len(moving) else 0.0


@dataclass(frozen=True, eq=False)
class Drive:
    """A waveform f(t) and its coupling:

    dipole       adds f(t) sum_ab matrix_ab c+_a c_b in each cell
    peierls      multiplies h_ab(R) by exp(i f(t) direction.(R + r_b - r_a))
    interaction  scales U and V by 1 + f(t)
    bias         raises every level of a lead by f(t), and so its chemical potential too
    phonon       scales the coupling of all phonons by 1 + f(t)

    Parameters
    ----------
    matrix : of a dipole, Hermitian, as (n, n). With spinors it may be in the indices of G.
    direction : of Peierls phases, in reduced coordinates, as (direction,).
    term : of a bias, the place of its lead among the system's terms.
    polarisation : see `laser`.
    """

    coupling: Coupling
    waveform: Waveform
    matrix: ArrayLike = 0.0
    direction: ArrayLike = 0.0
    term: int | None = None
    polarisation: ArrayLike | None = None

    @classmethod
    def laser(cls, lattice: Lattice, waveform: Waveform, polarisation: ArrayLike) -> Drive:
        """The Cartesian A = Re(polarisation f), for a Gaussian f with exp(i ...) for its cosine.

        It gives Peierls phases, and E = -dA/dt adds E.r for the lattice's `dipoles` r.
        """
        jones = checks.array("polarisation", [*np.ravel(polarisation), 0, 0][:3], complex)
        direction = lattice.cartesian @ jones[: lattice.cartesian.shape[1]]
        return cls("peierls", waveform, direction=direction, polarisation=jones)

    def __post_init__(self) -> None:
        checks.choice("coupling", self.coupling, get_args(Coupling))
        checks.instance("waveform", self.waveform, Waveform)
        matrix = checks.array("matrix", self.matrix, complex)
        direction = checks.array(
            "direction", self.direction, float if self.polarisation is None else complex
        )
        direction = direction if direction.imag.any() else direction.real
        if self.polarisation is not None and self.waveform.shape != "gaussian":
            raise ModelError("waveform.shape", "must be gaussian for a laser")
        if self.waveform.shape == "delta" and self.coupling != "dipole":
            raise ModelError("waveform.shape", "a delta needs the dipole coupling", "use a step")
        if self.coupling == "dipole":
            if not (matrix.ndim or matrix):
                raise ModelError("matrix", "is missing")
            matrix = np.atleast_2d(matrix)
            checks.require_hermitian("matrix", matrix)
        checks.settle(self, matrix=matrix, direction=direction)

    def check(self, lattice: Lattice) -> None:
        """Raise a `ModelError` if this does not suit the lattice."""
        if self.coupling == "dipole":
            size = lattice.orbitals
            checks.require_shape("matrix", self.matrix, (size, size), "the orbitals")
        if self.coupling == "peierls":
            if not lattice.dimensions:
                raise ModelError(
                    "", "a cluster has no direction for Peierls phases", "use a dipole"
                )
            if not (np.ndim(self.direction) or self.direction):
                raise ModelError("direction", "is missing")
            shape = (lattice.dimensions,)
            checks.require_shape("direction", self.direction, shape, "the lattice's directions")


@dataclass(frozen=True)
class Fields:
    """The sum of the drives that act on the system itself, at some times.

    Attributes
    ----------
    dipole : what is added to h, as (t, n, n).
    potential : the vector potential A, as (t, direction).
    interaction : f in the interaction's strength 1 + f, as (t,).
    electric : the lasers' Cartesian E, as (t, 3).
    phonon : f in the phonons' coupling, as (t,).
    """

    dipole: np.ndarray
    potential: np.ndarray
    interaction: np.ndarray
    electric: np.ndarray
    phonon: np.ndarray

    def changes(self) -> np.ndarray:
        """How often any drive has changed up to each time."""
        moves = [np.diff(part, axis=0).reshape(len(part) - 1, -1) for part in vars(self).values()]
        return np.append(0, np.cumsum(np.column_stack(moves).any(axis=1)))

    @classmethod
    def of(
        cls, drives: Sequence[Drive], strengths: np.ndarray, orbitals: int, dimensions: int
    ) -> Fields:
        """`strengths` is each drive's f and df/dt, or the next two, as (drive, 2, time)."""
        count = strengths.shape[2]
        electric = np.zeros((count, 3))
        dipole = np.zeros((count, orbitals, orbitals), complex)
        potential, (interaction, phonon) = np.zeros((count, dimensions)), np.zeros((2, count))
        for drive, (values, slopes) in zip(drives, strengths, strict=True):
            if drive.polarisation is not None:
                electric -= np.outer(slopes, np.asarray(drive.polarisation)).real
            if drive.coupling == "dipole":
                dipole += values.real[:, None, None] * np.asarray(drive.matrix)
            elif drive.coupling == "peierls":
                potential += (values[:, None] * np.asarray(drive.direction)).real
            elif drive.coupling == "interaction":
                interaction += values.real
            elif drive.coupling == "phonon":
                phonon += values.real
        return cls(dipole, potential, interaction, electric, phonon)
