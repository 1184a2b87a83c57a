"""What a session stores is brought up to today's format here, before any class reads it.

The root, each solved window and each fit carry the version that wrote them, so a later release
adds to an old file without rewriting it. A step turns one version's values into the next one's.
"""

from collections.abc import Callable
from typing import Any, Literal

import h5py
import numpy as np

from kbetui.config.schema import FIT_SECTIONS

FORMAT_VERSION = 4
Document = Literal["run", "fit config", "report", "event", "restart", "observables"]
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


def _restart_by_orbital(arrays: Values) -> Values:
    """Only the sum of the correlation energy matters for the ring, so each band gets half."""
    arrays = {"near" if name == "band" else name: values for name, values in arrays.items()}
    if "correlation" in arrays and arrays["correlation"].ndim == 1:
        arrays["correlation"] = np.outer(arrays["correlation"], [0.5, 0.5, 0])
    return arrays


def _observables_by_orbital(arrays: Values) -> Values:
    occupations = np.column_stack([arrays["valence"], arrays["conduction"]])
    unknown = occupations[:, :0]
    return {**arrays, "occupations": occupations, "current": unknown, "double_occupancy": unknown}


def _restart_without_misses(arrays: Values) -> Values:
    """The predictor starts afresh, as it does after the starting square."""
    if "row" in arrays:
        return {**arrays, "misses": np.zeros_like(arrays["row"][:, 1:])}
    if "density" in arrays:
        return {**arrays, "misses": np.zeros(len(arrays["density"])), "passes": np.array(1)}
    return arrays


# By the version that a step starts from. What has no step did not change.
_STEPS: dict[tuple[int, Document], Callable[[Values], Values]] = {
    (1, "run"): _recover_run_config,
    (1, "fit config"): lambda config: {section: config[section] for section in FIT_SECTIONS},
    (1, "restart"): _restart_by_orbital,
    (1, "observables"): _observables_by_orbital,
    (2, "restart"): _restart_without_misses,
}


def version_of(group: h5py.Group) -> int:
    return int(group.attrs.get("format_version", 1))


def upgraded(document: Document, values: Values, version: int) -> Values:
    for start in range(version, FORMAT_VERSION):
        if step := _STEPS.get((start, document)):
            values = step(values)
    return values
