"""How well ranks share the memory of a thermal start: python benchmarks/ranks.py FOLDER.

A Hubbard model of four orbitals on 16 x 16 cells takes ten steps. The peak of the fullest rank
counts from that of an idle one, which solves a single cell.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from kbetui.config.schema import Config
from kbetui.jobs.forecast import forecast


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


def main(folder):
    (folder := Path(folder)).mkdir(exist_ok=True)
    config, _ = model(16), fullest(model(1), 1, folder)  # which compiles
    idle, peaks = fullest(model(1), 2, folder), {}
    for ranks in 1, 8:
        peaks[ranks], expected = fullest(config, ranks, folder), forecast(config, ranks).rank_memory
        print(f"{ranks} ranks: {peaks[ranks] / 1e6:.0f} MB, forecast {expected / 1e6:.0f} MB")
    print(f"above an idle rank's {idle / 1e6:.0f} MB: {(peaks[8] - idle) / (peaks[1] - idle):.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
