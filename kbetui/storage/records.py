"""Pieces of a session file as plain data, so that any rank can make them and one can write them."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5p, h5s, h5t

from kbesolver.snapshot import Record
from kbetui.storage.hdf import read


@cache
def _type_of(dtype: np.dtype) -> h5t.TypeID:
    return h5t.py_create(dtype, logical=True)


def write_records(parent: h5py.Group, records: Iterable[Record]) -> None:
    """By h5py's low-level calls, as its usual ones take far longer than a small array's bytes."""
    links, layout = h5p.create(h5p.LINK_CREATE), h5p.create(h5p.DATASET_CREATE)
    links.set_create_intermediate_group(True)
    links.set_char_encoding(h5t.CSET_UTF8)
    layout.set_obj_track_times(False)
    begun: dict[str, h5d.DatasetID] = {}  # the last array that comes in parts
    for record in records:
        if record.values is None:
            parent.require_group(record.path).attrs.update(record.attributes)
            continue
        values, name = np.asarray(record.values, order="C"), record.path.encode()
        kind, given = _type_of(values.dtype), h5s.create_simple(values.shape)
        if record.rows is None:
            h5d.create(parent.id, name, kind, given, layout, links).write(
                given, given, values, kind
            )
            continue
        first, count = record.rows
        whole = h5s.create_simple((count, *values.shape[1:]))
        if record.path in begun:
            dataset = begun[record.path]
        elif record.path in parent:
            dataset = h5d.open(parent.id, name)
        else:
            dataset = h5d.create(parent.id, name, kind, whole, layout, links)
        begun = {record.path: dataset}
        if values.size:
            whole.select_hyperslab((first, *[0] * (values.ndim - 1)), values.shape)
            dataset.write(given, whole, values, kind)


class MemoryGroup(dict[str, Any]):
    """Stands in for an HDF5 group on a rank that does not open the file."""

    def __init__(self, group: h5py.Group, emptied: tuple[str, ...] = ()) -> None:
        """A copy of `group`. Subgroups whose names begin like `emptied` hold nothing yet."""
        self.attrs = dict(group.attrs)
        for name, member in group.items():
            if isinstance(member, h5py.Dataset):
                self[name] = read(member)
            else:
                self[name] = {} if name.startswith(emptied) else MemoryGroup(member)
