"""The solved window of a job as it grows: its step, its solves, and their errors."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from kbetui.analysis.report import RELIABLE_BELOW
from kbetui.analysis.step_error import StepError
from kbetui.config.probing import background_of, needs_background
from kbetui.config.problem import (
    better_step,
    compression_for,
    grid_of,
    method_of,
    named_tolerance,
    pending_drive,
    solver_points,
    step_of,
    target_points,
)
from kbetui.config.schema import Config
from kbetui.events import Notice
from kbetui.jobs.job import Job
from kbetui.jobs.windows import next_window
from kbetui.storage.layout import Window
from kbetui.worker.reporter import Reporter
from kbetui.worker.writer import SessionWriter


class SolvedWindow:
    """The window that a job solves and lengthens. Every method is collective.

    Attributes
    ----------
    config : the job's, with the step that "auto" has chosen so far.
    measured : the step's error, if this job has measured it; it is saved with the fit.
    """

    def __init__(self, job: Job, writer: SessionWriter, reporter: Reporter) -> None:
        self.job, self.config, self.writer, self.reporter = job, job.config, writer, reporter
        self.measured: StepError | None = None

    def solve(self, points: int, name: Window = "green", config: Config | None = None) -> int:
        """Solve to so many points. Returns those of the saved window, which may be more."""
        done = self.writer.points_at(name, step_of(self.config))
        if done < points:
            self.note_compiling(points)
            from kbetui.worker.solving import Solve

            job = replace(self.job, config=config or self.config)
            Solve(job, name, points, self.writer, self.reporter).run()
            self.measured = None if name == "green" else self.measured
        return max(done, points)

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

    def solve_background(self) -> None:
        """Solve the run without its probing drive, with the same step, compression and cuts."""
        if needs_background(self.config):
            own = self.writer.green()
            alike = background_of(self.config).updated({"solver.compression": own.compression})
            self.solve(own.points, "background", alike)

    def note_compiling(self, points: int) -> None:
        compression, reporter = compression_for(self.config, points), self.reporter
        if reporter.comm.rank == 0 and method_of(self.config).needs_compiling(compression):
            reporter.emit(Notice("compiling the solver, which later runs need not do"))

    def known_step_error(self) -> StepError | None:
        return self.measured or self.writer.green().step_error()

    def step_error(self) -> StepError:
        """The step's error in the saved window. It is measured unless that is done."""
        if known := self.known_step_error():
            return known
        from kbesolver import watching_compilation
        from kbetui.worker.step_check import StepCheck

        self.reporter.enter("check")
        state: dict[str, np.ndarray] = self.writer.ask(lambda file: file.green().restart(None), {})
        progress = self.reporter.progress("checking the step", quiet=2)
        check = StepCheck(self.config, self.reporter.comm)
        with watching_compilation(self.reporter.note_compiling):
            self.measured = check.of_stored(self.writer.green(), state, progress)
        return self.measured

    def warn_of_the_step(self, points: int) -> None:
        """Warn if the step's error is large on so many points."""
        error = self.step_error()
        solver, overall = self.config.solver, error.overall(points)
        limit = solver.tolerance if solver.dt == "auto" else max(solver.tolerance, RELIABLE_BELOW)
        if error.unphysical > solver.tolerance:
            text = f"an occupation lies {error.unphysical:.2g} outside [0, 1]"
        elif overall > limit:
            text = f"the time step causes an error of about {overall:.1e}"
        else:
            return
        dt = better_step(self.config, overall)
        self.reporter.emit(Notice(f"{text}; run anew with solver.dt = {dt:.2g}", "warning"))

    def warn_of_the_memory(self, points: int) -> None:
        error = self.writer.green().memory_errors.overall(points)
        if error > (named_tolerance(self.config) or RELIABLE_BELOW):
            text = f"cutting the memory causes an error of about {error:.1e}"
            self.reporter.emit(Notice(f"{text}; run anew with a longer solver.memory", "warning"))
