"""The history of G^> on a second rank, which lets two ranks share one k-point."""

import numpy as np

from kbesolver.history.interface import LEFT, LEFT_PRODUCT, RIGHT, RIGHT_PRODUCT, History
from kbesolver.history.store import HistoryStore
from kbesolver.parallel import Communicator, own_share, shares
from kbesolver.snapshot import GREATER, LESSER

_GIVEN = slice(LEFT, RIGHT + 1)
_PRODUCTS = slice(LEFT_PRODUCT, RIGHT_PRODUCT + 1)


class RemoteHistory(History):
    """The side of the rank that steps the k-point. Each call has its match in `HistoryKeeper`."""

    def __init__(self, comm: Communicator, keeper: int) -> None:
        self._comm, self._keeper = comm, keeper

    def announce(self, vectors: np.ndarray) -> None:
        self._comm.Send(vectors[_GIVEN], self._keeper)

    def multiply(self, vectors: np.ndarray) -> None:
        self._comm.Recv(vectors[_PRODUCTS], self._keeper)

    def append(self, row: np.ndarray) -> None:
        self._comm.Send(row, self._keeper)

    def forget(self, columns: np.ndarray) -> None:
        self._comm.Recv(columns, self._keeper)


class HistoryKeeper:
    """The side of the rank that stores the history, and has no k-point of its own.

    `vectors` is scratch, as for `History.multiply`.
    """

    def __init__(self, comm: Communicator, owner: int, history: History) -> None:
        self._comm, self._owner, self._history = comm, owner, history

    def multiply(self, vectors: np.ndarray) -> None:
        self._comm.Recv(vectors[_GIVEN], self._owner)
        self._history.multiply(vectors)
        self._comm.Send(vectors[_PRODUCTS], self._owner)

    def append(self, vectors: np.ndarray) -> None:
        self._comm.Recv(vectors[LEFT], self._owner)
        self._history.append(vectors[LEFT])

    def forget(self, columns: np.ndarray) -> None:
        self._history.forget(columns)
        self._comm.Send(columns, self._owner)


def share_out(
    store: HistoryStore, momenta: int, kinds: int, comm: Communicator
) -> tuple[list[list[History]], HistoryKeeper | None]:
    """The histories of this rank's k by kind, and its duty as a keeper, if it has one.

    With two ranks or more for each k, those that have none keep the histories of G^>.
    """
    mine, loads = own_share(momenta, comm), np.diff(shares(momenta, comm.size))
    owners = np.flatnonzero(loads).tolist()
    keepers = np.flatnonzero(loads == 0).tolist()[: len(owners)]
    if kinds == 1 or len(keepers) < len(owners):
        return [[store.add(kind, k) for kind in range(kinds)] for k in mine], None
    if comm.rank in keepers:
        k = keepers.index(comm.rank)
        return [], HistoryKeeper(comm, owners[k], store.add(GREATER, k))
    return [[store.add(LESSER, k), RemoteHistory(comm, keepers[k])] for k in mine], None
