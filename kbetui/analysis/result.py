"""What is known of a solved window and one fit of it: the spectrum and the report."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbesolver.parallel import Communicator
from kbetui.analysis.report import Report, entry_name, summarise_errors
from kbetui.analysis.scans import Scans
from kbetui.common.twotime import LESSER, TwoTime
from kbetui.config.schema import FitConfig
from kbetui.extrapolation.agreement import Agreement
from kbetui.extrapolation.driver import Extrapolation


@dataclass(frozen=True)
class Result:
    """`lag_sums` has the axes (kind, k, l), and `agreement` leads with (kind, a, b, k).

    Without extrapolation there is only the spectrum. The agreement is with the reference if
    there are `reference_lag_sums`, else with solved data held out of the fit.
    """

    config: FitConfig
    solved_points: int
    points: int
    lag_sums: np.ndarray
    report: Report | None = None
    agreement: Agreement | None = None
    reference_lag_sums: np.ndarray | None = None
    scans: Scans | None = None


def _solved_lag_sums(source: TwoTime, weights: np.ndarray, comm: Communicator) -> np.ndarray:
    grid = source.grid
    channels = list(np.ndindex(grid.kinds, grid.distinct))[comm.rank :: comm.size]
    sums = np.zeros((grid.kinds, grid.distinct, len(weights)), complex)
    for part in comm.allgather({c: source.channel(*c).lag_sums(weights) for c in channels}):
        for channel, values in part.items():
            sums[channel] = values
    return sums


def analyse(
    source: TwoTime,
    config: FitConfig,
    weights: np.ndarray,
    fitted: Extrapolation | None,
    comm: Communicator,
) -> Result:
    """`weights` is the spectrum's envelope. The report's checks are left empty."""
    grid, lag_sums = source.grid, _solved_lag_sums(source, weights, comm)
    if fitted is None:
        return Result(config, source.points, source.points, lag_sums)
    lag_sums += fitted.lag_sums
    with np.errstate(over="ignore"):
        spectrum_norm = grid.multiplicity @ (np.abs(lag_sums[LESSER]) ** 2).sum(axis=1)
    spectrum = np.sqrt(fitted.spectrum_error / np.clip(np.nan_to_num(spectrum_norm), 1e-100, 1e100))
    errors = summarise_errors(fitted.error, fitted.norm, float(spectrum), grid, source.points)
    choices = {}
    for part, recipe in fitted.recipes.items():
        group = "" if part.momenta == grid.distinct else f" k={part.k_begin}..{part.k_end - 1}"
        choices[entry_name((part.kind, part.a, part.b), grid) + group] = recipe.describe()
    report = Report(errors, {}, choices, fitted.moved, fitted.eigenvalues, fitted.seconds)
    return Result(config, source.points, fitted.error.shape[-1], lag_sums, report, fitted.held_out)
