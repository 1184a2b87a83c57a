"""Finding the step for `solver.dt = "auto"`: by trial runs before, and by a check after."""

from __future__ import annotations

from kbesolver import MIN_POINTS, DivergenceError, watching_compilation
from kbesolver.parallel import Communicator
from kbetui.analysis.accuracy import compression_error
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
from kbetui.events import Notice
from kbetui.jobs import machine
from kbetui.jobs.checks import check_config
from kbetui.jobs.forecast import forecast, require_memory
from kbetui.worker.reporter import Reporter
from kbetui.worker.step_check import StepCheck
from kbetui.worker.window import SolvedWindow

_MOST_TRIALS, _MOST_RETRIES = 4, 2
_TRUSTED_CHANGE = 0.7, 1.2  # of the step, over which the error follows its power law
_LARGEST_CHANGE = 0.4, 1.5
_AFTER_DIVERGENCE = 0.6  # times the step
_HIDDEN_GROWTH = (
    4  # in a closed cluster, the error turns quadratic only after a trial run has ended
)
_ROUND_OFF = 1e-14


def _with_checked_step(config: Config, dt: float, comm: Communicator) -> Config:
    """The config with its step moved towards `dt`. Raises if the run is too large. Collective."""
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


def _with_tried_step(config: Config, reporter: Reporter) -> Config:
    """The config with the step that short trial runs call for. Collective."""
    check, guess = StepCheck(config, reporter.comm), step_of(config)
    for _ in range(_MOST_TRIALS):
        dt, points = step_of(config), solver_points(config)
        limit = coarsest_step(physics_of(config), config.solver)
        try:
            error = check.of_trial(dt, points, reporter.progress(f"trying dt = {dt:.3g}", quiet=2))
        except DivergenceError:
            wanted = _AFTER_DIVERGENCE * dt
        else:
            overall = error.overall(target_points(config.fit, grid_of(config), points))
            overall *= _HIDDEN_GROWTH if never_forgets(system_of(config)) else 1
            wanted = better_step(config, max(overall, _ROUND_OFF))
            tried_until = error.rows[-1] * dt
            if system_of(config).acts_until(config.solver.t_max) > tried_until:
                limit = guess  # the trial run has not seen the worst
        wanted = min(wanted, _LARGEST_CHANGE[1] * dt, limit)
        config = _with_checked_step(config, wanted, reporter.comm)
        if _TRUSTED_CHANGE[0] < wanted / dt < _TRUSTED_CHANGE[1]:
            break
    return config


def _take_step(window: SolvedWindow, dt: float, reason: str) -> None:
    window.config = _with_checked_step(window.config, dt, window.reporter.comm)
    window.reporter.emit(Notice(f"{reason}; solving anew with dt = {step_of(window.config):.4g}"))


def _refine_step(window: SolvedWindow, points: int) -> bool:
    """Take a finer step. False if the tolerance is met, or no better step can be had."""
    config = window.config
    error = window.step_error().overall(target_points(config.fit, grid_of(config), points))
    green = window.writer.green()
    lost = compression_error(config, green.compression, points), green.memory_errors.overall(points)
    if error <= max(config.solver.tolerance, *lost):  # no step mends the latter
        return False
    try:
        _take_step(window, better_step(config, error), f"the step's error is {error:.1e}")
    except InputError as refusal:
        window.reporter.emit(Notice(f"a finer step is out of reach: {refusal.text}", "warning"))
        return False
    return True


def solve_choosing_the_step(window: SolvedWindow) -> int:
    """The first window, solved anew with a finer step while it exceeds the tolerance."""
    reporter = window.reporter
    if window.job.base is None:
        window.note_compiling(MIN_POINTS)
        reporter.enter("check")
        with watching_compilation(reporter.note_compiling):
            window.config = _with_tried_step(window.config, reporter)
        reporter.emit(Notice(f"solver.dt = auto is {step_of(window.config):.4g}"))
    for _ in range(_MOST_RETRIES):
        try:
            points = window.solve_first()
        except DivergenceError as error:
            if error.setting != "dt":
                raise
            finer = _AFTER_DIVERGENCE * step_of(window.config)
            _take_step(window, finer, str(error).partition(":")[0])
        else:
            if not _refine_step(window, points):
                return points
    return window.solve_first()
