"""Estimated against true errors: python benchmarks/trust.py FOLDER [tuning|held-out] [RANKS].

Each case is extrapolated with `auto`, and compared with a full solve or with exact data. FOLDER
keeps the figures of finished cases, so the benchmark can be stopped and continued.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import kbetui
from cases import HELD_OUT, TUNING, Exact
from kbetui.common.wording import text_table


def figures(report, true, true_new_times):
    """The verdict is the one that a user without the truth would get."""
    return {
        "true": true,
        "estimate": report.estimate.overall,
        "true, new G<": true_new_times,
        "estimate, new G<": report.estimate.extrapolated["lesser"],
        "verdict": replace(report, true_error=None).verdict,
    }


def measure_run(path, points, case, ranks):
    settings = {**case, "solver.t_max": (points - 1) / 10, "extrapolation.reference": True}
    with kbetui.run(settings, output=path, ranks=ranks, force=True, on_event=lambda _: None) as s:
        report = s.report
    path.unlink()
    return figures(report, report.true_error.overall, report.true_error.extrapolated["lesser"])


def given_window(case, truth):
    window = np.array([green[: case.points, : case.points] for green in truth])
    noise = np.random.default_rng(0).normal(size=(*window.shape, 2)).view(complex)[..., 0]
    return window + case.noise / 2 * (noise - noise.transpose(0, 2, 1, 4, 3).conj())


def measure_exact(case, ranks):
    times = case.dt * np.arange(case.target)
    truth = case.green(times, **case.values)
    lesser, greater = given_window(case, truth)
    starts, later = np.triu_indices(case.target)
    new, indices, errors, norms = later >= case.points, np.arange(case.target), [], []
    with kbetui.extrapolate(lesser, case.dt, times[-1], greater=greater, ranks=ranks) as session:
        for kind, green in enumerate(truth):
            fitted = session.extended.lines(kind, 0, indices, indices)[starts, later - starts]
            values = green[later, starts]
            errors.append(np.linalg.norm((fitted - values)[new]))
            norms.append((np.linalg.norm(values), np.linalg.norm(values[new])))
        overall = np.hypot(*errors) / np.hypot(norms[0][0], norms[1][0])
        return figures(session.report, overall, errors[0] / norms[0][1])


def describe(case):
    if isinstance(case, Exact):
        values = {**case.values, **({"noise": case.noise} if case.noise else {})}
        name, sizes = f"{case.green.__name__} ", f"{case.points} to {case.target}"
    else:
        short = {key: value for key, value in case[1].items() if len(str(value)) < 12}
        values = {key.split(".")[-1]: value for key, value in short.items()}
        name, sizes = "", f"{case[0]} to {10 * values.pop('t_max', 200) + 1}"
    return [name + " ".join(f"{key}={value}" for key, value in values.items()), sizes]


def print_targets(results):
    def column(name):
        return np.array([result[name] for result in results])

    true, reliable = column("true"), column("verdict") == "reliable"
    for suffix in ("", ", new G<"):
        ratios = column(f"true{suffix}") / column(f"estimate{suffix}")
        print(
            f"true{suffix} <= 3 x estimate: {(ratios <= 3).sum()} of {len(ratios)} (target 95 %); "
            f"median estimate / true {np.median(1 / ratios):.1f}; largest error called reliable "
            f"{column(f'true{suffix}')[reliable].max():.1e} (target 3e-2)"
        )
    good = true < 1e-3
    print(
        f"true error below 1e-3, and reliable: {reliable[good].sum()} of {good.sum()} (target 80 %)"
    )
    print(f"geometric mean of the true error: {np.exp(np.log(true).mean()):.2e}\n")


def main(folder, half=None, ranks=2):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for name, cases in {"tuning": TUNING, "held-out": HELD_OUT}.items():
        if half not in (None, name):
            continue
        results, rows = [], []
        for index, case in enumerate(cases):
            record = folder / f"{name}-{index}.json"
            if not record.exists():
                measured = (
                    measure_exact(case, int(ranks))
                    if isinstance(case, Exact)
                    else measure_run(record.with_suffix(".h5"), *case, int(ranks))
                )
                record.write_text(json.dumps(measured))
            results.append(json.loads(record.read_text()))
            shown = (v if isinstance(v, str) else f"{v:.1e}" for v in results[-1].values())
            rows.append([*describe(case), *shown])
        print(text_table([name, "points", *results[0]], rows))
        print_targets(results)


if __name__ == "__main__":
    main(*sys.argv[1:])
