"""Pieces of a session file as plain data, so that any rank can make them and one can write them."""

from collections.abc import Iterable
from typing import Any

import h5py

from kbesolver.snapshot import Record
from kbetui.storage.hdf import read


def write_records(parent: h5py.Group, records: Iterable[Record]) -> None:
    for record in records:
        path, values = record.path, record.values
        if values is None:
            parent.require_group(path).attrs.update(record.attributes)
        elif record.rows is None:
            parent[path] = values
        else:
            first, count = record.rows
            dataset = parent.require_dataset(path, (count, *values.shape[1:]), values.dtype)
            dataset[first : first + len(values)] = values


class MemoryGroup(dict[str, Any]):
    """Stands in for an HDF5 group on a rank that does not open the file."""

    def __init__(self, group: h5py.Group, emptied: Iterable[str] = ()) -> None:
        """A copy of `group`, in which the subgroups named in `emptied` hold nothing yet."""
        self.attrs = dict(group.attrs)
        for name, member in group.items():
            if isinstance(member, h5py.Dataset):
                self[name] = read(member)
            else:
                self[name] = {} if name in emptied else MemoryGroup(member)
