"""The electrons' G, which the pseudo-particles give, and the lattice's hybridisation.

Their rows are arrays (k, kind, column, n, n), with the columns of a `Row`.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kbesolver.contour.branch import as_kinds, from_left
from kbesolver.contour.continuation import weighted_past
from kbesolver.contour.row import Workspace
from kbesolver.contour.square import Square
from kbesolver.history.store import HistoryStore
from kbesolver.imaginary import FERMION, Basis
from kbesolver.kernels.planes import LANES, aligned_zeros, chunks_for, from_planes, to_planes
from kbesolver.memory.forgotten import Forgotten
from kbesolver.methods.two_time import stepping
from kbesolver.methods.two_time.room import Room
from kbesolver.methods.two_time.starting_square import on_the_diagonal
from kbesolver.methods.two_time.volterra import OnBranch, Volterra
from kbesolver.quadrature import HALF_STENCIL, PAST, STENCIL, extrapolation
from kbesolver.row import retarded_part
from kbesolver.snapshot import (
    GREATER,
    LESSER,
    ChannelSnapshot,
    Cut,
    ForgottenSnapshot,
    SavedSolution,
)
from kbesolver.stacks import flip

_AHEAD = extrapolation(STENCIL)
_GUESS = extrapolation(6)[0, :6]  # of Delta's new row; more points would amplify a zigzag


class _FermionRows(Volterra):
    sign = FERMION

    @property
    def nodes(self) -> int:
        return int(self._mixed.shape[3])

    def _real(self, n: int) -> slice:
        """The real columns that a step needs of row n."""
        first = LANES * chunks_for(self.nodes)
        return slice(first, first + n + HALF_STENCIL + 1)

    def _mixed_of(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, LESSER, : self.nodes].swapaxes(1, 2)

    def _as_rows(self, n: int, real: np.ndarray, mixed: np.ndarray) -> np.ndarray:
        columns = LANES * chunks_for(self._real(n).stop)
        rows = np.zeros((len(real), 2, columns, self.size, self.size), complex)
        rows[:, :, : self.nodes], rows[:, :, self._real(n)] = as_kinds(mixed.swapaxes(1, 2)), real
        return rows

    def rows(self, n: int) -> np.ndarray:
        """Row n as it stands."""
        real = from_planes(self._rows[..., : n + HALF_STENCIL + 1])
        return self._as_rows(n, real, self._mixed[:, n])

    def solve(self, n: int, source: np.ndarray, factor: np.ndarray) -> bool:
        """Row n of C = P + A * C, from those of P and A. False if that does not converge."""
        real, on_branch = self._real(n), None
        retarded = retarded_part(factor[:, :, real])
        if self._branch:
            on_branch = OnBranch(self._mixed_of(source), self._mixed_of(factor), retarded[:, :n])
        sources, factors = to_planes(source[:, :, real]), to_planes(factor[:, :, real])

        def read(slot: int) -> None:
            self._source[..., : sources.shape[-1]] = sources[slot % len(sources)]
            self._factor[..., : factors.shape[-1]] = factors[slot]

        return self._solve_rows(n, retarded[:, -STENCIL:], on_branch, read)


class ElectronGreen(_FermionRows):
    """G at this rank's k, as a session shows it. Where the memory is cut, it has no tail.

    Attributes
    ----------
    density : rho as (t, k, n, n).
    """

    name, saves = "", True

    def __init__(
        self,
        own: range,
        work: Workspace,
        room: Room,
        continued_from: int,
        basis: Basis | None,
        matsubara: np.ndarray | None,
    ) -> None:
        size = work.row_shape[1]
        super().__init__(own, work, room.new_store(size), continued_from, basis, matsubara)
        self.density = np.zeros((room.capacity, len(own), size, size), complex)
        self._forgotten = [Forgotten(work, room.compression) for _ in own]
        self._early_mixed: dict[int, np.ndarray] = {}  # until the first cut; only exports need it

    def begin(self, square: Square) -> None:
        super().begin(square)
        self.density[:PAST] = -1j * on_the_diagonal(square.real).swapaxes(0, 1)

    def set_rows(self, n: int, green: np.ndarray) -> None:
        """In place of `solve`, where G is the impurity's at every k."""
        self._rows[..., : n + HALF_STENCIL + 1] = to_planes(green[:, :, self._real(n)])
        self._mixed[:, n] = self._mixed_of(green)

    def keep(self, n: int) -> np.ndarray:
        """Add row n to the histories. Returns its rho."""
        self.keep_rows()
        rho = -1j * from_planes(self._rows[:, LESSER, ..., n : n + 1])[:, 0]
        self.density[self._horizon + n] = rho
        return rho

    def squares(self, n: int) -> np.ndarray:
        """|G|^2 on row n, as (k, kind, t')."""
        return np.asarray((self._rows[..., : n + 1] ** 2).sum(axis=(2, 3, 4)))

    def make_room(self, room: int) -> None:
        super().make_room(room)
        for forgotten in self._forgotten:
            forgotten.tail.make_room()

    def cut(self, cuts: Sequence[Cut], error: float) -> None:
        """Make the last of the `cuts`, as in `Forgotten.add`."""

        def keep_lines(slot: int, columns: np.ndarray) -> None:
            self._forgotten[slot].add_without_tail(cuts, columns, self.nodes, error)
            if self.nodes:
                self._early_mixed[slot] = self._mixed[slot, : cuts[-1].row].copy()

        self.forget(cuts[-1], keep_lines)

    @property
    def forgotten_bytes(self) -> int:
        return sum(forgotten.nbytes for forgotten in self._forgotten)

    def forgotten(self, cut: Cut, points: int) -> Iterator[ForgottenSnapshot]:
        for k, forgotten in zip(self.own, self._forgotten, strict=True):
            yield forgotten.snapshot(k, cut, points)

    def channels(self, points: int) -> Iterator[ChannelSnapshot]:
        """`points` count from t = 0."""

        def diagonal(kind: int, k: int) -> np.ndarray:
            unit = np.eye(self.size) * (kind == GREATER)
            return np.asarray(1j * (self.density[:points, k - self.own.start] - unit))

        return self.store.channels(diagonal)

    def _further_state(self, slot: int, points: int) -> Mapping[str, np.ndarray]:
        return {"row": self._rows[slot, ..., :points]}

    def restart_arrays(
        self, points: int, slim: bool = False
    ) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        for slot, (k, state) in enumerate(super().restart_arrays(points, slim)):
            state["mixed"] = self._early_mixed.get(slot, state["mixed"])
            yield k, state | self._forgotten[slot].tail.state(points)

    def restore(self, saved: SavedSolution, points: int) -> None:
        super().restore(saved, points)
        for slot, k in enumerate(self.own):
            self.density[: saved.points, slot] = -1j * saved.channel(LESSER, k).diagonal
            if self._horizon:
                self._forgotten[slot].load(saved.forgotten(k), state := saved.restart(k))
                self._early_mixed[slot] = state["mixed"]


