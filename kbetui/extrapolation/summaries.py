"""What the ranks tell each other of their fits: errors, norms and equal-time values."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kbetui.common.twotime import LESSER, Entry, inside, line_blocks
from kbetui.extrapolation.agreement import Agreement
from kbetui.extrapolation.compact import Fitted
from kbetui.extrapolation.modes import squares
from kbetui.extrapolation.parts import PartModel
from kbetui.extrapolation.probe import Probe
from kbetui.extrapolation.recipe import Recipe
from kbetui.extrapolation.schemes import PartLines, finished, fit_part, fit_twin
from kbetui.extrapolation.validation import Estimate, distance

_DIAGONAL = np.zeros(1, int)
_COMPARED_STRIDE = 4


@dataclass(frozen=True)
class Summary:
    """Of some entries at one k, with which every array leads.

    `diagonals` are G(t, t) at the probe's `diagonal_times`.
    """

    k: int
    entries: tuple[Entry, ...]
    recipe: Recipe
    estimate: Estimate
    solved_norm: np.ndarray
    diagonals: tuple[np.ndarray, np.ndarray]
    held_out: Agreement | None = None

    def by_entry(self) -> Iterator[Summary]:
        whole = self.estimate
        shares = np.array([kind == LESSER and a == b for kind, a, b in self.entries], float)
        shares *= whole.spectrum_error / max(shares.sum(), 1)
        for place, entry in enumerate(self.entries):
            row, (inner, outer) = [place], self.diagonals
            estimate = Estimate(whole.values[row], whole.error[row], whole.norm[row], shares[place])
            diagonals = inner[row], outer[row]
            yield Summary(self.k, (entry,), self.recipe, estimate, self.solved_norm[row], diagonals)

    def slim(self) -> Summary:
        """Without the values on the probe, which only a witness needs."""
        return replace(self, estimate=replace(self.estimate, values=np.zeros(0)))


def summarise(fit: Fitted, probe: Probe) -> Summary:
    samples, (inner, outer) = fit.samples, probe.diagonal_times
    k, entries, points = samples.k, samples.entries, samples.points
    norm = np.zeros(len(entries))
    for starts in line_blocks(points, 16 * len(entries) * points):
        norm += squares(samples.rectangle(starts, np.arange(starts[0], points))).sum(axis=(1, 2))
    solved, fitted = samples.lines(inner, _DIAGONAL), fit.model.lines(k, entries, outer, _DIAGONAL)
    return Summary(
        k, entries, fit.model.recipe, fit.estimate, norm, (solved[..., 0], fitted[..., 0])
    )


def _estimates(model: PartModel, witnesses: Sequence[Summary], probe: Probe) -> list[Estimate]:
    lines = model.lines_by_k(range(len(witnesses)), probe.starts, probe.lags)
    estimates = []
    for values, witness in zip(probe.masked(lines)[:, None], witnesses, strict=True):
        known = witness.estimate
        error, spectrum = distance(probe, model.entries, values - known.values)
        estimates.append(
            Estimate(
                values, error + known.error, probe.by_time(values), spectrum + known.spectrum_error
            )
        )
    return estimates


def _held_out(solved: PartLines, twin: PartModel) -> Agreement:
    """As (k, ...). A subdiagonal or line may cost a fit, so a long window compares only some."""
    (count, points, width), recipe = solved.values.shape, twin.recipe
    agreement, stride = Agreement.empty((count,), points), 1 if points < 250 else _COMPARED_STRIDE
    near = 0 if recipe.scheme == "direct" else recipe.m2
    seen = recipe.window if recipe.scheme == "direct" else 0  # step 2 sees no lag from m2 on
    for all_starts, lags, window in (
        (np.arange(recipe.m1, points), np.arange(0, near, stride), recipe.window),
        (np.arange(0, points - near, stride), np.arange(near, width), seen),
    ):
        for block in line_blocks(len(all_starts) if len(lags) else 0, 4 * count * len(lags)):
            starts = all_starts[block]
            unseen = inside(starts, lags, points) & ~inside(starts, lags, window)
            fitted = np.where(unseen, twin.lines_by_k(range(count), starts, lags), 0)
            agreement.add(solved.values[:, starts[:, None], lags] * unseen, fitted, starts, lags)
    return agreement


def fit_and_summarise(
    solved: PartLines,
    recipes: Sequence[Recipe],
    witnesses: Sequence[Summary],
    probe: Probe,
    progress: Callable[[float], None],
) -> tuple[PartModel, list[Summary]]:
    """The best of these paper's schemes, judged by its distance from a witness at each k."""
    models = [fit_part(solved, recipe, probe.target) for recipe in recipes]
    judged = ((model, _estimates(model, witnesses, probe)) for model in models)
    model, estimates = min(judged, key=lambda both: sum(e.error.sum() for e in both[1]))
    agreement = _held_out(solved, fit_twin(solved, model))
    outer = model.lines_by_k(range(len(witnesses)), probe.diagonal_times[1], _DIAGONAL)[..., 0]
    summaries = [
        replace(
            witness,
            recipe=model.recipe,
            estimate=estimates[k],
            diagonals=(witness.diagonals[0], outer[[k]]),
            held_out=Agreement(agreement.by_lag[[k]], agreement.by_start[[k]]),
        ).slim()
        for k, witness in enumerate(witnesses)
    ]
    return finished(model, progress), summaries
