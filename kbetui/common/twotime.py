"""What the numerics know of a two-time function, wherever it is kept.

A line is B(t', l) = G(t' + l dt, t') for one t' and l = 0, 1, ...
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from kbesolver.snapshot import LowRankBlock

KINDS = ("lesser", "greater")
Pair = tuple[int, ...]  # the orbitals a and b
Entry = tuple[int, ...]  # kind, a and b
_LINES_AT_ONCE = 128  # bounds the rectangle that lines are cut from


@dataclass(frozen=True)
class Grid:
    """The shape of the data. `unfolding` maps each momentum to the stored k that stands for it."""

    dt: float
    orbitals: int
    unfolding: tuple[int, ...]
    kinds: int  # 1: only G^< is stored; 2: G^> as well
    mirrored: bool = False  # G^> = sigma_y conj(G^<) sigma_y
    t_start: float = 0.0
    names: tuple[str, ...] = ()  # of the orbitals, if the model gives them
    energy_zero: float = 0.0  # what is stored and fitted is G exp(i energy_zero (t - t'))
    can_be_fitted: bool = True  # a model that is too large to scatter costs less to solve on
    has_holes: bool = False  # the Nambu form: each odd index is c+ of the spin down

    @property
    def orbital_names(self) -> tuple[str, ...]:
        return self.names or (
            ("v", "c") if self.orbitals == 2 else tuple(map(str, range(self.orbitals)))
        )

    @cached_property
    def distinct(self) -> int:
        return max(self.unfolding) + 1

    @property
    def multiplicity(self) -> np.ndarray:
        return np.bincount(self.unfolding)

    @property
    def entries(self) -> list[Entry]:
        return list(np.ndindex(self.kinds, self.orbitals, self.orbitals))

    @property
    def has_greater(self) -> bool:
        return self.mirrored or self.kinds == 2

    def time(self, index: int) -> float:
        return self.t_start + self.dt * index

    def times(self, points: int) -> np.ndarray:
        return self.t_start + self.dt * np.arange(points)


@dataclass(frozen=True)
class Dynamics:
    """What is known beforehand of how G changes along the diagonal.

    Attributes
    ----------
    driven : the time points before the drives are constant or repeat.
    turns : the radians a step of those that repeat.
    at_rest : G depends on the lag alone.
    """

    driven: int = 0
    turns: tuple[float, ...] = ()
    at_rest: bool = False


class Channel(Protocol):
    """G^< or G^> at one k, for t >= t'."""

    @property
    def points(self) -> int: ...

    @property
    def diagonal(self) -> np.ndarray:
        """G(t, t) as (t, n, n)."""

    def rectangle(
        self, entries: Sequence[Pair], starts: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        """G_ab(t, t') at these ascending t' and t: (entries, starts, times), zero outside."""

    def lines(self, starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """B at these ascending t' and l: (starts, lags, n, n), zero past the window."""

    def lag_sums(self, weights: np.ndarray, orbital: int | None = None) -> np.ndarray:
        """sum over t' of w(t' + l) w(t') tr B(t', l) for each l, with w = 0 past its length.

        With an `orbital`, its diagonal entry takes the place of the trace.
        """


class TwoTime(Protocol):
    @property
    def grid(self) -> Grid: ...

    @property
    def points(self) -> int: ...

    @property
    def noise(self) -> float:
        """The size of the error in one entry."""

    @property
    def diagonal_noise(self) -> float:
        """The same at equal times, which are neither compressed nor forgotten."""

    def fetch(self, momenta: Iterable[int]) -> None:
        """Make the channels at these k readable. Collective where the ranks share the data."""

    def channel(self, kind: int, k: int) -> Channel: ...


def read_lines(
    channel: Channel, entries: Sequence[Pair], starts: np.ndarray, lags: np.ndarray
) -> np.ndarray:
    """B_ab(t', l) as (entries, starts, lags), cut from rectangles."""
    result = np.zeros((len(entries), len(starts), len(lags)), complex)
    solved = int(np.searchsorted(starts, channel.points)) if len(lags) else 0
    if solved and lags[-1] == 0:  # a rectangle would be all waste
        a, b = np.array(entries).T
        result[:, :solved, 0] = channel.diagonal[starts[:solved]][:, a, b].T
        return result
    for first in range(0, solved, _LINES_AT_ONCE):
        some = starts[first : min(first + _LINES_AT_ONCE, solved)]
        in_window = lags[: np.searchsorted(lags, channel.points - some[0])]
        if len(in_window):
            times, pick = skewed(some, in_window)
            values = pick(channel.rectangle(entries, some, times))
            result[:, first : first + len(some), : len(in_window)] = values
    return result


def matrix_lines(channel: Channel, size: int, starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """B(t', l) as (starts, lags, n, n), for n = `size` orbitals."""
    values = read_lines(channel, list(np.ndindex(size, size)), starts, lags)
    return np.moveaxis(values, 0, -1).reshape(len(starts), len(lags), size, size)


def skewed(
    starts: np.ndarray, lags: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The times that these lines cross, and what turns (..., starts, times) into the lines."""
    count, width = len(starts), len(lags)
    if starts[-1] - starts[0] == count - 1 and lags[-1] - lags[0] == width - 1:

        def shear(values: np.ndarray) -> np.ndarray:
            *others, down, right = values.strides
            shape = *values.shape[:-1], width
            return np.lib.stride_tricks.as_strided(values, shape, (*others, down + right, right))

        return np.arange(starts[0] + lags[0], starts[-1] + lags[-1] + 1), shear
    offsets = (starts - starts[0])[:, None] + (lags - lags[0])
    crossed = np.zeros(offsets[-1, -1] + 1, bool)
    crossed[offsets] = True
    place = (np.cumsum(crossed) - 1)[offsets]
    times = np.flatnonzero(crossed) + starts[0] + lags[0]
    return times, lambda values: values[..., np.arange(count)[:, None], place]


def inside(starts: np.ndarray, lags: np.ndarray, points: int) -> np.ndarray:
    """Which entries of these lines have t' + l < points."""
    return starts[:, None] + lags < points


def fast_length(count: int) -> int:
    """The least length from `count` on that is a small odd factor times a power of two."""
    lengths = []
    for length in (1, 3, 5, 9, 15):
        while length < count:
            length *= 2
        lengths.append(length)
    return min(lengths)


def diagonal_sums(earlier: np.ndarray, later: np.ndarray, apart: int = 0) -> np.ndarray:
    """The sums of earlier[..., t'] later[..., t] for each t - t', from the least, by FFT.

    So many first axes are kept `apart`, and the others are summed too.
    """
    count = earlier.shape[-1] + later.shape[-1] - 1
    length = fast_length(count)
    product = np.fft.fft(earlier[..., ::-1], length)
    product *= np.fft.fft(later, length)
    return np.fft.ifft(product.sum(axis=tuple(range(apart, product.ndim - 1))))[..., :count]


def block_lag_sums(
    block: LowRankBlock, weights: np.ndarray, felt: range, traced: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """The lags that a block has inside `felt`, and its part of `Channel.lag_sums` at them."""
    row, column, left, right = block
    times = np.arange(max(row, felt.start), min(row + left.shape[1], felt.stop))
    starts = np.arange(max(column, felt.start), min(column + right.shape[1], felt.stop))
    if not (len(times) and len(starts) and len(left)):
        return np.zeros(0, int), np.zeros(0)
    later = left.swapaxes(1, 2)[:, traced, times[0] - row : times[-1] - row + 1]
    earlier = right.swapaxes(1, 2)[:, traced, starts[0] - column : starts[-1] - column + 1]
    lags = np.arange(times[0] - starts[-1], times[-1] - starts[0] + 1)
    return lags, diagonal_sums(earlier * weights[starts], later * weights[times])


def line_blocks(count: int, entries_per_line: int) -> list[np.ndarray]:
    """The t' indices below `count`, in blocks whose lines take some tens of megabytes."""
    size = max(2_000_000 // max(entries_per_line, 1), 4)
    return [np.arange(begin, min(begin + size, count)) for begin in range(0, count, size)]


def component_name(a: int, b: int, grid: Grid) -> str:
    """The name of an entry: as vc where single letters name the orbitals, else as 0,1."""
    names = grid.orbital_names
    letters = all(len(name) == 1 and name.isalpha() for name in names)
    return names[a] + names[b] if letters else f"{names[a]},{names[b]}"
