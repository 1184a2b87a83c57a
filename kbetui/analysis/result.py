"""One analysis of a solved window: the fits, their error estimate and the spectrum."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kbesolver.parallel import Communicator
from kbetui.analysis.report import Report, entry_name, summarise_errors
from kbetui.analysis.scans import Scans
from kbetui.analysis.spectrum import envelope
from kbetui.common.twotime import LESSER, Grid, TwoTime
from kbetui.config.derived import target_points
from kbetui.config.schema import FitConfig
from kbetui.extrapolation.agreement import Agreement
from kbetui.extrapolation.candidates import candidate_recipes
from kbetui.extrapolation.model import PartModel
from kbetui.extrapolation.parts import affordable, fit_and_validate, split_into_parts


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
    noise: float,
    comm: Communicator,
    progress: Callable[[float], None],
) -> tuple[Result, list[PartModel]]:
    """The result, on every rank, and this rank's models. The report's checks are left empty."""
    started, grid, solved = time.monotonic(), source.grid, source.points
    target = target_points(config, grid, solved)
    weights = envelope(config.spectrum, grid, target)
    result = Result(config, solved, target, _solved_lag_sums(source, weights, comm))
    if target == solved:
        return result, []

    recipes = affordable(candidate_recipes(config.extrapolation, solved))
    mine = split_into_parts(grid, recipes, solved)[comm.rank :: comm.size]
    models: list[PartModel] = []
    summaries = []
    for part in mine:
        fitted = fit_and_validate(
            source,
            part,
            recipes,
            target,
            weights,
            noise,
            lambda done: progress((len(models) + done) / len(mine)),
        )
        models.append(fitted.model)
        fits = [*fitted.model.first, *fitted.model.second]
        counts = sum(fit.moved for fit in fits), sum(len(fit.eigenvalues) for fit in fits)
        summaries.append((part, fitted.model.recipe, fitted.estimate, fitted.lag_sums, counts))
    everyone = sorted((s for rank in comm.allgather(summaries) for s in rank), key=lambda s: s[0])
    return _merge(result, everyone, grid, time.monotonic() - started), models


def _merge(result: Result, summaries: list[Any], grid: Grid, seconds: float) -> Result:
    entries = grid.kinds, grid.orbitals, grid.orbitals
    error, norm = np.zeros((2, *entries, result.points))
    agreement = Agreement.empty((*entries, grid.distinct), result.solved_points)
    spectrum_error, choices, counts = 0.0, {}, np.zeros(2, int)
    for part, recipe, estimate, lag_sums, part_counts in summaries:
        entry, ks = (part.kind, part.a, part.b), slice(part.k_begin, part.k_end)
        error[entry] += estimate.error_by_time
        norm[entry] += estimate.norm_by_time
        agreement.insert((*entry, ks), estimate.held_out)
        counts += part_counts
        group = "" if part.momenta == grid.distinct else f" k={part.k_begin}..{part.k_end - 1}"
        choices[entry_name(entry, grid) + group] = recipe.describe()
        if lag_sums is not None:
            result.lag_sums[part.kind, ks] += lag_sums
            spectrum_error += estimate.spectrum_error * (part.kind == LESSER)
    with np.errstate(over="ignore"):
        spectrum_norm = grid.multiplicity @ (np.abs(result.lag_sums[LESSER]) ** 2).sum(axis=1)
    spectrum = float(np.sqrt(spectrum_error / np.clip(np.nan_to_num(spectrum_norm), 1e-100, 1e100)))
    errors = summarise_errors(error, norm, spectrum, grid, result.solved_points)
    report = Report(errors, {}, choices, int(counts[0]), int(counts[1]), seconds)
    return replace(result, report=report, agreement=agreement)
