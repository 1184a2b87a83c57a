"""The one-particle states of the propagator and of the GKBA, in a session file."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from kbesolver.methods.replay import Replay
from kbesolver.methods.states.collocation import State
from kbesolver.methods.states.start import FreeStart
from kbesolver.parallel import Communicator
from kbesolver.snapshot import EVEN_STEPS
from kbesolver.stacks import adjoint, product
from kbetui.common.limits import may_scatter
from kbetui.common.mesh import Mesh
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.storage.green import StoredGreen
from kbetui.storage.hdf import mapped, read
from kbetui.storage.propagated import (
    ENTRIES_AT_ONCE,
    ENTRIES_READ,
    Propagated,
    PropagatedChannel,
    WholeGreen,
    factors_of,
)

_SAMPLED_K = 64
_BOLTZMANN_TIMES = 400  # at which charts show that stage


class StoredStates(StoredGreen):
    holds, keeps_spectra, _start_group = "states", False, "start"

    def __init__(self, group: h5py.Group, room: int = 0, comm: Communicator | None = None) -> None:
        super().__init__(group, room, comm)
        self._shared, self._fetched = group.get("stepper", {}), dict[str, Any]()
        self._kept = read(self._shared["kept"]) if self._shared else np.arange(self.points)
        self._block: tuple[int, tuple[np.ndarray, np.ndarray]] | None = None
        self.stride = int(read(self._shared.get("stride", np.ones(()))))
        self.handover = int(self._kept[-1]) if "boltzmann_times" in self._shared else None
        self.excess = float(read(self._shared.get("excess", np.zeros(()))))
        self.dissipates = bool(read(self._shared.get("dissipates", np.zeros(()))))
        is_small = may_scatter(len(self.grid.unfolding), self.grid.orbitals)
        self.grid = replace(
            self.grid, can_be_fitted=is_small and not (self.is_sparse or self.dissipates)
        )

    @property
    def is_sparse(self) -> bool:
        return len(self._kept) < self.points

    @property
    def description(self) -> str:
        return "as one-particle states" + f" at {len(self._kept)} of these times" * self.is_sparse

    @property
    def shown_times(self) -> np.ndarray:
        later = np.linspace(self._kept[-1], self.points - 1, _BOLTZMANN_TIMES).round().astype(int)
        return np.union1d(self._kept, later)

    @cached_property
    def _start(self) -> dict[str, np.ndarray]:
        return {name: read(values) for name, values in self.group["start"].items()}

    @property
    def start(self) -> FreeStart:
        return FreeStart.from_state(self._start)

    def stepper(self) -> dict[str, np.ndarray]:
        return {name: read(values) for name, values in self._shared.items()}

    def _array(self, name: str) -> Any:
        return (
            self._fetched.setdefault(name, {})
            if self._comm.rank
            else self.group["propagator"][name]
        )

    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """W and q at the kept times, mapped anew for each use."""
        filled = (
            mapped(self._array("occupations")) if self.dissipates else self._start["occupations"]
        )
        return mapped(self._array("states")), filled

    @cached_property
    def _replay(self) -> Replay:
        seen = self.observables()
        assert seen is not None
        shifts = seen.displacement + 1j * seen.phonon_momentum

        def kept(slot: int) -> State:
            states, filled = self._arrays()
            own = filled[:, slot].copy() if self.dissipates else filled
            return State(states[:, slot].copy(), own, shifts[self._kept[slot]])

        return Replay(self.system(), self.grid.dt, self.start, self.stepper(), kept)

    @property
    def whole(self) -> Propagated:
        """The states at all k."""
        if not self.is_sparse:
            return Propagated.of(*self._arrays())
        shape = self.grid.distinct, self.points, self.grid.orbitals, self.grid.orbitals
        return Propagated(lambda times, momenta: self._replay.at(times, momenta), shape)

    def require_whole(self) -> None:
        shape = self.grid.distinct, len(self._kept), self.grid.orbitals, self.grid.orbitals
        for name in ["states", "occupations"][: 1 + self.dissipates]:
            if self._array(name).shape != shape:
                raise ValueError(
                    f"{self.group.name}/propagator/{name} does not have the shape {shape}"
                )

    def fetch(self, momenta: Iterable[int]) -> None:
        self._deliver(self._array("states"), sorted(set(momenta)), np.asarray)

    def rows(self, name: str, indices: Iterable[int]) -> list[np.ndarray]:
        self._deliver(held := self._array(name), indices := list(indices), np.asarray)
        return [np.asarray(held[index]) for index in indices]

    def states(self, k: int) -> np.ndarray:
        """At all times, as (t, orbital, state)."""
        return np.asarray(self._replayed(k)[0][0] if self.is_sparse else self._array("states")[k])

    def _replayed(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """W and q at one k and all times. As a replay steps all k, the next ones are held too."""
        count = max(ENTRIES_READ // (self.points * self.grid.orbitals**2), 1)
        if self._block is None or self._block[0] != k // count:
            some = slice(k // count * count, (k // count + 1) * count)
            self._block = k // count, self.whole.read(np.arange(self.points), some)
        states, filled = (values[k % count, None] for values in self._block[1])
        return states, filled if self.dissipates else filled[:, 0]

    @property
    def interpolation_error(self) -> float:
        """That of q between the kept times if every other one were missing, at some of the k."""
        if self.stride == 1 or "excess" not in self._shared:  # which only the GKBA has
            return 0.0
        filled, times = self._arrays()[1][:: -(-self.grid.distinct // _SAMPLED_K)], self._kept
        share = ((times[1:-1] - times[:-2]) / (times[2:] - times[:-2]))[:, None, None]
        line = filled[:, :-2] + share * (filled[:, 2:] - filled[:, :-2])
        return float(np.abs(filled[:, 1:-1] - line).max(initial=0))

    def channel(self, kind: int, k: int) -> PropagatedChannel:
        if self.is_sparse:
            return PropagatedChannel(kind, Propagated.of(*self._replayed(k)))
        if self.dissipates:
            return PropagatedChannel(kind, self.whole.at(np.array([k])))
        return PropagatedChannel(
            kind, Propagated.of(self.states(k)[None], self._start["occupations"][k, None])
        )

    def local(self, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        whole, size, mean = self.whole, self.grid.orbitals, np.zeros(1)
        weights, both = self.grid.multiplicity / len(self.grid.unfolding), np.union1d(starts, times)
        at_once = max(8 * ENTRIES_AT_ONCE // len(both) // size**2, 1)
        at_once = len(weights) if self.is_sparse else at_once
        for first in range(0, len(weights), at_once):
            some = slice(first, first + at_once)
            states, filled = whole.read(both, some)
            part = Propagated.of(states, filled if self.dissipates else filled[:, 0])
            later = states[:, both.searchsorted(times)] * weights[some, None, None, None]
            earlier = (
                part.earlier(kind, both.searchsorted(starts)) for kind in range(self.grid.kinds)
            )
            mean = mean + np.array([np.tensordot(later, one, ([0, 3], [0, 2])) for one in earlier])
        ordered = (starts[:, None] <= times)[..., None, None]
        return self._unturned(np.transpose(mean, (0, 3, 1, 2, 4)) * ordered, starts, times)

    def squares_from(self, other: StoredGreen, mesh: Mesh) -> np.ndarray:
        """For one start, G = W(t) g W(t')+ errs by D(t) g - g D(t'), where this has W (1 + D).

        Where the occupations change, G is only an ansatz, and its equal times alone are compared.
        """
        if not isinstance(other, StoredStates):
            return super().squares_from(other, mesh)

        def squared(values: np.ndarray) -> float:
            return float(self.grid.multiplicity @ (np.abs(values) ** 2).sum(axis=(0, 2, 3)))

        both = [(one.whole, mesh.indices(one.grid.dt)[1]) for one in (self, other)]
        if self.dissipates:
            unit, rows = np.eye(self.grid.orbitals), range(len(mesh.rows))
            pairs = ([one.density(times[row : row + 1]) for one, times in both] for row in rows)
            return np.transpose(
                [(2 * squared(a - b), squared(b) + squared(unit - b)) for a, b in pairs]
            )
        ours, theirs = (one.read(times)[0] for one, times in both)
        filled = self._start["occupations"][:, None]
        factors = np.array([factors_of(kind, filled) for kind in range(self.grid.kinds)])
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
        if self.mu is None or self.dissipates:
            return None
        later = self.states(k) * self._turns()[:, None, None]
        return self.start.imaginary_parts(k, later, EVEN_STEPS)

    def extended(self, extrapolants: Sequence[Extrapolant] = (), target: int = 0) -> ExtendedGreen:
        fitted = extrapolants and target > self.points
        return super().extended(extrapolants, target) if fitted else WholeGreen(self, self.whole)
