"""The time loop of NCA."""

from collections.abc import Callable, Iterator

import numpy as np

from kbesolver.contour.row import Workspace
from kbesolver.contour.square import Square
from kbesolver.history.store import HistoryStore
from kbesolver.imaginary import Basis
from kbesolver.methods.nca.baths import Baths
from kbesolver.methods.nca.branch import OrderedBranch
from kbesolver.methods.nca.diagrams import Diagrams
from kbesolver.methods.nca.electrons import ElectronGreen, Hybridisation
from kbesolver.methods.nca.equilibrium import solve_equilibrium
from kbesolver.methods.nca.estimator import NcaEstimator
from kbesolver.methods.nca.lattice import Hoppings, close_the_loop
from kbesolver.methods.nca.local_states import LocalStates
from kbesolver.methods.nca.pseudo_particles import Blocks, LocalHamiltonian
from kbesolver.methods.nca.starting_square import solve_starting_square
from kbesolver.methods.two_time.equilibrium import Equilibrium, largest_energy, shared_basis
from kbesolver.methods.two_time.rows import Rows
from kbesolver.methods.two_time.stability import CAUTIOUS, RECENT, stable_orders
from kbesolver.methods.two_time.time_loop import TimeLoop, restart_records
from kbesolver.model import Memory, ModelError, System
from kbesolver.parallel import Communicator, gathered, own_share
from kbesolver.quadrature import PAST
from kbesolver.snapshot import RESTART_BYTES, Record, SavedSolution, Triangle


