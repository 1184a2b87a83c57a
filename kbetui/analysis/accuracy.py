"""The error budget of a run: the numerics with their verdict, the grid and the approximation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, get_args

from kbesolver.calibration import STORAGE_LOSS
from kbesolver.memory.error import MemoryErrors
from kbetui.analysis.measured_error import MeasuredError
from kbetui.analysis.physical_errors import PhysicalErrors
from kbetui.analysis.report import RELIABLE, Report, grade
from kbetui.common.twotime import TwoTime
from kbetui.config.problem import better_step, is_solvable, memory_tolerance
from kbetui.config.schema import CHECKS, Check, Config
from kbetui.events import Verdict

PARTS = ("step", "compression", "memory", "fit")
_DOMINANT = 0.9  # share of the total


@dataclass(frozen=True)
class Accuracy:
    """Relative L2 errors of G. A part that is unknown is None.

    Attributes
    ----------
    step : from the time step, on the whole window like the next three.
    compression : from the low-rank history.
    memory : from cutting the self-energy's memory; 0 if all was kept.
    fit : from the extrapolation; the largest figure of `Session.report`, or 0 without one.
    total : the root of the sum of those four's squares, as far as they are known.
    verdict : of these numerics alone: "reliable", "rough" or "unreliable". Like `total`, None if no
        error is known.
    grid : of the local G against an infinite crystal, on the solved window; 0 for a finite system.
    approximation : against the exact solution, on the solved window. If `approximation_is_guide`,
        it is only the distance from the other self-energies.
    """

    step: float | None
    compression: float | None
    memory: float | None
    fit: float
    _report: Report | None = field(default=None, repr=False)
    _config: Config | None = field(default=None, repr=False)  # None for imported data
    _obstacle: str = field(default="", repr=False)
    physical: PhysicalErrors = field(default_factory=PhysicalErrors, repr=False, compare=False)

    @property
    def grid(self) -> float | None:
        return self.physical.grid

    @property
    def approximation(self) -> float | None:
        return self.physical.approximation

    @property
    def approximation_is_guide(self) -> bool:
        return self.physical.is_guide

    @property
    def doubts(self) -> list[str]:
        """Why the grid or the approximation is likely to be poor, unless that was measured."""
        return self.physical.doubts

    @property
    def known(self) -> dict[str, float]:
        return {name: value for name in PARTS if (value := getattr(self, name)) is not None}

    @property
    def unknown(self) -> list[str]:
        return [name for name in PARTS if name not in self.known]

    @property
    def unchecked(self) -> list[Check]:
        """The checks that `kbetui check` would add."""
        return [name for name in CHECKS if getattr(self, name) is None]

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
        names = *PARTS, "total", "verdict", "unknown", "grid", "approximation"
        figures = {
            name: getattr(self, name) for name in (*names, "approximation_is_guide", "unchecked")
        }
        texts = {"headline": self.headline(), "doubts": self.doubts}
        return figures | texts | {"advice": self.advice()}

    def headline(self) -> str:
        """The verdict of the numerics, with the grid and the approximation beside it."""
        return f"numerics {self._of_numerics()}; {self.physical.summary()}"

    def badges(self, digits: int = 1) -> list[tuple[str, Verdict | None]]:
        """A short `headline` in its three parts, each with its grade."""
        total, phrases = self.total, self.physical.phrases()
        numerics = "not checked" if total is None else f"{self.verdict} {total:.{digits}e}"
        errors = [getattr(self, name) for name in phrases]
        grades = [None if error is None else grade(error) for error in errors]
        return [(f"numerics {numerics}", self.verdict), *zip(phrases.values(), grades, strict=True)]

    def _known_without_a_check(self) -> str:
        if self.total is not None or grade(error := self.known[self.largest]) == RELIABLE:
            return ""
        return f", but the {self.largest}'s error alone is {error:.1e}"

    def _of_numerics(self) -> str:
        report, total = self._report, self.total
        if total is None:
            return f"not checked{self._known_without_a_check()}"
        if report and report.drive_ends is not None and not report.true_error:
            return report.headline()
        measured = report and report.true_error and self.fit > _DOMINANT * total
        text = f"{self.verdict}: {'true' if measured else 'estimated'} error {total:.1e}"
        if report and self.verdict != grade(total):
            text += report.reservation()
        return text + (" of the fit alone" if self.step is None else "")

    def warnings(self) -> list[str]:
        """For all that follows from G."""
        if self.verdict in (None, RELIABLE) and not self._known_without_a_check():
            return self.physical.large()
        return [f"The numerics are {self._of_numerics()}.", *self.physical.large()]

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
            chosen = solver.memory == "auto" and memory_tolerance(self._config)
            remedy = "lower the tolerance" if chosen else "raise solver.memory"
            return "run anew" if solver.memory == "all" else f"{remedy}, and run anew"
        if self.step is not None and self.step > solver.tolerance:
            dt = better_step(self._config, self.step)
            return f"use solver.dt = {dt:.2g}" + ("" if solver.dt == "auto" else " or auto")
        return "lower solver.tolerance" if solver.dt == "auto" else "lower solver.dt"

    def advice(self) -> str:
        """What to change first, and what the figures alone do not tell."""
        return " ".join([self.numerical_advice(), *self.physical.advice()]).strip()

    def numerical_advice(self) -> str:
        report, sentences = self._report, []
        if self.step is not None:
            need = "for more accuracy, " if self.verdict == RELIABLE else ""
            if not (self.largest == "fit" and report and report.verdict != RELIABLE):
                remedy = f"; {need}{self._remedy(self.largest)}"
            else:
                remedy = ""  # the report's advice has it
            sentences.append(f"Most of the numerical error is the {self.largest}'s{remedy}.")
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
            sentences.append("The step's error was not measured; `kbetui check` does that.")
        return " ".join(filter(None, sentences))


def _figure(error: float) -> str:
    return f"{error:.1e}" if error else "0"


class _Solved(TwoTime, Protocol):
    compression: float
    memory_errors: MemoryErrors


def assess(
    config: Config,
    solved: _Solved,
    measured: Mapping[str, MeasuredError],
    report: Report | None,
    points: int,
    obstacle: str = "",
) -> Accuracy:
    """For a window that is extrapolated to `points`, and the errors that its checks have found."""
    fit = report.errors.decisive if report else 0.0
    if not is_solvable(config):
        return Accuracy(None, None, None, fit, report)
    found = {part: measured[part].overall(points) for part in PARTS if part in measured}
    lost = max(STORAGE_LOSS * solved.compression, found.get("compression", 0))
    forgotten = max(solved.memory_errors.overall(points), found.get("memory", 0))
    physical = PhysicalErrors(config, solved, measured, points)
    return Accuracy(found.get("step"), lost, forgotten, fit, report, config, obstacle, physical)
