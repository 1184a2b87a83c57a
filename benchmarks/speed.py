"""Time and memory of whole runs on 2 ranks: python benchmarks/speed.py [PART...].

The parts are commands, extrapolation, paper, lattices, thermal, solver, scaling and long.
They take 40 minutes in all.
"""

import math
import subprocess
import sys
import tempfile
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

from kbetui import open_session
from kbetui.events import Checkpointed
from kbetui.jobs import launcher
from kbetui.jobs.forecast import forecast
from kbetui.studies.paper import SETTINGS
from lattices import RING, chain, hubbard
from measure import kbetui, report

SCRATCH = tempfile.TemporaryDirectory(prefix="kbetui-benchmark-")
FOLDER = Path(SCRATCH.name)


def run(name, preset="medium", ranks=2, **settings):
    path = FOLDER / f"{name}.h5"
    cost = kbetui(
        "run", "--headless", "--force", "--preset", preset, "--ranks", ranks, "-o", path, **settings
    )
    with open_session(path) as session:
        expected = forecast(session.config, ranks)
    ratios = (
        f"forecast x{expected.seconds / cost.seconds:.2f}, x{expected.memory / cost.memory:.2f}"
    )
    report(name, f"{cost.seconds:.1f} s, {cost.memory / 1e6:.0f} MB", ratios)
    return cost


def solve(name, steps, **settings):
    """Time a solve with all memory; long_times.py has the runs that cut it."""
    window = {"solver__t_max": steps / 10, "solver__memory": "all"}
    return run(name, **window, extrapolation__method="none", **settings)


@cache
def compressed():
    return solve("2000 steps, compressed", 2000)


def largest_difference(first, second):
    with open_session(FOLDER / f"{first}.h5") as a, open_session(FOLDER / f"{second}.h5") as b:
        lags = np.arange(a.points)
        return max(
            np.abs(
                a.extended.lines(0, k, starts, lags) - b.extended.lines(0, k, starts, lags)
            ).max()
            for k in range(a.grid.distinct)
            for starts in np.array_split(lags, 16)
        )


def commands():
    report("kbetui --help", f"{min(kbetui('--help').seconds for _ in range(5)):.2f} s", "<= 0.3 s")
    run("preset quick", "quick")
    short, long = solve("1000 steps", 1000), compressed()
    report("1000 / 2000 steps", f"{short.seconds / long.seconds:.2f}")


def megabytes(name):
    return f"{(FOLDER / f'{name}.h5').stat().st_size / 1e6:.0f} MB"


def extrapolation():
    """Each ratio is the median of three, whose runs follow each other directly."""
    for preset, share, size in (("strong", 0.4, 50), ("medium", 0.6, 120)):
        ratios = []
        for _ in range(3):
            near = run(f"{preset} to 200", preset)
            whole = solve(f"{preset} solved to 200", 2000, preset=preset)
            far = run(f"{preset} to 2000", preset, extrapolation__t_max=2000)
            ratios.append(
                (near.seconds / whole.seconds, far.seconds / near.seconds, far.memory / near.memory)
            )
        gain, time, memory = np.median(ratios, axis=0)
        report(f"{preset}: extrapolated / solved", f"{gain:.2f}", f"<= {share}")
        report(
            f"{preset}: t = 2000 / t = 200: time, memory", f"{time:.2f}, {memory:.2f}", "<= 2, 1.5"
        )
        report(f"{preset}: session", megabytes(f"{preset} to 200"), f"<= {size} MB")


def paper():
    for (preset, method), sizes in SETTINGS.items():
        fit = {"method": method, **dict(zip(("m1", "m2", "d1", "d2"), sizes, strict=True))}
        name, end = f"{preset}, {method}", round((sizes[0] + sizes[1] - 2) / 10, 1)
        run(name, preset, solver__t_max=end, **{f"extrapolation__{k}": v for k, v in fit.items()})
        with open_session(FOLDER / f"{name}.h5") as session:
            report(
                "  the fit with its estimate", f"{session.report.seconds:.1f} s", megabytes(name)
            )


