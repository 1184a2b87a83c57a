"""The one-particle states of a system that does not scatter, in a session file, and their G."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from kbesolver.methods.states.start import FreeStart
from kbesolver.observables import time_blocks
from kbesolver.parallel import Communicator
from kbesolver.snapshot import EVEN_STEPS, LESSER
from kbesolver.stacks import adjoint, from_states, product
from kbetui.common.limits import may_scatter
from kbetui.common.mesh import Mesh
from kbetui.common.twotime import Pair, fast_length, matrix_lines
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.storage.green import StoredGreen
from kbetui.storage.hdf import mapped, read

_ENTRIES_AT_ONCE = 1 << 18

_ROUNDED_ALIKE = 1 << 21  # entries, up to which some k are cut out of all, and so have their digits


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
        """The g of G = W g W+, as (k, state)."""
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
        """The lag sums as (k, l), which are the states' autocorrelations."""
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
    """One `Channel` of a propagated G, for `states` as (t, orbital, state)."""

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


class _WholeGreen(ExtendedGreen):
    """G from the states of all k at once, which is far faster than going by channels."""

    def __init__(self, solved: StoredStates) -> None:
        super().__init__(solved)
        self._whole = solved.whole

    def between(self, kind: int, later: int, earlier: int) -> np.ndarray:
        return self._unshifted(self._whole.between(kind, later, earlier), np.array(later - earlier))

    @cached_property
    def density(self) -> PropagatedDensity:
        return PropagatedDensity(self._whole)

    def density_at(self, stored: np.ndarray) -> np.ndarray:
        if self._whole.states.size <= _ROUNDED_ALIKE:
            blocks = time_blocks(self.points, self._whole.states[:, 0].size)
            return np.concatenate([self.density[times][:, stored] for times in blocks])
        return -1j * self._whole.at(stored).diagonal(LESSER)

    def diagonal(self, kind: int) -> np.ndarray:
        return self._whole.diagonal(kind)

    def _stored_lag_sums(
        self, kind: int, weights: np.ndarray, orbital: int | None, stored: np.ndarray | None
    ) -> np.ndarray:
        some = self._whole if stored is None else self._whole.at(stored)
        return some.lag_sums(kind, weights, orbital)


class StoredStates(StoredGreen):
    holds, keeps_spectra, _start_group = "states", False, "start"
    description = "as one-particle states"

    def __init__(self, group: h5py.Group, room: int = 0, comm: Communicator | None = None) -> None:
        super().__init__(group, room, comm)
        self.grid = replace(
            self.grid, can_be_fitted=may_scatter(len(self.grid.unfolding), self.grid.orbitals)
        )
        self._states: Any = {} if self._comm.rank else group["propagator"]["states"]

    @cached_property
    def _start(self) -> dict[str, np.ndarray]:
        return {name: read(values) for name, values in self.group["start"].items()}

    @property
    def whole(self) -> Propagated:
        """The states at all k, mapped anew for each use."""
        return Propagated(mapped(self._states), self._start["occupations"])

    def require_whole(self) -> None:
        shape = self.grid.distinct, self.points, self.grid.orbitals, self.grid.orbitals
        if self._states.shape != shape:
            raise ValueError(f"{self.group.name}/propagator/states does not have the shape {shape}")

    def fetch(self, momenta: Iterable[int]) -> None:
        self._deliver(self._states, sorted(set(momenta)), np.asarray)

    fetch_restart = fetch

    def states(self, k: int) -> np.ndarray:
        return np.asarray(self._states[k])

    def channel(self, kind: int, k: int) -> PropagatedChannel:
        return PropagatedChannel(kind, self.states(k), self._start["occupations"][k])

    def local(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        whole, size, mean = self.whole, self.grid.orbitals, np.zeros(1)
        weights = self.grid.multiplicity / len(self.grid.unfolding)
        factors = (
            np.array([whole.factors(kind) for kind in range(self.grid.kinds)]) * weights[:, None]
        )
        at_once = max(8 * _ENTRIES_AT_ONCE // (len(starts) + len(times)) // size**2, 1)
        for first in range(0, len(weights), at_once):
            some = slice(first, first + at_once)
            later = whole.states[some, times] * factors[:, some, None, None]
            mean = mean + np.tensordot(later, whole.states[some, starts].conj(), ([1, 4], [0, 3]))
        ordered = (starts[:, None] <= times)[..., None, None]
        return self._unturned(np.transpose(mean, (0, 3, 1, 2, 4)) * ordered, starts, times)

    def squares_from(self, other: StoredGreen, mesh: Mesh) -> np.ndarray:
        """For one start, G = W(t) g W(t')+ errs by D(t) g - g D(t'), where this has W (1 + D)."""
        if not isinstance(other, StoredStates):
            return super().squares_from(other, mesh)
        ours, theirs = (one.whole.states[:, mesh.indices(one.grid.dt)[1]] for one in (self, other))
        factors = np.array([self.whole.factors(kind) for kind in range(self.grid.kinds)])[
            :, :, None
        ]

        def squared(values: np.ndarray) -> float:
            return float(self.grid.multiplicity @ (np.abs(values) ** 2).sum(axis=(0, 2, 3)))

        squares = np.full((2, len(mesh.rows)), squared(factors))
        mean, mean_square = np.zeros(1, complex), 0.0  # over the earlier rows, and t = 0
        for row in range(len(mesh.rows)):
            turn = product(adjoint(theirs[:, row]), ours[:, row] - theirs[:, row])
            later, earlier = turn * factors, factors.swapaxes(2, 3) * turn
            mean = mean + (earlier - mean) / (row + 2)
            mean_square += (squared(earlier) - mean_square) / (row + 2)
            squares[0, row] = squared(later - mean) + max(mean_square - squared(mean), 0)
        return squares

    def restart(self, k: int | None) -> dict[str, np.ndarray]:
        return self._start

    def imaginary_parts(self, k: int) -> tuple[np.ndarray, np.ndarray] | None:
        if self.mu is None:
            return None
        later = self.states(k) * self._turns()[:, None, None]
        return FreeStart.from_state(self._start).imaginary_parts(k, later, EVEN_STEPS)

    def extended(self, extrapolants: Sequence[Extrapolant] = (), target: int = 0) -> ExtendedGreen:
        fitted = extrapolants and target > self.points
        return super().extended(extrapolants, target) if fitted else _WholeGreen(self)
