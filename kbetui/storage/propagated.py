"""The G that one-particle states give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kbesolver.methods.states.collocation import density_of
from kbesolver.observables import time_blocks
from kbesolver.snapshot import LESSER
from kbesolver.stacks import adjoint, product
from kbetui.common.twotime import Pair, TwoTime, fast_length, matrix_lines
from kbetui.extrapolation.view import ExtendedGreen

ENTRIES_AT_ONCE = 1 << 18
ENTRIES_READ = 1 << 24  # at once, as reading may mean solving again
_ROUNDED_ALIKE = 1 << 21  # entries, up to which some k are cut out of all, and so have their digits
_FELT = 1e-9  # of the largest weight

# Gives W and q at some ascending time indices and some k, as `Replay.at` does.
Reader = Callable[[np.ndarray, slice | np.ndarray], tuple[np.ndarray, np.ndarray]]


def reader_of(states: np.ndarray, occupations: np.ndarray) -> Reader:
    """For W at all times as (k, t, n, n), and q likewise or constant as (k, state)."""

    def read(times: np.ndarray, momenta: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_range = len(times) and times[-1] - times[0] == len(times) - 1
        some = slice(times[0], times[-1] + 1) if is_range else times
        filled = (
            occupations[momenta, None] if occupations.ndim == 2 else occupations[:, some][momenta]
        )
        return states[:, some][momenta] if is_range else states[momenta][:, some], filled

    return read


def factors_of(kind: int, occupations: np.ndarray) -> np.ndarray:
    """The g of G = W g W+, in the form that q has."""
    unit = np.eye(occupations.shape[-1]) if np.iscomplexobj(occupations) else 1
    return np.asarray(1j * (occupations if kind == LESSER else occupations - unit))


@dataclass(frozen=True)
class Propagated:
    """G(t, t') = W(t) g(t') W(t')+ for t >= t', with g = i q for G^< and i (q - 1) for G^>.

    `shape` is that of all the states as (k, t, n, n), and `momenta` picks some of those k.
    """

    reader: Reader
    shape: tuple[int, ...]
    momenta: np.ndarray | None = None

    @classmethod
    def of(cls, states: np.ndarray, occupations: np.ndarray) -> Propagated:
        return cls(reader_of(states, occupations), states.shape)

    def __len__(self) -> int:
        return self.shape[0] if self.momenta is None else len(self.momenta)

    def at(self, momenta: np.ndarray) -> Propagated:
        return replace(self, momenta=momenta)

    def read(self, times: np.ndarray, some: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """W and q at `some` of its k."""
        return self.reader(times, some if self.momenta is None else self.momenta[some])

    def earlier(self, kind: int, times: np.ndarray, some: slice = slice(None)) -> np.ndarray:
        """g W+ as (k, t, state, orbital)."""
        states, filled = self.read(times, some)
        factors = factors_of(kind, filled)
        return (
            product(factors, adjoint(states))
            if factors.ndim == 4
            else factors[..., None] * adjoint(states)
        )

    def density(self, times: np.ndarray) -> np.ndarray:
        """rho as (t, k, n, n)."""
        return np.ascontiguousarray(density_of(*self.read(times)).swapaxes(0, 1))

    def diagonal(self, kind: int) -> np.ndarray:
        """G(t, t) as (t, k, n, n)."""
        return 1j * (
            self.density(np.arange(self.shape[1])) - (kind != LESSER) * np.eye(self.shape[-1])
        )

    def lag_sums(self, kind: int, weights: np.ndarray, orbital: int | None = None) -> np.ndarray:
        """The lag sums as (k, l), which are the states' correlations."""
        sums, size = np.zeros((len(self), len(weights)), complex), self.shape[-1]
        if not len(felt := np.flatnonzero(weights[: self.shape[1]] > _FELT * weights.max())):
            return sums
        times, traced = (
            np.arange(felt[0], felt[-1] + 1),
            slice(orbital, None if orbital is None else orbital + 1),
        )
        length, own = fast_length(2 * len(times) - 1), weights[times]
        at_once, reach = (
            max(most // (length * size**2), 1) for most in (ENTRIES_AT_ONCE, ENTRIES_READ)
        )

        def transformed(states: np.ndarray) -> np.ndarray:
            return np.fft.fft(np.multiply(np.moveaxis(states, 1, -1), own, order="C"), length)

        for first in range(0, len(sums), reach):
            states, filled = self.read(times, slice(first, first + reach))
            for place in range(0, len(states), at_once):
                some = slice(place, place + at_once)
                series, factors = states[some, :, traced], factors_of(kind, filled[some])
                spectra = transformed(series)
                if factors.ndim == 4:
                    powers = (spectra * transformed(series @ adjoint(factors)).conj()).sum(
                        axis=(1, 2)
                    )
                else:
                    powers = (factors @ (spectra.real**2 + spectra.imag**2).sum(axis=1))[:, 0]
                sums[first + place :][: len(powers), : len(times)] = np.fft.ifft(powers)[
                    :, : len(times)
                ]
        return sums


class PropagatedChannel:
    """One `Channel` of a `Propagated` G that has one k."""

    def __init__(self, kind: int, green: Propagated) -> None:
        self._kind, self._green, self.points = kind, green, green.shape[1]

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self._green.diagonal(self._kind)[:, 0]

    def rectangle(
        self, entries: Sequence[Pair], starts: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        result = np.zeros((len(entries), len(starts), len(times)), complex)
        starts, times = starts[starts < self.points], times[times < self.points]
        (a, b), earlier = np.array(entries).T, self._green.earlier(self._kind, starts)[0]
        values = earlier.transpose(2, 0, 1)[b] @ self._green.read(times)[0][0].transpose(1, 2, 0)[a]
        result[:, : len(starts), : len(times)] = values * (starts[:, None] <= times)
        return result

    def lines(self, starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return matrix_lines(self, self._green.shape[-1], starts, lags)

    def lag_sums(self, weights: np.ndarray, orbital: int | None = None) -> np.ndarray:
        return np.asarray(self._green.lag_sums(self._kind, weights, orbital)[0])


class PropagatedDensity:
    """rho as `Densities`: it is worked out for some times at once, as all may not fit in RAM."""

    def __init__(self, green: Propagated, times: np.ndarray) -> None:
        self._green, self._times = green, times
        self.shape = len(times), len(green), *green.shape[2:]

    def __getitem__(self, times: slice) -> np.ndarray:
        return self._green.density(self._times[times])


class WholeGreen(ExtendedGreen):
    """G from the states of all k at once, which is far faster than going by channels."""

    def __init__(self, solved: TwoTime, whole: Propagated) -> None:
        super().__init__(solved)
        self._whole = whole

    def block(
        self, kind: int, stored: np.ndarray, later: np.ndarray, earlier: np.ndarray
    ) -> np.ndarray:
        some = self._whole if len(stored) == len(self._whole) else self._whole.at(stored)
        back, states = some.earlier(kind, earlier), some.read(later)[0]
        values = product(states.swapaxes(0, 1)[:, None], back.swapaxes(0, 1))
        lags = np.subtract.outer(later, earlier)[..., None, None, None]
        return self._unshifted(values * (lags >= 0), lags)

    @cached_property
    def density(self) -> PropagatedDensity:
        return self.density_on(np.arange(self.points))

    def density_on(self, times: np.ndarray) -> PropagatedDensity:
        return PropagatedDensity(self._whole, times)

    def density_at(self, stored: np.ndarray) -> np.ndarray:
        entries = len(self._whole) * self.grid.orbitals**2
        if entries * self.points <= _ROUNDED_ALIKE:
            blocks = time_blocks(self.points, entries)
            return np.concatenate([self.density[times][:, stored] for times in blocks])
        return self._whole.at(stored).density(np.arange(self.points))

    def diagonal(self, kind: int) -> np.ndarray:
        return self._whole.diagonal(kind)

    def _stored_lag_sums(
        self, kind: int, weights: np.ndarray, orbital: int | None, stored: np.ndarray | None
    ) -> np.ndarray:
        some = self._whole if stored is None else self._whole.at(stored)
        return some.lag_sums(kind, weights, orbital)
