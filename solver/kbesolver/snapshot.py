"""A solver's state as plain arrays: all that a caller needs in order to save and restore it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

LESSER, GREATER = 0, 1  # the kinds
LEAF = 32  # rows that are compressed together, and the side of the dense diagonal blocks
# From this tolerance up, single-precision round-off is far below it, and the product is twice
# as fast.
SINGLE_PRECISION_FROM = 1e-6
_MEASURED_AT = 2e-5  # the compression at which `history_bytes` was measured
EVEN_STEPS = 400  # for codes that take an even grid in tau
RESTART_BYTES = 416  # per entry of G and column: the 25 rows that `Rows` keep, and a little


def history_bytes(points: float, compression: float, orbitals: int = 2) -> float:
    """About what one channel takes. Its ranks are taken as those of the ring at medium drive."""
    dense = 8.0 * (orbitals * points) ** 2
    if not compression:
        return dense
    digits = math.log10(10 / compression) / math.log10(10 / _MEASURED_AT)
    precision = 1 if compression >= SINGLE_PRECISION_FROM else 2
    levels = max(math.log2(points / 32), 1)
    return min(
        dense, precision * points * orbitals * max(orbitals, 1.5) * (250 + 112 * digits * levels)
    )


class LowRankBlock(NamedTuple):
    """G_ab(row + i, column + j) = sum_r left[r, i, a] right[r, j, b]; `left` is orthonormal."""

    row: int
    column: int
    left: np.ndarray
    right: np.ndarray


@dataclass(frozen=True)
class ChannelSnapshot:
    """G^< (kind 0) or G^> (kind 1) at the distinct momentum k, for t >= t'.

    After a `Cut`, `pieces` and `blocks` hold the times from its horizon on, and count from there.

    Attributes
    ----------
    diagonal : G(t, t) as (t, n, n).
    pieces : the dense entries below the diagonal in row order, each as (entries, n, n). They are
        copied only as they are read.
    blocks : the rest of a compressed history.
    dtype : the precision that the entries have.
    """

    kind: int
    k: int
    diagonal: np.ndarray
    pieces: Iterable[np.ndarray]
    blocks: Iterable[LowRankBlock] = ()
    dtype: np.dtype = np.dtype(complex)  # noqa: RUF009


class Cut(NamedTuple):
    """With `row` points solved, the lines `first` <= t' < `horizon` were forgotten.

    Their first `lags` are in a `Strip`, and the rest is in the `Link`s.
    """

    row: int
    first: int
    horizon: int
    lags: int

    @property
    def lines(self) -> int:
        return self.horizon - self.first

    @property
    def tail_row(self) -> int:
        """The first t at which one of the lines has left its strip."""
        return self.first + self.lags


class Strip(NamedTuple):
    """G(start + j + l, start + j) = sum_r weights[j, r] shapes[r, kind, l], for l > 0."""

    start: int
    weights: np.ndarray
    shapes: np.ndarray


class Link(NamedTuple):
    """There is one for each cut. For t from the `tail_row` of cut e to that of the next, and t'
    among the lines of a cut d <= e, each counted from its first:

        G_ab(t, t') = later_e[:, t, a] carry_e ... carry_(d+1) earlier_d[kind, :, t', b]
    """

    later: np.ndarray
    carry: np.ndarray
    earlier: np.ndarray


class ForgottenSnapshot(NamedTuple):
    """G at the distinct momentum k, on the lines before the horizon.

    `mixed` is (rank, tau, b). It gives G(t, -i tau) in the place of the first link's `earlier`.
    """

    k: int
    strips: Sequence[Strip]
    links: Sequence[Link]
    mixed: np.ndarray


@dataclass(frozen=True)
class Record:
    """A named array, or without `values` a group. With `rows` = (first, all), part of an array.

    As a solve goes on, the array `grows_along` one axis, and mostly keeps what it had.
    """

    path: str
    values: np.ndarray | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    rows: tuple[int, int] | None = None
    grows_along: int = 0


class Triangle(NamedTuple):
    """This rank's part of a two-time function at the last `points` solved times, for t >= t'.

    G has the empty `path`. `unfolding` gives the stored k for each momentum or mode.
    """

    path: str
    orbitals: int
    unfolding: np.ndarray
    points: int
    compressed_rows: int
    channels: Iterable[ChannelSnapshot]
    forgotten: Iterable[ForgottenSnapshot] = ()


class SavedChannel(Protocol):
    """What a `ChannelSnapshot` held, with its pieces joined."""

    @property
    def diagonal(self) -> np.ndarray: ...

    @property
    def dense_entries(self) -> np.ndarray: ...

    @property
    def blocks(self) -> Sequence[LowRankBlock]: ...

    def row(self, i: int, begin: int, end: int) -> np.ndarray:
        """G(i, j) for begin <= j < end."""

    def rectangle(
        self, entries: Sequence[tuple[int, ...]], starts: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """G_ab(t, t') as ((a, b), t', t)."""

    def lines(self, starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """G(t' + l, t') as (t', l, n, n)."""


class SavedSolution(Protocol):
    """What `Solver.restore` reads."""

    compression: float
    compressed_rows: int
    horizon: int
    points: int
    orbitals: int

    def channel(self, kind: int, k: int) -> SavedChannel: ...

    def forgotten(self, k: int) -> ForgottenSnapshot: ...

    def fetch_restart(self, momenta: list[int]) -> None:
        """Make these k readable. Collective."""

    def bosons(self, name: str) -> SavedSolution:
        """Another function that was saved beside G, such as chi or D."""

    def restart(self, k: int | None) -> Mapping[str, np.ndarray]:
        """What `Solver.restart_arrays` gave for this k; for None, what `Solver.state` gave."""


class SavedStates(Protocol):
    """What `Propagator.restore` reads."""

    points: int

    def rows(self, name: str, indices: Iterable[int]) -> list[np.ndarray]:
        """Of an array that the ranks have saved in parts, such as the states. Collective."""

    def stepper(self) -> Mapping[str, np.ndarray]:
        """What the stepper's ranks share."""

    def restart(self, k: None) -> Mapping[str, np.ndarray]:
        """What `FreeStart.state` gave."""
