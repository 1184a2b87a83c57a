"""The solved window of a job as it grows: its step, its solves, and their errors."""

import math
from typing import Any

from kbesolver.calibration import MEMORY_SHARE
from kbesolver.memory.error import MemoryErrors
from kbesolver.snapshot import Cut
from kbetui.analysis.accuracy import Accuracy, assess
from kbetui.analysis.doubts import excess_warnings, interpolation_warnings
from kbetui.analysis.measured_error import MeasuredError
from kbetui.analysis.report import RELIABLE_BELOW, Report
from kbetui.config.probing import background_of, needs_background
from kbetui.config.problem import (
    better_step,
    compression_for,
    grid_of,
    memory_tolerance,
    method_of,
    pending_drive,
    solver_points,
    step_of,
    target_points,
    warned_error,
    with_handover,
)
from kbetui.config.schema import Config
from kbetui.events import Notice
from kbetui.jobs.job import Job
from kbetui.jobs.reruns import Rerun
from kbetui.jobs.windows import next_window
from kbetui.storage.green import error_records
from kbetui.storage.layout import Window, background_window
from kbetui.storage.reader import SessionFile
from kbetui.worker.reporter import Reporter
from kbetui.worker.solving import Request, Solve
from kbetui.worker.writer import SessionWriter


class SolvedWindow:
    """The window that a job solves and lengthens. Every method is collective.

    Attributes
    ----------
    config : the job's, with the step that "auto" has chosen so far.
    """

    def __init__(self, job: Job, writer: SessionWriter, reporter: Reporter) -> None:
        self.job, self.config, self.writer, self.reporter = job, job.config, writer, reporter
        self._measured: dict[str, MeasuredError] = {}  # by this job
        self._is_trial = False  # the saved window, which the run does not build on

    def _solve(self, request: Request, anew: bool = False) -> int:
        done = 0 if anew else self.writer.points_at(request.window, step_of(request.config))
        if done < request.points:
            self.note_compiling(request.config, request.points)
            Solve(request, self.job.launch, self.writer, self.reporter).run(resume=bool(done))
            self._measured = {} if request.window == "green" else self._measured
        return max(done, request.points)

    def _equilibrium(self) -> Any:
        """That of the saved window, for another solve of the same system."""
        method = method_of(self.config)

        def stored(file: SessionFile) -> Any:
            green = file.green()
            return (
                method.equilibrium_from(green.restart(None))
                if green.holds == method.gives
                else None
            )

        return self.writer.ask(stored, None)

    def solve(self, points: int, name: Window = "green", purpose: str = "") -> int:
        """Solve to so many points. Returns those of the saved window, which may be more.

        With a `purpose`, it is a trial run.
        """
        follows = None if name == "green" else (list[Cut](), MemoryErrors())  # which keeps all
        start = self._equilibrium() if self._is_trial else None
        anew, self._is_trial = self._is_trial, bool(purpose)
        return self._solve(Request(name, self.config, points, purpose, start, follows), anew)

    def solve_rerun(self, name: Window, rerun: Rerun, purpose: str, with_background: bool) -> None:
        """It gets a background only if the run has one."""
        start = self._equilibrium() if rerun.shares_the_start else None
        # The forgotten lines are stored as the cuts' errors allow, which the run's own stand for.
        least = self.writer.green().memory_errors.table[:1, 1].sum()
        errors = MemoryErrors().with_reading(0, least, 0) if rerun.cuts else MemoryErrors()
        follows = None if rerun.cuts is None else (list(rerun.cuts), errors)
        self._solve(Request(name, rerun.config, rerun.points, purpose, start, follows))
        if with_background and self.writer.points("background") >= self.writer.points("green"):
            self._solve_background(name, rerun.config, f"{purpose}, without the probe")

    def solve_on(self, points: int, target: int, reason: str) -> int:
        """Tell the reason, and `solve` so many points on the way to the `target`."""
        plan = "solving on" if points < target else "it is cheaper to solve the whole window,"
        end = (points - 1) * step_of(self.config)
        self.reporter.emit(Notice(f"{reason}; {plan} to t = {end:g}"))
        return self.solve(points)

    def solve_first(self) -> int:
        """Solve to `solver.t_max`, or with a tolerance past the drives."""
        config, grid = self.config, grid_of(self.config)
        points = solver_points(config)
        if config.extrapolation.tolerance and (end := pending_drive(config, grid, points)):
            target = target_points(config.fit, grid, points)
            past = next_window(config, math.ceil(end / grid.dt))
            return self.solve_on(past, target, f"the drive acts until t = {end:.4g}")
        return self.solve(points)

    def _solve_background(self, of: Window, config: Config, purpose: str = "") -> None:
        """The run without its probing drive, with the same step, compression and cuts."""
        own = self.writer.green(of)
        alike = background_of(with_handover(config, own.handover))
        alike = alike.updated({"solver.compression": own.compression})
        follows = own.cuts, own.memory_errors
        self._solve(Request(background_window(of), alike, own.points, purpose, None, follows))

    def solve_background(self) -> None:
        if needs_background(self.config) and not self._is_trial:
            self._solve_background("green", self.config)

    def note_compiling(self, config: Config, points: int) -> None:
        compression, reporter = compression_for(config, points), self.reporter
        if reporter.comm.rank == 0 and method_of(config).needs_compiling(compression):
            reporter.emit(Notice("compiling the solver, which later runs need not do"))

    def measured_errors(self) -> dict[str, MeasuredError]:
        """What the checks of the saved window have found, by the part of the error budget."""
        return self.writer.green().measured_errors() | self._measured

    def keep(self, errors: dict[str, MeasuredError]) -> None:
        """What a check has found. It is written with the next save."""
        self._measured |= errors
        self.writer.end_check(record for one in errors.items() for record in error_records(*one))

    def accuracy(self, report: Report | None, points: int) -> Accuracy:
        return assess(self.config, self.writer.green(), self.measured_errors(), report, points)

    def warn_of_errors(self, points: int) -> None:
        """Of those that are large, or plainly likely, on so many points."""
        config, accuracy, texts = self.config, self.accuracy(None, points), []
        if step := self.measured_errors().get("step"):
            remedy = (
                f"run anew with solver.dt = {better_step(config, step.overall(points) or 1):.2g}"
            )
            if step.unphysical > config.solver.tolerance:
                texts.append(f"an occupation lies {step.unphysical:.2g} outside [0, 1]; {remedy}")
            elif step.overall(points) > warned_error(config):
                texts.append(
                    f"the time step causes an error of about {accuracy.step:.1e}; {remedy}"
                )
        if (accuracy.compression or 0) > warned_error(config):
            text = f"the compression causes an error of about {accuracy.compression:.1e}"
            texts.append(f"{text}; run anew with a lower solver.compression")
        if (accuracy.memory or 0) > (
            memory_tolerance(config) or MEMORY_SHARE * RELIABLE_BELOW
        ) / MEMORY_SHARE:
            text = f"cutting the memory causes an error of about {accuracy.memory:.1e}"
            texts.append(f"{text}; run anew with a longer solver.memory")
        if self.reporter.comm.rank == 0:  # which has all of G
            texts += accuracy.physical.large() + accuracy.physical.grid_doubts
            texts += interpolation_warnings(self.writer.green().interpolation_error)
        for text in texts + excess_warnings(self.writer.green().excess):
            self.reporter.emit(Notice(text, "warning"))
