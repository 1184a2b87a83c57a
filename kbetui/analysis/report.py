"""The summary of one extrapolation: its errors, checks, choices and verdict."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

import numpy as np

from kbetui.analysis.checks import CHECKS
from kbetui.common.twotime import KINDS, Grid, component_name
from kbetui.events import Verdict

RELIABLE: Final = "reliable"
ROUGH: Final = "rough"
UNRELIABLE: Final = "unreliable"
RELIABLE_BELOW, UNRELIABLE_FROM = 1e-2, 5e-2
_TIME_BINS = 40


@dataclass(frozen=True)
class Errors:
    """Relative L2 errors over t >= t' and all k; `by_time` is for the rows near `times`."""

    overall: float
    components: dict[str, float]
    spectrum: float
    times: list[float]
    by_time: list[float]


@dataclass(frozen=True)
class Report:
    estimate: Errors
    checks: dict[str, float]
    choices: dict[str, str]
    moved_eigenvalues: int
    eigenvalues: int
    seconds: float
    true_error: Errors | None = None

    @property
    def failed_checks(self) -> list[str]:
        """Those violated by more than the estimate can explain."""
        allowed = min(max(10 * self.estimate.overall, 1e-3), UNRELIABLE_FROM)
        return [name for name, value in self.checks.items() if value > allowed]

    @property
    def verdict(self) -> Verdict:
        return grade(max([self.estimate.overall, *(self.checks[c] for c in self.failed_checks)]))

    def advice(self) -> str:
        sentences = {
            RELIABLE: [],
            ROUGH: ["Good for shapes and peak positions only. Solve a longer window for more."],
            UNRELIABLE: ["Do not use the extrapolated times. Solve a longer window."],
        }[self.verdict]
        poor = [name for name, e in self.estimate.components.items() if grade(e) == UNRELIABLE]
        if poor and self.verdict != UNRELIABLE:
            sentences.append(f"Unreliable on their own: {', '.join(poor)}.")
        if self.failed_checks:
            sentences.append(f"Violated: {', '.join(CHECKS[c] for c in self.failed_checks)}.")
        return " ".join(sentences)


def grade(error: float) -> Verdict:
    return RELIABLE if error < RELIABLE_BELOW else ROUGH if error < UNRELIABLE_FROM else UNRELIABLE


def entry_name(entry: tuple[int, ...], grid: Grid) -> str:
    kind, a, b = entry
    return f"{KINDS[kind]}_{component_name(a, b, grid)}"


def _ratio(error: np.ndarray, norm: np.ndarray) -> np.ndarray:
    return np.sqrt(np.minimum(error, 1e200) / np.clip(norm, 1e-100, 1e200))


def summarise_errors(
    error: np.ndarray, norm: np.ndarray, spectrum: float, grid: Grid, solved: int
) -> Errors:
    """From squared errors and norms with the axes (kind, a, b, t)."""
    # An entry that is zero by symmetry holds round-off, which has no meaningful relative error.
    totals = np.maximum(norm.sum(axis=-1), 1e-24 * norm.sum())
    components = {
        entry_name(index, grid): float(value)
        for index, value in np.ndenumerate(_ratio(error.sum(axis=-1), totals))
    }
    bins = np.unique(np.linspace(solved, error.shape[-1], _TIME_BINS + 1).astype(int))
    binned: Sequence[np.ndarray] = [
        np.add.reduceat(sums.sum(axis=(0, 1, 2)), bins[:-1]) for sums in (error, norm)
    ]
    times = grid.t_start + grid.dt * (bins[:-1] + bins[1:] - 1) / 2
    overall = float(_ratio(error.sum(), norm.sum()))
    return Errors(overall, components, spectrum, times.tolist(), _ratio(*binned).tolist())
