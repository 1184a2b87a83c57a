"""All that one rank advances together: rho, the rows of G, chi and the phonons."""

from functools import partial

import numpy as np

from kbesolver.contour.branch import Branch
from kbesolver.contour.row import Workspace
from kbesolver.history.store import HistoryStore
from kbesolver.imaginary import FERMION, Basis
from kbesolver.memory.forgotten import Forgotten
from kbesolver.methods.two_time.convolved import Convolved
from kbesolver.methods.two_time.density import DensityStepper, MeanFields
from kbesolver.methods.two_time.equilibrium import Equilibrium
from kbesolver.methods.two_time.phonons import Phonons
from kbesolver.methods.two_time.room import Room
from kbesolver.methods.two_time.rows import Corrector, Rows
from kbesolver.methods.two_time.screening import Screening
from kbesolver.methods.two_time.stability import CAUTIOUS, stable_orders
from kbesolver.methods.two_time.starting_square import StartingSquare
from kbesolver.model import System
from kbesolver.parallel import Communicator, gathered
from kbesolver.quadrature import PAST
from kbesolver.row import Row
from kbesolver.selfenergy.evaluation import SelfEnergy, screened_momenta
from kbesolver.snapshot import Cut, SavedSolution


class Steppers:
    """The parts of a step, for `Solver` to put in order. Rows n count from the `horizon`.

    `whole_density` is as in `Solver`.

    Attributes
    ----------
    diagonal, rows, screening, phonons : the steppers of rho, of G at this rank's k, chi and D.
    fields : what h has beyond its static part.
    self_energy : what they exchange their rows with.
    """

    def __init__(
        self, system: System, dt: float, room: Room, comm: Communicator, whole_density: bool
    ) -> None:
        self._system, self._dt, self._room, self._comm = system, dt, room, comm
        self.horizon = 0
        self.screening: Screening | None = None
        self.phonons: Phonons | None = None
        self._basis: Basis | None = None  # of the imaginary branch, until that is forgotten

        self._orders = orders = stable_orders(system, dt)
        static, size = system.frame.static_hamiltonian, system.orbitals
        work = Workspace(size, system.frame.kinds, dt, room.rows)
        self.rows = rows = Rows(static, work, room.new_store(size), orders, comm)
        rows.forgotten = [Forgotten(work, room.compression) for _ in rows.own]
        self._own = slice(rows.own.start, rows.own.stop)
        kept = range(len(static)) if whole_density else rows.store.span
        self.fields = MeanFields(system, dt, room.capacity)
        self.diagonal = DensityStepper(
            static, self.fields, dt, room.capacity, orders.predictor, kept, comm
        )

    @property
    def bosons(self) -> list[Convolved]:
        return [one for one in (self.screening, self.phonons) if one]

    @property
    def stores(self) -> list[HistoryStore]:
        """The histories of G and of the bosons."""
        return [self.rows.store, *(one.store for one in self.bosons)]

    def set_up(self, equilibrium: Equilibrium | None, horizon: int = 0, rows: int = 0) -> None:
        """What depends on the imaginary-time basis, which a saved solution brings along."""
        system, room, work, self.horizon = self._system, self._room, self.rows.work, horizon
        if room.grow_past(rows - 1):
            self.rows.make_room(room.rows)
        if equilibrium and not horizon:
            self._basis = equilibrium.basis
            self.rows.add_branch(Branch(equilibrium.basis, FERMION, equilibrium.green[self._own]))
        self.self_energy = SelfEnergy(
            system, self._dt, room.capacity, self._comm, self._basis, room=room.rows
        )
        if momenta := screened_momenta(system):
            store = room.new_store(system.orbitals)
            self.screening = Screening(
                system, momenta, work, store, self._comm, equilibrium, self._orders
            )
        if system.modes:
            own, store = Workspace(1, 2, self._dt, room.rows), room.new_store(1)
            self.phonons = Phonons(system, own, store, self._comm.rank, equilibrium, self._orders)
        for bosons in self.bosons:
            bosons.set_horizon(horizon)

    def begin(self, square: StartingSquare) -> None:
        """Take over the starting square."""
        if self.phonons and square.phonons:
            self.phonons.begin(square.phonons)
            self.fields.displacements[:PAST] = square.phonons.moments[..., -1].real.T
        self.diagonal.begin(square.density, square.density_rates)
        if self.screening and square.screened:
            self.screening.begin(square.screened)
        self.rows.begin(square.green, square.sigma, square.rates)

    def open_row(self, n: int) -> np.ndarray:
        """Make room for it. Returns the weights of an integral along it."""
        if self._room.grow_past(n):
            self.rows.make_room(self._room.rows)
            self.self_energy.make_room(self._room.rows, self._basis)
            for bosons in self.bosons:
                bosons.make_room(self._room.rows)
        self._room.compress_if_long(n)
        return self.rows.work.set_weights(n)

    def predict(self, n: int) -> None:
        self.diagonal.predict(self.horizon + n)
        self.rows.predict(n, self.diagonal.newest[self._own])

    def evaluate_self_energy(self, n: int, weights: np.ndarray) -> Row:
        """Row n of S, from that of G as it stands. The steppers remember it."""
        self.rows.give_row(n, self.self_energy.green)
        screen = partial(self.screening.step, n) if self.screening else None
        times = self.self_energy.times(self.horizon + n, weights, self.horizon)
        dress = partial(self.phonons.step, n) if self.phonons else None
        sigma = self.self_energy.of_row(times, screen, dress)
        if self.screening:
            self.self_energy.note_screening(self.screening.excess)
        self.rows.take_sigma(n, sigma)
        return sigma

    def integrate_collisions(self, n: int) -> np.ndarray:
        """I^<(t, t) at all distinct k."""
        return gathered(self.rows.collisions(n), self._system.kspace.distinct, self._comm)

    def correct_diagonal(self, n: int, collisions: np.ndarray) -> None:
        """rho and the phonons' displacements, each from the other as it stands."""
        fields, rho, time = self.fields, self.diagonal.newest, self.horizon + n
        if self.phonons:
            fields.displacements[time] = self.phonons.displace(n, fields.phonon_forces(time, rho))
        self.diagonal.correct(time, collisions)
        if self.phonons:
            self.phonons.displace(n, fields.phonon_forces(time, rho))

    def corrector(self, n: int, sigma: Row) -> Corrector:
        return self.rows.corrector(n, sigma, self.diagonal.recent_fields(self.rows.own))

    def integrate_and_correct(self, n: int, corrector: Corrector, rho: np.ndarray) -> None:
        """`rho` is that of this rank's k."""
        if self._system.scatters:
            self.rows.integrate(n, corrector)
        self.rows.correct(n, corrector, rho)

    def correct_rows(self, n: int, sigma: Row, keep: bool) -> None:
        corrector = self.corrector(n, sigma)
        self.integrate_and_correct(n, corrector, self.diagonal.newest[self._own])
        if keep:
            self.rows.keep(n, corrector)
            for bosons in self.bosons:
                bosons.keep_rows()

    def lower_the_orders(self) -> None:
        """To those that are stable at any step."""
        for continuation in (self.rows.continuation, *(one.continuation for one in self.bosons)):
            continuation.set_points(CAUTIOUS.continuation)

    def forget(self, cuts: list[Cut], error: float) -> None:
        """Make the last of the `cuts`. Its lines may be stored with this relative error."""
        self.horizon = cuts[-1].horizon
        self.rows.forget(cuts, error)
        for bosons in self.bosons:
            bosons.forget(cuts[-1])
        if self._basis:
            self._basis = None
            self.self_energy.make_room(self._room.rows, None)

    def restore(self, saved: SavedSolution, rows: int) -> bool:
        """Load so many rows. True if their last rates had to be rebuilt. Collective."""
        slim = self.rows.restore(saved, self.horizon, rows)
        for bosons in self.bosons:
            bosons.restore(saved.bosons(bosons.name), rows)
        if slim := any(self._comm.allgather(slim)):
            self._rebuild_rates(saved, rows)
        return slim

    def _rebuild_rates(self, saved: SavedSolution, rows: int) -> None:
        """Take the last PAST steps again, with correctors that leave the saved rows as they are.

        The histories are further along than these rows, whose weights are zero there.
        """
        for n in range(rows - PAST, rows):
            weights = self.rows.work.set_weights(n)
            rho = np.ascontiguousarray(self.diagonal.at(self.rows.own)[self.horizon + n])
            self.rows.recall(n, saved, rho)
            corrector = self.corrector(n, self.evaluate_self_energy(n, weights))
            corrector = corrector._replace(implicit=self.rows.unchanging(corrector.implicit))
            self.integrate_and_correct(n, corrector, rho)
            self.rows.open_columns(n, corrector)
