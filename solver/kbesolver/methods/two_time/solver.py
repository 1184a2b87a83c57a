"""The time loop over the k-points of one rank."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from kbesolver.imaginary import make_basis
from kbesolver.kernels.compiling import note_compiled
from kbesolver.memory.cutting import Cutter
from kbesolver.memory.error import MemoryErrors
from kbesolver.memory.estimator import Estimator
from kbesolver.methods.interface import TimeStepper
from kbesolver.methods.two_time.bosons import Bosons
from kbesolver.methods.two_time.equilibrium import Equilibrium, largest_energy, solve_equilibrium
from kbesolver.methods.two_time.kpoint import KPoint
from kbesolver.methods.two_time.last_row import estimator_for, green_rows
from kbesolver.methods.two_time.screening import Screening
from kbesolver.methods.two_time.stability import WATCHED_EVERY, Watch
from kbesolver.methods.two_time.starting_square import solve_starting_square
from kbesolver.methods.two_time.steppers import Steppers
from kbesolver.model import DivergenceError, Memory, Model, ModelError, Pulse, System, checks
from kbesolver.observables import Meter, Observables, time_blocks
from kbesolver.parallel import Communicator, gathered
from kbesolver.quadrature import PAST
from kbesolver.snapshot import (
    GREATER,
    LEAF,
    LESSER,
    RESTART_BYTES,
    ChannelSnapshot,
    Cut,
    ForgottenSnapshot,
    Record,
    SavedSolution,
    Triangle,
)

_JOLT = 3 * PAST  # steps for which a cut or a rebuilt state makes the predictor zigzag
_WORTH_REBUILDING = 8e6  # bytes of rates; fewer are kept, as a resume from them is exact
_READ_BY_ALL = "cuts", "memory_errors"  # of the state; a reader of G needs them too
_ALL_KERNELS_USED = 3 * LEAF  # points; by then a low-rank block has been packed and unpacked


def _system_of(model: System | Model, pulse: Pulse | None) -> System:
    if isinstance(model, Model):
        return model.system(checks.instance("pulse", Pulse() if pulse is None else pulse, Pulse))
    if pulse is not None:
        raise ModelError("pulse", "must be None for a System", "give the System a Drive")
    return checks.instance("model", model, System)


def _restart_records(
    path: str, by_k: Iterable[tuple[int, dict[str, np.ndarray]]]
) -> Iterator[Record]:
    for k, arrays in by_k:
        yield Record(f"{path}/{k}")
        yield from (Record(f"{path}/{k}/{name}", values) for name, values in arrays.items())


class Solver(TimeStepper):
    """Solves the Kadanoff-Baym equations row by row:

        i d/dt G^X(t, t') = h(t) G^X(t, t') + int_0^t (S^> - S^<)(t, s) G^X(s, t') ds
                                            + int_0^t' S^X(t, s) (G^< - G^>)(s, t') ds

    for X in {<, >}, where h holds the Hartree-Fock field and S is the rest of the self-energy.
    See `TimeStepper` for how to use it.

    Parameters
    ----------
    model, pulse : a `System` and None, or the paper's ring and its pulse.
    dt : the time step.
    capacity : the most time points that will be solved.
    compression : the absolute tolerance of the low-rank history; 0 keeps it dense.
    comm : an mpi4py communicator. Without one, this process solves every k.
    memory : how far back the integrals reach. Without one, they reach to t = 0.
    whole_density : every rank keeps the `density` at all k, and not just at its `own_momenta`.

    Attributes
    ----------
    density : rho = -i G^<(t, t) as (capacity, distinct k, n, n); zero from `points` on.
        `density[:, system.unfolding]` has every k.

    References
    ----------
    Schueler et al., NESSi, arXiv:1911.01211, for the equations and Gregory's rule.
    Kaye and Golez, arXiv:2010.06511, for the low-rank history.
    """

    def __init__(
        self,
        model: System | Model,
        pulse: Pulse | None,
        dt: float,
        capacity: int,
        compression: float = 0.0,
        comm: Communicator | None = None,
        memory: Memory | None = None,
        whole_density: bool = True,
    ) -> None:
        self.model, self.pulse = model, pulse
        system = _system_of(model, pulse)
        super().__init__(system, dt, capacity, comm)
        if system.correlated and system.interaction.is_exact:
            raise ModelError("model", "has no self-energy to solve for", "use methods.method_for")
        self.compression = checks.number("compression", compression, low=0)
        self._memory = memory and checks.instance("memory", memory, Memory)
        self._cutter = Cutter(self._memory, system, self.dt, self.capacity)
        self._whole_density = whole_density
        self._take(system)

    def _take(self, system: System) -> None:
        self.system = system
        self._steppers = Steppers(
            system,
            self.dt,
            self.capacity,
            self.compression,
            self.comm,
            growing=self._memory is not None,
            may_cut=self._cutter.may_cut,
            whole_density=self._whole_density,
        )
        self.density = self._steppers.diagonal.density
        self._watch = Watch(system, self.dt, self.capacity, self.compression)
        self._passes, self._is_cautious = 1, False
        self._unmended = PAST  # the row whose prediction has no earlier error to mend it
        self._meter = Meter(system, self.dt)
        self._correlation = np.full((self.capacity, self._meter.columns.count), np.nan)

    def _set_up(self, equilibrium: Equilibrium | None, points: int) -> None:
        self._require_new()
        if (
            system := self.system.at_mu(equilibrium.mu if equilibrium else None)
        ) is not self.system:
            self._take(system)
        self.equilibrium, self.points = equilibrium, points
        self._steppers.set_up(equilibrium, self.horizon, self.remembered)

    @property
    def kpoints(self) -> list[KPoint]:
        """The steppers of this rank's k."""
        return self._steppers.kpoints

    @property
    def screening(self) -> Screening | None:
        """chi under GW and the T-matrix, once the solver has begun."""
        return self._steppers.screening

    @property
    def bosons(self) -> list[Bosons]:
        """The steppers of chi and of the dynamic phonons, as far as the system has them."""
        return self._steppers.bosons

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

    def _equilibrate(self, progress: Callable[[float], None]) -> Equilibrium:
        assert self.system.branch_beta is not None
        progress(0.0)
        basis = None
        if self.comm.rank == 0:
            basis = make_basis(self.system.branch_beta, largest_energy(self.system))
        return solve_equilibrium(self.system, self.comm.bcast(basis), progress, self.comm)

    def begin(
        self,
        progress: Callable[[float], None] = lambda _: None,
        equilibrium: Equilibrium | None = None,
    ) -> None:
        with np.errstate(all="ignore"):  # an iteration that runs away is reported as such
            if self.system.branch_beta and equilibrium is None:
                equilibrium = self._equilibrate(progress)
            system = self.system.at_mu(equilibrium.mu if equilibrium else None)
            square = solve_starting_square(system, self.dt, equilibrium, self.comm)
        self._set_up(equilibrium, PAST)
        self._steppers.begin(square)
        self._correlation[:PAST] = self._meter.correlation(square.collisions, square.measured)
        if square.phonons:
            self._note_phonons(slice(PAST), square.phonons.measured.swapaxes(0, 1))
        for rho, correlation in zip(square.density, self._correlation, strict=False):
            self._meter.add(rho, correlation)

    def _note_phonons(self, times: int | slice, measured: np.ndarray) -> None:
        self._correlation[times, self._meter.columns.phonons] = measured.reshape(
            *measured.shape[:-2], -1
        )

    def _advance(self, n: int) -> None:
        """One evaluation of S and one pass through the histories, or two if that is unstable."""
        if self._cutter.decide(n, self._estimator):
            self._forget()
        try:
            self._add_row(n)
        except DivergenceError as error:
            raise self._watch.explained(error, self.memory_errors.overall(n)) from None
        self.points += 1
        if self.points == min(_ALL_KERNELS_USED, self.capacity):
            note_compiled(self.compression, self.system.orbitals)

    def _add_row(self, time: int) -> None:
        steppers, n = self._steppers, self.remembered
        weights = steppers.open_row(n)

        steppers.predict(n)
        predicted_errors = self._predictor_errors(n)
        passes = 2 if time == self._unmended else self._passes
        for passes_left in reversed(range(passes)):
            sigma = steppers.evaluate_self_energy(n, weights)
            # The diagonal goes first, as the rest of the row needs its mean field.
            collisions = steppers.integrate_collisions(n)
            steppers.correct_diagonal(n, collisions)
            steppers.integrate_and_correct(n, steppers.corrector(n, sigma), not passes_left)

        self._watch_predictor(n, predicted_errors)
        measured = steppers.self_energy.measured[0]
        self._correlation[time] = self._meter.correlation(collisions, measured)
        if steppers.phonons:
            self._note_phonons(time, steppers.phonons.measured)
        self._meter.add(self.newest_density, self._correlation[time])

    def _predictor_errors(self, n: int) -> list[np.ndarray]:
        """Copies for each k of this rank, if row n is watched."""
        return (
            []
            if n % WATCHED_EVERY
            else [point.predictor_errors(n).copy() for point in self.kpoints]
        )

    def _watch_predictor(self, n: int, before: list[np.ndarray]) -> None:
        if n % WATCHED_EVERY:
            return
        squares = np.zeros((len(self.kpoints), 3))
        for point, old in zip(self.kpoints, before, strict=True):
            row, new = point.row(n).ravel(), point.predictor_errors(n).ravel()
            change = new - old.ravel()
            squares[point.slot] = row @ row, new @ new, change @ change
        squares = gathered(squares, self.system.kspace.distinct, self.comm)
        zigzag = self._watch.finds_zigzag(self.points, squares)
        solved = self._steppers.own_density[: self.points + 1]
        just_cut = bool(self.cuts) and self.points < self.cuts[-1].row + _JOLT
        just_rebuilt = self._unmended > PAST and self.points < self._unmended + _JOLT
        if just_cut or just_rebuilt:
            self._watch.predictor_errors[self.points] = 0  # it says nothing of the step
        elif zigzag and not self._is_cautious:
            self._stabilise()
        elif self._passes == 1 and self._watch.finds_growing_zigzag(solved, self.comm):
            self._passes = 2  # caught this early, it mostly needs no lower orders

    def _stabilise(self) -> None:
        self._passes, self._is_cautious = 2, True
        self._steppers.lower_the_orders()

    def _estimator(self) -> Estimator | None:
        return estimator_for(self._steppers, self.remembered - 1, self.system, self.comm)

    def _forget(self) -> None:
        """Make the last of the `cuts`."""
        traces = self.newest_density.trace(0, 1, 2).real
        filling = self.system.kspace.weights @ traces / self.system.orbitals
        fainter = math.sqrt(2) * max(min(filling, 1 - filling), 0)  # of both kinds' size
        self._steppers.forget(self.cuts, fainter * self._cutter.packing_error)

    @property
    def newest_density(self) -> np.ndarray:
        return self._steppers.diagonal.newest.copy()

    def newest_rows(self) -> list[np.ndarray]:
        """The last row of G, shifted as in `channels`, as (kind, t', n, n) at each of `kpoints`."""
        return green_rows(self._steppers, self.remembered - 1, self.horizon)

    def observables(self) -> Observables:
        return self._meter.measured()

    @property
    def compressed_rows(self) -> int:
        """So many rows from the horizon on are dense only in their diagonal block of side LEAF."""
        compressing = self.compression and not self._steppers.store.waiting
        return self.remembered // LEAF * LEAF if compressing else 0

    @property
    def own_momenta(self) -> list[int]:
        """The distinct k of which this rank holds a history."""
        return self._steppers.store.momenta

    @property
    def saved_bytes(self) -> int:
        restart = self.system.orbitals**2 * (RESTART_BYTES * self.remembered + 16 * self.points)
        forgotten = sum(point.forgotten.nbytes for point in self.kpoints)
        stores = self._steppers.stores
        return forgotten + sum(store.nbytes + restart * len(store) for store in stores)

    def state(self) -> dict[str, np.ndarray]:
        """The state that all ranks share. The methods below give each rank's own."""
        state = {
            "density": self.density[: self.points],
            "correlation": self._correlation[: self.points],
            "density_rates": self._steppers.diagonal.rates,
            "misses": self._watch.predictor_errors[: self.points],
            "passes": np.array(self._passes),
            "cautious": np.array(self._is_cautious),
        }
        if self.system.modes:
            state["displacements"] = self._steppers.diagonal.displacements[: self.points]
        return state | self._cutter.state() | (self.equilibrium.state() if self.equilibrium else {})

    @property
    def restart_bytes(self) -> int:
        """About what all ranks' `restart_arrays` take, unless they are slim."""
        return RESTART_BYTES * self.system.frame.kinds * self.newest_density.size * self.remembered

    @property
    def can_rebuild(self) -> bool:
        """Whether `restore` could rebuild the last rates from G, to a share of the step's error."""
        return self.compression > 0 and self.remembered >= 3 * PAST and not self.system.modes

    def restart_arrays(self, slim: bool = False) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """For each k of this rank, what the next step needs besides G.

        With `slim`, which needs `can_rebuild`, that is only what `restore` cannot rebuild.
        """
        for point in self.kpoints:
            yield point.index, point.state(self.remembered, slim)

    def channels(self) -> Iterator[ChannelSnapshot]:
        """G exp(i E (t - t')) on the solved triangle, with E the system's `energy_zero`.

        There is one snapshot for each stored kind at each of `own_momenta`.
        """

        def diagonal(kind: int, k: int) -> np.ndarray:
            density = self.density[: self.points, k - self._steppers.diagonal.kept.start]
            return 1j * (density - np.eye(self.system.orbitals) if kind == GREATER else density)

        return self._steppers.store.channels(diagonal)

    def forgotten(self) -> Iterator[ForgottenSnapshot]:
        """What `channels` lack before the horizon, at each of `kpoints`; nothing without a cut."""
        for point in self.kpoints if self.cuts else ():
            yield point.forgotten.snapshot(point.index, self.cuts[-1], self.points)

    def save(self, finished: bool = False) -> Iterator[Record | Triangle]:
        system, remembered, rows = self.system, self.remembered, self.compressed_rows
        slim = finished and self.can_rebuild and self.restart_bytes > _WORTH_REBUILDING
        sizes = system.orbitals, system.kspace.unfolding, self.points, rows
        yield Triangle("", *sizes, self.channels(), self.forgotten())
        yield from _restart_records("restart", self.restart_arrays(slim))
        for name, values in self.state().items() if self.comm.rank == 0 else ():
            if name != "density":  # which the diagonals hold
                yield Record(name if name in _READ_BY_ALL else f"restart/{name}", values)
        for one in self.bosons:
            channels, arrays = one.channels(remembered), one.restart_arrays(remembered, slim)
            yield Triangle(one.name, one.size, one.unfolding, remembered, rows, channels)
            yield from _restart_records(f"{one.name}/restart", arrays)

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Restore `state()` alone."""
        self._load(state, state["density"][()])

    def _load(self, state: Mapping[str, Any], densities: Iterable[np.ndarray]) -> None:
        """`densities` are rho at all k, one time after another."""
        self._cutter.load_state(state)
        correlation = state["correlation"][()]  # earlier releases measured fewer columns
        points, columns = correlation.shape
        self._set_up(Equilibrium.from_state(state) if self.system.branch_beta else None, points)
        self._correlation[:points, :columns], diagonal = correlation, self._steppers.diagonal
        if self.system.modes:
            diagonal.displacements[:points] = state["displacements"][()]
        diagonal.rates[:] = state["density_rates"][()]
        for n, rho in enumerate(densities):
            diagonal.load(n, rho, points)
            self._meter.add(rho, self._correlation[n])
        self._watch.predictor_errors[:points] = state["misses"][()]
        self._passes = int(state["passes"][()])
        if state.get("cautious", self._passes > 1):
            self._stabilise()

    def _saved_densities(self, saved: SavedSolution, points: int) -> Iterator[np.ndarray]:
        """From the diagonals of G^<, which each rank has at its own k. Collective."""
        size, count = self.system.orbitals, self.system.kspace.distinct
        own = np.zeros((len(self.kpoints), points, size, size), complex)
        for point in self.kpoints:
            own[point.slot] = -1j * saved.channel(LESSER, point.index).diagonal
        for times in time_blocks(points, count * size**2):
            yield from gathered(own[:, times], count, self.comm).swapaxes(0, 1)

    def restore(self, saved: SavedSolution) -> None:
        saved.fetch_restart(self.own_momenta)
        state = saved.restart(None)
        self._load(state, self._saved_densities(saved, len(state["correlation"])))
        if self._steppers.restore(saved, self.remembered):
            self._unmended = self.points
