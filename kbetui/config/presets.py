"""Named starting points. The last three are the paper's regimes."""

from __future__ import annotations

from kbetui.config.schema import Config
from kbetui.errors import InputError

PRESETS: dict[str, dict[str, float]] = {
    "quick": {
        "model.nk": 8,
        "model.U": 1.5,
        "pulse.intensity": 1.5,
        "solver.t_max": 20,
        "extrapolation.t_max": 60,
    },
    "weak": {"pulse.intensity": 0.001},
    "medium": {"pulse.intensity": 0.5, "solver.t_max": 85},
    "strong": {"pulse.intensity": 1.5},
}


def preset(name: str) -> Config:
    if name.casefold() not in PRESETS:
        raise InputError(f"unknown preset {name!r}", hint=f"choose from {', '.join(PRESETS)}")
    return Config().updated(PRESETS[name.casefold()])
