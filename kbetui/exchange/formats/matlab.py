"""MATLAB's files up to version 7. Those of 7.3 are HDF5."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kbetui.exchange.arrays import from_container
from kbetui.exchange.sources import Found, Reading


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"MATLAB 5") or path.suffix.casefold() == ".mat"


def _members(name: str, value: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in a variable, with their axes reversed, as they lie in the file."""
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _members(f"{name}/{field}", np.asarray(value[field].item()))
    elif value.dtype.kind in "cfiu":
        yield name, value.T


def read(path: Path, reading: Reading) -> Found:
    from scipy.io import loadmat

    variables = {
        n: v for n, v in loadmat(path).items() if isinstance(v, np.ndarray) and n[0] != "_"
    }
    members = dict(member for name, value in variables.items() for member in _members(name, value))
    return from_container(str(path), members, reading.options, column_major=True)[0]
