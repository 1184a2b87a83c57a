"""G^< or G^> at one k in a session file, dense or compressed. See docs/sessions.md."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import h5py
import numpy as np

from kbesolver.snapshot import ChannelSnapshot, LowRankBlock, Record
from kbetui.common.twotime import KINDS, Pair, block_lag_sums, matrix_lines
from kbetui.storage.forgotten import StoredForgotten
from kbetui.storage.hdf import read

_ROWS_AT_ONCE = 64  # bounds the copies that a sum over the dense entries makes
_UNFELT = 1e-17  # of the largest weight


def first_dense_columns(points: int, compressed_rows: int, leaf: int) -> np.ndarray:
    """Each row's first dense column: row i is dense for first[i] <= j < i."""
    rows = np.arange(points)
    return np.where(rows < compressed_rows, rows // leaf * leaf, 0)


def channel_records(
    name: str, channel: ChannelSnapshot, compressed_rows: int = 0, leaf: int = 1, horizon: int = 0
) -> Iterator[Record]:
    """The records of a channel. Its pieces come first, as making them may fill the diagonal."""
    path = f"{name}/{KINDS[channel.kind]}/{channel.k}"
    diagonal, dtype = channel.diagonal, channel.dtype
    first = first_dense_columns(len(diagonal) - horizon, compressed_rows, leaf)
    entries, position = int((np.arange(len(first)) - first).sum()), 0
    for piece in channel.pieces:
        yield Record(f"{path}/rows", piece.astype(dtype, copy=False), rows=(position, entries))
        position += len(piece)
    yield Record(f"{path}/diagonal", diagonal)
    table, factors = [], [np.zeros(0, dtype)]
    for block in channel.blocks:
        rank, height, width = len(block.left), block.left.shape[1], block.right.shape[1]
        table.append((block.row, block.column, height, width, rank))
        factors += [block.left.astype(dtype).ravel(), block.right.astype(dtype).ravel()]
    yield Record(f"{path}/blocks", np.array(table, np.int64).reshape(-1, 5))
    yield Record(f"{path}/factors", np.concatenate(factors))


class StoredChannel:
    """Reads one `Channel` in place; the dense square is never built.

    `first`, `dense_entries` and `blocks` count from the horizon. `load` reads or maps a dataset.
    """

    def __init__(
        self,
        group: h5py.Group,
        kind: int,
        points: int,
        first: np.ndarray,
        load: Callable[[h5py.Dataset], np.ndarray],
        forgotten: StoredForgotten | None,
    ) -> None:
        self._group, self._kind, self._first, self._load = group, kind, first, load
        self.points, self._horizon, self._forgotten = points, points - len(first), forgotten
        self._row_offsets = np.concatenate([[0], np.cumsum(np.arange(len(first)) - first)])

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self._load(self._group["diagonal"])

    @cached_property
    def dense_entries(self) -> np.ndarray:
        return self._load(self._group["rows"])

    @cached_property
    def blocks(self) -> list[LowRankBlock]:
        factors, orbitals, blocks = self._load(self._group["factors"]), self.diagonal.shape[-1], []
        for row, column, height, width, rank in read(self._group["blocks"]).tolist():
            middle, end = rank * height * orbitals, rank * (height + width) * orbitals
            left, right, factors = factors[:middle], factors[middle:end], factors[end:]
            shaped = left.reshape(rank, height, orbitals), right.reshape(rank, width, orbitals)
            blocks.append(LowRankBlock(row, column, *shaped))
        return blocks

    def rectangle(
        self, entries: Sequence[Pair], starts: np.ndarray, times: np.ndarray
    ) -> np.ndarray:
        result = np.zeros((len(entries), len(starts), len(times)), complex)
        times = times[: np.searchsorted(times, self.points)]
        if not (len(starts) and len(times)):
            return result
        a, b = np.array(entries).T
        if self._forgotten:
            self._forgotten.fill(result, self._kind, entries, starts, times)
        left, top = np.searchsorted(starts, self._horizon), np.searchsorted(times, self._horizon)
        if left < len(starts) and top < len(times):
            recent = starts[left:] - self._horizon, times[top:] - self._horizon
            self._fill(result[:, left:, top:], a, b, *recent)
        shared, line, place = np.intersect1d(starts, times, True, return_indices=True)
        result[:, line, place] = self.diagonal[shared][:, a, b].T
        return result

    def _fill(
        self,
        result: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
        starts: np.ndarray,
        times: np.ndarray,
    ) -> None:
        """Write G below the diagonal into `result`, with indices from the horizon."""
        for row, column, left, right in self.blocks:
            top, bottom = np.searchsorted(times, (row, row + left.shape[1]))
            begin, end = np.searchsorted(starts, (column, column + right.shape[1]))
            if top < bottom and begin < end:
                later = left[:, times[top:bottom] - row].transpose(2, 0, 1)[a].astype(complex)
                earlier = right[:, starts[begin:end] - column].T[b].astype(complex)
                np.matmul(earlier, later, out=result[:, begin:end, top:bottom])
        first = self._first[times]
        dense_rows = np.flatnonzero((times > starts[0]) & (first <= starts[-1]))
        place, line = np.nonzero(
            (first[dense_rows, None] <= starts) & (starts < times[dense_rows, None])
        )
        place = dense_rows[place]
        offsets = (self._row_offsets[times] - first)[place] + starts[line]
        result[:, line, place] = self.dense_entries.take(offsets, 0)[:, a, b].T

    def row(self, i: int, begin: int, end: int) -> np.ndarray:
        """G(i, j) for begin <= j < end."""
        shape = self.diagonal.shape[1:]
        values = self.rectangle(list(np.ndindex(shape)), np.arange(begin, end), np.array([i]))
        return values.T.reshape(-1, *shape)

    def lines(self, starts: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return matrix_lines(self, self.diagonal.shape[-1], starts, lags)

    def lag_sums(self, weights: np.ndarray, orbital: int | None = None) -> np.ndarray:
        traced = list(range(self.diagonal.shape[1])) if orbital is None else [orbital]
        padded = np.zeros(self.points)
        padded[: len(weights)] = weights[: self.points]
        sums = np.zeros(max(len(weights), self.points), complex)
        if len(support := np.flatnonzero(padded > _UNFELT * weights.max())):
            felt, horizon = range(support[0], support[-1] + 1), self._horizon
            diagonal = self.diagonal[felt.start : felt.stop][:, traced, traced]
            sums[0] = (padded[felt] ** 2 @ diagonal).sum()
            recent = range(max(felt.start - horizon, 0), felt.stop - horizon)
            self._add_lag_sums(sums, padded[horizon:], recent, traced)
            if self._forgotten:
                self._forgotten.add_lag_sums(sums, self._kind, padded, felt, traced)
        return sums[: len(weights)]

    def _add_lag_sums(
        self, sums: np.ndarray, weights: np.ndarray, felt: range, traced: list[int]
    ) -> None:
        """Add the lag sums below the diagonal, with indices from the horizon."""
        for top in felt[::_ROWS_AT_ONCE]:
            bottom = min(top + _ROWS_AT_ONCE, felt.stop)
            offsets = self._row_offsets[top : bottom + 1]
            entries = self.dense_entries[offsets[0] : offsets[-1]]
            traces = sum(entries[:, a, a].astype(complex) for a in traced)
            rows = np.repeat(np.arange(top, bottom), np.diff(offsets))
            lags = np.repeat(offsets[1:], np.diff(offsets)) - np.arange(offsets[0], offsets[-1])
            traces = traces * (weights[rows] * weights[rows - lags])
            sums[:bottom] += np.bincount(lags, traces.real, bottom)
            sums[:bottom] += 1j * np.bincount(lags, traces.imag, bottom)
        for block in self.blocks:
            lags, values = block_lag_sums(block, weights, felt, traced)
            sums[lags] += values
