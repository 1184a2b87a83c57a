"""When the drives have settled: from then on they are constant, or repeat."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kbesolver.model.drives import Drive, Waveform
from kbesolver.model.lattice import Lattice

_SAME = 1e-3  # share of a table's swing within which it counts as repeating
_SAMPLES = 4  # for each row of a table
_FEWEST_PERIODS = 3
_REFINEMENTS = 4


class Rhythm(NamedTuple):
    """From the time `since` on, H(t) has only multiples of these angular `frequencies`."""

    since: float
    frequencies: tuple[float, ...] = ()

    @property
    def period(self) -> float:
        """The longest, or 0 if H is constant."""
        return 2 * math.pi / min(self.frequencies) if self.frequencies else 0.0


def _last_miss(times: np.ndarray, misses: np.ndarray, allowed: float) -> float:
    late = np.flatnonzero(np.abs(misses) > allowed)
    return float(times[min(late[-1] + 1, len(times) - 1)]) if len(late) else 0.0


def _period(form: Waveform, times: np.ndarray) -> float | None:
    """The shift under which a table at these even times is most like itself."""
    values = form.at(times)[0]
    spectrum = np.fft.rfft(values - values.mean(), 2 * len(times))
    likeness = np.fft.irfft(np.abs(spectrum) ** 2)[: len(times) * 2 // _FEWEST_PERIODS]
    if not len(unlike := np.flatnonzero(likeness < 0)):
        return None
    period = float(times[unlike[0] + likeness[unlike[0] :].argmax()] - times[0])
    for _ in range(_REFINEMENTS):
        earlier, slope = form.at(times - period)
        period -= (values - earlier) @ slope / max(slope @ slope, 1e-300)
    return period if period > 0 else None


def _table_rhythm(form: Waveform, t_max: float, bloch: np.ndarray) -> Rhythm | None:
    times = np.linspace(0, t_max, _SAMPLES * len(form.times) + 64)
    values, slopes = form.at(times)
    late = slice(len(times) // 2, None)
    straight = _last_miss(times, values - values[-1] - slopes[-1] * (times - t_max), _SAME)
    if len(bloch) and straight < t_max / 2:
        return Rhythm(straight, tuple(abs(slopes[-1]) * bloch))
    if (period := _period(form, times[late])) is None:
        return None
    # Against the last period, or a slow drift would pass from one period to the next.
    last = form.at(t_max - (t_max - times) % period)[0]
    since = _last_miss(times, values - last, _SAME * np.ptp(values[late]))
    return Rhythm(since, (2 * math.pi / period,)) if since < t_max / 2 else None


def _bloch_frequencies(drive: Drive, lattice: Lattice) -> np.ndarray:
    """Those with which the hoppings turn, if f(t) = t."""
    if drive.coupling != "peierls":
        return np.zeros(0)
    turns = np.unique(np.abs(lattice.bonds.spans @ np.asarray(drive.direction)).round(9))
    return np.asarray(turns[turns > 0])


def rhythm_of(drive: Drive, lattice: Lattice, t_max: float) -> Rhythm:
    """Up to `t_max`. A drive that has not settled by then has that as its `since`."""
    form, bloch = drive.waveform, _bloch_frequencies(drive, lattice)
    if not (until := form.acts_until(t_max)):
        return Rhythm(0.0)
    if form.shape == "sine" and form.frequency:
        return Rhythm(min(max(form.center + form.width / 2, 0), t_max), (abs(form.frequency),))
    if form.shape == "linear" and drive.coupling == "peierls":
        return Rhythm(0.0, tuple(form.peak * bloch))
    if form.shape == "table" and form.times[-1] >= t_max:
        repeating = _table_rhythm(form, t_max, bloch)
        if repeating and repeating.since < until:
            return repeating
    return Rhythm(until)
