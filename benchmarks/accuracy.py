"""How far the error budget holds, and what it and `solver.dt = "auto"` cost.

    python benchmarks/accuracy.py FOLDER [NAME ...]

Each model is run on one rank: at the default step, with "auto", and extrapolated from half of its
window. The truth is a dense solve at a third of the step. FOLDER keeps the figures, so a second
call only adds what is missing.
"""

import json
import sys
from pathlib import Path

import numpy as np

import kbetui
from accuracy_models import HELD_OUT, TUNING
from kbetui.analysis.step_error import OBSERVABLES
from kbetui.common import timeline
from measure import squared_errors

TOLERANCE = 1e-3
MODELS = TUNING | HELD_OUT
_RESOLVED = 1e-9  # a smaller error is round-off


def run(folder, name, changes):
    values = {**MODELS[name], "extrapolation.method": "none", **changes}
    path = folder / f"{len(list(folder.glob('*.h5')))}.h5"
    return kbetui.run(values, output=path, ranks=1, on_event=lambda _: None)


def truth_for(folder, name, dt):
    return run(folder, name, {"solver.dt": dt / 3, "solver.compression": 0})


def true_error(session, truth):
    apart, norm = squared_errors(session, truth).sum(axis=1)
    return float(np.sqrt(apart / norm))


def bands(session, truth):
    """For each observable: the share of its values inside the band, and the band over the error."""
    found = {}
    for name in OBSERVABLES:
        if not getattr(truth.observables, name).size:
            continue
        series, exact = session.observable(name), truth.observable(name).values[::3]
        apart = np.abs(series.values - exact[: session.points])
        if apart.max(initial=0) > _RESOLVED:
            inside = np.mean(apart <= series.errors + _RESOLVED)
            found[name] = float(inside), float(series.errors.max() / apart.max())
    return found


def figures(session, truth):
    seconds = session.events[-1].time
    spent = timeline.stages(session.events, seconds)[0]
    return {
        "dt": session.dt,
        "true": true_error(session, truth),
        "total": session.accuracy.total,
        "verdict": session.accuracy.verdict,
        "seconds": seconds,
        "check": spent["check"].seconds,
        "bands": bands(session, truth),
    }


def best_fixed_step(folder, name, truth, found):
    """Where the true error crosses the tolerance, among whole multiples of the truth's step."""
    errors = {found["dt"]: found["true"]}
    multiple = 4 if found["true"] < TOLERANCE else 2
    while (errors[max(errors)] < TOLERANCE or multiple == 2) and multiple < 13:
        dt = multiple * truth.dt
        try:
            errors[dt] = true_error(run(folder, name, {"solver.dt": dt}), truth)
        except kbetui.KbetuiError:
            return max(errors)
        multiple += 1 + (multiple == 2)
    steps = sorted(errors)
    rising = np.maximum.accumulate(np.log([errors[dt] + 1e-16 for dt in steps]))
    return float(np.exp(np.interp(np.log(TOLERANCE), rising, np.log(steps))))


def measure(folder, name):
    t_max, truth = MODELS[name]["solver.t_max"], truth_for(folder, name, 0.1)
    half = {"solver.t_max": t_max / 2, "extrapolation.t_max": t_max, "extrapolation.method": "auto"}
    found = {"fixed": figures(run(folder, name, {}), truth)}
    found["extrapolated"] = figures(run(folder, name, half), truth)
    auto = run(folder, name, {"solver.dt": "auto"})
    truth = truth_for(folder, name, auto.dt)
    found["auto"] = figures(auto, truth)
    best = best_fixed_step(folder, name, truth, found["auto"])
    found["best"] = {"dt": best, "seconds": run(folder, name, {"solver.dt": best}).events[-1].time}
    for path in folder.glob("*.h5"):
        path.unlink()
    return found


def describe(name, found):
    runs = "  ".join(
        f"{found[kind]['true']:.1e} of {found[kind]['total']:.1e}"
        for kind in ("fixed", "extrapolated", "auto")
    )
    auto, best = found["auto"], found["best"]
    cost = (
        f"{auto['seconds']:.1f} s at {auto['dt']:.3f}, {best['seconds']:.1f} s at {best['dt']:.3f}"
    )
    return f"{name:22}{runs}  {cost}"


def summarise(title, cases):
    runs = [case[kind] for case in cases for kind in ("fixed", "extrapolated", "auto")]
    ratios = np.array([max(r["total"], _RESOLVED) / max(r["true"], _RESOLVED) for r in runs])
    reliable = max(r["true"] for r in runs if r["verdict"] == "reliable")
    met = sum(case["auto"]["true"] <= TOLERANCE for case in cases)
    costs = [case["auto"]["seconds"] / case["best"]["seconds"] for case in cases]
    plain = [case[kind] for case in cases for kind in ("fixed", "extrapolated")]
    added = [r["check"] / (r["seconds"] - r["check"]) for r in plain]
    inside, widths = np.array([band for r in runs for band in r["bands"].values()]).T
    print(f"""
{title}
  true error within 3 times the total   {(ratios >= 1 / 3).sum()} of {len(runs)}
  median of total over true error       {np.median(ratios):.2f}
  largest true error called reliable    {reliable:.1e}
  auto meets its tolerance              {met} of {len(cases)}
  its time over the best fixed step's   median {np.median(costs):.2f}, largest {max(costs):.2f}
  what the check adds to a run          median {np.median(added):.0%}, largest {max(added):.0%}
  bands that hold 9 in 10 true values   {(inside >= 0.9).sum()} of {len(inside)}
  median of band over true error        {np.median(widths):.1f}""")


def main(folder, *names):
    folder, results = Path(folder), {}
    folder.mkdir(exist_ok=True)
    print(f"{'true error of total':22}{'default step':20}{'extrapolated':20}{'auto':20}auto, best")
    for name in names or MODELS:
        kept = folder / f"{name}.json"
        if not kept.exists():
            kept.write_text(json.dumps(measure(folder, name)))
        results[name] = json.loads(kept.read_text())
        print(describe(name, results[name]), flush=True)
    for title, models in (("tuning", TUNING), ("held out", HELD_OUT)):
        if cases := [found for name, found in results.items() if name in models]:
            summarise(title, cases)


if __name__ == "__main__":
    main(*sys.argv[1:])
