"""The cost model of one solve and of one fit. docs/performance.md tests it."""

from __future__ import annotations

import math
from dataclasses import dataclass

from kbesolver import System
from kbesolver.snapshot import LEAF, RESTART_BYTES
from kbetui.common import wording
from kbetui.common.twotime import Grid
from kbetui.config.problem import (
    DEFAULT_COMPRESSION,
    compression_for,
    grid_of,
    is_solvable,
    memory_for,
    never_forgets,
    solver_points,
    step_of,
    system_of,
    target_points,
)
from kbetui.config.schema import Config
from kbetui.extrapolation.groups import ENTRIES_PER_PART
from kbetui.extrapolation.samples import HELD_ENTRIES

START_SECONDS = 1.8
_BYTES_PER_SECOND = 9e9  # that one rank reads from memory
_STEP_SECONDS = 0.45e-6  # per channel and column, besides the history
_TAU_NODES = 45
_CALL_SECONDS = 2e-5  # per channel and step
_ROW_SECONDS = 7e-4  # per step, however small the model
SWING = 1.2  # a memory's mean over its least length
_STATE_BYTES = 600  # per entry of G and column, besides the history
_FORGOTTEN_BYTES = 110  # per entry of G and forgotten line
_CUT_SECONDS = 1.2e-8  # per entry of G, column and step, to pack and step the forgotten lines
_USUAL_MEMORY = 450  # points, where "auto" cuts
_WORTH_TELLING = 0.7  # of the time with all memory
_CHANNEL_BYTES = 4e3  # that HDF5 needs for a channel's datasets
_PROPAGATION_SECONDS = 3.5e-7  # per entry of the states and step
_ARITHMETIC_FROM = 16  # orbitals, where products cost as much as the rest
_SELF_CONSISTENT = 4  # times as long as a free step
_WORKING_COPIES, _WHOLE_COPIES = 45, 15  # of one time's states: at a rank's k, and at all


@dataclass(frozen=True)
class Forecast:
    """Sizes are in bytes. Where "auto" may cut the memory, this holds if it keeps all, and `if_cut`
    if it cuts to a usual length."""

    seconds: float
    memory: float  # all processes together
    rank_memory: float
    disk: float = 0.0
    if_cut: Forecast | None = None

    def describe(self) -> str:
        time, memory = wording.duration(self.seconds), wording.size(self.memory)
        figures = f"{time}, {memory} of RAM and {wording.size(self.disk)} of disk"
        if self.if_cut and self.if_cut.seconds < _WORTH_TELLING * self.seconds:
            return f"{self.if_cut.describe()} if the memory can be cut, or else {figures}"
        return f"about {figures}"


def history_bytes(points: float, compression: float, orbitals: int = 2) -> float:
    """Of one channel. The ranks of the compressed form are those of the medium drive."""
    dense = 8.0 * (orbitals * points) ** 2
    if not compression:
        return dense
    digits = math.log10(10 / compression) / math.log10(10 / DEFAULT_COMPRESSION)
    precision = 1 if compression >= 1e-6 else 2
    levels = max(math.log2(points / 32), 1)
    return min(
        dense, precision * points * orbitals * max(orbitals, 1.5) * (250 + 112 * digits * levels)
    )


def solve_work(
    points: float, compression: float, orbitals: int = 2, kept: float = math.inf
) -> float:
    """Seconds that one channel takes from the start to `points`, if it remembers so many.

    With all memory they are cubic when dense.
    """
    if points > kept:
        before, after = (solve_work(n, compression, orbitals) for n in (kept, kept + 1))
        return before + (points - kept) * (after - before + _CUT_SECONDS * orbitals**2 * kept)
    # A compressed history costs about as much to keep as to read.
    reading = (
        history_bytes(points, compression, orbitals) * points * (0.75 if compression else 1 / 3)
    )
    arithmetic = max(orbitals / (2 - orbitals % 2) - 0.5, 1)  # beyond a tile, it outweighs memory
    stepping = _STEP_SECONDS * (orbitals * points) ** 2 / 8
    return arithmetic * (reading / _BYTES_PER_SECOND + stepping) + _CALL_SECONDS * points


def _propagation(system: System, done: int, points: int, ranks: int) -> Forecast:
    """As if a field acted all the time."""
    size, entries = system.orbitals, system.kspace.bare.size
    own = size**2 * math.ceil(system.kspace.distinct / ranks)
    per_entry = _PROPAGATION_SECONDS * (1 + size / _ARITHMETIC_FROM)
    per_entry *= _SELF_CONSISTENT if system.interacts else 1
    stored = 16.0 * entries * points
    seconds = (_ROW_SECONDS + per_entry * own) * max(points - done, 0) + stored / 3e8
    each = 16.0 * (own * (points + _WORKING_COPIES) + entries * _WHOLE_COPIES)
    return Forecast(seconds, ranks * each, each, stored)


