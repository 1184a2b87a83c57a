"""What the steppers of functions with an equation of their own share, such as chi and D."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from kbesolver.contour.branch import Branch, with_room
from kbesolver.contour.continuation import Continuation
from kbesolver.contour.row import Convolution, Workspace
from kbesolver.history.store import HistoryStore
from kbesolver.imaginary import BOSON, Basis
from kbesolver.kernels.planes import aligned_zeros, from_planes, to_planes
from kbesolver.snapshot import GREATER, LESSER, ChannelSnapshot, Cut, SavedSolution


class Convolved(ABC):
    """Some functions C, each of which is convolved with a known row: A * C.

    Rows are counted from the horizon, and what a cut forgets is gone.

    Parameters
    ----------
    own : the functions that this rank steps. They stay as an attribute.
    matsubara : C^M of all functions as (function, tau, n, n), where there is a `basis`.

    Attributes
    ----------
    name : under which they are saved.
    sign : of their statistics.
    unfolding : the function that stands for each momentum or mode.
    store : their histories.
    continuation : of C past the newest time.
    """

    name: str
    sign = BOSON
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
        self.store, self.own, self._work, self._horizon = store, own, work, 0
        self.size = size = work.row_shape[1]
        at_rest = np.zeros((len(own), size, size))  # C turns both ways, so no frame helps
        self.continuation = Continuation(at_rest, work.dt, continued_from)
        self._past = Convolution([[store.add(LESSER, q), store.add(GREATER, q)] for q in own], work)
        self._rows = aligned_zeros((len(own), *work.row_shape))
        self._branch = None
        if basis and matsubara is not None:
            self._branch = Branch(basis, self.sign, matsubara[own])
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
        self._past.make_room()

    def forget(self, cut: Cut, take: Callable[[int, np.ndarray], None] | None = None) -> None:
        """`take` is as in `Convolution.forget`."""
        self._past.forget(cut.row - cut.first, cut.lines, take)
        self._rows = self._work.moved(self._rows, cut.lines)
        self.set_horizon(cut.horizon)

    def keep_rows(self) -> None:
        """Add the rows of the last step to the histories."""
        self._past.append(self._rows)

    @property
    @abstractmethod
    def saves(self) -> bool:
        """Whether this rank saves its functions, which it does unless another has them too."""

    def channels(self, points: int) -> Iterator[ChannelSnapshot]:
        """C on the solved triangle."""

        def diagonal(kind: int, q: int) -> np.ndarray:
            return from_planes(self._past.subdiagonals[self.own.index(q), 0, kind, ..., :points])

        return self.store.channels(diagonal) if self.saves else iter(())

    def _further_state(self, slot: int, points: int) -> Mapping[str, np.ndarray]:
        """Views of what else the next step needs."""
        return {}

    def restart_arrays(
        self, points: int, slim: bool = False
    ) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """For each function, what the next step needs besides C, by its name in files."""
        for slot, q in enumerate(self.own if self.saves else ()):
            near = self._past.subdiagonals[slot, ..., :points]
            state = {"mixed": self._mixed[slot, :points], **self._further_state(slot, points)}
            yield q, state if slim else state | {"near": from_planes(near)}

    def restore(self, saved: SavedSolution, points: int) -> None:
        """Collective."""
        saved.fetch_restart(list(self.own))
        for slot, q in enumerate(self.own):
            state = saved.restart(q)
            if "near" in state:
                self._past.subdiagonals[slot, ..., :points] = to_planes(state["near"])
            else:
                self._past.load_subdiagonals(slot, saved, q, points)
            if self._branch:
                self._mixed[slot, :points] = state["mixed"]
            self._load_further_state(slot, points, state)
        self.store.load(saved, self._horizon, points)

    def _load_further_state(self, slot: int, points: int, state: Mapping[str, np.ndarray]) -> None:
        for name, array in self._further_state(slot, points).items():
            array[...] = state[name]
