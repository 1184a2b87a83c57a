"""The lines of G before the horizon in a session file: strips, and the links of the tail."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import h5py
import numpy as np

from kbesolver.snapshot import Cut, ForgottenSnapshot, Link, LowRankBlock, Record, Strip
from kbetui.common.twotime import Grid, Pair, block_lag_sums, diagonal_sums
from kbetui.storage.hdf import read

_GONE = 1e-12  # what the carries have shrunk to this is not carried further
_LINES_AT_ONCE = 128


def forgotten_records(name: str, forgotten: ForgottenSnapshot) -> Iterator[Record]:
    k, strips, links, mixed = forgotten
    path = f"{name}/forgotten/{k}"
    table = [(start, *weights.shape, shapes.shape[2]) for start, weights, shapes in strips]
    yield Record(f"{path}/strips", np.array(table, np.int64))
    factors = [part.ravel() for strip in strips for part in (strip.weights, strip.shapes)]
    yield Record(f"{path}/strip_factors", np.concatenate(factors))
    yield Record(f"{path}/ranks", np.array([len(link.carry) for link in links], np.int64))
    factors = [part.ravel() for link in links for part in link]
    yield Record(f"{path}/link_factors", np.concatenate(factors))
    if mixed.shape[1]:
        yield Record(f"{path}/mixed", mixed)


class StoredForgotten:
    """Reads the lines of G before the horizon at one k. `load` reads or maps a dataset."""

    def __init__(
        self,
        group: h5py.Group,
        cuts: Sequence[Cut],
        grid: Grid,
        points: int,
        load: Callable[[h5py.Dataset], np.ndarray],
    ) -> None:
        self._group, self._cuts, self._load = group, cuts, load
        self._kinds, self._size = grid.kinds, grid.orbitals
        self._firsts = np.array([*(cut.first for cut in cuts), cuts[-1].horizon])
        self._rows = np.array([*(cut.tail_row for cut in cuts), points])
        self._links: dict[int, Link] = {}

    @cached_property
    def _strips(self) -> list[Strip]:
        factors, strips, size = self._load(self._group["strip_factors"]), [], self._size
        for start, lines, rank, lags in read(self._group["strips"]).tolist():
            ends = np.cumsum([lines * rank, rank * self._kinds * lags * size**2])
            weights, shapes, factors = np.split(factors, ends)
            shapes = shapes.reshape(rank, self._kinds, lags, size, size)
            strips.append(Strip(start, weights.reshape(lines, rank), shapes))
        return strips

    @cached_property
    def _layout(self) -> tuple[np.ndarray, list[int], list[int]]:
        """The links' factors, where each begins in them, and the ranks after a leading 0."""
        ranks = np.append(0, read(self._group["ranks"]))
        widths = [np.diff(self._rows), np.diff(self._firsts) * self._kinds]
        sizes = np.array([widths[0] * self._size, ranks[:-1], widths[1] * self._size]) * ranks[1:]
        offsets = np.append(0, np.cumsum(sizes.T))
        return self._load(self._group["link_factors"]), offsets.tolist(), ranks.tolist()

    def _link(self, index: int) -> Link:
        if index not in self._links:
            factors, offsets, ranks = self._layout
            first, second, third, end = offsets[3 * index : 3 * index + 4]
            rank, rows = ranks[index + 1], self._rows[index + 1] - self._rows[index]
            lines = self._cuts[index].lines
            self._links[index] = Link(
                factors[first:second].reshape(rank, rows, self._size),
                factors[second:third].reshape(rank, ranks[index]),
                factors[third:end].reshape(self._kinds, rank, lines, self._size),
            )
        return self._links[index]

    def snapshot(self, k: int) -> ForgottenSnapshot:
        links = [self._link(index) for index in range(len(self._cuts))]
        none = np.zeros((0, 0, self._size))
        return ForgottenSnapshot(k, self._strips, links, read(self._group.get("mixed", none)))

    def mixed(self) -> np.ndarray:
        """G(t, -i tau) as (t, a, tau, b), from the first cut's `tail_row` on."""
        carried, parts = read(self._group["mixed"]).astype(complex), []
        for index in range(len(self._cuts)):
            later, carry, _ = self._link(index)
            carried = np.tensordot(carry, carried, 1) if index else carried
            parts.append(np.tensordot(later, carried, (0, 0)))
        return np.concatenate(parts)

    def fill(
        self,
        result: np.ndarray,
        kind: int,
        entries: Sequence[Pair],
        starts: np.ndarray,
        times: np.ndarray,
    ) -> None:
        """Write the lines before the horizon into the `result` of `Channel.rectangle`."""
        starts = starts[: np.searchsorted(starts, self._firsts[-1])]
        if len(starts):
            a, b = np.array(entries).T
            self._fill_tail(result, kind, a, b, starts, times)
            for strip in self._strips:  # the tail has spilled into their last lags
                self._fill_strip(result, strip, strip.shapes[:, kind], a, b, starts, times)

    def _fill_tail(
        self,
        result: np.ndarray,
        kind: int,
        a: np.ndarray,
        b: np.ndarray,
        starts: np.ndarray,
        times: np.ndarray,
    ) -> None:
        lines, places = np.searchsorted(starts, self._firsts), np.searchsorted(times, self._rows)
        first = int(np.searchsorted(self._firsts, starts[0], "right")) - 1
        last = int(np.searchsorted(self._rows, times[-1], "right"))
        carried = np.zeros((self._size, self._layout[2][first], 0), complex)  # (b, rank, line)
        for index in range(first, last):
            begin, end = lines[index : index + 2]
            if begin == end and not carried.shape[2]:
                continue
            later, carry, earlier = self._link(index)
            new = earlier[kind][:, starts[begin:end] - self._firsts[index]].transpose(2, 0, 1)
            carried = np.concatenate([carry @ carried, new], axis=2) if carried.size else new
            alive = np.flatnonzero(np.abs(carried).max(axis=(0, 1), initial=0) > _GONE)
            carried = carried[:, :, alive[0] :] if len(alive) else carried[:, :, :0]
            rows = slice(*places[index : index + 2])
            if rows.start < rows.stop and carried.size:
                at_times = later[:, times[rows] - self._rows[index]].transpose(2, 0, 1)
                values = carried[b].swapaxes(1, 2) @ at_times[a].astype(complex)
                result[:, end - carried.shape[2] : end, rows] = values

    @staticmethod
    def _fill_strip(
        result: np.ndarray,
        strip: Strip,
        shapes: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
        starts: np.ndarray,
        times: np.ndarray,
    ) -> None:
        begin, end = np.searchsorted(starts, (strip.start, strip.start + len(strip.weights)))
        for first in range(begin, end, _LINES_AT_ONCE):
            some = starts[first : min(first + _LINES_AT_ONCE, end)]
            tops = np.searchsorted(times, some + 1)
            counts = np.searchsorted(times, some + shapes.shape[1]) - tops
            line = np.repeat(np.arange(len(some)), counts)
            place = np.arange(len(line)) + np.repeat(tops - np.cumsum(counts) + counts, counts)
            lags, used = times[place] - some[line], np.zeros(shapes.shape[1], bool)
            used[lags] = True
            chosen = shapes[:, used][:, :, a, b].transpose(2, 0, 1).astype(complex)
            table = strip.weights[some - strip.start] @ chosen
            result[:, first + line, place] = table[:, line, np.cumsum(used)[lags] - 1]

    def add_lag_sums(
        self, sums: np.ndarray, kind: int, weights: np.ndarray, felt: range, traced: list[int]
    ) -> None:
        """Add the lag sums of the lines before the horizon. `weights` are 0 outside `felt`."""
        for start, by_line, shapes in self._strips:
            begin, end = max(start, felt.start), min(start + len(by_line), felt.stop)
            if begin < end:
                earlier = by_line[begin - start : end - start].T * weights[begin:end]
                later = weights[begin : end + shapes.shape[2] - 1]
                overlaps = diagonal_sums(earlier, later, apart=1)[:, end - begin :]
                overlaps = overlaps[:, : shapes.shape[2] - 1]
                traces = shapes[:, kind, 1 : 1 + overlaps.shape[1]][..., traced, traced].sum(-1)
                sums[1 : 1 + overlaps.shape[1]] += (overlaps * traces).sum(axis=0)
        first = max(int(np.searchsorted(self._firsts, felt.start, "right")) - 1, 0)
        end = min(int(np.searchsorted(self._rows, felt.stop)), len(self._cuts))
        for block in self._blocks(kind, first, end):
            lags, values = block_lag_sums(block, weights, felt, traced)
            sums[lags] += values
        for index in range(first, end):
            # Near its cut, a link reaches into the strip, whose lags are counted already.
            cut, carried = self._cuts[index], self._link(index).earlier[kind]
            for following in range(index, end):
                if self._rows[following] >= cut.horizon - 1 + cut.lags:
                    break
                later, carry, _ = self._link(following)
                carried = np.tensordot(carry, carried, 1) if following > index else carried
                block = LowRankBlock(self._rows[following], cut.first, later, carried)
                lags, values = block_lag_sums(block, weights, felt, traced)
                sums[lags] += values * ((following == index) - 1.0 * (lags < cut.lags))

    def _blocks(self, kind: int, first: int, end: int) -> Iterator[LowRankBlock]:
        """The lines of these cuts at the rows of later ones, in blocks of halving size."""
        if end - first < 2:
            return
        middle = (first + end) // 2
        size = self._layout[2][middle]
        lefts, rights, forward, backward = [], [], np.eye(size), np.eye(size)
        for later, carry, _ in map(self._link, range(middle, end)):
            if np.abs(forward := carry @ forward).max(initial=0) <= _GONE:
                break
            lefts.append(forward.T @ later.reshape(len(later), -1))
        for _, carry, earlier in map(self._link, reversed(range(first, middle))):
            if np.abs(backward).max(initial=0) <= _GONE:
                break
            rights.append(backward @ earlier[kind].reshape(len(carry), -1))
            backward = backward @ carry
        if lefts and rights:
            left = np.concatenate(lefts, axis=1).reshape(size, -1, self._size)
            right = np.concatenate(rights[::-1], axis=1).reshape(size, -1, self._size)
            column = self._firsts[middle] - right.shape[1]
            yield LowRankBlock(self._rows[middle], column, left, right)
        yield from self._blocks(kind, first, middle)
        yield from self._blocks(kind, middle, end)
