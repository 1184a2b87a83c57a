"""One time step of the one-particle states W, their occupations q, and classical phonons.

    i dW/dt = h(t) W,        rho = W q W+,        dq/dt = W+ (relaxation and collisions) W

The h at t = 0+ is taken exactly, and the rest by Gauss's collocation with three nodes. That is of
order 6, unitary, and symmetric in time.

References
----------
Hairer, Lubich and Wanner, Geometric Numerical Integration, sections II.1 and IV.2.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kbesolver.methods.states.relaxing import Relaxing
from kbesolver.model import DivergenceError, System
from kbesolver.model.drives import Fields
from kbesolver.model.kspace import KSpace
from kbesolver.model.starting_bands import StartingBands
from kbesolver.parallel import Communicator, largest, own_share, summed
from kbesolver.stacks import (
    adjoint,
    by_entry,
    entries_first,
    entries_last,
    from_basis,
    from_states,
    product,
)

_ROOT = math.sqrt(15)
_NODES = np.array([0.5 - _ROOT / 10, 0.5, 0.5 + _ROOT / 10])
_TO_THE_END = np.array([[5, 8, 5]]) / 18
_TO_NODES = _TO_THE_END / 2 + _ROOT * np.array(
    [[0, -1 / 15, -1 / 30], [1 / 24, 0, -1 / 24], [1 / 30, 1 / 15, 0]]
)
_MOST_ITERATIONS = 60  # each gains a factor of a fifth of the field times dt
_STEPS_AT_ONCE = 256  # for which the drives are worked out
_ON_A_POINT = 1e-9  # steps
_ROUND_OFF, _RUNAWAY = 1e-14, 1e3  # of the states, whose entries stay below 1
_BESIDE_COLLISIONS = 1e3  # times that round-off, which is still far below their error

OfTimes = Callable[[np.ndarray], np.ndarray]  # gives matrices as (time, k, n, n)


def density_of(states: np.ndarray, occupations: np.ndarray) -> np.ndarray:
    """For either form of `State.occupations`."""
    return (from_basis if np.iscomplexobj(occupations) else from_states)(states, occupations)


class State(NamedTuple):
    """At one time.

    Attributes
    ----------
    states : W exp(i `Frame.energy_zero` t), as (k, orbital, state).
    occupations : real as (k, state), or if the system `dissipates` complex as (k, state, state).
    shifts : <X + i P> of each classical phonon.
    """

    states: np.ndarray
    occupations: np.ndarray
    shifts: np.ndarray

    @classmethod
    def first(
        cls, system: System, kspace: KSpace, states: np.ndarray, occupations: np.ndarray
    ) -> State:
        """At t = 0+, from the eigenstates of rho at t = 0, with the phonons undisplaced."""
        if system.dissipates:
            occupations = occupations[..., None] * np.eye(system.orbitals, dtype=complex)
        return cls(kspace.kick @ states, occupations, np.zeros(len(system.modes), complex))

    @property
    def density(self) -> np.ndarray:
        return np.ascontiguousarray(density_of(self.states, self.occupations))

    def at(self, momenta: slice) -> State:
        return State(by_entry(self.states[momenta]), self.occupations[momenta], self.shifts)


class _Turning(NamedTuple):
    """What the static h does in a step `dt`: up to its nodes and its end, and back times -i dt."""

    dt: float
    to_nodes: np.ndarray
    to_the_end: np.ndarray
    back: np.ndarray


class _AtNodes(NamedTuple):
    """What the drives do in one step. `external` is -i dt (h - static h), in the turning frame."""

    drives: Fields
    external: np.ndarray
    relaxing: Relaxing | None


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


def _combined(weights: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Sums over the nodes, in the layout that the `rates` have."""
    if rates.flags.c_contiguous:
        return (weights @ rates.reshape(len(rates), -1)).reshape(len(weights), *rates.shape[1:])
    return entries_last(
        (weights @ np.ascontiguousarray(entries_first(rates)).view(float)).view(complex)
    )


