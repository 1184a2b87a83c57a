"""Charts of G in time."""

import math
from collections.abc import Callable

import numpy as np

from kbetui.charts.chart import Chart, Heat, Label, Series
from kbetui.charts.selection import Selection
from kbetui.charts.units import (
    T_AXIS,
    TIME,
)
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.session import Session

PARTS = ("Re", "Im", "abs")
_TAKE: tuple[Callable[[np.ndarray], np.ndarray], ...] = (np.real, np.imag, np.abs)
_START_AXIS = Label.of("t'", TIME)
_MAP_SIDE = 160  # the most time points that the map shows along each axis
_MAP_RANGE = 1e-6  # of the largest |G|, where its logarithmic scale ends


def solved_shade(session: Session, begin: int = 0, lag: int = 0) -> tuple[float, float, str] | None:
    end = session.solved_points - 1 - lag
    if session.points == session.solved_points or end < begin:
        return None
    return session.grid.time(begin), session.grid.time(end), "solved"


def _trajectories(
    session: Session, selection: Selection, sources: dict[str, ExtendedGreen], along_diagonal: bool
) -> Chart:
    kind, a, b = selection.entry
    part = selection.variant
    fixed = selection.lag if along_diagonal else selection.start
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
        axis, symbol, shade = _START_AXIS, "G(t'+l dt, t')", solved_shade(session, lag=fixed)
    else:
        title = f"Away from the diagonal: {selection.describe(session, 'ckt')}"
        axis, symbol, shade = T_AXIS, "G(t, t')", solved_shade(session, begin=fixed)
    label = f"{PARTS[part]} {symbol}"
    return Chart(title, axis, label, series, shade=shade, lead=-1, coincide=True)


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
        if schemes := "/".join(
            sorted({extrapolant.params.label for extrapolant in green.extrapolants})
        ):
            sources[f"fit {fit}: {schemes}"] = green
    return _trajectories(session, selection, sources, along_diagonal=False)


def two_time_map(session: Session, selection: Selection) -> Chart:
    (kind, a, b), k = selection.entry, selection.stored_k(session)
    indices = np.arange(0, session.points, math.ceil(session.points / _MAP_SIDE))
    lower = np.abs(session.extended.entry_lines(kind, k, a, b, indices, indices))
    upper = (
        lower if a == b else np.abs(session.extended.entry_lines(kind, k, b, a, indices, indices))
    )
    start, time = np.ogrid[: len(indices), : len(indices)]
    values = np.where(time >= start, lower[start, time - start], upper[time, start - time])
    values = np.where(values > session.solved.noise, values, 0)
    outline = (
        (session.grid.time(session.solved_points - 1), "solved; the rest is extrapolated")
        if session.report
        else None
    )
    times = session.times[indices]
    heat = Heat("|G|", times, times, np.maximum(values, _MAP_RANGE * values.max()), outline)
    return Chart(
        f"Two-time map |G(t, t')|: {selection.describe(session, 'ck')}",
        T_AXIS,
        _START_AXIS,
        heat=heat,
        log=bool(values.any()),
    )
