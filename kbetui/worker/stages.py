"""What the ranks do, in order: choose the step, solve, check, fit, solve on if need be, save."""

from dataclasses import replace

from kbesolver.snapshot import SINGLE_PRECISION_FROM
from kbetui.analysis.reference import compare_with_reference
from kbetui.analysis.result import Result
from kbetui.analysis.scans import run_scans
from kbetui.analysis.spectrum import envelope
from kbetui.events import Ended, Event
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.jobs.job import Job
from kbetui.storage.extrapolants import extrapolant_records
from kbetui.storage.layout import Status
from kbetui.worker.checking import check
from kbetui.worker.fitting import Fit, announce, fit, reach_the_target
from kbetui.worker.reporter import Reporter
from kbetui.worker.step_choice import reach_choosing_the_step
from kbetui.worker.window import SolvedWindow
from kbetui.worker.writer import SessionWriter


class Stages:
    def __init__(self, job: Job, writer: SessionWriter, reporter: Reporter) -> None:
        self._window = SolvedWindow(job, writer, reporter)
        self._writer, self._reporter, self._comm = writer, reporter, reporter.comm

    def run(self, status: Status) -> None:
        window = self._window
        if window.job.action == "check":
            self._add_checks(status)
            return
        refit = window.job.action == "extrapolate"
        result, extrapolants = fit(window) if refit else self._solve_and_fit()
        result = self._compare_and_scan(result, extrapolants)
        announce(window, result)
        self._save(result, extrapolants, status)

    def _add_checks(self, status: Status) -> None:
        window, writer = self._window, self._writer
        writer.status = status
        check(window, window.job.checks)
        fitted = writer.ask(lambda file: file.fits and file.fitted_points(file.fits), 0)
        window.warn_of_errors(max(fitted, writer.points("green")))
        self._reporter.enter("save")
        writer.save((), self._events_to_the_end(), status)

    def _events_to_the_end(self) -> list[Event]:
        return [*self._reporter.events, self._reporter.stamped(Ended("complete"))]

    def _solve_and_fit(self) -> Fit:
        window = self._window
        # Once a file has a fit, its step stays.
        if window.config.solver.dt == "auto" and not self._writer.ask(lambda file: file.fits, 0):
            fitted = reach_choosing_the_step(window)
        else:
            fitted = reach_the_target(window, window.solve_first())
        window.solve_background()
        check(window, window.config.solver.checks)
        window.warn_of_errors(fitted.result.points)
        if fitted.result.report and window.config.extrapolation.reference:
            window.solve(fitted.result.points, "reference")
        return fitted

    def _compare_and_scan(self, result: Result, extrapolants: list[Extrapolant]) -> Result:
        writer, config = self._writer, self._window.config
        measured = result.report is not None and writer.points("reference") >= result.points
        truth = writer.green("reference" if measured else "green")
        if measured:
            self._reporter.enter("fit")
            progress = self._reporter.progress("comparing with the reference")
            result = compare_with_reference(
                result, extrapolants, writer.green(), truth, self._comm, progress
            )
        if config.extrapolation.scan:
            progress = self._reporter.progress("scanning")
            weights = envelope(config.spectrum, truth.grid, result.points)
            scans = run_scans(truth, config.extrapolation, weights, self._comm, progress)
            result = replace(result, scans=scans)
        return result

    def _save(self, result: Result, extrapolants: list[Extrapolant], status: Status) -> None:
        writer, reporter = self._writer, self._reporter
        reporter.enter("save")
        single = writer.green().compression >= SINGLE_PRECISION_FROM
        records = extrapolant_records(
            writer.ask(lambda file: file.fits, 0) + 1, extrapolants, single
        )
        writer.save(records, self._events_to_the_end(), status, result=result)
