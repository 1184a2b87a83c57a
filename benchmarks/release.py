"""Whole processes against an earlier commit: python benchmarks/release.py COMMIT [MODEL...].

Each model runs on 2 ranks with that commit's code and then with this one's, each with its default
checks, after a short run that compiles. It takes 15 minutes. COMMIT may be a checkout's folder.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import geometric_mean

from lattices import chain, hubbard
from measure import kbetui, report


def window(steps, dt):
    return {"solver.dt": dt, "solver.t_max": steps * dt, "extrapolation.method": "none"}


ROOT = Path(__file__).absolute().parents[1]
THERMAL = {"start.state": "thermal"}
SUDDEN_FIELD = {"drive": '[{coupling="peierls", direction=[1, 0], shape="step", amplitude=0.5}]'}
BETHE = chain(1, 1.5) | {
    "start.beta": 5,
    "bath": '[{kind="bethe", coupling=1}, {kind="phonon", coupling=0.4, frequency=0.5}]',
    "drive": '[{coupling="interaction", shape="gaussian", amplitude=0.8, center=6, width=1.5, '
    "frequency=2}]",
}
MODELS = {  # config keys, and the time that compiles all that they need
    "square": (hubbard([8, 8], 2, [1, 0]) | THERMAL | SUDDEN_FIELD | window(512, 0.05), 22),
    "chain4": (chain(4, 1, 5) | THERMAL | {"start.beta": 20} | window(400, 0.025), 10),
    "medium": ({}, None),
    "cooling": ({}, None),
    "graphene": ({}, None),
    "chain8": (chain(8, 1) | window(600, 0.1) | {"solver.memory": "all"}, None),
    "bethe": (BETHE | THERMAL | window(100_000, 0.1), 100),
}


def seconds(name, source, **changes):
    """With the code in the folder `source`."""
    os.environ["PYTHONPATH"] = f"{source}:{source}/solver"
    flags, keys = ["--headless", "--force", "--ranks=2", "-o", "run.h5"], MODELS[name][0]
    return kbetui("run", *flags, *([] if keys else ["--preset", name]), **keys | changes).seconds


def main(folder, commit, *names):
    if not (old := Path(commit).absolute()).is_dir():
        (old := folder / "old").mkdir()
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=old, check=True)
    os.chdir(folder)  # or Python would find the code in the working folder first
    gains = []
    for name in names or MODELS:
        for source in (old, ROOT) if MODELS[name][1] else ():
            seconds(name, source, **{"solver.t_max": MODELS[name][1]})
        before, now = seconds(name, old), seconds(name, ROOT)
        gains.append(before / now)
        report(name, f"{before:.1f} s, now {now:.1f} s", f"{gains[-1]:.2f}")
    report("geometric mean", "", f"{geometric_mean(gains):.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name), *sys.argv[1:])
