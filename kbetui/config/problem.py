"""The numerical problem that a config poses: the solver's model, the grids and the compression."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from kbesolver import Memory, Model, Pulse, System
from kbesolver.calibration import (
    CLUSTER_COMPRESSION,
    DEFAULT_COMPRESSION,
    DENSE_UP_TO,
    FINE_COMPRESSION,
    FINE_UP_TO,
    MEMORY_SHARE,
    SHARE_OF_SIGNAL,
    TIGHTEST_COMPRESSION,
)
from kbesolver.methods import Method, method_for
from kbetui.common.limits import RELIABLE_BELOW, may_scatter
from kbetui.common.twotime import Dynamics, Grid
from kbetui.config.physics import Physics
from kbetui.config.schema import Check, Config, FitConfig, SolverSection
from kbetui.config.time_step import guessed_step, step_for

_STATES_BYTES, _FEWEST_STATES = 2.5e8, 64  # to which "auto" thins out twice as many bytes or more
_SMALL = 8  # orbitals in all cells, up to which a ring recurs as a cluster does


def model_of(config: Config) -> Model:
    assert config.model is not None
    return config.model.built()


def pulse_of(config: Config) -> Pulse:
    assert config.pulse is not None
    return config.pulse.built()


def is_solvable(config: Config) -> bool:
    """False for imported data."""
    return config.physics is not None


def physics_of(config: Config) -> Physics:
    """The model of a config that is solvable."""
    physics = config.physics
    assert physics is not None
    return physics


def system_of(config: Config) -> System:
    system = config.built
    return system if config.mirrors or system.frame.kinds == 2 else _with_both_kinds(system)


@lru_cache(maxsize=4)
def _with_both_kinds(system: System) -> System:
    return replace(system, mirrors_freely=False)


def method_of(config: Config) -> Method:
    return method_for(system_of(config))


def step_of(config: Config) -> float:
    """For "auto", a guess until the run has chosen."""
    if config.solver.dt != "auto":
        return config.solver.dt
    return config.chosen_dt or guessed_step(physics_of(config), config.solver)


def better_step(config: Config, error: float) -> float:
    """The step that meets `solver.tolerance`, if the config's own causes this error."""
    return step_for(physics_of(config), config.solver, step_of(config), error)


def warned_error(config: Config) -> float:
    """The step's error that "auto" mends, or from which a given step is warned of."""
    solver = config.solver
    return solver.tolerance if solver.dt == "auto" else max(solver.tolerance, RELIABLE_BELOW)


def _can_be_fitted(config: Config) -> bool:
    """An ansatz costs less to solve on, and sparse states would have to be solved again."""
    system = system_of(config)
    if "states" in method_of(config).settings and (
        system.dissipates or isinstance(config.solver.states, int)
    ):
        return False
    return may_scatter(system.nk, system.orbitals)


def states_for(config: Config, points: int) -> int | None:
    """At how many of so many times the states are kept; None for all.

    Those of a single k are hardly more than its observables.
    """
    given, system = config.solver.states, system_of(config)
    if "states" not in method_of(config).settings or given == "all":
        return None
    if given != "auto":
        return given
    is_fitted = _can_be_fitted(config) and config.extrapolation.method != "none"
    each = system.kspace.bare.nbytes * (1 + system.dissipates)
    if is_fitted or system.kspace.distinct == 1 or each * points <= 2 * _STATES_BYTES:
        return None
    return max(int(_STATES_BYTES / each), _FEWEST_STATES)


def with_handover(config: Config, handover: int | None) -> Config:
    """For another solve whose Boltzmann stage is to begin at this time index, as a run's has."""
    if not system_of(config).gkba:
        return config
    return config.updated(
        {"solver.boltzmann": "never" if handover is None else handover * step_of(config)}
    )


def grid_of(config: Config) -> Grid:
    system = system_of(config)
    return Grid(
        step_of(config),
        system.orbitals,
        tuple(system.kspace.unfolding.tolist()),
        system.frame.kinds,
        mirrored=system.frame.kinds == 1,
        names=tuple(physics_of(config).names),
        energy_zero=system.frame.energy_zero,
        can_be_fitted=_can_be_fitted(config),
        has_holes=system.lattice.has_holes,
    )


def momenta_of(config: Config) -> np.ndarray:
    """k in radians: along the ring, or as (k, direction) on a lattice."""
    return physics_of(config).momenta


