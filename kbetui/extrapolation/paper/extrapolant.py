"""The extrapolant of the paper's schemes: a mode fit for every subdiagonal, line or strip."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kbetui.common.twotime import Entry, line_blocks
from kbetui.extrapolation.extrapolant import FitView
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.lag_sums import LagSummer
from kbetui.extrapolation.mode_fits.modes import Modes

Provider = Callable[[list[int], int], list[Modes]]
_BATCH = 256  # fits that are made or loaded together, which bounds the lines that they hold
_STRIPS_AT_ONCE = 16  # between reports of progress, where each has a fit for every k
_LINES_AT_ONCE = 256  # of the direct scheme, which bounds the rectangle that they are cut from


@dataclass(frozen=True, order=True)
class Chunk:
    """The entry (a, b) of G^< or G^> at the stored k-points k_begin <= k < k_end."""

    kind: int
    a: int
    b: int
    k_begin: int
    k_end: int

    @property
    def momenta(self) -> int:
        return self.k_end - self.k_begin


class FitStep:
    """One step of a scheme: a grid of fits, each along one axis.

    The other axis is cut at `edges`. A fit's rows run over its piece of that axis, and over
    either all k (`joint`) or one. `provide(pieces, k)` makes or loads fits when first needed.
    """

    def __init__(self, edges: np.ndarray, momenta: int, joint: bool, provide: Provider) -> None:
        self.edges, self.momenta, self.joint, self._provide = edges, momenta, joint, provide
        self._fits: dict[tuple[int, int], Modes] = {}

    @property
    def empty(self) -> bool:
        return len(self.edges) == 1

    def _require(self, pieces: Iterable[int], ks: Iterable[int]) -> None:
        for k in [0] if self.joint else ks:
            missing = [piece for piece in pieces if (piece, k) not in self._fits]
            for begin in range(0, len(missing), _BATCH):
                batch = missing[begin : begin + _BATCH]
                fits = self._provide(batch, k)
                self._fits.update(zip([(piece, k) for piece in batch], fits, strict=True))

    def fit(self, piece: int, k: int) -> Modes:
        key = piece, 0 if self.joint else k
        if key not in self._fits:
            self._require([piece], [k])
        return self._fits[key]

    def fit_at(self, position: int, k: int) -> Modes:
        """The fit nearest to a position on the other axis."""
        piece = int(np.searchsorted(self.edges, position, "right")) - 1
        return self.fit(min(max(piece, 0), len(self.edges) - 2), k)

    def __iter__(self) -> Iterator[Modes]:
        """All fits, by piece and then by k."""
        for piece in range(len(self.edges) - 1):
            for k in range(1 if self.joint else self.momenta):
                yield self.fit(piece, k)

    def complete(self, progress: Callable[[float], None]) -> None:
        """Make every fit, and let go of the data that they were made from."""
        count = len(self.edges) - 1
        size = _BATCH if self.joint else _STRIPS_AT_ONCE
        for begin in range(0, count, size):
            self._require(range(begin, min(begin + size, count)), range(self.momenta))
            progress(begin / count)
        self._provide = lambda pieces, k: []

    def evaluate(self, ks: Sequence[int], across: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Values of shape (ks, across, along), zero outside the edges. `across` is ascending."""
        result = np.zeros((len(ks), len(across), len(along)), complex)
        bounds = np.searchsorted(across, self.edges)
        pieces = np.flatnonzero(np.diff(bounds)).tolist() if len(along) else []
        self._require(pieces, ks)
        for piece in pieces:
            chosen = slice(bounds[piece], bounds[piece + 1])
            rows = across[chosen] - self.edges[piece]
            if self.joint:
                height = self.edges[piece + 1] - self.edges[piece]
                rows = (height * np.array(ks)[:, None] + rows).ravel()
                values = self.fit(piece, 0).evaluate(along, rows)
                result[:, chosen] = values.reshape(len(ks), -1, len(along))
            else:
                for place, k in enumerate(ks):
                    result[place, chosen] = self.fit(piece, k).evaluate(along, rows)
        return result


