"""What the ranks do, in order: solve, fit, solve on if need be, judge, save."""

from __future__ import annotations

from dataclasses import replace

from kbetui.analysis.checks import physics_checks
from kbetui.analysis.reference import compare_with_reference
from kbetui.analysis.result import Result, analyse
from kbetui.analysis.scans import run_scans
from kbetui.analysis.spectrum import envelope
from kbetui.config.derived import compression_for, grid_of, solver_points, target_points
from kbetui.events import Ended, Estimated, Notice
from kbetui.extrapolation.driver import extrapolate
from kbetui.extrapolation.model import PartModel
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.jobs.job import Job
from kbetui.storage.layout import Status, Window
from kbetui.storage.reader import SessionFile
from kbetui.worker.reporter import Reporter
from kbetui.worker.writer import SessionWriter

_GROWTH = 1.4  # of the solved window, while the tolerance is not met


class Stages:
    def __init__(self, job: Job, writer: SessionWriter, reporter: Reporter) -> None:
        self._job, self._config = job, job.config
        self._writer, self._reporter, self._comm = writer, reporter, reporter.comm

    def run(self, status: Status) -> None:
        if self._job.action == "extrapolate":
            result, models = self._analyse()
        else:
            result, models = self._solve_and_analyse()
        self._finish(result, models, status)

    def _solve(self, name: Window, points: int) -> int:
        """Returns the points that the saved window now has, which may be more."""
        done = 0
        if self._writer.latest is not None:
            with self._writer.open_latest() as file:
                done = file.points(name)
        if done < points:
            from kbesolver import needs_compiling  # a refit need not load Numba

            if needs_compiling(compression_for(self._config, points) > 0):
                self._reporter.emit(Notice("compiling the solver, which later runs need not do"))
            from kbetui.worker.solving import Solve

            Solve(self._job, name, points, self._writer, self._reporter).run()
        return max(done, points)

    def _solve_and_analyse(self) -> tuple[Result, list[PartModel]]:
        points, settings = solver_points(self._config), self._config.extrapolation
        target = target_points(self._config.fit, grid_of(self._config), points)
        while True:
            points = self._solve("green", points)
            result, models = self._analyse()
            if result.report is None or result.report.estimate.overall <= (
                settings.tolerance or 1e300
            ):
                break
            grown = round(points * _GROWTH)
            points = grown if grown < 0.9 * target else target
            outlook = (
                "no shorter window met the tolerance: solving the whole window"
                if points == target
                else "solving on"
            )
            self._reporter.emit(
                Notice(
                    f"the tolerance is {settings.tolerance:g}; {outlook} to "
                    f"t = {(points - 1) * self._config.solver.dt:g}"
                )
            )
        if result.report and settings.reference:
            self._solve("reference", target)
        return result, models

    def _analyse(self) -> tuple[Result, list[PartModel]]:
        with self._writer.open_latest() as file:
            source = file.green()
            config, fitted = self._config.fit, None
            target = target_points(config, source.grid, source.points)
            weights = envelope(config.spectrum, source.grid, target)
            if target > source.points:
                progress = self._reporter.progress("extrapolating")
                fitted = extrapolate(
                    source,
                    config.extrapolation,
                    target,
                    weights,
                    source.noise,
                    self._comm,
                    progress,
                )
            result = analyse(source, config, weights, fitted, self._comm)
        if result.report:
            t_solved = round(source.grid.time(source.points - 1), 12)
            self._reporter.emit(
                Estimated(t_solved, result.report.estimate.overall, result.report.verdict)
            )
        return result, fitted.models if fitted else []

    def _finish(self, result: Result, models: list[PartModel], status: Status) -> None:
        with self._writer.open_latest() as file:
            fit = file.fits + 1
        writer = self._writer
        writer.begin()
        writer.write_in_turn(lambda draft: draft.write_models(fit, models), bool(models))
        models.clear()
        if result.report or self._config.extrapolation.scan:
            with self._writer.open_latest() as file:
                result = self._judge(result, file, fit)
        writer.write_once(lambda draft: draft.write_result(fit, result))
        writer.publish([*self._reporter.events, self._reporter.stamped(Ended("complete"))], status)

    def _judge(self, result: Result, file: SessionFile, fit: int) -> Result:
        """Add the physics checks, the comparison with a reference, and the scans."""
        truth = file.green()
        weights = envelope(self._config.spectrum, truth.grid, result.points)
        if result.report:
            green = ExtendedGreen(truth, file.models(fit), result.points)
            report = replace(
                result.report, checks=physics_checks(green) if self._comm.rank == 0 else {}
            )
            if file.points("reference") >= result.points:
                truth = file.green("reference")
                progress = self._reporter.progress("comparing with the reference")
                errors, agreement, sums = compare_with_reference(
                    green, truth, result.lag_sums, weights, self._comm, progress
                )
                report = replace(report, true_error=errors)
                result = replace(result, agreement=agreement, reference_lag_sums=sums)
            result = replace(result, report=report)
        if self._config.extrapolation.scan:
            progress = self._reporter.progress("scanning")
            settings = self._config.extrapolation
            result = replace(
                result, scans=run_scans(truth, settings, weights, truth.noise, self._comm, progress)
            )
        return result