def solver_points(config: Config) -> int:
    return round(config.solver.t_max / step_of(config)) + 1


def never_forgets(system: System) -> bool:
    """Nothing damps an error in the past of a correlated cluster without baths."""
    is_small = system.nk == 1 or system.nk * system.lattice.sites <= _SMALL
    is_closed = not (system.terms or (system.impurities and system.impurities.are_on_a_lattice))
    return system.correlated and is_small and is_closed


def compression_for(config: Config, points: int) -> float:
    """The automatic tolerance shrinks with the weakest drive, whose signal needs its digits."""
    if "compression" not in method_of(config).settings:
        return 0.0
    if config.solver.compression is not None:
        return config.solver.compression
    if points <= DENSE_UP_TO:
        return 0.0
    forms = [drive.waveform for drive in system_of(config).drives]
    angles = [form.peak * (form.width if form.is_pulse else 1) for form in forms]
    angle = min(filter(None, angles), default=physics_of(config).undriven_signal)
    loosest = FINE_COMPRESSION if points <= FINE_UP_TO else DEFAULT_COMPRESSION
    if never_forgets(system_of(config)):
        loosest = CLUSTER_COMPRESSION
    signal = min(angle, 1) ** 2  # a drive that turns a state by this angle excites its square
    return min(
        max(SHARE_OF_SIGNAL * signal, TIGHTEST_COMPRESSION), loosest, config.solver.tolerance
    )


def memory_tolerance(config: Config) -> float | None:
    """The error that the config's tolerances grant to a cut, if they grant any.

    A `solver.tolerance` below its default asks for more accuracy, so it never grants a cut.
    """
    fit, step = config.extrapolation, config.solver.tolerance
    if fit.tolerance and fit.method != "none":
        return MEMORY_SHARE * min(fit.tolerance, step if step < SolverSection.tolerance else 1)
    return MEMORY_SHARE * step if step > SolverSection.tolerance else None


def memory_for(config: Config, points: int) -> Memory | None:
    """For a window of so many points. None keeps all of it."""
    given, compression = config.solver.memory, compression_for(config, points)
    if "memory" not in method_of(config).settings:
        return None
    if not isinstance(given, str):
        return Memory(time=given)
    granted, fit = memory_tolerance(config), config.extrapolation
    if given == "all" or config.solver.compression == 0 or not (granted or points > FINE_UP_TO):
        return None
    until = max(fit.t_max, 0) if fit.tolerance and fit.method != "none" else 0
    return Memory(tolerance=granted or compression, until=until)


def needed_checks(config: Config, checks: Iterable[Check]) -> list[Check]:
    """Without those of an error that this model does not have."""
    physics = physics_of(config)
    absent = {"grid": physics.is_finite, "approximation": not system_of(config).is_approximated}
    return [check for check in checks if not absent.get(check)]


def target_points(config: FitConfig, grid: Grid, solved: int) -> int:
    """The time points after extrapolation; `solved` if there is nothing to extrapolate."""
    fit = config.extrapolation
    if fit.method == "none" or not (grid.can_be_fitted or fit.tolerance):
        return solved
    return max(round((fit.t_max - grid.t_start) / grid.dt) + 1, solved)


def drive_end(config: Config) -> float:
    """From when the drives are constant or repeat, up to the target. An import's are unknown."""
    if not is_solvable(config):
        return -math.inf
    return system_of(config).periodicity(config.extrapolation.t_max).since


def driven_points(config: Config, grid: Grid) -> int:
    """The time points before `drive_end`, which fits skip."""
    return math.ceil(max(drive_end(config) - grid.t_start, 0) / grid.dt)


def dynamics_of(config: Config, grid: Grid) -> Dynamics:
    if not is_solvable(config):
        return Dynamics()
    system = system_of(config)
    frequencies = system.periodicity(config.extrapolation.t_max).frequencies
    turns = tuple(grid.dt * frequency for frequency in frequencies)
    return Dynamics(
        driven_points(config, grid), turns, system.is_at_rest(config.extrapolation.t_max)
    )


def pending_drive(config: Config, grid: Grid, solved: int) -> float | None:
    """The end of a drive that outlasts the solved points, which no fit can foresee."""
    end = drive_end(config)
    extrapolated = target_points(config.fit, grid, solved) > solved
    return end if extrapolated and end > grid.time(solved - 1) else None
