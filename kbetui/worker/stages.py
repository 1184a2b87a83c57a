"""What the ranks do, in order: choose the step, solve, check, fit, solve on if need be, save."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from kbesolver import MIN_POINTS, DivergenceError
from kbesolver.snapshot import SINGLE_PRECISION_FROM
from kbetui.analysis.accuracy import assess, compression_error
from kbetui.analysis.persistence import obstacle, retarded_weights
from kbetui.analysis.reference import compare_with_reference
from kbetui.analysis.report import RELIABLE, RELIABLE_BELOW
from kbetui.analysis.result import Result, analyse
from kbetui.analysis.route import Route
from kbetui.analysis.scans import run_scans
from kbetui.analysis.spectrum import envelope
from kbetui.analysis.step_error import StepError
from kbetui.common.twotime import TwoTime
from kbetui.config.problem import (
    better_step,
    compression_for,
    dynamics_of,
    grid_of,
    is_solvable,
    named_tolerance,
    pending_drive,
    solver_points,
    step_of,
    system_of,
    target_points,
)
from kbetui.errors import InputError
from kbetui.events import Ended, Estimated, Notice
from kbetui.extrapolation.driver import extrapolate
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.trial import TRIED_MOMENTA, FewMomenta
from kbetui.jobs.forecast import is_worth_fitting, next_window
from kbetui.jobs.job import Job
from kbetui.storage.extrapolants import extrapolant_records
from kbetui.storage.green import step_error_records
from kbetui.storage.layout import Status, Window
from kbetui.storage.records import Record
from kbetui.worker.reporter import Reporter
from kbetui.worker.writer import SessionWriter

_MOST_RETRIES = 2
_LEAST_FOR_A_FIT = 0.3  # share of the tolerance, however much the memory has taken
_HOPELESS = 1.5  # times what is allowed; a few k tell the error only roughly


class Stages:
    def __init__(self, job: Job, writer: SessionWriter, reporter: Reporter) -> None:
        self._job, self._config = job, job.config
        self._measured: StepError | None = None  # and not saved yet
        self._writer, self._reporter, self._comm = writer, reporter, reporter.comm

    def run(self, status: Status) -> None:
        refit = self._job.action == "extrapolate"
        result, extrapolants = self._fit() if refit else self._solve_and_fit()
        result = self._compare_and_scan(result, extrapolants)
        self._announce(result, self._known_step_error())
        self._save(result, extrapolants, status)

    def _solve(self, name: Window, points: int) -> int:
        """Returns the points that the saved window now has, which may be more."""
        done = self._writer.points_at(name, step_of(self._config))
        if done < points:
            self._note_compiling(points)
            from kbetui.worker.solving import Solve  # a refit need not load Numba

            job = replace(self._job, config=self._config)
            Solve(job, name, points, self._writer, self._reporter).run()
            self._measured = None if name == "green" else self._measured
        return max(done, points)

    def _note_compiling(self, points: int) -> None:
        from kbesolver import needs_compiling

        compression = compression_for(self._config, points)
        notice = Notice("compiling the solver, which later runs need not do")
        if self._comm.rank == 0 and needs_compiling(compression, grid_of(self._config).orbitals):
            self._reporter.emit(notice)

    def _known_step_error(self) -> StepError | None:
        return self._measured or self._writer.green().step_error()

    def _step_error(self) -> StepError:
        """Of the saved window. It is measured unless that is done."""
        if known := self._known_step_error():
            return known
        from kbesolver import watching_compilation
        from kbetui.worker.step_check import StepCheck

        self._reporter.enter("check")
        state: dict[str, np.ndarray] = self._writer.ask(lambda file: file.green().restart(None), {})
        progress = self._reporter.progress("checking the step", quiet=2)
        check = StepCheck(self._config, self._comm)
        with watching_compilation(self._reporter.note_compiling):
            self._measured = check.of_stored(self._writer.green(), state, progress)
        return self._measured

    def _first_window(self) -> int:
        config, grid = self._config, grid_of(self._config)
        points = solver_points(config)
        if config.extrapolation.tolerance and (end := pending_drive(config, grid, points)):
            target = target_points(config.fit, grid, points)
            reason = f"the drive acts until t = {end:.4g}"
            points = self._solve_on(next_window(config, math.ceil(end / grid.dt)), target, reason)
        return self._solve("green", points)

    def _solve_choosing_the_step(self) -> int:
        """The first window, solved anew with a finer step while it misses the tolerance."""
        from kbesolver import watching_compilation
        from kbetui.worker import step_choice

        if self._job.base is None:
            self._note_compiling(MIN_POINTS)
            self._reporter.enter("check")
            with watching_compilation(self._reporter.note_compiling):
                self._config = step_choice.with_piloted_step(self._config, self._reporter)
            self._reporter.emit(Notice(f"solver.dt = auto is {step_of(self._config):.4g}"))
        for _ in range(_MOST_RETRIES):
            try:
                points = self._first_window()
            except DivergenceError as error:
                if error.setting != "dt":
                    raise
                finer = step_choice.AFTER_DIVERGENCE * step_of(self._config)
                self._take_step(finer, str(error).partition(":")[0])
            else:
                if not self._refine_step(points):
                    return points
        return self._first_window()

    def _refine_step(self, points: int) -> bool:
        """False if the saved window meets the tolerance, or is the best that can be had."""
        config = self._config
        error = self._step_error().overall(target_points(config.fit, grid_of(config), points))
        green = self._writer.green()
        lost = (
            compression_error(config, green.compression, points),
            green.memory_errors.overall(points),
        )
        if error <= max(config.solver.tolerance, *lost):  # no step mends the latter
            return False
        try:
            self._take_step(better_step(config, error), f"the step's error is {error:.1e}")
        except InputError as refusal:
            self._reporter.emit(Notice(f"a finer step is out of reach: {refusal.text}", "warning"))
            return False
        return True

    def _take_step(self, dt: float, reason: str) -> None:
        from kbetui.worker.step_choice import with_checked_step

        self._config = with_checked_step(self._config, dt, self._comm)
        self._reporter.emit(Notice(f"{reason}; solving anew with dt = {step_of(self._config):.4g}"))

    def _solve_and_fit(self) -> tuple[Result, list[Extrapolant]]:
        # Once a file has a fit, its step stays.
        choosing = self._config.solver.dt == "auto" and not self._writer.ask(lambda f: f.fits, 0)
        points = self._solve_choosing_the_step() if choosing else self._first_window()
        result, extrapolants = self._reach_the_target(points)
        self._warn_of_the_step(self._step_error(), result.points)
        self._warn_of_the_memory(result.points)
        if result.report and self._config.extrapolation.reference:
            self._solve("reference", result.points)
        return result, extrapolants

    def _reach_the_target(self, points: int) -> tuple[Result, list[Extrapolant]]:
        """With a tolerance, solve on until a fit meets it, or until no fit would save time."""
        config, tolerance = self._config, self._config.extrapolation.tolerance
        target = target_points(config.fit, grid_of(config), points)
        if not tolerance or points == target:
            return self._fit()
        fitted = None
        while points < target and not fitted:
            green = self._writer.green()
            kept, spent = green.usual_memory, green.memory_errors.overall(target)
            allowed = math.sqrt(max(tolerance**2 - spent**2, (_LEAST_FOR_A_FIT * tolerance) ** 2))
            if not is_worth_fitting(config, points, kept):
                points = self._solve("green", self._solve_on(target, target, "no fit saves time"))
            elif isinstance(outcome := self._fit_within(allowed), float):
                longer = next_window(config, points, kept, outcome / allowed)
                reason = f"a fit would miss the tolerance of {tolerance:g}"
                points = self._solve("green", self._solve_on(longer, target, reason))
            else:
                fitted = outcome
        fitted, green = fitted or self._fit(), self._writer.green()
        route = Route.of(green.grid, green.cuts, points, target)
        self._reporter.emit(Notice(f"the cheapest way: {route.describe()}"))
        return fitted

    def _fit_within(self, allowed: float) -> tuple[Result, list[Extrapolant]] | float:
        """The fit, or its error if that is too large. A few k try first."""
        green = self._writer.green()
        if green.grid.distinct > TRIED_MOMENTA:
            lags, weights = retarded_weights(green, self._comm)
            few = FewMomenta(green, weights[:, lags > lags[-1] / 2].mean(axis=1))
            report = self._fit_of(few, "trying a fit")[0].report
            if report and report.errors.decisive > _HOPELESS * allowed:
                return report.errors.decisive
        result, extrapolants = self._fit()
        if result.report is None or result.report.judged_error <= allowed:
            return result, extrapolants
        self._announce(result, None)
        return result.report.judged_error

    def _solve_on(self, points: int, target: int, reason: str) -> int:
        plan = "solving on" if points < target else "it is cheaper to solve the whole window,"
        end = (points - 1) * step_of(self._config)
        self._reporter.emit(Notice(f"{reason}; {plan} to t = {end:g}"))
        return points

    def _fit_of(self, source: TwoTime, stage: str) -> tuple[Result, list[Extrapolant]]:
        config, grid, solved, fitted = self._config, source.grid, source.points, None
        target = target_points(config.fit, grid, solved)
        weights = envelope(config.spectrum, grid, target)
        if target > solved:
            self._reporter.enter("fit")
            progress, known = self._reporter.progress(stage), dynamics_of(config, grid)
            fitted = extrapolate(
                source, config.extrapolation, target, weights, self._comm, progress, known
            )
        pending, seen = pending_drive(config, grid, solved), self._writer.green().observables()
        result = analyse(source, config.fit, weights, fitted, self._comm, pending, seen)
        return result, fitted.extrapolants if fitted else []

    def _fit(self) -> tuple[Result, list[Extrapolant]]:
        config, green = self._config, self._writer.green()
        result, extrapolants = self._fit_of(green, "extrapolating")
        if result.report:
            dear = result.report.verdict != RELIABLE
        else:
            dear = bool(config.extrapolation.tolerance) and green.usual_memory > green.points / 2
        if dear and is_solvable(config):
            result = replace(result, obstacle=obstacle(system_of(config), green, self._comm))
        return result, extrapolants

    def _compare_and_scan(self, result: Result, extrapolants: list[Extrapolant]) -> Result:
        writer = self._writer
        measured = result.report is not None and writer.points("reference") >= result.points
        truth = writer.green("reference" if measured else "green")
        if measured:
            self._reporter.enter("fit")
            progress = self._reporter.progress("comparing with the reference")
            result = compare_with_reference(
                result, extrapolants, writer.green(), truth, self._comm, progress
            )
        if self._config.extrapolation.scan:
            progress = self._reporter.progress("scanning")
            weights = envelope(self._config.spectrum, truth.grid, result.points)
            scans = run_scans(truth, self._config.extrapolation, weights, self._comm, progress)
            result = replace(result, scans=scans)
        return result

    def _warn_of_the_step(self, error: StepError, points: int) -> None:
        solver, overall = self._config.solver, error.overall(points)
        limit = solver.tolerance if solver.dt == "auto" else max(solver.tolerance, RELIABLE_BELOW)
        if error.unphysical > solver.tolerance:
            text = f"an occupation lies {error.unphysical:.2g} outside [0, 1]"
        elif overall > limit:
            text = f"the time step causes an error of about {overall:.1e}"
        else:
            return
        dt = better_step(self._config, overall)
        self._reporter.emit(Notice(f"{text}; run anew with solver.dt = {dt:.2g}", "warning"))

    def _warn_of_the_memory(self, points: int) -> None:
        error = self._writer.green().memory_errors.overall(points)
        if error > (named_tolerance(self._config) or RELIABLE_BELOW):
            text = f"cutting the memory causes an error of about {error:.1e}"
            self._reporter.emit(Notice(f"{text}; run anew with a longer solver.memory", "warning"))

    def _announce(self, result: Result, step: StepError | None) -> None:
        if report := result.report:
            green, config = self._writer.green(), self._config
            accuracy = assess(config, green, step, report, result.points)
            t_solved = round(green.grid.time(result.solved_points - 1), 12)
            verdict = accuracy.verdict or report.verdict
            self._reporter.emit(
                Estimated(t_solved, report.estimate.overall, verdict, accuracy.headline())
            )

    def _save(self, result: Result, extrapolants: list[Extrapolant], status: Status) -> None:
        writer, reporter = self._writer, self._reporter
        reporter.enter("save")
        single = writer.green().compression >= SINGLE_PRECISION_FROM
        records: Iterable[Record] = extrapolant_records(
            writer.ask(lambda file: file.fits, 0) + 1, extrapolants, single
        )
        if self._measured and self._comm.rank == 0:
            records = chain(records, step_error_records("green", self._measured))
        writer.save(
            records, [*reporter.events, reporter.stamped(Ended("complete"))], status, result=result
        )
