"""The time, memory and disk that a run will need. docs/performance.md tests the model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from kbesolver.snapshot import LEAF, RESTART_BYTES
from kbetui.common import wording
from kbetui.common.twotime import Grid
from kbetui.config.problem import (
    DEFAULT_COMPRESSION,
    compression_for,
    grid_of,
    is_solvable,
    late_drives,
    memory_for,
    never_forgets,
    solver_points,
    step_of,
    system_of,
    target_points,
)
from kbetui.config.schema import Config
from kbetui.config.time_step import are_smooth
from kbetui.errors import InputError
from kbetui.extrapolation.groups import ENTRIES_PER_PART
from kbetui.extrapolation.samples import HELD_ENTRIES
from kbetui.jobs import machine

_GROWTH, _HASTY_GROWTH = 1.4, 2.0  # of the solved window, while the tolerance is not met
_FAR_OFF = 5  # times the tolerance, from which the window grows in haste
_NO_TIME = 1.0  # seconds; the model cannot tell which of two such ways is the cheaper
_WORTH_FITTING = 1.5  # what a fit must save, in units of its own cost
_START_SECONDS = 1.8
_BYTES_PER_SECOND = 9e9  # that one rank reads from memory
_STEP_SECONDS = 0.45e-6  # per channel and column, besides the history
_TAU_NODES = 45
_CALL_SECONDS = 2e-5  # per channel and step
_ROW_SECONDS = 7e-4  # per step, however small the model
FINER, COARSER = 4 / 3, 2 / 3  # as many steps check the step's error
_PAST_A_DRIVE = 2.5  # times its end, so that the growth of that error is measured after it
_CHECKED_WHOLE = 1001  # points, up to which that does not pay
SWING = 1.2  # a memory's mean over its least length
_CHECK_SHARE, _PILOT_SHARE = 0.12, 0.04  # of a run's start and solve, that the finer solve may take
_LEAST_CHECKED, _LEAST_CHECKED_IF_CUT = 0.15, 0.05  # shares of the window
_FEWEST_CHECKED = 60  # points
_PROCESS_BYTES = 190e6
_MAPPED_BYTES = 550e6  # that libraries reserve and never touch
_STATE_BYTES = 600  # per entry of G and column, besides the history
_FORGOTTEN_BYTES = 110  # per entry of G and forgotten line
_CUT_SECONDS = 1.2e-8  # per entry of G, column and step, to pack and step the forgotten lines
_USUAL_MEMORY = 450  # points, where "auto" cuts
_WORTH_TELLING = 0.7  # of the time with all memory
_CHANNEL_BYTES = 4e3  # that HDF5 needs for a channel's datasets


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


def solve_forecast(
    config: Config, done: int, points: int, ranks: int, kept: float = math.inf
) -> Forecast:
    """From `done` to `points`, remembering `kept` of them at most."""
    grid, system, compression = grid_of(config), system_of(config), compression_for(config, points)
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
    if system.thermal:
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


def _analysis(config: Config, grid: Grid, solved: int, ranks: int) -> Forecast:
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


def checked_points(config: Config, points: int, pilot: bool = False, kept: float = math.inf) -> int:
    """How much of a window a finer solve repeats: afterwards, or in a `pilot` that finds the step.

    It goes by the cost model and not by a clock, so that a run can be reproduced.
    """

    def seconds(points: float, finer: float = 1) -> float:
        return solve_forecast(config, 0, round(finer * points), 1, finer * kept).seconds

    allowed = (_PILOT_SHARE if pilot else _CHECK_SHARE) * (_START_SECONDS + seconds(points))
    least = max(
        (_LEAST_CHECKED_IF_CUT if kept < points else _LEAST_CHECKED) * points, _FEWEST_CHECKED
    )
    checked = points
    while 0.9 * checked > least and seconds(checked, FINER) > allowed:
        checked = round(0.9 * checked)
    return checked


def past_the_drives(config: Config, points: int) -> int:
    """How much of a window shows the step's error under all its drives, and its growth after."""
    dt = step_of(config)
    rhythm = system_of(config).rhythm(points * dt)
    reach = math.ceil(_PAST_A_DRIVE * (rhythm.since + rhythm.period) / dt)
    return min(max(reach, _CHECKED_WHOLE), points)


