"""NESSi's HDF5 layout: one group for each k, with packed triangles `ret` and `les`.

Row i (i + 1) / 2 + j, for j <= i, holds G^R(i, j) in `ret` but G^<(j, i) in `les`.
"""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from kbetui.analysis.spectrum import require_greater
from kbetui.common.twotime import GREATER, LESSER, flip
from kbetui.errors import InputError
from kbetui.exchange.sources import Momentum, natural_order
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.session import Session
from kbetui.storage.atomic import written_atomically
from kbetui.storage.hdf import require_backed

_SIDE = 128  # of the squares in which G is exported


def _packed_rows(begin: int, end: int) -> tuple[slice, np.ndarray]:
    return slice(begin * (begin + 1) // 2, end * (end + 1) // 2), np.arange(end) <= np.arange(
        begin, end
    )[:, None]


class _PackedTriangle:
    def __init__(self, group: h5py.Group, name: str) -> None:
        self._data, self._flipped = require_backed(group[name]), name == "les"
        self.name = f"{group.file.filename}:{group.name}/{name}"
        self.points, shape = int(np.ravel(group["nt"])[0]) + 1, self._data.shape
        if (
            len(shape) != 3
            or shape[0] != self.points * (self.points + 1) // 2
            or shape[1] != shape[2]
        ):
            raise InputError(
                f"{self.name} has the shape {shape}, which does not fit nt = {self.points - 1}"
            )
        if self._data.dtype.kind != "c":
            raise InputError(f"{self.name} holds {self._data.dtype}, not complex numbers")
        self.orbitals, self.epsilon = shape[1], float(np.finfo(self._data.dtype).eps)

    def lower(self, begin: int, end: int) -> np.ndarray:
        rows, filled = _packed_rows(begin, end)
        block = np.zeros((*filled.shape, self.orbitals, self.orbitals), complex)
        block[filled] = self._data[rows]
        return flip(block) if self._flipped else block

    def upper(self, begin: int, end: int) -> None:
        return None


def find_groups(file: h5py.File) -> list[str]:
    names = ["/"]
    file.visit(names.append)
    groups = [name for name in names if isinstance(file[name], h5py.Group)]
    return sorted((name for name in groups if {"les", "nt"} <= set(file[name])), key=natural_order)


def read_group(group: h5py.Group) -> Momentum:
    if "sig" in group and np.ravel(group["sig"])[0] != -1:
        raise InputError(
            f"{group.file.filename}:{group.name} is bosonic (sig = 1); kbetui handles fermions"
        )
    names = {"lesser": "les", "retarded": "ret"}
    return {kind: _PackedTriangle(group, name) for kind, name in names.items() if name in group}


def _rows(green: ExtendedGreen, kind: int, k: int, begin: int, end: int) -> np.ndarray:
    """G(i, j) for begin <= i < end and j < end; only j <= i counts."""
    squares, times = [], np.arange(begin, end)[:, None]
    for first in range(0, end, _SIDE):
        starts = np.arange(first, min(first + _SIDE, end))
        lags = np.arange(max(begin - starts[-1], 0), end - first)
        squares.append(
            green.lines(kind, k, starts, lags)[
                starts - first, np.maximum(times - starts - lags[0], 0)
            ]
        )
    return np.concatenate(squares, axis=1)


def export_nessi(
    session: Session, path: Path, extrapolated: bool = False, force: bool = False
) -> None:
    """Groups k0, k1, ... The imaginary-time parts are zero: the start is uncorrelated."""
    grid, size = session.grid, session.grid.orbitals
    require_greater(grid)
    points = session.points if extrapolated else session.solved_points
    with written_atomically(path, force) as draft, h5py.File(draft, "w", locking=False) as file:
        file.attrs["dt"] = grid.dt
        for index, k in enumerate(grid.unfolding):
            if grid.unfolding.index(k) < index:
                file.copy(f"k{grid.unfolding.index(k)}", f"k{index}")
                continue
            group = file.create_group(f"k{index}")
            header = {
                "nt": points - 1,
                "ntau": 0,
                "sig": -1,
                "size1": size,
                "size2": size,
                "element_size": size**2,
            }
            for name, value in header.items():
                group[name] = np.array([value], np.int32)
            group["mat"], group["tv"] = (
                np.zeros((rows, size, size), complex) for rows in (1, points)
            )
            shape = points * (points + 1) // 2, size, size
            les, ret = (group.create_dataset(name, shape, complex) for name in ("les", "ret"))
            for begin in range(0, points, _SIDE):
                end = min(begin + _SIDE, points)
                rows, filled = _packed_rows(begin, end)
                lesser, greater = (
                    _rows(session.extended, kind, k, begin, end)[filled]
                    for kind in (LESSER, GREATER)
                )
                les[rows], ret[rows] = flip(lesser), greater - lesser
