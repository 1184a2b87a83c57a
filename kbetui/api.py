"""The functions for scripts and notebooks. docs/python.md has examples."""

import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kbetui.common.text import user_path
from kbetui.common.waiting import ProgressLine, is_watched
from kbetui.config import presets
from kbetui.config.describing import model_name
from kbetui.config.files import read_config_file
from kbetui.config.schema import CHECKS, Config, flatten, read_checks
from kbetui.config.system import is_system_key
from kbetui.config.values import argument
from kbetui.errors import InputError
from kbetui.events import Emit, Event, Notice
from kbetui.exchange.arrays import from_arrays
from kbetui.exchange.importing import write_imported
from kbetui.exchange.readers import blaming
from kbetui.exchange.sources import ReadOptions
from kbetui.extrapolation.mode_fits.series import SeriesFit, hodmd
from kbetui.jobs import planning
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import Job, Launch
from kbetui.jobs.supervisor import run_here
from kbetui.session import Session, open_session
from kbetui.storage.atomic import prepare_output
from kbetui.studies.plotting import plot
from kbetui.studies.sweep import axis_text, plan_point, sweep_points

__all__ = ["SeriesFit", "check", "extrapolate", "hodmd", "plot", "resume", "run", "run_sweep"]

FilePath = str | os.PathLike[str]
Given = FilePath | Mapping[str, Any] | Config | None


def _execute(job: Job, on_event: Emit | None, progress: bool | None, label: str = "") -> Session:
    line = ProgressLine(label or job.path.name)
    is_shown = is_watched() and not on_event if progress is None else progress

    def relay(event: Event) -> None:
        if is_shown:
            line(event)
        if on_event:
            on_event(event)
        elif isinstance(event, Notice) and event.level == "warning":
            line.clear()
            warnings.warn(event.text, stacklevel=1)

    try:
        ended = run_here(planning.reserve(job), relay)
    finally:
        line.clear()
    ended.require_success()
    return open_session(ended.moved_to or job.path)


def _config_of(config: Given, preset: str | None) -> tuple[Config, str]:
    """The config, and the name of its model."""
    if isinstance(config, str | os.PathLike):
        return _config_of(read_config_file(Path(config)), preset)[0], Path(config).stem
    if not isinstance(config, Config):
        if not isinstance(config, Mapping | None):
            raise InputError(f"the config must be a file or a mapping, not {type(config).__name__}")
        config = (presets.preset(preset) if preset else Config()).updated(config or {})
    return config, preset or model_name(config)


def _launch(ranks: int | None) -> Launch:
    return Launch(None if ranks is None else argument("ranks", ranks, int))


def run(
    config: Given = None,
    *,
    preset: str | None = None,
    output: FilePath | None = None,
    ranks: int | None = None,
    force: bool = False,
    on_event: Emit | None = None,
    progress: bool | None = None,
) -> Session:
    """Solve the Kadanoff-Baym equations, extrapolate, and return the saved session.

        i d/dt G^X(t, t') = h(t) G^X(t, t') + int_0^t (S^> - S^<)(t, s) G^X(s, t') ds
                                            + int_0^t' S^X(t, s) (G^< - G^>)(s, t') ds

    Parameters
    ----------
    config : a TOML file, or a mapping of its keys, nested or dotted. Arrays may be NumPy's.
    preset : the values to start from.
    output : the session file; by default a new one in ./sessions.
    ranks : MPI ranks; by default up to 4.
    force : replace `output` if it exists.
    on_event : receives each event of the run. Without it, warnings become Python warnings.
    progress : show a bar on stderr; by default in a terminal or a notebook, without `on_event`.
    """
    given = config if isinstance(config, Mapping) else {}
    typed = list(flatten({name: value for name, value in given.items() if not is_system_key(name)}))
    config, name = _config_of(config, preset)
    path = user_path(output) if output else planning.default_output(name)
    job = planning.plan_run(config, path, _launch(ranks), force, typed=typed)
    return _execute(job, on_event, progress)


def resume(
    path: FilePath,
    changes: Mapping[str, Any] | None = None,
    *,
    ranks: int | None = None,
    on_event: Emit | None = None,
    progress: bool | None = None,
) -> Session:
    """Continue a stopped run, or solve a finished one further, and return its session.

    Parameters
    ----------
    path : the session file.
    changes : keys of the config, such as {"solver.t_max": 80}.
    ranks, on_event, progress : as in `run`.
    """
    if not isinstance(changes, Mapping | None):
        raise InputError(f"must be a mapping, not {type(changes).__name__}", "changes")
    job = planning.plan_resume(user_path(path), flatten(changes or {}), _launch(ranks))
    return _execute(job, on_event, progress) if job else open_session(path)


