"""The summary of one extrapolation: its errors, checks, choices and verdict."""

import math
from dataclasses import dataclass, field
from typing import Final, Literal

import numpy as np

from kbetui.analysis.checks import CHECKS
from kbetui.common.limits import RELIABLE_BELOW, UNRELIABLE_FROM
from kbetui.common.twotime import KINDS, Grid, TwoTime, component_name
from kbetui.events import Verdict
from kbetui.extrapolation.accuracy.sums import ErrorSums, time_bins

RELIABLE: Final = "reliable"
ROUGH: Final = "rough"
UNRELIABLE: Final = "unreliable"
_FADED = 1e-4  # a G that has fallen to this share of its mean square counts as gone

Growth = Literal["none", "followed", "flattened"]


@dataclass(frozen=True)
class Errors:
    """Relative L2 errors over t >= t' and all k; `by_time` is for the rows near `times`.

    `extrapolated` has G^< and G^> past the solved window alone. The others include the window.
    """

    overall: float
    components: dict[str, float]
    spectrum: float
    times: list[float]
    by_time: list[float]
    extrapolated: dict[str, float] = field(default_factory=dict)

    @property
    def decisive(self) -> float:
        """The largest error, so that neither the solved times nor a large G^> can hide one."""
        return max([self.overall, *self.extrapolated.values()])


@dataclass(frozen=True)
class Report:
    """How good a fit is. `drive_ends` is the end of a drive that outlasts the solved window.

    `rising` names a small part of rho that still grows when the window ends, and its size.
    """

    estimate: Errors
    checks: dict[str, float]
    choices: dict[str, str]
    moved_eigenvalues: int
    eigenvalues: int
    seconds: float
    true_error: Errors | None = None
    drive_ends: float | None = None
    growth: Growth = "none"
    rising: str | None = None

    @property
    def errors(self) -> Errors:
        """The true errors where they were measured, else their estimate."""
        return self.true_error or self.estimate

    @property
    def failed_checks(self) -> list[str]:
        """The checks that are violated by more than the error can explain."""
        allowed = min(max(10 * self.errors.overall, 1e-3), UNRELIABLE_FROM)
        return [name for name, value in self.checks.items() if value > allowed]

    @property
    def poor_components(self) -> list[str]:
        """The unreliable entries. A faint one may be the signal, and it feeds the others."""
        return [name for name, e in self.errors.components.items() if grade(e) == UNRELIABLE]

    @property
    def judged_error(self) -> float:
        """The error that the verdict and `extrapolation.tolerance` go by."""
        if self.drive_ends is not None:
            return math.inf
        is_in_doubt = self.poor_components or (self.rising and not self.true_error)
        least = RELIABLE_BELOW if is_in_doubt else 0.0
        return max(least, self.errors.decisive, *(self.checks[n] for n in self.failed_checks))

    @property
    def verdict(self) -> Verdict:
        return grade(self.judged_error)

    def headline(self) -> str:
        if self.drive_ends is not None and not self.true_error:
            return f"{self.verdict}: the drive outlasts the solved window"
        known = "true" if self.true_error else "estimated"
        return f"{self.verdict}: {known} error {self.errors.decisive:.1e}{self.reservation()}"

    def reservation(self) -> str:
        """Why the verdict is worse than the error, as the end of a headline."""
        if self.verdict == grade(self.errors.decisive) or self.drive_ends is not None:
            return ""
        if self.rising and not self.poor_components:
            return ", but something small still grows"
        return ", but a check fails" if self.failed_checks else ", but not in every component"

    def reasons(self) -> list[str]:
        """What the error alone does not tell."""
        sentences, trusted = [], self.verdict == RELIABLE
        if self.drive_ends is not None:
            sentences.append(
                f"The drive acts until t = {self.drive_ends:.4g}, past the solved window."
            )
        if self.rising:
            sentences.append(f"When the window ends, {self.rising} and still growing.")
        if self.growth == "followed":
            limit = "" if trusted else ", but cannot tell what will limit it"
            sentences.append(f"G grows inside the window. The fit follows that{limit}.")
        elif self.growth == "flattened" and not trusted:
            sentences.append("G grows inside the window, and this fit flattens that.")
        if self.failed_checks:
            sentences.append(f"Violated: {', '.join(CHECKS[c] for c in self.failed_checks)}.")
        if (poor := self.poor_components) and self.verdict != UNRELIABLE:
            more = f" and {len(poor) - 4} more" if len(poor) > 4 else ""
            sentences.append(f"Unreliable on their own: {', '.join(poor[:4])}{more}.")
        return sentences

    def advice(self) -> str:
        use = {
            RELIABLE: [],
            ROUGH: ["Good for shapes and peak positions only. A longer window is more accurate."],
            UNRELIABLE: ["Do not use the extrapolated times. Solve a longer window."],
        }[self.verdict]
        return " ".join(self.reasons() + use)


def grade(error: float) -> Verdict:
    if error < RELIABLE_BELOW:
        return RELIABLE
    return ROUGH if error < UNRELIABLE_FROM else UNRELIABLE


def entry_name(entry: tuple[int, ...], grid: Grid) -> str:
    kind, a, b = entry
    return f"{KINDS[kind]}_{component_name(a, b, grid)}"


def _ratio(error: np.ndarray, norm: np.ndarray) -> np.ndarray:
    return np.sqrt(np.minimum(error, 1e200) / np.clip(norm, 1e-100, 1e200))


def summarise_errors(
    sums: ErrorSums, spectrum: float, source: TwoTime, solved: int, target: int
) -> Errors:
    grid, norm = source.grid, sums.extrapolated + sums.solved
    # An entry that is zero by symmetry holds round-off, which has no meaningful relative error.
    resolved = min(100 * source.noise, 1e-4) ** 2 * len(grid.unfolding) * target**2 / 2
    round_off = max(1e-24 * norm.sum(), min(resolved, 1e-8 * norm.sum()))
    by_entry = _ratio(sums.error, np.maximum(norm, round_off))
    components = {entry_name(index, grid): float(e) for index, e in np.ndenumerate(by_entry)}
    error = sums.error.sum(axis=(1, 2))
    beyond = sums.extrapolated.sum(axis=(1, 2))
    inner = sums.solved.sum(axis=(1, 2))
    faded = _FADED * inner * min((target / solved) ** 2 - 1, 1)
    by_kind = _ratio(error, np.maximum(beyond, np.maximum(faded, round_off)))
    bins = time_bins(solved, target)
    return Errors(
        float(_ratio(error.sum(), norm.sum())),
        components,
        spectrum,
        (grid.t_start + grid.dt * (bins[:-1] + bins[1:] - 1) / 2).tolist(),
        _ratio(error=sums.by_time[0], norm=sums.by_time[1]).tolist(),
        dict(zip(KINDS, by_kind.tolist(), strict=False)),
    )
