"""The two-step schemes: which snapshots go into which fit.

ft      step 1: rows k, one fit per l.      step 2: rows k, one fit per t'.
fk      step 1: rows l, one fit per k.      step 2: rows t', one fit per k and strip.
pencil  step 1: exponents shared by all k and l, from the lags that reach furthest in t'.
        step 2: as fk, with overlapping columns, from the latest solved lags.
direct  step 1: in t at fixed t'.           step 2: in t' at fixed t.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kbetui.common.twotime import TwoTime, inside
from kbetui.extrapolation.dmd import MIN_COLUMNS, Modes, fit_modes, fit_shapes
from kbetui.extrapolation.model import FitStep, Part, PartModel, Provider
from kbetui.extrapolation.recipe import Recipe

_LAGS_PER_PIECE = 16  # pencil: lags whose amplitudes are fitted on the same snapshots
_EXPONENT_LAGS = 48  # pencil: at most this many lags give the shared exponents
_SKIPPED_LAGS = 0.3  # pencil: the part of a line that step 2 leaves out, to fit its slow modes
_STEP_2_CUTOFF = 100  # pencil: step 2 fits extrapolated values, and trusts them this much less
_LINES_AT_ONCE = 256


@dataclass(frozen=True)
class Samples:
    """The solved B(t', l) of one part, as (k, t', l), and the size of the noise in an entry."""

    part: Part
    values: np.ndarray
    noise: float
    transposed: np.ndarray | None = None  # entry (b, a), which the direct scheme needs

    @classmethod
    def read(
        cls, source: TwoTime, part: Part, lags: int, noise: float, direct: bool, lines: int = 0
    ) -> Samples:
        """The first `lines` lines, by default all."""
        count = lines or source.points
        entries = [(part.a, part.b), (part.b, part.a)][: 2 if direct else 1]
        values = np.empty((len(entries), part.momenta, count, lags), complex)
        for k in range(part.momenta):
            channel = source.channel(part.kind, part.k_begin + k)
            for begin in range(0, count, _LINES_AT_ONCE):
                starts = np.arange(begin, min(begin + _LINES_AT_ONCE, count))
                block = channel.lines(starts, np.arange(lags))
                for target, (a, b) in zip(values, entries, strict=True):
                    target[k, begin : begin + len(starts)] = block[..., a, b]
        return cls(part, values[0], noise, values[1] if direct else None)


def _edges(begin: int, end: int, width: int) -> np.ndarray:
    return np.append(np.arange(begin, end, width), end) if end > begin else np.array([begin])


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def _one_by_one(fit: Callable[[int, int], Modes]) -> Provider:
    return lambda pieces, k: [fit(piece, k) for piece in pieces]


class _Fitter:
    def __init__(self, samples: Samples, recipe: Recipe, target: int) -> None:
        self.samples, self.recipe, self.target = samples, recipe, target
        self.momenta = samples.part.momenta
        self.joint = recipe.scheme == "ft" or (recipe.scheme, recipe.direct_rows) == ("direct", "k")

    def model(self) -> PartModel:
        raise NotImplementedError

    def ks(self, k: int) -> range:
        return range(self.momenta) if self.joint else range(k, k + 1)

    def skipped(self, snapshots: int) -> int:
        return min(int(self.recipe.skip * snapshots), snapshots - MIN_COLUMNS)

    def fit(self, snapshots: np.ndarray, order: int, origin: int = 0) -> Modes:
        options = self.recipe.options(order, snapshots.shape[-1], self.samples.noise)
        return fit_modes(_rows(snapshots), options, origin)


class _HodmdFitter(_Fitter):
    def model(self) -> PartModel:
        m2, joint = self.recipe.m2, self.joint
        along = _one_by_one(self._fit_along)
        self.first = FitStep(_edges(0, m2, 1 if joint else m2), self.momenta, joint, along)
        strips = _edges(0, self.target - m2, 1 if joint else self.recipe.strip)
        self.second = FitStep(strips, self.momenta, joint, self._fit_away)
        return PartModel(self.samples.part, self.recipe, self.first, self.second)

    def _along(self, ks: range, lags: range) -> tuple[np.ndarray, int]:
        count = self.recipe.window - lags[-1]
        skipped = self.skipped(count)
        values = self.samples.values[ks.start : ks.stop, skipped:count, lags.start : lags.stop]
        return values.swapaxes(1, 2), skipped

    def _fit_along(self, piece: int, k: int) -> Modes:
        snapshots, origin = self._along(self.ks(k), range(*self.first.edges[piece : piece + 2]))
        return self.fit(snapshots, self.recipe.d1, origin)

    def _near_lines(self, ks: range, starts: np.ndarray, first_lag: int = 0) -> np.ndarray:
        """B(t', l < m2): solved where the fit's window has it, else from step 1."""
        lags = np.arange(first_lag, self.recipe.m2)
        lines = self.first.evaluate(ks, lags, starts).swapaxes(1, 2)
        early = starts[starts < self.recipe.window]
        solved = self.samples.values[ks.start : ks.stop, early, first_lag : self.recipe.m2]
        np.copyto(lines[:, : len(early)], solved, where=inside(early, lags, self.recipe.window))
        return lines

    def _fit_away(self, pieces: list[int], k: int) -> list[Modes]:
        starts, cuts = _members(self.second, pieces)
        lines = self._near_lines(self.ks(k), starts)
        return [self.fit(strip, self.recipe.d2) for strip in np.split(lines, cuts, axis=1)]


class _PencilFitter(_HodmdFitter):
    def model(self) -> PartModel:
        self.exponents = self._shared_exponents()
        pieces = _edges(0, self.recipe.m2, _LAGS_PER_PIECE)
        self.first = FitStep(pieces, self.momenta, True, _one_by_one(self._fit_amplitudes))
        self.second = FitStep(self._strips(), self.momenta, False, _one_by_one(self._fit_strip))
        return PartModel(self.samples.part, self.recipe, self.first, self.second)

    def _strips(self) -> np.ndarray:
        """Lines change ever more slowly with t', so the strips widen."""
        edges, end = [0], self.target - self.recipe.m2
        while edges[-1] < end:
            edges.append(min(edges[-1] + max(self.recipe.strip, min(edges[-1] // 2, 1000)), end))
        return np.array(edges)

    def _shared_exponents(self) -> Modes:
        lags = range(min(self.recipe.m2 // 6 + 1, _EXPONENT_LAGS))
        snapshots, origin = self._along(range(self.momenta), lags)
        if self.samples.part.a != self.samples.part.b or snapshots.shape[-1] <= MIN_COLUMNS + 1:
            free = self.fit(snapshots, self.recipe.d1, origin)
            return replace(free, eigenvalues=free.per_snapshot())
        # Occupations tend to a constant. Fitted freely, its eigenvalue would miss 1 and drift.
        recipe = self.recipe
        options = recipe.options(recipe.d1, snapshots.shape[-1] - 1, self.samples.noise)
        if recipe.rank == 0:
            return fit_modes(_rows(snapshots), options, origin)
        options = replace(options, rank=None if recipe.rank is None else recipe.rank - 1)
        changes = fit_modes(_rows(np.diff(snapshots)), options, origin)
        return replace(changes, eigenvalues=np.append(changes.per_snapshot(), 1))

    def _fit_amplitudes(self, piece: int, _: int) -> Modes:
        lags = range(*self.first.edges[piece : piece + 2])
        snapshots, origin = self._along(range(self.momenta), lags)
        moved = self.exponents.moved if piece == 0 else 0  # shared exponents count once
        return fit_shapes(_rows(snapshots), replace(self.exponents, moved=moved), origin)

    def _fit_strip(self, piece: int, k: int) -> Modes:
        recipe = self.recipe
        begin, end = self.second.edges[piece : piece + 2].tolist()
        reach = max(min(recipe.window - end + 1, self.samples.values.shape[2]), recipe.m2)
        origin = max(reach - recipe.m2, min(int(_SKIPPED_LAGS * reach), reach - MIN_COLUMNS))
        if reach > recipe.m2:
            lines = self.samples.values[k, begin:end, origin:reach]
        else:
            lines = self._near_lines(self.ks(k), np.arange(begin, end), origin)
        options = recipe.options(recipe.d2, reach - origin, self.samples.noise)
        cutoff = min(_STEP_2_CUTOFF * options.cutoff, max(options.cutoff, 1e-3))
        return fit_modes(_rows(lines), replace(options, cutoff=cutoff), origin)


class _DirectFitter(_Fitter):
    def model(self) -> PartModel:
        window, joint = self.recipe.window, self.joint
        edges = _edges(0, window, 1 if joint else window)
        self.first = FitStep(edges, self.momenta, joint, _one_by_one(self._fit_in_t))
        edges = _edges(window, self.target, 1 if joint else self.recipe.strip)
        self.second = FitStep(edges, self.momenta, joint, self._fit_in_t_prime)
        return PartModel(self.samples.part, self.recipe, self.first, self.second)

    def _fit_in_t(self, piece: int, k: int) -> Modes:
        assert self.samples.transposed is not None
        ks, window = self.ks(k), self.recipe.window
        columns = np.arange(*self.first.edges[piece : piece + 2])[:, None]
        times = np.arange(self.skipped(window), window)
        index = slice(ks.start, ks.stop), np.minimum(times, columns), np.abs(times - columns)
        lower, upper = self.samples.values[index], -self.samples.transposed[index].conj()
        return self.fit(np.where(times >= columns, lower, upper), self.recipe.d1, int(times[0]))

    def _fit_in_t_prime(self, pieces: list[int], k: int) -> list[Modes]:
        times, cuts = _members(self.second, pieces)
        origin = self.skipped(self.recipe.window)
        columns = np.arange(origin, self.recipe.window)
        rows = self.first.evaluate(self.ks(k), columns, times).swapaxes(1, 2)
        return [self.fit(strip, self.recipe.d2, origin) for strip in np.split(rows, cuts, axis=1)]


def _members(step: FitStep, pieces: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The positions that these pieces cover, and where in that list one piece ends."""
    ranges = [np.arange(*step.edges[piece : piece + 2]) for piece in pieces]
    return np.concatenate(ranges), np.cumsum([len(members) for members in ranges])[:-1]


def fit_part(samples: Samples, recipe: Recipe, target: int) -> PartModel:
    """A model for `target` time points. Its fits are made as they are first needed."""
    fitter = {"direct": _DirectFitter, "pencil": _PencilFitter}.get(recipe.scheme, _HodmdFitter)
    return fitter(samples, recipe, target).model()
