"""All that one rank advances together: rho, the rows of G, the mixed G, chi and the phonons."""

from functools import partial

import numpy as np

from kbesolver.adams import INSTANT, ON_KNOWN, Adams
from kbesolver.contour.branch import Branch
from kbesolver.contour.continuation import Continuation, around_the_diagonal
from kbesolver.contour.row import Workspace
from kbesolver.history.compressed import SHORT
from kbesolver.history.remote import share_out
from kbesolver.history.store import HistoryStore
from kbesolver.imaginary import FERMION, Basis
from kbesolver.memory.forgotten import Forgotten
from kbesolver.methods.two_time.bosons import Bosons
from kbesolver.methods.two_time.density import DensityStepper
from kbesolver.methods.two_time.equilibrium import Equilibrium
from kbesolver.methods.two_time.kpoint import Corrector, Formulas, KPoint
from kbesolver.methods.two_time.mixed import MixedGreen
from kbesolver.methods.two_time.phonons import Phonons
from kbesolver.methods.two_time.screening import Screening
from kbesolver.methods.two_time.stability import CAUTIOUS, stable_orders
from kbesolver.methods.two_time.starting_square import StartingSquare
from kbesolver.model import System
from kbesolver.parallel import Communicator, gathered, own_share
from kbesolver.quadrature import PAST
from kbesolver.row import Row
from kbesolver.selfenergy.evaluation import SelfEnergy, screened_momenta
from kbesolver.snapshot import GREATER, Cut, SavedSolution

_FIRST_ROOM, _GROWTH = 768, 1.5  # of the rows


