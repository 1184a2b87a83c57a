"""How long the rows of a solve may be, and the stores of their histories."""

from kbesolver.history.compressed import SHORT
from kbesolver.history.store import HistoryStore

_FIRST_ROOM, _GROWTH = 768, 1.5


class Room:
    """For a solve of up to `capacity` points, whose histories have this `compression`.

    `growing` rows get their room as they need it. If the memory `may_cut`, short ones stay dense.

    Attributes
    ----------
    rows : for how many times from the horizon on there is to be room.
    """

    def __init__(self, capacity: int, compression: float, growing: bool, may_cut: bool) -> None:
        self.capacity, self.compression, self._may_cut = capacity, compression, may_cut
        self.rows = min(capacity, _FIRST_ROOM) if growing else capacity
        self._stores: list[HistoryStore] = []

    def new_store(self, size: int) -> HistoryStore:
        """For matrices of this size."""
        self._stores.append(
            HistoryStore(self.rows, self.capacity, size, self.compression, self._may_cut)
        )
        return self._stores[-1]

    def grow_past(self, n: int) -> bool:
        """Whether row n needs more room, which the caller must then make."""
        if is_full := n >= self.rows:
            self.rows = min(round(_GROWTH * n), self.capacity)
        return is_full

    def compress_if_long(self, n: int) -> None:
        for store in self._stores if n == SHORT else ():
            if store.waiting:
                store.stop_waiting()
