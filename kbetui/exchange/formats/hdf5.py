"""Arrays in HDF5: plain ones, and those of JLD2, MATLAB 7.3 and TRIQS."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from kbetui.errors import InputError
from kbetui.exchange.arrays import from_container
from kbetui.exchange.sources import Found, Reading
from kbetui.storage.hdf import open_readonly, require_backed
from kbetui.storage.layout import FORMAT

_COLUMN_MAJOR = (b"MATLAB", b"HDF5-based Julia", b"Julia data")
_PAIRS = (("re", "im"), ("real", "imag"), ("r", "i"), ("re_", "im_"))


class _Array:
    """A dataset, which may hold complex numbers as two fields or along a marked last axis."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset, self._fields = dataset, list(dataset.dtype.names or ())
        self.shape, self.dtype = dataset.shape or (), dataset.dtype
        self._paired = tuple(name.casefold() for name in self._fields) in _PAIRS
        self._split = "__complex__" in dataset.attrs and self.shape[-1:] == (2,)
        if self._paired or self._split:
            self.dtype = np.result_type(self.dtype[0] if self._paired else self.dtype, np.complex64)
            self.shape = self.shape[: -1 if self._split else None]
        self.size = int(np.prod(self.shape, dtype=object))

    def __getitem__(self, index: Any) -> np.ndarray:
        values = np.asarray(require_backed(self._dataset)[index])
        if self._paired:
            return np.asarray(values[self._fields[0]] + 1j * values[self._fields[1]])
        return values[..., 0] + 1j * values[..., 1] if self._split else values


def members_of(file: h5py.File) -> dict[str, Any]:
    """Every dataset, and every attribute of the root."""
    members: dict[str, Any] = {}

    def note(name: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and not name.startswith(("_types", "#refs#")):
            fields = node.dtype.fields or {}
            if node.shape == () and "data" in fields and h5py.check_ref_dtype(fields["data"][0]):
                node = file[node[()]["data"]]  # a Julia struct around its array
            members[name] = _Array(node)

    file.visititems(note)
    return {name: np.asarray(value) for name, value in file.attrs.items()} | members


def _with_mesh(found: Found, members: dict[str, Any], lesser: str) -> None:
    """An array's time axis, which TRIQS keeps beside the data."""
    for mesh in (f"{lesser.removesuffix('data')}mesh/MeshComponent{axis}" for axis in range(3)):
        first, last, size = (members.get(f"{mesh}/{name}") for name in ("min", "max", "size"))
        if first and last and size and size[()] == found.momenta[0]["lesser"].points:
            times = np.linspace(first[()], last[()], size[()])
            found.axis, found.certain = found.axis.with_times(times, mesh), True


def recognises(path: Path, head: bytes) -> bool:
    return bool(h5py.is_hdf5(path)) or head.startswith(b"\x89HDF")


def read(path: Path, reading: Reading) -> Found:
    file = reading.stack.enter_context(open_readonly(path))
    if str(file.attrs.get("format")) == FORMAT:
        raise InputError(f"{path} is a kbetui session already")
    with path.open("rb") as raw:
        marked = raw.read(20).startswith(_COLUMN_MAJOR)
    column_major = marked or path.suffix.casefold() in (".jld", ".jld2", ".mat")
    members = members_of(file)
    found, lesser = from_container(str(path), members, reading.options, column_major)
    _with_mesh(found, members, lesser)
    return found
