"""What the solvers that add row after row share: cuts, the watch on the steps, and measuring."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kbesolver.history.store import HistoryStore
from kbesolver.kernels.compiling import note_compiled
from kbesolver.memory.cutting import Cutter
from kbesolver.memory.error import MemoryErrors
from kbesolver.memory.estimator import CutEstimator
from kbesolver.methods.interface import TimeStepper
from kbesolver.methods.two_time.convolved import Convolved
from kbesolver.methods.two_time.room import Room
from kbesolver.methods.two_time.rows import Rows
from kbesolver.methods.two_time.stability import WATCHED_EVERY, Watch
from kbesolver.model import DivergenceError, Memory, System, checks
from kbesolver.observables import Meter, Observables, time_blocks
from kbesolver.parallel import Communicator, gathered, own_share
from kbesolver.quadrature import PAST
from kbesolver.snapshot import LEAF, LESSER, Cut, Record, SavedSolution, Triangle

_JOLT = 3 * PAST  # steps for which a cut or a rebuilt state makes the predictor zigzag
_READ_BY_ALL = "cuts", "memory_errors"  # of the state; a reader of G needs them too
_ALL_KERNELS_USED = 3 * LEAF  # points; by then a low-rank block has been packed and unpacked


def restart_records(
    path: str, by_k: Iterable[tuple[int, dict[str, np.ndarray]]]
) -> Iterator[Record]:
    for k, arrays in by_k:
        yield Record(f"{path}/{k}")
        yield from (Record(f"{path}/{k}/{name}", values) for name, values in arrays.items())


class TimeLoop(TimeStepper):
    """A subclass says what it steps, and adds one row of that. The arguments are `Solver`'s."""

    kernels = ""  # names those that it needs besides the usual ones

    def __init__(
        self,
        system: System,
        dt: float,
        capacity: int,
        compression: float,
        comm: Communicator | None,
        memory: Memory | None,
    ) -> None:
        super().__init__(system, dt, capacity, comm)
        self.compression = checks.number("compression", compression, low=0)
        self._memory = memory and checks.instance("memory", memory, Memory)
        self._cutter = Cutter(self._memory, system, self.dt, self.capacity)
        self._passes, self._is_cautious = 1, False
        self._unmended = PAST  # the row whose prediction has no earlier error to mend it

    def _take(self, system: System) -> None:
        """Begin to solve this system."""
        self.system, growing = system, self._memory is not None
        self._room = Room(self.capacity, self.compression, growing, self._cutter.may_cut)
        self._watch = Watch(system, self.dt, self.capacity, self.compression)
        self._meter = Meter(system, self.dt)
        self._correlation = np.full((self.capacity, self._meter.columns.count), np.nan)

    @property
    @abstractmethod
    def _watched(self) -> Sequence[tuple[Rows, np.ndarray]]:
        """The rows that are predicted, each with the weights of all its momenta."""

    @abstractmethod
    def _watched_density(self) -> np.ndarray:
        """This rank's part of their rho, up to the newest row and for `RECENT` times at least."""

    @property
    @abstractmethod
    def _green_store(self) -> HistoryStore:
        """The histories of G."""

    @abstractmethod
    def _add_row(self, time: int) -> None:
        """Solve it and fill in its `_correlation`. Call `_note_prediction` once there is one."""

    @abstractmethod
    def _lower_the_orders(self) -> None: ...

    @abstractmethod
    def _estimator(self) -> CutEstimator | None: ...

    @abstractmethod
    def _forget(self, error: float) -> None:
        """Make the last of the `cuts`. Its lines may be stored with this relative error."""

    @property
    def cuts(self) -> list[Cut]:
        return self._cutter.cuts

    @property
    def memory_errors(self) -> MemoryErrors:
        return self._cutter.errors

    @property
    def horizon(self) -> int:
        return self._cutter.horizon

    def follow(self, cuts: list[Cut], errors: MemoryErrors) -> None:
        self._cutter.follow(cuts, errors)

    def _passes_at(self, time: int) -> int:
        """One evaluation of S and one pass through the histories, or two if that is unstable."""
        return 2 if time == self._unmended else self._passes

    def _advance(self, n: int) -> None:
        if self._cutter.decide(n, self._estimator):
            traces = self.newest_density.trace(0, 1, 2).real
            filling = self.system.kspace.weights @ traces / self.system.orbitals
            fainter = math.sqrt(2) * max(min(filling, 1 - filling), 0)  # of both kinds' size
            self._forget(fainter * self._cutter.packing_error)
        try:
            self._add_row(n)
            self._watch_predictor(self.remembered)
        except DivergenceError as error:
            raise self._watch.explained(error, self.memory_errors.overall(n)) from None
        self._meter.add(self.newest_density, self._correlation[n])
        self.points += 1
        if self.points == min(_ALL_KERNELS_USED, self.capacity):
            note_compiled(self.compression, self.system.orbitals, self.kernels)

    def _note_prediction(self, n: int) -> None:
        if n % WATCHED_EVERY == 0:
            self._earlier_errors = [rows.predictor_errors(n).copy() for rows, _ in self._watched]

    def _watch_predictor(self, n: int) -> None:
        if n % WATCHED_EVERY:
            return
        squares = np.zeros(3)
        for (rows, weights), old in zip(self._watched, self._earlier_errors, strict=True):
            new = rows.predictor_errors(n)
            own = [np.einsum("kxabpt,kxabpt->k", x, x) for x in (rows.green(n), new, new - old)]
            squares += weights @ gathered(np.column_stack(own), len(weights), self.comm)
        zigzag = self._watch.finds_zigzag(self.points, squares)
        just_cut = bool(self.cuts) and self.points < self.cuts[-1].row + _JOLT
        just_rebuilt = self._unmended > PAST and self.points < self._unmended + _JOLT
        if just_cut or just_rebuilt:
            self._watch.predictor_errors[self.points] = 0  # it says nothing of the step
        elif zigzag and not self._is_cautious:
            self._stabilise()
        elif self._passes == 1 and self._watch.finds_growing_zigzag(
            self._watched_density(), self.comm
        ):
            self._passes = 2  # caught this early, it mostly needs no lower orders

    def _stabilise(self) -> None:
        self._passes, self._is_cautious = 2, True
        self._lower_the_orders()

    def observables(self) -> Observables:
        return self._meter.measured()

    @property
    def compressed_rows(self) -> int:
        """So many rows from the horizon on are dense only in their diagonal block of side LEAF."""
        compressing = self.compression and not self._green_store.waiting
        return self.remembered // LEAF * LEAF if compressing else 0

    @property
    def own_momenta(self) -> list[int]:
        """The distinct k of which this rank holds a history."""
        return self._green_store.momenta

    def _loop_state(self) -> dict[str, np.ndarray]:
        state = {
            "correlation": self._correlation[: self.points],
            "misses": self._watch.predictor_errors[: self.points],
            "passes": np.array(self._passes),
            "cautious": np.array(self._is_cautious),
        }
        return state | self._cutter.state() | (self.equilibrium.state() if self.equilibrium else {})

    def _load_loop_state(self, state: Mapping[str, Any]) -> None:
        """But for the cuts, which come first."""
        correlation = state["correlation"][()]  # earlier releases measured fewer columns
        self._correlation[: self.points, : correlation.shape[1]] = correlation
        self._watch.predictor_errors[: self.points] = state["misses"][()]
        self._passes = int(state["passes"][()])
        if state.get("cautious", self._passes > 1):
            self._stabilise()

    def _shared_records(self, state: Mapping[str, np.ndarray]) -> Iterator[Record]:
        for name, values in state.items() if self.comm.rank == 0 else ():
            yield Record(name if name in _READ_BY_ALL else f"restart/{name}", values)

    def _records_of(self, one: Convolved, slim: bool) -> Iterator[Record | Triangle]:
        points, rows = self.remembered, self.compressed_rows
        yield Triangle(one.name, one.size, one.unfolding, points, rows, one.channels(points))
        yield from restart_records(f"{one.name}/restart", one.restart_arrays(points, slim))

    def _saved_densities(self, saved: SavedSolution, count: int) -> Iterator[np.ndarray]:
        """rho at all `count` k, one time after another, from each rank's G^<. Collective."""
        momenta, size = own_share(count, self.comm), saved.orbitals
        own = np.zeros((len(momenta), saved.points, size, size), complex)
        for slot, k in enumerate(momenta):
            own[slot] = -1j * saved.channel(LESSER, k).diagonal
        for times in time_blocks(saved.points, count * size**2):
            yield from gathered(own[:, times], count, self.comm).swapaxes(0, 1)
