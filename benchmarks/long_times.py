"""Long times, as whole runs on 2 ranks: python benchmarks/long_times.py FOLDER [PART or MODEL...].

The parts are medium, bethe and lattices. FOLDER keeps the solves with all memory and their times,
which take 75 minutes and 10 GB; the rest takes 35 minutes.
"""

import json
import sys
from pathlib import Path

import numpy as np

from kbetui import open_session
from kbetui.common.wording import text_table
from kbetui.config.schema import Config
from kbetui.events import Checkpointed, Stepped
from long_models import BETHE, MODELS, model, scaling
from measure import kbetui, report, squared_errors
from parts import SITE, phonon, thermal

TOLERANCE = 1e-2


def run(path, *arguments, **settings):
    return kbetui("run", "--headless", "--force", "--ranks", 2, "-o", path, *arguments, **settings)


def written(path, tables):
    path.write_text(Config().updated(tables).to_toml())
    return path


def true_error(path, reference):
    """The larger of the true errors of G^< and G^>."""
    with open_session(path) as session, open_session(reference) as truth:
        apart, norm = squared_errors(session, truth)
    return float(np.sqrt(apart / norm).max())


def medium(folder):
    def solve(name, steps, **settings):
        window = {"solver__t_max": steps / 10, "extrapolation__method": "none"}
        cost = run(folder / f"{name}.h5", "--preset", "medium", **window, **settings)
        report(name, f"{cost.seconds:.1f} s, {cost.memory / 1e6:.0f} MB")
        return cost.seconds

    short, kept = solve("medium-2000", 2000), solve("medium-all", 2000, solver__memory="all")
    long, path = solve("medium-20000", 20_000), folder / "medium-20000.h5"
    report("20,000 / 2000 steps", f"{long / short:.1f}", "<= 12")
    report("20,000 / 2000 steps with all memory", f"{long / kept:.1f}", "<= 6")
    report("session", f"{path.stat().st_size / 1e6:.0f} MB", "<= 300 MB")
    report("error up to t = 200", f"{true_error(path, folder / 'medium-all.h5'):.1e}", "<= 2e-3")
    describe_long_run(path)


def describe_long_run(path):
    with open_session(path) as session:
        steps = [event for event in session.events if isinstance(event, Stepped)]
        saves = [f"{e.seconds:.1f}" for e in session.events if isinstance(e, Checkpointed)]
        report("memory", session.route.memory(), session.accuracy.parts())
    early, last = steps[len(steps) // 10], steps[-1]
    pace = (last.time - early.time) / (last.step - early.step)
    report("a step", f"{1e3 * pace:.2f} ms")
    report("RAM after a tenth, and at the end", f"{early.memory >> 20}, {last.memory >> 20} MiB")
    report("seconds of each checkpoint", " ".join(saves))


def bethe(folder):
    pump = scaling("gaussian", 0.8, center=6, width=1.5, frequency=2)
    baths = [BETHE, phonon(0.4, 0.5)]
    tables = model(SITE, {"U": 1.5}, thermal(5, filling=0.5), baths, [pump], window=100_000)
    config, path = written(folder / "bethe.toml", tables), folder / "bethe.h5"
    cost = run(path, config, extrapolation__method="none")
    size = path.stat().st_size / 1e6
    report("Bethe lattice, 100,000 steps", f"{cost.seconds:.0f} s, {size:.0f} MB on disk")
    describe_long_run(path)
    with open_session(path) as session:
        hot, cold = (session.distribution(t, 6).beta for t in (30, 9950))
    report("beta after the pulse, and at the end", f"{hot:.3f}, {cold:.3f}", "5")


def lattice(folder, name):
    config, reference = written(folder / f"{name}.toml", MODELS[name]), folder / f"{name}-all.h5"
    if not (timed := folder / f"{name}-all.json").exists():
        whole = {"solver__t_max": MODELS[name]["extrapolation"]["t_max"], "solver__memory": "all"}
        timed.write_text(
            json.dumps(run(reference, config, extrapolation__method="none", **whole).seconds)
        )
    path, kept = folder / f"{name}.h5", json.loads(timed.read_text())
    seconds = run(path, config, extrapolation__tolerance=TOLERANCE).seconds
    with open_session(path) as session:
        route, accuracy = session.route, session.accuracy
    return {
        "model": name,
        "route": route.name,
        "solved": f"{route.solved:g} of {route.target:g}",
        "memory": f"{route.longest:.3g}" if route.longest else "all",
        "seconds": round(seconds),
        "gain": round(kept / seconds, 2),
        "estimate": float(f"{np.hypot(accuracy.memory, accuracy.fit):.1e}"),
        "true": float(f"{true_error(path, reference):.1e}"),
        "verdict": accuracy.verdict,
    }


def lattices(folder, names=MODELS):
    results = []
    for name in names:
        results.append(lattice(folder, name))
        print(*results[-1].values(), sep="  ", flush=True)
    print(text_table(list(results[0]), [list(map(str, one.values())) for one in results]))
    gains, errors = (np.array([one[key] for one in results]) for key in ("gain", "true"))
    report("true error at most 2e-2", f"{(errors <= 2e-2).sum()} of {len(errors)}", ">= 15 of 16")
    report("geometric mean of the gain", f"{np.exp(np.log(gains).mean()):.1f}", ">= 4")
    report("longest time over that with all memory", f"{1 / gains.min():.2f}", "<= 1.3")


def main(folder, *names):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for tables in (MODELS["gw_ring"], MODELS["excitonic"]):  # so that no run has to compile
        short = {"solver__t_max": 20, "solver__memory": 12, "solver__compression": 1e-5}
        run(
            folder / "compile.h5",
            written(folder / "compile.toml", tables),
            lattice__grid=[4],
            extrapolation__method="none",
            **short,
        )
    parts = {part.__name__: part for part in (medium, bethe, lattices)}
    for name in names or parts:
        if name in parts:
            parts[name](folder)
    if chosen := [name for name in names if name not in parts]:
        lattices(folder, chosen)


if __name__ == "__main__":
    main(*sys.argv[1:])
