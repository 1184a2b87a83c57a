"""The time loop of the one-particle states, whose cost is linear in the steps."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from kbesolver.methods.interface import TimeStepper
from kbesolver.methods.states.collocation import Collocation, State
from kbesolver.methods.states.kept import KeptStates
from kbesolver.methods.states.start import FreeStart, free_start
from kbesolver.model import ModelError, System, checks
from kbesolver.observables import Meter, Observables
from kbesolver.parallel import Communicator, gathered, own_share
from kbesolver.quadrature import MIN_POINTS
from kbesolver.snapshot import Record, SavedStates
from kbesolver.stacks import by_entry


def first_state(system: System, start: FreeStart) -> State:
    """At t = 0+, and at all distinct k."""
    state = State.first(system, system.kspace, start.states, start.occupations)
    if system.thermal and system.modes:
        state.shifts[:] = system.modes.at_rest(
            np.tensordot(system.kspace.weights, start.density, 1)
        )
    return state


class Propagator(TimeStepper):
    """Solves a free or Hartree-Fock system by its one-particle states W, with occupations f:

        i dW/dt = h(t) W,    G^<(t, t') = i W(t) f W(t')+,    G^>(t, t') = -i W(t) (1 - f) W(t')+

    Relaxation times make f a matrix that changes, and G then has the f of the earlier time. See
    `TimeStepper` for how to use it.

    Parameters
    ----------
    system : one that does not scatter. It may have relaxation times and classical phonons.
    dt, capacity, comm : as for `Solver`.
    states : keep those of so many times at most; by default of all.

    Attributes
    ----------
    own_momenta : the distinct k of this rank.
    states : W exp(i `Frame.energy_zero` t) at those k, as (k, kept time, orbital, state).
    """

    _scatters = False

    def __init__(
        self,
        system: System,
        dt: float,
        capacity: int,
        comm: Communicator | None = None,
        states: int | None = None,
    ) -> None:
        super().__init__(system, dt, capacity, comm)
        if system.scatters and not self._scatters:
            raise ModelError("system", "has a self-energy with a memory", "use Solver")
        self.own_momenta = own = own_share(system.kspace.distinct, self.comm)
        self._own = slice(own.start, own.stop)
        room = min(checks.whole("states", states or capacity, low=MIN_POINTS), self.capacity)
        self._kept = KeptStates(len(own), system.orbitals, room, system.dissipates)
        self.states = self._kept.arrays["states"]

    def _set_up(self, start: FreeStart) -> State:
        """Returns the state at t = 0+."""
        self._require_new()
        self.system = system = self.system.at_mu(start.mu)
        self.equilibrium, kspace, bands = start, system.kspace, None
        self._meter = Meter(system, self.dt, with_density=kspace.distinct > 1)
        if system.relaxation_rates.any():
            bands = start.bands(system, kspace, self._own)
        first = first_state(system, start).at(self._own)
        self._steps = Collocation(system, kspace, self.dt, self.comm, first, bands)
        return first

    def begin(
        self,
        progress: Callable[[float], None] = lambda _: None,
        equilibrium: FreeStart | None = None,
    ) -> None:
        if equilibrium is None:  # on one rank, as degenerate states must be the same on all
            own = free_start(self.system, progress)
            equilibrium = self.comm.bcast(own if self.comm.rank == 0 else None)
        self._begin_from(self._set_up(equilibrium))

    def _begin_from(self, first: State) -> None:
        self._keep(first)
        while self.points < MIN_POINTS:
            self.step()

    def restore(self, saved: SavedStates) -> None:
        first = self._set_up(FreeStart.from_state(saved.restart(None)))
        stepper, size = saved.stepper(), self.system.orbitals
        shape = len(self.own_momenta), len(stepper["kept"]) if stepper else saved.points, size, size
        arrays = {
            name: np.array(saved.rows(name, self.own_momenta), complex).reshape(shape)
            for name in self._kept.arrays
        }

        def state(slot: int) -> State:
            return first._replace(
                **{name: by_entry(x[:, slot].copy()) for name, x in arrays.items()}
            )

        if not stepper:
            for time in range(saved.points):
                self._keep(state(time))
            return
        self._kept.stride, self.points = int(stepper["stride"]), saved.points
        for slot, time in enumerate(stepper["kept"].tolist()):
            self._kept.add(time, newest := state(slot))
        self._newest = newest._replace(shifts=stepper["shifts"])
        self._density = self._whole(self._newest.density)
        self._load(stepper, saved)

    def _load(self, stepper: Mapping[str, np.ndarray], saved: SavedStates) -> None:
        """The inverse of `_stepper_state`, but for the states."""
        self._meter.load(stepper)

    def _whole(self, own: np.ndarray) -> np.ndarray:
        return gathered(own, self.system.kspace.distinct, self.comm)

    def _advance(self, n: int) -> None:
        self._keep(self._steps.step(n, self._newest))

    def _keep(self, state: State, correlation: np.ndarray | None = None) -> None:
        self._kept.add(self.points, state)
        self._newest, self._density = state, self._whole(state.density)
        self.points += 1
        columns, modes = self._meter.columns, self.system.modes
        if modes:  # they keep the spread that they have at the start's temperature
            spread = 0.5 / np.tanh((self.system.start.beta or math.inf) * modes.frequencies / 2)
            number = spread + (np.abs(state.shifts) ** 2 - 1) / 2
            moments = state.shifts.real, state.shifts.imag, spread, number, 0 * spread
            correlation = np.zeros(columns.count) if correlation is None else correlation
            correlation[columns.phonons] = np.column_stack(moments).ravel()
        if self.system.relaxes_dipoles:
            correlation = np.zeros(columns.count) if correlation is None else correlation.copy()
            correlation[columns.currents] += self._relaxed_dipole(state)
        self._meter.add(self._density, correlation)

    def _relaxed_dipole(self, state: State) -> np.ndarray:
        """What takes the relaxation's share out of dP/dt, for one spin, as (direction,).

        The current is then the mean velocity, whether an orbital's place is a position or a dipole.
        """
        system, lattice = self.system, self.system.lattice
        potential = system.fields(np.array([(self.points - 1) * self.dt]))[0].potential
        rate = self._whole(self._steps.relaxation_of(state, potential))
        both, vectors = np.array([rate, 0 * rate]), lattice.cartesian
        moved = [
            np.subtract(*part.mean(potential.repeat(2, axis=0), both)[0])
            for part in system.kspace.hamiltonian.moments[: vectors.shape[1]]
        ]
        return np.asarray(moved @ np.linalg.pinv(vectors) / lattice.degeneracy)

    def observables(self) -> Observables:
        return self._meter.measured(self.points)

    @property
    def newest_density(self) -> np.ndarray:
        return self._density

    @property
    def saved_bytes(self) -> int:
        return self._kept.nbytes

    def _stepper_state(self) -> dict[str, np.ndarray]:
        """What all ranks share. It is empty if the states tell it all."""
        kept = self._kept
        if kept.stride == 1 and not (self.system.dissipates or self.system.modes):
            return {}
        own = {
            "kept": kept.times,
            "stride": kept.stride,
            "shifts": self._newest.shifts,
            "dissipates": self.system.dissipates,
        }
        return {name: np.array(value) for name, value in own.items()} | self._meter.state(
            self.points
        )

    def save(self, finished: bool = False) -> Iterator[Record]:
        if self.comm.rank == 0:
            for group, state in (
                ("start", self.equilibrium.state()),
                ("stepper", self._stepper_state()),
            ):
                yield from (Record(f"{group}/{name}", values) for name, values in state.items())
        yield from self._kept.records(self._own.start, self.system.kspace.distinct)
