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
from kbetui.config import presets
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
from kbetui.jobs.job import Job, Launch
from kbetui.jobs.supervisor import run_here
from kbetui.session import Session, open_session
from kbetui.storage.atomic import prepare_output

__all__ = ["SeriesFit", "check", "extrapolate", "hodmd", "run"]

FilePath = str | os.PathLike[str]


def _execute(job: Job, on_event: Emit | None) -> Session:
    def relay(event: Event) -> None:
        if on_event:
            on_event(event)
        elif isinstance(event, Notice) and event.level == "warning":
            warnings.warn(event.text, stacklevel=1)

    ended = run_here(planning.reserve(job), relay)
    ended.require_success()
    return open_session(ended.moved_to or job.path)


def _launch(ranks: int | None) -> Launch:
    return Launch(None if ranks is None else argument("ranks", ranks, int))


def run(
    config: FilePath | Mapping[str, Any] | Config | None = None,
    *,
    preset: str | None = None,
    output: FilePath | None = None,
    ranks: int | None = None,
    force: bool = False,
    on_event: Emit | None = None,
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
    """
    given = config if isinstance(config, Mapping) else {}
    typed = list(flatten({name: value for name, value in given.items() if not is_system_key(name)}))
    if isinstance(config, str | os.PathLike):
        config = read_config_file(Path(config))
    if not isinstance(config, Config):
        if not isinstance(config, Mapping | None):
            raise InputError(f"the config must be a file or a mapping, not {type(config).__name__}")
        config = (presets.preset(preset) if preset else Config()).updated(config or {})
    path = user_path(output) if output else planning.default_output(preset or "run")
    return _execute(planning.plan_run(config, path, _launch(ranks), force, typed=typed), on_event)


def check(
    path: FilePath,
    checks: Sequence[str] | str = CHECKS,
    *,
    ranks: int | None = None,
    on_event: Emit | None = None,
) -> Session:
    """Measure the errors that a session lacks, by solving again, and return it.

    Parameters
    ----------
    path : the session file, to which they are added.
    checks : any of "step", "grid" and "approximation".
    ranks, on_event : as in `run`.
    """
    planned = planning.plan_check(user_path(path), read_checks(checks, "checks"), _launch(ranks))
    return _execute(planned[0], on_event) if planned else open_session(path)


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
        return _execute(job, None)
