"""A solver's state in a session file. Each rank writes only its own k-points."""

from __future__ import annotations

from typing import TYPE_CHECKING

import h5py
import numpy as np

from kbesolver.snapshot import LEAF
from kbetui.common.twotime import Grid
from kbetui.storage.green import create_green, write_channel

if TYPE_CHECKING:
    from kbesolver.solver import Solver


def write_shared_state(file: h5py.File, name: str, solver: Solver, grid: Grid) -> None:
    green = create_green(file, name, grid, solver.points, solver.compressed_rows, LEAF)
    green.attrs["compression"] = solver.compression
    green["momenta"] = -np.pi + 2 * np.pi * np.arange(solver.model.nk) / solver.model.nk
    for key, values in vars(solver.observables()).items():
        green[f"observables/{key}"] = values
    for key, values in solver.state().items():
        green[f"restart/{key}"] = values


def write_own_state(green: h5py.Group, solver: Solver) -> None:
    for channel in solver.channels():
        write_channel(green, channel)
    for k, arrays in solver.restart_arrays():
        for key, values in arrays.items():
            green[f"restart/{k}/{key}"] = values
