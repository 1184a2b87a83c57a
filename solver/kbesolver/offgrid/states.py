"""The one-particle states off the grid, in the mean field that the grid's have made."""

from collections.abc import Callable, Iterator

import numpy as np

from kbesolver.methods.states.collocation import Collocation, State
from kbesolver.methods.states.start import FreeStart
from kbesolver.model import System
from kbesolver.model.kspace import OffGrid
from kbesolver.parallel import SingleRank
from kbesolver.quadrature import PAST, interpolation

_STEPS_AT_ONCE = 64


class StatesPath:
    """At some `points`.

    Parameters
    ----------
    in_cells : gives the grid's rho(R) at some time indices, as (t, R, n, n).
    displacements : <X> of the classical phonons at all solved times, as (t, mode).
    """

    def __init__(
        self,
        system: System,
        start: FreeStart,
        dt: float,
        points: np.ndarray,
        in_cells: Callable[[np.ndarray], np.ndarray],
        displacements: np.ndarray,
    ) -> None:
        self._system, self._dt, self._in_cells, self._displacements = (
            system,
            dt,
            in_cells,
            displacements,
        )
        self.kspace = OffGrid(system, points)
        self.bands = start.bands(system, self.kspace)
        self._first, self._known = 0, np.zeros((0, *self.kspace.bare.shape), complex)

    def _mean_fields(self, steps: np.ndarray) -> np.ndarray:
        """At the interaction's undriven strength. Earlier ones are dropped, and none read twice."""
        if not self._first <= steps[0] <= self._first + len(self._known):
            self._first, self._known = steps[0], self._known[:0]
        if (end := self._first + len(self._known)) <= steps[-1]:
            new = np.arange(end, min(steps[-1] + _STEPS_AT_ONCE, len(self._displacements)))
            fields = self.kspace.mean_field.at_momenta(
                self._system.kspace.mean_field.of_cells(self._in_cells(new))
            )
            self._first, self._known = (
                steps[0],
                np.concatenate([self._known[steps[0] - self._first :], fields]),
            )
        return np.asarray(self._known[steps - self._first])

    def _field(self, times: np.ndarray) -> np.ndarray:
        system, drives = self._system, self._system.fields(times)[0]
        first = min(
            max(int(times.mean() / self._dt) + 1 - PAST // 2, 0), len(self._displacements) - PAST
        )
        weights = interpolation(steps := first + np.arange(PAST), times / self._dt)
        shifts = (1 + drives.phonon[:, None]) * (weights @ self._displacements[steps])
        field = system.modes.field(shifts, drives.potential)[:, None]
        if system.interacts:
            field = field + np.tensordot(
                (1 + drives.interaction[:, None]) * weights, self._mean_fields(steps), 1
            )
        return np.asarray(field)

    def first_state(self) -> State:
        """At t = 0+."""
        density = self.bands.density(np.zeros(self._system.lattice.dimensions))
        occupations, states = np.linalg.eigh(density)
        return State.first(self._system, self.kspace, states, occupations)

    def following(self, time: int, state: State, end: int) -> Iterator[State]:
        """This state at the index `time`, and on to the `end` without collisions."""
        system, state = self._system, state.at(slice(None))
        bands = self.bands if system.dissipates and not system.scatters else None
        field = self._field if system.interacts or system.modes else None
        steps = Collocation(system, self.kspace, self._dt, SingleRank(), state, bands, field)
        yield state
        for n in range(time + 1, end):
            yield (state := steps.step(n, state))
