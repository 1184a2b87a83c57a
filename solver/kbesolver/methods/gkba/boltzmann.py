"""The Boltzmann stage: h is frozen, and only the occupations n of its bands are kept.

The rows are then those of a stationary state, and dn/dt = -2 Re diag(u+ I u). The equation is
stiff, as fast collisions keep up a slow cooling. Chebyshev's Runge-Kutta formulas take long steps
through that, and conserve the number of particles.

References
----------
Sommeijer, Shampine and Verwer, J. Comput. Appl. Math. 88, 315.
"""

import math
from collections.abc import Callable

import numpy as np

from kbesolver.methods.gkba.collisions import Collisions, Lags
from kbesolver.methods.gkba.layout import Layout, highest_frequency
from kbesolver.methods.gkba.occupations import Occupations
from kbesolver.methods.gkba.rows import packed
from kbesolver.methods.states.relaxing import Relaxing
from kbesolver.model import DivergenceError, System
from kbesolver.model.gkba import MEMORY_CUTOFF
from kbesolver.parallel import Communicator, summed
from kbesolver.stacks import adjoint

_DELTA_WIDTHS = 5  # by which the aliases of the delta function lie beyond all transitions
_STIFFNESS = 3  # the fastest rate of any disturbance, over that of a lone state
_DAMPING, _MOST_STAGES = 2 / 13, 100
# The error of one step. It follows dt, so that a check of the step sees it with the right order.
_USUAL_TOLERANCE, _USUAL_TURN, _POWER, _LOOSEST = 1e-5, 1.2, 9, 1e-3


def chebyshev_step(
    rates_of: Callable[[np.ndarray], np.ndarray],
    first: np.ndarray,
    rate: np.ndarray,
    step: float,
    stages: int,
) -> np.ndarray:
    """From the `first` values and their `rate`: of second order, and stable to 0.65 stages^2."""
    x = 1 + _DAMPING / stages**2
    polynomials = [np.polynomial.Chebyshev.basis(j) for j in range(stages + 1)]
    value, slope, bend = (np.array([p.deriv(order)(x) for p in polynomials]) for order in range(3))
    b = (bend[2:] / slope[2:] ** 2)[np.maximum(np.arange(stages + 1) - 2, 0)]
    scaled = step * slope[-1] / bend[-1]
    older, newer = 0 * first, b[1] * scaled * rate  # less the first values
    for j in range(2, stages + 1):
        push = rates_of(first + newer) - (1 - b[j - 1] * value[j - 1]) * rate
        older, newer = newer, b[j] * (2 * (x * newer + scaled * push) / b[j - 1] - older / b[j - 2])
    return np.asarray(first + newer)


class Boltzmann:
    """Every rank steps all `occupations`, and sums its share of the lags. Collective.

    Attributes
    ----------
    step : the length of the next one.
    """

    def __init__(
        self,
        system: System,
        dt: float,
        comm: Communicator,
        occupations: Occupations,
        relaxing: Relaxing | None,
        step: float | None = None,
    ) -> None:
        """Without a `step`, it is at its beginning."""
        assert system.gkba is not None
        self.occupations, self._comm, self._relaxing = occupations, comm, relaxing
        self._fastest_relaxation = float(system.relaxation_rates[0])
        layout, width = Layout.of(system, dt), system.gkba.width
        self._collisions, self._dt = Collisions(system, layout.real), dt
        highest = highest_frequency(system, occupations.levels)
        tolerance = _USUAL_TOLERANCE * (highest * dt / _USUAL_TURN) ** _POWER
        self._tolerance = np.clip(tolerance, 1e-9 + 10 * np.finfo(layout.real).eps, _LOOSEST)
        spacing = 2 * math.pi / (highest + _DELTA_WIDTHS / width)
        lags = spacing * np.arange(
            8 * math.ceil(MEMORY_CUTOFF * width / spacing / 8)
        )  # whole blocks
        weights = spacing * system.gkba.window(lags) * np.where(lags, 1, 0.5)
        now, self._parts = system.fields(occupations.times[:1])[0], []
        for first in range(0, len(lags), layout.chunk)[comm.rank :: comm.size]:
            some = slice(first, first + layout.chunk)
            turns = np.exp(-1j * occupations.levels[..., None, None] * lags[some])
            earlier = packed(adjoint(occupations.bases)[..., None] * turns, layout.real)
            self._parts.append((earlier, Lags(lags[some], weights[some], now, now)))
        rates = self._rates(occupations.values[-1])
        if step is None:
            occupations.rates[-1] = rates
        self.step = step or dt

    def _rates(self, values: np.ndarray) -> np.ndarray:
        """dn/dt. It also notes how stiff the equation is there."""
        bases, collisions, (count, size) = self.occupations.bases, self._collisions, values.shape
        kinds = np.stack([values, 1 - values], axis=1)
        later = (bases[:, :, None] * kinds[:, None]).reshape(count, 2 * size, size)
        total = np.zeros(later.shape, complex)
        for earlier, lags in self._parts:
            total += collisions.integral(later, earlier, lags)
        total = summed(total, self._comm).reshape(count, size, 2, size)
        each = -2 * np.einsum("kaj,kaxj->kxj", bases.conj(), total).real  # -outflow and inflow
        self._stiffness = _STIFFNESS * np.abs(each).sum(axis=1).max() + self._fastest_relaxation
        rates = (kinds * each).sum(axis=1)
        if self._relaxing:
            relaxed = self._relaxing.rates(
                bases[None], values[None, ..., None] * np.eye(size, dtype=complex)
            )
            rates += relaxed[0].diagonal(0, 1, 2).real
        return np.asarray(rates)

    def advance(self) -> None:
        """By one step that meets the tolerance."""
        known, stiffness = self.occupations, self._stiffness
        time, first, rate = known.times[-1], known.values[-1], known.rates[-1]
        while self.step > self._tolerance * self._dt:
            step = min(self.step, 0.6 * _MOST_STAGES**2 / (stiffness + 1e-300), time)
            stages = 1 + int(math.sqrt(1 + 1.54 * step * stiffness))
            last = chebyshev_step(self._rates, first, rate, step, stages)
            last_rate = self._rates(last)
            error = np.abs(0.8 * (first - last) + 0.4 * step * (rate + last_rate)).max()
            gain = 0.8 * (self._tolerance / (np.nan_to_num(error, nan=1) + 1e-300)) ** (1 / 3)
            # Coarse values keep the steps alike where round-off differs, as on other ranks.
            self.step = step * 2 ** (math.floor(4 * math.log2(min(max(gain, 0.1), 10))) / 4)
            if error <= self._tolerance:
                known.times = np.append(known.times, time + step)
                known.values = np.concatenate([known.values, [last]])
                known.rates = np.concatenate([known.rates, [last_rate]])
                return
        raise DivergenceError(f"the Boltzmann stage diverges at t = {time:g}")
