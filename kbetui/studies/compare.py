"""Several sessions side by side."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kbetui.charts.catalogue import ChartKind
from kbetui.charts.chart import Chart
from kbetui.charts.momenta import in_zone
from kbetui.charts.selection import Selection
from kbetui.common.wording import printable, text_table
from kbetui.config.schema import find_key
from kbetui.session import Session
from kbetui.studies.summary import headline


def labels(sessions: list[Session]) -> list[str]:
    stems = [session.path.stem for session in sessions]
    names = stems if len(set(stems)) == len(stems) else [str(session.path) for session in sessions]
    return [printable(name) for name in names]


def _parameters(session: Session) -> dict[str, str]:
    values = {name: find_key(name).format(value) for name, value in session.config.flat().items()}
    return values | {"model.nk": str(len(session.momenta)), "imported from": session.source or "-"}


def differences_text(sessions: list[Session]) -> str:
    """The parameters that differ, and each session's verdict."""
    values = [_parameters(session) for session in sessions]
    known = dict.fromkeys(name for value in values for name in value)
    names = [name for name in known if len({value.get(name) for value in values}) > 1][:12]
    rows = [
        [label, *(value.get(name, "-")[:24] for name in names), headline(session)]
        for label, value, session in zip(labels(sessions), values, sessions, strict=True)
    ]
    table = text_table(["session", *names, "result"], rows)
    return table if names else f"{table}\nAll parameters are the same."


def _same_place(selection: Selection, first: Session, other: Session) -> Selection:
    """The same physical k and times on another grid."""
    k, wanted = selection.k, first.momenta[selection.k]
    if not (first.source or other.source) and other.momenta.shape[1:] == np.shape(wanted):
        apart = np.abs(in_zone(other.momenta - wanted)).reshape(len(other.momenta), -1)
        k = int(apart.sum(axis=1).argmin())
    start = round((first.grid.time(selection.start) - other.grid.t_start) / other.dt)
    return replace(
        selection, k=int(k), lag=round(selection.lag * first.dt / other.dt), start=max(start, 0)
    )


def build_chart(kind: ChartKind, sessions: list[Session], selection: Selection) -> Chart:
    """The chart of one session, or the overlay of several."""
    if len(sessions) == 1:
        return kind.build(sessions[0], selection)
    selection = selection.clipped(sessions[0])
    charts = [kind.build(s, _same_place(selection, sessions[0], s)) for s in sessions]
    series = [
        replace(chart.series[chart.lead], label=f"{label} {chart.lead_name}".strip())
        for label, chart in zip(labels(sessions), charts, strict=True)
        if chart.series
    ]
    lengths = {round(session.dt * (session.points - 1), 6) for session in sessions}
    note = "The sessions' windows differ in length." if len(lengths) > 1 else ""
    extents = [chart.x_extent() for chart in charts]
    x_range = min(low for low, _ in extents), max(high for _, high in extents)
    return replace(
        charts[0], series=series, x_range=x_range, y_range=None, shade=None, table=None, note=note
    )
