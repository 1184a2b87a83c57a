"""All histories of one function that a rank stores: how they are made, saved and loaded."""

from collections.abc import Callable, Iterator

import numpy as np

from kbesolver.history.compressed import SHORT, CompressedHistory
from kbesolver.history.dense import DenseHistory
from kbesolver.history.interface import History
from kbesolver.kernels.planes import aligned_zeros, padded, to_planes
from kbesolver.snapshot import LEAF, ChannelSnapshot, SavedChannel, SavedSolution


class HistoryStore:
    """With `room` for so many rows, and at most `capacity`. Dense if `compression` is 0.

    Attributes
    ----------
    waiting : nothing is compressed yet, as a cut may keep the rows short.
    """

    def __init__(
        self, room: int, capacity: int, orbitals: int, compression: float, waiting: bool
    ) -> None:
        self.waiting = waiting and compression > 0
        self._room, self._orbitals, self._compression = room, orbitals, compression
        self._scratch = CompressedHistory.make_scratch(orbitals, capacity)
        self._held: dict[tuple[int, int], DenseHistory] = {}

    def add(self, kind: int, k: int) -> History:
        """A new, empty history."""
        if self._compression:
            history: DenseHistory = CompressedHistory(
                self._room, self._orbitals, self._compression, self._scratch, self.waiting
            )
        else:
            history = DenseHistory(self._room, self._orbitals)
        self._held[kind, k] = history
        return history

    def make_room(self, rows: int) -> None:
        self._room = rows
        for history in self._held.values():
            history.make_room(rows)

    def stop_waiting(self) -> None:
        self.waiting = False
        for history in self._held.values():
            assert isinstance(history, CompressedHistory)
            history.stop_waiting()

    def __len__(self) -> int:
        return len(self._held)

    @property
    def momenta(self) -> list[int]:
        return sorted({k for _, k in self._held})

    @property
    def span(self) -> range:
        """The `momenta`, which follow one another."""
        return range(self.momenta[0], self.momenta[-1] + 1) if self._held else range(0)

    @property
    def nbytes(self) -> int:
        return sum(history.nbytes for history in self._held.values())

    def channels(self, diagonal: Callable[[int, int], np.ndarray]) -> Iterator[ChannelSnapshot]:
        """`diagonal(kind, k)` gives C(t, t) as (t, n, n), which no history holds."""
        for (kind, k), history in self._held.items():
            yield history.snapshot(kind, k, diagonal(kind, k))

    def load(self, saved: SavedSolution, horizon: int, rows: int) -> None:
        """Fill the empty histories with so many saved rows, from the time `horizon` on."""
        if self.waiting and (rows > SHORT or saved.compressed_rows):
            self.stop_waiting()
        compressed = rows // LEAF * LEAF if self._compression and not self.waiting else 0
        alike = saved.compressed_rows == compressed
        for (kind, k), history in self._held.items():
            channel, history.horizon = saved.channel(kind, k), horizon
            if alike and saved.compression <= self._compression:
                history.load(rows, channel.dense_entries, channel.blocks, saved.compressed_rows)
            else:
                self._append_anew(history, channel, saved.horizon, rows)

    def _append_anew(self, history: History, saved: SavedChannel, first: int, rows: int) -> None:
        """`first` is the index that `saved` has for the horizon, which is 0 for chi."""
        size = self._orbitals
        row, entries = aligned_zeros((size, size, 2, padded(rows))), list(np.ndindex(size, size))
        for top in range(0, rows, LEAF):
            indices = first + np.arange(min(top + LEAF, rows))
            values = saved.rectangle(entries, indices, indices[top:]).T
            for planes in to_planes(values.reshape(*values.shape[:2], size, size)):
                row[..., : len(indices)] = planes
                history.append(row)
