"""A solved window in a session file. See docs/sessions.md."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator
from functools import cached_property

import h5py
import numpy as np

from kbesolver.memory.error import MemoryErrors
from kbesolver.observables import Observables
from kbesolver.snapshot import EVEN_STEPS, LESSER, Cut, ForgottenSnapshot
from kbesolver.thermal.free_start import FreeStart
from kbetui.analysis.step_error import OBSERVABLES, StepError
from kbetui.common.limits import MAX_FREE_MOMENTA, MAX_ORBITALS, MAX_POINTS
from kbetui.common.propagated import Propagated, PropagatedChannel
from kbetui.common.twotime import KINDS, Channel, Grid
from kbetui.storage.channel import StoredChannel, first_dense_columns
from kbetui.storage.forgotten import StoredForgotten
from kbetui.storage.hdf import mapped, read
from kbetui.storage.migrations import FORMAT_VERSION, upgraded, version_of
from kbetui.storage.records import Record

_NOISE_SHARE = 0.01  # of a tolerance, that the error of one entry has


def green_records(
    name: str, grid: Grid, points: int, compressed_rows: int = 0, leaf: int = 1
) -> Iterator[Record]:
    attributes = {
        "format_version": FORMAT_VERSION,
        "dt": grid.dt,
        "t_start": grid.t_start,
        "points": points,
        "orbitals": grid.orbitals,
        "mirrored": grid.mirrored,
        "compressed_rows": compressed_rows,
        "leaf": leaf,
        "names": json.dumps(grid.names),
        "energy_zero": grid.energy_zero,
        "has_holes": grid.has_holes,
    }
    yield Record(name, attributes=attributes)
    yield Record(f"{name}/unfolding", np.array(grid.unfolding))


def step_error_records(name: str, error: StepError) -> Iterator[Record]:
    path = f"{name}/step_error"
    yield Record(path, attributes={"unphysical": error.unphysical})
    for key, values in {"rows": error.rows, "green": error.green, **error.observables}.items():
        yield Record(f"{path}/{key}", values)


class StoredGreen:
    """A `TwoTime` in a session file."""

    def __init__(self, group: h5py.Group, room: int = 0) -> None:
        """A window of up to `room` bytes keeps what it reads: opening costs more than most uses."""
        self.group, attributes, self._room = group, group.attrs, room
        self._kept: dict[tuple[int, int], StoredChannel] = {}
        self.points, orbitals = int(attributes["points"]), int(attributes["orbitals"])
        self.format_version = version_of(group)
        self.compressed_rows = int(attributes["compressed_rows"])
        self.compression = float(attributes.get("compression", 0))
        self.cuts = [Cut(*cut) for cut in read(group.get("cuts", np.zeros(0))).tolist()]
        self.horizon = self.cuts[-1].horizon if self.cuts else 0
        self.memory_errors = MemoryErrors(read(group.get("memory_errors", np.zeros((0, 3)))))
        lost = max(self.compression, self.memory_errors.overall(self.points))
        self.noise = max(_NOISE_SHARE * lost, float(attributes.get("noise", 1e-14)))
        sizes = self.points, len(group["unfolding"]), orbitals
        if not all(
            0 < s <= m
            for s, m in zip(sizes, (MAX_POINTS, MAX_FREE_MOMENTA, MAX_ORBITALS), strict=True)
        ):
            raise ValueError(
                "it claims {} time points, {} k-points and {} orbitals; ".format(*sizes)
                + f"the limits are {MAX_POINTS}, {MAX_FREE_MOMENTA} and {MAX_ORBITALS}"
            )
        propagated = "propagator" in group
        self.grid = Grid(
            dt=float(attributes["dt"]),
            orbitals=orbitals,
            unfolding=tuple(read(group["unfolding"]).tolist()),
            kinds=2 if "greater" in group or (propagated and not attributes["mirrored"]) else 1,
            mirrored=bool(attributes["mirrored"]),
            t_start=float(attributes["t_start"]),
            names=tuple(json.loads(attributes.get("names", "[]"))),
            energy_zero=float(attributes.get("energy_zero", 0)),
            propagated=propagated,
            has_holes=bool(attributes.get("has_holes", False)),
        )
        remembered = self.points - self.horizon
        self._first = first_dense_columns(remembered, self.compressed_rows, attributes["leaf"])

    @property
    def usual_memory(self) -> float:
        """The mean of the points that were remembered since the first cut; infinite without one."""
        if not self.cuts:
            return math.inf
        rows = np.array([*(cut.row for cut in self.cuts), self.points])
        means = (rows[:-1] + rows[1:]) / 2 - [cut.horizon for cut in self.cuts]
        return float(np.average(means, weights=np.diff(rows)))

    def require_whole(self) -> None:
        if self.grid.propagated:
            shape = self.grid.distinct, self.points, self.grid.orbitals, self.grid.orbitals
            if (states := self.group["propagator/states"]).shape != shape:
                raise ValueError(f"{states.name} does not have the shape {shape}")
            return
        entries = int((np.arange(len(self._first)) - self._first).sum())
        if self.cuts and len(self.group["forgotten"]) != self.grid.distinct:
            raise ValueError(f"{self.group.name}/forgotten lacks some of its k-points")
        for kind in KINDS[: self.grid.kinds]:
            channels = self.group[kind]
            if len(channels) != self.grid.distinct:
                raise ValueError(f"{channels.name} lacks some of its {self.grid.distinct} k-points")
            last = channels[str(self.grid.distinct - 1)]
            if len(last["diagonal"]) != self.points or len(last["rows"]) != entries:
                raise ValueError(f"{last.name} does not hold {self.points} time points")

    @cached_property
    def _has_room(self) -> bool:
        """Judged by one channel, which a rank without room may not hold."""
        if not self._room:
            return False
        parts = [*KINDS[: self.grid.kinds], *(["forgotten"] if self.cuts else [])]
        size = sum(dataset.nbytes for part in parts for dataset in self.group[part]["0"].values())
        return bool(self.grid.distinct * size <= self._room)

    def _forgotten(self, k: int) -> StoredForgotten:
        group, load = self.group["forgotten"][str(k)], read if self._has_room else mapped
        return StoredForgotten(group, self.cuts, self.grid, self.points, load)

    def forgotten(self, k: int) -> ForgottenSnapshot:
        return self._forgotten(k).snapshot(k)

    @cached_property
    def _occupations(self) -> np.ndarray:
        return read(self.group["start"]["occupations"])

    @property
    def propagated(self) -> Propagated | None:
        """Where the file holds one-particle states for G. They are mapped anew for each use."""
        if not self.grid.propagated:
            return None
        return Propagated(mapped(self.group["propagator/states"]), self._occupations)

    def states(self, k: int) -> np.ndarray:
        return np.asarray(self._states[k])

    @cached_property
    def _states(self) -> h5py.Dataset:
        return self.group["propagator"]["states"]

    def channel(self, kind: int, k: int) -> Channel:
        if self.grid.propagated:
            return PropagatedChannel(kind, self.states(k), self._occupations[k])
        if channel := self._kept.get((kind, k)):
            return channel
        group, load = self.group[KINDS[kind]][str(k)], read if self._has_room else mapped
        forgotten = self._forgotten(k) if self.cuts else None
        channel = StoredChannel(group, kind, self.points, self._first, load, forgotten)
        return self._kept.setdefault((kind, k), channel) if self._has_room else channel

    def fetch(self, momenta: Iterable[int]) -> None:
        """All channels are at hand."""

    def fetch_restart(self, momenta: list[int]) -> None:
        """So is all that a solver needs in order to go on."""

    def screening(self) -> StoredGreen:
        return self.bosons("screening")

    def phonons(self) -> StoredGreen:
        return self.bosons("phonons")

    def bosons(self, name: str) -> StoredGreen:
        return StoredGreen(self.group[name])

    @property
    def instability(self) -> np.ndarray | None:
        """If its thermal start is unstable, a field that would seed a better one."""
        path = "start/instability" if self.grid.propagated else "restart/instability"
        return read(self.group[path]) if path in self.group else None

    def imaginary_parts(self, k: int) -> tuple[np.ndarray, np.ndarray] | None:
        """After a thermal start, G^M(tau) and G(t, -i tau) at even steps from 0 to beta."""
        turns = np.exp(-1j * self.grid.energy_zero * self.grid.times(self.points))
        if self.grid.propagated and self.mu is not None:
            start, states = FreeStart.from_state(self._start), self.states(k)
            return start.imaginary_parts(k, states * turns[:, None, None], EVEN_STEPS)
        if "basis_evenly" not in (restart := self.group.get("restart", ())):
            return None
        evenly, mixed = read(restart["basis_evenly"]), read(restart[f"{k}/mixed"])
        if self.cuts:
            mixed = np.concatenate([mixed[: self.cuts[0].tail_row], self._forgotten(k).mixed()])
        mixed = (evenly @ mixed).swapaxes(1, 2) * turns[:, None, None, None]
        return np.tensordot(evenly, restart["matsubara"][k], 1), mixed

    @property
    def mu(self) -> float | None:
        """The chemical potential of a thermal start."""
        path = "start/mu" if self.grid.propagated else "restart/mu"
        return float(self.group[path][()]) if path in self.group else None

    @cached_property
    def _start(self) -> dict[str, np.ndarray]:
        return {name: read(values) for name, values in self.group["start"].items()}

    def restart(self, k: int | None) -> dict[str, np.ndarray]:
        if self.grid.propagated:
            return self._start
        stored = self.group["restart"] if k is None else self.group["restart"][str(k)]
        arrays = {name: read(stored[name]) for name in stored if not name.isdigit()}
        if k is None and "density" not in arrays:
            diagonals = [self.channel(LESSER, k).diagonal for k in range(self.grid.distinct)]
            arrays["density"] = -1j * np.stack(diagonals, axis=1)
        if k is None and self.cuts:
            arrays |= {"cuts": np.array(self.cuts), "memory_errors": self.memory_errors.table}
        return upgraded("restart", arrays, self.format_version)

    def momenta(self) -> np.ndarray | None:
        return read(self.group["momenta"]) if "momenta" in self.group else None

    def step_error(self) -> StepError | None:
        if (stored := self.group.get("step_error")) is None:
            return None
        rows, green = read(stored["rows"]), read(stored["green"])
        observables = {name: read(stored[name]) for name in OBSERVABLES if name in stored}
        return StepError(self.points, rows, green, observables, float(stored.attrs["unphysical"]))

    def observables(self) -> Observables | None:
        if (stored := self.group.get("observables")) is None:
            return None
        arrays = {name: read(values) for name, values in stored.items()}
        return Observables(**upgraded("observables", arrays, self.format_version))
