"""The time loop of a system that does not scatter, whose cost is linear in the steps."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kbesolver.methods.interface import TimeStepper
from kbesolver.methods.states.start import FreeStart, free_start
from kbesolver.model import DivergenceError, ModelError, System
from kbesolver.model.drives import Fields
from kbesolver.observables import Meter, Observables
from kbesolver.parallel import Communicator, gathered, largest, own_share, summed
from kbesolver.quadrature import MIN_POINTS
from kbesolver.snapshot import Record, SavedStates
from kbesolver.stacks import adjoint, by_entry, from_states, product

# Gauss's collocation with three nodes: of order 6, unitary, and symmetric in time.
_ROOT = math.sqrt(15)
_NODES = np.array([0.5 - _ROOT / 10, 0.5, 0.5 + _ROOT / 10])
_TO_THE_END = np.array([5, 8, 5]) / 18
_TO_NODES = _TO_THE_END / 2 + _ROOT * np.array(
    [[0, -1 / 15, -1 / 30], [1 / 24, 0, -1 / 24], [1 / 30, 1 / 15, 0]]
)
_MOST_ITERATIONS = 60  # each gains a factor of a fifth of the field times dt
_ENTRIES_AT_ONCE = 1 << 20  # of a saved record
_ON_A_POINT = 1e-9  # steps
_ROUND_OFF, _RUNAWAY = 1e-14, 1e3  # of the states, whose entries stay below 1


class _Turning(NamedTuple):
    """What the static h does in one step: up to its nodes, up to its end, and back, times -i dt."""

    to_nodes: np.ndarray
    to_the_end: np.ndarray
    back: np.ndarray


def _split_steps(system: System, dt: float) -> dict[int, list[float]]:
    """The times inside each step at which a drive is not smooth.

    Across one, the error would be of low order, and would vary erratically with dt.
    """
    found: dict[int, list[float]] = {}
    for time in sorted({t for drive in system.drives for t in drive.waveform.breaks(dt).tolist()}):
        if abs(time / dt - round(time / dt)) > _ON_A_POINT:
            found.setdefault(math.ceil(time / dt), []).append(time)
    return found


def _largest(values: np.ndarray) -> float:
    parts = values.ravel(order="K").view(float)
    return float(max(parts.max(initial=0), -parts.min(initial=0)))


class Propagator(TimeStepper):
    """Solves a free or Hartree-Fock system by its one-particle states W, with occupations f:

        i dW/dt = h(t) W,    G^<(t, t') = i W(t) f W(t')+,    G^>(t, t') = -i W(t) (1 - f) W(t')+

    The h at t = 0+ is taken exactly, and the rest of it by Gauss's collocation. See `TimeStepper`
    for how to use it.

    Parameters
    ----------
    system : one that has no bath, and no self-energy beyond Hartree-Fock.
    dt, capacity, comm : as for `Solver`.

    Attributes
    ----------
    own_momenta : the distinct k of this rank.
    states : W exp(i `Frame.energy_zero` t) at those k, as (k, capacity, orbital, state).

    References
    ----------
    Hairer, Lubich and Wanner, Geometric Numerical Integration, sections II.1 and IV.2.
    """

    def __init__(
        self, system: System, dt: float, capacity: int, comm: Communicator | None = None
    ) -> None:
        super().__init__(system, dt, capacity, comm)
        if system.scatters:
            raise ModelError("system", "has a self-energy with a memory", "use Solver")
        self.own_momenta = own = own_share(system.kspace.distinct, self.comm)
        self.states = np.zeros((len(own), capacity, system.orbitals, system.orbitals), complex)
        self._own = slice(own.start, own.stop)
        times = dt * (np.arange(capacity)[:, None] + _NODES)
        self._drives = system.fields(times.ravel())[0]
        self._changes = self._drives.changes()
        self._split_steps = _split_steps(system, dt)
        self._driven: tuple[int, np.ndarray] | None = None

    def _set_up(self, start: FreeStart) -> np.ndarray:
        """Returns the states at t = 0+."""
        self._require_new()
        self.system = system = self.system.at_mu(start.mu)
        steps, self._meter = system.frame.step_fields, Meter(system, self.dt)
        self.equilibrium, self._occupations = start, start.occupations[self._own]
        first = by_entry((system.kspace.kick @ start.states)[self._own])
        self._static = system.kspace.driven(steps, 0, self._own)
        if self.system.interacts:
            self._static = self._static + (1 + steps.interaction[0]) * self._mean_field(first)
        self._levels, self._bases = np.linalg.eigh(self._static)
        self._usual_turning = self._turning(self.dt)
        return first

    def _turning(self, dt: float) -> _Turning:
        phases = -1j * dt * (self._levels - self.system.frame.energy_zero)
        turns = by_entry(from_states(self._bases, np.exp(np.multiply.outer([*_NODES, 1], phases))))
        to_nodes = by_entry(turns[:-1])
        return _Turning(to_nodes, by_entry(turns[-1]), by_entry(-1j * dt * adjoint(to_nodes)))

    def begin(
        self,
        progress: Callable[[float], None] = lambda _: None,
        equilibrium: FreeStart | None = None,
    ) -> None:
        if equilibrium is None:  # on one rank, as degenerate states must be the same on all
            own = free_start(self.system, progress)
            equilibrium = self.comm.bcast(own if self.comm.rank == 0 else None)
        self._keep(self._set_up(equilibrium))
        while self.points < MIN_POINTS:
            self.step()

    def restore(self, saved: SavedStates) -> None:
        saved.fetch_restart(list(self.own_momenta))
        self._set_up(FreeStart.from_state(saved.restart(None)))
        for slot, k in enumerate(self.own_momenta):
            self.states[slot, : saved.points] = saved.states(k)
        for time in range(saved.points):
            self._keep(by_entry(self.states[:, time].copy()))

    def _mean_field(self, states: np.ndarray) -> np.ndarray:
        mean, density = self.system.kspace.mean_field, from_states(states, self._occupations)
        in_cells = summed(mean.in_cells(density, self._own), self.comm)
        return by_entry(mean.at_momenta(mean.of_cells(in_cells), self._own))

    def _external(self, drives: Fields, nodes: range) -> np.ndarray:
        """h less its static part and the mean field."""
        driven = [self.system.kspace.driven(drives, node, self._own) for node in nodes]
        return by_entry(np.array(driven) - self._static)

    def _stepped(
        self, before: np.ndarray, turning: _Turning, field: np.ndarray, scaling: np.ndarray
    ) -> np.ndarray:
        """W after one step, given the `_external` field and the interaction's f at its nodes."""
        external = product(turning.back, product(field, turning.to_nodes))
        strengths, values = 1 + scaling[:, None, None, None], before
        for _ in range(_MOST_ITERATIONS):
            rates = product(external, values)  # times dt, in the frame that turns with the static h
            if self.system.interacts:
                states = product(turning.to_nodes, values)
                mean_field = strengths * self._mean_field(states)
                rates += product(turning.back, product(mean_field, states))
            earlier, values = values, before + _combined(_TO_NODES, rates)
            change = largest(_largest(values - earlier), self.comm)
            if change < _ROUND_OFF * self.system.orbitals:
                return product(turning.to_the_end, before + _combined(_TO_THE_END[None], rates)[0])
            if not change < _RUNAWAY:
                break
        cause = "dt is too large for these drives, or for this interaction"
        raise DivergenceError(f"the solution diverges at t = {self.points * self.dt:g}: {cause}")

    def _stepped_in_pieces(self, times: list[float]) -> np.ndarray:
        states = self._newest
        for begin, end in pairwise(times):
            drives = self.system.fields(begin + (end - begin) * _NODES)[0]
            field = self._external(drives, range(len(_NODES)))
            states = self._stepped(states, self._turning(end - begin), field, drives.interaction)
        return states

    def _advance(self, n: int) -> None:
        if inside := self._split_steps.get(n):
            self._keep(self._stepped_in_pieces([(n - 1) * self.dt, *inside, n * self.dt]))
            return
        nodes = range(len(_NODES) * (n - 1), len(_NODES) * n)
        first, last = self._changes[nodes[0]], self._changes[nodes[-1]]
        if self._driven is None or self._driven[0] != last:  # it serves while no drive changes
            self._driven = first if first == last else -1, self._external(self._drives, nodes)
        scaling = self._drives.interaction[nodes]
        self._keep(self._stepped(self._newest, self._usual_turning, self._driven[1], scaling))

    def _keep(self, states: np.ndarray) -> None:
        self._newest = self.states[:, self.points] = states
        self.points += 1
        own = np.ascontiguousarray(from_states(states, self._occupations))
        self._density = gathered(own, self.system.kspace.distinct, self.comm)
        self._meter.add(self._density)

    def observables(self) -> Observables:
        return self._meter.measured()

    @property
    def newest_density(self) -> np.ndarray:
        return self._density

    @property
    def saved_bytes(self) -> int:
        return self.states[:, : self.points].nbytes

    def save(self, finished: bool = False) -> Iterator[Record]:
        for name, values in self.equilibrium.state().items() if self.comm.rank == 0 else ():
            yield Record(f"start/{name}", values)
        states = self.states[:, : self.points]
        at_once = max(_ENTRIES_AT_ONCE // (self.capacity * self.system.orbitals**2), 1)
        for slot in range(0, len(states), at_once):
            rows = self.own_momenta[slot], self.system.kspace.distinct
            yield Record(
                "propagator/states", states[slot : slot + at_once], {}, rows, grows_along=1
            )


def _combined(weights: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Sums over the nodes, in the layout that the `rates` have."""
    if rates.flags.c_contiguous:
        return np.tensordot(weights, rates, 1)
    entries_first = np.ascontiguousarray(np.moveaxis(rates, (-2, -1), (0, 1)))
    return np.moveaxis((weights @ entries_first.view(float)).view(complex), (0, 1), (-2, -1))
