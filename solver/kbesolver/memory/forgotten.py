"""All that one k keeps of its forgotten lines."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from kbesolver.contour.row import Workspace
from kbesolver.memory.strips import Strips
from kbesolver.memory.tail import Tail
from kbesolver.quadrature import PAST
from kbesolver.snapshot import SINGLE_PRECISION_FROM, Cut, ForgottenSnapshot

_TIGHTEST = 1e-11  # the tolerance beside a dense history
_SINGLE_PRECISION_ERROR = 1e-6  # relative, of products of such matrices


def _as_lines(columns: np.ndarray, lags: int) -> np.ndarray:
    """From (t, a, kind, t', b) to (t', kind, lag, a, b)."""
    t, a, kind, t_prime, b = columns.strides
    _, size, kinds, count, _ = columns.shape
    shape, strides = (count, kinds, lags, size, size), (t_prime + t, kind, t, a, b)
    return np.lib.stride_tricks.as_strided(columns, shape, strides)


class Forgotten:
    def __init__(self, work: Workspace, compression: float) -> None:
        self._tolerance = max(compression, _TIGHTEST)
        dtype = np.complex64 if compression >= SINGLE_PRECISION_FROM else np.complex128
        self._strips, self.tail = Strips(dtype), Tail(work, dtype)

    @property
    def nbytes(self) -> int:
        return self._strips.nbytes + self.tail.nbytes

    def add(
        self,
        cuts: Sequence[Cut],
        columns: np.ndarray,
        rates: np.ndarray,
        influence: np.ndarray,
        mixed: tuple[np.ndarray, np.ndarray] | None,
        error: float,
    ) -> None:
        """The lines of the last of the `cuts`, and the ring of their rates, as (t, a, kind, t', b).

        `mixed` is the same pair for G(t, -i tau), as (t, a, tau, b). `Tail.add` has `influence`.
        They are stored to the compression's tolerance, or to this relative `error` if that is more.
        """
        cut, precision = cuts[-1], self._add_strips(cuts[-1], columns, error)
        parts = [
            (columns[cut.lines :], rates),
            *([(mixed[0][cut.lines :], mixed[1])] if mixed else []),
        ]
        lines = [values.reshape(*values.shape[:2], -1) for values, _ in parts]
        rates = np.concatenate([ring.reshape(*ring.shape[:2], -1) for _, ring in parts], axis=2)
        self.tail.add(cuts, lines, rates, influence, *precision)

    def add_without_tail(
        self, cuts: Sequence[Cut], columns: np.ndarray, nodes: int, error: float
    ) -> None:
        """For a G that obeys no equation by which it could go on: past its strip it is zero.

        So is the mixed function, which has so many `nodes`.
        """
        precision, (rows, size) = self._add_strips(cuts[-1], columns, error), columns.shape[:2]
        lines = np.zeros((rows - cuts[-1].lines, size, columns[0, 0].size + nodes * size), complex)
        self.tail.add(cuts, [lines], lines[:PAST], np.ones(len(lines)), *precision)

    def _add_strips(self, cut: Cut, columns: np.ndarray, error: float) -> tuple[float, DTypeLike]:
        """Returns the tolerance of these lines, and the precision that it needs."""
        strip = _as_lines(columns, cut.lags)
        size = math.sqrt(cut.lines) * float(np.linalg.norm(strip[[0, -1]]) / math.sqrt(2))
        tolerance = max(self._tolerance, error * size)
        working = np.complex64 if tolerance > _SINGLE_PRECISION_ERROR * size else np.complex128
        self._strips.add(cut.first, np.array(strip, working, order="C"), tolerance)
        return tolerance, working

    def snapshot(self, k: int, cut: Cut, points: int) -> ForgottenSnapshot:
        return ForgottenSnapshot(
            k, list(self._strips), self.tail.links(cut, points), self.tail.mixed
        )

    def load(self, saved: ForgottenSnapshot, state: Mapping[str, Any]) -> None:
        self._strips.load(saved.strips)
        self.tail.load(state, saved.links, saved.mixed)