class Hybridisation(_FermionRows):
    """Delta of the lattice. Every rank steps it, and one `saves` it."""

    name, unfolding = "hybridisation", np.zeros(1, int)

    def __init__(
        self,
        work: Workspace,
        store: HistoryStore,
        continued_from: int,
        basis: Basis | None,
        matsubara: np.ndarray | None,
        rank: int,
    ) -> None:
        super().__init__(range(1), work, store, continued_from, basis, matsubara)
        self._rank = rank
        self._recent = aligned_zeros((PAST, *work.row_shape))  # a ring, across the diagonal too

    @property
    def saves(self) -> bool:
        return self._rank == 0

    def begin(self, square: Square) -> None:
        super().begin(square)
        self._recent[..., :PAST] = to_planes(square.real[0].swapaxes(0, 1))

    def guess(self, n: int) -> None:
        """Extrapolate row n from the last ones."""
        earlier, near = n - 1 - np.arange(len(_GUESS)), self._past.subdiagonals
        self._rows[0, ..., :n] = np.tensordot(_GUESS, self._recent[earlier % PAST, ..., :n], 1)
        self._rows[0, ..., n] = near[0, 0][..., earlier] @ _GUESS
        self._mixed[0, n] = np.tensordot(_GUESS, self._mixed[0, earlier], 1)
        stepping.continue_rows(self._work.tile, n, self.continuation.matrices, self._rows, near)

    def after(self, n: int, green: np.ndarray) -> np.ndarray:
        """Row n of G * Delta, with that of Delta as it stands."""
        work, real = self._work, green[:, :, self._real(n)]
        self._factor[..., : real.shape[2]], retarded = to_planes(real[0]), retarded_part(real)
        late = self.continuation.end_correction(retarded[:, -STENCIL:])
        self._past.integrate(0, n, self._factor, late[0], work.integral)
        last = np.zeros((1, self.size, self.size, 2, 1))
        stepping.collision_integrals(
            work.tile, n, work.weights, self._factor[None, None], self._rows, last
        )
        result, mixed = np.empty_like(real), from_left(late[:, 0], self._mixed[:, n])
        result[0, :, :n] = from_planes(work.integral[..., :n])
        result[0, :, :n] += late[0, 0] @ from_planes(self._rows[0, ..., :n])
        result[0, :, n : n + 1] = from_planes(last)
        if self._branch:
            factor = self._mixed_of(green)[:, None]
            result[:, :, : n + 1] += self._branch.real_integral(factor, self._mixed[:, : n + 1])
            weighted = weighted_past(retarded[:, :n], work.early_weights, late)[:, None]
            mixed += self._branch.mixed_integral(weighted, factor, self._mixed[:, :n])[:, 0]
        known = result[:, :, n : n - STENCIL : -1]
        result[:, :, n + 1 :] = np.einsum("ds,kxsab->kxdab", _AHEAD, known)
        return self._as_rows(n, result, mixed)

    def keep(self, n: int) -> None:
        """Add row n to the history."""
        self.keep_rows()
        earlier = np.arange(n - PAST + 1, n)
        column = flip(from_planes(self._rows[0][..., earlier])).swapaxes(0, 1)
        self._recent[n % PAST] = self._rows[0]
        self._recent[earlier % PAST, ..., n] = to_planes(column[:, :, None])[..., 0]

    def make_room(self, room: int) -> None:
        super().make_room(room)
        self._recent = self._work.moved(self._recent, 0)

    def cut(self, cut: Cut) -> None:
        self.forget(cut)
        self._recent = self._work.moved(self._recent, cut.lines)

    def _further_state(self, slot: int, points: int) -> Mapping[str, np.ndarray]:
        return {"recent": self._recent[..., :points]}
