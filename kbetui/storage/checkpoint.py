"""A solver's state in a session file. Each rank reads and writes only its own k-points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kbesolver.history.lowrank import LEAF, LowRankBlock
from kbesolver.kernels.compiling import aligned_zeros, padded, to_planes
from kbetui.common.twotime import Grid
from kbetui.storage.green import StoredGreen, create_green, write_channel

if TYPE_CHECKING:
    from kbesolver.solver import Solver


def write_shared_state(file: Any, name: str, solver: Solver, grid: Grid) -> None:
    compressed_rows = solver.points // LEAF * LEAF if solver.compression else 0
    green = create_green(file, name, grid, solver.points, compressed_rows, LEAF)
    green.attrs["compression"] = solver.compression
    green["momenta"] = -np.pi + 2 * np.pi * np.arange(solver.model.nk) / solver.model.nk
    for key, values in vars(solver.observables()).items():
        green[f"observables/{key}"] = values
    for key, values in solver.state().items():
        green[f"restart/{key}"] = values


def write_own_state(green: Any, solver: Solver) -> None:
    for point in solver.kpoints:
        density = solver.density[: solver.points, point.index]
        for kind, history in enumerate(point.histories):
            diagonal = 1j * (density - kind * np.eye(2))
            pieces, blocks = history.dense_pieces(), history.low_rank_blocks()
            write_channel(green, kind, point.index, diagonal, pieces, blocks, history.dtype)
        for key, values in point.state(solver.points).items():
            green[f"restart/{point.index}/{key}"] = values


def load_state(green: Any, solver: Solver) -> None:
    stored = StoredGreen(green)
    solver.load_state(green["restart"])
    row = aligned_zeros((8, padded(stored.points)))
    for point in solver.kpoints:
        point.load_state(green[f"restart/{point.index}"], stored.points)
        for kind, history in enumerate(point.histories):
            channel = stored.channel(kind, point.index)
            if green.attrs["compression"] == solver.compression:
                blocks = [LowRankBlock(*block) for block in channel.blocks]
                history.load(stored.points, channel.dense_entries, blocks, stored.compressed_rows)
                continue
            for i in range(stored.points):  # the tolerance has changed: compress anew
                row[:, :i] = to_planes(channel.row(i, 0, i))
                history.append(row)
