"""Measuring the step's error, by solving again with another step.

A finer solve of the first times tells the error there outright. Where the solution turns harder
later on, as under a late pulse, a coarser solve that reaches past it stands in: that is cheap, and
its error is a known multiple.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kbesolver import MIN_POINTS, DivergenceError, Memory
from kbesolver.methods import Settings
from kbesolver.observables import Observables
from kbesolver.parallel import Communicator, own_share, summed
from kbetui.analysis.checks import occupation_excess
from kbetui.analysis.step_error import OBSERVABLES, StepError
from kbetui.config.problem import (
    DENSE_UP_TO,
    compression_for,
    late_drives,
    memory_for,
    method_of,
)
from kbetui.config.schema import Config
from kbetui.config.time_step import unresolved_angle
from kbetui.jobs.check_plan import (
    COARSER_STEPS,
    FINER,
    STRIDE,
    CheckSolve,
    check_plan,
    checked_points,
)
from kbetui.jobs.costs import usual_memory
from kbetui.storage.green import StoredGreen

_ROWS = 24  # that are compared
_INTERPOLATED_FROM = 10  # points
_HARDER = 1.5  # later errors of the predictor over the first ones
_TRIVIAL_ERROR = 1e-7
_LEAST_OWN_SHARE = 0.25  # of a distance that the errors of two cut memories could explain
_BLURRED = 5  # times the memory's error, below which a distance may be that of the cuts
_PACKED = 0.1  # share of the step's tolerance, from which a memory's error spoils the stored lines
_TRIAL_MEMORY = 0.01  # the share of the tolerance that a trial's own cuts may cost
_COLUMNS = 400  # of a row that are compared, at most


class _Sample(NamedTuple):
    """What is compared of one solve. `green` has a `TimeStepper.sample` for each row."""

    green: np.ndarray
    observables: dict[str, np.ndarray]


def _shared_rows(points: int) -> np.ndarray:
    """In strides. None lies inside a starting square, whose rows are not solved one by one."""
    last = (points - 1) // STRIDE
    first = min(max(last // _ROWS, MIN_POINTS // COARSER_STEPS), last)
    return np.unique(np.linspace(first, last, _ROWS).round().astype(int))


def _shared_columns(rows: np.ndarray) -> np.ndarray:
    """The t' of each row, in strides, as (row, column). A long row has them ever more thinly.

    Each stands for its `np.gradient`, and those that are negative for none.
    """
    lags = np.arange(rows[-1] + 1)
    if len(lags) > _COLUMNS:
        lags = np.unique(np.geomspace(_COLUMNS / 2, rows[-1] + _COLUMNS / 2, _COLUMNS).round())
        lags = (lags - lags[0]).astype(int)
    return np.asarray(rows[:, None] - lags)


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


def _hardest(errors: np.ndarray) -> int:
    """So many first points have an error of the predictor that no later one exceeds by much."""
    if errors.max() <= _TRIVIAL_ERROR:
        return 0
    return 1 + int(np.argmax(_HARDER * errors >= errors.max()))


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
        self._config, self._method, self._comm = config, method_of(config), comm
        self._own = own_share(self._method.system.kspace.distinct, comm)
        self._equilibrium: Any = None

    def _solve(
        self,
        dt: float,
        steps: int,
        rows: np.ndarray,
        progress: Callable[[float], None],
        memory: Memory | None = None,
    ) -> _Sample:
        """With `steps` for each stride of `dt`."""
        points = steps * int(rows[-1]) + 1
        compression = 0.1 * compression_for(self._config, points) if points > DENSE_UP_TO else 0
        settings = Settings(dt * STRIDE / steps, compression, memory)
        solver = self._method.stepper(settings, points, self._comm)
        solver.begin(lambda _: progress(0), self._equilibrium)
        self._equilibrium, green = solver.equilibrium, []
        for row, columns in zip(rows, _shared_columns(rows), strict=True):
            while solver.points <= steps * row:
                solver.step()
                progress((solver.points / points) ** 2)
            green.append(solver.sample(steps * columns))
        return _Sample(np.array(green), _at_the_runs_times(solver.observables(), steps, rows))

    def _read(self, stored: StoredGreen, rows: np.ndarray) -> _Sample:
        seen = stored.observables()
        assert seen is not None
        green = stored.samples(self._own, STRIDE * rows, STRIDE * _shared_columns(rows))
        return _Sample(green, _at_the_runs_times(seen, STRIDE, rows))

    def _compared(
        self, solved: int, rows: np.ndarray, run: _Sample, check: _Sample, factor: float
    ) -> StepError:
        widths = -np.gradient(_shared_columns(rows)[0])
        own = self._method.squares(run.green, check.green, widths, self._equilibrium, self._own)
        distance, norm = np.sqrt(summed(own, self._comm))
        observables = {
            name: factor
            * np.maximum.accumulate(np.abs(values - check.observables[name]))[STRIDE * rows]
            for name, values in run.observables.items()
        }
        return StepError(solved, STRIDE * rows, factor * distance / norm, observables)

    def of_trial(self, dt: float, points: int, progress: Callable[[float], None]) -> StepError:
        """What a run of these `points` will have, from two short solves."""
        rows = _shared_rows(checked_points(self._config, points, True, usual_memory(self._config)))
        memory = memory_for(self._config, points)
        memory = memory and Memory(tolerance=_TRIAL_MEMORY * self._config.solver.tolerance)
        run = self._solve(dt, STRIDE, rows, lambda done: progress(done / 3), memory)
        finer = self._solve(
            dt, FINER.steps, rows, lambda done: progress((1 + 2 * done) / 3), memory
        )
        return self._compared(points, rows, run, finer, FINER.factor)

    def _measure(
        self,
        stored: StoredGreen,
        checked: int,
        checks: list[CheckSolve],
        progress: Callable[[float], None],
    ) -> tuple[StepError, _Sample]:
        solved, dt, rows = stored.points, stored.grid.dt, _shared_rows(checked)
        run, memory = self._read(stored, rows), None
        if stored.cuts and checked > stored.cuts[0].row:
            memory = memory_for(self._config, solved) or Memory(stored.usual_memory * dt)
            memory = replace(memory, until=solved * dt)
        elif stored.memory_errors.overall(solved) > _PACKED * self._config.solver.tolerance:
            run = self._solve(dt, STRIDE, rows, progress)  # the stored lines share the cut's error
        for check in checks:
            with suppress(DivergenceError):
                sample = self._solve(dt, check.steps, rows, progress, memory)
                error = self._compared(solved, rows, run, sample, check.factor)
                forgotten = check.factor * stored.memory_errors.of_rows(error.rows)
                own = np.maximum(
                    error.green**2 - forgotten**2, (_LEAST_OWN_SHARE * error.green) ** 2
                )
                if (error := replace(error, green=np.sqrt(own))).green.max() < check.holds_below:
                    return error, run
        # A solution that a finer step cannot follow is wholly wrong.
        return _at_least(self._compared(solved, rows, run, run, 0), run, 1), run

    def _shortest_sufficient(
        self, stored: StoredGreen, predicted: np.ndarray, progress: Callable[[float], None]
    ) -> tuple[StepError, _Sample]:
        """The times before the first cut are cheap, and have no other error. They often do."""
        solved, hardest = stored.points, _hardest(predicted)
        checked, checks = check_plan(self._config, solved, stored.usual_memory, hardest)
        uncut = stored.cuts[0].row if stored.cuts else solved
        if uncut >= checked:
            first = self._measure(stored, checked, checks, progress)
            if not (first[0].is_taking_off and late_drives(self._config, checked, solved)):
                return first
            further, checks = check_plan(self._config, solved, stored.usual_memory, checked + 1)
            return self._measure(stored, further, checks, progress) if further > checked else first
        early, run = self._measure(stored, uncut, checks, progress)
        forgotten, driven = (
            stored.memory_errors.overall(solved),
            late_drives(self._config, uncut, solved),
        )
        # A cut adds errors of its own, which say nothing of the step.
        untypical = driven or (hardest > uncut and predicted.max() > forgotten)
        if not untypical and early.overall(solved) <= max(self._config.solver.tolerance, forgotten):
            return early, run
        longer = self._measure(stored, checked, checks, progress)
        if untypical and longer[0].green.max() > _BLURRED * forgotten:
            return longer
        if untypical:  # the two solves cut at other times, and that may be all that they differ by
            early = _scaled(early, predicted.max() / max(predicted[:uncut].max(), _TRIVIAL_ERROR))
        return min((early, run), longer, key=lambda measured: measured[0].overall(solved))

    def of_stored(
        self, stored: StoredGreen, state: dict[str, np.ndarray], progress: Callable[[float], None]
    ) -> StepError:
        """`state` is the solver's, from `stored.restart(None)`."""
        self._equilibrium, dt = self._method.equilibrium_from(state), stored.grid.dt
        error, run = self._shortest_sufficient(stored, state.get("misses", np.zeros(1)), progress)
        unseen = unresolved_angle(self._method.system, dt, stored.points * dt)  # by both solves
        unphysical = occupation_excess(state["density"]) if "density" in state else 0.0
        return replace(_at_least(error, run, min(unseen, 1)), unphysical=unphysical)
