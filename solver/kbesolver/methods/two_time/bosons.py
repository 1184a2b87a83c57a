"""What the steppers of bosonic functions share: chi under screening, and dynamic phonons."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np

from kbesolver.contour.branch import Branch, with_room
from kbesolver.contour.continuation import Continuation
from kbesolver.contour.row import Convolution, Workspace
from kbesolver.history.store import HistoryStore
from kbesolver.imaginary import BOSON, Basis
from kbesolver.kernels.planes import aligned_zeros, from_planes, to_planes
from kbesolver.snapshot import GREATER, LESSER, ChannelSnapshot, Cut, SavedSolution


class Bosons(ABC):
    """Some functions C, each of which is convolved with a known row: A * C.

    Rows are counted from the horizon, and what a cut forgets is gone.

    Parameters
    ----------
    own : the functions that this rank steps.
    matsubara : C^M of all functions as (function, tau, n, n), where there is a `basis`.

    Attributes
    ----------
    name : under which they are saved.
    unfolding : the function that stands for each momentum or mode.
    store : their histories.
    continuation : of C past the newest time.
    """

    name: str
    unfolding: np.ndarray

    def __init__(
        self,
        own: range,
        work: Workspace,
        store: HistoryStore,
        continued_from: int,
        basis: Basis | None,
        matsubara: np.ndarray | None,
    ) -> None:
        self.store, self._own, self._work, self._horizon = store, own, work, 0
        self.size = size = work.row_shape[1]
        at_rest = np.zeros((len(own), size, size))  # C turns both ways, so no frame helps
        self.continuation = Continuation(at_rest, work.dt, continued_from)
        self._pasts = [
            Convolution([store.add(LESSER, q), store.add(GREATER, q)], work) for q in own
        ]
        self._rows = aligned_zeros((len(own), *work.row_shape))
        self._branch = None
        if basis and matsubara is not None:
            self._branch = Branch(basis, BOSON, matsubara[own])
        nodes = basis.size if basis else 0
        self._mixed = np.zeros((len(own), work.room, size, nodes, size), complex)

    def set_horizon(self, horizon: int) -> None:
        self._horizon = horizon
        if horizon:
            self._branch, self._mixed = None, self._mixed[:, :, :, :0]

    def make_room(self, room: int) -> None:
        """For so many times, as the workspace has."""
        work = self._work
        self._rows, self._mixed = work.moved(self._rows, 0), with_room(self._mixed, room)
        self.store.make_room(room)
        for past in self._pasts:
            past.make_room()

    def forget(self, cut: Cut) -> None:
        for past in self._pasts:
            past.forget(cut.row - cut.first, cut.lines)
        self._rows = self._work.moved(self._rows, cut.lines)
        self.set_horizon(cut.horizon)

    def keep_rows(self) -> None:
        """Add the rows of the last step to the histories."""
        for past, row in zip(self._pasts, self._rows, strict=True):
            past.append(row)

    @property
    @abstractmethod
    def saves(self) -> bool:
        """Whether this rank saves its functions, which it does unless another has them too."""

    def channels(self, points: int) -> Iterator[ChannelSnapshot]:
        """C on the solved triangle."""

        def diagonal(kind: int, q: int) -> np.ndarray:
            past = self._pasts[self._own.index(q)]
            return from_planes(past.subdiagonals[0, kind, ..., :points])

        return self.store.channels(diagonal) if self.saves else iter(())

    def _further_state(self, slot: int, points: int) -> Mapping[str, np.ndarray]:
        """Views of what else the next step needs."""
        return {}

    def restart_arrays(
        self, points: int, slim: bool = False
    ) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """For each function, what the next step needs besides C, by its name in files."""
        for slot, q in enumerate(self._own if self.saves else ()):
            near = self._pasts[slot].subdiagonals[..., :points]
            state = {"mixed": self._mixed[slot, :points], **self._further_state(slot, points)}
            yield q, state if slim else state | {"near": from_planes(near)}

    def restore(self, saved: SavedSolution, points: int) -> None:
        """Collective."""
        saved.fetch_restart(list(self._own))
        for slot, (q, past) in enumerate(zip(self._own, self._pasts, strict=True)):
            state = saved.restart(q)
            if "near" in state:
                past.subdiagonals[..., :points] = to_planes(state["near"])
            else:
                past.load_subdiagonals(saved, q, points)
            self._mixed[slot, :points] = state["mixed"]
            for name, array in self._further_state(slot, points).items():
                array[...] = state[name]
        self.store.load(saved, self._horizon, points)
