"""How well fitted lines agree with solved ones: the correlations c."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kbetui.common.twotime import Entry
from kbetui.extrapolation.mode_fits.modes import squares

OVERLAP, TRUTH, FITTED = range(3)
Direction = Literal["by_lag", "by_start"]
_NOISE = 1e-7  # of the largest norm: lines this faint are round-off or compression error
_ROUND_OFF = 1e-12  # of the norm of G^<_00(t, t), for an entry that is all round-off


@dataclass(frozen=True)
class Agreement:
    """Sums of conj(G) G_dmd, |G|^2 and |G_dmd|^2 over the points that were compared.

    Each array has the axes (..., sum, position): along subdiagonals by l, and along lines by t'.
    """

    by_lag: np.ndarray
    by_start: np.ndarray

    @classmethod
    def empty(cls, shape: tuple[int, ...], points: int) -> Agreement:
        by_lag, by_start = np.zeros((2, *shape, 3, points), complex)
        return cls(by_lag, by_start)

    def insert(self, entries: Sequence[Entry], k: int, other: Agreement) -> None:
        """Copy in the sums of some entries at one k. The own arrays lead with (kind, a, b, k)."""
        kind, a, b = np.array(entries).T
        self.by_lag[kind, a, b, k] = other.by_lag
        self.by_start[kind, a, b, k] = other.by_start

    def add(
        self, truth: np.ndarray, fitted: np.ndarray, starts: np.ndarray, lags: np.ndarray
    ) -> None:
        """Add the sums over lines of shape (..., starts, lags), zero where not compared."""
        for index, terms in enumerate((truth.conj() * fitted, squares(truth), squares(fitted))):
            self.by_lag[..., index, lags] += terms.sum(axis=-2)
            self.by_start[..., index, starts] += terms.sum(axis=-1)

    def compared(self, along: Direction) -> np.ndarray:
        """The positions at which some entry was compared; all of them if G is zero."""
        norms = getattr(self, along)[..., TRUTH, :].real
        found = np.flatnonzero(norms.reshape(-1, norms.shape[-1]).any(axis=0))
        return found if len(found) else np.arange(norms.shape[-1])

    def correlation(self, entry: Entry, along: Direction, noise: float) -> np.ndarray:
        """|c| as (k, position), where the arrays lead with (kind, a, b, k)."""
        sums = getattr(self, along)[entry]
        largest = sums[:, TRUTH].real.max()
        diagonal = self.by_lag[0, 0, 0, :, TRUTH, 0].real.max()
        return correlation(
            sums, max(_NOISE * np.sqrt(largest), _ROUND_OFF * np.sqrt(diagonal), noise)
        )


def correlation(sums: np.ndarray, floor: float) -> np.ndarray:
    """|c| from one of the arrays of an `Agreement`; NaN where |G| is below `floor`, being noise."""
    truth, fitted = sums[..., TRUTH, :].real, sums[..., FITTED, :].real
    norms = np.maximum(np.sqrt(truth) * np.sqrt(fitted), 1e-300)
    return np.where(truth > floor**2, np.minimum(np.abs(sums[..., OVERLAP, :]) / norms, 1), np.nan)
