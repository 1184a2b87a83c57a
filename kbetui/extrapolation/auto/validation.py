"""Choosing a candidate for one family at one k, and estimating its error, from solved data alone.

Every candidate is first fitted to 80 % of its window. That twin is scored on the solved 20 % that it
has not seen, and the best two are fitted to the whole window. The winner's distance from its twin
shows how far it still moves with more data; its distance from the rival shows the errors that more
data would not cure.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from kbetui.common.twotime import TwoTime, inside, line_blocks
from kbetui.extrapolation.accuracy.agreement import Agreement
from kbetui.extrapolation.accuracy.mesh import ErrorMesh
from kbetui.extrapolation.accuracy.summaries import Estimate, distance
from kbetui.extrapolation.auto.exponents import Exponents
from kbetui.extrapolation.auto.patches import PatchExtrapolant
from kbetui.extrapolation.auto.pencils import PencilFitter
from kbetui.extrapolation.auto.products import ProductFitter
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.mode_fits.modes import squares
from kbetui.extrapolation.samples import Samples
from kbetui.extrapolation.spread import spread

SAFETY = 1.8  # the estimate, over the root mean square of the drift and the rival's distance
_HELD_OUT_LINES = 48  # that stand for all in a twin's score
_RIVAL_MARGIN = 4  # a rival counts in full while its twin misses at most this many times more
_ABOVE_ZERO = 1e-200  # added to what we divide by, as G may vanish
_GROWTH_PROOF = 5  # how much better growing modes must predict the held-out data
_LARGEST = 1.5  # no |G| of fermions exceeds 1, so growth past this cannot be followed
_FEWEST_LATE_LINES = 5  # whose mean is free of oscillations
_ALIGNED = 0.3  # the least cosine between the two changes that `_creep` compares
_CREEPING = 0.02  # of the change still to come, by which the limit has moved on since the twin
_SLOW = 2  # decay times in the window, up to which all the change still to come is in doubt
_GROWTH_DRIFT = 10  # a fit and its twin mistake slow growth in nearly the same way


def held_out(
    samples: Samples, twin: Extrapolant, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The solved and the twin's values where the twin has seen nothing, and their lags."""
    window = twin.params.window
    lags = np.arange(max(window - starts[-1], 0), samples.points - starts[0])
    unseen = inside(starts, lags, samples.points) & ~inside(starts, lags, window)
    fitted = twin.lines(samples.k, samples.entries, starts, lags)
    return samples.lines(starts, lags) * unseen, np.where(unseen, fitted, 0), lags


def held_out_agreement(samples: Samples, twin: Extrapolant) -> Agreement:
    agreement = Agreement.empty((len(samples.entries),), samples.points)
    unseen = samples.points - twin.params.window
    lines = samples.telling_lines()
    width = max(unseen, 1000) if len(lines) == samples.points else samples.points
    for places in line_blocks(len(lines), 20 * len(samples.entries) * width):
        truth, fitted, lags = held_out(samples, twin, lines[places])
        agreement.add(truth, fitted, lines[places], lags)
    return agreement


