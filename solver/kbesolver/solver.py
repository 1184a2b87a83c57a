"""The time loop over the k-points of one rank."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from kbesolver.adams import INSTANT, ON_KNOWN, Adams
from kbesolver.contour.branch import Branch
from kbesolver.contour.continuation import Continuation, around_the_diagonal
from kbesolver.contour.row import Workspace
from kbesolver.density import DensityStepper
from kbesolver.history.compressed import SHORT
from kbesolver.history.remote import share_out
from kbesolver.history.store import HistoryStore
from kbesolver.imaginary import FERMION, Basis, make_basis
from kbesolver.kernels.compiling import note_compiled
from kbesolver.kernels.planes import from_planes
from kbesolver.kpoint import Corrector, Formulas, KPoint
from kbesolver.memory.cutting import Cutter
from kbesolver.memory.error import MemoryErrors
from kbesolver.memory.forgotten import Forgotten
from kbesolver.memory.gauge import Gauge
from kbesolver.model import DivergenceError, Memory, Model, ModelError, Pulse, System, checks
from kbesolver.observables import Meter, Observables
from kbesolver.parallel import Communicator, SingleRank, gathered, own_share
from kbesolver.quadrature import MIN_POINTS, PAST
from kbesolver.row import Row
from kbesolver.screening import Screening
from kbesolver.selfenergy.evaluation import SelfEnergy, screened_momenta
from kbesolver.snapshot import (
    GREATER,
    LEAF,
    RESTART_BYTES,
    ChannelSnapshot,
    Cut,
    ForgottenSnapshot,
    SavedSolution,
)
from kbesolver.stability import CAUTIOUS, WATCHED_EVERY, Watch, stable_orders
from kbesolver.starting_square import solve_starting_square
from kbesolver.thermal.equilibrium import Equilibrium, largest_energy, solve_equilibrium
from kbesolver.thermal.mixed import MixedGreen

_FIRST_ROOM, _GROWTH = 768, 1.5  # of the rows, where the memory may be cut
_UNGAUGED = 0.01  # the sum of |G|^2 over the lags that the gauge may leave out
_JOLT = 3 * PAST  # steps for which a cut or a rebuilt state makes the misses zigzag
_ALL_KERNELS_USED = 3 * LEAF  # points; by then a low-rank block has been packed and unpacked


def _system_of(model: System | Model, pulse: Pulse | None) -> System:
    if isinstance(model, Model):
        return model.system(checks.instance("pulse", Pulse() if pulse is None else pulse, Pulse))
    if pulse is not None:
        raise ModelError("pulse", "must be None for a System", "give the System a Drive")
    return checks.instance("model", model, System)


class Solver:
    """Solves the Kadanoff-Baym equations row by row:

        i d/dt G^X(t, t') = h(t) G^X(t, t') + int_0^t (S^> - S^<)(t, s) G^X(s, t') ds
                                            + int_0^t' S^X(t, s) (G^< - G^>)(s, t') ds

    for X in {<, >}, where h holds the Hartree-Fock field and S is the rest of the self-energy.
    Call `begin` or `restore`, then `step`; all three are collective over `comm`.

    Parameters
    ----------
    model, pulse : a `System` and None, or the paper's ring and its pulse.
    dt : the time step.
    capacity : the most time points that will be solved.
    compression : the absolute tolerance of the low-rank history; 0 keeps it dense.
    comm : an mpi4py communicator. Without one, this process solves every k.
    memory : how far back the integrals reach. Without one, they reach to t = 0.

    Attributes
    ----------
    system : what is solved.
    points : how many time points are solved so far.
    density : rho = -i G^<(t, t) as (capacity, distinct k, n, n); zero from `points` on.
        `density[:, system.unfolding]` has every k.
    equilibrium : that of a thermal start, once it is known.
    screening : chi under GW and the T-matrix, likewise.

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
    ) -> None:
        self.model, self.pulse = model, pulse
        self.system = system = _system_of(model, pulse)
        self.dt = checks.positive("dt", dt)
        self.capacity = checks.whole("capacity", capacity, low=MIN_POINTS)
        self.compression = checks.number("compression", compression, low=0)
        self.comm: Communicator = comm or SingleRank()
        self.points = 0
        self.equilibrium: Equilibrium | None = None
        self.screening: Screening | None = None
        self.kpoints: list[KPoint] = []
        self._mixed: MixedGreen | None = None

        self._own = own_share(system.distinct, self.comm)
        self._orders = orders = stable_orders(system, self.dt)
        static = system.static_hamiltonian[self._own]
        self._formulas = Formulas(
            Adams(static, self.dt, orders.predictor - 1),
            Continuation(static, self.dt, orders.continuation),
        )
        self._diagonal = DensityStepper(system, self.dt, self.capacity, orders.predictor)
        self.density = self._diagonal.density
        self._watch = Watch(system, self.dt, self.capacity, self.compression)
        self._passes = 1
        self._unmended = PAST  # the row whose prediction has no earlier miss to mend it
        self._meter = Meter(system, self.dt)
        self._correlation = np.zeros((self.capacity, system.orbitals + 1))
        self._cutter = Cutter(
            memory and checks.instance("memory", memory, Memory), system, self.dt, self.capacity
        )
        room = min(self.capacity, _FIRST_ROOM) if memory else self.capacity
        self._work = Workspace(system.orbitals, system.kinds, self.dt, room)
        self._store = self._new_store()
        self._histories, self._keeper = share_out(
            self._store, system.distinct, system.kinds, self.comm
        )

    def _new_store(self) -> HistoryStore:
        sizes = self._work.room, self.capacity, self.system.orbitals
        return HistoryStore(*sizes, self.compression, self._cutter.may_cut)

    @property
    def _stores(self) -> list[HistoryStore]:
        return [self._store, self.screening.store] if self.screening else [self._store]

    def _set_up(self, equilibrium: Equilibrium | None) -> None:
        """What depends on the imaginary-time basis, which a saved solution brings along."""
        if self.points:
            raise ValueError("this solver has begun already; make a new one")
        system, work, self.equilibrium = self.system, self._work, equilibrium
        self._self_energy = SelfEnergy(
            system, self.dt, self.capacity, self.comm, self._basis, room=work.room
        )
        if equilibrium and self._basis:
            branch = Branch(equilibrium.basis, FERMION, equilibrium.green[self._own])
            adams = Adams(system.static_hamiltonian[self._own], self.dt, self._orders.predictor)
            self._mixed = MixedGreen(branch, adams, work.room)
        if momenta := screened_momenta(system):
            self.screening = Screening(
                system, momenta, work, self._new_store(), self.comm, equilibrium, self._orders
            )
            self.screening.set_horizon(self.horizon)
        for slot, k in enumerate(self._own):
            histories, forgotten = self._histories[slot], Forgotten(work, self.compression)
            self.kpoints.append(
                KPoint(k, slot, self._formulas, histories, work, self._mixed, forgotten)
            )

    @property
    def _basis(self) -> Basis | None:
        """Of the imaginary branch, until that is forgotten."""
        return self.equilibrium.basis if self.equilibrium and not self.cuts else None

    @property
    def cuts(self) -> list[Cut]:
        """Those of the memory so far."""
        return self._cutter.cuts

    @property
    def memory_errors(self) -> MemoryErrors:
        """What those cuts have caused."""
        return self._cutter.errors

    @property
    def horizon(self) -> int:
        """The first time point that is remembered."""
        return self._cutter.horizon

    def _equilibrate(self, progress: Callable[[float], None]) -> Equilibrium:
        assert self.system.start.beta is not None
        progress(0.0)
        basis = None
        if self.comm.rank == 0:
            basis = make_basis(self.system.start.beta, largest_energy(self.system))
        return solve_equilibrium(self.system, self.comm.bcast(basis), progress)

    def begin(
        self,
        progress: Callable[[float], None] = lambda _: None,
        equilibrium: Equilibrium | None = None,
    ) -> None:
        """Solve the first `MIN_POINTS` times together.

        Parameters
        ----------
        progress : hears how far a thermal start has converged, from 0 to 1.
        equilibrium : that of another solver of this system, to save finding it again.

        Raises
        ------
        EquilibriumError, DivergenceError
        """
        with np.errstate(all="ignore"):  # an iteration that runs away is reported as such
            if self.system.thermal and equilibrium is None:
                equilibrium = self._equilibrate(progress)
            square = solve_starting_square(self.system, self.dt, equilibrium)
        self._set_up(equilibrium)
        self._diagonal.load(square.density, square.density_rates)
        self._correlation[:PAST] = self._meter.correlation(square.collisions, square.local_energies)
        green, sigma, rates, own = square.green, square.sigma, square.rates, self._own
        if self._mixed:
            self._mixed.begin(green.mixed[own], sigma.mixed[own], rates.mixed[own])
        if self.screening and square.screened:
            self.screening.begin(square.screened)
        for k, point in zip(own, self.kpoints, strict=True):
            point.begin(green.real[k], sigma.real[k], rates.real[k])
        if self._keeper:
            for _ in range(PAST):
                self._keeper.append(self._work.vectors[GREATER])
        self.points = PAST

    def step(self) -> None:
        """Add one row. That takes one evaluation of S and one pass through the histories, or two
        once the steps would be unstable otherwise.

        Raises
        ------
        DivergenceError
        """
        n = self.points
        if not n:
            raise ValueError("call begin or restore before step")
        if n == self.capacity:
            raise ValueError(f"cannot step from {n} points with room for {self.capacity}")
        if self._cutter.decide(n, self._gauge):
            self._forget()
        if n - self.horizon == self._work.room:
            self._make_room(round(_GROWTH * self._work.room))
        if n - self.horizon == SHORT and self._store.waiting:
            for store in self._stores:
                store.stop_waiting()
        try:
            self._add_row(n)
        except DivergenceError as error:
            raise self._watch.explained(error, self.memory_errors.overall(n)) from None
        self.points += 1
        if self.points == min(_ALL_KERNELS_USED, self.capacity):
            note_compiled(self.compression, self.system.orbitals)

    def _add_row(self, time: int) -> None:
        """Its steps count the row from the horizon, as n."""
        n = time - self.horizon
        weights = self._work.set_weights(n)

        self._predict(n)
        predicted_misses = self._misses(n)
        passes = 2 if time == self._unmended else self._passes
        for passes_left in reversed(range(passes)):
            sigma = self._evaluate_self_energy(n, weights)
            # The diagonal goes first, as the rest of the row needs its mean field.
            collisions = self._integrate_collisions(n)
            self._diagonal.correct(time, collisions)
            self._integrate_and_correct_row(n, sigma, self._corrector(n, sigma), not passes_left)

        self._watch_misses(n, predicted_misses)
        local_energies = self._self_energy.local_energies[0]
        self._correlation[time] = self._meter.correlation(collisions, local_energies)

    def _predict(self, n: int) -> None:
        self._diagonal.predict(self.points)
        rho = self.density[self.points]
        for point in self.kpoints:
            point.predict(n, rho)
        if self._mixed:
            self._mixed.predict(n)

    def _evaluate_self_energy(self, n: int, weights: np.ndarray) -> Row:
        """Row n of S, from that of G as it stands. The steppers remember it."""
        for point in self.kpoints:
            point.give_row(n, self._self_energy.green)
        if self._mixed:
            self._mixed.give_row(n, self._self_energy.green)
        screen = partial(self.screening.step, n) if self.screening else None
        times = self._self_energy.times(self.horizon + n, weights, self.horizon)
        sigma = self._self_energy.of_row(times, screen)
        for point in self.kpoints:
            point.take_sigma(n, sigma)
        if self._mixed:
            self._mixed.take_sigma(n, sigma)
        return sigma

    def _integrate_collisions(self, n: int) -> np.ndarray:
        """I^<(t, t) at all distinct k."""
        size = self.system.orbitals
        planes = np.zeros((len(self.kpoints), size, size, 2, 1))
        for point in self.kpoints:
            point.integrate_collisions(n, planes)
        own = planes[..., 0].view(complex)[..., 0]
        if self._mixed:
            own += self._mixed.in_row[:, n]
        return gathered(own, self.system.distinct, self.comm)

    def _corrector(self, n: int, sigma: Row) -> Corrector:
        fields = self._diagonal.recent_fields(self._own)
        late = self._formulas.continuation.end_correction(around_the_diagonal(sigma, n))
        implicit = self._formulas.adams.implicit(fields[:, n % PAST] + late[:, 0])
        return Corrector(late, fields, implicit)

    def _integrate_and_correct_row(
        self, n: int, sigma: Row, corrector: Corrector, keep: bool
    ) -> None:
        """Each k is corrected as soon as it has its integral, which is then still in cache."""
        if self._mixed:
            weights = self._work.early_weights
            self._mixed.correct(n, sigma, weights, corrector.late, corrector.implicit)
        scatters, rho = self.system.scatters, self.density[self.horizon + n]
        for point in self.kpoints:
            integral = point.integrate_history(n, corrector) if scatters else self._work.integral
            point.correct(n, integral, rho, corrector.implicit)
            if keep:
                point.keep_row(n, corrector)
        if self._keeper and scatters:
            self._keeper.multiply(self._work.vectors[GREATER])
        if self._keeper and keep:
            self._keeper.append(self._work.vectors[GREATER])
        if self.screening and keep:
            self.screening.keep_rows()

    def _misses(self, n: int) -> list[np.ndarray]:
        """Copies for each k of this rank, if row n is watched."""
        return [] if n % WATCHED_EVERY else [point.misses(n).copy() for point in self.kpoints]

    def _watch_misses(self, n: int, before: list[np.ndarray]) -> None:
        if n % WATCHED_EVERY:
            return
        squares = np.zeros((len(self.kpoints), 3))
        for point, old in zip(self.kpoints, before, strict=True):
            row, new = point.row(n).ravel(), point.misses(n).ravel()
            change = new - old.ravel()
            squares[point.slot] = row @ row, new @ new, change @ change
        squares = gathered(squares, self.system.distinct, self.comm)
        zigzag = self._watch.finds_zigzag(self.points, squares)
        just_cut = bool(self.cuts) and self.points < self.cuts[-1].row + _JOLT
        just_rebuilt = self._unmended > PAST and self.points < self._unmended + _JOLT
        if just_cut or just_rebuilt:
            self._watch.misses[self.points] = 0  # it says nothing of the step
        elif zigzag and self._passes == 1:
            self._stabilise()

    def _stabilise(self) -> None:
        self._passes = 2
        self._formulas.continuation.set_points(CAUTIOUS.continuation)
        if self.screening:
            self.screening.continuation.set_points(CAUTIOUS.continuation)

    def _make_room(self, room: int) -> None:
        """For so many times from the horizon on."""
        work, before = self._work, self._work.room
        work.make_room(min(room, self.capacity))
        self._store.make_room(work.room)
        self._self_energy.make_room(work.room, self._basis)
        for point in self.kpoints:
            point.make_room(self.points - self.horizon, before)
        if self._mixed:
            self._mixed.make_room(work.room)
        if self.screening:
            self.screening.make_room()

    def _forget(self) -> None:
        """Make the last of the `cuts`."""
        cut, size = self.cuts[-1], self.system.orbitals
        filling = self.system.weights @ self.density[self.points - 1].trace(0, 1, 2).real / size
        fainter = math.sqrt(2) * max(min(filling, 1 - filling), 0)  # of both kinds' size
        for point in self.kpoints:
            point.forget(self.cuts, fainter * self._cutter.packing_error)
        if self._keeper:
            self._keeper.forget(np.zeros((cut.row - cut.first, size, cut.lines, size), complex))
        if self.screening:
            self.screening.forget(cut)
        if self._mixed:
            self._mixed = None
            self._self_energy.make_room(self._work.room, None)

    def newest_rows(self, lags: int | None = None) -> list[np.ndarray]:
        """The last row of G, shifted as in `channels`, as (kind, t', n, n) at each of `kpoints`.

        With `lags`, just so many of its last points, or those from the horizon if they are more.
        """
        n = self.points - 1 - self.horizon
        earlier = self.horizon if lags is None else min(max(lags - n - 1, 0), self.horizon)
        return [
            np.concatenate([point.forgotten.tail.row(n, earlier), from_planes(point.row(n))], 1)
            for point in self.kpoints
        ]

    def _gauge(self) -> Gauge | None:
        """For the last row, as far back as G lasts. S is evaluated beyond the horizon for it."""
        system, n, size = self.system, self.points - 1, self.system.orbitals
        if not system.scatters:
            return None
        remembered = self.points - self.horizon
        own = (point.forgotten.tail.reach(remembered - 1, _UNGAUGED) for point in self.kpoints)
        reach = max(self.comm.allgather(max(own, default=0)))
        first = max(self.horizon - max(reach, 2 * remembered), 0)
        green, lags = self.newest_rows(self.points - first), self.points - first
        rows = np.array(green, complex).reshape(-1, system.kinds, lags, size, size)
        screen = self.screening.lowest_order if self.screening else None
        pieces = []
        for begin in range(first, self.horizon, self._work.room):
            count = min(self._work.room, self.horizon - begin)
            times = self._self_energy.times(n, np.zeros(count), begin)
            values = rows[:, :, begin - first :][:, :, :count]
            pieces.append(self._self_energy.of_values(values, times, screen)[:, :, :count])
        near = (from_planes(point.sigma(remembered - 1)) for point in self.kpoints)
        sigma = [
            np.concatenate([*(piece[slot] for piece in pieces), row], axis=1)
            for slot, row in enumerate(near)
        ]
        return Gauge(green, sigma, lags, self.dt, system.weights, self.comm)

    def observables(self) -> Observables:
        """Occupations, energy, current and double occupancy at the times solved so far."""
        solved = slice(self.points)
        return self._meter.observables(self.density[solved], self._correlation[solved])

    @property
    def compressed_rows(self) -> int:
        """So many rows from the horizon on are dense only in their diagonal block of side LEAF."""
        compressing = self.compression and not self._store.waiting
        return (self.points - self.horizon) // LEAF * LEAF if compressing else 0

    @property
    def own_momenta(self) -> list[int]:
        """The distinct k of which this rank holds a history."""
        return self._store.momenta

    @property
    def saved_bytes(self) -> int:
        """About what this rank's share of a checkpoint takes."""
        entries, remembered = self.system.orbitals**2, self.points - self.horizon
        restart = entries * (RESTART_BYTES * remembered + 16 * self.points)
        forgotten = sum(point.forgotten.nbytes for point in self.kpoints)
        return forgotten + sum(store.nbytes + restart * len(store) for store in self._stores)

    def state(self) -> dict[str, np.ndarray]:
        """The state that all ranks share. The methods below give each rank's own."""
        state = {
            "density": self.density[: self.points],
            "correlation": self._correlation[: self.points],
            "density_rates": self._diagonal.rates,
            "misses": self._watch.misses[: self.points],
            "passes": np.array(self._passes),
        }
        return state | self._cutter.state() | (self.equilibrium.state() if self.equilibrium else {})

    @property
    def restart_bytes(self) -> int:
        """About what all ranks' `restart_arrays` take, unless they are slim."""
        system, remembered = self.system, self.points - self.horizon
        return RESTART_BYTES * system.kinds * system.distinct * system.orbitals**2 * remembered

    @property
    def can_rebuild(self) -> bool:
        """Whether `restore` could rebuild the last rates from G, to a share of the step's error."""
        return self.compression > 0 and self.points - self.horizon >= 3 * PAST

    def restart_arrays(self, slim: bool = False) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """For each k of this rank, what the next step needs besides G.

        With `slim`, which needs `can_rebuild`, that is only what `restore` cannot rebuild.
        """
        for point in self.kpoints:
            yield point.index, point.state(self.points - self.horizon, slim)

    def channels(self) -> Iterator[ChannelSnapshot]:
        """G exp(i E (t - t')) on the solved triangle, with E the system's `energy_zero`.

        There is one snapshot for each stored kind at each of `own_momenta`.
        """

        def diagonal(kind: int, k: int) -> np.ndarray:
            density = self.density[: self.points, k]
            return 1j * (density - np.eye(self.system.orbitals) if kind == GREATER else density)

        return self._store.channels(diagonal)

    def forgotten(self) -> Iterator[ForgottenSnapshot]:
        """The same before the horizon, at each of `kpoints`; nothing if there was no cut."""
        for point in self.kpoints if self.cuts else ():
            yield point.forgotten.snapshot(point.index, self.cuts[-1], self.points)

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Restore `state()` alone."""
        self._cutter.load_state(state)
        points = len(state["density"])
        if points - self.horizon > self._work.room:
            self._work.make_room(min(round(_GROWTH * (points - self.horizon)), self.capacity))
            self._store.make_room(self._work.room)
        self._set_up(Equilibrium.from_state(state) if self.system.thermal else None)
        self.points = points
        self._diagonal.load(state["density"][()], state["density_rates"][()])
        self._correlation[:points] = state["correlation"][()]
        self._watch.misses[:points] = state["misses"][()]
        if state["passes"][()] > 1:
            self._stabilise()

    def restore(self, saved: SavedSolution) -> None:
        """Continue a saved solution, with any number of ranks, any compression and any memory."""
        saved.fetch_restart(self.own_momenta)
        self.load_state(saved.restart(None))
        remembered, slim = self.points - self.horizon, False
        for point in self.kpoints:
            state = saved.restart(point.index)
            point.load_state(state, remembered)
            slim = "rates" not in state
            if self.cuts:
                point.forgotten.load(saved.forgotten(point.index), state)
        self._store.load(saved, self.horizon, remembered)
        if self.screening:
            self.screening.restore(saved.screening(), remembered)
        if any(self.comm.allgather(slim)):
            self._rebuild_rates(saved)

    def _rebuild_rates(self, saved: SavedSolution) -> None:
        """Take the last PAST steps again, with correctors that leave the saved rows as they are.

        The histories are further along than these rows, whose weights are zero there.
        """
        remembered, kinds = self.points - self.horizon, range(self.system.kinds)
        channels = [[saved.channel(kind, point.index) for kind in kinds] for point in self.kpoints]
        for point in self.kpoints:
            point.load_subdiagonals(saved, remembered)
        size = self.system.orbitals
        unchanged = np.zeros((len(self.kpoints), 3, size, size), complex)
        unchanged[:, ON_KNOWN] = np.eye(size)
        for n in range(remembered - PAST, remembered):
            time, weights = self.horizon + n, self._work.set_weights(n)
            for point, own in zip(self.kpoints, channels, strict=True):
                row = np.array([channel.row(time, self.horizon, time) for channel in own])
                point.recall(n, row, self.density[time], unchanged)
            if self._mixed:
                self._mixed.recall(n)
            sigma = self._evaluate_self_energy(n, weights)
            corrector = self._corrector(n, sigma)
            corrector.implicit[:, :INSTANT] = unchanged[:, :INSTANT]
            self._integrate_and_correct_row(n, sigma, corrector, keep=False)
            for point in self.kpoints:
                point.open_column(n, corrector)
        self._unmended = self.points
