"""The checks of a config that need more than one key."""

import numpy as np

from kbesolver import MIN_POINTS
from kbetui.analysis.spectrum import envelope
from kbetui.common.limits import MAX_POINTS
from kbetui.common.twotime import Grid
from kbetui.config.problem import (
    grid_of,
    method_of,
    pending_drive,
    physics_of,
    solver_points,
    target_points,
)
from kbetui.config.schema import Config
from kbetui.config.time_step import rates_of, warned_phase
from kbetui.errors import InputError
from kbetui.extrapolation.candidates import fit_candidates

_ADVISED_SHARE = 0.75  # of the allowed step, which leaves room for rounding the advice up


def check_analysis(config: Config, grid: Grid, solved: int) -> list[str]:
    """Raise if this window cannot be analysed as configured; return warnings."""
    settings, target = config.extrapolation, target_points(config.fit, grid, solved)
    if target > MAX_POINTS:
        raise InputError(
            f"{target:.6g} time points exceed the limit of {MAX_POINTS}", "extrapolation.t_max"
        )
    if settings.method != "none" and settings.t_max <= grid.t_start:
        raise InputError(
            f"must be later than the start, t = {grid.t_start:g}", "extrapolation.t_max"
        )
    envelope(config.spectrum, grid, target)
    warnings = []
    if target > solved:
        fit_candidates(settings, solved)
        if (end := pending_drive(config, grid, solved)) and not settings.tolerance:
            warnings.append(
                f"the drive acts until t = {end:.4g}, past the solved window, so the extrapolation "
                "will be unreliable; raise solver.t_max, or set extrapolation.tolerance"
            )
        if settings.tolerance and settings.m1:
            warnings.append(
                "extrapolation.m1 limits the data that a fit sees, so solving on will help little"
            )
    elif settings.method != "none" and not (grid.can_be_fitted or settings.tolerance):
        warnings.append(
            "nothing is extrapolated, as solving this model on costs less than a fit; "
            "raise solver.t_max, and set extrapolation.method = none"
        )
    elif settings.method != "none":
        warnings.append("extrapolation.t_max lies inside the solved window: nothing to extrapolate")
    if config.spectrum.t_max is not None and config.spectrum.t_max > grid.time(target):
        warnings.append(f"spectrum.t_max is cut to the window's end, {grid.time(target - 1):g}")
    return warnings


def check_config(config: Config) -> list[str]:
    """Raise if the run is impossible; return warnings."""
    points = solver_points(config)
    if not MIN_POINTS <= points <= MAX_POINTS:
        raise InputError(
            f"t_max / dt gives {points:.6g} time points; "
            f"the solver takes {MIN_POINTS} to {MAX_POINTS}",
            "solver.t_max",
        )
    warnings = check_analysis(config, grid_of(config), points)
    physics = physics_of(config)
    system = physics.built
    energies = [np.abs(physics.levels).max(), 2 * system.strongest_coupling]
    energies += [term.energy_spread for term in system.terms]
    if (system.branch_beta or 0) * max(energies) > (coldest := method_of(config).coldest):
        raise InputError(f"times the largest energy must stay below {coldest:g}", "start.beta")
    t_max = grid_of(config).time(target_points(config.fit, grid_of(config), points) - 1)
    for place, action in enumerate(system.actions):
        path = physics.drive_names(place)[0]
        warnings += [path + doubt for doubt in (*action.form.doubts(t_max), *action.doubts())]
    return warnings + _step_warnings(config) + physics.warnings()


def _step_warnings(config: Config) -> list[str]:
    dt, rates = config.solver.dt, rates_of(physics_of(config), config.solver.t_max)
    cause = max(rates, key=rates.__getitem__)
    rate = rates[cause]
    allowed = warned_phase(physics_of(config), rate, config.solver)
    if dt == "auto" or rate * dt <= allowed:
        return []
    return [
        f"solver.dt = {dt:g} is too coarse for {cause}: phases turn {rate * dt:.2g} rad a step; "
        f"use dt <= {_ADVISED_SHARE * allowed / rate:.2g}, or auto"
    ]
