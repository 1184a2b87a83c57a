"""What the ranks do, in order: solve, fit, solve on if need be, judge, save."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from kbetui.analysis.checks import physics_checks
from kbetui.analysis.reference import compare_with_reference
from kbetui.analysis.result import Result, analyse
from kbetui.analysis.scans import run_scans
from kbetui.analysis.spectrum import envelope
from kbetui.config.derived import compression_for, grid_of, solver_points, target_points
from kbetui.events import Ended, Estimated, Notice
from kbetui.extrapolation.model import PartModel
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.jobs.job import Job
from kbetui.storage.green import StoredGreen
from kbetui.storage.hdf import open_readonly
from kbetui.storage.layout import COMPLETE
from kbetui.storage.results import read_models, write_models, write_result
from kbetui.worker.reporter import Reporter
from kbetui.worker.writer import SessionWriter

_GROWTH = 1.4  # of the solved window, while the tolerance is not met


def _noise(green: Any) -> float:
    """The size of the error in one stored entry."""
    return max(
        0.01 * float(green.attrs.get("compression", 0)), float(green.attrs.get("noise", 1e-14))
    )


class Stages:
    def __init__(self, job: Job, reporter: Reporter) -> None:
        self._job, self._config = job, job.config
        self._reporter, self._comm = reporter, reporter.comm
        self._writer = SessionWriter(job, reporter.folder, reporter.comm)

    def run(self, status: str = COMPLETE) -> None:
        if self._job.action == "extrapolate":
            result, models = self._analyse()
        else:
            result, models = self._solve_and_analyse()
        self._finish(result, models, status)

    def _open(self) -> Any:
        assert self._writer.latest is not None
        return open_readonly(self._writer.latest)

    def _solve(self, name: str, points: int, publish: bool) -> int:
        """Returns the points that the group now has, which may be more."""
        done = 0
        if self._writer.latest is not None:
            with self._open() as file:
                done = int(file[name].attrs["points"]) if name in file else 0
        if done < points:
            from kbesolver.kernels.compiling import is_cached  # a refit need not load Numba

            if not is_cached(
                "_multiply_terms" if compression_for(self._config, points) else "open_column"
            ):
                self._reporter.emit(Notice("compiling the solver, which later runs need not do"))
            from kbetui.worker.solving import Solve

            Solve(self._job, name, points, self._writer, self._reporter).run(publish)
        return max(done, points)

    def _solve_and_analyse(self) -> tuple[Result, list[PartModel]]:
        points, settings = solver_points(self._config), self._config.extrapolation
        target = target_points(self._config, grid_of(self._config), points)
        while True:
            points = self._solve("green", points, publish=points < target)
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
            self._solve("reference", target, publish=True)
        return result, models

    def _analyse(self) -> tuple[Result, list[PartModel]]:
        with self._open() as file:
            source = StoredGreen(file["green"])
            fitting = target_points(self._config, source.grid, source.points) > source.points
            progress = self._reporter.progress("extrapolating") if fitting else lambda _: None
            result, models = analyse(
                source, self._config, _noise(file["green"]), self._comm, progress
            )
        if result.report:
            t_solved = round(source.grid.time(source.points - 1), 12)
            self._reporter.emit(
                Estimated(t_solved, result.report.estimate.overall, result.report.verdict)
            )
        return result, models

    def _finish(self, result: Result, models: list[PartModel], status: str) -> None:
        with self._open() as file:
            name = f"results/{len(file.get('results', ())) + 1}"
        writer = self._writer
        writer.begin()
        writer.write_in_turn(
            lambda file: write_models(file.require_group(name), models), bool(models)
        )
        models.clear()
        if result.report or self._config.extrapolation.scan:
            with self._open() as file:
                result = self._judge(result, file, name)
        writer.write_once(lambda file: write_result(file.require_group(name), result))
        writer.publish([*self._reporter.events, self._reporter.stamped(Ended("complete"))], status)

    def _judge(self, result: Result, file: Any, name: str) -> Result:
        """Add the physics checks, the comparison with a reference, and the scans."""
        truth, noise = StoredGreen(file["green"]), _noise(file["green"])
        weights = envelope(self._config.spectrum, truth.grid, result.points)
        if result.report:
            green = ExtendedGreen(truth, read_models(file[name]), result.points)
            report = replace(
                result.report, checks=physics_checks(green) if self._comm.rank == 0 else {}
            )
            if "reference" in file and file["reference"].attrs["points"] >= result.points:
                truth, noise = StoredGreen(file["reference"]), _noise(file["reference"])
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
                result, scans=run_scans(truth, settings, weights, noise, self._comm, progress)
            )
        return result
