"""Measuring the step's error, by solving again with another step.

A finer solve of the first times tells the error there outright. Where the solution turns harder
later on, as under a late pulse, a coarser solve that reaches past it stands in: that is cheap, and
its error is a known multiple.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kbesolver import MIN_POINTS, DivergenceError, Memory
from kbesolver.observables import Observables
from kbesolver.parallel import Communicator, own_share
from kbesolver.propagator import Propagator
from kbesolver.solver import Solver
from kbesolver.stacks import adjoint, product
from kbesolver.thermal.equilibrium import Equilibrium
from kbesolver.thermal.free_start import FreeStart
from kbetui.analysis.checks import occupation_excess
from kbetui.analysis.step_error import OBSERVABLES, StepError
from kbetui.common.twotime import Grid
from kbetui.config.problem import (
    DENSE_UP_TO,
    compression_for,
    late_drives,
    memory_for,
    system_of,
)
from kbetui.config.schema import Config
from kbetui.config.time_step import unresolved_angle
from kbetui.jobs.check_plan import COARSER, FINER, STRIDE, Rival, check_plan, checked_points
from kbetui.jobs.costs import usual_memory
from kbetui.storage.shared import SharedGreen

_ROWS = 24  # that are compared
_INTERPOLATED_FROM = 10  # points
_HARDER = 1.5  # later misses of the predictor over the first ones
_TRIVIAL_MISS = 1e-7
_LEAST_OWN_SHARE = 0.25  # of a distance that the errors of two cut memories could explain
_BLURRED = 5  # times the memory's error, below which a distance may be that of the cuts
_PACKED = 0.1  # share of the step's tolerance, from which a memory's error spoils the stored lines
_PILOT_MEMORY = 0.01  # the share of the tolerance that a pilot's own cuts may cost
_COLUMNS = 400  # of a row that are compared, at most


class _Sample(NamedTuple):
    """Of one solve. `green` is (own k, kind, column, row, n, n), and 0 for t' > t."""

    green: np.ndarray
    observables: dict[str, np.ndarray]


