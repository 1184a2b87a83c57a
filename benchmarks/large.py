"""Converged grids and long times: python benchmarks/large.py [gkba] [path] [carriers] [disk].

The parts take 2, 2, 5 and 60 minutes.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import kbetui
from kbetui.analysis.measured_momenta import nearest
from kbetui.charts.momenta import smooth_path
from kbetui.config.presets import preset
from kbetui.config.schema import Config
from long_times import run
from measure import report

NO_CHECKS = {"solver.checks": [], "extrapolation.method": "none"}


def hoppings(*values):
    cells = [1, 0], [0, 1]
    return [{"a": a, "b": a, "cell": c, "value": t} for a, t in enumerate(values) for c in cells]


def pulse(amplitude, center, width, frequency):
    return {"shape": "gaussian", **locals()}


WEAK = {
    "squareweak": {
        "lattice": {"grid": [16, 16], "orbitals": 1, "spin": 2, "hoppings": hoppings(-1)},
        "interaction.U": 0.5,
        "start": {"state": "thermal", "beta": 10, "filling": 0.4},
        "drive": [{"coupling": "peierls", "direction": [1, 1], **pulse(0.8, 4, 1, 0.5)}],
        "solver": {"dt": 0.1, "t_max": 50},
    },
    "semiweak": {
        "lattice": {"grid": [24, 24], "orbitals": 2, "spin": 1, "onsite": [-1.55, 1.95]},
        "lattice.hoppings": hoppings(0.2, -0.3),
        "interaction.V": [{"a": 0, "b": 1, "value": 0.3}],
        "start": {"beta": 10, "filling": 0.5},
        "bath": [{"kind": "phonon", "coupling": 0.1, "frequency": 0.4}],
        "drive": [
            {
                "coupling": "dipole",
                "matrix": [{"a": 0, "b": 1, "value": 1}],
                **pulse(0.1, 6, 1.5, 3),
            }
        ],
        "solver": {"dt": 0.125, "t_max": 75},
    },
}


def apart(ours, theirs):
    return f"{100 * np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.2g} %"


def solved(path, config, ranks=2):
    return kbetui.run(
        config.updated(NO_CHECKS), output=path, ranks=ranks, force=True, on_event=lambda _: None
    )


def gkba(folder):
    """On one rank. A run's time is from its first event to its last."""
    for name, model in WEAK.items():
        found = {}
        for method in "gkba", "two-time":
            config = Config().updated(model).updated({"solver.method": method})
            with solved(folder / "run.h5", config, 1) as session:
                change = session.band_occupations - session.band_occupations[0]
                signal = session.driven_signal(session.system.drives[0])
                found[method] = change, signal, session.events[-1].time
        (n, j, seconds), (true_n, true_j, true_seconds) = found.values()
        report(f"{name}: n(k, t), current", f"{apart(n, true_n)}, {apart(j, true_j)}", "8 %, 4 %")
        report(f"{name}: time", f"{seconds:.1f} s of {true_seconds:.1f} s", "a tenth")


def path(folder):
    """Graphene's photoemission along the usual path, at the k of the finer grid."""
    drive = {"coupling": "peierls", "direction": [1, 1], **pulse(0.5, 4, 1, 1.5)}
    config = preset("graphene").updated({"interaction.U": 1.5, "start": {"beta": 10, "mu": 0}})
    config = config.updated({"drive": [drive], "solver.dt": 0.1})
    with (
        solved(folder / "coarse.h5", config) as coarse,
        solved(folder / "fine.h5", config.updated({"lattice.grid": [24, 24]})) as fine,
    ):
        lattice = fine.system.lattice
        indices = np.unique(nearest(lattice, smooth_path(lattice, "", 200).momenta / (2 * np.pi)))
        truth, began = fine.photoemission(16.5, 3)[1][indices], time.perf_counter()
        found = coarse.photoemission(16.5, 3, momenta=fine.momenta[indices])[1]
        seconds = f"{len(indices)} k in {time.perf_counter() - began:.1f} s"
        report(f"12 x 12 against 24 x 24, {seconds}", apart(found, truth), "1 %")
        own = coarse.photoemission(16.5, 3)[1][
            nearest(coarse.system.lattice, lattice.momenta[indices])
        ]
        report("its nearest k", apart(own, truth))


def _whole_run(folder, name, config, target):
    (toml := folder / "run.toml").write_text(config.to_toml())
    cost, size = run(output := folder / "run.h5", toml), output.stat().st_size
    report(name, f"{cost.seconds:.0f} s, {cost.memory / 1e9:.2f} GB, {size / 1e6:.0f} MB", target)


def carriers(folder):
    """Compare it with the line `graphene` of benchmarks/release.py 4302216."""
    _whole_run(
        folder,
        "the preset carriers",
        preset("carriers").updated(NO_CHECKS),
        "10 times that; 1 GB of RAM",
    )


def disk(folder):
    long = {
        "lattice.grid": [100, 100],
        "interaction.self_energy": "hartree-fock",
        "solver.t_max": 7500,
    }
    config = preset("graphene").updated(long | NO_CHECKS)
    _whole_run(folder, "10,000 k for 100,000 steps", config, "1 GB of disk")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for part in gkba, path, carriers, disk:
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part(Path(name))
