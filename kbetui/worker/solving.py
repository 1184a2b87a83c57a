"""The time loop of a job: progress, checkpoints, and stopping on request."""

import math
import time
from collections import deque
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np

from kbesolver import DivergenceError, Memory
from kbesolver.calibration import OVERRUN, RETRY_FACTOR
from kbesolver.memory.error import MemoryErrors
from kbesolver.methods import Settings, TimeStepper
from kbesolver.parallel import gathered
from kbesolver.snapshot import Cut, Record
from kbetui.analysis.corrections import correction_warnings
from kbetui.analysis.order import instability_warnings
from kbetui.config.problem import (
    compression_for,
    grid_of,
    memory_for,
    method_of,
    momenta_of,
    states_for,
)
from kbetui.config.schema import Config
from kbetui.events import Checkpointed, Notice, Progress, Stage, Stepped
from kbetui.jobs import machine
from kbetui.jobs.costs import SWING, solve_forecast
from kbetui.jobs.job import Launch
from kbetui.storage.checkpoint import solver_records
from kbetui.storage.layout import Window
from kbetui.worker.profile import Profile
from kbetui.worker.reporter import Reporter, Stopped
from kbetui.worker.writer import SessionWriter

_POLL_SECONDS = 0.1
_SHORTEST_INTERVAL = 15.0  # between checkpoints
_WORK_PER_CHECKPOINT = 30  # times its expected cost
_FIRST_WRITE_RATE = 3e8  # bytes a second, until it has been measured
_QUIET_SECONDS = 2.0  # for which a check reports nothing
_ALWAYS_FITS, _CHECKED_GROWTH = 400, 1.15  # points remembered, and their growth between two checks
_RESERVE = 3  # times the RAM that this growth takes, as a checkpoint needs some too


class Request(NamedTuple):
    """To bring a `window` of the session to so many time `points`.

    Attributes
    ----------
    purpose : if it is a part of a check, that in words. It then reports its progress alone.
    equilibrium : the start, if it is known.
    follows : the cuts that it is to make in the place of its own, with their errors.
    """

    window: Window
    config: Config
    points: int
    purpose: str = ""
    equilibrium: Any = None
    follows: tuple[list[Cut], MemoryErrors] | None = None


