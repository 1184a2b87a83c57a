"""What the ranks do, in order: choose the step, solve, check, fit, solve on if need be, save."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

from kbesolver.snapshot import SINGLE_PRECISION_FROM, Record
from kbetui.analysis.reference import compare_with_reference
from kbetui.analysis.result import Result
from kbetui.analysis.scans import run_scans
from kbetui.analysis.spectrum import envelope
from kbetui.events import Ended
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.jobs.job import Job
from kbetui.storage.extrapolants import extrapolant_records
from kbetui.storage.green import step_error_records
from kbetui.storage.layout import Status
from kbetui.worker.fitting import Fit, announce, fit, reach_the_target
from kbetui.worker.reporter import Reporter
from kbetui.worker.window import SolvedWindow
from kbetui.worker.writer import SessionWriter


class Stages:
    def __init__(self, job: Job, writer: SessionWriter, reporter: Reporter) -> None:
        self._window = SolvedWindow(job, writer, reporter)
        self._writer, self._reporter, self._comm = writer, reporter, reporter.comm

    def run(self, status: Status) -> None:
        window = self._window
        refit = window.job.action == "extrapolate"
        result, extrapolants = fit(window) if refit else self._solve_and_fit()
        result = self._compare_and_scan(result, extrapolants)
        announce(window, result, window.known_step_error())
        self._save(result, extrapolants, status)

    def _solve_and_fit(self) -> Fit:
        window = self._window
        # Once a file has a fit, its step stays.
        if window.config.solver.dt == "auto" and not self._writer.ask(lambda file: file.fits, 0):
            from kbetui.worker.step_choice import solve_choosing_the_step  # which loads Numba

            points = solve_choosing_the_step(window)
        else:
            points = window.solve_first()
        fitted = reach_the_target(window, points)
        window.warn_of_the_step(fitted.result.points)
        window.warn_of_the_memory(fitted.result.points)
        window.solve_background()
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
        records: Iterable[Record] = extrapolant_records(
            writer.ask(lambda file: file.fits, 0) + 1, extrapolants, single
        )
        if (measured := self._window.measured) and self._comm.rank == 0:
            records = chain(records, step_error_records("green", measured))
        writer.save(
            records, [*reporter.events, reporter.stamped(Ended("complete"))], status, result=result
        )
