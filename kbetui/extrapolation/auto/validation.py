"""Choosing a candidate for a group of entries at one k, and estimating its error.

This is hold-out validation. Each candidate's validation fit is trained on 80 % of the window and
scored on the rest, and the best two are fitted to the whole window. The winner's sensitivity, its
distance from its validation fit, shows how far it still moves with more data. Its distance from
the runner-up shows the errors that more data would not cure.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from kbetui.common.twotime import TwoTime, inside, line_blocks
from kbetui.extrapolation.accuracy.agreement import Agreement
from kbetui.extrapolation.accuracy.mesh import ErrorMesh
from kbetui.extrapolation.accuracy.summaries import Estimate, distance
from kbetui.extrapolation.auto.exponents import Exponents
from kbetui.extrapolation.auto.pencils import PencilFitter
from kbetui.extrapolation.auto.products import ProductFitter
from kbetui.extrapolation.auto.separable import SeparableExtrapolant
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.mode_fits.modes import squares
from kbetui.extrapolation.samples import Samples
from kbetui.extrapolation.spread import spread

SAFETY = 1.8  # the estimate, over the RMS of the sensitivity and the runner-up's distance
_HELD_OUT_LINES = 48  # that stand for all in a validation error
_RUNNER_UP_MARGIN = 4  # it counts in full up to this many times the winner's validation error
_ABOVE_ZERO = 1e-200  # added to what we divide by, as G may vanish
_GROWTH_PROOF = 5  # how much better growing modes must predict the held-out data
_LARGEST = 1.5  # no |G| of fermions exceeds 1, so growth past this cannot be followed
_FEWEST_LATE_LINES = 5  # whose mean is free of oscillations
_ALIGNED = 0.3  # the least cosine between the two changes that `_slow_relaxation` compares
_RELAXING = 0.02  # of the change still to come, by which the limit has moved with more data
_SLOW = 2  # decay times in the window, up to which all the change still to come is in doubt
_GROWTH_SENSITIVITY = 10  # both windows mistake slow growth in nearly the same way


def held_out(
    samples: Samples, validation: Extrapolant, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The solved and the fitted values on the held-out points, and their lags."""
    window = validation.params.window
    lags = np.arange(max(window - starts[-1], 0), samples.points - starts[0])
    unseen = inside(starts, lags, samples.points) & ~inside(starts, lags, window)
    fitted = validation.lines(samples.k, samples.entries, starts, lags)
    return samples.lines(starts, lags) * unseen, np.where(unseen, fitted, 0), lags


def held_out_agreement(samples: Samples, validation: Extrapolant) -> Agreement:
    agreement = Agreement.empty((len(samples.entries),), samples.points)
    unseen = samples.points - validation.params.window
    lines = samples.sampled_lines()
    width = max(unseen, 1000) if len(lines) == samples.points else samples.points
    for places in line_blocks(len(lines), 20 * len(samples.entries) * width):
        truth, fitted, lags = held_out(samples, validation, lines[places])
        agreement.add(truth, fitted, lines[places], lags)
    return agreement


