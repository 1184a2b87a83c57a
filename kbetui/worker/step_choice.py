"""Finding the step for `solver.dt = "auto"`: by pilots before the run, and by its check after."""

from __future__ import annotations

from kbesolver import DivergenceError
from kbesolver.parallel import Communicator
from kbetui.config.problem import (
    better_step,
    grid_of,
    never_forgets,
    physics_of,
    solver_points,
    step_of,
    system_of,
    target_points,
)
from kbetui.config.schema import Config
from kbetui.config.time_step import coarsest_step, dividing
from kbetui.errors import InputError
from kbetui.jobs import machine
from kbetui.jobs.checks import check_config
from kbetui.jobs.forecast import forecast, require_memory
from kbetui.worker.reporter import Reporter
from kbetui.worker.step_check import StepCheck

_MOST_PILOTS = 4
_TRUSTED_CHANGE = 0.7, 1.2  # of the step, over which the error follows its power law
_LARGEST_CHANGE = 0.4, 1.5
AFTER_DIVERGENCE = 0.6  # times the step
_HIDDEN_GROWTH = 4  # in a closed cluster, the error turns quadratic only after a pilot has ended
_ROUND_OFF = 1e-14


def with_checked_step(config: Config, dt: float, comm: Communicator) -> Config:
    """Moves the step towards `dt`. Raises if the run would then be too large. Collective."""
    dt = max(dt, _LARGEST_CHANGE[0] * step_of(config))
    chosen = config.with_step(dividing(config.solver.t_max, dt))
    check_config(chosen)
    refusal = None
    if comm.rank == 0:  # the ranks may see different free memory, and must agree
        try:
            expected = forecast(chosen, comm.size)
            require_memory(expected.if_cut or expected, chosen, machine.allocated_nodes() or 1)
        except InputError as error:
            refusal = f"at dt = {step_of(chosen):.3g}, {error.text}"
    if refusal := comm.bcast(refusal):
        raise InputError(
            refusal, "solver.tolerance", hint="allow a larger error, or use more nodes"
        )
    return chosen


def with_piloted_step(config: Config, reporter: Reporter) -> Config:
    """Collective."""
    check, guess = StepCheck(config, reporter.comm), step_of(config)
    for _ in range(_MOST_PILOTS):
        dt, points = step_of(config), solver_points(config)
        limit = coarsest_step(physics_of(config), config.solver)
        try:
            error = check.of_pilot(dt, points, reporter.progress(f"trying dt = {dt:.3g}", quiet=2))
        except DivergenceError:
            wanted = AFTER_DIVERGENCE * dt
        else:
            overall = error.overall(target_points(config.fit, grid_of(config), points))
            overall *= _HIDDEN_GROWTH if never_forgets(system_of(config)) else 1
            wanted = better_step(config, max(overall, _ROUND_OFF))
            piloted = error.rows[-1] * dt
            if system_of(config).acts_until(config.solver.t_max) > piloted:
                limit = guess  # the pilot has not seen the worst
        wanted = min(wanted, _LARGEST_CHANGE[1] * dt, limit)
        config = with_checked_step(config, wanted, reporter.comm)
        if _TRUSTED_CHANGE[0] < wanted / dt < _TRUSTED_CHANGE[1]:
            break
    return config
