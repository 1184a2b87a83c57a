"""Sums along the subdiagonals of an extrapolant, over the times past the solved window.

sum(l) = sum over t' of w(t' + l) w(t') B(t', l),   where t' + l >= solved
"""

import numpy as np

from kbetui.common.twotime import diagonal_sums, inside
from kbetui.extrapolation.mode_fits.modes import powers_at

_NEGLIGIBLE = 1e-14  # of the largest weight, or of a mode's size at its origin


class LagSummer:
    """Computes lag sums. For a product f(t') g(t) they are one correlation, by FFT."""

    def __init__(self, weights: np.ndarray, solved: int, orbital: int | None = None) -> None:
        self.points, self.solved, self._weights = len(weights), solved, weights
        self._orbital = orbital
        felt = np.flatnonzero(weights > _NEGLIGIBLE * weights.max())
        # A narrow envelope can underflow at every time point.
        self._first, self._end = (int(felt[0]), int(felt[-1]) + 1) if len(felt) else (0, 0)
        self.times = np.arange(max(self._first, solved), self._end)
        """The values of t that count."""
        self._latest: tuple[object, np.ndarray] = None, np.zeros(0)

    def counts(self, a: int, b: int) -> bool:
        """Whether an entry is summed: all on the diagonal, or that of one orbital."""
        return a == b and self._orbital in (None, a)

    def starts(self, begin: int, end: int) -> np.ndarray:
        """The t' from `begin` to `end` that have weight."""
        return np.arange(max(begin, self._first), min(end, self._end if len(self.times) else 0))

    def _by_lag(
        self, earlier: np.ndarray, starts: np.ndarray, later: np.ndarray | float
    ) -> np.ndarray:
        """The weighted correlation of two factors, from l = 0 on."""
        sums = diagonal_sums(earlier * self._weights[starts], later * self._weights[self.times])
        least = int(self.times[0] - starts[-1])
        return np.concatenate([np.zeros(max(least, 0)), sums[max(-least, 0) :]])

    def of_products(self, earlier: np.ndarray, starts: np.ndarray, later: np.ndarray) -> np.ndarray:
        """The lag sums of B = sum_j earlier[j, t'] later[j, t], given at `starts` and `times`."""
        sums = self._by_lag(earlier, starts, later)
        return np.pad(sums, (0, self.points - len(sums)))

    def of_powers(self, values: np.ndarray, origin: int, starts: np.ndarray) -> np.ndarray:
        """The lag sums of each B = value^(t' - origin), as (values, lags that count).

        The k-points of a group share their values, so the latest result is kept.
        """
        key = values.tobytes(), origin, starts[0], starts[-1]
        if key != self._latest[0]:
            sums = np.zeros((len(values), self.times[-1] - starts[0] + 1), complex)
            for row, value in zip(sums, values[:, None], strict=True):
                if abs(value[0]) ** min(starts[0] - origin, 1e9) > _NEGLIGIBLE:
                    row[:] = self._by_lag(powers_at(value, starts - origin), starts, 1.0)
            self._latest = key, sums
        return self._latest[1]

    def pair_weights(self, starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The weight w(t' + l) w(t') of B on these lines, zero inside the solved window."""
        times = starts[:, None] + lags
        weights = (
            self._weights.take(times, mode="clip")
            * self._weights.take(starts, mode="clip")[:, None]
        )
        return weights * (inside(starts, lags, self.points) & (times >= self.solved))
