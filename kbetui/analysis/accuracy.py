"""The error budget of a run: its parts, their total, and the one verdict."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Protocol, get_args

from kbesolver.memory.error import MemoryErrors
from kbetui.analysis.report import RELIABLE, Report, grade
from kbetui.analysis.step_error import StepError
from kbetui.config.problem import (
    better_step,
    is_solvable,
    named_tolerance,
    never_forgets,
    system_of,
)
from kbetui.config.schema import Config
from kbetui.events import Verdict

PARTS = ("step", "compression", "memory", "fit")
# The relative error of G for a compression of 1: where the past fades, and for each time point
# where it does not. Both are upper bounds from comparisons with dense solves.
_LOSS, _LOSS_PER_POINT = 0.05, 0.01
_DOMINANT = 0.9  # share of the total


@dataclass(frozen=True)
class Accuracy:
    """Relative L2 errors of G on the whole window. A part that is unknown is None.

    Attributes
    ----------
    step : from the time step.
    compression : from the low-rank history.
    memory : from cutting the self-energy's memory; 0 if all was kept.
    fit : from the extrapolation; the largest figure of `Session.report`, or 0 without one.
    total : the root of the sum of the known parts' squares.
    verdict : "reliable", "rough" or "unreliable". Like `total`, None if no error is known.
    """

    step: float | None
    compression: float | None
    memory: float | None
    fit: float
    _report: Report | None = field(default=None, repr=False)
    _config: Config | None = field(default=None, repr=False)  # None for imported data
    _obstacle: str = field(default="", repr=False)

    @property
    def known(self) -> dict[str, float]:
        return {name: value for name in PARTS if (value := getattr(self, name)) is not None}

    @property
    def unknown(self) -> list[str]:
        return [name for name in PARTS if name not in self.known]

    @property
    def largest(self) -> str:
        return max(self.known, key=self.known.__getitem__)

    @property
    def total(self) -> float | None:
        if self.step is None and self._report is None:
            return None
        return math.hypot(*self.known.values())

    @property
    def verdict(self) -> Verdict | None:
        if self.total is None:
            return None
        verdicts = [grade(self.total), self._report.verdict if self._report else RELIABLE]
        return max(verdicts, key=get_args(Verdict).index)

    def as_dict(self) -> dict[str, Any]:
        figures = {name: getattr(self, name) for name in (*PARTS, "total", "verdict", "unknown")}
        return figures | {"advice": self.advice()}

    def headline(self) -> str:
        report, total = self._report, self.total
        if total is None:
            return "error unknown"
        if report and report.drive_ends is not None and not report.true_error:
            return report.headline()
        measured = report and report.true_error and self.fit > _DOMINANT * total
        text = f"{self.verdict}: {'true' if measured else 'estimated'} error {total:.1e}"
        if report and self.verdict != grade(total):
            text += report.reservation()
        return text + (" of the fit alone" if self.step is None else "")

    def warnings(self) -> list[str]:
        """For all that follows from G."""
        return [] if self.verdict in (None, RELIABLE) else [f"G is {self.headline()}."]

    def parts(self) -> str:
        known = self.known
        return ", ".join(
            f"{name} unknown" if name not in known else f"{name} {_figure(known[name])}"
            for name in PARTS
        )

    def _remedy(self, part: str) -> str:
        if part == "fit" or self._config is None:
            return "solve a longer window"
        if part == "compression":
            return "lower solver.compression"
        solver = self._config.solver
        if part == "memory":
            chosen = solver.memory == "auto" and named_tolerance(self._config)
            remedy = "lower the tolerance" if chosen else "raise solver.memory"
            return "run anew" if solver.memory == "all" else f"{remedy}, and run anew"
        if self.step is not None and self.step > solver.tolerance:
            dt = better_step(self._config, self.step)
            return f"use solver.dt = {dt:.2g}" + ("" if solver.dt == "auto" else " or auto")
        return "lower solver.tolerance" if solver.dt == "auto" else "lower solver.dt"

    def advice(self) -> str:
        """What to change first, and what the figures alone do not tell."""
        report, sentences = self._report, []
        if self.step is not None:
            need = "for more, " if self.verdict == RELIABLE else ""
            if not (self.largest == "fit" and report and report.verdict != RELIABLE):
                remedy = f"; {need}{self._remedy(self.largest)}"
            else:
                remedy = ""  # the report's advice has it
            sentences.append(f"Most of the error is the {self.largest}'s{remedy}.")
        if report:
            sentences.append(report.advice())
        sentences.append(self._obstacle)
        if self.largest != "memory" and grade(self.memory or 0) != RELIABLE:
            sentences.append(f"The memory's error is large too; {self._remedy('memory')}.")
        if self.step is not None and self.largest != "step" and grade(self.step) != RELIABLE:
            sentences.append(f"The step's error is large too; {self._remedy('step')}.")
        if self._config is None:
            sentences.append("kbetui cannot tell how accurate imported data is.")
        elif self.step is None:
            sentences.append("The step's error was not measured; a new run does that.")
        return " ".join(filter(None, sentences))


def _figure(error: float) -> str:
    return f"{error:.1e}" if error else "0"


def compression_error(config: Config, compression: float, solved: int) -> float:
    loss = _LOSS_PER_POINT * solved if never_forgets(system_of(config)) else _LOSS
    return min(loss * compression, 1)


class _Solved(Protocol):
    points: int
    compression: float
    memory_errors: MemoryErrors


def assess(
    config: Config,
    solved: _Solved,
    step: StepError | None,
    report: Report | None,
    points: int,
    obstacle: str = "",
) -> Accuracy:
    """For a window that is extrapolated to `points`."""
    fit = report.errors.decisive if report else 0.0
    if not is_solvable(config):
        return Accuracy(None, None, None, fit, report)
    lost = compression_error(config, solved.compression, solved.points)
    of_step, memory = step.overall(points) if step else None, solved.memory_errors.overall(points)
    return Accuracy(of_step, lost, memory, fit, report, config, obstacle)
