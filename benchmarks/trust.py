"""Estimated against true errors: python benchmarks/trust.py FOLDER [tuning|held-out] [RANKS].

Each run is extrapolated to t = 200 with auto, FT and FK, and compared with a full solve. FOLDER
keeps the figures of finished runs, so the benchmark can be stopped and continued.
"""

import json
import sys
from pathlib import Path

import numpy as np

from cases import HELD_OUT, TUNING
from kbetui import open_session
from kbetui.common.wording import text_table
from kbetui.studies.paper import SETTINGS
from measure import kbetui


def paper_settings(method, points, case):
    """Those of the paper's nearest intensity; m2 is capped so that step 1 keeps snapshots."""
    intensity = case.get("pulse.intensity", 0.5)
    drive = "weak" if intensity < 0.1 else "medium" if intensity < 1 else "strong"
    _, m2, d1, d2 = SETTINGS[drive, method]
    values = {"method": method, "m2": min(m2, int(0.6 * points)), "d1": d1, "d2": d2}
    return {f"extrapolation.{key}": value for key, value in values.items()}


def measure(path, points, case, ranks):
    settings = {**case, "solver.t_max": (points - 1) / 10, "extrapolation.reference": True}
    kbetui("run", "--headless", "--force", "--ranks", ranks, "-o", path, **settings)
    for method in ("ft", "fk"):
        kbetui(
            "extrapolate",
            path,
            "--headless",
            "--ranks",
            ranks,
            **paper_settings(method, points, case),
        )
    with open_session(path) as session:
        auto, *manual = session.reports()
    path.unlink()
    return {
        "true": auto.true_error.overall,
        "estimate": auto.estimate.overall,
        "spectrum": auto.true_error.spectrum,
        "spectrum estimate": auto.estimate.spectrum,
        "worst component": max(auto.true_error.components.values()),
        "FT": manual[0].true_error.overall,
        "FT estimate": manual[0].estimate.overall,
        "FK": manual[1].true_error.overall,
        "FK estimate": manual[1].estimate.overall,
        "verdict": auto.verdict,
    }


def calibration(name, results, true, estimate):
    ratios = np.array([result[true] / result[estimate] for result in results])
    return (
        f"{name}: true <= 3 x estimate in {(ratios <= 3).sum()} of {len(ratios)}; largest true / "
        f"estimate {ratios.max():.2f}; median estimate / true {np.median(1 / ratios):.2f}"
    )


def main(folder, half=None, ranks=2):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for name, cases in {"tuning": TUNING, "held-out": HELD_OUT}.items():
        if half not in (None, name):
            continue
        results, rows = [], []
        for index, (points, case) in enumerate(cases):
            record = folder / f"{name}-{index}.json"
            if not record.exists():
                record.write_text(
                    json.dumps(measure(record.with_suffix(".h5"), points, case, ranks))
                )
            results.append(json.loads(record.read_text()))
            label = " ".join(f"{key.split('.')[1]}={value}" for key, value in case.items())
            rows.append(
                [
                    label,
                    str(points),
                    *(v if isinstance(v, str) else f"{v:.1e}" for v in results[-1].values()),
                ]
            )
        print(text_table([name, "points", *results[0]], rows))
        print(calibration("auto", results, "true", "estimate"))
        for column in ("spectrum", "FT", "FK"):
            print(calibration(column, results, column, f"{column} estimate"))
        gains = [result["true"] / min(result["FT"], result["FK"]) for result in results]
        print(
            f"auto / better of FT and FK: largest {max(gains):.2f}, median {np.median(gains):.2f}\n"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
