"""How well fitted lines agree with solved ones: the correlations c, and squared errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

OVERLAP, TRUTH, FITTED, ERROR = range(4)
Direction = Literal["by_lag", "by_start"]
_NOISE = 1e-7  # of the largest norm: lines this faint are round-off or compression error


@dataclass(frozen=True)
class Agreement:
    """Sums of conj(G) G_dmd, |G|^2, |G_dmd|^2 and |G - G_dmd|^2 over the points that were compared.

    Each array has the axes (..., sum, position): along subdiagonals by l, along lines by t', and
    along rows by t.
    """

    by_lag: np.ndarray
    by_start: np.ndarray
    by_time: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, ...], points: int) -> Agreement:
        return cls(*np.zeros((3, *shape, 4, points), complex))

    def insert(self, index: tuple[int | slice, ...], other: Agreement) -> None:
        self.by_lag[index], self.by_start[index] = other.by_lag, other.by_start
        self.by_time[index] = other.by_time

    def add(self, truth: np.ndarray, fitted: np.ndarray, starts: np.ndarray) -> None:
        """Lines of shape (..., starts, lags from 0), both zero where they are not compared."""
        lags = truth.shape[-1]
        truth, fitted = np.ascontiguousarray(truth), np.ascontiguousarray(fitted)
        difference = truth - fitted
        for index, values in enumerate((truth.conj() * fitted, truth, fitted, difference)):
            terms = values if index == OVERLAP else np.abs(values) ** 2
            self.by_lag[..., index, :lags] += terms.sum(axis=-2)
            self.by_start[..., index, starts] += terms.sum(axis=-1)
            if index in (TRUTH, ERROR):
                for line, start in enumerate(starts.tolist()):
                    row = self.by_time[..., index, start : start + lags].real
                    row += terms[..., line, : row.shape[-1]]

    def correlation(
        self, entry: tuple[int, int, int], along: Direction, noise: float
    ) -> np.ndarray:
        """|c| as (k, position), where the arrays lead with (kind, a, b, k)."""
        sums = getattr(self, along)[entry]
        largest, diagonal = sums[:, TRUTH].real.max(), self.by_lag[0, 0, 0, :, TRUTH, 0].real.max()
        return correlation(sums, max(_NOISE * np.sqrt(largest), 1e-12 * np.sqrt(diagonal), noise))


def correlation(sums: np.ndarray, floor: float) -> np.ndarray:
    """|c| from one of the arrays of an `Agreement`; NaN where |G| is below `floor`, being noise."""
    truth, fitted = sums[..., TRUTH, :].real, sums[..., FITTED, :].real
    norms = np.maximum(np.sqrt(truth) * np.sqrt(fitted), 1e-300)
    return np.where(truth > floor**2, np.minimum(np.abs(sums[..., OVERLAP, :]) / norms, 1), np.nan)
