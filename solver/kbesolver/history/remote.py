"""The history of G^> on a second rank, which lets two ranks share one k-point."""

from __future__ import annotations

import numpy as np

from kbesolver.history.dense import DenseHistory
from kbesolver.parallel import Communicator
from kbesolver.stepping import LEFT, LEFT_PRODUCT, RIGHT, RIGHT_PRODUCT

_GIVEN, _PRODUCTS = slice(LEFT, RIGHT + 1), slice(LEFT_PRODUCT, RIGHT_PRODUCT + 1)


class RemoteHistory:
    """The side of the rank that steps the k-point. Each call has its match in `HistoryKeeper`."""

    def __init__(self, comm: Communicator, keeper: int) -> None:
        self._comm, self._keeper = comm, keeper

    def start_multiplying(self, vectors: np.ndarray) -> None:
        self._comm.Send(vectors[_GIVEN], self._keeper)

    def finish_multiplying(self, vectors: np.ndarray) -> None:
        self._comm.Recv(vectors[_PRODUCTS], self._keeper)

    def append(self, row: np.ndarray) -> None:
        self._comm.Send(row, self._keeper)


class HistoryKeeper:
    def __init__(
        self, comm: Communicator, owner: int, history: DenseHistory, vectors: np.ndarray
    ) -> None:
        self._comm, self._owner, self._history, self._vectors = comm, owner, history, vectors

    def multiply(self) -> None:
        self._comm.Recv(self._vectors[_GIVEN], self._owner)
        self._history.multiply(self._vectors)
        self._comm.Send(self._vectors[_PRODUCTS], self._owner)

    def append(self) -> None:
        self._comm.Recv(self._vectors[LEFT], self._owner)
        self._history.append(self._vectors[LEFT])