def run_sweep(
    config: Given = None,
    *,
    vary: Mapping[str, Any],
    preset: str | None = None,
    output: FilePath | None = None,
    ranks: int | None = None,
    force: bool = False,
    on_event: Emit | None = None,
    progress: bool | None = None,
) -> list[Session]:
    """Run every combination of some values, and return the sessions. The last key varies fastest.

    Points that are finished are not run again, so the same call continues a stopped sweep.

    Parameters
    ----------
    vary : a list of values for each key, or text as for `kbetui sweep --vary`, such as "1:3:5".
    output : the folder of the sessions; by default a new one in ./sessions.
    config, preset, ranks, force, on_event, progress : as in `run`.
    """
    if not (isinstance(vary, Mapping) and vary):
        raise InputError("must map at least one key to its values", "vary")
    config, name = _config_of(config, preset)
    folder = user_path(output) if output else planning.default_sweep(name)
    points = sweep_points(config, [axis_text(*axis) for axis in flatten(vary).items()], folder)
    jobs = [plan_point(point, _launch(ranks), force, queued=False) for point in points]
    sessions = []
    for number, (point, job) in enumerate(zip(points, jobs, strict=True), 1):
        if job is None:
            RunFolder(point.path).require_free()
        label = f"point {number} of {len(points)}"
        sessions.append(
            _execute(job, on_event, progress, label) if job else open_session(point.path)
        )
    return sessions


def check(
    path: FilePath,
    checks: Sequence[str] | str = CHECKS,
    *,
    ranks: int | None = None,
    on_event: Emit | None = None,
    progress: bool | None = None,
) -> Session:
    """Measure the errors that a session lacks, by solving again, and return it.

    Parameters
    ----------
    path : the session file, to which they are added.
    checks : any of "step", "grid" and "approximation".
    ranks, on_event, progress : as in `run`.
    """
    planned = planning.plan_check(user_path(path), read_checks(checks, "checks"), _launch(ranks))
    return _execute(planned[0], on_event, progress) if planned else open_session(path)


def extrapolate(
    lesser: ArrayLike,
    dt: float,
    t_max: float,
    *,
    greater: ArrayLike | None = None,
    retarded: ArrayLike | None = None,
    axes: str | None = None,
    t_start: float = 0.0,
    output: FilePath | None = None,
    ranks: int | None = 1,
    force: bool = False,
    lower_triangle: bool = False,
    lesser_factor: complex = 1,
    greater_factor: complex = 1,
    retarded_factor: complex = 1,
    unchecked: bool = False,
    **settings: Any,
) -> Session:
    """Extrapolate G^<_ab(t, t') = i <b+(t') a(t)>, given on an even time grid.

    Parameters
    ----------
    lesser : G^<, of shape ([k,] t, t' [, a, b]).
    dt, t_max, t_start : the time step, the last time wanted, and the first time of the data.
    greater, retarded : G^> or G^R, of the same shape.
    axes : another order of the axes, such as "t,s,k"; s is t'.
    output : the session file. Without one, the file is removed when the session is closed.
    ranks : MPI ranks.
    force : replace `output` if it exists.
    lower_triangle : ignore what lies at t < t'.
    lesser_factor, greater_factor, retarded_factor : what brings each array to our convention.
    unchecked : skip the checks of occupations, signs and the sum rule.
    settings : keys of the config's [extrapolation].
    """
    changes = {"extrapolation": {"t_max": t_max, **settings}}
    Config().updated(changes)  # refuse a bad key before copying the data
    given = {"lesser": lesser, "greater": greater, "retarded": retarded}
    with blaming("the array"):
        named = {kind: (kind, np.asarray(a)) for kind, a in given.items() if a is not None}
        factors = dict(
            zip(given, map(complex, (lesser_factor, greater_factor, retarded_factor)), strict=True)
        )
    if lesser is None:
        raise InputError("G^< is needed")
    options = ReadOptions(
        axes=axes,
        lower_triangle=lower_triangle,
        factors=factors,
        unchecked=unchecked,
        dt=argument("dt", dt),
        t_start=argument("t_start", t_start),
    )
    path = user_path(output) if output else None
    if path:
        prepare_output(path, force)
    with tempfile.TemporaryDirectory(prefix="kbetui-") as scratch:
        imported, found = Path(scratch) / "array.h5", from_arrays(named, options)
        for notice in write_imported(found, options, "an array", imported, False, strict=False):
            if notice.level == "warning":
                warnings.warn(notice.text, stacklevel=2)
        job = planning.plan_refit(imported, changes, _launch(ranks), path, force)
        return _execute(job, None, None)
