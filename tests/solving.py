"""Running the solver in the tests' own process."""

import itertools
from unittest.mock import patch

import h5py
import numpy as np

from kbesolver import Drive, Hopping, Interaction, Lattice, Start, System, Waveform
from kbesolver.methods import Settings, method_for
from kbesolver.parallel import SingleRank
from kbesolver.solver import Solver
from kbetui.common.twotime import Grid
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.storage.checkpoint import solver_records, stored_green
from kbetui.storage.records import write_records

PULSE = Waveform("gaussian", 0.7, 1.5, 0.4, 2.0, 0.3)
_files = itertools.count()


def advance(solver):
    while solver.points < solver.capacity:
        solver.step()
    return solver


def solve(model, pulse, dt, t_max, compression=0.0, memory=None):
    solver = Solver(model, pulse, dt, round(t_max / dt) + 1, compression, memory=memory)
    solver.begin()
    return advance(solver)


def solve_any(system, dt, t_max):
    """By the method that a run would take."""
    solver = method_for(system).stepper(Settings(dt), round(t_max / dt) + 1, SingleRank())
    solver.begin()
    return advance(solver)


def saved(solver, finished=False):
    system = solver.system
    unfolding, kinds = tuple(system.unfolding.tolist()), system.kinds
    grid = Grid(
        solver.dt, system.orbitals, unfolding, kinds, kinds == 1, energy_zero=system.energy_zero
    )
    file = h5py.File(f"{next(_files)}.h5", "w")
    with patch("kbesolver.methods.two_time.solver._WORTH_REBUILDING", 0):
        write_records(file, solver_records("green", solver, grid, system.lattice.momenta, finished))
    file.flush()
    return file["green"]


def lines(solver, kind=0):
    """B(t', l) at the distinct k."""
    green, indices = ExtendedGreen(stored_green(saved(solver))), np.arange(solver.points)
    return np.stack([green.lines(kind, k, indices, indices) for k in range(solver.system.distinct)])


def both(system, dt=0.05, t_max=2.5, compression=0.0):
    """B(t', l) as (kind, k, t', l, n, n), at all k."""
    solver = solve(system, None, dt, t_max, compression)
    return np.array([lines(solver, kind)[system.unfolding] for kind in (0, 1)])


def hubbard(grid, direction, U=1.5):
    hoppings = [Hopping(0, 0, tuple(cell), -1) for cell in np.eye(len(grid), dtype=int)]
    drives = [Drive("peierls", PULSE, direction=direction)]
    return System(
        Lattice(grid, [0.0], hoppings, spin=2), Interaction(U), Start(beta=3, mu=0.2), drives
    )