def _checks(
    config: Config, points: int, ranks: int, choosing: bool, kept: float
) -> Iterator[Forecast]:
    checked, finer = checked_points(config, points, kept=kept), FINER
    if late := late_drives(config, checked, points):
        checked = past_the_drives(config, points)
        finer = COARSER if are_smooth(late, step_of(config)) else FINER
    yield solve_forecast(config, 0, round(finer * checked), ranks, finer * kept)
    if choosing:
        pilot = checked_points(config, points, True, kept)
        for steps in (1, FINER):
            yield solve_forecast(config, 0, round(steps * pilot), ranks, steps * kept)


def _rest(config: Config, points: int, kept: float) -> float:
    """The seconds to solve on from so many points to the target."""
    target = target_points(config.fit, grid_of(config), points)
    return solve_forecast(config, points, target, 1, kept).seconds


def is_worth_fitting(config: Config, points: int, kept: float = math.inf) -> bool:
    """Whether a fit of so many points would save enough over solving to the target."""
    unchecked = config.updated({"extrapolation.reference": False})
    fitting = _analysis(unchecked, grid_of(config), points, 1).seconds
    rest = _rest(config, points, kept)
    return rest > _WORTH_FITTING * fitting or max(rest, fitting) < _NO_TIME


def next_window(config: Config, points: int, kept: float = math.inf, excess: float = 1) -> int:
    """Where to solve to when `points` have `excess` times the tolerance: to the end, once that is
    cheaper than another fit."""
    hasty = excess > _FAR_OFF and _rest(config, points, kept) > _NO_TIME
    grown = round(points * (_HASTY_GROWTH if hasty else _GROWTH))
    target = target_points(config.fit, grid_of(config), points)
    return grown if grown < target and is_worth_fitting(config, grown, kept) else target


def _run(config: Config, ranks: int, done: int, kept: float) -> list[Forecast]:
    grid, first = grid_of(config), max(solver_points(config), done)
    points, target = first, target_points(config.fit, grid, first)
    stages = [
        solve_forecast(config, done, points, ranks, kept),
        _analysis(config, grid, first, ranks),
    ]
    if points > done:
        checks = _checks(config, points, ranks, config.solver.dt == "auto" and not done, kept)
        stages += [replace(stage, disk=0) for stage in checks]
    if config.extrapolation.reference and target > points:
        stages.append(solve_forecast(config, 0, target, ranks))
    while config.extrapolation.tolerance and points < target:
        points = next_window(config, points, kept)
        later = (
            solve_forecast(config, 0, points, ranks, kept),
            _analysis(config, grid, points, ranks),
        )
        stages += [replace(stage, seconds=0, disk=0) for stage in later]
    return stages


def _in_all(stages: list[Forecast], ranks: int) -> Forecast:
    crowding = max(ranks / machine.usable_cores(), 1) if ranks <= 2 * machine.GUEST_RANKS else 1
    return Forecast(
        crowding * (_START_SECONDS + sum(stage.seconds for stage in stages)),
        (ranks + 0.4) * _PROCESS_BYTES + max(stage.memory for stage in stages),
        _PROCESS_BYTES + max(stage.rank_memory for stage in stages),
        sum(stage.disk for stage in stages),
    )


def usual_memory(config: Config, done: int = 0) -> float:
    """The points that a run will remember: for "auto" a guess, and infinite if it keeps all."""
    memory = memory_for(config, max(solver_points(config), done))
    if memory and not memory.tolerance:
        return SWING * max(memory.time / step_of(config), LEAF)
    return _USUAL_MEMORY if memory and not never_forgets(system_of(config)) else math.inf


def forecast(config: Config, ranks: int, grid: Grid | None = None, done: int = 0) -> Forecast:
    """For a run that already has `done` points; with a `grid`, for analysing them alone.

    With a tolerance, the time and the disk are those of the first window, and the memory that of
    the last.
    """
    if grid is not None:
        return _in_all([_analysis(config, grid, done, ranks)], ranks)
    kept = usual_memory(config, done)
    usual = _in_all(_run(config, ranks, done, kept), ranks)
    if config.solver.memory != "auto" or kept == math.inf:
        return usual
    return replace(_in_all(_run(config, ranks, done, math.inf), ranks), if_cut=usual)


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
