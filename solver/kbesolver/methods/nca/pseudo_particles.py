"""The pseudo-particles as they are stepped. Ranks share their blocks as they would share k."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from kbesolver.contour.row import Workspace
from kbesolver.kernels.planes import LANES, aligned_zeros, chunks_for, from_chunks, to_chunks
from kbesolver.methods.nca.local_states import LocalStates
from kbesolver.methods.two_time.density import DensityStepper, FieldParts
from kbesolver.methods.two_time.room import Room
from kbesolver.methods.two_time.rows import Rows
from kbesolver.methods.two_time.stability import Orders
from kbesolver.model import System
from kbesolver.model.checks import read_only
from kbesolver.model.drives import Fields
from kbesolver.parallel import Communicator, SingleRank, gathered
from kbesolver.quadrature import HALF_STENCIL
from kbesolver.row import Row
from kbesolver.snapshot import GREATER, ChannelSnapshot

NO_BLOCKING = 0.0  # the `pauli` of pseudo-particles


class LocalHamiltonian:
    """H - energy_zero N of the impurities, counted from each one's lowest static level.

    Attributes
    ----------
    static : the part that a time step takes exactly, for each size of block.
    """

    def __init__(self, system: System, states: LocalStates, dt: float, capacity: int) -> None:
        self._system, self._states = system, states
        self._drives = system.fields(dt * np.arange(capacity))[0]
        self._changes, self._settled = self._drives.changes(), self._at(system.frame.step_fields, 0)
        static = self._settled - system.frame.energy_zero * states.number
        static -= states.unit * states.lowest_levels(static)[states.owners]
        self.static = states.in_blocks(static)
        self._fields: tuple[int, list[np.ndarray]] = -1, []

    def _at(self, fields: Fields, index: int) -> np.ndarray:
        local = self._system.impurities.split(self._system.kspace.driven(fields, index))[0]
        interaction = (1 + fields.interaction[index]) * self._states.interaction
        return np.asarray(self._states.one_body(local) + interaction)

    def fields(self, time: int) -> list[np.ndarray]:
        """The rest of it. The last one serves again while no drive changes."""
        if self._fields[0] != self._changes[time]:
            rest = self._at(self._drives, time) - self._settled
            self._fields = self._changes[time], self._states.in_blocks(rest)
        return self._fields[1]


class Blocks:
    """All blocks of one size, which is number `place` among the sizes. Rows n are as in `Rows`.

    Attributes
    ----------
    name : under which they are saved.
    rows, diagonal : the steppers of P at this rank's blocks, and of K(t, t) at all.
    """

    def __init__(
        self,
        hamiltonian: LocalHamiltonian,
        place: int,
        dt: float,
        room: Room,
        orders: Orders,
        comm: Communicator,
    ) -> None:
        static, self._comm = hamiltonian.static[place], comm
        self.count, self.size = count, size = static.shape[:2]
        self.name = f"pseudo_particles_{size}"
        work = Workspace(size, 2, dt, room.rows, NO_BLOCKING)
        self.rows = Rows(static, work, room.new_store(size), orders, comm)
        self.own = slice(self.rows.own.start, self.rows.own.stop)
        no_cell = (read_only(np.zeros(shape, complex)) for shape in ((0, count), (count, 0)))
        parts = partial(FieldParts, hartree=np.zeros((0, 0)), exchange=np.zeros((0, size, size)))
        parts = partial(parts, **dict(zip(("to_cells", "to_momenta"), no_cell, strict=True)))
        self.diagonal = DensityStepper(
            static,
            lambda time: parts(hamiltonian.fields(time)[place]),
            dt,
            room.capacity,
            orders.predictor,
            range(count),
            SingleRank(),
        )

    def lay_out(self, nodes: int) -> None:
        """Make the rows that pass to the diagrams and back, with so many imaginary `nodes`."""
        work = self.rows.work
        chunks = chunks_for(nodes) + chunks_for(work.room + HALF_STENCIL)
        shape = chunks, len(self.rows.own), *work.row_shape[:-1], LANES
        self._green, self._sigma = (Row(aligned_zeros(shape), nodes, NO_BLOCKING) for _ in range(2))
        self._first = chunks_for(nodes)

    def predict(self, n: int, time: int) -> None:
        self.rows.work.set_weights(n)
        self.diagonal.predict(time)
        self.rows.predict(n, self.diagonal.newest[self.own])

    def row(self, n: int) -> np.ndarray:
        """Row n as it stands, as (block, kind, column, size, size). Collective."""
        self.rows.give_row(n, self._green)
        used = self._green.chunks[: self._first + chunks_for(n + HALF_STENCIL + 1)]
        return gathered(from_chunks(used), self.count, self._comm)

    def correct(self, n: int, time: int, sigma: np.ndarray, keep: bool) -> None:
        """For this row of S, laid out as `row`. Collective."""
        rows, diagonal = self.rows, self.diagonal
        self._sigma.chunks[: sigma.shape[2] // LANES] = to_chunks(sigma[self.own])
        rows.take_sigma(n, self._sigma)
        diagonal.correct(time, gathered(rows.collisions(n), self.count, self._comm))
        corrector = rows.corrector(n, self._sigma, diagonal.recent_fields(rows.own))
        rows.integrate(n, corrector)
        rows.correct(n, corrector, diagonal.newest[self.own])
        if keep:
            rows.keep(n, corrector)

    def channels(self, times: slice) -> Iterator[ChannelSnapshot]:
        """P on the triangle of the `times` that are remembered."""

        def diagonal(kind: int, block: int) -> np.ndarray:
            rho = self.diagonal.density[times, block]
            return np.asarray(0 * rho - 1j * np.eye(self.size) if kind == GREATER else 1j * rho)

        return self.rows.store.channels(diagonal)