class Steppers:
    """The parts of a step, for `Solver` to put in order. Rows n count from the `horizon`.

    `growing` rows get their room as they need it. If the memory `may_cut`, short ones stay dense.
    `whole_density` is as in `Solver`.

    Attributes
    ----------
    diagonal, kpoints, screening, phonons : the steppers of rho, of G at this rank's k, chi and D.
    self_energy : what they exchange their rows with.
    store : the histories of G.
    """

    def __init__(
        self,
        system: System,
        dt: float,
        capacity: int,
        compression: float,
        comm: Communicator,
        growing: bool,
        may_cut: bool,
        whole_density: bool,
    ) -> None:
        self._system, self._dt, self._capacity = system, dt, capacity
        self._compression, self._comm, self._may_cut = compression, comm, may_cut
        self.horizon = 0
        self.kpoints: list[KPoint] = []
        self.screening: Screening | None = None
        self.phonons: Phonons | None = None
        self._mixed: MixedGreen | None = None
        self._basis: Basis | None = None  # of the imaginary branch, until that is forgotten

        self._own = own_share(system.kspace.distinct, comm)
        self._orders = orders = stable_orders(system, dt)
        static = system.frame.static_hamiltonian[self._own]
        self._formulas = Formulas(
            Adams(static, dt, orders.predictor - 1), Continuation(static, dt, orders.continuation)
        )
        room = min(capacity, _FIRST_ROOM) if growing else capacity
        self.work = Workspace(system.orbitals, system.frame.kinds, dt, room)
        self.store = self._new_store()
        self._histories, self._keeper = share_out(
            self.store, system.kspace.distinct, system.frame.kinds, comm
        )
        held = range(system.kspace.distinct) if whole_density else self.store.momenta
        kept = range(held[0], held[-1] + 1) if held else range(0)
        self.diagonal = DensityStepper(system, dt, capacity, orders.predictor, kept, comm)

    def _new_store(self, size: int = 0) -> HistoryStore:
        sizes = self.work.room, self._capacity, size or self._system.orbitals
        return HistoryStore(*sizes, self._compression, self._may_cut)

    @property
    def own_density(self) -> np.ndarray:
        """rho as (t, k of `kpoints`, n, n)."""
        first = self._own.start - self.diagonal.kept.start if self._own else 0
        return self.diagonal.density[:, first : first + len(self._own)]

    @property
    def bosons(self) -> list[Bosons]:
        return [one for one in (self.screening, self.phonons) if one]

    @property
    def stores(self) -> list[HistoryStore]:
        """The histories of G and of the bosons."""
        return [self.store, *(one.store for one in self.bosons)]

    def set_up(self, equilibrium: Equilibrium | None, horizon: int = 0, rows: int = 0) -> None:
        """What depends on the imaginary-time basis, which a saved solution brings along."""
        system, work, self.horizon = self._system, self.work, horizon
        if rows > work.room:
            work.make_room(min(round(_GROWTH * rows), self._capacity))
            self.store.make_room(work.room)
        if equilibrium and not horizon:
            self._basis = equilibrium.basis
            branch = Branch(equilibrium.basis, FERMION, equilibrium.green[self._own])
            adams = Adams(
                system.frame.static_hamiltonian[self._own], self._dt, self._orders.predictor
            )
            self._mixed = MixedGreen(branch, adams, work)
        self.self_energy = SelfEnergy(
            system, self._dt, self._capacity, self._comm, self._basis, room=work.room
        )
        if momenta := screened_momenta(system):
            self.screening = Screening(
                system, momenta, work, self._new_store(), self._comm, equilibrium, self._orders
            )
        if system.modes:
            own, store = Workspace(1, 2, self._dt, work.room), self._new_store(1)
            self.phonons = Phonons(system, own, store, self._comm.rank, equilibrium, self._orders)
        for bosons in self.bosons:
            bosons.set_horizon(horizon)
        for slot, k in enumerate(self._own):
            histories, forgotten = self._histories[slot], Forgotten(work, self._compression)
            self.kpoints.append(
                KPoint(k, slot, self._formulas, histories, work, self._mixed, forgotten)
            )

    def begin(self, square: StartingSquare) -> None:
        """Take over the starting square."""
        if self.phonons and square.phonons:
            self.phonons.begin(square.phonons)
            self.diagonal.displacements[:PAST] = square.phonons.moments[..., -1].real.T
        self.diagonal.rates[:] = square.density_rates
        for n, rho in enumerate(square.density):
            self.diagonal.load(n, rho, PAST)
        green, sigma, rates = square.green, square.sigma, square.rates
        if self._mixed:
            self._mixed.begin(green.mixed, sigma.mixed, rates.mixed)
        if self.screening and square.screened:
            self.screening.begin(square.screened)
        for k, point in enumerate(self.kpoints):
            point.begin(green.real[k], sigma.real[k], rates.real[k])
        if self._keeper:
            for _ in range(PAST):
                self._keeper.append(self.work.vectors[GREATER])

    def open_row(self, n: int) -> np.ndarray:
        """Make room for it. Returns the weights of an integral along it."""
        if n == self.work.room:
            self._make_room(n)
        if n == SHORT and self.store.waiting:
            for store in self.stores:
                store.stop_waiting()
        return self.work.set_weights(n)

    def _make_room(self, rows: int) -> None:
        work = self.work
        work.make_room(min(round(_GROWTH * rows), self._capacity))
        self.store.make_room(work.room)
        self.self_energy.make_room(work.room, self._basis)
        for point in self.kpoints:
            point.make_room(rows)
        if self._mixed:
            self._mixed.make_room()
        for bosons in self.bosons:
            bosons.make_room(work.room)

    def predict(self, n: int) -> None:
        self.diagonal.predict(self.horizon + n)
        rho = self.diagonal.newest[self._own.start :]
        for point in self.kpoints:
            point.predict(n, rho)
        if self._mixed:
            self._mixed.predict(n)

    def evaluate_self_energy(self, n: int, weights: np.ndarray) -> Row:
        """Row n of S, from that of G as it stands. The steppers remember it."""
        for point in self.kpoints:
            point.give_row(n, self.self_energy.green)
        if self._mixed:
            self._mixed.give_row(self.self_energy.green)
        screen = partial(self.screening.step, n) if self.screening else None
        times = self.self_energy.times(self.horizon + n, weights, self.horizon)
        dress = partial(self.phonons.step, n) if self.phonons else None
        sigma = self.self_energy.of_row(times, screen, dress)
        if self.screening:
            self.self_energy.note_screening(self.screening.excess)
        for point in self.kpoints:
            point.take_sigma(n, sigma)
        if self._mixed:
            self._mixed.take_sigma(n, sigma)
        return sigma

    def integrate_collisions(self, n: int) -> np.ndarray:
        """I^<(t, t) at all distinct k."""
        size = self._system.orbitals
        planes = np.zeros((len(self.kpoints), size, size, 2, 1))
        for point in self.kpoints:
            point.integrate_collisions(n, planes)
        own = planes[..., 0].view(complex)[..., 0]
        if self._mixed:
            own += self._mixed.collisions
        return gathered(own, self._system.kspace.distinct, self._comm)

    def correct_diagonal(self, n: int, collisions: np.ndarray) -> None:
        """rho and the phonons' displacements, each from the other as it stands."""
        diagonal, time = self.diagonal, self.horizon + n
        if self.phonons:
            diagonal.displacements[time] = self.phonons.displace(n, diagonal.phonon_forces(time))
        diagonal.correct(time, collisions)
        if self.phonons:
            self.phonons.displace(n, diagonal.phonon_forces(time))

    def corrector(self, n: int, sigma: Row) -> Corrector:
        fields = self.diagonal.recent_fields(self._own)
        late = self._formulas.continuation.end_correction(around_the_diagonal(sigma, n))
        implicit = self._formulas.adams.implicit(fields[:, n % PAST] + late[:, 0])
        return Corrector(late, fields, implicit)

    def integrate_and_correct(self, n: int, corrector: Corrector, keep: bool) -> None:
        """Each k is corrected as soon as it has its integral, which is then still in cache."""
        scatters, rho = self._system.scatters, self.diagonal.newest[self._own.start :]
        for point in self.kpoints:
            integral = point.integrate_history(n, corrector) if scatters else self.work.integral
            point.correct(n, integral, rho, corrector.implicit)
            if keep:
                point.keep_row(n, corrector)
        if self._mixed:
            self._mixed.correct(n, corrector.implicit)
        if keep:
            self._complete_columns(n)
        if self._keeper and scatters:
            self._keeper.multiply(self.work.vectors[GREATER])
        if self._keeper and keep:
            self._keeper.append(self.work.vectors[GREATER])
        for bosons in self.bosons if keep else ():
            bosons.keep_rows()

    def _complete_columns(self, n: int) -> None:
        if self._mixed:
            for point in self.kpoints:
                point.add_to_column(n, self._mixed.column_rates)

    def lower_the_orders(self) -> None:
        """To those that are stable at any step."""
        self._formulas.continuation.set_points(CAUTIOUS.continuation)
        for bosons in self.bosons:
            bosons.continuation.set_points(CAUTIOUS.continuation)

    def forget(self, cuts: list[Cut], error: float) -> None:
        """Make the last of the `cuts`. Its lines may be stored with this relative error."""
        cut, size = cuts[-1], self._system.orbitals
        self.horizon = cut.horizon
        for point in self.kpoints:
            point.forget(cuts, error)
        if self._keeper:
            self._keeper.forget(np.zeros((cut.row - cut.first, size, cut.lines, size), complex))
        for bosons in self.bosons:
            bosons.forget(cut)
        if self._mixed:
            self._mixed = self._basis = None
            self.self_energy.make_room(self.work.room, None)

    def restore(self, saved: SavedSolution, rows: int) -> bool:
        """Load so many rows. True if their last rates had to be rebuilt. Collective."""
        slim = False
        for point in self.kpoints:
            state = saved.restart(point.index)
            point.load_state(state, rows)
            slim = "rates" not in state
            if self.horizon:
                point.forgotten.load(saved.forgotten(point.index), state)
        self.store.load(saved, self.horizon, rows)
        for bosons in self.bosons:
            bosons.restore(saved.bosons(bosons.name), rows)
        if slim := any(self._comm.allgather(slim)):
            self._rebuild_rates(saved, rows)
        return slim

    def _rebuild_rates(self, saved: SavedSolution, rows: int) -> None:
        """Take the last PAST steps again, with correctors that leave the saved rows as they are.

        The histories are further along than these rows, whose weights are zero there.
        """
        size, kinds = self._system.orbitals, range(self._system.frame.kinds)
        channels = [[saved.channel(kind, point.index) for kind in kinds] for point in self.kpoints]
        for point in self.kpoints:
            point.load_subdiagonals(saved, rows)
        unchanged = np.zeros((len(self.kpoints), 3, size, size), complex)
        unchanged[:, ON_KNOWN] = np.eye(size)
        for n in range(rows - PAST, rows):
            time, weights = self.horizon + n, self.work.set_weights(n)
            for point, own in zip(self.kpoints, channels, strict=True):
                row = np.array([channel.row(time, self.horizon, time) for channel in own])
                point.recall(n, row, self.own_density[time], unchanged)
            if self._mixed:
                self._mixed.recall(n)
            sigma = self.evaluate_self_energy(n, weights)
            corrector = self.corrector(n, sigma)
            corrector.implicit[:, :INSTANT] = unchanged[:, :INSTANT]
            self.integrate_and_correct(n, corrector, keep=False)
            for point in self.kpoints:
                point.open_column(n, corrector)
            self._complete_columns(n)
