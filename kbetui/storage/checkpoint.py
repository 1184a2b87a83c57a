"""A solver's state in a session file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from kbesolver.propagator import Propagator
from kbesolver.snapshot import LEAF, ChannelSnapshot
from kbetui.common.twotime import Grid
from kbetui.storage.channel import channel_records
from kbetui.storage.forgotten import forgotten_records
from kbetui.storage.green import green_records
from kbetui.storage.records import Record

if TYPE_CHECKING:
    from kbesolver.solver import Solver

_OUTSIDE_RESTART = "cuts", "memory_errors"  # readers need them too
_ENTRIES_AT_ONCE = 1 << 20


def _measured_records(
    name: str, solver: Solver | Propagator, momenta: np.ndarray
) -> Iterator[Record]:
    yield Record(f"{name}/momenta", momenta)
    for key, values in vars(solver.observables()).items():
        yield Record(f"{name}/observables/{key}", np.asarray(values))


def propagator_records(
    name: str, solver: Propagator, grid: Grid, momenta: np.ndarray
) -> Iterator[Record]:
    """This rank's k-points, and from rank 0 what all ranks share."""
    if solver.comm.rank == 0:
        assert solver.equilibrium is not None
        yield from green_records(name, grid, solver.points)
        yield from _measured_records(name, solver, momenta)
        for key, values in solver.equilibrium.state().items():
            yield Record(f"{name}/start/{key}", values)
    states = solver.states[:, : solver.points]
    at_once = max(_ENTRIES_AT_ONCE // (solver.points * grid.orbitals**2), 1)
    for slot in range(0, len(states), at_once):
        rows = solver.own_momenta[slot], grid.distinct
        yield Record(f"{name}/propagator/states", states[slot : slot + at_once], rows=rows)


def solver_records(
    name: str, solver: Solver, grid: Grid, momenta: np.ndarray, slim: bool = False
) -> Iterator[Record]:
    """This rank's k-points, and from rank 0 what all ranks share.

    A `slim` window leaves out what a resume can rebuild; see `Solver.restart_arrays`.
    """
    restart = solver.restart_arrays(slim)
    yield from _function_records(name, solver, grid, solver.points, solver.channels(), restart)
    for forgotten in solver.forgotten():
        yield from forgotten_records(name, forgotten)
    if solver.comm.rank == 0:
        yield from _measured_records(name, solver, momenta)
        for key, values in solver.state().items():
            if key != "density":  # which the diagonals hold
                folder = name if key in _OUTSIDE_RESTART else f"{name}/restart"
                yield Record(f"{folder}/{key}", values)
    for bosons in solver.bosons:  # they are laid out as G is, at the momenta q or the modes
        remembered, unfolding = solver.remembered, tuple(bosons.unfolding.tolist())
        yield from _function_records(
            f"{name}/{bosons.name}",
            solver,
            Grid(grid.dt, bosons.size, unfolding, grid.kinds),
            remembered,
            bosons.channels(remembered),
            bosons.restart_arrays(remembered, slim),
        )


def _function_records(
    name: str,
    solver: Solver,
    grid: Grid,
    points: int,
    channels: Iterable[ChannelSnapshot],
    restart_arrays: Iterable[tuple[int, dict[str, np.ndarray]]],
) -> Iterator[Record]:
    """For a function at the last so many `points`."""
    if solver.comm.rank == 0:
        yield from green_records(name, grid, points, solver.compressed_rows, LEAF)
        yield Record(name, attributes={"compression": solver.compression})
    horizon = points - solver.remembered
    for channel in channels:
        yield from channel_records(name, channel, solver.compressed_rows, LEAF, horizon)
    for k, arrays in restart_arrays:
        yield Record(f"{name}/restart/{k}")
        for key, values in arrays.items():
            yield Record(f"{name}/restart/{k}/{key}", values)
