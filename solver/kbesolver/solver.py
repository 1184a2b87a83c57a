"""The time loop over the k-points of one rank."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kbesolver import stepping
from kbesolver.adams import CORRECTOR, adams_weights, predictor_points
from kbesolver.density import DensityStepper
from kbesolver.history.compressed import CompressedHistory
from kbesolver.history.dense import DenseHistory
from kbesolver.history.remote import HistoryKeeper, RemoteHistory
from kbesolver.kernels.compiling import aligned_zeros, note_compiled, padded, to_planes
from kbesolver.kpoint import KPoint, Workspace
from kbesolver.model import DivergenceError, Model, Pulse, System
from kbesolver.observables import Meter, Observables
from kbesolver.parallel import Communicator, SingleRank, own_share, shares
from kbesolver.quadrature import PAST
from kbesolver.selfenergy.evaluation import SelfEnergy
from kbesolver.snapshot import LEAF, ChannelSnapshot, SavedSolution
from kbesolver.start import solve_starting_square

_RESTART_BYTES = 400  # per entry of G and column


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
    """

    def __init__(
        self,
        model: System | Model,
        pulse: Pulse | None,
        dt: float,
        capacity: int,
        compression: float = 0.0,
        comm: Communicator | None = None,
    ) -> None:
        if capacity < PAST:
            raise ValueError(f"the solver needs at least {PAST} time points, not {capacity}")
        self.model, self.pulse, self.dt, self.capacity = model, pulse, float(dt), capacity
        self.system = system = (
            model if isinstance(model, System) else model.system(pulse or Pulse())
        )
        self.compression, self.points = compression, 0
        self.comm: Communicator = comm or SingleRank()
        size, self._mine = system.orbitals, own_share(system.distinct, self.comm)
        order = predictor_points(system.strongest_coupling, dt)
        self._diagonal = DensityStepper(system, dt, capacity, order)
        self.density = self._diagonal.density
        self._correlation, self._meter = np.zeros((capacity, size)), Meter(system, dt)
        self._self_energy = SelfEnergy(system, dt, capacity, self.comm)
        self._work = Workspace(system, self.dt, capacity, order)

        levels, states = np.linalg.eigh(system.picture[self._mine.start : self._mine.stop])
        weights = adams_weights(levels, dt, order)
        self._adams = np.einsum("kac,kcfm,kbc->kfmab", states, weights, states.conj(), order="C")
        self._share_out()
        self._collisions = np.zeros((system.distinct, size, size), complex)
        counts = 2 * size**2 * np.diff(shares(system.distinct, self.comm.size))
        self._gathered = [self._collisions.view(float).reshape(-1), counts.tolist()]
        self._own_collisions, self._instant = np.zeros((2, len(self._mine), size, size, 2, 1))

    def _share_out(self) -> None:
        """With two ranks or more for each k, those that have none keep the histories of G^>."""
        system, comm, size = self.system, self.comm, self.system.orbitals
        scratch = CompressedHistory.make_scratch(size, padded(self.capacity))
        self._histories: dict[tuple[int, int], DenseHistory] = {}

        def history(kind: int, k: int) -> DenseHistory:
            self._histories[kind, k] = (
                CompressedHistory(self.capacity, size, self.compression, scratch)
                if self.compression
                else DenseHistory(self.capacity, size)
            )
            return self._histories[kind, k]

        loads = np.diff(shares(system.distinct, comm.size))
        owners, idle = np.flatnonzero(loads).tolist(), np.flatnonzero(loads == 0).tolist()
        keepers = idle[: len(owners)] if system.components == 2 and len(idle) >= len(owners) else []
        self._keeper = None
        if comm.rank in keepers:
            k = keepers.index(comm.rank)
            self._keeper = HistoryKeeper(comm, owners[k], history(1, k), self._work.vectors[1])
        self.kpoints = [
            KPoint(
                k,
                adams,
                self._work,
                [history(kind, k) for kind in range(1 if keepers else system.components)],
                RemoteHistory(comm, keepers[k]) if keepers else None,
            )
            for k, adams in zip(self._mine, self._adams, strict=True)
        ]

    def begin(self) -> None:
        """Solve the first PAST points."""
        with np.errstate(all="ignore"):
            square = solve_starting_square(self.system, self.dt)
        self.density[:PAST], self._diagonal.rates[:] = square.density, square.density_rates
        self._diagonal.restore_fields(PAST)
        self._correlation[:PAST] = self._correlation_energy(square.collisions)
        for point in self.kpoints:
            k = point.index
            point.begin(square.green[k], square.sigma[k], square.rates[k])
        if self._keeper:
            for _ in range(PAST):
                self._keeper.append()
        self.points = PAST

    def step(self) -> None:
        """Add one row: predict, evaluate S and the history once, correct."""
        n, exchange = self.points, self._self_energy.exchange
        if not PAST <= n < self.capacity:
            raise ValueError(f"cannot step from {n} points with room for {self.capacity}")
        rho = self.density[n]
        stepping.set_weights(n, self.dt, self._work.weights)
        self._diagonal.predict(n)
        for slot, point in enumerate(self.kpoints):
            point.predict(n, slot, rho[point.index], exchange)
        self._self_energy.evaluate(n)
        for slot, point in enumerate(self.kpoints):
            point.receive_sigma(n, slot, exchange, self._own_collisions[slot], self._instant[slot])
        self._correct_diagonal(n)
        fields = self._diagonal.fields[:, self._mine.start : self._mine.stop].swapaxes(0, 1).copy()
        for point, implicit, ring in zip(
            self.kpoints, self._implicit(fields[:, n % PAST]), fields, strict=True
        ):
            point.correct(n, rho[point.index], implicit, ring)
        if self._keeper:
            if self._work.scatters:
                self._keeper.multiply()
            self._keeper.append()
        self.points += 1
        if self.points == min(3 * LEAF, self.capacity):
            note_compiled(self.compression, self.system.orbitals)

    def _implicit(self, field: np.ndarray) -> np.ndarray:
        """The three matrices that `stepping.correct` takes, for each k of this rank."""
        instant, weight = (
            field + self._instant[..., 0].view(complex)[..., 0],
            -1j * self._adams[:, CORRECTOR, 0],
        )
        inverse = np.linalg.inv(np.eye(self.system.orbitals) - weight @ instant)
        return np.stack([inverse, inverse @ weight, instant], axis=1)

    def _correct_diagonal(self, n: int) -> None:
        self.comm.Allgatherv(self._own_collisions, self._gathered)
        if not self._diagonal.correct(n, self._collisions):
            raise DivergenceError(
                f"the solution diverges at t = {n * self.dt:g}: "
                "dt is too large for these bands, this interaction or this drive"
            )
        self._correlation[n] = self._correlation_energy(self._collisions)

    def _correlation_energy(self, collisions: np.ndarray) -> Any:
        return self.system.weights @ collisions.diagonal(0, -2, -1).imag / 2

    def observables(self) -> Observables:
        return self._meter.observables(
            self.density[: self.points], self._correlation[: self.points]
        )

    @property
    def compressed_rows(self) -> int:
        """The rows before this one are dense only inside their diagonal block of side LEAF."""
        return self.points // LEAF * LEAF if self.compression else 0

    @property
    def own_momenta(self) -> list[int]:
        """The distinct k of which this rank holds a history."""
        return sorted({k for _, k in self._histories})

    @property
    def saved_bytes(self) -> int:
        """About what this rank's share of a checkpoint takes."""
        restart = _RESTART_BYTES * self.system.orbitals**2 * self.points
        return sum(history.nbytes + restart for history in self._histories.values())

    def state(self) -> dict[str, np.ndarray]:
        """The state that all ranks share; `restart_arrays` and `channels` are each rank's own."""
        return {
            "density": self.density[: self.points],
            "correlation": self._correlation[: self.points],
            "density_rates": self._diagonal.rates,
        }

    def restart_arrays(self) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """For each k of this rank, what the next step needs besides G."""
        return ((point.index, point.state(self.points)) for point in self.kpoints)

    def channels(self) -> Iterator[ChannelSnapshot]:
        """G exp(i E (t - t')) on the solved triangle, with E the system's `energy_zero`."""
        for (kind, k), history in self._histories.items():
            diagonal = 1j * (self.density[: self.points, k] - kind * np.eye(self.system.orbitals))
            pieces, blocks = history.dense_pieces(), history.low_rank_blocks()
            yield ChannelSnapshot(kind, k, diagonal, pieces, blocks, history.dtype)

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Restore `state()` alone."""
        self.points = len(state["density"])
        for name, array in self.state().items():
            array[...] = state[name][()]
        self._diagonal.restore_fields(self.points)

    def restore(self, saved: SavedSolution) -> None:
        """Continue a saved solution, with any number of ranks and any compression."""
        self.load_state(saved.restart(None))
        row = aligned_zeros((self.system.orbitals, self.system.orbitals, 2, padded(self.points)))
        for point in self.kpoints:
            point.load_state(saved.restart(point.index), self.points)
        for (kind, k), history in self._histories.items():
            channel = saved.channel(kind, k)
            if saved.compression == self.compression:
                history.load(
                    self.points, channel.dense_entries, channel.blocks, saved.compressed_rows
                )
                continue
            for i in range(self.points):  # the tolerance has changed: compress anew
                row[..., :i] = to_planes(channel.row(i, 0, i))
                history.append(row)
