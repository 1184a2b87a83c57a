"""An extrapolant whose size does not depend on the target: a few separable expansions of G.

    B(t', l) = sum_mj X_m(t') core[m, j] Y_j(l or t)

X and Y are each the powers of some eigenvalues, or else the core is a table over that index.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kbetui.common.twotime import Entry, skewed
from kbetui.extrapolation.auto.exponents import Exponents
from kbetui.extrapolation.extrapolant import FitView
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.lag_sums import LagSummer
from kbetui.extrapolation.mode_fits.modes import Modes, powers_at

ENDLESS = 1 << 40  # as the end of an axis: past any index
_LINES_AT_ONCE = 256  # bounds the rectangle that lines are cut from


@dataclass(frozen=True)
class Axis:
    """The indices begin <= i < end. With exponents, they count from `origin`."""

    begin: int
    end: int
    origin: int = 0
    exponents: Exponents | None = None

    def among(self, indices: np.ndarray) -> slice:
        first, last = np.searchsorted(indices, (self.begin, self.end))
        return slice(first, last)

    def expand(self, core: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """The last axis of `core` at these indices."""
        if self.exponents is None:
            return core[..., indices - self.begin]
        return core @ powers_at(self.exponents.eigenvalues, indices - self.origin)

    def modes(self, shapes: np.ndarray) -> Modes:
        """The axis's exponents as `Modes`, with amplitudes given as (row, mode)."""
        found = self.exponents
        assert found is not None
        return Modes(found.eigenvalues, shapes[None], self.origin, found.singular_values)


