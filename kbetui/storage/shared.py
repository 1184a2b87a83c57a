"""A solved window on all ranks, of which only rank 0 has the file open."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from kbesolver.parallel import Communicator
from kbetui.common.twotime import KINDS
from kbetui.storage.green import StoredGreen
from kbetui.storage.records import MemoryGroup

_AT_EACH_K = (*KINDS, "forgotten", "restart", "screening", "phonons", "propagator")


class SharedGreen(StoredGreen):
    """Collective. The other ranks hold just the k-points that they have fetched."""

    def __init__(self, stored: StoredGreen | None, comm: Communicator) -> None:
        outline = comm.bcast(stored and MemoryGroup(stored.group, emptied=_AT_EACH_K))
        super().__init__(stored.group if stored else outline)
        self._comm = comm
        if self.grid.propagated and comm.rank:
            self.group["propagator"]["states"] = {}

    def _deliver_states(self, momenta: list[int]) -> None:
        comm = self._comm
        wanted = [k for k in momenta if comm.rank and k not in self._states]
        wishes = comm.allgather(wanted)
        for k in wanted:
            self._states[k] = comm.recv(source=0)
        for rank, theirs in enumerate(wishes if comm.rank == 0 else ()):
            for k in theirs:
                comm.send(self.states(k), dest=rank)

    def states_at(self, times: np.ndarray) -> np.ndarray:
        """Those of a propagated window, as (k, t, orbital, state)."""
        whole = None if self._comm.rank else self.propagated
        return np.asarray(self._comm.bcast(whole and whole.states[:, times]))

    def _deliver(self, parent: str, momenta: Iterable[int]) -> None:
        comm, held = self._comm, self.group[parent]
        wanted = [str(k) for k in momenta if comm.rank and str(k) not in held]
        wishes = comm.allgather(wanted)
        if comm.rank:
            held.update({name: comm.recv(source=0) for name in wanted})
            return
        for rank, names in enumerate(wishes):
            for name in names:
                comm.send(MemoryGroup(held[name]), dest=rank)

    def fetch(self, momenta: Iterable[int]) -> None:
        wanted = sorted(set(momenta))
        if self.grid.propagated:
            self._deliver_states(wanted)
            return
        for kind in KINDS[: self.grid.kinds]:
            self._deliver(kind, wanted)
        if self.cuts:
            self._deliver("forgotten", wanted)

    def fetch_restart(self, momenta: list[int]) -> None:
        """All that a solver of these k needs in order to go on."""
        self.fetch(momenta)
        if self.grid.propagated:
            return
        self._deliver("restart", momenta)
        common = self._comm.bcast(None if self._comm.rank else self.restart(None))
        if self._comm.rank:
            self.group["restart"].update(common)

    def bosons(self, name: str) -> SharedGreen:
        return SharedGreen(None if self._comm.rank else super().bosons(name), self._comm)
