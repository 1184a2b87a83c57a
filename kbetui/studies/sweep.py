"""A grid of runs over config keys, with one session file for each point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kbetui.common.limits import MAX_SWEEP_POINTS
from kbetui.config.schema import KEYS, Config, find_key
from kbetui.config.values import Key, parse_number
from kbetui.errors import InputError, KbetuiError, Option
from kbetui.jobs import planning
from kbetui.jobs.folder import QUEUED, RUNNING, RunFolder
from kbetui.jobs.job import Job, Launch
from kbetui.session import open_session

RESULT_COLUMNS = ["status", "t_solved", "error_estimate", "verdict", "n_c", "energy_drift", "file"]


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]
    config: Config
    path: Path


def _values(key: Key, text: str) -> list[Any]:
    if ":" not in text:
        return [key.parse(value) for value in text.split(",") if value.strip()]
    numbers = [parse_number(part) for part in text.split(":")]
    first, last, count = (n if n is not None else math.nan for n in (numbers * 3)[:3])
    if len(numbers) != 3 or not 2 <= count <= MAX_SWEEP_POINTS or count % 1:
        raise InputError(
            f"a range is FIRST:LAST:COUNT with a count from 2 to {MAX_SWEEP_POINTS}, not {text!r}",
            key.path,
        )
    return [
        key.parse(f"{first + (last - first) * i / (count - 1):.12g}") for i in range(int(count))
    ]


def sweep_points(config: Config, axes: Iterable[str], folder: Path) -> list[Point]:
    """Each axis is section.key=A,B,C or section.key=FIRST:LAST:COUNT."""
    grid: dict[str, list[Any]] = {}
    for axis in axes:
        name, _, text = axis.partition("=")
        key = find_key(name)
        if key.path in grid or not (values := list(dict.fromkeys(_values(key, text)))):
            raise InputError("give its values once, as A,B,C or FIRST:LAST:COUNT", key.path)
        grid[key.path] = values
    if (count := math.prod(map(len, grid.values()))) > MAX_SWEEP_POINTS:
        raise InputError(f"the sweep has {count} points; the limit is {MAX_SWEEP_POINTS}")
    points = []
    for combination in itertools.product(*grid.values()):
        chosen = dict(zip(grid, combination, strict=True))
        stem = "_".join(
            f"{name}={KEYS[name].format(value)}" for name, value in sorted(chosen.items())
        )
        points.append(Point(chosen, config.updated(chosen), folder / f"{stem}.h5"))
    return points


def plan_point(point: Point, launch: Launch, force: bool, queued: bool) -> Job | None:
    """None for a point that is finished, or that someone is running. An unfinished one resumes."""
    if RunFolder(point.path).state() in (RUNNING, QUEUED):
        return None
    if force or not point.path.exists():
        return planning.plan_run(point.config, point.path, launch, force, queued)
    with open_session(point.path) as session:
        saved = session.run_config.flat()
    if (wanted := point.config.flat()) != saved:
        name = next(name for name in wanted if wanted[name] != saved.get(name))
        raise InputError(
            f"{point.path} was run with another {name}",
            hint="choose another folder",
            option=Option("force"),
        )
    return planning.plan_resume(point.path, {}, launch, queued)


def result_row(point: Point) -> list[Any]:
    """The point's values, then RESULT_COLUMNS; None where there is nothing yet."""
    state = RunFolder(point.path).state()
    results: list[Any] = [state if state in (RUNNING, QUEUED) else "missing", *[None] * 5]
    try:
        with open_session(point.path) as session:
            seen, report = session.observables, session.report
            results = [
                state if state in (RUNNING, QUEUED) else session.status,
                round(session.grid.time(session.solved_points - 1), 12),
                session.error_estimate,
                report and report.verdict,
                seen and float(seen.conduction[-1]),
                seen and seen.energy_drift,
            ]
    except KbetuiError:
        pass
    return [*point.values.values(), *results, point.path.name]
