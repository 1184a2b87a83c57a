"""What the ranks tell each other of their fits: errors, norms and equal-time values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kbesolver.snapshot import LESSER
from kbetui.common.twotime import Entry
from kbetui.extrapolation.accuracy.agreement import Agreement
from kbetui.extrapolation.accuracy.mesh import ErrorMesh
from kbetui.extrapolation.hyperparameters import Hyperparameters

DIAGONAL = np.zeros(1, int)  # as the lags of a set of lines


@dataclass(frozen=True)
class Estimate:
    """An extrapolant on the mesh's points, and its squared errors there: one row for each entry."""

    values: np.ndarray
    error: np.ndarray  # by stretch of time
    norm: np.ndarray  # the squares of the values, likewise
    spectrum_error: float  # of the lag sums of tr G^<


def distance(
    mesh: ErrorMesh, entries: Sequence[Entry], difference: np.ndarray
) -> tuple[np.ndarray, float]:
    """The squared size of a difference between extrapolants, by time and in the spectrum."""
    traced = [kind == LESSER and a == b for kind, a, b in entries]
    return mesh.by_time(difference), mesh.in_spectrum(difference[traced].sum(axis=0))


@dataclass(frozen=True)
class Summary:
    """The errors and norms of a fit of some entries at one k. Arrays lead with the entries.

    `diagonals` are G(t, t) at the mesh's `diagonal_times`.
    """

    k: int
    entries: tuple[Entry, ...]
    params: Hyperparameters
    estimate: Estimate
    solved_norm: np.ndarray
    diagonals: tuple[np.ndarray, np.ndarray]
    held_out: Agreement | None = None

    def by_entry(self) -> Iterator[Summary]:
        """A summary for each entry. Those of tr G^< share the spectrum's error evenly."""
        whole = self.estimate
        inner, outer = self.diagonals
        shares = np.array([kind == LESSER and a == b for kind, a, b in self.entries], float)
        shares *= whole.spectrum_error / max(shares.sum(), 1)
        for place, entry in enumerate(self.entries):
            row = [place]
            estimate = Estimate(whole.values[row], whole.error[row], whole.norm[row], shares[place])
            diagonals = inner[row], outer[row]
            yield Summary(self.k, (entry,), self.params, estimate, self.solved_norm[row], diagonals)

    def slim(self) -> Summary:
        """A copy without the values on the mesh, which only a baseline needs."""
        return replace(self, estimate=replace(self.estimate, values=np.zeros(0)))
