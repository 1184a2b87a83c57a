"""Charts of G and of observables in time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kbetui.charts.chart import Chart, Heat, Series
from kbetui.charts.selection import Selection
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.session import Session

PARTS = ("Re", "Im", "abs")
_TAKE: tuple[Callable[[np.ndarray], np.ndarray], ...] = (np.real, np.imag, np.abs)
_MAP_SIDE = 160
_MAP_RANGE = 1e-6


def _solved_shade(
    session: Session, begin: int = 0, lag: int = 0
) -> tuple[float, float, str] | None:
    end = session.solved_points - 1 - lag
    if session.points == session.solved_points or end < begin:
        return None
    return session.grid.time(begin), session.grid.time(end), "sampled"


def _trajectories(
    session: Session, selection: Selection, sources: dict[str, ExtendedGreen], along_diagonal: bool
) -> Chart:
    kind, a, b = selection.entry
    part, fixed = (
        selection.variant % len(PARTS),
        selection.lag if along_diagonal else selection.start,
    )
    if session.reference and session.report:
        sources = {"reference": session.reference, **sources}
    series = []
    for name, green in sources.items():
        running, single = np.arange(min(green.points, session.points) - fixed), np.array([fixed])
        if len(running):
            starts, lags = (running, single) if along_diagonal else (single, running)
            values = green.entry_lines(
                kind, selection.stored_k(session), a, b, starts, lags
            ).ravel()
            times = session.times[running + (0 if along_diagonal else fixed)]
            series.append(Series(name, times, _TAKE[part](values)))
    if along_diagonal:
        title = f"Along the diagonal: {selection.describe(session, 'ckl')}"
        return Chart(
            title,
            "t'",
            f"{PARTS[part]} G(t'+l dt, t')",
            series,
            shade=_solved_shade(session, lag=fixed),
            lead=-1,
        )
    title = f"Away from the diagonal: {selection.describe(session, 'ckt')}"
    return Chart(
        title,
        "t",
        f"{PARTS[part]} G(t, t')",
        series,
        shade=_solved_shade(session, begin=fixed),
        lead=-1,
    )


def _own(session: Session) -> dict[str, ExtendedGreen]:
    return {"extrapolated" if session.report else "solved": session.extended}


def subdiagonal(session: Session, selection: Selection) -> Chart:
    return _trajectories(session, selection, _own(session), along_diagonal=True)


def line(session: Session, selection: Selection) -> Chart:
    return _trajectories(session, selection, _own(session), along_diagonal=False)


def all_fits(session: Session, selection: Selection) -> Chart:
    sources = {}
    for fit in range(1, session.fits + 1):
        green = session.extended_by(fit)
        if schemes := "/".join(sorted({model.recipe.scheme for model in green.models})):
            sources[f"fit {fit}: {schemes}"] = green
    return _trajectories(session, selection, sources, along_diagonal=False)


def _orbital_name(session: Session, orbital: int) -> str:
    return f"n_{'vc'[orbital] if session.grid.orbitals == 2 else orbital}"


def occupations(session: Session, selection: Selection) -> Chart:
    at_k = selection.variant % 2
    density = session.density[:, selection.k] if at_k else session.density.mean(axis=1)
    series = [
        Series(_orbital_name(session, a), session.times, density[:, a, a].real)
        for a in range(session.grid.orbitals)
    ]
    if session.grid.orbitals > 1:
        series.append(Series("|coherence|", session.times, np.abs(density[:, 0, 1])))
    where = f"at {selection.describe(session, 'k')}" if at_k else "per site"
    upper = session.grid.orbitals - 1
    return Chart(
        f"Occupations {where}",
        "t",
        "n",
        series,
        shade=_solved_shade(session),
        lead=upper,
        lead_name=_orbital_name(session, upper),
    )


def energy(session: Session, selection: Selection) -> Chart:
    seen = session.observables
    assert seen is not None
    times, note = session.times[: len(seen.energy)], f"Largest drift: {seen.energy_drift:.1e}."
    if selection.variant % 2:
        series = [Series("E(t) - E(0) - work", times, seen.energy - seen.energy[0] - seen.work)]
        return Chart("Energy drift in the solved window", "t", "drift", series, note=note)
    series = [Series("energy", times, seen.energy)]
    if seen.work.any():
        series.append(Series("E(0) + work of the pulse", times, seen.energy[0] + seen.work))
    low, high = float(seen.energy.min()), float(seen.energy.max())
    margin = max(0.05 * (high - low), 0.01)
    return Chart(
        "Energy per site in the solved window",
        "t",
        "E",
        series,
        y_range=(low - margin, high + margin),
        note=note,
    )


def excitation_map(session: Session, selection: Selection) -> Chart:
    orbital = (session.grid.orbitals - 1 - selection.variant) % session.grid.orbitals
    name = _orbital_name(session, orbital)
    heat = Heat(
        name, session.times, session.momenta, session.density[:, :, orbital, orbital].real.T
    )
    solved = (
        (session.grid.time(session.solved_points - 1), "end of the solved window")
        if session.report
        else None
    )
    return Chart(f"{name}(k, t)", "t", "k", heat=heat, mark=solved)


def two_time_map(session: Session, selection: Selection) -> Chart:
    (kind, a, b), k = selection.entry, selection.stored_k(session)
    indices = np.arange(0, session.points, -(-session.points // _MAP_SIDE))
    lower = np.abs(session.extended.entry_lines(kind, k, a, b, indices, indices))
    upper = (
        lower if a == b else np.abs(session.extended.entry_lines(kind, k, b, a, indices, indices))
    )
    start, time = np.ogrid[: len(indices), : len(indices)]
    values = np.where(time >= start, lower[start, time - start], upper[time, start - time])
    outline = (
        (session.grid.time(session.solved_points - 1), "solved; the rest is extrapolated")
        if session.report
        else None
    )
    times = session.times[indices]
    heat = Heat("|G|", times, times, np.maximum(values, _MAP_RANGE * values.max()), outline)
    return Chart(
        f"|G(t, t')|: {selection.describe(session, 'ck')}",
        "t",
        "t'",
        heat=heat,
        log=bool(values.any()),
    )