class Validator:
    """Chooses among candidates for some `samples`. `shared` gives a candidate's step 1."""

    def __init__(
        self,
        source: TwoTime,
        samples: Samples,
        mesh: ErrorMesh,
        shared: Callable[[Hyperparameters], Exponents],
    ) -> None:
        self._source, self._samples, self._mesh, self._shared = source, samples, mesh, shared
        self._validations: dict[Hyperparameters, SeparableExtrapolant] = {}
        self._errors: dict[Hyperparameters, float] = {}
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
        self, params: Hyperparameters, max_residual: float
    ) -> tuple[SeparableExtrapolant | None, bool]:
        """The fit, or None above `max_residual`; and whether its data called for growth."""
        if params.scheme == "products":
            products = ProductFitter(self._samples, params)
            return products.fit(self._adjoint, max_residual), products.saw_growth
        pencil = PencilFitter(self._samples, params)
        return pencil.fit(self._shared(replace(params, growth=False))), pencil.saw_growth

    def _fit(self, params: Hyperparameters) -> SeparableExtrapolant:
        extrapolant, _ = self._attempt(params, np.inf)
        assert extrapolant is not None
        return extrapolant

    def _try(self, params: Hyperparameters, max_residual: float = np.inf) -> None:
        """Find a candidate's validation error, and that of its growing form if there is one."""
        if params in self._errors:
            return
        validation, saw_growth = self._attempt(params.for_validation(), max_residual)
        if validation is None:
            self._errors[params] = np.inf
            return
        points = self._samples.points
        starts = np.unique([*spread(_HELD_OUT_LINES, 0, points), points - 1])
        truth, fitted, _ = held_out(self._samples, validation, starts)
        self._validations[params] = validation
        self._unseen_norm = float(squares(truth).sum()) + _ABOVE_ZERO
        error = float(squares(truth - fitted).sum()) + _ABOVE_ZERO
        self._errors[params] = error * (_GROWTH_PROOF**2 if params.growth else 1)
        if saw_growth and not params.growth:
            self._try(replace(params, growth=True))

    def _best(self, candidates: Sequence[Hyperparameters], wanted: int) -> list[Hyperparameters]:
        """The candidates by validation error, each in its better form; `wanted` are fitted."""
        for place, params in enumerate(candidates):
            # A candidate is out if its residual exceeds the validation error of enough others.
            earlier = sorted(self._errors[other] for other in candidates[:place])
            bar = earlier[wanted - 1] / self._unseen_norm if place >= wanted else np.inf
            self._try(params, np.sqrt(bar))
        forms = [
            min(params, replace(params, growth=True), key=self._error) for params in candidates
        ]
        return sorted(forms, key=self._error)

    def _error(self, params: Hyperparameters) -> float:
        return self._errors.get(params, np.inf)

    def choose(
        self,
        candidates: Sequence[Hyperparameters],
        baselines: Sequence[Hyperparameters],
        winner_only: bool = False,
    ) -> tuple[SeparableExtrapolant, SeparableExtrapolant, Estimate]:
        """The best of `candidates`, its validation fit and its error estimate.

        The runner-up is one of `baselines`, as candidates that share the user's constraints would
        share their errors too. If `winner_only`, only the winner is fitted to the whole window.
        """
        wanted = 1 if winner_only else 2
        finalists = self._best(candidates, wanted)[:wanted]
        fits = {params: self._fit(params) for params in finalists}
        values = {params: self._on_mesh(fits[params]) for params in finalists}
        sensitivities = {
            params: values[params] - self._on_mesh(self._validations[params]) for params in fits
        }
        best = min(
            fits, key=lambda one: self._error(one) * self._mesh.by_time(sensitivities[one]).sum()
        )
        self.growth_confirmed = best.growth
        if best.growth and np.abs(values[best]).max() > _LARGEST * max(self._last_size, 1):
            return self._flattened(best, values[best])

        differences = [sensitivities[best] * (_GROWTH_SENSITIVITY if best.growth else 1)]
        ranked = self._best(baselines, wanted)
        runner_up = next(one for one in ranked if replace(one, growth=best.growth) != best)
        if runner_up in self._validations:
            if runner_up not in values:
                values[runner_up] = self._on_mesh(
                    self._validations[runner_up] if winner_only else self._fit(runner_up)
                )
            # The distance from a much worse runner-up is mostly its own error.
            credit = min(_RUNNER_UP_MARGIN * np.sqrt(self._error(best) / self._error(runner_up)), 1)
            differences.append(credit * (values[best] - values[runner_up]))
        if not best.growth and best.turn is None:
            differences.append(self._slow_relaxation(fits[best], values[best], sensitivities[best]))
        if best.growth:
            differences.append(self._hidden_limit(values[best], self._error(best)))
        return fits[best], self._validations[best], self._estimate(values[best], differences)

    def _slow_relaxation(
        self, fit: SeparableExtrapolant, values: np.ndarray, sensitivity: np.ndarray
    ) -> np.ndarray:
        """What a relaxation may still add that is slower than any exponential in the window.

        A longer window then moves the fit's limit on in the same direction. Both windows stop
        short, so the `sensitivity` is a small part of the way that is left.
        """
        mesh, samples, window = self._mesh, self._samples, fit.params.window
        late = mesh.beyond & (mesh.starts[:, None] >= (window + mesh.target) / 2)
        counts = late.sum(axis=0)
        limit, moved = (
            (lines * late).sum(axis=1) / np.maximum(counts, 1) for lines in (values, sensitivity)
        )
        stretch = window - fit.params.for_validation().window
        last_lines = spread(_HELD_OUT_LINES, window - stretch, window)
        before, last = (
            fit.lines(samples.k, samples.entries, lines, mesh.lags).mean(axis=1)
            for lines in (last_lines - stretch, last_lines)
        )
        to_come = (limit - last) * (counts > _FEWEST_LATE_LINES)

        def dot(first: np.ndarray, second: np.ndarray) -> float:
            return float(np.vdot(first * mesh.widths * (counts > _FEWEST_LATE_LINES), second).real)

        along, ahead = dot(to_come, moved), dot(to_come, to_come)
        if along <= max(_RELAXING * ahead, _ALIGNED * np.sqrt(ahead * dot(moved, moved))):
            return np.zeros_like(sensitivity)
        decay_times = dot(to_come, last - before) / ahead * window / stretch
        in_doubt = 1 / max((decay_times / _SLOW) ** 2, 1)
        after = mesh.beyond & (mesh.starts[:, None] >= window)
        return np.asarray(max(in_doubt - along / ahead, 0) * to_come[:, None] * after)

    def _flattened(
        self, growing: Hyperparameters, runaway: np.ndarray
    ) -> tuple[SeparableExtrapolant, SeparableExtrapolant, Estimate]:
        """The fit without growth. G may yet grow as `runaway` does, until it reaches 1."""
        params = replace(growing, growth=False)
        fit = self._fit(params)
        values = self._on_mesh(fit)
        saturated = runaway / np.maximum(np.abs(runaway), 1)
        return fit, self._validations[params], self._estimate(values, [saturated - values])

    def _on_mesh(self, extrapolant: Extrapolant) -> np.ndarray:
        k, mesh = self._samples.k, self._mesh
        return mesh.masked(extrapolant.lines(k, extrapolant.entries, mesh.starts, mesh.lags))

    def _estimate(self, values: np.ndarray, differences: list[np.ndarray]) -> Estimate:
        # A runaway fit of any candidate shows that G is unknown, but G itself stays bounded.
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
            spectrum_error=float(factor * np.sum(in_spectrum)),
        )

    @cached_property
    def _last_size(self) -> float:
        """The largest |G| on the last solved row."""
        times = np.arange(self._samples.points)
        return float(np.abs(self._samples.rectangle(times, times[-1:])).max()) + _ABOVE_ZERO

    def _hidden_limit(self, values: np.ndarray, error: float) -> np.ndarray:
        """The error from what ends growth: a higher order in G, hidden in the validation error."""
        hidden = np.sqrt(error / self._unseen_norm) * squares(values / self._last_size)
        return values * np.fmin(hidden, 1)
