"""A grid of runs over config keys, with one session file for each point."""

import itertools
import json
import math
import re
import subprocess
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kbetui.common.limits import MAX_SWEEP_POINTS
from kbetui.common.text import parse_number
from kbetui.common.units import Measured, split_unit
from kbetui.config.schema import Config, find_key
from kbetui.config.structure import listed, plain
from kbetui.config.values import Key, argument
from kbetui.errors import InputError, KbetuiError, Option
from kbetui.events import Emit, Ended
from kbetui.jobs import launcher, planning
from kbetui.jobs.folder import Anchor, RunFolder
from kbetui.jobs.job import Job, Launch
from kbetui.jobs.liveness import QUEUED, RUNNING
from kbetui.jobs.supervisor import run_here
from kbetui.session import open_session
from kbetui.storage.atomic import unused_name, written_atomically

RESULT_COLUMNS = [
    "status",
    "t_solved",
    "error_estimate",
    "verdict",
    "n_c",
    "energy_drift",
    "file",
    "error",
    "grid",
    "approximation",
]
"""`error` is `Accuracy.total`, and `error_estimate` is `Session.error_estimate`."""
SHOWN_COLUMNS = [
    "status",
    "t_solved",
    "error",
    "verdict",
    "grid",
    "approximation",
    "n_c",
    "energy_drift",
]
LOG = "sweep.log"  # of a detached sweep, in its folder
_NOTE = ".sweep.json"
BETWEEN_POINTS = 3  # seconds, within which a sweep has begun its next run


@dataclass(frozen=True)
class Point:
    values: dict[str, Any]
    config: Config
    path: Path


def _listed(key: Key, text: str) -> list[Any]:
    words = [word.strip() for word in text.split(",") if word.strip()]
    values = [key.parse(word) for word in words]
    if key.kind is float and all(re.fullmatch(r"[+-]?\d+", word) for word in words):
        paired = [f"{a}.{b}" for a, b in zip(words[::2], words[1::2], strict=False)]
        unordered = values not in (sorted(set(values)), sorted(set(values), reverse=True))
        padded = any(re.match(r"0\d", word) for word in words)
        if (unordered or padded) and len(words) % 2 == 0 and None not in map(parse_number, paired):
            raise InputError(
                f"{text!r} may hold decimal commas",
                key.path,
                hint=f"write {','.join(paired)}, or whole numbers in order and once each",
            )
    if len(set(values)) < len(values):
        raise InputError(f"{text!r} gives a value twice", key.path)
    return values


def _values(key: Key, text: str) -> list[Any]:
    if text.lstrip().startswith("["):
        lists = plain(f"[{text}]")
        if not isinstance(lists, list):
            raise InputError(f"must be lists with commas between them, not {text!r}", key.path)
        return [json.dumps(one, separators=(",", ":")) for one in lists]
    if ":" not in text:
        return _listed(key, text)
    *ends, last_word = text.split(":")
    count = parse_number(last_word) or 0
    if len(ends) != 2 or not 2 <= count <= MAX_SWEEP_POINTS or count % 1:
        raise InputError(
            f"a range is FIRST:LAST:COUNT with a count from 2 to {MAX_SWEEP_POINTS}, not {text!r}",
            key.path,
        )
    (first, unit), (last, other) = (
        (key.quantity and split_unit(end)) or (argument(key.path, end), "") for end in ends
    )
    unit = other if key.is_angle and not first else unit  # as in 0:pi:5
    if unit != other:
        raise InputError(f"both ends of a range need the same unit, not {text!r}", key.path)
    steps = (first + (last - first) * i / (count - 1) for i in range(int(count)))
    return [key.parse(f"{value:.12g} {unit}") for value in steps]


def axis_text(name: str, values: Any) -> str:
    """An axis for `sweep_grid`, from a list of values or from their text."""
    if isinstance(values, str):
        return f"{name}={values}"
    is_float, words = find_key(name).kind is float, []
    for value in map(plain, listed(iter(values) if isinstance(values, range) else values, name)):
        if isinstance(value, list):
            words.append(json.dumps(value, default=plain))
        else:  # whole numbers in any order could be taken for decimal commas
            words.append(str(float(value) if is_float and type(value) is int else value))
    return f"{name}={','.join(words)}"


