"""What spinors and dynamic phonons cost, as whole runs on 2 ranks: python benchmarks/order.py."""

import tempfile
from pathlib import Path

from kbetui.config.schema import Config
from measure import kbetui, report
from parts import DIMERS, SITE, U, bethe, hypercubic, model, peierls, phonon, pulse
from parts import thermal as start

STEPS, DT = 1000, 0.05
PUMP = [peierls([1], pulse(0.5, 4, 1, 2))]


def seconds(folder, tables, steps=STEPS):
    window = {"solver": {"dt": DT, "t_max": steps * DT}, "extrapolation.method": "none"}
    (config := folder / "run.toml").write_text(Config().updated(tables).updated(window).to_toml())
    return kbetui(
        "run", "--headless", "--force", "--ranks=2", "-o", folder / "a.h5", config
    ).seconds


def compare(folder, name, plain, other, target):
    for tables in (plain, other):  # so that neither has to compile, or to find its basis
        seconds(folder, {**tables, "solver.compression": 1e-6}, 100)
    before, after = seconds(folder, plain), seconds(folder, other)
    report(name, f"{after:.1f} s / {before:.1f} s = {after / before:.1f}", f"<= {target}")


def spinors(folder, name, lattice, spin, strength, seed):
    plain = model(1, lattice, U(strength), start(16, filling=0.5), PUMP)
    other = model(1, lattice | {"spin": spin}, U(strength), start(16, filling=0.5, seed=seed), PUMP)
    compare(folder, f"{name}, {spin} over spin = 2", plain, other, 5)


def phonons(folder, name, lattice, drives, baths):
    fixed, dynamic = (
        model(1, lattice, U(0), start(5, filling=0.4), drives, [*baths, phonon(0.5, 0.8) | more])
        for more in ({}, {"dynamic": True})
    )
    compare(folder, f"{name}, dynamic over fixed phonons", fixed, dynamic, 2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        spinors(folder, "ring of 16", hypercubic(16), "nambu", -2.5, "superconductor")
        spinors(folder, "ring of 2 x 8", DIMERS | {"grid": [8]}, "resolved", 2.5, "antiferromagnet")
        phonons(folder, "ring of 16", hypercubic(16), PUMP, [])
        phonons(folder, "Bethe lattice", SITE, [], [bethe(1)])
