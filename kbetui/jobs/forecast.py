"""The time and memory that a run will need. docs/performance.md has the model and its test."""

from __future__ import annotations

import math
from dataclasses import dataclass

from kbetui.common import wording
from kbetui.common.twotime import Grid
from kbetui.config.derived import (
    DEFAULT_COMPRESSION,
    compression_for,
    grid_of,
    solver_points,
    target_points,
)
from kbetui.config.schema import Config
from kbetui.errors import InputError
from kbetui.extrapolation.parts import ENTRIES_PER_PART
from kbetui.jobs import machine

_START_SECONDS = 1.8
_BYTES_PER_SECOND = 11e9  # that one rank reads from memory
_STEP_SECONDS = 0.45e-6  # per channel and column, besides the history
_PROCESS_BYTES = 150e6
_STATE_BYTES = 2000  # per channel and column, besides the history


@dataclass(frozen=True)
class Forecast:
    seconds: float
    memory: float  # bytes, all processes together
    rank_memory: float

    def describe(self) -> str:
        return f"about {wording.duration(self.seconds)} and {wording.size(self.memory)}"


def history_bytes(points: float, compression: float) -> float:
    """Of one channel. The ranks of the compressed form are those of the medium drive."""
    dense = 32.0 * points**2
    if not compression:
        return dense
    digits = math.log10(10 / compression) / math.log10(10 / DEFAULT_COMPRESSION)
    precision = 1 if compression >= 1e-6 else 2
    levels = max(math.log2(points / 32), 1)
    return min(dense, precision * points * (1000 + 450 * digits * levels))


def solve_work(points: float, compression: float) -> float:
    """Seconds that one channel takes from the start to `points`: cubic when dense."""
    # A compressed history costs about as much to keep as to read.
    reading = history_bytes(points, compression) * points * (0.75 if compression else 1 / 3)
    return reading / _BYTES_PER_SECOND + _STEP_SECONDS * points**2 / 2


def _solve(grid: Grid, done: int, points: int, compression: float, ranks: int) -> Forecast:
    channels = grid.kinds * math.ceil(grid.distinct / ranks)
    work = solve_work(points, compression) - (solve_work(done, compression) if done else 0)
    transforms = 4e-10 * grid.kinds * grid.distinct**2 * (points**2 - done**2) / ranks
    each = history_bytes(points, compression) + _STATE_BYTES * points
    seconds = channels * max(work, 0) + transforms + grid.kinds * grid.distinct * each / 7e8
    return Forecast(seconds, grid.kinds * grid.distinct * each, channels * each)


def _analysis(config: Config, grid: Grid, solved: int, ranks: int) -> Forecast:
    target = target_points(config.fit, grid, solved)
    if target == solved:
        return Forecast(0, 0, 0)
    parts = grid.kinds * grid.orbitals**2 * math.ceil(grid.distinct / 32)
    busy, lines = min(ranks, parts), grid.kinds * grid.orbitals**2 * grid.distinct
    method, window = config.extrapolation.method, min(solved, 1500) / 500
    fitting = {"auto": 0.33, "direct": 0.5, "ft": 0.3}.get(method, 0.15) * window**1.5
    seconds = lines * (fitting * (0.5 + target / 4000) + 1e-8 * target**2) / busy
    if config.extrapolation.reference:
        seconds += lines * 1e-7 * target**2 / ranks
    samples = 16 * min(min(grid.distinct, 32) * solved * min(solved, 1500), ENTRIES_PER_PART)
    stored = lines * target * solved * (8 if method in ("ft", "direct") else 2)
    each = 2 * samples + min(1.5e8, 100 * grid.distinct * target**2) + stored / busy
    return Forecast(seconds, busy * each, each)


def forecast(config: Config, ranks: int, grid: Grid | None = None, done: int = 0) -> Forecast:
    """For a run that already has `done` points; with a `grid`, for analysing them alone."""
    stages = []
    if grid is None:
        grid, points = grid_of(config), max(solver_points(config), done)
        stages.append(_solve(grid, done, points, compression_for(config, points), ranks))
        done, target = points, target_points(config.fit, grid, points)
        if config.extrapolation.reference and target > points:
            stages.append(_solve(grid, 0, target, compression_for(config, target), ranks))
    stages.append(_analysis(config, grid, done, ranks))
    crowding = max(ranks / machine.usable_cores(), 1) if ranks <= 2 * machine.GUEST_RANKS else 1
    return Forecast(
        crowding * (_START_SECONDS + sum(stage.seconds for stage in stages)),
        (ranks + 0.4) * _PROCESS_BYTES + max(stage.memory for stage in stages),
        _PROCESS_BYTES + max(stage.rank_memory for stage in stages),
    )


def require_memory(expected: Forecast, config: Config, nodes: int = 1) -> None:
    for needed, available, what in (
        (expected.memory / nodes, machine.usable_memory(), "is available"),
        (expected.rank_memory, machine.address_space_limit(), "is allowed per process (ulimit -v)"),
    ):
        if needed > available:
            dense = "solver.compression = auto, " if config.solver.compression == 0 else ""
            reference = (
                "extrapolation.reference = false, " if config.extrapolation.reference else ""
            )
            raise InputError(
                f"the run needs about {wording.size(needed)} of memory, "
                f"but {wording.size(available)} "
                f"{what}",
                "solver.t_max",
                hint=f"use {dense}{reference}a shorter window, a smaller model.nk or more nodes",
            )
