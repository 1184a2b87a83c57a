"""The paper's schemes: which snapshots go into which fit.

ft      step 1: rows k, one fit per l.      step 2: rows k, one fit per t'.
fk      step 1: rows l, one fit per k.      step 2: rows t', one fit per k and strip.
direct  step 1: in t at fixed t'.           step 2: in t' at fixed t.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from kbetui.common.twotime import Grid, TwoTime, inside, read_lines
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.mode_fits.dmd import MIN_COLUMNS, fit_modes
from kbetui.extrapolation.mode_fits.modes import Modes
from kbetui.extrapolation.momentum_ranges import momentum_ranges
from kbetui.extrapolation.paper.extrapolant import Chunk, FitStep, PaperExtrapolant, Provider

_COMPARED_LAGS = 1500  # that are read besides those that a fit needs


def lags_to_read(params: Hyperparameters, points: int) -> int:
    return max(params.lags_seen, min(points, _COMPARED_LAGS))


def split_into_chunks(grid: Grid, params: Hyperparameters, points: int) -> list[Chunk]:
    """The chunks in order of k, so that a rank with neighbouring ones needs few k."""
    ranges = [(k, k + 1) for k in range(grid.distinct)]
    if params.joins_momenta:
        ranges = momentum_ranges(grid.distinct, points * lags_to_read(params, points))
    return [Chunk(kind, a, b, begin, end) for begin, end in ranges for kind, a, b in grid.entries]


@dataclass(frozen=True)
class ChunkLines:
    """The solved B(t', l) of one chunk, as (k, t', l), and the size of the noise in an entry."""

    chunk: Chunk
    values: np.ndarray
    noise: float
    transposed: np.ndarray | None = None  # entry (b, a), which the direct scheme needs

    @classmethod
    def read(cls, source: TwoTime, chunk: Chunk, lines: int, lags: int, direct: bool) -> ChunkLines:
        pairs = [(chunk.a, chunk.b), (chunk.b, chunk.a)] if direct else [(chunk.a, chunk.b)]
        values = np.empty((len(pairs), chunk.momenta, lines, lags), complex)
        for k in range(chunk.momenta):
            channel = source.channel(chunk.kind, chunk.k_begin + k)
            values[:, k] = read_lines(channel, pairs, np.arange(lines), np.arange(lags))
        return cls(chunk, values[0], source.noise, values[1] if direct else None)


def _edges(begin: int, end: int, width: int) -> np.ndarray:
    return np.append(np.arange(begin, end, width), end) if end > begin else np.array([begin])


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def _one_by_one(fit: Callable[[int, int], Modes]) -> Provider:
    return lambda pieces, k: [fit(piece, k) for piece in pieces]


def _fit(
    snapshots: np.ndarray, order: int, params: Hyperparameters, noise: float, origin: int = 0
) -> Modes:
    count = snapshots.shape[-1]
    order = min(order, count - MIN_COLUMNS + 1)  # a validation fit may have very few snapshots
    return fit_modes(_rows(snapshots), params.options(order, count, noise), origin)


def _ks(step: FitStep, k: int) -> range:
    return range(step.momenta) if step.joint else range(k, k + 1)


def _skipped(params: Hyperparameters, snapshots: int) -> int:
    return min(int(params.skip * snapshots), snapshots - MIN_COLUMNS)


def _step_along(solved: ChunkLines, params: Hyperparameters) -> FitStep:
    def fit(piece: int, k: int) -> Modes:
        ks = _ks(step, k)
        begin, end = step.edges[piece : piece + 2]
        count = params.window - end + 1
        origin = _skipped(params, count)
        snapshots = solved.values[ks.start : ks.stop, origin:count, begin:end].swapaxes(1, 2)
        return _fit(snapshots, params.d1, params, solved.noise, origin)

    joint = params.joins_momenta
    edges = _edges(0, params.m2, 1 if joint else params.m2)
    step = FitStep(edges, solved.chunk.momenta, joint, _one_by_one(fit))
    return step


def _step_away(
    first: FitStep,
    params: Hyperparameters,
    target: int,
    noise: float,
    solved: Callable[[range, np.ndarray], np.ndarray],
) -> FitStep:
    """Step 2, from `solved(ks, starts)`: B(t', l < m2), which step 1 continues in t'."""

    def fit(pieces: list[int], k: int) -> list[Modes]:
        starts, cuts = _members(step, pieces)
        ks, lags = _ks(step, k), np.arange(params.m2)
        # The first lines are solved up to m2, the next in part, and the rest not at all.
        whole, early = np.searchsorted(starts, (params.m1, params.window))
        lines = np.zeros((len(ks), len(starts), params.m2), complex)
        lines[:, whole:] = first.evaluate(ks, lags, starts[whole:]).swapaxes(1, 2)
        known = inside(starts[:early], lags, params.window)
        np.copyto(lines[:, :early], solved(ks, starts[:early]), where=known)
        return [_fit(strip, params.d2, params, noise) for strip in np.split(lines, cuts, axis=1)]

    strips = _edges(0, target - params.m2, 1 if first.joint else params.strip)
    step = FitStep(strips, first.momenta, first.joint, fit)
    return step


def finished(extrapolant: PaperExtrapolant, progress: Callable[[float], None]) -> PaperExtrapolant:
    """The extrapolant with all fits made that are stored, and without their data.

    FT has a step 2 for every line, and the spectrum needs only those of the diagonal entries.
    The others are left to `with_step_2`.
    """
    extrapolant.first.complete(lambda _: None)
    if extrapolant.params.scheme == "ft" and extrapolant.chunk.a != extrapolant.chunk.b:
        empty = FitStep(_edges(0, 0, 1), extrapolant.chunk.momenta, True, lambda pieces, k: [])
        extrapolant = replace(extrapolant, second=empty)
    extrapolant.second.complete(progress)
    return extrapolant


def with_step_2(extrapolant: Extrapolant, source: TwoTime, target: int) -> Extrapolant:
    """The extrapolant with a step 2. If none was stored, it is fitted to `source` on demand."""
    if not (
        isinstance(extrapolant, PaperExtrapolant)
        and extrapolant.params.scheme == "ft"
        and extrapolant.second.empty
    ):
        return extrapolant
    chunk, lags = extrapolant.chunk, np.arange(extrapolant.params.m2)
    channel = cache(lambda k: source.channel(chunk.kind, chunk.k_begin + k))

    def solved_lines(ks: range, starts: np.ndarray) -> np.ndarray:
        pairs = [(chunk.a, chunk.b)]
        return np.concatenate([read_lines(channel(k), pairs, starts, lags) for k in ks])

    second = _step_away(extrapolant.first, extrapolant.params, target, source.noise, solved_lines)
    return replace(extrapolant, second=second)


def _direct_extrapolant(
    solved: ChunkLines, params: Hyperparameters, target: int
) -> PaperExtrapolant:
    window, joint, momenta = params.window, params.joins_momenta, solved.chunk.momenta
    origin = _skipped(params, window)
    snapshots = np.arange(origin, window)

    def fit_in_t(piece: int, k: int) -> Modes:
        assert solved.transposed is not None
        ks = _ks(first, k)
        columns = np.arange(first.edges[piece], first.edges[piece + 1])[:, None]
        index = slice(ks.start, ks.stop), np.minimum(snapshots, columns), abs(snapshots - columns)
        lower, upper = solved.values[index], -solved.transposed[index].conj()
        values = np.where(snapshots >= columns, lower, upper)
        return _fit(values, params.d1, params, solved.noise, origin)

    def fit_in_t_prime(pieces: list[int], k: int) -> list[Modes]:
        times, cuts = _members(second, pieces)
        strips = np.split(first.evaluate(_ks(first, k), snapshots, times).swapaxes(1, 2), cuts, 1)
        return [_fit(strip, params.d2, params, solved.noise, origin) for strip in strips]

    first = FitStep(
        _edges(0, window, 1 if joint else window), momenta, joint, _one_by_one(fit_in_t)
    )
    edges = _edges(window, target, 1 if joint else params.strip)
    second = FitStep(edges, momenta, joint, fit_in_t_prime)
    return PaperExtrapolant(solved.chunk, params, first, second)


def _members(step: FitStep, pieces: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The positions that these pieces cover, and where in that list one piece ends."""
    ranges = [np.arange(step.edges[piece], step.edges[piece + 1]) for piece in pieces]
    return np.concatenate(ranges), np.cumsum([len(members) for members in ranges])[:-1]


def fit_chunk(solved: ChunkLines, params: Hyperparameters, target: int) -> PaperExtrapolant:
    """An extrapolant for `target` time points. Its fits are made as they are first needed."""
    if params.scheme == "direct":
        return _direct_extrapolant(solved, params, target)

    def solved_lines(ks: range, starts: np.ndarray) -> np.ndarray:
        return solved.values[ks.start : ks.stop, starts, : params.m2]

    first = _step_along(solved, params)
    return PaperExtrapolant(
        solved.chunk, params, first, _step_away(first, params, target, solved.noise, solved_lines)
    )


def validation_fit(solved: ChunkLines, extrapolant: PaperExtrapolant) -> PaperExtrapolant:
    """A fit without the end of the window. Step 2 stays, as it never saw the lags it fills."""
    params, points = extrapolant.params, solved.values.shape[1]
    if params.scheme == "direct":
        return fit_chunk(solved, params.for_validation(), points)
    m1 = max(params.for_validation().window - params.m2 + 1, params.m1 // 2, MIN_COLUMNS)
    shorter = replace(params, m1=m1)
    return replace(extrapolant, params=shorter, first=_step_along(solved, shorter))
