"""What a session holds, as data for scripts and as text for people."""

from dataclasses import asdict, replace
from typing import Any

from kbetui.analysis.checks import CHECKS
from kbetui.analysis.report import RELIABLE, Errors, Report, grade
from kbetui.charts.units import time_text
from kbetui.common import wording
from kbetui.common.units import spoken
from kbetui.config.describing import model_rows
from kbetui.session import Session

_MOST_COMPONENTS = 8


def session_info(session: Session) -> dict[str, Any]:
    report, observables, grid = session.report, session.observables, session.grid
    return {
        "path": str(session.path),
        "format_version": session.stored.format_version,
        "status": session.status,
        "source": session.source,
        "versions": session.stored.versions,
        "config": session.config.tables(),
        "dt": grid.dt,
        "nk": len(grid.unfolding),
        "orbitals": grid.orbitals,
        "solved_points": session.solved_points,
        "points": session.points,
        "t_start": grid.t_start,
        "t_solved": round(grid.time(session.solved_points - 1), 12),
        "t_max": round(grid.time(session.points - 1), 12),
        "mu": session.solved.mu,
        "unstable_start": session.solved.instability is not None,
        "compression": session.solved.compression,
        "fading": session.system and session.system.gkba and session.system.gkba.fading,
        "t_boltzmann": session.solved.handover and round(grid.time(session.solved.handover), 12),
        "route": session.route.as_dict(),
        "seconds": session.events[-1].time if session.events else 0.0,
        "number_drift": observables and observables.number_drift,
        "energy_drift": observables and observables.energy_drift,
        "fit": session.fit,
        "best_fit": session.best_fit,
        "fits": [
            r and {"error_estimate": r.estimate.overall, "choices": r.choices}
            for r in session.reports()
        ],
        "error_estimate": session.error_estimate,
        "accuracy": session.accuracy.as_dict(),
        "verdict": session.accuracy.verdict,
        "headline": headline(session),
        "extrapolation": report
        and {**asdict(report), "failed_checks": report.failed_checks, "reasons": report.reasons()},
    }


def headline(session: Session) -> str:
    if session.accuracy.total is None and session.status != "complete":
        return session.status
    return session.accuracy.headline()


def better_fit(session: Session) -> str:
    """A sentence that names a better fit; empty if the one on show is the best."""
    best = session.stored.report(session.best_fit) if session.best_fit != session.fit else None
    return f"Fit {session.best_fit} is better: alone, it is {best.headline()}." if best else ""


def verdict_reason(session: Session) -> str:
    reach = f"Solved to t = {time_text(session, session.grid.time(session.solved_points - 1))}"
    if session.solved.cuts:
        reach += " with a cut memory"
    if session.report:
        reach += f", extrapolated to {time_text(session, session.times[-1])}"
    elif session.status != "complete":
        return f"{reach}. `kbetui resume` continues this run."
    accuracy = session.accuracy
    checks = "; all checks pass" if session.report and accuracy.verdict == RELIABLE else ""
    errors = f"Numerical errors: {accuracy.parts()}{checks}."
    sentences = f"{reach}.", errors, accuracy.advice(), better_fit(session)
    return " ".join(filter(None, sentences))


def _error_rows(errors: Errors) -> dict[str, float]:
    alone = {f"{kind}, new times": error for kind, error in errors.extrapolated.items()}
    return {"G": errors.overall, **alone, "spectrum": errors.spectrum, **errors.components}


