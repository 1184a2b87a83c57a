"""How far `accuracy.grid` holds: python benchmarks/grid.py FOLDER SEED.

Twelve lattices are drawn from that seed on. Each is compared with a grid that has five times the
cells in each direction, or 2.5 times in a plane that scatters. Its own estimate is shown too.
"""

import math
import random
import sys
from pathlib import Path

import numpy as np

import kbetui
from parts import bond, honeycomb, hypercubic, two_bands

LATTICES = 12


def drawn(seed):
    dice = random.Random(seed)
    side, cells = dice.randint(5, 9), dice.randint(8, 24)
    lattice = [
        hypercubic(cells, more=[bond(0, 0, dice.uniform(-0.3, 0.3), 2)]),
        hypercubic(side, side),
        two_bands(cells, dice.uniform(0.5, 2), 0.5, dice.uniform(0.4, 1)) | {"spin": 2},
        honeycomb(side, dice.uniform(0, 0.5)),
    ][seed % 4]
    scatters = dice.random() < 0.7
    pulse = {"shape": "gaussian", "amplitude": dice.uniform(0.2, 0.8), "center": 3, "width": 0.8}
    pulse |= {"frequency": dice.uniform(0, 2), "direction": [1] * len(lattice["grid"])}
    baths = [[], [{"kind": "phonon", "coupling": dice.uniform(0.3, 0.9), "frequency": 0.8}]]
    filling = 0.5 if lattice["orbitals"] == 2 else dice.uniform(0.3, 0.5)
    return {
        "lattice": lattice,
        "interaction.U": dice.uniform(0.5, 2.5),
        "interaction.self_energy": "second-born" if scatters else "hartree-fock",
        "start": {"beta": dice.uniform(2, 10), "filling": filling},
        "drive": [{"coupling": "peierls", **pulse}],
        "bath": dice.choice(baths) if scatters else [],
        "solver": {"dt": 0.1, "t_max": dice.randint(6, 14), "checks": ["grid"]},
        "extrapolation.method": "none",
    }


def local_green(session):
    every, grid = np.arange(0, session.points, 2), session.grid
    total = sum(
        count * np.array([session.extended.lines(kind, k, every, every) for kind in (0, 1)])
        for k, count in enumerate(grid.multiplicity)
    )
    return total[:, every[:, None] + every < session.points] / len(grid.unfolding)


def main(folder, first):
    Path(folder).mkdir(exist_ok=True)
    options, ratios = {"ranks": 1, "force": True, "on_event": lambda _: None}, []
    for seed in range(int(first), int(first) + LATTICES):
        values = drawn(seed)
        grid = values["lattice"]["grid"]
        is_costly = len(grid) == 2 and values["interaction.self_energy"] == "second-born"
        larger = [math.ceil((2.5 if is_costly else 5) * side) for side in grid]
        with (
            kbetui.run(values, output=f"{folder}/run.h5", **options) as s,
            kbetui.run(
                values | {"lattice.grid": larger}, output=f"{folder}/truth.h5", **options
            ) as t,
        ):
            ours, truth = local_green(s), local_green(t)
            true = np.linalg.norm(ours - truth) / np.linalg.norm(truth)
            ratios.append(s.accuracy.grid / true)
            print(
                f"{seed:5} {grid!s:9}{values['interaction.self_energy']:14}true {true:.1e}, stated "
                f"{s.accuracy.grid:.1e}: {ratios[-1]:.2f}; the truth's own {t.accuracy.grid:.0e}",
                flush=True,
            )
    print(
        f"stated over true: {min(ratios):.2g} to {max(ratios):.2g}, median {np.median(ratios):.2g}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
