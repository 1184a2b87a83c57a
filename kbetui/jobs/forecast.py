"""The time, memory and disk that a whole run will need."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from kbesolver.calibration import COARSER
from kbesolver.methods import Cost
from kbetui.common import wording
from kbetui.common.twotime import Grid
from kbetui.config.probing import needs_background
from kbetui.config.problem import (
    compression_for,
    grid_of,
    needed_checks,
    solver_points,
    target_points,
)
from kbetui.config.schema import Check, Config
from kbetui.errors import InputError
from kbetui.jobs import machine
from kbetui.jobs.costs import START_SECONDS, Forecast, fit_forecast, solve_forecast, usual_memory
from kbetui.jobs.reruns import Rerun, approximation_reruns, grid_rerun, step_rerun, trial_points
from kbetui.jobs.windows import longest_fitted

_PROCESS_BYTES = 190e6
_MAPPED_BYTES = 550e6  # that libraries reserve and never touch


def _reruns(config: Config, check: Check, points: int) -> list[Rerun]:
    if check == "step":
        return [step_rerun(config, points, COARSER, compression_for(config, points))]
    if check == "grid":
        return [grid_rerun(config, points)]
    return approximation_reruns(config, points)


def _checks(
    config: Config, checks: Iterable[Check], points: int, ranks: int, kept: float
) -> Iterator[Cost]:
    """A rerun remembers as many points as the run. Only one check at a time takes up the disk."""
    disk = 0.0
    for check in needed_checks(config, checks):
        solves = 2 if check != "approximation" and needs_background(config) else 1
        own = solves * [
            solve_forecast(rerun.config, 0, rerun.points, ranks, kept)
            for rerun in _reruns(config, check, points)
        ]
        disk = max(disk, sum(cost.disk for cost in own))
        yield from (replace(cost, disk=0) for cost in own)
    yield Cost(0, 0, 0, disk)


def _run(config: Config, ranks: int, done: int, kept: float) -> list[Cost]:
    grid, points = grid_of(config), max(solver_points(config), done)
    target = target_points(config.fit, grid, points)
    stages = [
        solve_forecast(config, done, points, ranks, kept),
        fit_forecast(config, grid, points, ranks),
    ]
    if points > done:
        stages += _checks(config, config.solver.checks, points, ranks, kept)
    if config.solver.dt == "auto" and not done and (trial := trial_points(points)):
        tried = [
            solve_forecast(config, 0, trial, ranks),
            *_checks(config, ["step"], trial, ranks, kept),
        ]
        stages += [replace(stage, disk=0) for stage in tried]
    if points > done and needs_background(config):
        stages.append(stages[0])
    if config.extrapolation.reference and target > points:
        stages.append(solve_forecast(config, 0, target, ranks))
    if config.extrapolation.tolerance and points < target:
        fitted = fit_forecast(config, grid, longest_fitted(config, points, kept), ranks)
        solved = solve_forecast(config, 0, target, ranks, kept)
        stages += [replace(stage, seconds=0, disk=0) for stage in (fitted, solved)]
    return stages


def _in_all(stages: list[Cost], ranks: int) -> Forecast:
    crowding = max(ranks / machine.usable_cores(), 1) if ranks <= 2 * machine.GUEST_RANKS else 1
    return Forecast(
        crowding * (START_SECONDS + sum(stage.seconds for stage in stages)),
        (ranks + 0.4) * _PROCESS_BYTES + max(stage.memory for stage in stages),
        _PROCESS_BYTES + max(stage.rank_memory for stage in stages),
        sum(stage.disk for stage in stages),
    )


def forecast(config: Config, ranks: int, grid: Grid | None = None, done: int = 0) -> Forecast:
    """The cost of a run that has `done` points; with a `grid`, of analysing those alone.

    With a tolerance, the time and the disk are those of the first window, and the memory that of
    the last.
    """
    if grid is not None:
        return _in_all([fit_forecast(config, grid, done, ranks)], ranks)
    kept = usual_memory(config, done)
    usual = _in_all(_run(config, ranks, done, kept), ranks)
    if config.solver.memory != "auto" or kept == math.inf:
        return usual
    return replace(_in_all(_run(config, ranks, done, math.inf), ranks), if_cut=usual)


def check_forecast(
    config: Config, checks: Iterable[Check], ranks: int, points: int, kept: float
) -> Forecast:
    """The cost of these checks, for a window of so many points that remembered `kept`."""
    return _in_all(list(_checks(config, checks, points, ranks, kept)), ranks)


def require_memory(expected: Forecast, config: Config, nodes: int = 1) -> None:
    for needed, available, what in (
        (expected.memory / nodes, machine.usable_memory(), "is available"),
        (
            expected.rank_memory + _MAPPED_BYTES,
            machine.address_space_limit(),
            "is allowed per process (ulimit -v)",
        ),
    ):
        if needed > available:
            dense = "solver.compression = auto, " if config.solver.compression == 0 else ""
            reference = (
                "extrapolation.reference = false, " if config.extrapolation.reference else ""
            )
            tolerance = "no extrapolation.tolerance, " if config.extrapolation.tolerance else ""
            size_key = config.physics.size_key if config.physics else "set of k-points"
            raise InputError(
                f"the run needs about {wording.size(needed)} of memory, "
                f"but {wording.size(available)} "
                f"{what}",
                "solver.t_max",
                hint=f"use {dense}{reference}{tolerance}a shorter window, "
                f"a smaller {size_key} or more nodes",
            )
