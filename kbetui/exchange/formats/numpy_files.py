"""NumPy's .npy and .npz. An archive is unpacked and mapped, so it need not fit in memory."""

import shutil
import zipfile
from pathlib import Path

import numpy as np

from kbetui.errors import InputError
from kbetui.exchange.arrays import from_arrays, from_container
from kbetui.exchange.sources import Found, Reading


def _mapped(path: Path, name: str) -> np.ndarray:
    try:
        array: np.ndarray = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError) as error:
        cause = (
            "it is truncated, or claims more data than it holds" if "mmap" in str(error) else error
        )
        raise InputError(f"{name}: cannot read this array: {cause}") from None
    return array


def _unpacked(path: Path, scratch: Path) -> dict[str, np.ndarray]:
    members, failures = {}, []
    with zipfile.ZipFile(path) as archive:
        for entry in (entry for entry in archive.infolist() if entry.filename.endswith(".npy")):
            name, copy = entry.filename[:-4], scratch / f"{len(list(scratch.iterdir()))}.npy"
            if entry.file_size > shutil.disk_usage(scratch).free:
                raise InputError(f"{path}:{name} is too large to unpack on this disk")
            with archive.open(entry) as member, copy.open("wb") as target:
                shutil.copyfileobj(member, target, 1 << 22)
            try:
                members[name] = _mapped(copy, f"{path}:{name}")
            except InputError as error:
                if "Python objects" not in error.text:  # such as a dict of parameters
                    raise
                failures.append(error)
    if failures and not members:
        raise failures[0]
    return members


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"\x93NUMPY", b"PK\x03\x04"))


def read(path: Path, reading: Reading) -> Found:
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            return from_container(str(path), _unpacked(path, reading.scratch), reading.options)[0]
    return from_arrays({"lesser": (str(path), _mapped(path, str(path)))}, reading.options)
