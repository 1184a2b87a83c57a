"""When the drives have settled: from then on they are constant, or repeat."""

import math
from typing import NamedTuple

import numpy as np

from kbesolver.model.drives import Action
from kbesolver.model.waveform import Waveform

_SAME = 1e-3  # share of a table's swing within which it counts as repeating
_SAMPLES = 4  # for each row of a table
_FEWEST_PERIODS = 3
_REFINEMENTS = 4


class Periodicity(NamedTuple):
    """From the time `since` on, H(t) has only multiples of these angular `frequencies`."""

    since: float
    frequencies: tuple[float, ...] = ()

    @property
    def period(self) -> float:
        """The longest, or 0 if H is constant."""
        return 2 * math.pi / min(self.frequencies) if self.frequencies else 0.0


def _last_deviation(times: np.ndarray, deviations: np.ndarray, allowed: float) -> float:
    late = np.flatnonzero(np.abs(deviations) > allowed)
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


def _of_table(form: Waveform, t_max: float, bloch: np.ndarray) -> Periodicity | None:
    times = np.linspace(0, t_max, _SAMPLES * len(form.times) + 64)
    values, slopes = form.at(times)
    late = slice(len(times) // 2, None)
    straight = _last_deviation(times, values - values[-1] - slopes[-1] * (times - t_max), _SAME)
    if len(bloch) and straight < t_max / 2:
        return Periodicity(straight, tuple(abs(slopes[-1]) * bloch))
    if (period := _period(form, times[late])) is None:
        return None
    # Against the last period, or a slow drift would pass from one period to the next.
    last = form.at(t_max - (t_max - times) % period)[0]
    since = _last_deviation(times, values - last, _SAME * np.ptp(values[late]))
    return Periodicity(since, (2 * math.pi / period,)) if since < t_max / 2 else None


def periodicity_of(action: Action, t_max: float) -> Periodicity:
    """Up to `t_max`. A drive that has not settled by then has that as its `since`."""
    form, spans = action.form, np.unique(action.spans.round(9))
    bloch = spans[spans > 0]  # the frequencies of the hoppings, if f(t) = t
    if not (until := form.acts_until(t_max)):
        return Periodicity(0.0)
    if form.carrier and not form.is_pulse:
        return Periodicity(min(max(form.center + form.width / 2, 0), t_max), (form.carrier,))
    if form.slope and action.drives_current:
        return Periodicity(0.0, tuple(form.peak * bloch))
    if form.shape == "table" and form.times[-1] >= t_max:
        repeating = _of_table(form, t_max, bloch)
        if repeating and repeating.since < until:
            return repeating
    return Periodicity(until)
