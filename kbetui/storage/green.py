"""A solved window in a session file. See docs/sessions.md."""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, cast

import h5py
import numpy as np

from kbesolver import System
from kbesolver.memory.error import MemoryErrors
from kbesolver.observables import Observables
from kbesolver.parallel import Communicator, SingleRank
from kbesolver.snapshot import Cut, Record
from kbesolver.stacks import mirror
from kbetui.analysis.measured_error import Difference, MeasuredError
from kbetui.common.limits import MAX_FREE_MOMENTA, MAX_ORBITALS, MAX_POINTS
from kbetui.common.mesh import Mesh
from kbetui.common.twotime import KINDS, Channel, Grid
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.storage.hdf import read
from kbetui.storage.migrations import FORMAT_VERSION, upgraded, version_of
from kbetui.storage.records import MemoryGroup

_BESIDE_G = "screening", "phonons", "hybridisation", "pseudo_particles"
_AT_EACH_K = (*KINDS, "forgotten", "restart", "propagator", *_BESIDE_G)
_NOISE_SHARE = 0.01  # of a tolerance, that the error of one entry has


def green_records(name: str, grid: Grid, points: int) -> Iterator[Record]:
    attributes = {
        "format_version": FORMAT_VERSION,
        "dt": grid.dt,
        "t_start": grid.t_start,
        "points": points,
        "orbitals": grid.orbitals,
        "mirrored": grid.mirrored,
        "compressed_rows": 0,
        "leaf": 1,
        "names": json.dumps(grid.names),
        "energy_zero": grid.energy_zero,
        "has_holes": grid.has_holes,
    }
    yield Record(name, attributes=attributes)
    yield Record(f"{name}/unfolding", np.array(grid.unfolding))


def error_records(part: str, error: MeasuredError) -> Iterator[Record]:
    path = f"green/errors/{part}"
    yield Record(path, attributes={"label": error.label, "unphysical": error.unphysical})
    yield from (Record(f"{path}/{name}", getattr(error, name)) for name in ("rows", "green"))
    for name, (indices, values) in error.series.items():
        yield Record(f"{path}/series/{name}/indices", indices.astype(np.int32))
        yield Record(f"{path}/series/{name}/values", values.astype(np.float32))


