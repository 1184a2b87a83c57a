"""The error that cutting the memory has caused, in time."""

from dataclasses import dataclass, field

import numpy as np

from kbesolver.calibration import HIGHER_ORDERS

_SAMPLED_ROWS = 512


@dataclass(frozen=True)
class MemoryErrors:
    """Relative L2 errors of G, from the estimator's readings.

    Attributes
    ----------
    table : a line for each reading: its row, the error of that row, and the signed error that
        each step adds from there on. It has none before the first cut.
    """

    table: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))

    def with_reading(self, row: int, error: float, drift: float) -> MemoryErrors:
        return MemoryErrors(np.vstack([self.table, (row, error, drift)]))

    def of_rows(self, indices: np.ndarray) -> np.ndarray:
        """The last reading holds for all later rows."""
        if not len(self.table):
            return np.zeros(len(indices))
        rows, errors, drifts = self.table.T
        last = np.maximum(np.searchsorted(rows, indices, "right") - 1, 0)
        drifted = np.append(0, np.cumsum(drifts[:-1] * np.diff(rows)))[last]
        drifted += drifts[last] * (indices - rows[last])
        both = HIGHER_ORDERS * (np.maximum.accumulate(errors)[last] + np.abs(drifted))
        return np.where(indices < rows[0], 0, np.minimum(both, 1))

    def overall(self, points: int) -> float:
        """On the first `points` times."""
        if not len(self.table) or points <= self.table[0, 0]:
            return 0.0
        indices = np.linspace(self.table[0, 0], points - 1, _SAMPLED_ROWS)
        return float(np.sqrt(np.mean(self.of_rows(indices) ** 2)))
