"""What the numerics know of a two-time function, wherever it is kept.

A line is B(t', l) = G(t' + l dt, t') for one t' and l = 0, 1, ...
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

LESSER, GREATER = 0, 1
KINDS = ("lesser", "greater")


@dataclass(frozen=True)
class Grid:
    """The shape of the data. `unfolding` maps each momentum to the stored k that stands for it."""

    dt: float
    orbitals: int
    unfolding: tuple[int, ...]
    kinds: int  # 1: only G^< is stored; 2: G^> as well
    mirrored: bool = False  # G^> = sigma_y conj(G^<) sigma_y
    t_start: float = 0.0

    @property
    def distinct(self) -> int:
        return max(self.unfolding) + 1

    @property
    def multiplicity(self) -> np.ndarray:
        return np.bincount(self.unfolding)

    @property
    def has_greater(self) -> bool:
        return self.mirrored or self.kinds == 2

    def time(self, index: int) -> float:
        return self.t_start + self.dt * index

    def times(self, points: int) -> np.ndarray:
        return self.t_start + self.dt * np.arange(points)


class Channel(Protocol):
    """G^< or G^> at one k, for t >= t'."""

    @property
    def points(self) -> int: ...

    def lines(self, starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """B at these ascending t' and l: (starts, lags, n, n), zero past the window."""

    def lag_sums(self, weights: np.ndarray) -> np.ndarray:
        """sum over t' of w(t' + l) w(t') tr B(t', l) for each l, with w = 0 past its length."""


class TwoTime(Protocol):
    @property
    def grid(self) -> Grid: ...

    @property
    def points(self) -> int: ...

    def channel(self, kind: int, k: int) -> Channel: ...


def flip(matrices: np.ndarray) -> np.ndarray:
    """G(t', t) from G(t, t')."""
    return -matrices.conj().swapaxes(-1, -2)


def mirror(matrices: np.ndarray) -> np.ndarray:
    """sigma_y conj(G) sigma_y."""
    return matrices[..., ::-1, ::-1].conj() * np.array([[1, -1], [-1, 1]])


def inside(starts: np.ndarray, lags: np.ndarray, points: int) -> np.ndarray:
    """Which entries of these lines have t' + l < points."""
    return starts[:, None] + lags < points


def sum_lines(traces: np.ndarray, starts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The part of `Channel.lag_sums` that comes from these lines, of shape (..., starts, lags)."""
    lags = traces.shape[-1]
    padded = np.concatenate([weights, np.zeros(int(starts[-1]) + lags)])
    later = np.lib.stride_tricks.sliding_window_view(padded, lags)[starts]
    return (traces * (later * padded[starts, None])).sum(axis=-2)


def line_blocks(count: int, entries_per_line: int) -> list[np.ndarray]:
    """The t' indices below `count`, in blocks whose lines take some tens of megabytes."""
    size = max(2_000_000 // max(entries_per_line, 1), 4)
    return [np.arange(begin, min(begin + size, count)) for begin in range(0, count, size)]


def component_name(a: int, b: int, grid: Grid) -> str:
    """vv, vc, cv and cc for two bands, else the orbital indices."""
    return "vc"[a] + "vc"[b] if grid.orbitals == 2 else f"{a},{b}"
