"""An error that a rerun has shown: the distance from a solve with one setting changed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kbesolver import MIN_POINTS
from kbesolver.calibration import BAND_MARGIN, FASTEST_GROWTH, SLOWEST_GROWTH

_ROUND_OFF = 1e-15
_SAMPLED_ROWS = 512
_AHEAD = 2 * MIN_POINTS  # steps; an error swings between the compared times, most in the first ones


class Difference(NamedTuple):
    """A series of the run less that of a rerun, as (time, column), at these time indices."""

    indices: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class MeasuredError:
    """One part of the error of a window of `solved` points.

    Attributes
    ----------
    rows : some ascending time indices that both solves have.
    green : the relative L2 error of G in each of these rows.
    series : the error of each series, by its name.
    label : what the rerun has changed.
    unphysical : how far an occupation of the solved window lies outside [0, 1].
    """

    solved: int
    rows: np.ndarray
    green: np.ndarray
    series: Mapping[str, Difference]
    label: str = ""
    unphysical: float = 0.0

    @property
    def compared(self) -> int:
        """The time points that the rerun has."""
        return min(self.solved, int(self.rows[-1]) + 1)

    def scaled(self, factor: float) -> MeasuredError:
        series = {
            name: one._replace(values=factor * one.values) for name, one in self.series.items()
        }
        return replace(self, green=factor * self.green, series=series)

    def _level(self, first: float, last: float) -> float:
        """The error in a stretch of the compared times, whose ends are given as shares."""
        rows = self.rows[-1] * np.linspace(first, last, 8)
        errors = np.interp(rows, self.rows, self.green)
        return float(np.sqrt(np.mean(errors**2))) + _ROUND_OFF

    def growth(self, indices: np.ndarray) -> np.ndarray:
        """The error's growth since the last compared row. A fit continues it linearly at most.

        Only a trial run and a session of release 3 have solved rows that were not compared.
        """
        power = np.log(self._level(0.5, 1) / self._level(0.2, 0.4)) / np.log(1 / 0.4)
        power = np.clip(power, SLOWEST_GROWTH, FASTEST_GROWTH)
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

    def band(self, name: str, indices: np.ndarray) -> np.ndarray:
        """Half the width of a series' band as (time, column), from its largest error so far."""
        compared, values = self.series[name]
        following = np.minimum(np.searchsorted(compared, indices + _AHEAD), len(compared) - 1)
        so_far = np.maximum.accumulate(np.abs(np.nan_to_num(values)))[following]
        errors = BAND_MARGIN * so_far * self.growth(indices)[:, None]
        return np.asarray(np.maximum(errors, self.unphysical if name == "occupations" else 0))
