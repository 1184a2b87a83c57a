"""The time loop over the k-points of one rank."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from kbesolver.history.store import HistoryStore
from kbesolver.memory.estimator import Estimator
from kbesolver.methods.two_time.convolved import Convolved
from kbesolver.methods.two_time.equilibrium import (
    Equilibrium,
    largest_energy,
    shared_basis,
    solve_equilibrium,
)
from kbesolver.methods.two_time.last_row import estimator_for, green_rows
from kbesolver.methods.two_time.rows import Rows
from kbesolver.methods.two_time.screening import Screening
from kbesolver.methods.two_time.starting_square import solve_starting_square
from kbesolver.methods.two_time.steppers import Steppers
from kbesolver.methods.two_time.time_loop import TimeLoop, restart_records
from kbesolver.model import Memory, Model, ModelError, Pulse, System, checks
from kbesolver.model.relaxation import require_self_energies
from kbesolver.parallel import Communicator
from kbesolver.quadrature import PAST
from kbesolver.snapshot import (
    GREATER,
    RESTART_BYTES,
    ChannelSnapshot,
    ForgottenSnapshot,
    Record,
    SavedSolution,
    Triangle,
)

_WORTH_REBUILDING = 8e6  # bytes of rates; fewer are kept, as a resume from them is exact


def _system_of(model: System | Model, pulse: Pulse | None) -> System:
    if isinstance(model, Model):
        return model.system(checks.instance("pulse", Pulse() if pulse is None else pulse, Pulse))
    if pulse is not None:
        raise ModelError("pulse", "must be None for a System", "give the System a Drive")
    return checks.instance("model", model, System)


class Solver(TimeLoop):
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
        super().__init__(system, dt, capacity, compression, comm, memory)
        require_self_energies(system)
        if system.gkba:
            raise ModelError("model", "asks for the GKBA", "use methods.method_for")
        if (system.terms or system.correlated) and not (
            system.scatters and system.interaction.has_self_energy
        ):
            raise ModelError("model", "has no self-energy to solve for", "use methods.method_for")
        self._whole_density = whole_density
        self._take(system)

    def _take(self, system: System) -> None:
        super()._take(system)
        self._steppers = Steppers(system, self.dt, self._room, self.comm, self._whole_density)
        self.density = self._steppers.diagonal.density

    def _set_up(self, equilibrium: Equilibrium | None, points: int) -> None:
        self._require_new()
        system = self.system.at_mu(equilibrium.mu if equilibrium else None)
        if system is not self.system:
            self._take(system)
        self.equilibrium, self.points = equilibrium, points
        self._steppers.set_up(equilibrium, self.horizon, self.remembered)

    @property
    def screening(self) -> Screening | None:
        """chi under GW and the T-matrix, once the solver has begun."""
        return self._steppers.screening

    @property
    def bosons(self) -> list[Convolved]:
        """The steppers of chi and of the dynamic phonons, as far as the system has them."""
        return self._steppers.bosons

    def begin(
        self,
        progress: Callable[[float], None] = lambda _: None,
        equilibrium: Equilibrium | None = None,
    ) -> None:
        with np.errstate(all="ignore"):  # an iteration that runs away is reported as such
            if (beta := self.system.branch_beta) and equilibrium is None:
                progress(0.0)
                basis = shared_basis(beta, largest_energy(self.system), self.comm)
                equilibrium = solve_equilibrium(self.system, basis, progress, self.comm)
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

    def _add_row(self, time: int) -> None:
        steppers, n = self._steppers, self.remembered
        weights = steppers.open_row(n)

        steppers.predict(n)
        self._note_prediction(n)
        for passes_left in reversed(range(self._passes_at(time))):
            sigma = steppers.evaluate_self_energy(n, weights)
            # The diagonal goes first, as the rest of the row needs its mean field.
            collisions = steppers.integrate_collisions(n)
            steppers.correct_diagonal(n, collisions)
            steppers.correct_rows(n, sigma, keep=not passes_left)

        measured = steppers.self_energy.measured[0]
        self._correlation[time] = self._meter.correlation(collisions, measured)
        if steppers.phonons:
            self._note_phonons(time, steppers.phonons.measured)

    @property
    def _watched(self) -> list[tuple[Rows, np.ndarray]]:
        return [(self._steppers.rows, self.system.kspace.weights)]

    def _watched_density(self) -> np.ndarray:
        return self._steppers.diagonal.at(self._steppers.rows.own)[: self.points + 1]

    @property
    def _green_store(self) -> HistoryStore:
        return self._steppers.rows.store

    def _lower_the_orders(self) -> None:
        self._steppers.lower_the_orders()

    def _estimator(self) -> Estimator | None:
        return estimator_for(self._steppers, self.remembered - 1, self.system, self.comm)

    def _forget(self, error: float) -> None:
        self._steppers.forget(self.cuts, error)

    @property
    def newest_density(self) -> np.ndarray:
        return np.array(self._steppers.diagonal.newest)

    def newest_rows(self) -> list[np.ndarray]:
        """The last row of G, shifted as in `channels`, as (kind, t', n, n) at this rank's k."""
        return green_rows(self._steppers, self.remembered - 1, self.horizon)

    @property
    def forgotten_bytes(self) -> int:
        """The part of `saved_bytes` that lies before the horizon."""
        return sum(forgotten.nbytes for forgotten in self._steppers.rows.forgotten)

    @property
    def saved_bytes(self) -> int:
        restart = self.system.orbitals**2 * (RESTART_BYTES * self.remembered + 16 * self.points)
        stores = self._steppers.stores
        return self.forgotten_bytes + sum(store.nbytes + restart * len(store) for store in stores)

    def _stepping_state(self) -> dict[str, np.ndarray]:
        state = self._loop_state() | {"density_rates": self._steppers.diagonal.rates}
        if self.system.modes:
            state["displacements"] = self._steppers.fields.displacements[: self.points]
        return state

    def state(self) -> dict[str, np.ndarray]:
        """The state that all ranks share. The methods below give each rank's own."""
        return {"density": self.density[: self.points]} | self._stepping_state()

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
        return self._steppers.rows.restart_arrays(self.remembered, slim)

    def channels(self) -> Iterator[ChannelSnapshot]:
        """G exp(i E (t - t')) on the solved triangle, with E the system's `energy_zero`.

        There is one snapshot for each stored kind at each of `own_momenta`.
        """

        def diagonal(kind: int, k: int) -> np.ndarray:
            density = self.density[: self.points, k - self._steppers.diagonal.kept.start]
            return 1j * (density - np.eye(self.system.orbitals) if kind == GREATER else density)

        return self._green_store.channels(diagonal)

    def forgotten(self) -> Iterator[ForgottenSnapshot]:
        """What `channels` lack before the horizon, at this rank's k; nothing without a cut."""
        rows = self._steppers.rows
        for k, forgotten in zip(rows.own, rows.forgotten, strict=True) if self.cuts else ():
            yield forgotten.snapshot(k, self.cuts[-1], self.points)

    def save(self, finished: bool = False) -> Iterator[Record | Triangle]:
        system = self.system
        slim = finished and self.can_rebuild and self.restart_bytes > _WORTH_REBUILDING
        sizes = system.orbitals, system.kspace.unfolding, self.points, self.compressed_rows
        yield Triangle("", *sizes, self.channels(), self.forgotten())
        yield from restart_records("restart", self.restart_arrays(slim))
        yield from self._shared_records(self._stepping_state())  # the diagonals hold rho
        for one in self.bosons:
            yield from self._records_of(one, slim)

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Restore `state()` alone."""
        self._load(state, state["density"][()])

    def _load(self, state: Mapping[str, Any], densities: Iterable[np.ndarray]) -> None:
        """`densities` are rho at all k, one time after another."""
        self._cutter.load_state(state)
        points = len(state["correlation"])
        self._set_up(Equilibrium.from_state(state) if self.system.branch_beta else None, points)
        self._load_loop_state(state)
        if self.system.modes:
            self._steppers.fields.displacements[:points] = state["displacements"][()]
        self._steppers.diagonal.rates[:] = state["density_rates"][()]
        for n, rho in enumerate(densities):
            self._steppers.diagonal.load(n, rho, points)
            self._meter.add(rho, self._correlation[n])

    def restore(self, saved: SavedSolution) -> None:
        saved.fetch_restart(self.own_momenta)
        self._load(saved.restart(None), self._saved_densities(saved, self.system.kspace.distinct))
        if self._steppers.restore(saved, self.remembered):
            self._unmended = self.points
