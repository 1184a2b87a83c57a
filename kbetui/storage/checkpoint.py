"""A solver's state in a session file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kbesolver.snapshot import LEAF
from kbetui.common.twotime import Grid
from kbetui.storage.green import channel_records, green_records
from kbetui.storage.records import Record

if TYPE_CHECKING:
    from kbesolver.solver import Solver


def solver_records(name: str, solver: Solver, grid: Grid, momenta: np.ndarray) -> Iterator[Record]:
    """This rank's k-points, and from rank 0 what all ranks share."""
    if solver.comm.rank == 0:
        yield from green_records(name, grid, solver.points, solver.compressed_rows, LEAF)
        yield Record(name, attributes={"compression": solver.compression})
        yield Record(f"{name}/momenta", momenta)
        for key, values in vars(solver.observables()).items():
            yield Record(f"{name}/observables/{key}", np.asarray(values))
        for key, values in solver.state().items():
            yield Record(f"{name}/restart/{key}", values)
    for channel in solver.channels():
        yield from channel_records(name, channel, solver.compressed_rows, LEAF)
    for k, arrays in solver.restart_arrays():
        for key, values in arrays.items():
            yield Record(f"{name}/restart/{k}/{key}", values)
    yield from _screening_records(f"{name}/screening", solver, grid)


def _screening_records(name: str, solver: Solver, grid: Grid) -> Iterator[Record]:
    """chi is laid out as G is, at the momenta q."""
    if (screening := solver.screening) is None:
        return
    points, layout = solver.points, (solver.compressed_rows, LEAF)
    if solver.comm.rank == 0:
        unfolding = tuple(screening.momenta.unfolding.tolist())
        yield from green_records(name, replace(grid, unfolding=unfolding), points, *layout)
        yield Record(name, attributes={"compression": solver.compression})
    for kind, q, history in screening.held():
        yield from channel_records(
            name, history.snapshot(kind, q, screening.diagonal(kind, q, points)), *layout
        )
    for q in screening.own:
        for key, values in screening.state(q, points).items():
            yield Record(f"{name}/restart/{q}/{key}", values)
