"""Keeping the time steps stable.

S is evaluated from the predicted row, and so feeds the predictor's error back into the next step.
That loop's gain grows with dt times the strength of the self-energy, and with the order of each
extrapolation. It also grows with the time for which G stays coherent, which only the run can tell.
So the orders are chosen beforehand, and the predictor's errors are watched: if they start to
zigzag, or rho does, each step is corrected a second time, with S from the first correction, and the
continuation turns cautious.
"""

import math
from typing import NamedTuple

import numpy as np

from kbesolver.model import DivergenceError, System
from kbesolver.parallel import Communicator, gathered
from kbesolver.snapshot import LEAF


class Orders(NamedTuple):
    """How many past points the predictor uses, and the continuation past the newest time."""

    predictor: int
    continuation: int


# Both were measured by bisecting dt on the Bethe lattice with and without U and phonons, on a
# chain, on a dimer and on the paper's ring.
_SHARE_OF_U = 0.5  # U acts like a hybridisation of 0.4 to 0.8 times its size
# By the largest feedback times dt at which they are stable.
_ORDERS_UP_TO = {0.04: Orders(6, 7), 0.11: Orders(5, 7), 0.155: Orders(5, 6)}
CAUTIOUS = Orders(4, 5)

WATCHED_EVERY = 4  # steps
# The error changes from row to row by its own size times the radians that it turns. From here on
# that is too fast for anything that the step resolves.
_ZIGZAG = 1.2
_NOISE = 1e-7  # a smaller error may be round-off, which zigzags too
_HIGH_PASS = 8  # the order of the differences of rho that leave only what alternates
_STRETCH, _STRETCHES = 12, 4  # steps, and how often in a row a zigzag must grow over as many
RECENT = _STRETCH * _STRETCHES + _HIGH_PASS  # times of rho that are looked at
_RUNAWAY = 1.0  # an error as large as the row


def feedback(system: System) -> float:
    """How strongly an error in G returns through S, as an energy."""
    if impurities := system.impurities:  # each flavour adds to the pseudo-particles' S
        flavours = max(len(impurities.flavours(one)) for one in range(len(impurities)))
        return math.sqrt(flavours) * impurities.hybridisation
    interaction = _SHARE_OF_U * system.strongest_coupling if system.correlated else 0.0
    return math.hypot(interaction, *(term.feedback(system) for term in system.terms))


def stable_orders(system: System, dt: float) -> Orders:
    gain = feedback(system) * dt
    return next((orders for most, orders in _ORDERS_UP_TO.items() if gain <= most), CAUTIOUS)


def largest_stable_step(system: System) -> float:
    """A longer one is likely to need a second pass."""
    strength = feedback(system)
    return max(_ORDERS_UP_TO) / strength if strength else math.inf


class Watch:
    """The predictor's errors so far.

    Attributes
    ----------
    predictor_errors : relative to the row, as (t,); zero for the rows that are not watched.
    """

    def __init__(self, system: System, dt: float, capacity: int, compression: float) -> None:
        self._system, self._dt, self._compression = system, dt, compression
        self.predictor_errors = np.zeros(capacity)

    def finds_zigzag(self, n: int, squares: np.ndarray) -> bool:
        """`squares` are the sums over row n of G, its error and that one's change."""
        row, error, change = np.sqrt(squares)
        self.predictor_errors[n] = error / row
        if not error < _RUNAWAY * row:
            raise DivergenceError(f"the solution diverges at t = {n * self._dt:g}")
        # A smooth error can pass through zero, so the change is held against the earlier ones too.
        recent = self.predictor_errors[n - 2 * WATCHED_EVERY : n + 1].max()
        noise = max(_NOISE, self._compression)
        return self._system.scatters and bool(change / row > _ZIGZAG * recent > noise)

    def finds_growing_zigzag(self, density: np.ndarray, comm: Communicator) -> bool:
        """In each rank's rho so far. If that is smooth, it shows long before the predictor's."""
        recent = density[-RECENT:]
        if not self._system.scatters or len(recent) < RECENT:
            return False
        lower = np.diff(recent, _HIGH_PASS - 1, axis=0)
        changes = np.abs([lower[1:] - lower[:-1], lower[1:]])
        own = changes.reshape(1, 2, _STRETCHES, _STRETCH * recent[0].size).max(axis=3, initial=0)
        sizes, lower_sizes = gathered(own, comm.size, comm).max(axis=0)
        alternates = (sizes > _ZIGZAG * lower_sizes).all() and (
            sizes[1:] > _ZIGZAG * sizes[:-1]
        ).all()
        return bool(alternates and sizes[-1] / 2**_HIGH_PASS > max(_NOISE, self._compression))

    def explained(self, error: DivergenceError, memory_error: float) -> DivergenceError:
        """With its cause. The first rows are never compressed, so their errors are the step's."""
        if memory_error > max(self._compression, self.predictor_errors[:LEAF].max()):
            return DivergenceError(f"{error}: the memory is too short for this system", "memory")
        if (
            self._compression > self.predictor_errors[:LEAF].max() > 0
            and self.predictor_errors[LEAF:].any()
        ):
            cause = "the compression of the history is too loose for so coherent a system"
            return DivergenceError(f"{error}: {cause}", "compression")
        cause = "dt is too large for these bands, baths and drives, or for this interaction"
        return DivergenceError(f"{error}: {cause}")
