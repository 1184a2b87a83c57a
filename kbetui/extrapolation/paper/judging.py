"""Choosing among the paper's schemes and estimating their error, with `auto` as the baseline."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from kbetui.common.twotime import inside, line_blocks
from kbetui.extrapolation.accuracy.agreement import Agreement
from kbetui.extrapolation.accuracy.mesh import ErrorMesh
from kbetui.extrapolation.accuracy.summaries import DIAGONAL, Estimate, Summary, distance
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.paper.extrapolant import PaperExtrapolant
from kbetui.extrapolation.paper.schemes import ChunkLines, finished, fit_chunk, validation_fit

# A subdiagonal or a line may cost a fit, so a long window compares only some.
_ALL_COMPARED_BELOW = 250  # time points
_COMPARED_STRIDE = 4


def _estimates(
    extrapolant: PaperExtrapolant, baselines: Sequence[Summary], mesh: ErrorMesh
) -> list[Estimate]:
    lines = extrapolant.lines_by_k(range(len(baselines)), mesh.starts, mesh.lags)
    estimates = []
    for values, baseline in zip(mesh.masked(lines)[:, None], baselines, strict=True):
        known = baseline.estimate
        error, spectrum = distance(mesh, extrapolant.entries, values - known.values)
        error += known.error
        spectrum += known.spectrum_error
        estimates.append(Estimate(values, error, mesh.by_time(values), spectrum))
    return estimates


def _held_out(solved: ChunkLines, validation: PaperExtrapolant) -> Agreement:
    """The agreement of a validation fit with the held-out data, as (k, ...)."""
    momenta, points, lags_read = solved.values.shape
    stride = 1 if points < _ALL_COMPARED_BELOW else _COMPARED_STRIDE
    agreement = Agreement.empty((momenta,), points)

    def compare(all_starts: np.ndarray, lags: np.ndarray, seen_points: int) -> None:
        if not len(lags):
            return
        for block in line_blocks(len(all_starts), 4 * momenta * len(lags)):
            starts = all_starts[block]
            unseen = inside(starts, lags, points) & ~inside(starts, lags, seen_points)
            fitted = np.where(unseen, validation.lines_by_k(range(momenta), starts, lags), 0)
            agreement.add(solved.values[:, starts[:, None], lags] * unseen, fitted, starts, lags)

    params = validation.params
    if params.scheme == "direct":
        compare(np.arange(0, points, stride), np.arange(lags_read), params.window)
    else:
        compare(np.arange(params.m1, points), np.arange(0, params.m2, stride), params.window)
        # Step 2 has seen no lag from m2 on.
        compare(np.arange(0, points - params.m2, stride), np.arange(params.m2, lags_read), 0)
    return agreement


def fit_and_summarise(
    solved: ChunkLines,
    candidates: Sequence[Hyperparameters],
    baselines: Sequence[Summary],
    mesh: ErrorMesh,
    progress: Callable[[float], None],
) -> tuple[PaperExtrapolant, list[Summary]]:
    """The fit of the candidate that is closest to the baselines, and its summary at each k."""
    fits = [fit_chunk(solved, params, mesh.target) for params in candidates]
    judged = [_estimates(fit, baselines, mesh) for fit in fits]
    errors = [sum(estimate.error.sum() for estimate in at_each_k) for at_each_k in judged]
    best = errors.index(min(errors))
    extrapolant, estimates = fits[best], judged[best]
    agreement = _held_out(solved, validation_fit(solved, extrapolant))
    outer = extrapolant.lines_by_k(range(len(baselines)), mesh.diagonal_times[1], DIAGONAL)[..., 0]
    summaries = [
        replace(
            baseline,
            params=extrapolant.params,
            estimate=estimates[k],
            diagonals=(baseline.diagonals[0], outer[[k]]),
            held_out=Agreement(agreement.by_lag[[k]], agreement.by_start[[k]]),
        ).slim()
        for k, baseline in enumerate(baselines)
    ]
    return finished(extrapolant, progress), summaries
