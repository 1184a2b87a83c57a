"""What NCA costs, as whole runs on 2 ranks: python benchmarks/strong.py."""

import tempfile
from pathlib import Path

from kbetui.config.presets import preset
from long_times import describe_long_run, run
from measure import report

WINDOW = {"solver": {"t_max": 40, "memory": "all"}, "extrapolation.method": "none"}
MODELS = {
    "second Born": {"interaction": {"U": 2, "self_energy": "second-born"}, "lattice.onsite": [-1]},
    "NCA, one band": {},
    "NCA, two orbitals": {
        "lattice": {"orbitals": 2, "onsite": [-6.5, -6.5]},
        "interaction": {"form": "kanamori", "J": 1},
    },
}


def seconds(folder, *changes):
    config = preset("mott")
    for change in changes:
        config = config.updated(change)
    (path := folder / "run.toml").write_text(config.to_toml())
    return run(folder / "run.h5", path).seconds


def main(folder):
    before = None
    for name, model in MODELS.items():
        seconds(folder, WINDOW, model, {"solver": {"t_max": 4, "compression": 1e-6}})  # compiles
        now = seconds(folder, WINDOW, model)
        report(f"{name}, 1000 steps", f"{now:.1f} s", f"{now / before:.1f} times" if before else "")
        before = now
    long = {"solver": {"t_max": 800, "memory": "auto"}}
    report("the photo-doped insulator, 20,000 steps", f"{seconds(folder, WINDOW, long):.0f} s")
    describe_long_run(folder / "run.h5")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
