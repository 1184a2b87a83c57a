"""How far the grid is from an infinite crystal, and the approximation from the exact solution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from kbetui.analysis.doubts import approximation_doubts, recurrence
from kbetui.analysis.measured_error import MeasuredError
from kbetui.analysis.report import RELIABLE, RELIABLE_BELOW, grade
from kbetui.common.twotime import TwoTime
from kbetui.common.units import spoken
from kbetui.config.problem import needed_checks, system_of
from kbetui.config.schema import CHECKS, Config

APPROXIMATION = "approximation: "  # with a self-energy, names the distance from that one
# Times the cells in each direction: fewer would tell little, and no power law holds for more.
_LEAST_GAIN, _MOST_GAIN = 1.5, 3


def approximations(measured: Mapping[str, MeasuredError]) -> dict[str, MeasuredError]:
    """The distances from the other self-energies, by their names."""
    return {one.label: one for part, one in measured.items() if part.startswith(APPROXIMATION)}


def _figure(error: float) -> str:
    return f"{error:.2f}" if error >= 0.095 else f"{error:.1e}"


@dataclass(frozen=True)
class PhysicalErrors:
    """For a solved window that is extrapolated to `points`. An import has none of these."""

    config: Config | None = None
    solved: TwoTime | None = None
    measured: Mapping[str, MeasuredError] = field(default_factory=dict)
    points: int = 0

    def _figure_of(self, check: str, errors: list[MeasuredError]) -> float | None:
        if self.config and check not in needed_checks(self.config, CHECKS):
            return 0.0
        return max((error.overall(error.compared) for error in errors), default=None)

    @cached_property
    def grid(self) -> float | None:
        return self._figure_of("grid", [self.measured["grid"]] if "grid" in self.measured else [])

    @cached_property
    def approximation(self) -> float | None:
        return self._figure_of("approximation", list(approximations(self.measured).values()))

    @property
    def is_guide(self) -> bool:
        return bool(approximations(self.measured).keys() - {"exact"})

    def phrases(self) -> dict[str, str]:
        """A few words on each of the two."""
        phrases = {}
        for name, error in (("grid", self.grid), ("approximation", self.approximation)):
            known = f"{name} {_figure(error)}" if error else f"no {name} error"
            phrases[name] = f"{name} not checked" if error is None else known
        phrases["approximation"] += " (a guide)" * self.is_guide
        return phrases

    def brief(self) -> str:
        """For a narrow column that is headed by the two names."""
        if self.grid is None and self.approximation is None:
            return "not checked"
        errors = self.grid, self.approximation
        return "/".join("?" if x is None else f"{x:.0e}" if x else "0" for x in errors)

    def summary(self) -> str:
        if self.grid is None and self.approximation is None:
            return "grid and approximation not checked"
        text = ", ".join(self.phrases().values())
        ends = [one.compared for one in approximations(self.measured).values()]
        if self.solved and (self.grid or self.approximation):
            end = min([self.solved.points, *ends])
            text += f" up to t = {self.solved.grid.time(end - 1):g}" * (end < self.points)
        return text

    @cached_property
    def _recurrence(self) -> tuple[float, float]:
        assert self.config and self.solved
        return recurrence(
            system_of(self.config), self.solved, self.solved.grid.time(self.points - 1)
        )

    def _better_grid(self) -> str:
        """One that no particle goes round while G lives, or larger by the error's power law."""
        assert self.config
        system, (round_trip, lives) = system_of(self.config), self._recurrence
        if system.interaction.is_exact:
            return "a larger grid with another self-energy"
        by_error = min(math.sqrt((self.grid or 0) / RELIABLE_BELOW), _MOST_GAIN)
        gain = max(lives / round_trip, by_error, _LEAST_GAIN)
        sides = zip(system.lattice.grid, system.joined_directions, strict=True)
        return f"lattice.grid = {[math.ceil(gain * n) if joined else n for n, joined in sides]}"

    @cached_property
    def grid_doubts(self) -> list[str]:
        """Unless the grid was checked on all the times that are shown."""
        if not (self.config and self.solved) or self.grid == 0:
            return []
        if self.grid is not None and (
            self.points == self.solved.points or grade(self.grid) != RELIABLE
        ):
            return []
        round_trip, lives = self._recurrence
        if lives <= round_trip:
            return []
        time = spoken(round_trip, "time", 3) if self.config.has_units else f"{round_trip:.3g}"
        return [
            f"Particles cross the grid by t = {time}, before G decays; take "
            f"{self._better_grid()}, or set lattice.finite if you mean this lattice."
        ]

    @cached_property
    def doubts(self) -> list[str]:
        """The plain causes of an error, as far as no check has measured it."""
        if not (self.config and self.solved):
            return []
        system, t_max = system_of(self.config), self.solved.grid.time(self.points - 1)
        doubts = list(self.grid_doubts)
        if self.approximation is None or self.is_guide:
            doubts += approximation_doubts(system, t_max)
        return doubts

    @property
    def _is_ansatz(self) -> bool:
        return bool(self.config and system_of(self.config).gkba)

    def large(self) -> list[str]:
        """A sentence on each measured error that is not small."""
        sentences = []
        if self.grid and grade(self.grid) != RELIABLE:
            text = f"The grid causes an error of about {_figure(self.grid)}"
            sentences.append(f"{text}; take {self._better_grid()}.")
        if self.approximation and self._is_ansatz and grade(self.approximation) != RELIABLE:
            text = f"The GKBA's change of the occupations is {_figure(self.approximation)} from"
            sentences.append(f"{text} that of the {next(iter(approximations(self.measured)))}.")
        elif self.approximation and grade(self.approximation) != RELIABLE:
            text = f"G is {_figure(self.approximation)} from "
            others = "that of other self-energies, and may be much farther from the truth."
            sentences.append(text + (others if self.is_guide else "the exact solution."))
        return sentences

    def advice(self) -> list[str]:
        missing = [name for name in CHECKS[1:] if self.config and getattr(self, name) is None]
        sentences = self.large() + self.doubts
        if (
            self.config
            and "approximation" in missing
            and not (system_of(self.config).interaction.is_given or self._is_ansatz)
        ):
            missing.remove("approximation")
            sentences.append("No check can judge the approximation of a bath.")
        if self.config and "approximation" in missing and system_of(self.config).impurities:
            missing.remove("approximation")
            sentences.append("No check can judge NCA, except on a lattice small enough for exact.")
        how = f"`kbetui check` measures the error of the {' and the '.join(missing)}."
        return sentences + [how] * bool(missing)
