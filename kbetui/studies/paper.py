"""The experiments of Yin et al., arXiv:2203.14892, at its settings, and what they measure."""

from pathlib import Path

import numpy as np

from kbetui.common.wording import text_table
from kbetui.config.schema import Config
from kbetui.jobs import planning
from kbetui.jobs.job import Job, Launch
from kbetui.session import Session, open_session

INTENSITIES = {"weak": 0.001, "medium": 0.5, "strong": 1.5}
# m1, m2, d1, d2. The paper gives no d2 for FT at weak and strong drive; we take its other one.
SETTINGS = {
    ("weak", "ft"): (100, 200, 4, 10),
    ("weak", "fk"): (250, 300, 10, 2),
    ("medium", "ft"): (450, 400, 5, 10),
    ("medium", "fk"): (450, 300, 10, 5),
    ("strong", "ft"): (500, 101, 4, 10),
    ("strong", "fk"): (80, 120, 6, 5),
}
_SUBDIAGONAL = 100
_VALENCE = 0, 0, 0  # G^<_vv
_COMMON = {"extrapolation.reference": True, "spectrum.t_max": 149.9}


def _fit_settings(method: str, sizes: tuple[int, ...]) -> dict[str, object]:
    return {"method": method, **dict(zip(("m1", "m2", "d1", "d2"), sizes, strict=True))}


def experiments() -> dict[str, Config]:
    """The paper's configs. Each solves the m1 + m2 - 1 points of its fit, and the reference."""
    configs = {
        f"{drive}-{method}": Config().updated(
            {
                **_COMMON,
                "pulse.intensity": INTENSITIES[drive],
                "solver.t_max": round(0.1 * (sizes[0] + sizes[1] - 2), 1),
                "extrapolation": {
                    **_fit_settings(method, sizes),
                    "scan": drive == "medium" or method == "ft",
                },
            }
        )
        for (drive, method), sizes in SETTINGS.items()
    }
    for rows in ("k", "t"):
        direct = {"method": "direct", "direct_rows": rows, "d1": 6, "d2": 6}
        configs[f"medium-direct-{rows}"] = Config().updated(
            {**_COMMON, "solver.t_max": 49.9, "extrapolation": direct}
        )
    return configs


def plan_overlay(folder: Path, launch: Launch) -> Job | None:
    """Adds FK to the FT session at medium drive, so that one chart shows both and the reference."""
    with open_session(folder / "medium-ft.h5") as session:
        if session.fits > 1:
            return None
    return planning.plan_refit(
        session.path, {"extrapolation": _fit_settings("fk", SETTINGS["medium", "fk"])}, launch
    )


def _least(values: np.ndarray) -> str:
    return "noise" if np.isnan(values).all() else f"{np.nanmin(values):.4f}"


def _row(name: str, session: Session) -> list[str]:
    report = session.report
    assert report is not None and report.true_error is not None
    truth = report.true_error
    errors = truth.overall, report.estimate.overall, truth.components["lesser_vc"], truth.spectrum
    return [
        name,
        str(session.solved_points),
        *(f"{error:.1e}" for error in errors),
        _least(session.correlation(_VALENCE, "by_lag")[:, : _SUBDIAGONAL + 1]),
        *(_least(session.correlation(_VALENCE, "by_start")[:, start]) for start in (100, 450)),
        f"{report.seconds:.1f}",
    ]


def findings(folder: Path) -> str:
    header = [
        "run",
        "points",
        "error G",
        "estimate",
        "G_vc",
        "spectrum",
        "|c_l|",
        "|c^k(10)|",
        "|c^k(45)|",
        "fit (s)",
    ]
    rows, details = [], []
    for name in experiments():
        with open_session(folder / f"{name}.h5", fit=1) as session:
            rows.append(_row(name, session))
            if name.endswith("ft"):
                fits = [
                    session.extended.extrapolant_of(0, entry)
                    .view(entry, 0, False, 0, _SUBDIAGONAL)
                    .modes
                    for entry in session.grid.entries
                ]
                ranks = ", ".join(str(len(fit.eigenvalues)) for fit in fits)
                details.append(f"{name}: ranks of vv, vc, cv, cc at l = {_SUBDIAGONAL}: {ranks}")
            if session.result and (scans := session.result.scans):
                curve = ", ".join(
                    f"{m}: {rms:.1e}"
                    for m, rms in zip(scans.m1[1::2], scans.rms_m1[1::2], strict=True)
                )
                corners = ", ".join(
                    f"({scans.sizes[i]}, {scans.sizes[j]}): {scans.rms_m1_m2[i, j]:.1e}"
                    for i in (0, -1)
                    for j in (0, -1)
                )
                details += [f"{name}: RMS(m1) {curve}", f"{name}: RMS(m1, m2) {corners}"]
    legend = (
        "Errors are relative L2. |c| is for G^<_vv: its least over k and, "
        f"for |c_l|, over l <= {_SUBDIAGONAL}."
    )
    return "\n".join([text_table(header, rows), "", legend, "", *details])
