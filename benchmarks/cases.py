"""The cases on which extrapolation is judged.

A run is its solved time points and overrides of `medium`, whose target is 2001 points.
"""

from collections.abc import Callable
from dataclasses import dataclass

from exact import (
    filling_level,
    hubbard_quench,
    level_in_bath,
    mean_field_instability,
    periodic_drive,
)
from lattices import chain, hubbard

GAUSSIAN = {"pulse.shape": "gaussian"}
SHORT = {"extrapolation.t_max": 100}
LONG = {"extrapolation.t_max": 400}


@dataclass(frozen=True)
class Exact:
    """The first `points` of `target` time points are given, with this much noise in each entry."""

    green: Callable
    values: dict
    points: int
    target: int
    dt: float = 0.1
    noise: float = 0.0


# Every constant of the method and of its error estimate was chosen on these cases alone.
TUNING = [
    (500, {"pulse.intensity": 0.001}),
    (500, {"pulse.intensity": 0.5}),
    (850, {"pulse.intensity": 0.5}),
    (500, {"pulse.intensity": 1.5}),
    (500, {"pulse.intensity": 3.0}),
    (400, {"pulse.intensity": 0.05, "model.nk": 12, "model.U": 2.0}),
    (600, {"pulse.intensity": 0.2, "model.nk": 16, "model.gap": 2.0}),
    (300, {"pulse.intensity": 1.0, "model.nk": 10}),
    (700, {"pulse.intensity": 0.8, "model.nk": 8, "model.U": 0.5}),
    (500, {"pulse.intensity": 2.2, "model.nk": 14, "model.U": 1.5, "model.gap": 0.5}),
    (500, {**GAUSSIAN, "model.nk": 12}),
    (600, {**GAUSSIAN, "model.nk": 16, "pulse.amplitude": 0.05, "pulse.frequency": 0.9}),
    (500, {"pulse.intensity": 1.0, "model.nk": 7, "model.U": 1.5, "model.hopping_v": 0.5}),
    (400, {**LONG, "pulse.intensity": 1.5, "model.nk": 8}),
    (250, {**LONG, "pulse.intensity": 0.002, "model.nk": 6}),
    (400, {"pulse.intensity": 0.02, "model.nk": 10, "model.U": -1.0}),
    (500, {**GAUSSIAN, "model.nk": 8, "pulse.center": 25.0, "pulse.amplitude": 0.8}),
    Exact(hubbard_quench, {"sites": 2, "before": 0, "after": 3, "tilt": 0.5}, 100, 1500),
    Exact(hubbard_quench, {"sites": 4, "before": 0, "after": 2}, 300, 900),
    Exact(level_in_bath, {"energy": 0.5, "coupling": 0.6, "filled": 0}, 200, 800),
    Exact(level_in_bath, {"energy": 0, "coupling": 0.5, "filled": 1, "drive": 1}, 300, 800),
    Exact(periodic_drive, {"gap": 1, "amplitude": 0.3, "frequency": 1.1}, 150, 1800, 0.15),
    Exact(mean_field_instability, {"gap": 1, "attraction": 0.52, "seed": 1e-5}, 200, 800),
    Exact(filling_level, {"first": 0.05, "last": 0.6, "rate": 0.2}, 300, 900),
    Exact(level_in_bath, {"energy": -1, "coupling": 0.7, "filled": 0.2}, 250, 750, noise=1e-4),
    Exact(hubbard_quench, {"sites": 2, "before": 1, "after": 4}, 200, 800, noise=1e-3),
    (300, {**hubbard([8], 2, [1]), **SHORT}),
    (300, {**chain(2, 1, 2), **SHORT}),
    (250, {**hubbard([4, 4], 1, [1, 0], amplitude=0.3), **SHORT}),
]

HELD_OUT = [
    (400, {"pulse.intensity": 0.001, "model.nk": 16, "model.U": 1.5}),
    (550, {"pulse.intensity": 0.01, "model.nk": 24, "model.gap": 1.5}),
    (500, {"pulse.intensity": 0.1, "model.nk": 12}),
    (700, {"pulse.intensity": 0.3, "model.nk": 18, "model.U": 1.5}),
    (650, {"pulse.intensity": 0.6, "model.nk": 15, "model.gap": 0.5}),
    (450, {"pulse.intensity": 0.9, "model.nk": 20, "model.U": 0.7}),
    (350, {"pulse.intensity": 1.3, "model.nk": 12, "model.U": 2.0}),
    (800, {"pulse.intensity": 1.8, "model.nk": 10, "model.gap": 2.0}),
    (600, {"pulse.intensity": 2.6, "model.nk": 16}),
    (700, {"pulse.intensity": 3.0, "model.nk": 12, "model.U": 1.5}),
    (600, {**GAUSSIAN, "model.nk": 14, "pulse.amplitude": 0.6, "pulse.frequency": 2.0}),
    (
        500,
        {
            **GAUSSIAN,
            "model.nk": 20,
            "pulse.amplitude": 0.1,
            "pulse.width": 2.0,
            "pulse.center": 8.0,
        },
    ),
    (600, {"pulse.intensity": 0.5, "model.nk": 10, "model.hopping_c": 0.6}),
    (300, {**LONG, "pulse.intensity": 1.2, "model.nk": 6, "model.U": 1.5}),
    (380, {**LONG, "pulse.intensity": 0.005, "model.nk": 8, "model.gap": 1.5}),
    (450, {"pulse.intensity": 0.03, "model.nk": 8, "model.U": -1.5}),
    (400, {**GAUSSIAN, "model.nk": 10, "pulse.center": 38.0, "pulse.width": 1.5}),
    Exact(hubbard_quench, {"sites": 2, "before": 4, "after": 1, "tilt": 1.0}, 90, 1700),
    Exact(hubbard_quench, {"sites": 4, "before": 1, "after": 0.5, "tilt": 0.3}, 400, 1000),
    Exact(level_in_bath, {"energy": -0.8, "coupling": 0.8, "filled": 0.5, "beta": 2}, 120, 1200),
    Exact(
        level_in_bath,
        {"energy": 0.4, "coupling": 0.6, "filled": 0, "drive": 0.6, "frequency": 1.7},
        350,
        900,
    ),
    Exact(
        periodic_drive, {"gap": 2, "amplitude": 0.8, "frequency": 1.5, "damping": 0.05}, 300, 1200
    ),
    Exact(mean_field_instability, {"gap": 1.5, "attraction": 0.76, "seed": 1e-4}, 150, 900),
    Exact(filling_level, {"first": 0.002, "last": 0.3, "rate": 0.06, "energy": -2}, 200, 1000),
    Exact(periodic_drive, {"gap": 1.2, "amplitude": 0.2, "frequency": 1}, 300, 900, noise=1e-4),
    Exact(level_in_bath, {"energy": 0.3, "coupling": 0.5, "filled": 1}, 300, 700, noise=1e-3),
    (350, {**hubbard([6, 6], 2.5, [1, 1], amplitude=1), **SHORT}),
    (300, {**chain(4, 1.5, 3), **SHORT}),
    (400, {**hubbard([12], 1.5, [1], filling=0.3), **SHORT}),
]