class StoredGreen(ABC):
    """A `TwoTime` in a session file. Each form in which a method gives G has a subclass.

    A window of up to `room` bytes keeps what it reads, as opening costs more than most uses. With
    a `comm`, only rank 0 has the file, and the others hold the k-points that they have fetched.

    Attributes
    ----------
    holds : the form, as in `Method.gives`.
    keeps_spectra : the sums of its spectrum take so long that a fit stores them.
    stride : the steps between two times that are stored, up to the `handover`.
    handover : the index of the time from which a Boltzmann stage has taken over, if any has.
    dissipates : G is an ansatz made of states whose occupations change.
    excess : how far those have left [0, 1].
    system : gives what was solved. Whoever reads the times that are not stored must set it.
    """

    holds: ClassVar[str]
    keeps_spectra: ClassVar[bool]
    _start_group: ClassVar[str]  # where the equilibrium is
    stride, dissipates, excess = 1, False, 0.0
    handover: int | None = None
    system: Callable[[], System]

    @property
    def interpolation_error(self) -> float:
        """That of the GKBA's rho, at the times that are not stored."""
        return 0.0

    def __init__(self, group: h5py.Group, room: int = 0, comm: Communicator | None = None) -> None:
        self.group, attributes, self._room = group, group.attrs, room
        self._comm = comm or SingleRank()
        self.points = int(attributes["points"])
        self.orbitals = orbitals = int(attributes["orbitals"])
        self.format_version = version_of(group)
        self.compressed_rows = int(attributes["compressed_rows"])
        self.compression = float(attributes.get("compression", 0))
        self.cuts = [Cut(*cut) for cut in read(group.get("cuts", np.zeros(0))).tolist()]
        self.horizon = self.cuts[-1].horizon if self.cuts else 0
        self.memory_errors = MemoryErrors(read(group.get("memory_errors", np.zeros((0, 3)))))
        lost = max(self.compression, self.memory_errors.overall(self.points))
        self.least_memory = float(attributes.get("least_memory", 0))
        self.diagonal_noise = float(attributes.get("noise", 1e-14))
        self.noise = max(_NOISE_SHARE * lost, self.diagonal_noise)
        sizes = self.points, len(group["unfolding"]), orbitals
        if not all(
            0 < s <= m
            for s, m in zip(sizes, (MAX_POINTS, MAX_FREE_MOMENTA, MAX_ORBITALS), strict=True)
        ):
            raise ValueError(
                "it claims {} time points, {} k-points and {} orbitals; ".format(*sizes)
                + f"the limits are {MAX_POINTS}, {MAX_FREE_MOMENTA} and {MAX_ORBITALS}"
            )
        self.grid = Grid(
            dt=float(attributes["dt"]),
            orbitals=orbitals,
            unfolding=tuple(read(group["unfolding"]).tolist()),
            kinds=1
            if attributes["mirrored"] or ("lesser" in group and "greater" not in group)
            else 2,
            mirrored=bool(attributes["mirrored"]),
            t_start=float(attributes["t_start"]),
            names=tuple(json.loads(attributes.get("names", "[]"))),
            energy_zero=float(attributes.get("energy_zero", 0)),
            has_holes=bool(attributes.get("has_holes", False)),
        )

    @staticmethod
    def shared(stored: StoredGreen | None, comm: Communicator) -> StoredGreen:
        """The window that rank 0 gives, on all ranks. Collective."""
        if stored and comm.size == 1:
            return stored
        reader, outline = comm.bcast(
            stored and (type(stored), MemoryGroup(stored.group, _AT_EACH_K))
        )
        return cast(StoredGreen, reader(stored.group if stored else outline, comm=comm))

    def _deliver(self, held: Any, keys: Iterable[Any], copy: Callable[[Any], Any]) -> None:
        """Bring a `copy` of what rank 0 holds under these keys to this rank. Collective."""
        comm = self._comm
        wanted = [key for key in keys if comm.rank and key not in held]
        wishes = comm.allgather(wanted)
        for key in wanted:
            held[key] = comm.recv(source=0)
        for rank, theirs in enumerate(wishes if comm.rank == 0 else ()):
            for key in theirs:
                comm.send(copy(held[key]), dest=rank)

    @property
    def is_sparse(self) -> bool:
        """Whether G must be solved again, or worked out, at some times."""
        return False

    @property
    def shown_times(self) -> np.ndarray:
        """The indices of those at which it is quick to read."""
        return np.arange(self.points)

    @property
    def usual_memory(self) -> float:
        """The mean of the points that were remembered since the first cut; infinite without one."""
        if not self.cuts:
            return math.inf
        rows = np.array([*(cut.row for cut in self.cuts), self.points])
        means = (rows[:-1] + rows[1:]) / 2 - [cut.horizon for cut in self.cuts]
        return float(np.average(means, weights=np.diff(rows)))

    @property
    @abstractmethod
    def description(self) -> str:
        """A few words on how G is stored."""

    @abstractmethod
    def require_whole(self) -> None:
        """Raise a `ValueError` if a part is missing, as that would read as zeros."""

    @abstractmethod
    def fetch(self, momenta: Iterable[int]) -> None:
        """Make G readable at these k. Collective."""

    @abstractmethod
    def channel(self, kind: int, k: int) -> Channel: ...

    def _unturned(self, values: np.ndarray, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Both kinds out of the rotating frame, from the stored ones as (kind, t', t, n, n)."""
        values = np.concatenate([values, mirror(values)]) if self.grid.mirrored else values
        turns = self._turns()
        return np.asarray(values * np.outer(turns[starts].conj(), turns[times])[..., None, None])

    def _rectangle(self, k: int, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        shape = self.grid.orbitals, self.grid.orbitals
        entries = list(np.ndindex(shape))
        kinds = [
            self.channel(x, k).rectangle(entries, starts, times) for x in range(self.grid.kinds)
        ]
        return np.moveaxis(np.array(kinds), 1, -1).reshape(-1, len(starts), len(times), *shape)

    def at(self, k: int, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """G^< and G^> at these ascending t' and t, as (kind, t', t, n, n); zero for t < t'."""
        return self._unturned(self._rectangle(k, starts, times), starts, times)

    def local(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The mean of `at` over all k."""
        weights = enumerate(self.grid.multiplicity / len(self.grid.unfolding))
        mean = sum(weight * self._rectangle(k, starts, times) for k, weight in weights)
        return self._unturned(np.asarray(mean), starts, times)

    def squares_from(self, other: StoredGreen, mesh: Mesh) -> np.ndarray:
        """The squared distance and the squared norm of each row over all k, as (2, row)."""
        ours, theirs = mesh.indices(self.grid.dt), mesh.indices(other.grid.dt)
        pairs, counts = np.unique(
            [self.grid.unfolding, other.grid.unfolding], axis=1, return_counts=True
        )
        squares = (
            mesh.squares(self.at(a, *ours), other.at(b, *theirs)) for a, b in pairs.T.tolist()
        )
        return np.sum(sum(map(np.multiply, counts, squares, strict=True)), axis=2)

    @abstractmethod
    def restart(self, k: int | None) -> dict[str, np.ndarray]:
        """What a solver needs besides G in order to go on: at one k, or with None at all."""

    @abstractmethod
    def imaginary_parts(self, k: int) -> tuple[np.ndarray, np.ndarray] | None:
        """After a thermal start, G^M(tau) and G(t, -i tau) at even steps from 0 to beta."""

    def _turns(self) -> np.ndarray:
        """exp(-i energy_zero t), which brings a function of t back from the rotating frame."""
        return np.exp(-1j * self.grid.energy_zero * self.grid.times(self.points))

    def extended(self, extrapolants: Sequence[Extrapolant] = (), target: int = 0) -> ExtendedGreen:
        """G on the whole window of these fits, or else on the solved one."""
        return ExtendedGreen(self, extrapolants, target)

    def _of_start(self, name: str) -> np.ndarray | None:
        path = f"{self._start_group}/{name}"
        return read(self.group[path]) if path in self.group else None

    @property
    def instability(self) -> np.ndarray | None:
        """A field that would seed a better thermal start, if this one is unstable."""
        return self._of_start("instability")

    @property
    def mu(self) -> float | None:
        """The chemical potential of a thermal start."""
        return None if (mu := self._of_start("mu")) is None else float(mu)

    def momenta(self) -> np.ndarray | None:
        return read(self.group["momenta"]) if "momenta" in self.group else None

    def measured_errors(self) -> dict[str, MeasuredError]:
        """By the part of the error budget."""
        found = {}
        if (old := self.group.get("step_error")) is not None:  # of format 3
            rows, names = read(old["rows"]), old.keys() - {"rows", "green"}
            found["step"] = old, {name: Difference(rows, read(old[name])) for name in names}
        for part, group in self.group.get("errors", {}).items():
            stored = group.get("series", {}).items()
            found[part] = (
                group,
                {
                    name: Difference(read(one["indices"]), read(one["values"]).astype(float))
                    for name, one in stored
                },
            )
        return {
            part: MeasuredError(
                self.points,
                read(group["rows"]),
                read(group["green"]),
                series,
                str(group.attrs.get("label", "")),
                float(group.attrs["unphysical"]),
            )
            for part, (group, series) in found.items()
        }

    def observables(self) -> Observables | None:
        if (stored := self.group.get("observables")) is None:
            return None
        arrays = {name: read(values) for name, values in stored.items()}
        return Observables(**upgraded("observables", arrays, self.format_version))