@dataclass(frozen=True)
class PaperExtrapolant:
    """The `Extrapolant` of a chunk. The steps run in t' and in l, or for `direct` in t and t'."""

    chunk: Chunk
    params: Hyperparameters
    first: FitStep
    second: FitStep

    @property
    def entries(self) -> tuple[Entry, ...]:
        return ((self.chunk.kind, self.chunk.a, self.chunk.b),)

    @property
    def momenta(self) -> range:
        return range(self.chunk.k_begin, self.chunk.k_end)

    def lines(
        self, k: int, entries: Sequence[Entry], starts: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        return self.lines_by_k([k - self.chunk.k_begin], starts, lags)

    def lag_sums(self, kind: int, summer: LagSummer) -> np.ndarray:
        ks = range(self.chunk.momenta)
        sums = np.zeros((len(ks), summer.points), complex)
        if self.chunk.kind != kind or not summer.counts(self.chunk.a, self.chunk.b):
            return sums
        counted, m2 = summer.starts(0, summer.points), self.params.m2
        # Step 1 is cheapest for many lines at once, and step 2 for as few as stay in the cache.
        for least, most, size in ((0, m2, 4 * m2), (m2, summer.points, 16 * summer.points)):
            for block in line_blocks(len(counted), len(ks) * size):
                starts = counted[block]
                lags = np.arange(
                    max(summer.times[0] - starts[-1], least),
                    min(summer.times[-1] + 1 - starts[0], most),
                )
                lines = self.lines_by_k(ks, starts, lags)
                sums[:, lags] += (lines * summer.pair_weights(starts, lags)).sum(axis=1)
        return sums

    def mode_counts(self) -> tuple[int, int]:
        fits = [*self.first, *self.second]
        return sum(fit.moved for fit in fits), sum(len(fit.eigenvalues) for fit in fits)

    def view(self, entry: Entry, k: int, second: bool, start: int, lag: int) -> FitView:
        params = self.params
        second = second and not self.second.empty
        step = self.second if second else self.first
        if params.scheme == "direct" and second:
            position, controls, snapshots = start + lag, "tl", params.window
        elif params.scheme == "direct":
            position, controls, snapshots = start, "t", params.window
        elif second:
            position, controls, snapshots = start, "t", params.m2
        else:
            position, controls, snapshots = lag, "l", params.m1
        modes = step.fit_at(position, k - self.chunk.k_begin)
        return FitView(modes, controls if step.joint else "k" + controls, snapshots)

    def lines_by_k(self, ks: Sequence[int], starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The fitted B(t', l), as (ks, starts, lags); `ks` counts from the chunk's first k."""
        if self.params.scheme == "direct":
            return self._direct_lines(ks, starts, lags)
        below_m2 = int(np.searchsorted(lags, self.params.m2))
        along = self.first.evaluate(ks, lags[:below_m2], starts).swapaxes(1, 2)
        away = self.second.evaluate(ks, starts, lags[below_m2:])
        return np.concatenate([along, away], axis=2) if below_m2 else away

    def _direct_lines(self, ks: Sequence[int], starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        early = int(np.searchsorted(starts, self.params.window))
        result = np.zeros((len(ks), len(starts), len(lags)), complex)
        for line in range(early):
            times = starts[line] + lags
            result[:, line] = self.first.evaluate(ks, starts[line : line + 1], times)[:, 0]
        for begin in range(early, len(starts), _LINES_AT_ONCE):
            some = slice(begin, begin + _LINES_AT_ONCE)
            late = starts[some]
            times, place = np.unique(late[:, None] + lags, return_inverse=True)
            values = self.second.evaluate(ks, times, late)
            result[:, some] = values[:, place, np.arange(len(late))[:, None]]
        return result
