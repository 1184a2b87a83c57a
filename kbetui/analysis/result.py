"""What is known of a solved window and one fit of it: the spectrum and the report."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from kbesolver import System
from kbesolver.observables import Observables
from kbesolver.parallel import Communicator, own_share
from kbesolver.snapshot import LESSER
from kbetui.analysis.checks import physics_checks
from kbetui.analysis.report import Growth, Report, entry_name, summarise_errors
from kbetui.analysis.rising import find_rising
from kbetui.analysis.scans import Scans
from kbetui.common.gathering import gather_dicts
from kbetui.common.twotime import TwoTime
from kbetui.config.schema import FitConfig
from kbetui.extrapolation.accuracy.agreement import Agreement
from kbetui.extrapolation.accuracy.sums import time_bins
from kbetui.extrapolation.driver import Extrapolation
from kbetui.extrapolation.hyperparameters import Hyperparameters

_DRIFT_PER_PHASE = 5  # the relative drift of G, over that of the energy times dt


@dataclass(frozen=True)
class Result:
    """A fit's spectrum and report. `lag_sums` is (kind, k, l), `agreement` (kind, a, b, k, ...).

    Without extrapolation there is only the spectrum, unless the window gives that at once. The
    agreement is with the reference if there are `reference_lag_sums`, else with solved data held
    out of the fit.
    """

    config: FitConfig
    solved_points: int
    points: int
    lag_sums: np.ndarray
    report: Report | None = None
    agreement: Agreement | None = None
    reference_lag_sums: np.ndarray | None = None
    scans: Scans | None = None
    obstacle: str = ""  # why long times are costly for this model, where that was asked


def solved_lag_sums(source: TwoTime, weights: np.ndarray, comm: Communicator) -> np.ndarray:
    grid = source.grid
    mine = own_share(grid.distinct, comm)
    source.fetch(mine)
    own = {
        (kind, k): source.channel(kind, k).lag_sums(weights)
        for kind in range(grid.kinds)
        for k in mine
    }
    sums = np.zeros((grid.kinds, grid.distinct, len(weights)), complex)
    for channel, values in gather_dicts(own, comm).items():
        sums[channel] = values
    return sums


def _most_used(used: list[Hyperparameters]) -> str:
    (params, count), *others = Counter(used).most_common()
    return params.describe() + (f" at {count} of {len(used)} k" if others else "")


def _unseen_errors(trend: float, drive_ends: float | None, solved: int, target: int) -> np.ndarray:
    """What no fit can follow, by stretch of time: a coming drive, and the solver's own drift."""
    steps = time_bins(solved, target)[1:] - solved
    if drive_ends is not None:
        return np.ones(len(steps))
    return np.minimum(_DRIFT_PER_PHASE * abs(trend) * steps, 1)


def _growth(fitted: Extrapolation, stabilized: bool) -> Growth:
    if not fitted.growth_confirmed:
        return "none"
    kept = any(params.growth for used in fitted.params.values() for params in used)
    return "followed" if kept or not stabilized else "flattened"


def analyse(
    source: TwoTime,
    config: FitConfig,
    weights: np.ndarray,
    fitted: Extrapolation | None,
    comm: Communicator,
    drive_ends: float | None = None,
    seen: Observables | None = None,
    system: System | None = None,
    driven: int = 0,
) -> Result:
    """The result of a fit, or of the solved window alone. `weights` is the spectrum's envelope.

    The `system` is given if `source` has all its k. Its drives act on `driven` points.
    """
    grid, solved = source.grid, source.points
    lag_sums = solved_lag_sums(source, weights, comm)
    if fitted is None:
        return Result(config, solved, solved, lag_sums)
    lag_sums += fitted.lag_sums
    with np.errstate(over="ignore", invalid="ignore"):
        norm = grid.multiplicity @ (np.abs(lag_sums[LESSER]) ** 2).sum(axis=1)
        spectrum = np.sqrt(fitted.spectrum_error / np.clip(np.nan_to_num(norm), 1e-100, 1e100))
    checks = physics_checks(fitted.diagonals[0], fitted.diagonals[1], grid, fitted.target / solved)
    if seen and not seen.keeps_number:
        checks.pop("number", None)
    trend = seen.energy_trend / max(grid.orbitals / 2, 1) if seen else 0.0
    shares = _unseen_errors(grid.dt * trend, drive_ends, solved, fitted.target)
    later, ends = -1j * fitted.diagonals[1][LESSER], time_bins(solved, fitted.target)[1:]
    with np.errstate(over="ignore", invalid="ignore"):
        rising = find_rising(source, later, system, driven, ends, comm)
    shares = np.maximum(shares, rising.sizes) if rising else shares
    errors, share = fitted.errors.with_share(shares)
    spectrum = np.hypot(spectrum, share)
    report = Report(
        summarise_errors(errors, float(spectrum), source, solved, fitted.target),
        checks,
        {entry_name(entry, grid): _most_used(used) for entry, used in fitted.params.items()},
        fitted.moved,
        fitted.eigenvalues,
        fitted.seconds,
        drive_ends=drive_ends,
        growth=_growth(fitted, config.extrapolation.stabilize),
        rising=rising and f"{rising.name} is {rising.size:.1g}",
    )
    return Result(config, solved, fitted.target, lag_sums, report, fitted.held_out)
