"""Joining what the ranks have worked out apart."""

from kbesolver.parallel import Communicator


def gather_dicts[Key, Value](own: dict[Key, Value], comm: Communicator) -> dict[Key, Value]:
    """The union of all ranks' dictionaries, on every rank. Collective."""
    union: dict[Key, Value] = {}
    for part in comm.allgather(own):
        union.update(part)
    return union
