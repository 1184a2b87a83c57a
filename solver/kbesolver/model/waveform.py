"""The shape f(t) of a drive."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from statistics import NormalDist
from typing import Any, Literal, get_args

import numpy as np

from kbesolver.model import checks
from kbesolver.model.checks import ModelError
from kbesolver.model.spline import spline_through

Form = Literal["step", "ramp", "gaussian", "sine", "linear", "table", "delta"]
_NEGLIGIBLE = 1e-3  # of a pulse's area, and in radians
_GAUSS_NODES = 6  # in each step
_KINK = 1e-2  # share of the steepest slope
_SMALL = 0.02  # of a table's peak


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
    A table's `quadrature` is its imaginary part, which only a laser has a use for.

    Attributes
    ----------
    kick, constant, slope : the amplitude of a delta, of a step and of a linear f; 0 for the others.
    carrier : the angular frequency of an f that oscillates; 0 for the others.
    is_pulse : f is smooth, and dies out on both sides of `center`.
    """

    shape: Form
    amplitude: float = 1.0
    center: float = 0.0
    width: float = 1.0
    frequency: float = 0.0
    phase: float = 0.0
    times: Sequence[float] = ()
    values: Sequence[float] = ()
    quadrature: Sequence[float] = ()
    kick: float = field(init=False, repr=False)
    constant: float = field(init=False, repr=False)
    slope: float = field(init=False, repr=False)
    carrier: float = field(init=False, repr=False)
    is_pulse: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        checks.choice("shape", self.shape, get_args(Form))
        for name in ("amplitude", "center", "width", "frequency", "phase"):
            checks.settle(self, **{name: checks.number(name, getattr(self, name))})
        checks.settle(
            self,
            times=checks.reals("times", self.times),
            values=checks.reals("values", self.values),
            quadrature=checks.reals("quadrature", self.quadrature),
        )
        if self.shape in ("gaussian", "ramp", "sine"):
            checks.positive("width", self.width)
        if self.shape == "table":
            increasing = all(earlier < later for earlier, later in pairwise(self.times))
            if len(self.times) < 2 or not increasing:
                raise ModelError("times", "a table needs two times or more, which increase")
            checks.require_shape("values", self.values, (len(self.times),), "the times")
            if self.quadrature:
                checks.require_shape("quadrature", self.quadrature, (len(self.times),), "the times")
        # What kind of f it is, so that nobody need ask for its shape.
        checks.settle(
            self,
            kick=self.amplitude * (self.shape == "delta"),
            constant=self.amplitude * (self.shape == "step"),
            slope=self.amplitude * (self.shape == "linear"),
            carrier=abs(self.frequency) * (self.shape in ("gaussian", "sine")),
            is_pulse=self.shape == "gaussian",
        )

    @cached_property
    def _curve(self) -> tuple[Any, np.ndarray]:
        return spline_through(np.array(self.times), np.array(self.values))

    @cached_property
    def _parts(self) -> list[Waveform]:
        """The real and the imaginary part of a table that has both."""
        both = (self.values, self.quadrature) if self.quadrature and self.shape == "table" else ()
        return [replace(self, values=values, quadrature=()) for values in both]

    @property
    def rough_times(self) -> np.ndarray:
        """The times of a table around which a plain spline would overshoot."""
        return self._curve[1]

    def _ramp(self, times: np.ndarray) -> np.ndarray:
        x = np.clip((times - self.center) / self.width + 0.5, 0, 1)
        bell = x * (1 - x) / self.width
        value, bend = x**3 * (10 - 15 * x + 6 * x**2), 60 * bell * (1 - 2 * x) / self.width
        return np.array([value, 30 * self.width * bell**2, bend])

    def _derivatives(self, times: np.ndarray) -> np.ndarray:
        """`complex_at` for an amplitude of 1."""
        if self.shape == "gaussian":
            delay = times - self.center
            turn = self.frequency * delay + self.phase
            wave = np.exp(-0.5 * (delay / self.width) ** 2 + 1j * turn)
            rate = 1j * self.frequency - delay / self.width**2
            return np.array([wave, wave * rate, wave * (rate**2 - 1 / self.width**2)])
        if self.shape == "ramp":
            return self._ramp(times)
        if self.shape == "sine":
            (ramp, rise, bend), iw = self._ramp(times), 1j * self.frequency
            factors = [ramp, rise + iw * ramp, bend + 2 * iw * rise + iw**2 * ramp]
            return np.asarray((np.array(factors) * np.exp(iw * times + 1j * self.phase)).real)
        if self._parts:
            real, imaginary = (part._derivatives(times) for part in self._parts)
            return real + 1j * imaginary
        if self.shape == "table":
            inside = np.clip(times, self.times[0], self.times[-1])
            value, slope, bend = (self._curve[0](inside, order) for order in range(3))
            return np.array([value, slope * (inside == times), bend * (inside == times)])
        zero = np.zeros(len(times))
        if self.shape == "linear":
            return np.array([times, zero + 1, zero])
        return np.array([zero + (self.shape == "step"), zero, zero])

    def complex_at(self, times: np.ndarray) -> np.ndarray:
        """f and its first two derivatives, as (3, t). A Gaussian has exp(i ...) for its cosine."""
        return np.asarray(self.amplitude * self._derivatives(times), complex)

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """f and df/dt for t > 0, each shaped as `times`."""
        value, slope, _ = self.amplitude * self._derivatives(np.asarray(times, float)).real
        return value, slope

    def area(self, times: np.ndarray) -> np.ndarray:
        """The integral of f from 0 up to each of these ascending times, which resolve it."""
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES)
        steps = np.diff(times, prepend=0)
        places = times[:, None] + np.outer(steps, (nodes - 1) / 2)
        return np.cumsum(self.at(places.ravel())[0].reshape(places.shape) @ weights * steps / 2)

    @cached_property
    def peak(self) -> float:
        """A bound on |f|, a delta's weight, or the slope of a linear f, which has no bound."""
        if self._parts:
            return math.hypot(*(part.peak for part in self._parts))
        return abs(self.amplitude) * (max(map(abs, self.values)) if self.shape == "table" else 1)

    def peak_until(self, t_max: float) -> float:
        """A bound on |f| up to `t_max`, or a delta's weight."""
        return self.peak * (t_max if self.shape == "linear" else 1)

    @cached_property
    def rate(self) -> float:
        """How fast f changes, as an angular frequency."""
        if self._parts and self.peak:
            return math.hypot(*(part.rate * part.peak for part in self._parts)) / self.peak
        if self.shape == "table" and self.peak:
            slopes = self.at(np.array(self.times))[1]
            secants = self.amplitude * np.diff(self.values) / np.diff(self.times)
            return float(np.abs([*slopes, *secants]).max() / self.peak)
        if self.shape in ("ramp", "sine"):  # a ramp is close to half a period of a cosine
            return self.carrier + 3 / self.width
        return self.carrier + 1 / self.width if self.is_pulse else 0.0

    def breaks(self, dt: float) -> np.ndarray:
        """The times at which a derivative of f jumps, but not those of a table finer than `dt`."""
        if self.shape in ("ramp", "sine"):
            return self.center + self.width * np.array([-0.5, 0.5])
        if self.shape != "table":
            return np.zeros(0)
        gaps = np.diff(self.times, prepend=-np.inf, append=np.inf)
        return np.array(self.times)[np.maximum(gaps[:-1], gaps[1:]) > dt / 2]

    def has_kink_before(self, t_max: float) -> bool:
        """A table is constant outside its times, so its slope may jump at either end.

        Its curvature jumps at the `rough_times`.
        """
        if self._parts or self.shape != "table":
            return any(part.has_kink_before(t_max) for part in self._parts)
        ends = np.array([self.times[0], self.times[-1]])
        steep = np.abs(self.at(ends)[1]) > _KINK * self.peak * self.rate
        return bool((steep & (ends > 0) & (ends < t_max)).any() or (self.rough_times < t_max).any())

    def acts_until(self, t_max: float) -> float:
        """When all but a negligible part of the change of f before `t_max` is done."""
        if self._parts:
            return max(part.acts_until(t_max) for part in self._parts)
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

    def doubts(self, t_max: float) -> Iterator[str]:
        """Why f may not be what was meant. Each text follows the drive's name."""
        if self.is_pulse and self.center < 3 * self.width:
            yield ".center is less than 3 widths, so t = 0 cuts the pulse off"
        if self.shape == "table":
            last, end = self.amplitude * self.values[-1], self.times[-1]
            if (
                end < t_max
                and abs(last) > _SMALL * self.peak
                and self.values[-1] != self.values[-2]
            ):
                yield (
                    f"'s table ends at t = {end:g}, and f stays at {last:.3g} from there; "
                    "if that is meant, repeat the last value"
                )
            if len(rough := self.rough_times):
                yield (
                    f"'s table is too coarse for a smooth curve from t = {rough[0]:g} on, "
                    "so it is joined there without overshoot; give more points"
                )
        if not self.acts_until(t_max) and self.acts_until(np.finfo(float).max) > t_max:
            yield f" acts only after the last time, t = {t_max:g}"
        elif self.is_pulse and self.peak and self.center > t_max + self.width:
            yield f" peaks at t = {self.center:g}, well after the last time, t = {t_max:g}"
