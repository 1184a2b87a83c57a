"""A terminal workbench for the Kadanoff-Baym equations.

The names below load on first use, so that the command line starts quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kbesolver.aliases import first_attribute, keep_importable

if TYPE_CHECKING:
    from kbetui.api import check, extrapolate, hodmd, plot, resume, run, run_sweep
    from kbetui.errors import InputError, KbetuiError
    from kbetui.session import Session, open_session

__version__ = "1.3.0"
__all__ = [
    "InputError",
    "KbetuiError",
    "Session",
    "check",
    "extrapolate",
    "hodmd",
    "open_session",
    "plot",
    "resume",
    "run",
    "run_sweep",
]


keep_importable(
    __name__,
    {
        **{name: f"common.{name}" for name in ("limits", "twotime", "wording")},
        **{name: f"jobs.{name}" for name in ("doctor", "forecast", "machine")},
        **{name: f"studies.{name}" for name in ("compare", "listing", "paper", "summary", "sweep")},
        **{
            f"jobs.{name}": f"worker.{name}" for name in ("reporter", "solving", "stages", "writer")
        },
        "analysis.step_error": "analysis.time_series former_names",
        "common.propagated": "storage.states",
        "config.derived": "config.problem",
        "config.drive_doubts": "jobs.checks",
        "config.effects": "config.idle_keys",
        "config.entries": "config.matrix_elements config.structure",
        "extrapolation.agreement": "extrapolation.accuracy.agreement",
        "extrapolation.auto.families": "extrapolation.auto.grouping former_names",
        "extrapolation.auto.patches": "extrapolation.auto.separable former_names",
        "extrapolation.compact": "extrapolation.auto.fitting former_names",
        "extrapolation.dmd": "extrapolation.mode_fits.dmd",
        "extrapolation.exponents": "extrapolation.auto.exponents extrapolation.spread",
        "extrapolation.families": "extrapolation.auto.grouping former_names",
        "extrapolation.groups": "extrapolation.momentum_ranges former_names",
        "extrapolation.model": "extrapolation.extrapolant former_names",
        "extrapolation.modes": "extrapolation.mode_fits.modes",
        "extrapolation.paper.parts": "extrapolation.paper.extrapolant former_names",
        "extrapolation.parts": "extrapolation.paper.extrapolant former_names",
        "extrapolation.patches": "extrapolation.auto.separable former_names",
        "extrapolation.pencils": (
            "extrapolation.auto.shared extrapolation.auto.products former_names"
        ),
        "extrapolation.probe": "extrapolation.accuracy.sums former_names",
        "extrapolation.recipe": "extrapolation.hyperparameters former_names",
        "extrapolation.schemes": "extrapolation.paper.schemes former_names",
        "extrapolation.series": "extrapolation.mode_fits.series",
        "extrapolation.summaries": (
            "extrapolation.accuracy.summaries extrapolation.auto.fitting "
            "extrapolation.paper.judging"
        ),
        "extrapolation.validation": (
            "extrapolation.auto.validation extrapolation.accuracy.summaries"
        ),
        "jobs.check_plan": "jobs.reruns",
        "jobs.worker": "worker.rank",
        "pipeline": "jobs.planning",
        "plan": "config.problem jobs.checks",
        "saved_run": "session.saved_run",
        "storage.draft": "storage.temporary former_names",
        "storage.shared": "storage.green former_names",
        "storage.models": "storage.extrapolants former_names",
        "tui.labels": "tui.fields",
        "worker.step_check": "worker.checking",
    },
)


def __getattr__(name: str) -> Any:
    if name == "errors":
        return import_module("kbetui.errors")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return first_attribute(name, ["kbetui.errors", "kbetui.session", "kbetui.api"])


def __dir__() -> list[str]:
    return __all__