class NcaSolver(TimeLoop):
    """Solves a system whose `self_energy` is "nca". The arguments are those of `Solver`.

    A step predicts the pseudo-particles' row. That gives G, which gives the hybridisation Delta,
    and both give the pseudo-particles' S. The corrected row then gives the G that is kept.
    """

    kernels = "-nca"

    def __init__(
        self,
        system: System,
        dt: float,
        capacity: int,
        compression: float = 0.0,
        comm: Communicator | None = None,
        memory: Memory | None = None,
    ) -> None:
        super().__init__(system, dt, capacity, compression, comm, memory)
        if not system.interaction.is_nca:
            raise ModelError("system", "does not ask for NCA", "use methods.method_for")
        system.impurities.check()
        self._take(system)
        self._states, self._orders = LocalStates(system), stable_orders(system, self.dt)
        self._diagrams = Diagrams(system, self._states)
        self._hamiltonian = LocalHamiltonian(system, self._states, self.dt, self.capacity)
        self._hoppings = Hoppings(system, self.dt, self.capacity, self.comm)
        self._basis: Basis | None = None  # of the imaginary branch, until that is forgotten
        self._delta: Hybridisation | None = None

    def _set_up(self, equilibrium: Equilibrium | None, points: int) -> None:
        self._require_new()
        self.equilibrium, self.points = equilibrium, points
        system, room, comm, dt = self.system, self._room, self.comm, self.dt
        room.grow_past(self.remembered - 1)
        self._blocks = [
            Blocks(self._hamiltonian, place, dt, room, self._orders, comm)
            for place in range(len(self._states.shapes))
        ]
        green = delta = None
        if equilibrium and not self.horizon:
            self._basis, green, delta = (
                equilibrium.basis,
                equilibrium.green,
                equilibrium.hybridisation,
            )
            matsubara = self._states.in_blocks(equilibrium.local_states)
            for blocks, own in zip(self._blocks, matsubara, strict=True):
                blocks.rows.add_branch(OrderedBranch(equilibrium.basis, own[blocks.own]))
        self._work, order = Workspace(system.orbitals, 2, dt, room.rows), self._orders.continuation
        momenta = own_share(system.kspace.distinct, comm)
        self._green = ElectronGreen(momenta, self._work, room, order, self._basis, green)
        if system.impurities.are_on_a_lattice:
            store = room.new_store(system.orbitals)
            self._delta = Hybridisation(self._work, store, order, self._basis, delta, comm.rank)
        for electrons in self._electrons:
            electrons.set_horizon(self.horizon)
        self._baths = Baths(system, dt, self.capacity, self._basis, room=room.rows)
        self._lay_out()

    @property
    def _electrons(self) -> list[ElectronGreen | Hybridisation]:
        return [self._green, *([self._delta] if self._delta else [])]

    def _lay_out(self) -> None:
        self._baths.make_room(self._room.rows, self._basis)
        for blocks in self._blocks:
            blocks.lay_out(self._green.nodes)

    def begin(
        self,
        progress: Callable[[float], None] = lambda _: None,
        equilibrium: Equilibrium | None = None,
    ) -> None:
        system, states, comm = self.system, self._states, self.comm
        with np.errstate(all="ignore"):  # an iteration that runs away is reported as such
            if (beta := system.branch_beta) and equilibrium is None:
                progress(0.0)
                basis = shared_basis(beta, largest_energy(system), comm)
                # Rank 0's serves all, as two kinds of CPU would round differently.
                equilibrium = comm.bcast(solve_equilibrium(system, states, basis, progress))
            given = self._hamiltonian, self._hoppings, equilibrium
            square = solve_starting_square(system, states, *given, comm)
        self._set_up(equilibrium, PAST)
        for blocks, own in zip(self._blocks, square.blocks, strict=True):
            blocks.rows.begin(own.green[blocks.own], own.sigma[blocks.own], own.rates[blocks.own])
            blocks.diagonal.begin(*own.diagonal())
        if self._delta and square.lattice:
            self._green.begin(square.lattice.green)
            self._delta.begin(square.lattice.delta)
        else:
            local, count = square.local, len(self._green.own)
            self._green.begin(Square(local.real.repeat(count, 0), local.mixed.repeat(count, 0)))
        for time, measured in enumerate(square.measured):
            self._measure(time, measured, self._green.density[time])
            self._meter.add(self._density, self._correlation[time])

    def _measure(self, time: int, of_baths: np.ndarray, density: np.ndarray) -> None:
        """`density` is rho at this rank's k. Collective."""
        rho = np.concatenate([blocks.diagonal.density[time].ravel() for blocks in self._blocks])
        self._correlation[time] = of_baths
        self._correlation[time, self._meter.columns.local_states] = self._states.measured @ rho.real
        self._density = gathered(density, self.system.kspace.distinct, self.comm)

    def _open_row(self, n: int) -> np.ndarray:
        """Make room for it. Returns the weights of an integral along it."""
        if self._room.grow_past(n):
            self._work.make_room(self._room.rows)
            for blocks in self._blocks:
                blocks.rows.make_room(self._room.rows)
            for electrons in self._electrons:
                electrons.make_room(self._room.rows)
            self._lay_out()
        self._room.compress_if_long(n)
        return self._work.set_weights(n)

    def _rows(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Row n of P and of the impurities' G, as they stand. Collective."""
        pseudo = self._states.joined([blocks.row(n) for blocks in self._blocks])
        return pseudo, self._diagrams.green(pseudo)

    def _close_the_loop(self, n: int, local: np.ndarray) -> np.ndarray | float:
        """The lattice's part of Delta."""
        if not self._delta:
            return 0.0
        parts = self._green, self._delta, self._hoppings
        return close_the_loop(n, self.horizon, local, *parts, self.comm)

    def _add_row(self, time: int) -> None:
        n = self.remembered
        times = self._baths.times(time, self._open_row(n), self.horizon)
        for blocks in self._blocks:
            blocks.predict(n, time)
        self._note_prediction(n)
        if self._delta:
            self._delta.guess(n)

        for passes_left in reversed(range(self._passes_at(time))):
            pseudo, local = self._rows(n)
            delta = self._baths.hybridisation(local, times, self._green.nodes)
            delta += self._close_the_loop(n, local)
            sigma = self._states.in_blocks(self._diagrams.self_energy(pseudo, delta))
            for blocks, own in zip(self._blocks, sigma, strict=True):
                blocks.correct(n, time, own, keep=not passes_left)

        local = self._rows(n)[1]
        if self._delta:
            self._close_the_loop(n, local)
            self._delta.keep(n)
        else:
            self._green.set_rows(n, local[None])
        self._measure(time, self._baths.measured[0], self._green.keep(n))

    @property
    def _watched(self) -> list[tuple[Rows, np.ndarray]]:
        return [(blocks.rows, np.ones(blocks.count)) for blocks in self._blocks]

    def _watched_density(self) -> np.ndarray:
        times = slice(max(self.points + 1 - RECENT, 0), self.points + 1)
        recent = (blocks.diagonal.density[times] for blocks in self._blocks)
        return np.hstack([rho.reshape(len(rho), -1) for rho in recent])

    @property
    def _green_store(self) -> HistoryStore:
        return self._green.store

    def _lower_the_orders(self) -> None:
        for blocks in self._blocks:
            blocks.rows.continuation.set_points(CAUTIOUS.continuation)
        for electrons in self._electrons:
            electrons.continuation.set_points(CAUTIOUS.continuation)

    def _estimator(self) -> NcaEstimator:
        n, kspace = self.remembered - 1, self.system.kspace
        squares = gathered(self._green.squares(n), kspace.distinct, self.comm)
        green = np.tensordot(kspace.weights, squares, 1)
        return NcaEstimator(n, self._blocks, green, self.dt, self.comm)

    def _forget(self, error: float) -> None:
        for blocks in self._blocks:
            blocks.rows.forget(self.cuts, error)
        self._green.cut(self.cuts, error)
        if self._delta:
            self._delta.cut(self.cuts[-1])
        if self._basis:
            self._basis = None
            self._lay_out()

    @property
    def newest_density(self) -> np.ndarray:
        return self._density

    @property
    def saved_bytes(self) -> int:
        rows = [blocks.rows for blocks in self._blocks]
        entries = sum(len(own.store) * own.work.row_shape[1] ** 2 for own in rows)
        histories = sum(one.store.nbytes for one in (*rows, *self._electrons))
        return int(
            self._green.forgotten_bytes + histories + RESTART_BYTES * entries * self.remembered
        )

    def save(self, finished: bool = False) -> Iterator[Record | Triangle]:
        system, points, rows = self.system, self.remembered, self.compressed_rows
        forgotten = self._green.forgotten(self.cuts[-1], self.points) if self.cuts else ()
        sizes = system.orbitals, system.kspace.unfolding, self.points, rows
        yield Triangle("", *sizes, self._green.channels(self.points), forgotten)
        yield from restart_records("restart", self._green.restart_arrays(points))
        rates = {f"rates_of_{blocks.name}": blocks.diagonal.rates for blocks in self._blocks}
        yield from self._shared_records(self._loop_state() | rates)
        for blocks in self._blocks:
            channels = blocks.channels(slice(self.horizon, self.points))
            yield Triangle(
                blocks.name, blocks.size, np.arange(blocks.count), points, rows, channels
            )
            arrays = blocks.rows.restart_arrays(points, slim=False)
            yield from restart_records(f"{blocks.name}/restart", arrays)
        if self._delta:
            yield from self._records_of(self._delta, slim=False)

    def restore(self, saved: SavedSolution) -> None:
        saved.fetch_restart(list(own_share(self.system.kspace.distinct, self.comm)))
        self._cutter.load_state(state := saved.restart(None))
        self._set_up(Equilibrium.from_state(state) if self.system.thermal else None, saved.points)
        self._load_loop_state(state)
        self._green.restore(saved, self.remembered)
        for n, rho in enumerate(self._saved_densities(saved, self.system.kspace.distinct)):
            self._density = rho
            self._meter.add(rho, self._correlation[n])
        for blocks in self._blocks:
            own = saved.bosons(blocks.name)
            own.fetch_restart(blocks.rows.store.momenta)
            blocks.rows.restore(own, self.horizon, self.remembered)
            blocks.diagonal.rates[:] = state[f"rates_of_{blocks.name}"]
            for time, rho in enumerate(self._saved_densities(own, blocks.count), self.horizon):
                blocks.diagonal.load(time, rho, self.points)
        if self._delta:
            self._delta.restore(saved.bosons(self._delta.name), self.remembered)