def sweep_grid(axes: Iterable[str]) -> dict[str, list[Any]]:
    """The values of each key, from section.key=A,B,C (or lists) or section.key=FIRST:LAST:COUNT."""
    grid: dict[str, list[Any]] = {}
    for axis in axes:
        name, _, text = axis.partition("=")
        key = find_key(name)
        if key.path in grid or not (values := list(dict.fromkeys(_values(key, text)))):
            raise InputError("give its values once, as A,B,C or FIRST:LAST:COUNT", key.path)
        grid[key.path] = values
    return grid


def sweep_points(
    config: Config, axes: Iterable[str], folder: Path, most: int = MAX_SWEEP_POINTS
) -> list[Point]:
    grid = sweep_grid(axes)
    if (count := math.prod(map(len, grid.values()))) > most:
        raise InputError(f"the sweep has {count} points; the limit is {most}")
    points = []
    for combination in itertools.product(*grid.values()):
        chosen = dict(zip(grid, combination, strict=True))
        stem = "_".join(
            f"{name}={find_key(name).format(value)}" for name, value in sorted(chosen.items())
        )
        points.append(Point(chosen, config.updated(chosen), folder / f"{stem}.h5"))
    return points


def note_sweep(config: Config, axes: Iterable[str], folder: Path) -> None:
    """So that `kbetui attach` knows its points. A sweep runs as well without that."""
    with suppress(OSError, KbetuiError), written_atomically(folder / _NOTE, True) as temporary:
        temporary.write_text(json.dumps({"config": config.tables(), "vary": list(axes)}))


def noted_points(folder: Path) -> list[Point]:
    """Those of the latest sweep into this folder; none if it has not been noted."""
    try:
        noted = json.loads((folder / _NOTE).read_text())
        return sweep_points(Config.from_tables(noted["config"]), noted["vary"], folder)
    except OSError, ValueError, LookupError, TypeError, AttributeError, KbetuiError:
        return []


def plan_point(point: Point, launch: Launch, force: bool, queued: bool) -> Job | None:
    """The job that runs or resumes a point; None if it is finished, or being run."""
    if RunFolder(point.path).state() in (RUNNING, QUEUED):
        return None
    if force or not point.path.exists():
        return planning.plan_run(point.config, point.path, launch, force, queued)
    with open_session(point.path) as session:
        saved = session.run_config.flat()
    if (wanted := point.config.flat()) != saved:
        name = next(name for name in wanted | saved if wanted.get(name) != saved.get(name))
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
    errors: list[Any] = [None] * 3
    try:
        with open_session(point.path) as session:
            seen, accuracy = session.observables, session.accuracy
            physical = accuracy.grid, accuracy.approximation
            errors = [accuracy.total, *("not checked" if x is None else x for x in physical)]
            results = [
                state if state in (RUNNING, QUEUED) else session.status,
                round(session.grid.time(session.solved_points - 1), 12),
                session.error_estimate,
                session.accuracy.verdict,
                seen and float(seen.conduction[-1]),
                seen and seen.energy_drift,
            ]
    except KbetuiError:
        pass
    values = [v.text if isinstance(v, Measured) else v for v in point.values.values()]
    return [*values, *results, point.path.name, *errors]


def run_points(jobs: list[Job], folder: Anchor, emit: Emit) -> Iterator[Job | Ended | InputError]:
    """Each job as it begins, and then its end or why it was skipped. They follow the `folder`."""
    for job in jobs:
        path = folder.path() / job.path.name
        yield (job := replace(job, path=path, base=job.base and path))
        try:
            ended = run_here(planning.reserve(job), emit)
        except InputError as error:  # another sweep has got there first
            yield error
        else:
            yield ended


def moved_points(points: list[Point], folder: Path) -> list[Point]:
    return [replace(point, path=folder / point.path.name) for point in points]


def typed_value(value: Any) -> str:
    """A point's value, as a user would write it."""
    if isinstance(value, Measured):
        return value.text
    return f"{value:g}" if isinstance(value, float) else str(value)


def sweep_detached(
    config: Config, axes: Iterable[str], folder: Path, launch: Launch
) -> subprocess.Popen[bytes]:
    """Start `kbetui sweep` so that it outlives this process and its terminal."""
    base = unused_name(folder, "sweep", ".toml")
    with written_atomically(base, False) as temporary:
        temporary.write_text(config.to_toml(), "utf-8")
    flags = [
        f"--{name}={value}" for name in ("ranks", "launcher") if (value := getattr(launch, name))
    ]
    flags += [f"--output={folder.absolute()}", *(f"--vary={axis}" for axis in axes)]
    with (folder / LOG).open("ab") as log:
        return launcher.start_detached("kbetui", "sweep", str(base.absolute()), *flags, output=log)
