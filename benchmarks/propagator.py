"""Free and Hartree-Fock runs, as whole processes on 2 ranks: python benchmarks/propagator.py."""

import tempfile
from pathlib import Path

import numpy as np

from kbetui.config.schema import Config
from measure import kbetui, report
from parts import peierls, pulse

DT = 0.075  # that of the preset


def run(name, folder, *arguments, **settings):
    path = folder / "run.h5"
    cost = kbetui("run", "--headless", "--force", "--ranks", 2, "-o", path, *arguments, **settings)
    size = path.stat().st_size
    report(name, f"{cost.seconds:.1f} s, {cost.memory / 1e9:.2f} GB, {size / 1e6:.0f} MB on disk")
    return cost.seconds


def graphene(folder, side, steps, self_energy, periods=1):
    """The preset, with its pulse stretched to fill so many of its windows."""
    settings = {"lattice__grid": [side, side], "solver__t_max": steps * DT}
    for drive in ("drive__0__", "drive__1__"):
        settings |= {drive + "center": 15 * periods, drive + "width": 4.5 * periods}
    name = f"graphene, {side} x {side}, {steps} steps, {self_energy}"
    return run(
        name, folder, "--preset", "graphene", interaction__self_energy=self_energy, **settings
    )


def many_orbitals(folder, size=64):
    rng = np.random.default_rng(0)
    onsite, across = rng.normal(size=(2, size, size)) / size**0.5
    tables = {
        "lattice": {
            "grid": [32],
            "spin": 2,
            "hamiltonian": {(0,): (onsite + onsite.T) / 2, (1,): across / 2, (-1,): across.T / 2},
        },
        "interaction": {"U": 1, "self_energy": "hartree-fock"},
        "start": {"state": "thermal", "beta": 5, "filling": 0.4},
        "drive": [peierls([1], pulse(0.5, 5, 1.5, 2))],
        "solver": {"dt": 0.1, "t_max": 10},
        "extrapolation.method": "none",
    }
    (config := folder / "many.toml").write_text(Config().updated(tables).to_toml())
    run(f"{size} orbitals, 32 k, 100 steps, hartree-fock", folder, config)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        graphene(folder, 24, 100, "hartree-fock")
        short, long = (graphene(folder, 24, 400 * n, "hartree-fock", n) for n in (1, 4))
        report("four times the steps", f"{long / short:.1f}", "<= 5")
        graphene(folder, 100, 1000, "none")
        graphene(folder, 100, 1000, "hartree-fock")
        graphene(folder, 316, 100, "none")
        many_orbitals(folder)
