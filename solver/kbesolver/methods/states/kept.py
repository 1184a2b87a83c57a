"""The states that a solve keeps: all, or ever more sparsely if they would fill the disk."""

from collections.abc import Iterator

import numpy as np

from kbesolver.methods.states.collocation import State
from kbesolver.snapshot import Record

_ENTRIES_AT_ONCE = 1 << 20  # of a saved record


class KeptStates:
    """Those of every `stride`-th time and the newest, at some k. When the room is used up, the
    stride doubles.

    Attributes
    ----------
    times : the indices of the kept times.
    arrays : the `states`, and the `occupations` if they change, each as (k, room, n, n).
    """

    def __init__(self, momenta: int, size: int, room: int, dissipates: bool) -> None:
        names = ["states", "occupations"][: 1 + dissipates]
        self.arrays = {name: np.zeros((momenta, room, size, size), complex) for name in names}
        self.times, self.stride, self._room = list[int](), 1, room

    def _thin_out(self) -> None:
        self.stride *= 2
        self.times = self.times[::2]
        for values in self.arrays.values():
            for slot in range(1, len(self.times)):  # all at once would take a copy
                values[:, slot] = values[:, 2 * slot]

    def add(self, time: int, state: State) -> None:
        if self.times and self.times[-1] % self.stride:
            self.times.pop()
        if len(self.times) == self._room:
            self._thin_out()
        for name, values in self.arrays.items():
            values[:, len(self.times)] = getattr(state, name)
        self.times.append(time)

    @property
    def nbytes(self) -> int:
        return sum(values[:, : len(self.times)].nbytes for values in self.arrays.values())

    def records(self, first: int, count: int) -> Iterator[Record]:
        """If these k begin at the `first` of so many."""
        for name, values in self.arrays.items():
            at_once = max(_ENTRIES_AT_ONCE // values[:1].size, 1) if len(values) else 1
            for slot in range(0, len(values), at_once):
                some, rows = values[slot : slot + at_once, : len(self.times)], (first + slot, count)
                yield Record(f"propagator/{name}", some, {}, rows, grows_along=1)
