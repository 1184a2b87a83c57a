"""How a session got to its last time: by solving, cutting the memory, or fitting."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from kbesolver.snapshot import Cut
from kbetui.common.twotime import Grid


@dataclass(frozen=True)
class Route:
    """All are times.

    Attributes
    ----------
    solved, target : the end of the solved window, and of the extrapolated one.
    first_cut : when the memory was first cut; None if all was kept.
    shortest, longest : the least and the most that was remembered from then on.
    """

    solved: float
    target: float
    first_cut: float | None = None
    shortest: float | None = None
    longest: float | None = None

    @classmethod
    def of(cls, grid: Grid, cuts: Sequence[Cut], solved: int, points: int) -> Route:
        times = [grid.time(solved - 1), grid.time(points - 1)]
        if cuts:
            ends = [*(cut.row for cut in cuts[1:]), solved - 1]
            longest = max(end - cut.horizon for cut, end in zip(cuts, ends, strict=True))
            shortest = min(cut.row - cut.horizon for cut in cuts)
            times += [grid.time(cuts[0].row), grid.dt * shortest, grid.dt * longest]
        return cls(*(round(time, 12) for time in times))

    @property
    def name(self) -> str:
        """One of "solve", "cut", "fit" and "cut and fit"."""
        ways = ["cut"] * (self.first_cut is not None) + ["fit"] * (self.target > self.solved)
        return " and ".join(ways) or "solve"

    def memory(self) -> str:
        if self.first_cut is None:
            return "all"
        lengths = f"between {self.shortest:.3g} and {self.longest:.3g}"
        return f"cut to {lengths} from t = {self.first_cut:g} on"

    def describe(self) -> str:
        memory = "all memory" if self.first_cut is None else f"the memory {self.memory()}"
        fitted = f", and extrapolated to t = {self.target:g}" if self.target > self.solved else ""
        return f"solved to t = {self.solved:g} with {memory}{fitted}"

    def as_dict(self) -> dict[str, Any]:
        return {"name": self.name, **vars(self)}
