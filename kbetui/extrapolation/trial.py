"""A few k that stand for all, so that a fit can be tried at a small part of its cost."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kbetui.common.twotime import Channel, TwoTime

TRIED_MOMENTA = 6


class FewMomenta:
    """A `TwoTime` of a few typical k. `difficulty` is how much each k may add to the error."""

    def __init__(self, source: TwoTime, difficulty: np.ndarray) -> None:
        order, counts = np.argsort(difficulty, kind="stable"), source.grid.multiplicity
        shares = (counts * (difficulty + difficulty.mean() + 1e-300))[order]
        middles = (np.cumsum(shares) - shares / 2) / shares.sum()
        classes = np.unique((TRIED_MOMENTA * middles).astype(int), return_inverse=True)[1]
        members = [order[classes == one] for one in range(classes[-1] + 1)]
        self._source, self._chosen = source, [int(ks[len(ks) // 2]) for ks in members]
        self.grid = replace(source.grid, unfolding=tuple(classes.repeat(counts[order]).tolist()))
        self.points, self.noise = source.points, source.noise
        self.diagonal_noise = source.diagonal_noise

    def fetch(self, momenta: Iterable[int]) -> None:
        self._source.fetch(self._chosen[k] for k in momenta)

    def channel(self, kind: int, k: int) -> Channel:
        return self._source.channel(kind, self._chosen[k])
