"""A solve in a session file: its records, and the reader for the form that they have."""

from collections.abc import Iterator
from dataclasses import replace

import h5py
import numpy as np

from kbesolver.methods import TimeStepper
from kbesolver.snapshot import Record, Triangle
from kbetui.common.twotime import Grid
from kbetui.storage.green import StoredGreen, green_records
from kbetui.storage.states import StoredStates
from kbetui.storage.triangle import StoredTriangle, triangle_records


def solver_records(
    name: str, solver: TimeStepper, grid: Grid, momenta: np.ndarray, finished: bool = False
) -> Iterator[Record]:
    """The records of this rank's k-points, and on rank 0 those that all ranks share."""
    if solver.comm.rank == 0:
        yield from green_records(name, grid, solver.points)
        yield Record(f"{name}/momenta", momenta)
        for key, values in vars(solver.observables()).items():
            yield Record(f"{name}/observables/{key}", np.asarray(values))
    for piece in solver.save(finished):
        if isinstance(piece, Triangle):
            yield from triangle_records(name, piece, solver, grid)
        else:
            yield replace(piece, path=f"{name}/{piece.path}")


def stored_green(group: h5py.Group, room: int = 0) -> StoredGreen:
    """The solved window in this group. `room` is as in `StoredGreen`."""
    return (StoredStates if "propagator" in group else StoredTriangle)(group, room)
