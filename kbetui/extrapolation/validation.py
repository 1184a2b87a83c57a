"""Choosing a recipe for one part, and estimating its error, from solved data alone.

Every recipe is also fitted to the first 80 % of its window. That twin is scored on the solved
20 % that it has not seen, and its distance from the full fit over the whole target window shows
how far the fit still moves with more data. The distance from rival recipes shows the errors that
more data would not cure.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kbetui.common.twotime import inside, line_blocks, sum_lines
from kbetui.extrapolation.agreement import Agreement
from kbetui.extrapolation.candidates import witness_recipes
from kbetui.extrapolation.model import PartModel
from kbetui.extrapolation.recipe import Recipe
from kbetui.extrapolation.schemes import Samples, fit_part

TWIN_WINDOW = 0.8
_FINALISTS = 3
_PROBE_LINES = 24
_PROBE_MOMENTA = 4
_HELD_OUT_LINES = 10
_RIVAL_MARGIN = 4
_SAFETY = 1.8
_HUGE = 1e100  # stands for the distance of a fit that overflowed


@dataclass(frozen=True)
class PartEstimate:
    """Squared errors and norms, summed over k with its multiplicity."""

    error_by_time: np.ndarray
    norm_by_time: np.ndarray
    spectrum_error: float  # of the lag sums
    held_out: Agreement


def _spread(count: int, end: int) -> np.ndarray:
    """One index from each of `count` equal stretches, at offsets that no oscillation matches."""
    places = np.arange(count)
    return np.unique(((places + (0.5 + 0.618 * places) % 1) * end / count).astype(int))


def _squares(values: np.ndarray) -> np.ndarray:
    return np.fmin(np.abs(values) ** 2, _HUGE)


def _by_time(terms: np.ndarray, starts: np.ndarray, points: int) -> np.ndarray:
    times = starts[:, None] + np.arange(terms.shape[-1])
    return np.bincount(times.ravel(), terms.ravel(), points)[:points]


class Validator:
    """`weights` is the envelope of the spectrum, `multiplicity` that of the part's k-points."""

    def __init__(
        self, samples: Samples, target: int, multiplicity: np.ndarray, weights: np.ndarray
    ) -> None:
        self._samples, self._target = samples, target
        self._multiplicity, self._weights = multiplicity, weights
        self._solved = samples.values.shape[1]
        count = samples.part.momenta
        self._all_k = list(range(count))
        self._some_k = (
            np.unique(np.linspace(count - 1, 0, _PROBE_MOMENTA).round()).astype(int).tolist()
        )
        self._starts, self._lags = _spread(_PROBE_LINES, target), np.arange(target)
        self._beyond = inside(self._starts, self._lags, target) & ~inside(
            self._starts, self._lags, self._solved
        )

    def choose(
        self, recipes: list[Recipe], progress: Callable[[float], None]
    ) -> tuple[PartModel, PartEstimate]:
        # Rivals that share the user's constraints would share their errors too.
        witnesses = witness_recipes(self._solved)
        unconstrained = witnesses[0] in recipes and len(recipes) > 1
        tried = recipes if unconstrained else list(dict.fromkeys(recipes + witnesses))
        twins, misses = {}, {}
        for recipe in tried:
            twins[recipe] = fit_part(self._samples, recipe.shortened(TWIN_WINDOW), self._target)
            misses[recipe] = self._held_out_error(twins[recipe]) + 1e-200
            progress(0.4 * len(twins) / len(tried))
        finalists = sorted(recipes, key=misses.__getitem__)[:_FINALISTS]
        rivals = finalists if unconstrained else witnesses
        models, probes, scores = {}, {}, {}
        for recipe in dict.fromkeys(finalists + rivals):
            models[recipe] = fit_part(self._samples, recipe, self._target)
            probes[recipe] = self._probe(models[recipe], self._some_k)
            if recipe in finalists:
                drift = probes[recipe] - self._probe(twins[recipe], self._some_k)
                scores[recipe] = misses[recipe] * _squares(drift).sum()
            progress(0.4 + 0.4 * len(models) / len({*finalists, *rivals}))
        best = min(scores, key=scores.__getitem__)
        # The distance from a much worse rival is mostly that rival's own error.
        distances = [
            (probes[best] - probes[rival])
            * min(_RIVAL_MARGIN * np.sqrt(misses[best] / misses[rival]), 1)
            for rival in rivals
            if rival != best
        ]
        # A twin of FK has a fit for every k and strip, which would cost a third of the whole.
        ks = self._some_k if best.scheme == "fk" else self._all_k
        return models[best], self._estimate(models[best], twins[best], ks, distances)

    def _probe(self, model: PartModel, ks: list[int]) -> np.ndarray:
        return np.where(self._beyond, model.lines(ks, self._starts, self._lags), 0)

    def _held_out(
        self, twin: PartModel, ks: list[int], starts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        lags = np.arange(min(self._samples.values.shape[2], self._solved - int(starts[0])))
        unseen = inside(starts, lags, self._solved) & ~inside(starts, lags, twin.recipe.window)
        truth = self._samples.values[np.array(ks)[:, None], starts, : len(lags)]
        return truth * unseen, np.where(unseen, twin.lines(ks, starts, lags), 0)

    def _held_out_error(self, twin: PartModel) -> float:
        starts = np.unique(np.linspace(0, self._solved - 2, _HELD_OUT_LINES).astype(int))
        return float(_squares(np.subtract(*self._held_out(twin, self._some_k, starts))).sum())

    def _measures(self, difference: np.ndarray, ks: list[int]) -> Iterator[np.ndarray]:
        """The squared size of probed lines, by time and in the spectrum, scaled to all lines."""
        shares = self._multiplicity[ks] * self._multiplicity.sum() / self._multiplicity[ks].sum()
        spacing = self._target / len(self._starts)
        yield spacing * _by_time(
            np.tensordot(shares, _squares(difference), 1), self._starts, self._target
        )
        lag_sums = spacing * sum_lines(difference, self._starts, self._weights)
        yield shares @ _squares(lag_sums).sum(axis=1)

    def _estimate(
        self, model: PartModel, twin: PartModel, ks: list[int], others: list[np.ndarray]
    ) -> PartEstimate:
        fitted = self._probe(model, self._all_k)
        drift = self._measures(fitted[ks] - self._probe(twin, ks), ks)
        distances = zip(*(self._measures(other, self._some_k) for other in others), strict=True)
        by_time, spectrum = (
            _SAFETY**2 * (own + np.mean(rivals, axis=0)) / 2
            for own, rivals in zip(drift, distances, strict=True)
        )
        norm = next(self._measures(fitted, self._all_k))
        agreement = Agreement.empty((len(self._all_k),), self._solved)
        for starts in line_blocks(self._solved, len(self._all_k) * self._solved):
            solved = np.tensordot(self._multiplicity, _squares(self._samples.values[:, starts]), 1)
            norm += _by_time(solved, starts, self._target)
            agreement.add(*self._held_out(twin, self._all_k, starts), starts)
        return PartEstimate(by_time, norm, float(spectrum), agreement)
