"""Named starting points. `weak`, `medium` and `strong` are the paper's regimes."""

from __future__ import annotations

from typing import Any

from kbetui.config.schema import Config
from kbetui.errors import InputError

PRESETS: dict[str, dict[str, Any]] = {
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
    "cluster": {
        "lattice": {
            "grid": [],
            "orbitals": 4,
            "spin": 2,
            "hoppings": [
                {"a": 0, "b": 1, "value": -1},
                {"a": 1, "b": 2, "value": -1},
                {"a": 2, "b": 3, "value": -1},
            ],
        },
        "interaction": {"U": 2},
        "start": {"filling": 0.5},
        "drive": [
            {
                "coupling": "dipole",
                "matrix": [{"a": 0, "b": 0, "value": 1}],
                "shape": "step",
                "amplitude": 2,
            }
        ],
        "solver": {"dt": 0.05, "t_max": 30},
        "extrapolation": {"t_max": 60},
    },
    "square": {
        "lattice": {
            "grid": [8, 8],
            "orbitals": 1,
            "spin": 2,
            "hoppings": [
                {"a": 0, "b": 0, "cell": [1, 0], "value": -1},
                {"a": 0, "b": 0, "cell": [0, 1], "value": -1},
            ],
        },
        "interaction": {"U": 3},
        "start": {"beta": 5, "filling": 0.5},
        "drive": [
            {
                "coupling": "peierls",
                "direction": [1, 1],
                "shape": "gaussian",
                "amplitude": 0.8,
                "center": 4,
                "width": 1,
                "frequency": 2,
            }
        ],
        "solver": {"dt": 0.05, "t_max": 25},
        "extrapolation": {"t_max": 100},
    },
    "graphene": {
        "lattice": {
            "grid": [12, 12],
            "vectors": [[1, 0], [0.5, 0.8660254037844386]],
            "orbitals": ["A", "B"],
            "positions": [
                [0.3333333333333333, 0.3333333333333333],
                [0.6666666666666666, 0.6666666666666666],
            ],
            "spin": 2,
            "hoppings": [
                {"a": "A", "b": "B", "cell": [0, 0], "value": -1},
                {"a": "B", "b": "A", "cell": [1, 0], "value": -1},
                {"a": "B", "b": "A", "cell": [0, 1], "value": -1},
            ],
        },
        "interaction": {"U": 1},
        "start": {"beta": 20, "filling": 0.5},
        "drive": [
            {
                "coupling": "peierls",
                "direction": [1, 0.5],
                "shape": "gaussian",
                "amplitude": 1.5,
                "center": 15,
                "width": 4.5,
                "frequency": 4,
            },
            {
                "coupling": "peierls",
                "direction": [0, 0.8660254037844386],
                "shape": "gaussian",
                "amplitude": 1.5,
                "center": 15,
                "width": 4.5,
                "frequency": 4,
                "phase": -1.5707963267948966,
            },
        ],
        "solver": {"dt": 0.075, "t_max": 30},
        "extrapolation": {"method": "none"},
    },
    "bethe": {
        "lattice": {"grid": [], "orbitals": 1, "spin": 2},
        "interaction": {"U": 1},
        "start": {"state": "thermal", "beta": 10, "filling": 0.5},
        "bath": [{"kind": "bethe", "coupling": 1}],
        "drive": [{"coupling": "interaction", "shape": "step", "amplitude": 2}],
        "solver": {"dt": 0.05, "t_max": 20},
        "extrapolation": {"t_max": 40},
    },
    "cooling": {
        "lattice": {
            "grid": [32],
            "orbitals": 1,
            "spin": 2,
            "hoppings": [{"a": 0, "b": 0, "cell": [1], "value": -1}],
        },
        "interaction": {"U": 1.5},
        "start": {"state": "thermal", "beta": 5, "filling": 0.5},
        "bath": [{"kind": "phonon", "coupling": 0.6, "frequency": 0.5}],
        "drive": [
            {
                "coupling": "peierls",
                "direction": [1],
                "shape": "gaussian",
                "amplitude": 0.8,
                "center": 16,
                "width": 1,
                "frequency": 2,
            }
        ],
        "solver": {"t_max": 120},
        "extrapolation": {"method": "none"},
    },
}


def preset(name: str) -> Config:
    if name.casefold() not in PRESETS:
        raise InputError(f"unknown preset {name!r}", hint=f"choose from {', '.join(PRESETS)}")
    return Config().updated(PRESETS[name.casefold()])
