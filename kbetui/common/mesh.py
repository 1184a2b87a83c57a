"""The points (t, t') at which two solves of one window are compared."""

from typing import NamedTuple

import numpy as np

_ROWS, _COLUMNS = 32, 400


class Mesh(NamedTuple):
    """Times count in a `unit` that is a whole number of steps in both solves.

    Attributes
    ----------
    rows : the ascending t.
    lags : the ascending t - t' of every row. Long ones lie ever farther apart.
    """

    unit: float
    rows: np.ndarray
    lags: np.ndarray

    @classmethod
    def up_to(cls, last: int, unit: float) -> Mesh:
        rows, lags = np.linspace(0, last, _ROWS + 1)[1:], np.arange(last + 1.0)
        if len(lags) > _COLUMNS:
            lags = np.geomspace(_COLUMNS / 2, last + _COLUMNS / 2, _COLUMNS) - _COLUMNS / 2
        return cls(unit, *(np.unique(np.ceil(x - 1e-6).astype(int)) for x in (rows, lags)))

    @property
    def weights(self) -> np.ndarray:
        """How many columns each point stands for, as (row, lag); none before t' = 0."""
        return np.asarray(np.gradient(self.lags) * (self.lags <= self.rows[:, None]))

    def indices(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """The t' that occur and the t, for a solve with this step."""
        steps = round(self.unit / dt)
        return steps * np.unique(np.maximum(self.rows[:, None] - self.lags, 0)), steps * self.rows

    def _pick(self, rectangle: np.ndarray) -> np.ndarray:
        """From (x, t', t) at the `indices`, to (x, row, lag)."""
        columns = np.maximum(self.rows[:, None] - self.lags, 0)
        places = np.unique(columns, return_inverse=True)[1].reshape(columns.shape)
        return rectangle[:, places, np.arange(len(self.rows))[:, None]]

    def squares(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        """The squared distance of two rectangles and the squared norm, as (2, row, lag)."""
        both = np.array([ours - theirs, theirs])
        return self._pick(np.einsum("xkstab,xkstab->xst", both, both.conj()).real) * self.weights
