"""Opening HDF5 files of unknown quality."""

import json
import math
import mmap
import resource
from pathlib import Path
from typing import Any, Literal
from weakref import WeakSet

import h5py
import numpy as np

from kbetui.common.limits import MAX_EXPANSION
from kbetui.errors import InputError

_mappings: WeakSet[mmap.mmap] = WeakSet()

h5py.register_driver("kbetui-unbuffered", lambda access: access.set_sieve_buf_size(0))


def open_writable(path: Path, mode: Literal["w", "r+"] = "w") -> h5py.File:
    """Open unbuffered, as h5py ignores a buffered write that fails, and leaves zeros."""
    return h5py.File(path, mode, driver="kbetui-unbuffered", locking=False)


def open_readonly(path: Path) -> h5py.File:
    """Open without locks, which cluster file systems refuse. Files are only replaced whole."""
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    try:
        return h5py.File(path, "r", locking=False)
    except PermissionError:
        raise InputError(f"{path}: permission denied") from None
    except OSError as error:
        if "locking flag" in str(error):  # this process has it open through h5py already
            return h5py.File(path, "r")
        if "truncated" in str(error):
            raise InputError(f"{path}: the file is truncated", hint="copy it again") from None
        if not h5py.is_hdf5(path):
            raise InputError(f"{path}: not an HDF5 file") from None
        raise InputError(f"{path}: the HDF5 file is damaged ({error})") from None


def require_backed(dataset: h5py.Dataset) -> h5py.Dataset:
    """Refuse a dataset that claims far more data than its file can hold."""
    claimed = dataset.dtype.itemsize * math.prod(dataset.shape or ())
    if claimed > 1 << 20 and claimed > MAX_EXPANSION * dataset.id.get_storage_size():
        raise InputError(
            f"{dataset.file.filename}: dataset {dataset.name} claims the shape {dataset.shape}, "
            "but the file does not hold that much data"
        )
    return dataset


def read(dataset: h5py.Dataset | np.ndarray) -> np.ndarray:
    if isinstance(dataset, np.ndarray):
        return dataset
    return np.asarray(require_backed(dataset)[()])


def _may_map() -> bool:
    """Whether there are file descriptors to spare, as each mapping holds one."""
    return len(_mappings) < resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2


def mapped(dataset: h5py.Dataset | np.ndarray) -> np.ndarray:
    """The dataset as an array whose pages are read when touched, where its layout allows."""
    if isinstance(dataset, np.ndarray):
        return dataset
    offset = require_backed(dataset).id.get_offset()
    if offset is None or 0 in dataset.shape or not _may_map():
        return read(dataset)
    start = offset - offset % mmap.ALLOCATIONGRANULARITY
    try:
        pages = mmap.mmap(
            dataset.file.id.get_vfd_handle(),
            offset - start + dataset.dtype.itemsize * math.prod(dataset.shape),
            access=mmap.ACCESS_READ,
            offset=start,
        )
    except OSError:  # some cluster file systems cannot map
        return read(dataset)
    _mappings.add(pages)
    return np.frombuffer(pages, dataset.dtype, offset=offset - start).reshape(dataset.shape)


def read_json(dataset: h5py.Dataset) -> Any:
    return json.loads(require_backed(dataset)[()])


def write_json(group: h5py.Group, name: str, value: Any) -> None:
    group.create_dataset(name, data=json.dumps(value), dtype=h5py.string_dtype())
