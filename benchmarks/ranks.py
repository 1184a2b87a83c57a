"""How well ranks share a run: python benchmarks/ranks.py FOLDER [memory] [work] [cores].

The first two parts take a Hubbard model of four orbitals on 16 x 16 cells from a thermal start.
"""

import math
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from kbesolver.methods import Settings
from kbetui.config.presets import preset
from kbetui.config.problem import method_of
from kbetui.config.schema import Config
from kbetui.jobs.forecast import forecast
from kbetui.jobs.launcher import launch_prefix, rank_environment
from kbetui.jobs.machine import keep_freed_memory
from lattices import chain
from measure import kbetui


def model(side):
    dice = np.random.default_rng(0)
    blocks = {
        R: 0.05 * dice.normal(size=(4, 8)).view(complex) - np.eye(4) / 2 for R in [(1, 0), (0, 1)]
    }
    return Config().updated(
        {
            "lattice": {"grid": [side, side], "spin": 2, "hamiltonian": blocks},
            "interaction.U": 1,
            "start": {"state": "thermal", "beta": 4, "filling": 0.4},
            "solver": {"dt": 0.05, "t_max": 0.5},
            "extrapolation.method": "none",
        }
    )


def fullest(config, ranks, folder):
    """The largest peak among the processes of a run, in bytes."""
    (path := folder / "ranks.toml").write_text(config.to_toml())
    flags = f"--ranks={ranks}", "--headless", "--force", "-o", folder / "ranks.h5"
    quiet = {
        "stdout": subprocess.DEVNULL,
        "env": os.environ | {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"},
    }
    process = subprocess.Popen([sys.executable, "-m", "kbetui", "run", path, *flags], **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    assert not status
    return 1024 * usage.ru_maxrss


def memory(folder):
    """Of ten steps. The fullest rank's peak counts from an idle one's, which solves one cell."""
    config, _ = model(16), fullest(model(1), 1, folder)  # which compiles
    idle, peaks = fullest(model(1), 2, folder), {}
    for ranks in 1, 8:
        peaks[ranks], expected = fullest(config, ranks, folder), forecast(config, ranks).rank_memory
        print(f"{ranks} ranks: {peaks[ranks] / 1e6:.0f} MB, forecast {expected / 1e6:.0f} MB")
    print(f"above an idle rank's {idle / 1e6:.0f} MB: {(peaks[8] - idle) / (peaks[1] - idle):.2f}")


class Timed:
    """A communicator that adds up the CPU time of its calls."""

    def __init__(self, comm):
        self.comm, self.rank, self.size, self.waited = comm, comm.rank, comm.size, 0

    def __getattr__(self, name):
        def call(*arguments, **keywords):
            began = time.process_time()
            result = getattr(self.comm, name)(*arguments, **keywords)
            self.waited += time.process_time() - began
            return result

        return call


def solve_timed():
    """On each rank. Prints the busiest one's CPU seconds outside MPI."""
    from mpi4py import MPI

    keep_freed_memory()
    for side, points in (2, 12), (16, 201):  # the first loads the kernels
        comm, began = Timed(MPI.COMM_WORLD), time.process_time()
        solver = method_of(model(side)).stepper(Settings(0.05), points, comm)
        solver.begin()
        while solver.points < points:
            solver.step()
    if spent := comm.comm.gather(time.process_time() - began - comm.waited):
        print(max(spent))


def work(_):
    """Of the start and 200 steps."""
    spent = {}
    for ranks in 1, 8:
        command = (
            *launch_prefix(ranks, None),
            sys.executable,
            "-c",
            "import ranks; ranks.solve_timed()",
        )
        place = {"cwd": Path(__file__).parent, "env": rank_environment(ranks)}
        spent[ranks] = float(subprocess.check_output(command, **place))
        expected = method_of(model(16)).cost(0, 0, 201, ranks, math.inf).seconds
        print(f"{ranks} ranks: {spent[ranks]:.1f} s, forecast {expected:.1f} s")
    print(f"the busiest of 8 does {spent[8] / spent[1]:.2f} of the work")


def cores(folder):
    """What a second core gains on whole processes."""
    states = {"lattice.grid": [100, 100], "interaction.self_energy": "hartree-fock"}
    cluster = chain(8, 1) | {"solver": {"dt": 0.1, "t_max": 40}, "extrapolation.method": "none"}
    for name, config, ways in (
        ("a propagator of 10,000 k", preset("graphene").updated(states), ["--ranks=2"]),
        ("the chain of 8 sites", Config().updated(cluster), ["--ranks=2", "--threads=2"]),
    ):
        (path := folder / "cores.toml").write_text(config.to_toml())
        run = "run", path, "--headless", "--force", "-o", folder / "cores.h5", "--ranks=1"
        alone = kbetui(*run).seconds
        for way in ways:
            print(f"{name}: {alone:.1f} s, and {way} gains {alone / kbetui(*run, way).seconds:.2f}")


def main(folder, *names):
    (folder := Path(folder)).mkdir(exist_ok=True)
    for part in memory, work, cores:
        if part.__name__ in names or not names:
            part(folder)


if __name__ == "__main__":
    main(*sys.argv[1:])
