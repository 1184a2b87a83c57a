"""A config's model in a few words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from kbetui.common.wording import plural
from kbetui.config.schema import Config


def _numbers(values: Mapping[str, Any]) -> str:
    """Words as they are, and numbers and short lists with their names."""
    words = []
    for name, value in values.items():
        if isinstance(value, str):
            words.append(value)
        elif 0 < len(numbers := np.ravel(value)) <= 4 and numbers.dtype.kind in "fi":
            words.append(f"{name}={','.join(f'{number:.4g}' for number in numbers)}")
    return " ".join(words)


def _shape(lattice: Mapping[str, Any]) -> str:
    return " x ".join(map(str, lattice["grid"])) + " cells" if lattice["grid"] else "cluster"


def model_rows(config: Config) -> dict[str, str]:
    """Empty for imported data."""
    if config.system:
        tables, lattice = config.system.tables, config.system.tables["lattice"]
        counts = (
            plural(len(config.system.names), "orbital"),
            plural(len(lattice["hoppings"]), "hopping"),
        )
        pairs = tables["interaction"]["V"]
        return {
            "lattice": ", ".join(
                [_shape(lattice), *counts, "with spin" if lattice["spin"] == 2 else "spinless"]
            ),
            "interaction": _numbers(tables["interaction"])
            + f", V on {plural(len(pairs), 'pair')}" * bool(pairs),
            "start": _numbers(tables["start"]),
            **{f"drive {place}": _numbers(drive) for place, drive in enumerate(tables["drive"])},
            **{f"bath {place}": _numbers(bath) for place, bath in enumerate(tables["bath"])},
        }
    if not (config.model and config.pulse):
        return {}
    delta = config.pulse.shape == "delta"
    pulse = {
        k: v for k, v in asdict(config.pulse).items() if k == "shape" or delta == (k == "intensity")
    }
    return {"model": _numbers(asdict(config.model)), "pulse": _numbers(pulse)}


def model_label(config: Config) -> str:
    if config.system:
        tables = config.system.tables
        shape = _shape(tables["lattice"]).removesuffix(" cells").replace(" ", "")
        return f"{shape} U={np.max(tables['interaction']['U']):g}"
    if not (config.model and config.pulse):
        return "imported"
    drive = f"I={config.pulse.intensity:g}" if config.pulse.shape == "delta" else "gaussian"
    return f"{drive} U={config.model.U:g}"
