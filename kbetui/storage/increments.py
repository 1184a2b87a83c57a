"""Checkpoints that hold only what has changed since the session file was last written whole.

Every array is cut into *slabs* along the axis on which it grows. An *increment* is a file of the
slabs that are new, and then an index in JSON of the whole state, which names each slab by a hash.
"""

import hashlib
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from kbesolver.snapshot import Record
from kbetui.errors import InputError
from kbetui.events import Event, decode, encode
from kbetui.storage.layout import Window
from kbetui.storage.reader import SessionFile

_SLAB_BYTES = 1 << 16
_LENGTH_BYTES = 8  # at the end of a file, for the length of its index


def _slabs(shape: Sequence[int], itemsize: int, axis: int) -> list[tuple[Any, ...]]:
    """Their indices. Those of a shorter array are the same, except for its last."""
    if not shape:
        return [(...,)]
    across = itemsize * math.prod(n for place, n in enumerate(shape) if place != axis)
    length = max(_SLAB_BYTES // max(across, 1), 1)
    starts = range(0, shape[axis], length)
    return [(*[slice(None)] * axis, slice(at, min(at + length, shape[axis]))) for at in starts]


def _hash(slab: np.ndarray) -> str:
    digest = hashlib.sha256(f"{slab.dtype.str}{slab.shape}".encode())
    digest.update(np.ascontiguousarray(slab).data if slab.size else b"")
    return digest.hexdigest()[:32]


class Change(NamedTuple):
    """A record's `entry` in the index, and the bytes of its new slabs by their hash."""

    entry: dict[str, Any]
    slabs: dict[str, bytes]


class Tracker:
    """Remembers the slabs that one rank gave to the last save."""

    def __init__(self) -> None:
        self._saved: set[tuple[Any, ...]] = set()

    def _compared(
        self, records: Iterable[Record], copying: bool
    ) -> Iterator[tuple[Record, Change]]:
        earlier, self._saved = self._saved, set()
        for record in records:
            entry, new = vars(record) | {"values": None}, {}
            if record.values is not None:
                values, hashes = np.asarray(record.values), list[str]()
                for place in _slabs(values.shape, values.itemsize, record.grows_along):
                    key = record.path, record.rows and record.rows[0], len(hashes)
                    hashes.append(name := _hash(values[place]))
                    self._saved.add((*key, name))
                    if copying and (*key, name) not in earlier:
                        new[name] = values[place].tobytes()
                entry["values"] = values.shape, values.dtype.str, hashes
            yield record, Change(entry, new)

    def noted(self, records: Iterable[Record]) -> Iterator[Record]:
        """These records, on their way into a whole file."""
        return (record for record, _ in self._compared(records, copying=False))

    def changes(self, records: Iterable[Record]) -> Iterator[Change]:
        return (change for _, change in self._compared(records, copying=True))


def write_increment(
    file: BinaryIO, base: str, window: Window, changes: Iterable[Change], events: Iterable[Event]
) -> None:
    """`base` is the fingerprint of the session file that it adds to."""
    entries, offsets = [], {}
    for entry, slabs in changes:
        entries.append(entry)
        for name, data in slabs.items():
            offsets[name] = file.tell()
            file.write(data)
    index = {"base": base, "window": window, "records": entries, "offsets": offsets}
    text = json.dumps(index | {"events": list(map(encode, events))}, default=np.generic.item)
    file.write(text.encode() + len(text).to_bytes(_LENGTH_BYTES))


class Increments:
    """The newest state of a window, from those of these files that add to the file `base`.

    The `paths` are in the order in which they were written.
    """

    def __init__(self, paths: Sequence[Path], base: str) -> None:
        self._places: dict[str, tuple[Path, int]] = {}
        self._index: dict[str, Any] = {}
        for self._newest in paths:
            try:
                with self._newest.open("rb") as file:
                    end = file.seek(-_LENGTH_BYTES, 2)
                    file.seek(end - (length := int.from_bytes(file.read())))
                    index = json.loads(file.read(length))
            except OSError, ValueError:
                raise self._damage() from None
            if index["base"] == base:
                self._index = index
                self._places |= {name: (self._newest, at) for name, at in index["offsets"].items()}

    def __bool__(self) -> bool:
        return bool(self._index)

    def _damage(self) -> InputError:
        hint = "remove them to go on from the session file alone"
        return InputError(f"the increments in {self._newest.parent} are damaged", hint=hint)

    @property
    def window(self) -> Window:
        return str(self._index["window"])

    @property
    def events(self) -> list[Event]:
        return [event for event in map(decode, self._index["events"]) if event]

    def _values(self, entry: dict[str, Any], base: SessionFile) -> np.ndarray:
        shape, dtype, hashes = entry["values"]
        values, first = np.empty(shape, dtype), (entry["rows"] or [0])[0]
        places = _slabs(shape, values.itemsize, entry["grows_along"])
        for place, name in zip(places, hashes, strict=True):
            slab = values[place]
            if name in self._places:
                path, offset = self._places[name]
                slab[...] = np.fromfile(path, dtype, slab.size, offset=offset).reshape(slab.shape)
            elif shape:
                rows = range(first, first + shape[0])[place[0]]
                slab[...] = base.part(entry["path"], (slice(rows.start, rows.stop), *place[1:]))
            else:
                slab[...] = base.part(entry["path"], ())
            if _hash(slab) != name:
                raise ValueError(name)
        return values

    def records(self, base: SessionFile) -> Iterator[Record]:
        try:
            for entry in self._index["records"]:
                yield Record(**entry | {"values": entry["values"] and self._values(entry, base)})
        except OSError, KeyError, ValueError:
            raise self._damage() from None
