"""The cost model of one solve and of one fit. docs/performance.md tests it."""

import math
from dataclasses import dataclass

from kbesolver.methods import Cost
from kbesolver.snapshot import LEAF, history_bytes
from kbetui.common import wording
from kbetui.common.twotime import Grid
from kbetui.config.problem import (
    compression_for,
    is_solvable,
    memory_for,
    method_of,
    never_forgets,
    solver_points,
    states_for,
    step_of,
    system_of,
    target_points,
)
from kbetui.config.schema import Config
from kbetui.extrapolation.momentum_ranges import ENTRIES_PER_CHUNK
from kbetui.extrapolation.samples import HELD_ENTRIES

START_SECONDS = 1.8
SWING = 1.2  # a memory's mean over its least length
_USUAL_MEMORY = 450  # points, where "auto" cuts
_WORTH_TELLING = 0.7  # of the time with all memory


@dataclass(frozen=True)
class Forecast(Cost):
    """The cost of a run with all memory, and `if_cut` its cost if "auto" can cut that."""

    if_cut: Forecast | None = None

    def describe(self) -> str:
        time, memory = wording.duration(self.seconds), wording.size(self.memory)
        figures = f"{time}, {memory} of RAM and {wording.size(self.disk)} of disk"
        if self.if_cut and self.if_cut.seconds < _WORTH_TELLING * self.seconds:
            return f"{self.if_cut.describe()} if the memory can be cut, or else {figures}"
        return f"about {figures}"


def solve_forecast(
    config: Config, done: int, points: int, ranks: int, kept: float = math.inf
) -> Cost:
    """The cost of solving from `done` to `points`, remembering `kept` of them at most."""
    if "states" in method_of(config).settings:
        kept = states_for(config, points) or math.inf
    return method_of(config).cost(compression_for(config, points), done, points, ranks, kept)


def fit_forecast(config: Config, grid: Grid, solved: int, ranks: int) -> Cost:
    target = target_points(config.fit, grid, solved)
    if target == solved:
        return Cost(0, 0, 0)
    entries = grid.kinds * grid.orbitals**2
    lines, busy = entries * grid.distinct, min(ranks, grid.distinct * grid.orbitals)
    window, method = solved / 500, config.extrapolation.method
    seconds = lines * (0.01 + 0.03 * window + 0.035 * window**2 + 1e-6 * target)
    held = 8.0 * min(min(entries, 16) * solved**2, 2 * HELD_ENTRIES)
    stored = lines * 1600.0 * solved + 48 * grid.kinds * grid.distinct * target
    if method in ("ft", "fk", "direct"):
        per_line = 0.14 if method == "ft" else 0.06
        seconds += lines * (per_line * window**1.5 * (0.5 + target / 4000) + 3e-9 * target**2)
        held = 4 * min(min(grid.distinct, 32) * solved**2, ENTRIES_PER_CHUNK) + 2e7
        stored += lines * target * solved * 3
    if config.extrapolation.reference:
        seconds += lines * 2e-8 * target**2
    compression = compression_for(config, solved) if is_solvable(config) else 0
    window_bytes = grid.kinds * grid.distinct * history_bytes(solved, compression, grid.orbitals)
    everywhere = method in ("ft", "direct") or config.extrapolation.scan
    fetched = window_bytes / (1 if everywhere else busy) * (ranks > 1)
    each = 6e7 + 4 * held + stored / busy + fetched
    return Cost(seconds / busy, busy * each, each, stored)


def usual_memory(config: Config, done: int = 0) -> float:
    """The points that a run will remember: for "auto" a guess, and infinite if it keeps all."""
    memory = memory_for(config, max(solver_points(config), done))
    if memory and not memory.tolerance:
        return SWING * max(memory.time / step_of(config), LEAF)
    return _USUAL_MEMORY if memory and not never_forgets(system_of(config)) else math.inf
