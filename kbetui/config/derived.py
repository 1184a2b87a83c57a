"""What follows from a config: the solver's model, the grids and the compression."""

from __future__ import annotations

import math
from dataclasses import asdict

from kbesolver import Model, Pulse
from kbetui.common.twotime import Grid
from kbetui.config.schema import Config, FitConfig

# Points. A short window is cheap either way, and one that is fitted needs more digits.
DENSE_UP_TO, FINE_UP_TO = 321, 1001
FINE_COMPRESSION, DEFAULT_COMPRESSION = 1e-6, 2e-5


def model_of(config: Config) -> Model:
    assert config.model is not None
    return Model(**asdict(config.model))


def pulse_of(config: Config) -> Pulse:
    assert config.pulse is not None
    return Pulse(**asdict(config.pulse))


def grid_of(config: Config) -> Grid:
    model = model_of(config)
    unfolding = tuple(model.unfolding.tolist())
    return Grid(config.solver.dt, 2, unfolding, model.components, model.components == 1)


def solver_points(config: Config) -> int:
    return round(config.solver.t_max / config.solver.dt) + 1


def compression_for(config: Config, points: int) -> float:
    """The automatic tolerance shrinks with the drive, so that a faint G_cc keeps its digits."""
    if config.solver.compression is not None:
        return config.solver.compression
    if points <= DENSE_UP_TO:
        return 0.0
    pulse = pulse_of(config)
    angle = pulse.intensity / 2 if pulse.shape == "delta" else pulse.amplitude * pulse.width
    loosest = FINE_COMPRESSION if points <= FINE_UP_TO else DEFAULT_COMPRESSION
    return min(max(1e-2 * min(abs(angle), 1) ** 2, 1e-10), loosest)


def target_points(config: FitConfig, grid: Grid, solved: int) -> int:
    """The time points after extrapolation; `solved` if there is nothing to extrapolate."""
    if config.extrapolation.method == "none":
        return solved
    return max(round((config.extrapolation.t_max - grid.t_start) / grid.dt) + 1, solved)


def drive_end(config: Config) -> float:
    """Until when a drive acts, within the extrapolated window. An import's drive is unknown."""
    return pulse_of(config).acts_until(config.extrapolation.t_max) if config.pulse else -math.inf


def pending_drive(config: Config, grid: Grid, solved: int) -> float | None:
    """The end of a drive that outlasts the solved points, which no fit can foresee."""
    end = drive_end(config)
    extrapolated = target_points(config.fit, grid, solved) > solved
    return end if extrapolated and end > grid.time(solved - 1) else None
