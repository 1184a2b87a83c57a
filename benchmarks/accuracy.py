"""How far the error budget of the numerics holds, and what its check costs.

    python benchmarks/accuracy.py FOLDER SEED     30 models of the laws' generator, from that seed
    python benchmarks/accuracy.py FOLDER known    the inputs on which the budget once failed

Half of them are long, and half must scatter, as the cheap ones seldom do. Each runs on one rank.
The truth has half the step, all memory, next to no compression and no fit.
FOLDER keeps the figures, so a second call only adds what is missing. A seed that has led to a
change of the budget is spent: take another.
"""

import json
import sys
import tomllib
from itertools import count
from pathlib import Path

import numpy as np

import kbetui
from kbetui.analysis.time_series import OBSERVABLES
from kbetui.common import timeline
from kbetui.config.problem import step_of, system_of
from kbetui.config.schema import Config
from kbetui.jobs.forecast import forecast
from measure import squared_errors

TESTS = Path(__file__).parent.parent / "tests"
sys.path.append(str(TESTS))
from laws.models import Dice, draw  # noqa: E402

MODELS = 30
SHORT, LONG = (200, 450), (1500, 1900)  # steps
_MOST_SECONDS = 70  # by the forecast of a truth; costlier models are passed over
_RESOLVED = 1e-9  # a smaller error is round-off
_UNRESOLVED_BY_HALF = ["phonon_kick"]  # whose truth would be as wrong as the run


def truth_of(config, dt, t_max):
    solver = {"dt": dt / 2, "t_max": t_max, "memory": "all", "compression": 1e-9}
    solver |= {"background": False, "checks": []}
    return config.updated({"solver": solver, "extrapolation.method": "none"})


def drawn(seed, steps, must_scatter):
    """None if it is refused or too costly, or if a drive grows for ever."""
    values, dice = draw(seed), Dice(f"{seed} budget")
    dt = dice.choice([0.08, 0.1, 0.13])
    t_max = dt * dice.randint(*steps)
    values["solver"] = {"dt": dice.choice([dt, dt, "auto"]), "t_max": t_max}
    values["extrapolation"] = {"method": "none"}
    if dice.chance(0.4):
        values["solver"]["t_max"] = t_max / (4 if steps == LONG else 2)
        values["extrapolation"] = {"t_max": t_max, **dice.some(tolerance=0.01)}
    if any(drive.get("shape") == "linear" for drive in values.get("drive", ())):
        return None
    try:
        config = Config().updated(values)
    except kbetui.InputError:
        return None
    dt, system = step_of(config), system_of(config)
    if must_scatter and (not system.scatters or system.interaction.is_exact):
        return None
    is_cheap = forecast(truth_of(config, dt, t_max), 1).seconds < _MOST_SECONDS
    return config if is_cheap and t_max / dt >= steps[0] else None


def run(config, path):
    return kbetui.run(config, output=path, ranks=1, force=True, on_event=lambda _: None)


def bands(session, truth):
    """For each series: the share of true values inside its band, and the band over the error."""
    looks = {name: lambda s, name=name: s.observable(name) for name in OBSERVABLES}
    looks = {name: look for name, look in looks.items() if getattr(truth.observables, name).size}
    looks |= {name: lambda s, name=name: s.order(name) for name in session.orders}
    found = {}
    for name, look in looks.items():
        series = look(session)
        apart = np.abs(series.values - look(truth).values[::2][: session.points])
        if apart.max() > _RESOLVED:
            inside = np.mean(apart <= series.errors + _RESOLVED)
            found[name] = float(inside), float(series.errors.max() / apart.max())
    return found


def measure(config, folder):
    """A run that ends in an error has no figure."""
    try:
        session = run(config, folder / "run.h5")
        truth = run(truth_of(config, session.dt, session.times[-1]), folder / "truth.h5")
    except kbetui.KbetuiError as error:
        return {"failed": str(error)}
    with session, truth:
        spent = timeline.stages(session.events, session.events[-1].time)[0]
        solving = sum(spent[stage].seconds for stage in ("start", "solve", "save"))
        apart, norm = squared_errors(session, truth).sum(axis=1)
        return {
            "steps": session.points - 1,
            "route": session.route.name + ", auto" * (config.solver.dt == "auto"),
            "true": float(np.sqrt(apart / norm)),
            "total": session.accuracy.total,
            "parts": session.accuracy.parts(),
            "verdict": session.accuracy.verdict,
            "added": spent["check"].seconds / solving,
            "bands": bands(session, truth),
        }


def figures(name, config, folder):
    if not (kept := folder / f"{name}.json").exists():
        kept.write_text(json.dumps(measure(config, folder)))
    found = json.loads(kept.read_text())
    if "failed" in found:
        print(f"{name:16}{found['failed']}", flush=True)
        return []
    short = [series for series, (inside, _) in found["bands"].items() if inside < 0.9]
    print(
        f"{name:16}{found['steps']:5} {found['route']:18}{found['true']:.1e} of "
        f"{found['total']:.1e}  adds {found['added']:.0%}  {found['parts']}  {' '.join(short)}",
        flush=True,
    )
    return [found]


def summarise(runs):
    ratios = np.array([max(r["total"], _RESOLVED) / max(r["true"], _RESOLVED) for r in runs])
    reliable = max(r["true"] for r in runs if r["verdict"] == "reliable")
    added = [r["added"] for r in runs if r["steps"] >= LONG[0] and "auto" not in r["route"]]
    inside, widths = np.array([band for r in runs for band in r["bands"].values()]).T
    print(f"""
true error within 3 times the total   {(ratios >= 1 / 3).sum()} of {len(runs)}
median of total over true error       {np.median(ratios):.2f}
largest true error called reliable    {reliable:.1e}
what the check adds to a long solve   median {np.median(added):.0%}, largest {max(added):.0%}
bands that hold 9 in 10 true values   {(inside >= 0.9).sum()} of {len(inside)}
median of band over true error        {np.median(widths):.1f}""")


def main(folder, which):
    folder, runs = Path(folder), []
    folder.mkdir(exist_ok=True)
    if which == "known":
        for path in sorted((TESTS / "fixtures" / "errors").glob("*.toml")):
            if path.stem not in _UNRESOLVED_BY_HALF:
                runs += figures(
                    path.stem, Config().updated(tomllib.loads(path.read_text())), folder
                )
    else:
        seeds = count(int(which))
        while len(runs) < MODELS:
            steps = LONG if len(runs) % 2 else SHORT
            if config := drawn(seed := next(seeds), steps, must_scatter=len(runs) % 4 > 1):
                runs += figures(f"seed {seed}", config, folder)
    summarise(runs)


if __name__ == "__main__":
    main(*sys.argv[1:])
