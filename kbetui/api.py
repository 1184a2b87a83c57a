"""The functions for scripts and notebooks. docs/python.md has examples."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kbetui.config import presets
from kbetui.config.files import read_config_file
from kbetui.config.schema import Config
from kbetui.events import Emit, Event, Notice
from kbetui.exchange.importing import write_imported
from kbetui.exchange.readers import momenta_of_arrays
from kbetui.extrapolation.series import SeriesFit, hodmd
from kbetui.jobs import planning
from kbetui.jobs.job import Job, Launch
from kbetui.jobs.supervisor import run_here
from kbetui.session import Session, open_session
from kbetui.storage.atomic import prepare_output

__all__ = ["SeriesFit", "extrapolate", "hodmd", "run"]

FilePath = str | os.PathLike[str]


def _execute(job: Job, on_event: Emit | None) -> Session:
    def relay(event: Event) -> None:
        if on_event:
            on_event(event)
        elif isinstance(event, Notice) and event.level == "warning":
            warnings.warn(event.text, stacklevel=1)

    run_here(planning.reserve(job), relay).require_success()
    return open_session(job.path)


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
    config : a TOML file, or a mapping of its keys, nested or dotted.
    preset : the values to start from.
    output : the session file; by default a new one in ./sessions.
    ranks : MPI ranks; by default up to 4.
    force : replace `output` if it exists.
    on_event : receives each event of the run. Without it, warnings become Python warnings.
    """
    if not isinstance(config, Config):
        values = read_config_file(Path(config)) if isinstance(config, str | os.PathLike) else config
        config = (presets.preset(preset) if preset else Config()).updated(values or {})
    path = Path(output) if output else planning.default_output(preset or "run")
    return _execute(planning.plan_run(config, path, Launch(ranks), force), on_event)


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
    lower_triangle : only t >= t' is filled.
    settings : keys of the config's [extrapolation].
    """
    changes = {"extrapolation": {"t_max": t_max, **settings}}
    Config().updated(changes)  # refuse a bad key before copying the data
    given = {"lesser": lesser, "greater": greater, "retarded": retarded}
    named = {kind: (kind, np.asarray(array)) for kind, array in given.items() if array is not None}
    if output:
        prepare_output(Path(output), force)
    with tempfile.TemporaryDirectory(prefix="kbetui-") as scratch:
        imported = Path(scratch) / "array.h5"
        write_imported(
            momenta_of_arrays(named, axes, lower_triangle), dt, t_start, "an array", imported, False
        )
        job = planning.plan_refit(
            imported, changes, Launch(ranks), Path(output) if output else None, force
        )
        return _execute(job, None)
