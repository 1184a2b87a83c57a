"""G on the whole target window: solved where it was solved, fitted elsewhere."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbetui.common.twotime import (
    GREATER,
    LESSER,
    TwoTime,
    flip,
    inside,
    line_blocks,
    mirror,
    sum_lines,
)
from kbetui.extrapolation.model import PartModel


def fitted_lag_sums(
    model: PartModel, ks: Sequence[int], solved: int, weights: np.ndarray
) -> np.ndarray:
    """A diagonal part's share of `Channel.lag_sums`, from the times past the solved window."""
    points = len(weights)
    sums = np.zeros((len(ks), points), complex)
    first = int(np.argmax(weights != 0))
    count = points - first if points > solved else 0
    for block in line_blocks(count, len(ks) * max(count, 2000)):
        starts = first + block
        lags = np.arange(max(solved - int(starts[-1]), 0), points - int(starts[0]))
        lines = np.zeros((len(ks), len(starts), lags[-1] + 1), complex)
        lines[..., lags[0] :] = model.lines(ks, starts, lags)
        if starts[0] < solved:
            lines[:, inside(starts, np.arange(lines.shape[-1]), solved)] = 0
        sums[:, : lines.shape[-1]] += sum_lines(lines, starts, weights)
    return sums


class ExtendedGreen:
    """Also supplies G^> by symmetry where only G^< is stored."""

    def __init__(self, solved: TwoTime, models: Sequence[PartModel] = (), target: int = 0) -> None:
        self.solved, self.models, self.grid = solved, models, solved.grid
        self.points = max(solved.points, target if models else 0)

    def _models_at(self, kind: int, k: int) -> list[PartModel]:
        return [
            m for m in self.models if m.part.kind == kind and m.part.k_begin <= k < m.part.k_end
        ]

    def model_of(self, kind: int, k: int, a: int, b: int) -> PartModel:
        if kind == GREATER and self.grid.mirrored:
            kind, a, b = LESSER, 1 - a, 1 - b
        return next(m for m in self._models_at(kind, k) if (m.part.a, m.part.b) == (a, b))

    def lines(
        self, kind: int, k: int, starts: np.ndarray, lags: np.ndarray, raw: bool = False
    ) -> np.ndarray:
        """As `Channel.lines`. Unless `raw`, fitted G(t, t) is made anti-Hermitian."""
        if kind == GREATER and self.grid.mirrored:
            return mirror(self.lines(LESSER, k, starts, lags, raw))
        values = self.solved.channel(kind, k).lines(starts, lags)
        fitted = inside(starts, lags, self.points) & ~inside(starts, lags, self.solved.points)
        needed = fitted.any(axis=1)
        for model in self._models_at(kind, k) if needed.any() else []:
            part = model.part
            lines = model.lines([k - part.k_begin], starts[needed], lags)[0]
            values[..., part.a, part.b][fitted] = lines[fitted[needed]]
        if lags[0] == 0 and not raw:
            diagonal = values[fitted[:, 0], 0]
            values[fitted[:, 0], 0] = (diagonal + flip(diagonal)) / 2
        return values

    def entry_lines(
        self, kind: int, k: int, a: int, b: int, starts: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        """One entry of `lines`, without evaluating the models of the others."""
        if not self.models:
            return self.lines(kind, k, starts, lags)[..., a, b]
        alone = ExtendedGreen(self.solved, [self.model_of(kind, k, a, b)], self.points)
        return alone.lines(kind, k, starts, lags, raw=True)[..., a, b]

    def diagonal(self, kind: int, raw: bool = False) -> np.ndarray:
        """G(t, t) as (t, stored k, n, n)."""
        times, lag = np.arange(self.points), np.zeros(1, int)
        ks = range(self.grid.distinct)
        return np.stack([self.lines(kind, k, times, lag, raw)[:, 0] for k in ks], axis=1)

    def lag_sums(self, kind: int, weights: np.ndarray) -> np.ndarray:
        """`Channel.lag_sums` at every stored k, for a stored kind."""
        ks = range(self.grid.distinct)
        sums = np.stack([self.solved.channel(kind, k).lag_sums(weights) for k in ks])
        for model in self.models:
            part = model.part
            if part.kind == kind and part.a == part.b:
                fitted = fitted_lag_sums(model, range(part.momenta), self.solved.points, weights)
                sums[part.k_begin : part.k_end] += fitted
        return sums
