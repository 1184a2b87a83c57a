"""Fitting the saved window, and the cheapest way to a target with a tolerance. Collective."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kbetui.analysis.persistence import obstacle, retarded_weights
from kbetui.analysis.report import RELIABLE
from kbetui.analysis.result import Result, analyse
from kbetui.analysis.route import Route
from kbetui.analysis.spectrum import envelope
from kbetui.common.twotime import TwoTime
from kbetui.config.problem import (
    driven_points,
    dynamics_of,
    grid_of,
    is_solvable,
    pending_drive,
    system_of,
    target_points,
)
from kbetui.events import Estimated, Notice
from kbetui.extrapolation.driver import extrapolate
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.trial import TRIED_MOMENTA, FewMomenta
from kbetui.jobs.windows import is_worth_fitting, next_window
from kbetui.worker.checking import step_error
from kbetui.worker.window import SolvedWindow

_LEAST_FOR_A_FIT = 0.3  # share of the tolerance, however much the memory has taken
_LIKE_THE_STEP = 2  # times its error
_HOPELESS = 1.5  # times what is allowed; a few k tell the error only roughly


class Fit(NamedTuple):
    result: Result
    extrapolants: list[Extrapolant]


def _fit_of(window: SolvedWindow, source: TwoTime, stage: str) -> Fit:
    config, reporter, grid, solved = window.config, window.reporter, source.grid, source.points
    target, fitted = target_points(config.fit, grid, solved), None
    weights = envelope(config.spectrum, grid, target)
    if target > solved:
        reporter.enter("fit")
        progress, known = reporter.progress(stage), dynamics_of(config, grid)
        fitted = extrapolate(
            source, config.extrapolation, target, weights, reporter.comm, progress, known
        )
    elif not window.writer.green().keeps_spectra:
        return Fit(Result(config.fit, solved, solved, np.zeros((0, 0, 0))), [])
    pending, seen = pending_drive(config, grid, solved), window.writer.green().observables()
    system = (
        system_of(config) if is_solvable(config) and not isinstance(source, FewMomenta) else None
    )
    known_of_it = pending, seen, system, driven_points(config, grid)
    result = analyse(source, config.fit, weights, fitted, reporter.comm, *known_of_it)
    return Fit(result, fitted.extrapolants if fitted else [])


def fit(window: SolvedWindow) -> Fit:
    """Fit the window as it is. If the target stays far, the result names the obstacle."""
    config, green = window.config, window.writer.green()
    result, extrapolants = _fit_of(window, green, "extrapolating")
    if result.report:
        costly = result.report.verdict != RELIABLE
    else:
        costly = bool(config.extrapolation.tolerance) and green.usual_memory > green.points / 2
    if costly and is_solvable(config):
        result = replace(result, obstacle=obstacle(system_of(config), green, window.reporter.comm))
    return Fit(result, extrapolants)


def announce(window: SolvedWindow, result: Result) -> None:
    if report := result.report:
        green = window.writer.green()
        accuracy = window.accuracy(report, result.points)
        t_solved = round(green.grid.time(result.solved_points - 1), 12)
        verdict = accuracy.verdict or report.verdict
        window.reporter.emit(
            Estimated(t_solved, report.estimate.overall, verdict, accuracy.headline())
        )


def _fit_within(window: SolvedWindow, allowed: float) -> Fit | float:
    """The fit, or its error if that exceeds `allowed`. It is tried on a few k first."""
    green = window.writer.green()
    if green.grid.distinct > TRIED_MOMENTA:
        lags, weights = retarded_weights(green, window.reporter.comm)
        few = FewMomenta(green, weights[:, lags > lags[-1] / 2].mean(axis=1))
        report = _fit_of(window, few, "trying a fit").result.report
        if report and report.errors.decisive > _HOPELESS * allowed:
            return report.errors.decisive
    fitted = fit(window)
    report = fitted.result.report
    if report is None or (report.judged_error <= allowed and not report.rising):
        return fitted
    config = window.config
    at_rest = system_of(config).is_at_rest(config.extrapolation.t_max)
    if report.verdict == RELIABLE and at_rest and "step" in config.solver.checks:
        drift = step_error(window).overall(fitted.result.points)
        if report.judged_error < _LIKE_THE_STEP * drift:
            cause = "this equilibrium drifts by the step's error, so solving on would not help"
            window.reporter.emit(Notice(f"{cause}; for the tolerance, lower solver.dt", "warning"))
            return fitted
    announce(window, fitted.result)
    return report.judged_error


def reach_the_target(window: SolvedWindow, points: int) -> Fit:
    """With a tolerance, solve on until a fit meets it, or until no fit would save time."""
    config, tolerance = window.config, window.config.extrapolation.tolerance
    target = target_points(config.fit, grid_of(config), points)
    if not tolerance or points == target:
        return fit(window)
    fitted = None
    while points < target and not fitted:
        green = window.writer.green()
        kept, spent = green.usual_memory, green.memory_errors.overall(target)
        allowed = math.sqrt(max(tolerance**2 - spent**2, (_LEAST_FOR_A_FIT * tolerance) ** 2))
        if not is_worth_fitting(config, points, kept):
            points = window.solve_on(target, target, "no fit saves time")
        elif isinstance(outcome := _fit_within(window, allowed), Fit):
            fitted = outcome
        else:
            longer = next_window(config, points, kept, outcome / allowed)
            reason = f"a fit would exceed the tolerance of {tolerance:g}"
            points = window.solve_on(longer, target, reason)
    fitted, green = fitted or fit(window), window.writer.green()
    route = Route.of(green.grid, green.cuts, points, target)
    window.reporter.emit(Notice(f"the cheapest way: {route.describe()}"))
    return fitted