def solve_forecast(
    config: Config, done: int, points: int, ranks: int, kept: float = math.inf
) -> Forecast:
    """From `done` to `points`, remembering `kept` of them at most."""
    grid, system, compression = grid_of(config), system_of(config), compression_for(config, points)
    if grid.propagated:
        return _propagation(system, done, points, ranks)
    size, count, held = grid.orbitals, grid.kinds * grid.distinct, min(points, kept)
    channels = 1 if ranks >= count else grid.kinds * math.ceil(grid.distinct / ranks)
    work = solve_work(points, compression, size, kept) - (
        solve_work(done, compression, size, kept) if done else 0
    )
    per_entry = min(1e-10 * grid.distinct**2, 2e-8 * len(grid.unfolding))
    columns = [min(n, kept) * (2 * n - min(n, kept)) for n in (points, done)]
    transforms = per_entry * grid.kinds * size**2 * (columns[0] - columns[1]) / ranks
    history, state = history_bytes(held, compression, size), _STATE_BYTES * size**2 * held
    restart = 0 if compression else RESTART_BYTES * size**2 * held
    each, stored = history + state, history + restart + _CHANNEL_BYTES
    if system.correlated and system.interaction.self_energy != "second-born":
        work, transforms = 2.5 * work, 6 * transforms
        each, stored = 2 * each, 2 * stored  # chi has a history too
    if system.branch_beta:
        mixed = 16 * _TAU_NODES * size**2 * held
        work += mixed * max(held**2 - min(done, held) ** 2, 0) / held * size / _BYTES_PER_SECOND
        each, stored = each + mixed, stored + mixed / grid.kinds
    forgotten = _FORGOTTEN_BYTES * size**2 * (points - held)
    each, stored = each + forgotten, stored + forgotten + 16 * (size**2 + 1) * points
    seconds = channels * max(work, 0) + transforms + count * stored / 7e8
    seconds += _ROW_SECONDS * max(points - done, 0)
    diagonal = 16 * size**2 * grid.distinct * points  # every rank has it for all k
    return Forecast(
        seconds, count * each + ranks * diagonal, channels * each + diagonal, count * stored
    )


def fit_forecast(config: Config, grid: Grid, solved: int, ranks: int) -> Forecast:
    target = target_points(config.fit, grid, solved)
    if target == solved:
        return Forecast(0, 0, 0)
    entries = grid.kinds * grid.orbitals**2
    lines, busy = entries * grid.distinct, min(ranks, grid.distinct * grid.orbitals)
    window, method = solved / 500, config.extrapolation.method
    seconds = lines * (0.01 + 0.03 * window + 0.035 * window**2 + 1e-6 * target)
    held = 8.0 * min(min(entries, 16) * solved**2, 2 * HELD_ENTRIES)
    stored = lines * 1600.0 * solved + 48 * grid.kinds * grid.distinct * target
    if method in ("ft", "fk", "direct"):
        per_line = 0.14 if method == "ft" else 0.06
        seconds += lines * (per_line * window**1.5 * (0.5 + target / 4000) + 3e-9 * target**2)
        held = 4 * min(min(grid.distinct, 32) * solved**2, ENTRIES_PER_PART) + 2e7
        stored += lines * target * solved * 3
    if config.extrapolation.reference:
        seconds += lines * 2e-8 * target**2
    compression = compression_for(config, solved) if is_solvable(config) else 0
    window_bytes = grid.kinds * grid.distinct * history_bytes(solved, compression, grid.orbitals)
    everywhere = method in ("ft", "direct") or config.extrapolation.scan
    fetched = window_bytes / (1 if everywhere else busy) * (ranks > 1)
    each = 6e7 + 4 * held + stored / busy + fetched
    return Forecast(seconds / busy, busy * each, each, stored)


def usual_memory(config: Config, done: int = 0) -> float:
    """The points that a run will remember: for "auto" a guess, and infinite if it keeps all."""
    memory = memory_for(config, max(solver_points(config), done))
    if memory and not memory.tolerance:
        return SWING * max(memory.time / step_of(config), LEAF)
    return _USUAL_MEMORY if memory and not never_forgets(system_of(config)) else math.inf