class Validator:
    """`shared` gives the exponents of step 1 for a candidate."""

    def __init__(
        self,
        source: TwoTime,
        samples: Samples,
        mesh: ErrorMesh,
        shared: Callable[[Hyperparameters], Exponents],
    ) -> None:
        self._source, self._samples, self._mesh, self._shared = source, samples, mesh, shared
        self._twins: dict[Hyperparameters, PatchExtrapolant] = {}
        self._misses: dict[Hyperparameters, float] = {}
        self._unseen_norm = 0.0
        self.growth_confirmed = False

    @cached_property
    def _swapped(self) -> tuple[Samples, list[int]]:
        """The entries (b, a), and where each of ours finds its own among them."""
        entries = [(kind, b, a) for kind, a, b in self._samples.entries]
        samples = self._samples
        if sorted(entries) != list(samples.entries):
            samples = Samples(self._source, samples.k, sorted(entries), held=0)
        return samples, [samples.entries.index(entry) for entry in entries]

    def _adjoint(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        swapped, order = self._swapped
        return swapped.rectangle(starts, times)[order]

    def _attempt(
        self, params: Hyperparameters, hopeless: float
    ) -> tuple[PatchExtrapolant | None, bool]:
        """The fit, unless it is `hopeless`, and whether its data called for growing modes."""
        if params.scheme == "products":
            products = ProductFitter(self._samples, params)
            return products.fit(self._adjoint, hopeless), products.saw_growth
        pencil = PencilFitter(self._samples, params)
        return pencil.fit(self._shared(replace(params, growth=False))), pencil.saw_growth

    def _fit(self, params: Hyperparameters) -> PatchExtrapolant:
        extrapolant, _ = self._attempt(params, np.inf)
        assert extrapolant is not None
        return extrapolant

    def _try(self, params: Hyperparameters, hopeless: float = np.inf) -> None:
        """Score the candidate's twin, and its growing form if the data calls for one."""
        if params in self._misses:
            return
        twin, saw_growth = self._attempt(params.twin(), hopeless)
        if twin is None:
            self._misses[params] = np.inf
            return
        points = self._samples.points
        starts = np.unique([*spread(_HELD_OUT_LINES, 0, points), points - 1])
        truth, fitted, _ = held_out(self._samples, twin, starts)
        self._twins[params] = twin
        self._unseen_norm = float(squares(truth).sum()) + _ABOVE_ZERO
        miss = float(squares(truth - fitted).sum()) + _ABOVE_ZERO
        self._misses[params] = miss * (_GROWTH_PROOF**2 if params.growth else 1)
        if saw_growth and not params.growth:
            self._try(replace(params, growth=True))

    def _best(self, candidates: Sequence[Hyperparameters], wanted: int) -> list[Hyperparameters]:
        """In order of merit, each with growth or without. The first `wanted` have twins."""
        for place, params in enumerate(candidates):
            # One that misses its own data by more than enough others miss unseen data is out.
            earlier = sorted(self._misses[other] for other in candidates[:place])
            bar = earlier[wanted - 1] / self._unseen_norm if place >= wanted else np.inf
            self._try(params, np.sqrt(bar))
        forms = [min(params, replace(params, growth=True), key=self._miss) for params in candidates]
        return sorted(forms, key=self._miss)

    def _miss(self, params: Hyperparameters) -> float:
        return self._misses.get(params, np.inf)

    def choose(
        self,
        candidates: Sequence[Hyperparameters],
        witnesses: Sequence[Hyperparameters],
        hasty: bool = False,
    ) -> tuple[PatchExtrapolant, PatchExtrapolant, Estimate]:
        """The best of `candidates`, its twin and its estimate.

        The rival is one of `witnesses`, as candidates that share the user's constraints would share
        their errors too. If `hasty`, only the winner is fitted to the whole window.
        """
        wanted = 1 if hasty else 2
        finalists = self._best(candidates, wanted)[:wanted]
        fits = {params: self._fit(params) for params in finalists}
        values = {params: self._on_mesh(fits[params]) for params in finalists}
        drifts = {params: values[params] - self._on_mesh(self._twins[params]) for params in fits}
        best = min(fits, key=lambda one: self._miss(one) * self._mesh.by_time(drifts[one]).sum())
        self.growth_confirmed = best.growth
        if best.growth and np.abs(values[best]).max() > _LARGEST * max(self._last_size, 1):
            return self._flattened(best, values[best])

        differences = [drifts[best] * (_GROWTH_DRIFT if best.growth else 1)]
        rivals = self._best(witnesses, wanted)
        rival = next(one for one in rivals if replace(one, growth=best.growth) != best)
        if rival in self._twins:
            if rival not in values:
                values[rival] = self._on_mesh(self._twins[rival] if hasty else self._fit(rival))
            # The distance from a much worse rival is mostly that rival's own error.
            credit = min(_RIVAL_MARGIN * np.sqrt(self._miss(best) / self._miss(rival)), 1)
            differences.append(credit * (values[best] - values[rival]))
        if not best.growth and best.turn is None:
            differences.append(self._creep(fits[best], values[best], drifts[best]))
        if best.growth:
            differences.append(self._hidden_limit(values[best], self._miss(best)))
        return fits[best], self._twins[best], self._estimate(values[best], differences)

    def _creep(self, fit: PatchExtrapolant, values: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """What a relaxation may still add that is slower than any exponential in the window.

        A longer window then moves the fit's limit on in the same direction. The fit and its twin
        both stop short, so their drift is a small part of the way that is left.
        """
        mesh, samples, window = self._mesh, self._samples, fit.params.window
        late = mesh.beyond & (mesh.starts[:, None] >= (window + mesh.target) / 2)
        counts = late.sum(axis=0)
        limit, moved = (
            (lines * late).sum(axis=1) / np.maximum(counts, 1) for lines in (values, drift)
        )
        stretch = window - fit.params.twin().window
        last_lines = spread(_HELD_OUT_LINES, window - stretch, window)
        before, last = (
            fit.lines(samples.k, samples.entries, lines, mesh.lags).mean(axis=1)
            for lines in (last_lines - stretch, last_lines)
        )
        to_come = (limit - last) * (counts > _FEWEST_LATE_LINES)

        def dot(first: np.ndarray, second: np.ndarray) -> float:
            return float(np.vdot(first * mesh.widths * (counts > _FEWEST_LATE_LINES), second).real)

        along, ahead = dot(to_come, moved), dot(to_come, to_come)
        if along <= max(_CREEPING * ahead, _ALIGNED * np.sqrt(ahead * dot(moved, moved))):
            return np.zeros_like(drift)
        decay_times = dot(to_come, last - before) / ahead * window / stretch
        in_doubt = 1 / max((decay_times / _SLOW) ** 2, 1)
        after = mesh.beyond & (mesh.starts[:, None] >= window)
        return np.asarray(max(in_doubt - along / ahead, 0) * to_come[:, None] * after)

    def _flattened(
        self, growing: Hyperparameters, runaway: np.ndarray
    ) -> tuple[PatchExtrapolant, PatchExtrapolant, Estimate]:
        """The fit without growth. G may yet grow as `runaway` does, until it reaches 1."""
        params = replace(growing, growth=False)
        fit = self._fit(params)
        values = self._on_mesh(fit)
        saturated = runaway / np.maximum(np.abs(runaway), 1)
        return fit, self._twins[params], self._estimate(values, [saturated - values])

    def _on_mesh(self, extrapolant: Extrapolant) -> np.ndarray:
        k, mesh = self._samples.k, self._mesh
        return mesh.masked(extrapolant.lines(k, extrapolant.entries, mesh.starts, mesh.lags))

    def _estimate(self, values: np.ndarray, differences: list[np.ndarray]) -> Estimate:
        # A runaway twin or rival shows that G is unknown, but G itself stays bounded.
        most = np.abs(values) + 2 * max(self._last_size, 1)
        by_time, in_spectrum = [], []
        for difference in differences:
            bounded = difference / np.maximum(np.abs(difference) / most, 1)
            error, spectrum_error = distance(self._mesh, self._samples.entries, bounded)
            by_time.append(error)
            in_spectrum.append(spectrum_error)
        factor = SAFETY**2 / 2  # the mean of two squares
        return Estimate(
            values,
            error=factor * np.sum(by_time, axis=0),
            norm=self._mesh.by_time(values),
            spectrum_error=factor * np.sum(in_spectrum, axis=0),
        )

    @cached_property
    def _last_size(self) -> float:
        """The largest |G| on the last solved row."""
        times = np.arange(self._samples.points)
        return float(np.abs(self._samples.rectangle(times, times[-1:])).max()) + _ABOVE_ZERO

    def _hidden_limit(self, values: np.ndarray, miss: float) -> np.ndarray:
        """What ends growth is of higher order in G, so it can hide in the held-out error."""
        hidden = np.sqrt(miss / self._unseen_norm) * squares(values / self._last_size)
        return values * np.fmin(hidden, 1)
