"""Finding the step for `solver.dt = "auto"`: by trial runs before, and by a check after."""

from dataclasses import replace

from kbesolver import DivergenceError
from kbesolver.calibration import COARSER, FINER, MOST_TRIES, SHARPEST_CHANGE
from kbesolver.parallel import Communicator
from kbetui.config.problem import (
    better_step,
    grid_of,
    physics_of,
    solver_points,
    step_of,
    system_of,
    target_points,
)
from kbetui.config.schema import Config
from kbetui.config.time_step import coarsest_step, dividing
from kbetui.errors import InputError
from kbetui.events import Notice
from kbetui.jobs import machine
from kbetui.jobs.checks import check_config
from kbetui.jobs.forecast import forecast, require_memory
from kbetui.jobs.reruns import trial_points
from kbetui.worker.checking import step_error
from kbetui.worker.fitting import Fit, reach_the_target
from kbetui.worker.window import SolvedWindow

_ROUND_OFF = 1e-14


def _with_checked_step(config: Config, dt: float, comm: Communicator) -> Config:
    """The config with its step moved towards `dt`. Raises if the run is too large. Collective."""
    dt = max(dt, SHARPEST_CHANGE * step_of(config))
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


def _try_steps(window: SolvedWindow) -> None:
    """Give the window the step that short trial runs call for."""
    guess = step_of(window.config)
    for _ in range(MOST_TRIES):
        config = window.config
        dt, points = step_of(config), solver_points(config)
        limit = coarsest_step(physics_of(config), config.solver)
        if not (tried := trial_points(points)):
            return
        try:
            window.solve(tried, purpose=f"trying dt = {dt:.3g}")
        except DivergenceError:
            wanted = dt / COARSER
        else:
            error = replace(step_error(window), solved=points)
            overall = error.overall(target_points(config.fit, grid_of(config), points))
            wanted = better_step(config, max(overall, _ROUND_OFF))
            if system_of(config).acts_until(config.solver.t_max) > tried * dt:
                limit = guess  # the trial run has not seen the worst
        wanted = min(wanted, COARSER * dt, limit)
        window.config = _with_checked_step(config, wanted, window.reporter.comm)
        if FINER < wanted / dt < 1 / FINER:
            return


def _take_step(window: SolvedWindow, dt: float, reason: str) -> None:
    window.config = _with_checked_step(window.config, dt, window.reporter.comm)
    window.reporter.emit(Notice(f"{reason}; solving anew with dt = {step_of(window.config):.4g}"))


def _refine_step(window: SolvedWindow, points: int) -> bool:
    """Take a finer step. False if the tolerance is met, or no better step can be had."""
    config = window.config
    if "step" not in config.solver.checks:
        return False
    step_error(window)
    accuracy = window.accuracy(None, target_points(config.fit, grid_of(config), points))
    error, *others = accuracy.known.values()
    if error <= max(config.solver.tolerance, *others):  # which no step mends
        return False
    try:
        _take_step(window, better_step(config, error), f"the step's error is {error:.1e}")
    except InputError as refusal:
        window.reporter.emit(Notice(f"a finer step is out of reach: {refusal.text}", "warning"))
        return False
    return True


def reach_choosing_the_step(window: SolvedWindow) -> Fit:
    """Reach the target, and begin anew with a finer step while that exceeds the tolerance."""
    if window.job.base is None:
        _try_steps(window)
        window.reporter.emit(Notice(f"solver.dt = auto is {step_of(window.config):.4g}"))
    for _ in range(MOST_TRIES - 1):
        try:
            if _refine_step(window, points := window.solve_first()):
                continue
            fitted = reach_the_target(window, points)
        except DivergenceError as error:
            if error.setting != "dt":
                raise
            _take_step(window, step_of(window.config) / COARSER, str(error).partition(":")[0])
        else:
            solved = fitted.result.solved_points
            if solved == points or not _refine_step(window, solved):
                return fitted
    return reach_the_target(window, window.solve_first())