def _shared_rows(points: int) -> np.ndarray:
    """In strides. None lies inside a starting square, whose rows are not solved one by one."""
    last = (points - 1) // STRIDE
    first = min(max(last // _ROWS, MIN_POINTS // COARSER.steps), last)
    return np.unique(np.linspace(first, last, _ROWS).round().astype(int))


def _shared_columns(rows: np.ndarray) -> np.ndarray:
    """The t' of each row, in strides, as (column, row). A long row has them ever more thinly.

    Each stands for its `np.gradient`, and those that are negative for none.
    """
    lags = np.arange(rows[-1] + 1)
    if len(lags) > _COLUMNS:
        lags = np.unique(np.geomspace(_COLUMNS / 2, rows[-1] + _COLUMNS / 2, _COLUMNS).round())
        lags = (lags - lags[0]).astype(int)
    return np.asarray(rows - lags[:, None])


def _interpolated(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(t, column) at fractional indices, each by a polynomial through the nearest points."""
    count = min(_INTERPOLATED_FROM, len(values))
    first = np.clip(np.ceil(places - count / 2).astype(int), 0, len(values) - count)
    nodes, result = np.arange(count), np.zeros((len(places), values.shape[1]))
    for node in nodes:
        others = np.delete(nodes, node)
        weights = (((places - first)[:, None] - others) / (node - others)).prod(axis=1)
        result += weights[:, None] * values[first + node]
    return result


def _at_the_runs_times(seen: Observables, steps: int, rows: np.ndarray) -> dict[str, np.ndarray]:
    """An observable's error can swing between the shared times, so all times are compared."""
    places = np.arange(STRIDE * rows[-1] + 1) * steps / STRIDE
    return {
        name: _interpolated(np.column_stack([values]), places)
        for name in OBSERVABLES
        if (values := getattr(seen, name)).size
    }


def _hardest(misses: np.ndarray) -> int:
    """So many first points have a miss of the predictor that no later one exceeds by much."""
    if misses.max() <= _TRIVIAL_MISS:
        return 0
    return 1 + int(np.argmax(_HARDER * misses >= misses.max()))


def _at_least(error: StepError, run: _Sample, share: float) -> StepError:
    """No less than this share of G, and of each observable's size, or of 1."""
    observables = {
        name: np.maximum(errors, share * np.abs(run.observables[name]).max(initial=1))
        for name, errors in error.observables.items()
    }
    return replace(error, green=np.maximum(error.green, share), observables=observables)


def _scaled(error: StepError, factor: float) -> StepError:
    factor = max(factor, 1)
    observables = {name: factor * errors for name, errors in error.observables.items()}
    return replace(error, green=factor * error.green, observables=observables)


class StepCheck:
    """Every method is collective. A thermal start is found once for all solves."""

    def __init__(self, config: Config, comm: Communicator) -> None:
        self._config, self._system, self._comm = config, system_of(config), comm
        self._own = own_share(self._system.kspace.distinct, comm)
        self.equilibrium: Equilibrium | None = None

    def _solve(
        self,
        dt: float,
        steps: int,
        rows: np.ndarray,
        progress: Callable[[float], None],
        memory: Memory | None = None,
    ) -> _Sample:
        """With `steps` for each stride of `dt`."""
        system, points = self._system, steps * int(rows[-1]) + 1
        compression = 0.1 * compression_for(self._config, points) if points > DENSE_UP_TO else 0
        solver = Solver(system, None, dt * STRIDE / steps, points, compression, self._comm, memory)
        solver.begin(lambda _: progress(0), self.equilibrium)
        self.equilibrium, size = solver.equilibrium, system.orbitals
        columns = _shared_columns(rows)
        green = np.zeros((len(self._own), system.frame.kinds, *columns.shape, size, size), complex)
        places = {steps * row: place for place, row in enumerate(rows.tolist())}
        while True:
            if (place := places.get(solver.points - 1)) is not None:
                inside = columns[columns[:, place] >= 0, place]
                for slot, row in enumerate(solver.newest_rows()):
                    green[slot, :, : len(inside), place] = row[:, steps * inside]
            if solver.points == points:
                return _Sample(green, _at_the_runs_times(solver.observables(), steps, rows))
            solver.step()
            progress((solver.points / points) ** 2)

    def _read(self, stored: SharedGreen, rows: np.ndarray) -> _Sample:
        system, seen, size = self._system, stored.observables(), self._system.orbitals
        assert seen is not None
        stored.fetch(self._own)
        entries, columns = list(np.ndindex(size, size)), _shared_columns(rows)
        starts, places = np.unique(np.maximum(columns, 0), return_inverse=True)
        green = np.zeros((len(self._own), system.frame.kinds, *columns.shape, size, size), complex)
        for slot, kind in np.ndindex(green.shape[:2]):
            channel = stored.channel(kind, self._own[slot])
            values = channel.rectangle(entries, STRIDE * starts, STRIDE * rows)
            values = values[:, places.reshape(columns.shape), np.arange(len(rows))] * (columns >= 0)
            green[slot, kind] = np.moveaxis(values, 0, -1).reshape(green.shape[2:])
        return _Sample(green, _at_the_runs_times(seen, STRIDE, rows))

    def _squares(self, rows: np.ndarray, run: _Sample, rival: _Sample) -> np.ndarray:
        """This rank's part of the squared distance and norm of each row, as (2, row)."""
        both = np.abs(np.array([run.green - rival.green, rival.green])) ** 2
        widths = -np.gradient(_shared_columns(rows)[:, 0])
        weights = self._system.kspace.weights[self._own]
        return np.asarray(np.einsum("k,s,xkcsrab->xr", weights, widths, both))

    def _compared(
        self, solved: int, rows: np.ndarray, run: _Sample, rival: _Sample, factor: float
    ) -> StepError:
        distance, norm = np.sqrt(sum(self._comm.allgather(self._squares(rows, run, rival))))
        observables = {
            name: factor
            * np.maximum.accumulate(np.abs(values - rival.observables[name]))[STRIDE * rows]
            for name, values in run.observables.items()
        }
        return StepError(solved, STRIDE * rows, factor * distance / norm, observables)

    def of_pilot(self, dt: float, points: int, progress: Callable[[float], None]) -> StepError:
        """What a run of these `points` will have, from two short solves."""
        rows = _shared_rows(checked_points(self._config, points, True, usual_memory(self._config)))
        memory = memory_for(self._config, points)
        memory = memory and Memory(tolerance=_PILOT_MEMORY * self._config.solver.tolerance)
        run = self._solve(dt, STRIDE, rows, lambda done: progress(done / 3), memory)
        finer = self._solve(
            dt, FINER.steps, rows, lambda done: progress((1 + 2 * done) / 3), memory
        )
        return self._compared(points, rows, run, finer, FINER.factor)

    def _measure(
        self,
        stored: SharedGreen,
        checked: int,
        rivals: list[Rival],
        progress: Callable[[float], None],
    ) -> tuple[StepError, _Sample]:
        solved, dt, rows = stored.points, stored.grid.dt, _shared_rows(checked)
        run, memory = self._read(stored, rows), None
        if stored.cuts and checked > stored.cuts[0].row:
            memory = memory_for(self._config, solved) or Memory(stored.usual_memory * dt)
            memory = replace(memory, until=solved * dt)
        elif stored.memory_errors.overall(solved) > _PACKED * self._config.solver.tolerance:
            run = self._solve(dt, STRIDE, rows, progress)  # the stored lines share the cut's error
        for rival in rivals:
            with suppress(DivergenceError):
                sample = self._solve(dt, rival.steps, rows, progress, memory)
                error = self._compared(solved, rows, run, sample, rival.factor)
                forgotten = rival.factor * stored.memory_errors.of_rows(error.rows)
                own = np.maximum(
                    error.green**2 - forgotten**2, (_LEAST_OWN_SHARE * error.green) ** 2
                )
                if (error := replace(error, green=np.sqrt(own))).green.max() < rival.holds_below:
                    return error, run
        # A solution that a finer step cannot follow is wholly wrong.
        return _at_least(self._compared(solved, rows, run, run, 0), run, 1), run

    def _shortest_sufficient(
        self, stored: SharedGreen, misses: np.ndarray, progress: Callable[[float], None]
    ) -> tuple[StepError, _Sample]:
        """The times before the first cut are cheap, and have no other error. They often do."""
        solved, hardest = stored.points, _hardest(misses)
        checked, rivals = check_plan(self._config, solved, stored.usual_memory, hardest)
        uncut = stored.cuts[0].row if stored.cuts else solved
        if uncut >= checked:
            first = self._measure(stored, checked, rivals, progress)
            if not (first[0].is_taking_off and late_drives(self._config, checked, solved)):
                return first
            further, rivals = check_plan(self._config, solved, stored.usual_memory, checked + 1)
            return self._measure(stored, further, rivals, progress) if further > checked else first
        early, run = self._measure(stored, uncut, rivals, progress)
        forgotten, driven = (
            stored.memory_errors.overall(solved),
            late_drives(self._config, uncut, solved),
        )
        # A cut adds misses of its own, which say nothing of the step.
        untypical = driven or (hardest > uncut and misses.max() > forgotten)
        if not untypical and early.overall(solved) <= max(self._config.solver.tolerance, forgotten):
            return early, run
        longer = self._measure(stored, checked, rivals, progress)
        if untypical and longer[0].green.max() > _BLURRED * forgotten:
            return longer
        if untypical:  # the two solves cut at other times, and that may be all that they differ by
            early = _scaled(early, misses.max() / max(misses[:uncut].max(), _TRIVIAL_MISS))
        return min((early, run), longer, key=lambda measured: measured[0].overall(solved))

    def of_stored(
        self, stored: SharedGreen, state: dict[str, np.ndarray], progress: Callable[[float], None]
    ) -> StepError:
        """`state` is the solver's, from `stored.restart(None)`."""
        self.equilibrium = Equilibrium.from_state(state) if self._system.branch_beta else None
        error, run = self._shortest_sufficient(stored, state["misses"], progress)
        return replace(
            self._with_unresolved(stored, error, run),
            unphysical=occupation_excess(state["density"]),
        )

    def _with_unresolved(self, stored: SharedGreen, error: StepError, run: _Sample) -> StepError:
        dt = stored.grid.dt
        missed = min(unresolved_angle(self._system, dt, stored.points * dt), 1)  # by both solves
        return _at_least(error, run, missed)


class _PropagatorCheck(StepCheck):
    """A sample's `green` holds the states, as (own k, row, orbital, state)."""

    def __init__(self, config: Config, comm: Communicator) -> None:
        super().__init__(config, comm)
        self._start: FreeStart | None = None

    def _solve(
        self,
        dt: float,
        steps: int,
        rows: np.ndarray,
        progress: Callable[[float], None],
        memory: Memory | None = None,
    ) -> _Sample:
        points = max(steps * int(rows[-1]) + 1, MIN_POINTS)
        solver = Propagator(self._system, dt * STRIDE / steps, points, self._comm)
        solver.begin(lambda _: progress(0), self._start)
        self._start = solver.equilibrium
        while solver.points < points:
            solver.step()
            progress(solver.points / points)
        seen = _at_the_runs_times(solver.observables(), steps, rows)
        return _Sample(solver.states[:, np.append(0, steps * rows)], seen)

    def _read(self, stored: SharedGreen, rows: np.ndarray) -> _Sample:
        seen, states = stored.observables(), stored.states_at(np.append(0, STRIDE * rows))
        assert seen is not None
        return _Sample(states[self._own], _at_the_runs_times(seen, STRIDE, rows))

    def _squares(self, rows: np.ndarray, run: _Sample, rival: _Sample) -> np.ndarray:
        """G(t, t') = W(t) g W(t')+ errs by D(t) g - g D(t'), where the run has W (1 + D)."""
        assert self._start is not None
        filled, weights = self._start.occupations[self._own], self._system.kspace.weights[self._own]
        factors = np.array([filled, filled - 1])[: self._system.frame.kinds, :, None]
        distances = np.zeros(len(rows))
        mean, mean_square = np.zeros(1, complex), 0.0  # over the earlier rows
        for row in range(1, len(rows) + 1):
            turn = product(adjoint(rival.green[:, row]), run.green[:, row] - rival.green[:, row])
            later, earlier = turn * factors, factors.swapaxes(2, 3) * turn
            mean = mean + (earlier - mean) / (row + 1)
            mean_square += (weights @ _squared(earlier) - mean_square) / (row + 1)
            spread = max(mean_square - weights @ _squared(mean), 0)
            distances[row - 1] = weights @ _squared(later - mean) + spread
        return np.array([distances, np.full(len(rows), weights @ _squared(factors))])

    def of_stored(
        self, stored: SharedGreen, state: dict[str, np.ndarray], progress: Callable[[float], None]
    ) -> StepError:
        self._start = FreeStart.from_state(state)
        plan = check_plan(self._config, stored.points, math.inf)
        return self._with_unresolved(stored, *self._measure(stored, *plan, progress))


def _squared(values: np.ndarray) -> np.ndarray:
    """The squared norm at each k of (kind, k, n, n)."""
    return np.asarray((np.abs(values) ** 2).sum(axis=(0, 2, 3)))


def step_check_for(config: Config, comm: Communicator, grid: Grid) -> StepCheck:
    """For a window on this grid."""
    return (_PropagatorCheck if grid.propagated else StepCheck)(config, comm)
