"""G(t, t') for t >= t' in a session file, as the two-time solver and imports give it."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import cast

import numpy as np

from kbesolver.imaginary import Basis
from kbesolver.methods import TimeStepper
from kbesolver.snapshot import LEAF, ForgottenSnapshot, Record, Triangle
from kbetui.common.twotime import KINDS, Grid
from kbetui.storage.channel import StoredChannel, channel_records, first_dense_columns
from kbetui.storage.forgotten import StoredForgotten, forgotten_records
from kbetui.storage.green import StoredGreen, green_records
from kbetui.storage.hdf import mapped, read
from kbetui.storage.migrations import upgraded
from kbetui.storage.records import MemoryGroup


def triangle_records(
    window: str, triangle: Triangle, solver: TimeStepper, grid: Grid
) -> Iterator[Record]:
    """The records of a triangle. Those of a boson have a header, in a group inside G's."""
    name, rows = f"{window}/{triangle.path}".rstrip("/"), triangle.compressed_rows
    if solver.comm.rank == 0:
        if triangle.path:
            own = Grid(grid.dt, triangle.orbitals, tuple(triangle.unfolding.tolist()), grid.kinds)
            yield from green_records(name, own, triangle.points)
        layout = {"compression": solver.compression, "compressed_rows": rows, "leaf": LEAF}
        yield Record(name, attributes=layout)
    for channel in triangle.channels:
        yield from channel_records(name, channel, rows, LEAF, triangle.points - solver.remembered)
    for forgotten in triangle.forgotten:
        yield from forgotten_records(name, forgotten)


class StoredTriangle(StoredGreen):
    holds, keeps_spectra, _start_group = "triangle", True, "restart"

    @property
    def description(self) -> str:
        return f"compressed to {self.compression:g}" if self.compression else "dense"

    @cached_property
    def _first(self) -> np.ndarray:
        remembered = self.points - self.horizon
        return first_dense_columns(remembered, self.compressed_rows, self.group.attrs["leaf"])

    @cached_property
    def _kept(self) -> dict[tuple[int, int], StoredChannel]:
        return {}

    @property
    def _parts(self) -> list[str]:
        """The groups that hold G, each with a member for each k."""
        return [*KINDS[: self.grid.kinds], *(["forgotten"] if self.cuts else [])]

    def require_whole(self) -> None:
        entries, count = int((np.arange(len(self._first)) - self._first).sum()), self.grid.distinct
        for part in self._parts:
            if len(self.group[part]) != count:
                raise ValueError(f"{self.group[part].name} lacks some of its {count} k-points")
        for kind in KINDS[: self.grid.kinds]:
            last = self.group[kind][str(count - 1)]
            if len(last["diagonal"]) != self.points or len(last["rows"]) != entries:
                raise ValueError(f"{last.name} does not hold {self.points} time points")

    @cached_property
    def _has_room(self) -> bool:
        """Whether the window fits in `room`, as judged by one channel."""
        if not self._room:
            return False
        size = sum(one.nbytes for part in self._parts for one in self.group[part]["0"].values())
        return bool(self.grid.distinct * size <= self._room)

    def _forgotten(self, k: int) -> StoredForgotten:
        group, load = self.group["forgotten"][str(k)], read if self._has_room else mapped
        return StoredForgotten(group, self.cuts, self.grid, self.points, load)

    def forgotten(self, k: int) -> ForgottenSnapshot:
        return self._forgotten(k).snapshot(k)

    def channel(self, kind: int, k: int) -> StoredChannel:
        if channel := self._kept.get((kind, k)):
            return channel
        group, load = self.group[KINDS[kind]][str(k)], read if self._has_room else mapped
        forgotten = self._forgotten(k) if self.cuts else None
        channel = StoredChannel(group, kind, self.points, self._first, load, forgotten)
        return self._kept.setdefault((kind, k), channel) if self._has_room else channel

    def fetch(self, momenta: Iterable[int]) -> None:
        names = list(map(str, sorted(set(momenta))))
        for part in self._parts:
            self._deliver(self.group[part], names, MemoryGroup)

    def fetch_restart(self, momenta: list[int]) -> None:
        """Fetch all that a solver of these k needs in order to go on. Collective."""
        self.fetch(momenta)
        self._deliver(self.group["restart"], map(str, momenta), MemoryGroup)
        if self._comm.size > 1:
            common = self._comm.bcast(None if self._comm.rank else self.restart(None))
            if self._comm.rank:
                self.group["restart"].update(common)

    def bosons(self, name: str) -> StoredTriangle:
        """The stored bosonic function of this name. Collective."""
        own = None if self._comm.rank else StoredTriangle(self.group[name])
        return cast(StoredTriangle, self.shared(own, self._comm))

    @cached_property
    def basis(self) -> Basis | None:
        """That of the imaginary branch, if there is one."""
        if "basis_evenly" not in (restart := self.group.get("restart", {})):
            return None
        return Basis.from_state({name: read(restart[name]) for name in restart if "basis" in name})

    def branch(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """At the nodes of the `basis`: G^M, and the mixed G as it is stored up to any cut."""
        restart = self.group["restart"]
        mixed = read(restart[f"{k}/mixed"])
        return restart["matsubara"][k], mixed[: self.cuts[0].tail_row] if self.cuts else mixed

    def imaginary_parts(self, k: int) -> tuple[np.ndarray, np.ndarray] | None:
        if self.basis is None:
            return None
        evenly, (matsubara, mixed) = self.basis.evenly, self.branch(k)
        if self.cuts:
            mixed = np.concatenate([mixed, self._forgotten(k).mixed()])
        mixed = (evenly @ mixed).swapaxes(1, 2) * self._turns()[:, None, None, None]
        return np.tensordot(evenly, matsubara, 1), mixed

    def restart(self, k: int | None) -> dict[str, np.ndarray]:
        stored = self.group["restart"] if k is None else self.group["restart"][str(k)]
        arrays = {name: read(stored[name]) for name in stored if not name.isdigit()}
        if k is None and self.cuts:
            arrays |= {"cuts": np.array(self.cuts), "memory_errors": self.memory_errors.table}
        return upgraded("restart", arrays, self.format_version)
