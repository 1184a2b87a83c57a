"""The error that the time step causes: measured on some rows, and continued to later times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

Observable = Literal[
    "occupations",
    "current",
    "energy",
    "double_occupancy",
    "lead_current",
    "displacement",
    "phonon_number",
]
OBSERVABLES: tuple[str, ...] = get_args(Observable)
# Errors in the phases add up linearly, and quadratically if the energy drifts too. Where G decays
# they level off, but not at once.
_SLOWEST_GROWTH, _FASTEST_GROWTH = 0.75, 2.0
_ROUND_OFF = 1e-15
_SAMPLED_ROWS = 512


@dataclass(frozen=True)
class StepError:
    """What a second solve with another step has shown of a window of `solved` points.

    Attributes
    ----------
    rows : some ascending time indices that both solves have.
    green : the relative L2 error of G in each of these rows.
    observables : by name, the largest absolute error up to each row, as (row, column).
    unphysical : how far an occupation of the solved window lies outside [0, 1].
    """

    solved: int
    rows: np.ndarray
    green: np.ndarray
    observables: dict[str, np.ndarray]
    unphysical: float = 0.0

    def _level(self, first: float, last: float) -> float:
        """The error in a stretch of the measured times, whose ends are given as shares."""
        rows = self.rows[-1] * np.linspace(first, last, 8)
        errors = np.interp(rows, self.rows, self.green)
        return float(np.sqrt(np.mean(errors**2))) + _ROUND_OFF

    @property
    def is_taking_off(self) -> bool:
        """Whether it ends by growing clearly faster than `growth` could continue it."""
        return bool(self.green[-1] > self._level(0.7, 0.8) / 0.75 ** (_FASTEST_GROWTH + 1))

    def growth(self, indices: np.ndarray) -> np.ndarray:
        """The error's growth since the last measured row. A fit continues it linearly at most."""
        power = np.log(self._level(0.5, 1) / self._level(0.2, 0.4)) / np.log(1 / 0.4)
        power = np.clip(power, _SLOWEST_GROWTH, _FASTEST_GROWTH)
        solving = np.clip(indices, self.rows[-1], self.solved - 1) / self.rows[-1]
        fitting = np.maximum(indices / (self.solved - 1), 1)
        return np.asarray(solving**power * fitting ** min(power, 1))

    def of_rows(self, indices: np.ndarray) -> np.ndarray:
        last = max(self.green[-1], self._level(0.75, 1))
        measured = np.interp(indices, self.rows, self.green)
        errors = np.where(indices <= self.rows[-1], measured, last * self.growth(indices))
        return np.asarray(np.minimum(errors, 1))

    def overall(self, points: int) -> float:
        """The relative L2 error of G on the first `points` times."""
        indices = np.linspace(0, points - 1, _SAMPLED_ROWS)
        mean_square = np.average(self.of_rows(indices) ** 2, weights=indices)
        return max(float(np.sqrt(mean_square)), self.unphysical)

    def of_observable(self, name: str, indices: np.ndarray) -> np.ndarray:
        """As (time, column)."""
        following = np.minimum(np.searchsorted(self.rows, indices), len(self.rows) - 1)
        errors = self.observables[name][following] * self.growth(indices)[:, None]
        return np.asarray(np.maximum(errors, self.unphysical if name == "occupations" else 0))
