"""G on the whole target window: solved where it was solved, fitted elsewhere."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kbesolver.observables import Densities
from kbesolver.snapshot import GREATER, LESSER
from kbesolver.stacks import flip, mirror
from kbetui.common.twotime import Entry, TwoTime, inside, read_lines
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.lag_sums import LagSummer

_LINES_AT_ONCE = 64


class ExtendedGreen:
    """G, solved or fitted, with the energy shift undone, and G^> by symmetry if not stored."""

    def __init__(
        self, solved: TwoTime, extrapolants: Sequence[Extrapolant] = (), target: int = 0
    ) -> None:
        self.solved, self.extrapolants, self.grid = solved, extrapolants, solved.grid
        self.points = max(solved.points, target if extrapolants else 0)
        self._extrapolants_at: dict[int, list[Extrapolant]] = defaultdict(list)
        for extrapolant in extrapolants:
            for k in extrapolant.momenta:
                self._extrapolants_at[k].append(extrapolant)

    def stored_entry(self, entry: Entry) -> Entry:
        """The entry that is stored for this one: another one if G^> is the mirror image of G^<."""
        kind, a, b = entry
        return (LESSER, 1 - a, 1 - b) if kind == GREATER and self.grid.mirrored else entry

    def extrapolant_of(self, k: int, entry: Entry) -> Extrapolant:
        """The extrapolant that covers a stored entry at this k."""
        return next(
            extrapolant for extrapolant in self._extrapolants_at[k] if entry in extrapolant.entries
        )

    def _stored_lines(
        self, k: int, entries: list[Entry], starts: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        """B(t', l) for entries of one stored kind, as (entries, starts, lags)."""
        channel = self.solved.channel(entries[0][0], k)
        values = read_lines(channel, [entry[1:] for entry in entries], starts, lags)
        fitted = inside(starts, lags, self.points) & ~inside(starts, lags, self.solved.points)
        if not len(needed := np.flatnonzero(fitted.any(axis=1))):
            return values
        span = slice(needed[0], needed[-1] + 1)
        for extrapolant in self._extrapolants_at[k]:
            if wanted := [entry for entry in extrapolant.entries if entry in entries]:
                lines = extrapolant.lines(k, wanted, starts[span], lags)
                for entry, line in zip(wanted, lines, strict=True):
                    np.copyto(values[entries.index(entry), span], line, where=fitted[span])
        return values

    def lines(self, kind: int, k: int, starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """B(t', l) as (starts, lags, n, n). Fitted G(t, t) is made anti-Hermitian."""
        mirrored = kind == GREATER and self.grid.mirrored
        stored_kind = LESSER if mirrored else kind
        shape = self.grid.orbitals, self.grid.orbitals
        entries: list[Entry] = [(stored_kind, a, b) for a, b in np.ndindex(shape)]
        values = self._stored_lines(k, entries, starts, lags)
        values = np.moveaxis(values, 0, -1).reshape(len(starts), len(lags), *shape)
        if lags[0] == 0:
            diagonal = values[starts >= self.solved.points, 0]
            values[starts >= self.solved.points, 0] = (diagonal + flip(diagonal)) / 2
        return self._unshifted(mirror(values) if mirrored else values, lags[:, None, None])

    def _unshifted(self, values: np.ndarray, lags: np.ndarray) -> np.ndarray:
        turn = self.grid.energy_zero * self.grid.dt
        return values * np.exp(-1j * turn * lags) if turn else values

    def entry_lines(
        self, kind: int, k: int, a: int, b: int, starts: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        """One entry of `lines`, without evaluating the others."""
        stored = self.stored_entry((kind, a, b))
        values = self._stored_lines(k, [stored], starts, lags)[0]
        if stored[0] != kind:  # one entry of `mirror`
            values = values.conj() * (1 if a == b else -1)
        return self._unshifted(values, lags)

    def between(self, kind: int, later: int, earlier: int) -> np.ndarray:
        """G at two time indices, as (stored k, n, n)."""
        both = np.array([later]), np.array([earlier])
        return np.asarray(self.block(kind, np.arange(self.grid.distinct), *both)[0, 0])

    def block(
        self, kind: int, stored: np.ndarray, later: np.ndarray, earlier: np.ndarray
    ) -> np.ndarray:
        """G at ascending indices, as (later, earlier, stored k, n, n). It is 0 where t < t'."""
        size, solved = self.grid.orbitals, int(later.searchsorted(self.solved.points))
        values = np.zeros((len(later), len(earlier), len(stored), size, size), complex)
        parts = (slice(solved), self._solved_block), (slice(solved, None), self._fitted_block)
        for place, k in enumerate(stored.tolist()):
            for rows, read in parts:
                if len(times := later[rows]) and len(starts := earlier[earlier <= times[-1]]):
                    values[rows, : len(starts), place] = read(kind, k, times, starts)
        return values

    def _solved_block(
        self, kind: int, k: int, later: np.ndarray, earlier: np.ndarray
    ) -> np.ndarray:
        mirrored, size = kind == GREATER and self.grid.mirrored, self.grid.orbitals
        channel = self.solved.channel(LESSER if mirrored else kind, k)
        values = channel.rectangle(list(np.ndindex(size, size)), earlier, later).T
        values = values.reshape(len(later), len(earlier), size, size)
        lags = np.subtract.outer(later, earlier)[..., None, None]
        return self._unshifted((mirror(values) if mirrored else values) * (lags >= 0), lags)

    def _fitted_block(
        self, kind: int, k: int, later: np.ndarray, earlier: np.ndarray
    ) -> np.ndarray:
        """A fit gives whole lines, so it is asked for a few at a time, and the rest is dropped."""
        parts = []
        for starts in np.split(earlier, range(_LINES_AT_ONCE, len(earlier), _LINES_AT_ONCE)):
            lags = np.subtract.outer(later, starts)
            needed = np.unique(lags[lags >= 0])
            lines = self.lines(kind, k, starts, needed)
            picked = lines[np.arange(len(starts)), needed.searchsorted(lags)]
            parts.append(picked * (lags >= 0)[..., None, None])
        return np.concatenate(parts, axis=1)

    @cached_property
    def density(self) -> Densities:
        """rho at the stored k."""
        return -1j * self.diagonal(LESSER)

    def density_on(self, times: np.ndarray) -> Densities:
        """`density` at these ascending time indices."""
        return self.density if len(times) == self.points else self.density[:][times]

    def density_at(self, stored: np.ndarray) -> np.ndarray:
        """rho at some of the stored k, as (t, k, n, n)."""
        return self.density[:][:, stored]

    def diagonal(self, kind: int) -> np.ndarray:
        """G(t, t) as (t, stored k, n, n)."""
        times, lag = np.arange(self.points), np.zeros(1, int)
        ks = range(self.grid.distinct)
        return np.stack([self.lines(kind, k, times, lag)[:, 0] for k in ks], axis=1)

    def lag_sums(
        self,
        kind: int,
        weights: np.ndarray,
        orbital: int | None = None,
        stored: np.ndarray | None = None,
    ) -> np.ndarray:
        """`Channel.lag_sums` of a stored kind, at these `stored` k or at all; the shift stays in.

        The trace leaves out any holes. For a hole's index, they are those of its electron, at -k.
        """
        if orbital is None and self.grid.has_holes:
            electrons = range(0, self.grid.orbitals, 2)
            return np.sum([self.lag_sums(kind, weights, a, stored) for a in electrons], axis=0)
        if self.grid.has_holes and orbital is not None and orbital % 2:
            return self._stored_lag_sums(1 - kind, weights, orbital, stored).conj()
        return self._stored_lag_sums(kind, weights, orbital, stored)

    def _stored_lag_sums(
        self, kind: int, weights: np.ndarray, orbital: int | None, stored: np.ndarray | None
    ) -> np.ndarray:
        sums = np.zeros((self.grid.distinct, len(weights)), complex)
        for k in range(len(sums)) if stored is None else np.unique(stored).tolist():
            sums[k] = self.solved.channel(kind, k).lag_sums(weights, orbital)
        summer = LagSummer(weights, self.solved.points, orbital)
        for extrapolant in sorted(self.extrapolants, key=lambda extrapolant: extrapolant.entries):
            sums[extrapolant.momenta] += extrapolant.lag_sums(kind, summer)
        return sums if stored is None else sums[stored]
