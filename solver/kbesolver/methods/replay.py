"""The one-particle states at any time, from those that a solve has kept."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from kbesolver.methods.gkba.occupations import Occupations
from kbesolver.methods.states.collocation import Collocation, State
from kbesolver.methods.states.propagator import first_state
from kbesolver.methods.states.start import FreeStart
from kbesolver.model import System
from kbesolver.parallel import SingleRank
from kbesolver.stacks import adjoint, by_entry, from_states, in_basis, product


class Replay:
    """It takes the solve's own steps again from the last kept time.

    The GKBA's collisions would need their whole memory, so they are taken as constant between two
    kept times. Its Boltzmann stage is known at all times.

    Parameters
    ----------
    stepper : what the solve's ranks have shared.
    kept : gives the `State` in a slot of the kept ones.
    """

    def __init__(
        self,
        system: System,
        dt: float,
        start: FreeStart,
        stepper: Mapping[str, np.ndarray],
        kept: Callable[[int], State],
    ) -> None:
        self._system, self._dt, self._start, self._kept = system, dt, start, kept
        self._times, self._boltzmann = stepper["kept"], Occupations.from_state(stepper)
        self._last: tuple[int, State, np.ndarray | None] | None = None  # with the collisions' dq/dt

    @cached_property
    def _steps(self) -> Collocation:
        system, start, bands = self._system, self._start, None
        if system.dissipates and not system.scatters:
            bands = start.bands(system, system.kspace)
        return Collocation(
            system, system.kspace, self._dt, SingleRank(), first_state(system, start), bands
        )

    def _coherent(self, time: int) -> State:
        slot = int(np.searchsorted(self._times, time, "right")) - 1
        if (first := int(self._times[slot])) == time:
            return self._kept(slot)
        if self._last is None or not first < self._last[0] <= time:
            state, rate = self._kept(slot).at(slice(None)), None
            if self._system.scatters:
                change = self._kept(slot + 1).occupations - state.occupations
                rate = by_entry(
                    np.array(3 * [change]) / (self._dt * (self._times[slot + 1] - first))
                )
            self._last = first, state, rate
        reached, state, rate = self._last
        for n in range(reached + 1, time + 1):
            state = self._steps.step(n, state, None if rate is None else lambda _: rate)
        self._last = time, state, rate
        return state

    @cached_property
    def _overlaps(self) -> np.ndarray:
        """Of the Boltzmann stage's bands with the states at the handover."""
        assert self._boltzmann is not None
        return product(adjoint(self._boltzmann.bases), self._kept(len(self._times) - 1).states)

    def at(self, times: np.ndarray, momenta: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W and q at these ascending indices, each as (k, time, ...)."""
        bases, size = self._start.states[momenta], self._system.orbitals
        states = np.empty((len(bases), len(times), size, size), complex)
        filled = (
            np.empty_like(states)
            if self._system.dissipates
            else self._start.occupations[momenta, None]
        )
        for place, time in enumerate(times.tolist()):
            if time <= self._times[-1] or self._boltzmann is None:
                state = self._coherent(time)
                states[:, place] = state.states[momenta]
                if self._system.dissipates:
                    filled[:, place] = state.occupations[momenta]
                continue
            stage, overlaps = self._boltzmann, self._overlaps[momenta]
            turns = np.exp(-1j * stage.levels[momenta] * (self._dt * time - stage.times[0]))
            states[:, place] = product(stage.bases[momenta] * turns[:, None], overlaps)
            values = stage.at(np.array([self._dt * time]), momenta)[0]
            steady = in_basis(turns[..., None] * overlaps, stage.coherences[momenta])
            filled[:, place] = from_states(adjoint(overlaps), values) + steady
        return states, filled