def _report_lines(report: Report) -> list[str]:
    estimate, truth = report.estimate, report.true_error
    lines = [
        "",
        "the fit alone",
        f"{'relative L2 error':<20} estimate  {'true      ' if truth else ''}grade",
    ]
    known, components = _error_rows(report.errors), report.errors.components
    hidden = sorted(components, key=components.__getitem__)[:-_MOST_COMPONENTS]
    for name, error in _error_rows(estimate).items():
        if name in hidden:
            continue
        measured = f"{known[name]:<10.1e}" if truth else ""
        lines.append(f"  {name:<18} {error:<10.1e}{measured}{grade(known[name])}")
    if hidden:
        lines.append(f"  and {len(hidden)} better components")
    samples = sorted({(len(estimate.times) - 1) * quarter // 4 for quarter in range(1, 5)})
    growth = ", ".join(f"{estimate.by_time[i]:.1e} at t={estimate.times[i]:.4g}" for i in samples)
    lines += [f"  by time: {growth}", "", "largest violation of"]
    for name, value in report.checks.items():
        lines.append(
            f"  {CHECKS[name]:<22} {value:<9.1e} "
            f"{'FAILED' if name in report.failed_checks else 'ok'}"
        )
    lines += [
        "",
        "fitted with (m1 times of m2 lags; orders d1 along the diagonal, d2 across)",
        *(f"  {name:<11} {text}" for name, text in report.choices.items() if name not in hidden),
    ]
    lines.append(
        f"  {report.moved_eigenvalues} of {report.eigenvalues} "
        "modes would have grown, and were flattened"
    )
    return lines


def summary_text(session: Session) -> str:
    info, config, report = session_info(session), session.config, session.report
    rows = {"session": f"{session.path} ({session.status}, {wording.duration(info['seconds'])})"}
    rows |= model_rows(config)
    if session.source:
        rows["imported"] = (
            f"{session.source}: nk={info['nk']}, {wording.plural(info['orbitals'], 'orbital')}"
        )
    if info["mu"] is not None and "start" in rows and "mu=" not in rows["start"]:
        rows["start"] += f", which gives mu={info['mu']:.6g}"
    storage = session.solved.description
    step = f"dt={info['dt']:g}" + (" (auto)" if config.solver.dt == "auto" else "")
    rows["solved"] = f"t <= {info['t_solved']:g}: {info['solved_points']} points, {step}, {storage}"
    if session.has_units:
        reach, dt = (spoken(info[name], "time", 4) for name in ("t_solved", "dt"))
        rows["solved"] += f"; that is {reach} in steps of {dt}"
    if session.system and (gkba := session.system.gkba):
        fading = (
            f"a memory that fades in {time_text(session, gkba.width)}"
            if gkba.fading
            else "all memory"
        )
        rows["method"] = f"GKBA with {fading}"
        if info["t_boltzmann"] is not None:
            rows["method"] += (
                f", and the Boltzmann stage from t = {time_text(session, info['t_boltzmann'])}"
            )
    if session.solved.cuts:
        rows["memory"] = session.route.memory()
    if session.system and session.system.seed is not None:
        found = session.order()
        first, last = found.amplitude[[0, -1]]
        rows["order"] = f"{found.name}: {first:.5g} at first, and {last:.5g} at the end"
    if session.solve_warnings:
        rows["warning"] = " ".join(session.solve_warnings)
    if session.background:
        rows["background"] = "solved without the last field, and subtracted from its response"
    if session.observables:
        rows["drift"] = wording.drifts(info["number_drift"], info["energy_drift"])
    if report:
        rows["extrapolated"] = f"to t = {info['t_max']:g} (fit {session.fit} of {session.fits})"
    if report or session.status == "complete":
        rows["errors"] = session.accuracy.parts()
        rows["verdict"] = f"{headline(session)}. {session.accuracy.numerical_advice()}"
        if advice := session.accuracy.physical.advice():
            rows["physics"] = " ".join(advice)
    if better := better_fit(session):
        rows["other fits"] = better
    tolerance = config.extrapolation.tolerance
    if tolerance and session.status == "complete":
        extended = session.grid.time(session.solved_points - 2) > config.solver.t_max
        if report:
            estimated = replace(report, true_error=None).judged_error <= tolerance
            unmet = "met by the estimate only" if estimated else "not met"
            met = "met" if report.judged_error <= tolerance else unmet
            rows["tolerance"] = f"{tolerance:g} is {met}"
        elif extended:
            how = "with a cut memory" if session.solved.cuts else "with all memory"
            rows["tolerance"] = (
                f"{tolerance:g}: the whole window was solved {how}, which was cheapest"
            )
    lines = [f"{name:<13}{value}" for name, value in rows.items()]
    if report:
        lines += _report_lines(report)
    if session.status != "complete":
        lines.append("`kbetui resume` continues this run.")
    return wording.printable("\n".join(lines))
