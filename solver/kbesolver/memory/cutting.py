"""When to cut the memory, and how far."""

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from kbesolver.calibration import (
    FED_BACK,
    LAGS_PER_READ_STEP,
    LARGEST_PACKING_ERROR,
    LONGEST_INTERVAL,
    MEMORY_AIM,
    PACKING_SHARE,
    SHORTER,
    SHORTEST_MEMORY,
    SPENT_IDLY,
    WORTH_CUTTING,
)
from kbesolver.memory.error import MemoryErrors
from kbesolver.memory.estimator import CutError, CutEstimator
from kbesolver.model import Memory, System
from kbesolver.snapshot import LEAF, Cut


def _interval(length: int) -> int:
    """The steps from one cut of this memory to the next."""
    return min(int(np.clip(length // 2, SHORTEST_MEMORY, LONGEST_INTERVAL)), length) // LEAF * LEAF


class Cutter:
    """All lengths are in steps, and multiples of LEAF. Without a `memory`, it makes no cut.

    Attributes
    ----------
    cuts, errors : those so far.
    """

    def __init__(self, memory: Memory | None, system: System, dt: float, capacity: int) -> None:
        self._system, self._dt = system, dt
        self._tolerance, self._planned = 0.0, capacity
        self._least: float = math.inf
        if memory:
            self._tolerance = memory.tolerance
            self._planned = max(capacity, round(memory.until / dt))
            least = math.ceil(min(memory.time / dt, capacity) / LEAF - 1e-9) * LEAF
            self._least = max(least, SHORTEST_MEMORY if memory.tolerance else LEAF)
        self._settles_at = system.periodicity(self._planned * dt).since if memory else 0.0
        self.cuts: list[Cut] = []
        self.errors = MemoryErrors()
        self._next = self._next_reading = 0
        self._followed: tuple[dict[int, Cut], np.ndarray] | None = None

    def follow(self, cuts: list[Cut], errors: MemoryErrors) -> None:
        """Make these cuts and no others."""
        self._followed = {cut.row: cut for cut in cuts}, errors.table

    @property
    def horizon(self) -> int:
        return self.cuts[-1].horizon if self.cuts else 0

    @property
    def may_cut(self) -> bool:
        return self._least < self._planned

    @property
    def _length(self) -> int:
        return self.cuts[-1].row - self.horizon if self.cuts else 0

    @property
    def packing_error(self) -> float:
        """The relative error with which the lines of the last cut may be stored."""
        return float(min(PACKING_SHARE * self.errors.table[-1, 1], LARGEST_PACKING_ERROR))

    def _is_calm(self, n: int) -> bool:
        """Whether all that is remembered came after the drives had settled."""
        settled = min(self._settles_at, self._system.acts_until(n * self._dt))
        return settled <= self.horizon * self._dt

    def _allows(self, reading: CutError, n: int, share: float) -> bool:
        """The error up to now is spent, so it does not count."""
        coming = MemoryErrors().with_reading(n, *reading).overall(max(self._planned, n + 1))
        return coming <= share * self._tolerance

    def _longest(self, n: int) -> int | None:
        """The longest memory that a cut could now leave, if the next is to find as much."""
        remembered = n - self.horizon
        lengths = range(remembered - LEAF, 0, -LEAF)
        length = next((one for one in lengths if one + _interval(one) <= remembered), 0)
        return length if length >= self._least else None

    def _chosen(self, n: int, read: Callable[[int], CutError]) -> int | None:
        """The length to cut to. None lets the memory grow."""
        if (length := self._longest(n)) is None:
            return None
        if not self._tolerance:
            return int(self._least)
        if not self._allows(read(length), n, MEMORY_AIM):
            return None
        shorter = int(max(SHORTER * length // LEAF * LEAF, self._least))
        # A shorter memory must leave room to spare, so that the length stays put.
        return shorter if self.cuts and self._allows(read(shorter), n, MEMORY_AIM / 2) else length

    def decide(self, n: int, new_estimator: Callable[[], CutEstimator | None]) -> bool:
        """With n points solved, add a cut if it is time for one. Collective.

        `new_estimator` gives None where S vanishes.
        """
        if self._followed:
            by_row, readings = self._followed
            if n in by_row:
                self.cuts.append(by_row[n])
                self.errors = MemoryErrors(readings[readings[:, 0] <= n])
            return n in by_row
        if n % LEAF or n < self._next:
            return False
        length = self._longest(n)
        too_late = self._tolerance and WORTH_CUTTING * n > self._planned
        if not self.cuts and (length is None or too_late):
            return False
        steady = length is None or (length == self._length and self._is_calm(n))
        if n >= self._next_reading or not steady:
            length = self._measure(n, new_estimator())
        if length:
            self._cut(n, length)
        self._next = n + _interval(length or n - self.horizon)
        return bool(length)

    def _measure(self, n: int, estimator: CutEstimator | None) -> int | None:
        @cache
        def read(length: int) -> CutError:
            if estimator is None:
                return CutError(0, 0)
            error, drift = estimator.read(length, length + _interval(length))
            gain = FED_BACK if any(term.is_lattice for term in self._system.terms) else 1
            return CutError(gain * error, gain * drift)

        length = self._chosen(n, read)
        kept = length or n - self.horizon
        if length or self.cuts:
            error, drift = read(kept)
            least = min(self._tolerance / 2, SPENT_IDLY)
            self.errors = self.errors.with_reading(n, max(error, least), drift)
        self._next_reading = n + max(kept, estimator.lags // LAGS_PER_READ_STEP if estimator else 0)
        return length

    def _cut(self, n: int, length: int) -> None:
        """The tail must begin after the lines that it takes in, and no earlier than before."""
        first, last = self.horizon, self.cuts[-1] if self.cuts else None
        most = min((n - first) // 2, n + 1 - (last.tail_row if last else 0))
        horizon = min(n - length, first + most // LEAF * LEAF)
        lags = n - horizon + 1
        if last and SHORTER * lags < last.lags < lags and last.lags >= horizon - first:
            lags = last.lags  # so that the strip goes on
        self.cuts.append(Cut(n, first, horizon, lags))

    def state(self) -> dict[str, np.ndarray]:
        state = {"next_cut": np.array([self._next, self._next_reading])}
        if self.cuts:
            state |= {"cuts": np.array(self.cuts), "memory_errors": self.errors.table}
        return state

    def load_state(self, state: Mapping[str, Any]) -> None:
        if "next_cut" in state:
            self._next, self._next_reading = state["next_cut"][()].tolist()
        if "cuts" in state:
            self.cuts = [Cut(*cut) for cut in state["cuts"][()].tolist()]
            self.errors = MemoryErrors(state["memory_errors"][()])
