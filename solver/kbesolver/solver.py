"""The time loop over the k-points of one rank."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kbesolver import stepping
from kbesolver.adams import adams_weights
from kbesolver.density import correct_density, picture_energies, predict_density
from kbesolver.history.dense import DenseHistory
from kbesolver.kernels.compiling import aligned_zeros, padded, to_planes
from kbesolver.kpoint import KPoint, Workspace
from kbesolver.model import DivergenceError, Model, Pulse
from kbesolver.observables import Observables, measure
from kbesolver.parallel import Communicator, SingleRank, shares
from kbesolver.quadrature import PAST
from kbesolver.selfenergy import SelfEnergy
from kbesolver.snapshot import LEAF, ChannelSnapshot, SavedSolution
from kbesolver.start import solve_starting_square

_RESTART_BYTES = 1600  # per channel and column


class Solver:
    """Solves the Kadanoff-Baym equations row by row:

        i d/dt G^X(t, t') = h(t) G^X(t, t') + int_0^t (S^> - S^<)(t, s) G^X(s, t') ds
                                            + int_0^t' S^X(t, s) (G^< - G^>)(s, t') ds

    for X in {<, >}, where h holds the Hartree-Fock field and S is the second-Born self-energy.
    Call `begin` or `restore`, then `step`; all three are collective over `comm`.

    Parameters
    ----------
    model, pulse : the Hamiltonian and its drive.
    dt : the time step.
    capacity : the most time points that will be solved.
    compression : the absolute tolerance of the low-rank history; 0 keeps it dense.
    comm : an mpi4py communicator. Without one, this process solves every k.
    """

    def __init__(
        self,
        model: Model,
        pulse: Pulse,
        dt: float,
        capacity: int,
        compression: float = 0.0,
        comm: Communicator | None = None,
    ) -> None:
        if capacity < PAST:
            raise ValueError(f"the solver needs at least {PAST} time points, not {capacity}")
        self.model, self.pulse, self.dt, self.capacity = model, pulse, float(dt), capacity
        self.compression = compression
        self.comm: Communicator = comm or SingleRank()
        self.points = 0
        count = model.distinct
        self.density = np.zeros((capacity, count, 2, 2), complex)
        self._field = np.zeros((capacity, 2, 2), complex)
        self._correlation = np.zeros(capacity)
        self._density_rates = np.zeros((PAST, count, 2, 2), complex)
        self._known = np.zeros((count, 2, 2), complex)
        self._collisions = np.zeros((count, 2, 2), complex)
        self._drive = pulse.field(dt * np.arange(capacity))[0]
        self._weights = model.multiplicity / model.nk
        energies = picture_energies(model, pulse)
        self._adams = adams_weights(energies[:, :, None] - energies[:, None, :], model.U, dt)
        row_adams = adams_weights(energies, model.U, dt)

        self._self_energy = SelfEnergy(model, capacity, self.comm)
        self._work = Workspace(model.components, capacity)
        owners = shares(count, self.comm.size)
        mine = range(owners[self.comm.rank], owners[self.comm.rank + 1])
        histories = iter(self._make_histories(len(mine) * model.components))
        self.kpoints = [
            KPoint(
                k,
                self.dt,
                row_adams[k],
                capacity,
                [next(histories) for _ in range(model.components)],
            )
            for k in mine
        ]
        self._own_collisions = np.zeros((len(mine), 8, 1))
        self._gathered = [self._collisions.view(float).reshape(-1), (8 * np.diff(owners)).tolist()]

    def _make_histories(self, count: int) -> list[DenseHistory]:
        if not self.compression:
            return [DenseHistory(self.capacity) for _ in range(count)]
        from kbesolver.history.compressed import CompressedHistory  # dense runs need not compile it

        scratch = CompressedHistory.make_scratch(padded(self.capacity))
        return [CompressedHistory(self.capacity, self.compression, scratch) for _ in range(count)]

    def begin(self) -> None:
        """Solve the first PAST points."""
        with np.errstate(all="ignore"):
            square = solve_starting_square(self.model, self.pulse, self.dt)
        self.density[:PAST], self._field[:PAST] = square.density, square.field
        self._density_rates[:] = square.density_rates
        self._correlation[:PAST] = self._correlation_energy(square.collisions)
        for point in self.kpoints:
            k = point.index
            point.begin(square.green[k], square.sigma[k], square.rates[k])
        self.points = PAST

    def step(self) -> None:
        """Add one row: predict, evaluate S and the history once, correct."""
        n, work, exchange = self.points, self._work, self._self_energy.exchange
        if not PAST <= n < self.capacity:
            raise ValueError(f"cannot step from {n} points with room for {self.capacity}")
        rho = self.density[n]
        stepping.set_weights(n, self.dt, work.weights)
        predict_density(n, self._adams, self.density, self._density_rates, self._known)
        for slot, point in enumerate(self.kpoints):
            point.predict(n, slot, rho[point.index], exchange)
        self._self_energy.evaluate(n + 1)
        for slot, point in enumerate(self.kpoints):
            point.receive_sigma(n, slot, exchange, work, self._own_collisions[slot])
        self._correct_diagonal(n)
        for point in self.kpoints:
            point.correct(n, rho[point.index], self._field, work)
        self.points += 1

    def _correct_diagonal(self, n: int) -> None:
        self.comm.Allgatherv(self._own_collisions, self._gathered)
        physical = correct_density(
            n,
            self._adams,
            float(self.model.U),
            self._drive[n],
            self._weights,
            self._collisions,
            self._known,
            self.density,
            self._density_rates,
            self._field,
        )
        if not physical:
            raise DivergenceError(
                f"the solution diverges at t = {n * self.dt:g}: "
                "dt is too large for these bands, U or pulse"
            )
        self._correlation[n] = self._correlation_energy(self._collisions)

    def _correlation_energy(self, collisions: np.ndarray) -> Any:
        return (collisions[..., 0, 0] + collisions[..., 1, 1]).imag @ self._weights / 2

    def observables(self) -> Observables:
        solved = slice(self.points)
        density, correlation = self.density[solved], self._correlation[solved]
        return measure(self.model, self.pulse, self.dt, density, correlation)

    @property
    def compressed_rows(self) -> int:
        """The rows before this one are dense only inside their diagonal block of side LEAF."""
        return self.points // LEAF * LEAF if self.compression else 0

    @property
    def own_momenta(self) -> list[int]:
        """The distinct k that this rank solves."""
        return [point.index for point in self.kpoints]

    @property
    def saved_bytes(self) -> int:
        """About what this rank's share of a checkpoint takes."""
        histories = [history for point in self.kpoints for history in point.histories]
        return sum(history.nbytes + _RESTART_BYTES * self.points for history in histories)

    def state(self) -> dict[str, np.ndarray]:
        """The state that all ranks share; `restart_arrays` and `channels` are each rank's own."""
        return {
            "density": self.density[: self.points],
            "field": self._field[: self.points],
            "correlation": self._correlation[: self.points],
            "density_rates": self._density_rates,
        }

    def restart_arrays(self) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """For each k of this rank, what the next step needs besides G."""
        return ((point.index, point.state(self.points)) for point in self.kpoints)

    def channels(self) -> Iterator[ChannelSnapshot]:
        """G on the solved triangle, at the k of this rank."""
        for point in self.kpoints:
            density = self.density[: self.points, point.index]
            for kind, history in enumerate(point.histories):
                diagonal = 1j * (density - kind * np.eye(2))
                pieces, blocks = history.dense_pieces(), history.low_rank_blocks()
                yield ChannelSnapshot(kind, point.index, diagonal, pieces, blocks, history.dtype)

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Restore `state()` alone."""
        self.points = len(state["density"])
        for name, array in self.state().items():
            array[...] = state[name][()]

    def restore(self, saved: SavedSolution) -> None:
        """Continue a saved solution, with any number of ranks and any compression."""
        self.load_state(saved.restart(None))
        row = aligned_zeros((8, padded(self.points)))
        for point in self.kpoints:
            point.load_state(saved.restart(point.index), self.points)
            for kind, history in enumerate(point.histories):
                channel = saved.channel(kind, point.index)
                if saved.compression == self.compression:
                    entries, blocks = channel.dense_entries, channel.blocks
                    history.load(self.points, entries, blocks, saved.compressed_rows)
                    continue
                for i in range(self.points):  # the tolerance has changed: compress anew
                    row[:, :i] = to_planes(channel.row(i, 0, i))
                    history.append(row)
