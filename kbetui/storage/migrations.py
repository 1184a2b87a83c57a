"""What a session stores is brought up to today's format here, before any class reads it.

The root, each solved window and each fit carry the version that wrote them, so a later release
adds to an old file without rewriting it. A step turns one version's values into the next one's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import h5py

from kbetui.config.schema import FIT_SECTIONS

FORMAT_VERSION = 2
Document = Literal["run", "fit config", "report", "event", "restart"]
Values = dict[str, Any]


def _recover_run_config(run: Values) -> Values:
    """A refit overwrote the run's config, but the run's own fit has a copy.

    Imports carried the default model, which had nothing to do with them.
    """
    config = run["config"]
    if run["imported"]:
        return {**run, "config": {**config, "model": None, "pulse": None}}
    same_window = [fit for fit in run["fits of this window"] if fit["solver"] == config["solver"]]
    return {**run, "config": same_window[0] if same_window and run["complete"] else config}


def _rename(values: Values, old: str, new: str) -> Values:
    return {new if name == old else name: value for name, value in values.items()}


# By the version that a step starts from. What has no step did not change.
_STEPS: dict[tuple[int, Document], Callable[[Values], Values]] = {
    (1, "run"): _recover_run_config,
    (1, "fit config"): lambda config: {section: config[section] for section in FIT_SECTIONS},
    (1, "restart"): lambda arrays: _rename(arrays, "band", "near"),
}


def version_of(group: h5py.Group) -> int:
    return int(group.attrs.get("format_version", 1))


def upgraded(document: Document, values: Values, version: int) -> Values:
    for start in range(version, FORMAT_VERSION):
        if step := _STEPS.get((start, document)):
            values = step(values)
    return values