class Solve:
    def __init__(
        self, request: Request, launch: Launch, writer: SessionWriter, reporter: Reporter
    ) -> None:
        self._request, self._launch = request, launch
        self._name, self._config, self._points = request[:3]
        self._writer, self._reporter, self._comm = writer, reporter, reporter.comm
        self._write_rate, self._saved_at = _FIRST_WRITE_RATE, time.monotonic()
        self._pace: deque[tuple[float, int]] = deque(maxlen=40)
        self._shown, self._grid = (0, 0.0), grid_of(self._config)
        self._fitted = _ALWAYS_FITS  # the points remembered when the RAM was last checked
        self._least_memory = 0.0  # the time that a failed attempt has shown it to need
        self._method, self._began = method_of(self._config), time.monotonic()

    @cached_property
    def _profile(self) -> Profile:
        return Profile(self._config)

    def run(self, resume: bool) -> None:
        from kbesolver import watching_compilation

        with watching_compilation(self._note_compiling):
            self._run(resume)

    def _enter(self, stage: Stage) -> None:
        self._reporter.enter("check" if self._request.purpose else stage)

    def _note_compiling(self, begins: bool) -> None:
        self._reporter.note_compiling(begins)
        self._pace.clear()  # or the wait would count as the speed of a step

    def _run(self, resume: bool) -> None:
        memory = memory_for(self._config, self._points)
        if follows := self._request.follows:
            memory = Memory(self._grid.dt) if follows[0] else None
        elif resume and memory and memory.tolerance:
            self._least_memory = self._writer.green(self._name).least_memory
            memory = replace(memory, time=self._least_memory or memory.time)
        solver = self._start(memory, resume, self._request.equilibrium)
        while not self._solve(solver, memory.tolerance if memory else 0):
            assert memory is not None
            remembered, reached = solver.remembered, solver.points * solver.dt
            least = (
                min(RETRY_FACTOR * remembered * solver.dt, reached) if not memory.time else reached
            )
            memory, self._least_memory = replace(memory, time=least), least
            text = f"by t = {reached:g} the memory has proved too short"
            self._reporter.emit(Notice(f"{text}; solving anew with at least {least:.3g}"))
            solver = self._start(memory, resume=False, equilibrium=solver.equilibrium)
        self._save(solver, finished=True)

    def _solve(self, solver: TimeStepper, tolerance: float) -> bool:
        """Step to the end. False if the cuts prove to exceed `tolerance`, as when S returns."""
        inherited, batch = solver.memory_errors.overall(self._points), 1
        limit = OVERRUN * max(tolerance, inherited) if tolerance else math.inf
        self._pace.clear()
        self._shown = 0, 0.0
        self._enter("solve")
        if self._request.purpose:
            self._reporter.emit(Progress(self._request.purpose, 0.0))
        while solver.points < self._points:
            began = time.monotonic()
            try:
                for _ in range(min(batch, self._points - solver.points)):
                    solver.step()
                    if self._memory_error(solver) > limit:
                        return False
            except DivergenceError as error:
                if error.setting == "memory" and tolerance:
                    return False
                raise
            self._reporter.measure_memory()
            self._show(solver)
            pace = int(batch * _POLL_SECONDS / (time.monotonic() - began + 1e-6))
            batch = max(min(pace, 2 * batch, self._points // 100), 1)
            batch = self._pause(solver, batch)
        return True

    def _memory_error(self, solver: TimeStepper) -> float:
        """The error of the cut memory if the last step estimated it anew, else 0."""
        errors = solver.memory_errors
        fresh = len(errors.table) and errors.table[-1, 0] == solver.points - 1
        return errors.overall(self._points) if fresh else 0.0

    def _start(self, memory: Memory | None, resume: bool, equilibrium: Any = None) -> TimeStepper:
        """A solver that has begun or resumed. It reuses the `equilibrium` of an earlier one."""
        config, method, dt = self._config, self._method, self._grid.dt
        system, purpose = method.system, self._request.purpose
        self._enter("start")
        settings = Settings(
            dt, compression_for(config, self._points), memory, states_for(config, self._points)
        )
        solver = method.stepper(settings, self._points, self._comm)
        saved = self._writer.green(self._name) if resume and method.resumes else None
        # An earlier release may have taken another method, or solved this model wrongly.
        if saved and (
            saved.holds != method.gives or correction_warnings(system, saved.format_version)
        ):
            saved = None
        if self._request.follows:
            cuts, errors = self._request.follows
            solver.follow(cuts, errors)
            if saved and saved.cuts != [cut for cut in cuts if cut.row < saved.points]:
                saved = None
        if saved:
            solver.restore(saved)
            self._writer.release()
        elif method.first_stage and not equilibrium:
            solver.begin(
                self._reporter.progress(", ".join(filter(None, (purpose, method.first_stage))))
            )
        else:
            solver.begin(equilibrium=equilibrium)
        if self._name == "green" and solver.equilibrium and not equilibrium:
            for text in instability_warnings(system, solver.equilibrium.instability):
                self._reporter.emit(Notice(text, "warning"))
        return solver

    def _pause(self, solver: TimeStepper, batch: int) -> int:
        """Save or stop if it is time to. Returns rank 0's `batch`."""
        # Clocks and signals differ among ranks; what happens next must not.
        full = self._fills_the_machine(solver)
        votes = gathered(
            np.array([[self._reporter.should_stop(), full, self._due(solver), batch]]),
            self._comm.size,
            self._comm,
        )
        stop, full = (any(vote[place] for vote in votes) for place in (0, 1))
        due, batch = votes[0, 2:].tolist()
        if stop or ((due or full) and solver.points < self._points):
            self._save(solver, stopping=stop or full)
            if stop or full:
                cause = ", as its memory has grown to fill the RAM; resume on more nodes" * full
                cause = cause or self._reporter.cause
                purpose = self._request.purpose
                place = f"while {purpose}" if purpose else f"at step {solver.points - 1}"
                raise Stopped(f"stopped {place}{cause}", together=True)
            self._enter("solve")
        return batch

    def _fills_the_machine(self, solver: TimeStepper) -> bool:
        """Whether a memory that could not be cut is about to fill the RAM."""
        remembered = solver.remembered
        may_grow = self._config.solver.memory == "auto" and "memory" in self._method.settings
        if remembered < _CHECKED_GROWTH * self._fitted or not may_grow:
            return False
        self._fitted, config, ranks = remembered, self._config, self._comm.size
        longer = min(round(_CHECKED_GROWTH * remembered), self._points)
        now, later = (solve_forecast(config, 0, n, ranks).memory for n in (remembered, longer))
        return _RESERVE * (later - now) / (machine.allocated_nodes() or 1) > machine.usable_memory()

    def _bytes(self, solver: TimeStepper) -> float:
        return 1e6 + solver.saved_bytes * min(
            self._comm.size, self._grid.kinds * self._grid.distinct
        )

    def _due(self, solver: TimeStepper) -> bool:
        interval = self._launch.checkpoint_every or max(
            _SHORTEST_INTERVAL, _WORK_PER_CHECKPOINT * self._bytes(solver) / self._write_rate
        )
        return time.monotonic() - self._saved_at > interval

    def _show(self, solver: TimeStepper) -> None:
        now, n = time.monotonic(), solver.points
        news = n - self._shown[0] >= self._points / 400 or now - self._shown[1] > 10
        if self._comm.rank or not (news or n == self._points):
            return
        self._shown = n, now
        kept = SWING * (solver.cuts[-1].row - solver.horizon) if solver.cuts else math.inf
        self._pace.append((now, n))
        then, earlier = self._pace[0]
        cost, ranks = self._method.cost, self._comm.size
        earlier_work, work, all_work = (
            cost(solver.compression, 0, points, ranks, kept).seconds
            for points in (earlier, n, self._points)
        )
        if purpose := self._request.purpose:
            if now > self._began + _QUIET_SECONDS:
                self._reporter.emit(Progress(purpose, round(work / all_work, 3)))
            return
        rate = (now - then) / (work - earlier_work) if work > earlier_work else 1
        eta = rate * (all_work - work)
        seen, names = solver.observables(), self._grid.orbital_names
        self._reporter.emit(
            Stepped(
                "solve" if self._name == "green" else cast(Any, self._name),
                n - 1,
                self._points - 1,
                round((n - 1) * solver.dt, 12),
                round(eta, 2),
                float(seen.valence[-1]),
                float(seen.conduction[-1]),
                float(seen.energy[-1]),
                seen.number_drift,
                seen.energy_drift,
                list(dict.fromkeys([names[0], names[-1]])),
                self._profile.of(solver.newest_density),
                self._profile.across,
                self._profile.places,
            )
        )

    def _save(self, solver: TimeStepper, finished: bool = False, stopping: bool = False) -> None:
        self._enter("save")
        began = time.monotonic()
        momenta = momenta_of(self._config)
        records = solver_records(self._name, solver, self._grid, momenta, finished)
        if self._least_memory and self._comm.rank == 0:
            least = Record(self._name, attributes={"least_memory": self._least_memory})
            records = chain(records, [least])
        writer, events = self._writer, self._reporter.events
        if stopping:
            writer.save(records, events, writer.status, self._name)
        else:
            (writer.save_solved if finished else writer.checkpoint)(self._name, records, events)
        self._saved_at = time.monotonic()
        self._write_rate = self._bytes(solver) / (self._saved_at - began)
        if not self._request.purpose:
            self._reporter.emit(Checkpointed(solver.points - 1, round(self._saved_at - began, 3)))
