"""Exporting G in NESSi's HDF5 layout, which `formats.nessi` describes."""

from pathlib import Path

import numpy as np

from kbesolver.snapshot import GREATER, LESSER
from kbesolver.stacks import flip
from kbetui.analysis.spectrum import require_greater
from kbetui.exchange.formats.nessi import packed_rows
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.session import Session
from kbetui.storage.atomic import written_atomically
from kbetui.storage.hdf import open_writable

_SIDE = 128  # of the squares in which G is exported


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
    """Write G as groups k0, k1, ... Without a thermal start, the imaginary branch is zero."""
    grid, size = session.grid, session.grid.orbitals
    require_greater(grid)
    points = session.points if extrapolated else session.solved_points
    with written_atomically(path, force) as temporary, open_writable(temporary) as file:
        file.attrs["dt"] = grid.dt
        firsts: dict[int, int] = {}
        for index, k in enumerate(grid.unfolding):
            if firsts.setdefault(k, index) < index:
                file.copy(f"k{firsts[k]}", f"k{index}")
                continue
            group = file.create_group(f"k{index}")
            parts = session.solved.imaginary_parts(k)
            matsubara, mixed = parts or (
                np.zeros((1, size, size), complex),
                np.zeros((0, 1, size, size)),
            )
            header = {
                "nt": points - 1,
                "ntau": len(matsubara) - 1,
                "sig": -1,
                "size1": size,
                "size2": size,
                "element_size": size**2,
            }
            for name, value in header.items():
                group[name] = np.array([value], np.int32)
            group["mat"] = matsubara
            tv = group.create_dataset("tv", (points * len(matsubara), size, size), complex)
            tv[: len(mixed) * len(matsubara)] = mixed.reshape(-1, size, size)
            shape = points * (points + 1) // 2, size, size
            les, ret = (group.create_dataset(name, shape, complex) for name in ("les", "ret"))
            for begin in range(0, points, _SIDE):
                end = min(begin + _SIDE, points)
                rows, filled = packed_rows(begin, end)
                lesser = _rows(session.extended, LESSER, k, begin, end)[filled]
                greater = _rows(session.extended, GREATER, k, begin, end)[filled]
                les[rows], ret[rows] = flip(lesser), greater - lesser