def lattices():
    unit = compressed().seconds

    def in_units(name, steps, dt, model, target):
        timed = {"solver__dt": dt, "solver__t_max": steps * dt, "extrapolation__method": "none"}
        seconds = run(name, **model, **timed, solver__memory="all").seconds
        report("  in units of 2000 steps of `medium`", f"{seconds / unit:.2f}", target)
        return seconds

    in_units("the ring as a lattice", 2000, 0.1, RING, "<= 1.2")
    small = in_units("8 x 8 Hubbard", 1000, 0.05, hubbard([8, 8], 2, [1, 1]), "")
    large = in_units("16 x 16 Hubbard", 1000, 0.05, hubbard([16, 16], 2, [1, 1]), "<= 5, 4 GB")
    report("16 x 16 / 8 x 8", f"{large / small:.2f}", "<= 4.6")
    in_units("chain of 8 sites", 1000, 0.1, chain(8, 1), "<= 8")


def thermal():
    def seconds(name, steps=1000, **changes):
        ring = hubbard([16], 1, [1]) | {"start.beta": 20, **changes}
        timed = {"solver__dt": 0.05, "solver__t_max": steps / 20, "extrapolation__method": "none"}
        return run(f"{name}, {steps} steps", **ring, **timed, solver__memory="all").seconds

    seconds("compiling", 400, start__state="thermal", interaction__self_energy="gw")
    for self_energy, target in (("second-born", 1.5), ("gw", 4), ("t-matrix", 4)):
        changes = {"start__state": "thermal", "interaction__self_energy": self_energy}
        ratios = [seconds(self_energy, **changes) / seconds("uncorrelated") for _ in range(3)]
        report(f"thermal {self_energy} / uncorrelated", f"{np.median(ratios):.2f}", f"<= {target}")
        growth = seconds(self_energy, 4000, **changes) / seconds(self_energy, **changes)
        report("  exponent from 1000 to 4000 steps", f"{math.log(growth, 4):.2f}", "<= 2.3")


def solver():
    fast, dense = compressed(), solve("2000 steps, dense", 2000, solver__compression=0)
    report("dense / compressed", f"{dense.seconds / fast.seconds:.2f}", ">= 4")
    difference = largest_difference("2000 steps, compressed", "2000 steps, dense")
    report("largest |compressed - dense|", f"{difference:.1e}", "<= 1e-5")
    rich = solve("2000 steps, I = 3, compressed", 2000, pulse__intensity=3)
    rich_dense = solve("2000 steps, I = 3, dense", 2000, pulse__intensity=3, solver__compression=0)
    report("dense / compressed at I = 3", f"{rich_dense.seconds / rich.seconds:.2f}", ">= 1")
    command = [
        *launcher.launch_prefix(2, None),
        sys.executable,
        Path(__file__).with_name("bandwidth.py"),
    ]
    kernel, plain = map(
        float, subprocess.check_output(command, env=launcher.rank_environment(2)).split()
    )
    report(
        "dense kernel / read bandwidth, per rank",
        f"{kernel:.1f} / {plain:.1f} GB/s = {kernel / plain:.0%}",
        ">= 80%",
    )


def scaling():
    ratios = [
        solve("2000 steps, 1 rank", 2000, ranks=1).seconds
        / solve("2000 steps, 2 ranks", 2000).seconds
        for _ in range(3)
    ]
    report("1 rank / 2 ranks, median of 3", f"{np.median(ratios):.2f}", ">= 1.7")
    large = solve("2000 steps, nk = 200", 2000, model__nk=200)
    growth = f"{large.seconds / compressed().seconds:.1f}, {large.memory / compressed().memory:.1f}"
    report("nk = 200 / nk = 20: time, memory", growth, "<= 12")


def long():
    cost = solve("10000 steps", 10_000)
    report(
        "exponent from 2000 steps",
        f"{math.log(cost.seconds / compressed().seconds, 5):.2f}",
        "<= 2.2",
    )
    fitted = run("medium to 1000", extrapolation__t_max=1000)
    report("solved / extrapolated", f"{cost.seconds / fitted.seconds:.0f}")
    with open_session(FOLDER / "10000 steps.h5") as session:
        seen = session.observables
        saving = sum(event.seconds for event in session.events if isinstance(event, Checkpointed))
    report("number and energy drift", f"{seen.number_drift:.1e}, {seen.energy_drift:.1e}")
    report("share of checkpoints", f"{saving / cost.seconds:.1%}", "< 5%")


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (commands, extrapolation, paper, lattices, thermal, solver, scaling, long)
    }
    with SCRATCH:
        for model, tolerance in product((RING, hubbard([50], 1, [1])), (0, 1e-5)):
            short = {"solver__t_max": 10, "solver__compression": tolerance}
            kbetui("run", "--headless", "--force", "-o", FOLDER / "compile.h5", **model, **short)
        for name in sys.argv[1:] or parts:
            parts[name]()