@dataclass(frozen=True)
class Expansion:
    """G on one region. `core` is (entry, m, j). `across` runs over t if `in_time`, else over l."""

    starts: Axis
    across: Axis
    core: np.ndarray
    in_time: bool = False

    def by_line(self, core: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return self.starts.expand(core.swapaxes(-1, -2), starts).swapaxes(-1, -2)

    def fill(
        self, result: np.ndarray, chosen: list[int], starts: np.ndarray, lags: np.ndarray
    ) -> None:
        """Write the lines in this region into `result`, of shape (chosen, starts, lags)."""
        lines = self.starts.among(starts)
        if lines.stop > lines.start:
            fill = self._fill_in_time if self.in_time else self._fill_in_lag
            fill(result[:, lines], self.core[chosen], starts[lines], lags)

    def _fill_in_lag(
        self, result: np.ndarray, core: np.ndarray, starts: np.ndarray, lags: np.ndarray
    ) -> None:
        part = self.across.among(lags)
        if part.stop == part.start:
            return
        if self.across.exponents is None:
            result[..., part] = self.by_line(self.across.expand(core, lags[part]), starts)
        else:
            result[..., part] = self.across.expand(self.by_line(core, starts), lags[part])

    def _fill_in_time(
        self, result: np.ndarray, core: np.ndarray, starts: np.ndarray, lags: np.ndarray
    ) -> None:
        assert self.across.exponents is not None
        values = self.across.exponents.eigenvalues
        amplitudes = self.by_line(core, starts)
        # Lags from here on reach past the origin on every line, so no power is negative.
        plain = int(np.searchsorted(lags, self.across.origin - starts[0]))
        if plain < len(lags):
            shifted = amplitudes * powers_at(values, starts + lags[plain] - self.across.origin).T
            result[..., plain:] = shifted @ powers_at(values, lags[plain:] - lags[plain])
        if plain == 0:
            return
        for first in range(0, len(starts), _LINES_AT_ONCE):
            some = slice(first, first + _LINES_AT_ONCE)
            times, pick = skewed(starts[some], lags[:plain])
            rectangle = np.zeros((len(core), len(starts[some]), len(times)), complex)
            part = self.across.among(times)
            rectangle[..., part] = self.across.expand(amplitudes[:, some], times[part])
            result[:, some, :plain] = pick(rectangle)

    def lag_sums(self, chosen: list[int], summer: LagSummer) -> np.ndarray:
        """The lag sums of the chosen entries, added up."""
        core = self.core[chosen].sum(axis=0)
        starts = summer.starts(self.starts.begin, self.starts.end)
        if not (len(starts) and core.size):
            return np.zeros(summer.points, complex)
        if self.in_time:
            later = self.across.expand(np.eye(core.shape[1]), summer.times)
            return summer.of_products(self.by_line(core, starts).T, starts, later)
        assert self.starts.exponents is not None
        sums = summer.of_powers(self.starts.exponents.eigenvalues, self.starts.origin, starts)
        lags = np.arange(self.across.begin, min(self.across.end, sums.shape[1]))
        result = np.zeros(summer.points, complex)
        if self.across.exponents is None:
            result[lags] = (core[:, lags - self.across.begin] * sums[:, lags]).sum(axis=0)
        elif len(lags):
            waves = powers_at(self.across.exponents.eigenvalues, lags - self.across.origin)
            result[lags] = ((core.T @ sums[:, lags[0] : lags[-1] + 1]) * waves).sum(axis=0)
        return result


@dataclass(frozen=True)
class SeparableExtrapolant:
    """An `Extrapolant` of some entries at one k, whose expansions cover all the later times."""

    k: int
    entries: tuple[Entry, ...]
    params: Hyperparameters
    expansions: Iterable[Expansion]

    @property
    def momenta(self) -> range:
        return range(self.k, self.k + 1)

    def lines(
        self, k: int, entries: Sequence[Entry], starts: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        result = np.zeros((len(entries), len(starts), len(lags)), complex)
        chosen = [self.entries.index(entry) for entry in entries]
        for expansion in self.expansions:
            expansion.fill(result, chosen, starts, lags)
        return result

    def lag_sums(self, kind: int, summer: LagSummer) -> np.ndarray:
        chosen = [
            place
            for place, (own_kind, a, b) in enumerate(self.entries)
            if own_kind == kind and summer.counts(a, b)
        ]
        sums = np.zeros((1, summer.points), complex)
        if chosen:
            for expansion in self.expansions:
                sums += expansion.lag_sums(chosen, summer)
        return sums

    def exponents(self) -> list[Exponents]:
        """The distinct sets of exponents, which expansions may share."""
        axes = (
            axis for expansion in self.expansions for axis in (expansion.starts, expansion.across)
        )
        return list({id(a.exponents): a.exponents for a in axes if a.exponents}.values())

    def mode_counts(self) -> tuple[int, int]:
        found = self.exponents()
        return sum(e.moved for e in found), sum(len(e.eigenvalues) for e in found)

    def view(self, entry: Entry, k: int, second: bool, start: int, lag: int) -> FitView:
        row = self.entries.index(entry)
        step_1_is_along_lines = self.params.scheme == "products"
        along_lines = not second if step_1_is_along_lines else second
        if along_lines:
            return self._view_along_line(row, start)
        return self._view_across_lines(row, start, lag)

    def _view_along_line(self, row: int, start: int) -> FitView:
        expansion = next(p for p in self.expansions if p.across.exponents and start < p.starts.end)
        shapes = expansion.by_line(expansion.core[row], np.array([start]))
        snapshots = self.params.window if expansion.in_time else self.params.m2
        return FitView(expansion.across.modes(shapes), "kt", snapshots)

    def _view_across_lines(self, row: int, start: int, lag: int) -> FitView:
        expansion = next(p for p in self.expansions if p.starts.exponents)
        place = max(start + lag, expansion.across.begin) if expansion.in_time else lag
        place = min(place, expansion.across.end - 1)
        shapes = expansion.across.expand(expansion.core[row], np.array([place])).T
        controls = "kl" if expansion.across.exponents is None else "ktl"
        return FitView(expansion.starts.modes(shapes), controls, self.params.window)
