"""G of a system that does not scatter, from its one-particle states."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kbesolver.stacks import adjoint, from_states, product
from kbetui.common.twotime import LESSER, Pair, fast_length, matrix_lines

_ENTRIES_AT_ONCE = 1 << 18


@dataclass(frozen=True)
class Propagated:
    """G(t, t') = W(t) g W(t')+, with g = i f for G^< and i (f - 1) for G^>.

    Attributes
    ----------
    states : W as (k, t, orbital, state).
    occupations : f as (k, state).
    """

    states: np.ndarray
    occupations: np.ndarray

    def factors(self, kind: int) -> np.ndarray:
        """g as (k, state)."""
        return 1j * (self.occupations if kind == LESSER else self.occupations - 1)

    def between(self, kind: int, later: int, earlier: int) -> np.ndarray:
        """G at two time indices, as (k, n, n)."""
        scaled = self.states[:, later] * self.factors(kind)[:, None]
        return product(scaled, adjoint(self.states[:, earlier]))

    def diagonal(self, kind: int, times: slice = slice(None)) -> np.ndarray:
        """G(t, t) as (t, k, n, n)."""
        return from_states(self.states[:, times], self.factors(kind)[:, None]).swapaxes(0, 1)

    def at(self, momenta: np.ndarray) -> Propagated:
        return Propagated(self.states[momenta], self.occupations[momenta])

    def lag_sums(self, kind: int, weights: np.ndarray, orbital: int | None = None) -> np.ndarray:
        """`Channel.lag_sums` as (k, l). They are the states' autocorrelations."""
        sums, factors = np.zeros((len(self.states), len(weights)), complex), self.factors(kind)
        if not len(felt := np.flatnonzero(weights[: self.states.shape[1]])):
            return sums
        times, count = slice(felt[0], felt[-1] + 1), felt[-1] + 1 - felt[0]
        traced = slice(None) if orbital is None else slice(orbital, orbital + 1)
        length, size = fast_length(2 * count - 1), self.states.shape[-1]
        at_once = max(_ENTRIES_AT_ONCE // (length * size**2), 1)
        for first in range(0, len(sums), at_once):
            some = slice(first, first + at_once)
            series = np.moveaxis(self.states[some, times, traced], 1, -1)
            spectra = np.fft.fft(np.multiply(series, weights[times], order="C"), length)
            powers = (spectra.real**2 + spectra.imag**2).sum(axis=1)
            sums[some, :count] = np.fft.ifft((factors[some, None] @ powers)[:, 0])[:, :count]
        return sums


class PropagatedChannel:
    """One `Channel` of it, for `states` as (t, orbital, state)."""

    def __init__(self, kind: int, states: np.ndarray, occupations: np.ndarray) -> None:
        self._kind, self._whole = kind, Propagated(states[None], occupations[None])
        self.points = len(states)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self._whole.diagonal(self._kind)[:, 0]

    def rectangle(
        self, entries: Sequence[Pair], starts: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        result = np.zeros((len(entries), len(starts), len(times)), complex)
        starts, times = starts[starts < self.points], times[times < self.points]
        (a, b), states = np.array(entries).T, self._whole.states[0]
        earlier = states[starts].conj() * self._whole.factors(self._kind)
        values = earlier.swapaxes(0, 1)[b] @ states[times].transpose(1, 2, 0)[a]
        result[:, : len(starts), : len(times)] = values * (starts[:, None] <= times)
        return result

    def lines(self, starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return matrix_lines(self, self._whole.states.shape[-1], starts, lags)

    def lag_sums(self, weights: np.ndarray, orbital: int | None = None) -> np.ndarray:
        return np.asarray(self._whole.lag_sums(self._kind, weights, orbital)[0])


class PropagatedDensity:
    """rho as `Densities`: it is worked out for some times at once, as all may not fit in RAM."""

    def __init__(self, green: Propagated) -> None:
        self._green = green
        count, points, *matrix = green.states.shape
        self.shape = points, count, *matrix

    def __getitem__(self, times: slice) -> np.ndarray:
        return np.multiply(-1j, self._green.diagonal(LESSER, times), order="C")


def propagated_of(source: object) -> Propagated | None:
    """Of a `TwoTime` that holds its G so."""
    return getattr(source, "propagated", None)