class Collocation:
    """At this rank's share of the momenta of a `kspace`. Every method is collective.

    Parameters
    ----------
    first : the state at t = 0+, at those momenta.
    bands : what the system relaxes to, if it is to.
    given_field : the mean field, if these momenta do not make it themselves.

    Attributes
    ----------
    levels, bases : the eigenvalues of the static h less the `energy_zero`, and its eigenvectors.
    """

    def __init__(
        self,
        system: System,
        kspace: KSpace,
        dt: float,
        comm: Communicator,
        first: State,
        bands: StartingBands | None,
        given_field: OfTimes | None = None,
    ) -> None:
        self._system, self._kspace, self._dt, self._comm = system, kspace, dt, comm
        own, steps = own_share(kspace.distinct, comm), system.frame.step_fields
        self._own, self._bands, self._given_field = slice(own.start, own.stop), bands, given_field
        self._feeds_back = bool(system.interacts or system.modes) and not given_field
        self._static = kspace.driven(steps, 0, self._own)
        if given_field:
            self._static = self._static + given_field(np.zeros(1))[0]
        elif self._feeds_back:
            density = density_of(first.states, first.occupations)[None]
            self._static = self._static + self.own_field(density, first.shifts[None], steps)[0][0]
        levels, self.bases = np.linalg.eigh(self._static)
        self.levels = levels - system.frame.energy_zero
        self._split_steps = _split_steps(system, dt)
        self._block: tuple[int, Fields, np.ndarray] | None = None
        self._lasting: tuple[int, _AtNodes] | None = None  # serves while no drive changes
        self._relaxing: tuple[np.ndarray, Relaxing] | None = None  # and this while A stays

    @cached_property
    def _tolerance(self) -> float:
        """The round-off of a long-range Hartree term grows with the grid."""
        system = self._system
        size = max(self._dt * np.abs(system.kspace.mean_field.hartree).max(), 1)
        return _ROUND_OFF * system.orbitals * size * (_BESIDE_COLLISIONS if system.scatters else 1)

    def own_field(
        self, density: np.ndarray, shifts: np.ndarray, drives: Fields
    ) -> tuple[np.ndarray, np.ndarray]:
        """The field of rho and of the phonons as (time, k, n, n), and the forces on those."""
        mean, modes = self._system.kspace.mean_field, self._system.modes
        in_cells = summed(mean.in_cells(density, self._own), self._comm)
        by_cell, forces = (
            (1 + drives.interaction[:, None, None, None]) * mean.of_cells(in_cells),
            shifts.real,
        )
        if modes:
            scales = 1 + drives.phonon[:, None]
            by_cell[:, 0] += modes.field(scales * shifts.real, drives.potential)
            forces = scales * modes.forces(in_cells[:, 0], drives.potential)
        return by_entry(mean.at_momenta(by_cell, self._own)), forces

    def _turning(self, dt: float) -> _Turning:
        phases = np.multiply.outer([*_NODES, 1], -1j * dt * self.levels)
        turns = by_entry(from_states(self.bases, np.exp(phases)))
        to_nodes = by_entry(turns[:-1])
        return _Turning(dt, to_nodes, by_entry(turns[-1]), by_entry(-1j * dt * adjoint(to_nodes)))

    @cached_property
    def _usual_turning(self) -> _Turning:
        return self._turning(self._dt)

    def _at_nodes(self, drives: Fields, times: np.ndarray, turning: _Turning) -> _AtNodes:
        field = np.array(
            [self._kspace.driven(drives, node, self._own) for node in range(len(times))]
        )
        field -= self._static
        if self._given_field:
            field += self._given_field(times)
        external = product(turning.back, product(by_entry(field), turning.to_nodes))
        rates = self._system.relaxation_rates
        return _AtNodes(
            drives,
            external,
            Relaxing(self._bands, rates, drives.potential) if self._bands else None,
        )

    def relaxation_of(self, state: State, potential: np.ndarray) -> np.ndarray:
        """Its part of d rho / dt, under one vector `potential`, given as (1, direction)."""
        assert self._bands is not None
        if self._relaxing is None or not np.array_equal(self._relaxing[0], potential):
            rates = self._system.relaxation_rates
            self._relaxing = potential, Relaxing(self._bands, rates, potential)
        rate = self._relaxing[1].rates(state.states[None], state.occupations[None])[0]
        return state._replace(occupations=rate).density

    def _usual_nodes(self, n: int, times: np.ndarray) -> _AtNodes:
        block, step = divmod(n - 1, _STEPS_AT_ONCE)
        if self._block is None or self._block[0] != block:
            steps = block * _STEPS_AT_ONCE + np.arange(_STEPS_AT_ONCE)
            drives = self._system.fields(self._dt * (steps[:, None] + _NODES).ravel())[0]
            self._block, self._lasting = (block, drives, drives.changes()), None
        nodes = slice(len(_NODES) * step, len(_NODES) * (step + 1))
        first, *_, last = self._block[2][nodes]
        if self._lasting and self._lasting[0] == first == last:
            return self._lasting[1]
        found = self._at_nodes(self._block[1][nodes], times, self._usual_turning)
        self._lasting = (first, found) if first == last and not self._given_field else None
        return found

    def step(self, n: int, before: State, collisions: OfTimes | None = None) -> State:
        """The state at the time with the index n. `collisions` gives their part of dq/dt."""
        times = self._dt * (n - 1 + _NODES)
        if n not in self._split_steps:
            return self._stepped(
                before, times, self._usual_turning, self._usual_nodes(n, times), collisions
            )
        for begin, end in pairwise([(n - 1) * self._dt, *self._split_steps[n], n * self._dt]):
            times, turning = begin + (end - begin) * _NODES, self._turning(end - begin)
            nodes = self._at_nodes(self._system.fields(times)[0], times, turning)
            before = self._stepped(before, times, turning, nodes, collisions)
        return before

    def _stepped(
        self,
        before: State,
        times: np.ndarray,
        turning: _Turning,
        nodes: _AtNodes,
        collisions: OfTimes | None,
    ) -> State:
        """All rates are times dt, and in the frames that turn with the static h and the phonons."""
        dt, modes, values, filled = (
            turning.dt,
            self._system.modes,
            before.states,
            before.occupations,
        )
        turns = np.exp(-1j * dt * np.outer([*_NODES, 1], modes.frequencies))
        shifts, pushes = before.shifts, 0 * turns[:-1]
        gains = of_collisions = dt * collisions(times) if collisions else None
        if gains is not None:
            filled = before.occupations + _combined(_TO_NODES, gains)
        for _ in range(_MOST_ITERATIONS):
            rates, change = product(nodes.external, values), 0.0
            if self._feeds_back or nodes.relaxing:
                states = product(turning.to_nodes, values)
            if self._feeds_back:
                density = density_of(states, filled)
                field, forces = self.own_field(density, turns[:-1] * shifts, nodes.drives)
                rates += product(turning.back, product(field, states))
            if self._feeds_back and modes:
                pushes = 1j * dt * forces / turns[:-1]
                earlier, shifts = shifts, before.shifts + _TO_NODES @ pushes
                change = _largest(shifts - earlier) / max(_largest(shifts), 1)
            if nodes.relaxing:
                gains = dt * nodes.relaxing.rates(states, filled)
                gains += 0 if of_collisions is None else of_collisions
                earlier, filled = filled, before.occupations + _combined(_TO_NODES, gains)
                change += _largest(filled - earlier)
            earlier, values = values, before.states + _combined(_TO_NODES, rates)
            change = largest(change + _largest(values - earlier), self._comm)
            if change < self._tolerance:
                return State(
                    product(turning.to_the_end, before.states + _combined(_TO_THE_END, rates)[0]),
                    before.occupations
                    if gains is None
                    else before.occupations + _combined(_TO_THE_END, gains)[0],
                    turns[-1] * (before.shifts + _TO_THE_END[0] @ pushes),
                )
            if not change < _RUNAWAY:
                break
        cause = "dt is too large for these drives and baths, or for this interaction"
        raise DivergenceError(f"the solution diverges at t = {times[1] + dt / 2:g}: {cause}")
