"""Several sessions side by side."""

from dataclasses import replace

import numpy as np

from kbetui.charts.catalogue import ChartKind
from kbetui.charts.chart import Chart, Table
from kbetui.charts.momenta import in_zone
from kbetui.charts.selection import Selection, entries
from kbetui.charts.trend import differing, is_physics, short_name, unlike, value_text
from kbetui.common.wording import printable, text_table
from kbetui.config.describing import model_rows
from kbetui.config.schema import KEYS
from kbetui.session import Session
from kbetui.studies.summary import headline

_MOST_COLUMNS = 3  # of parameters, which a narrow terminal has room for


def _is_in_name(path: str, session: Session) -> bool:
    """Itself, or the list of which it is an entry."""
    return any(f"{name}=" in session.path.stem for name in (path, path.rpartition(".")[0]))


def _swept_labels(sessions: list[Session]) -> list[str]:
    """The labels of a sweep's points, whose files are named after their values."""
    varied = differing(sessions)
    named = [path for path in varied if all(_is_in_name(path, s) for s in sessions)]
    return [
        ", ".join(f"{short_name(p, named)} = {value_text(s, p, varied[p][place])}" for p in named)
        for place, s in enumerate(sessions)
    ]


def labels(sessions: list[Session]) -> list[str]:
    stems = [session.path.stem for session in sessions]
    choices = _swept_labels(sessions), stems, [str(session.path) for session in sessions]
    names = next((one for one in choices if all(one) and len(set(one)) == len(one)), None)
    names = names or [f"{name} ({place})" for place, name in enumerate(choices[-1], 1)]
    return [printable(name) for name in names]


def _numerics(session: Session) -> dict[str, str]:
    """The keys that are not the model's."""
    values = {
        path: KEYS[path].format(value)
        for path, value in session.config.flat().items()
        if not is_physics(path)
    }
    del values["solver.t_max"]  # a tolerance or a stop can end the solve elsewhere
    return values | {"solver.dt": f"{session.dt:.4g}", "imported from": session.source or "-"}


def _unlike(tables: list[dict[str, str]]) -> list[dict[str, str]]:
    """The tables without the entries that all have alike."""
    differ = unlike(tables)
    return [{name: table.get(name, "-") for name in differ} for table in tables]


def differences_text(sessions: list[Session]) -> str:
    """The parameters that differ, those of the physics first, and each session's verdict.

    A few make a table. Unlike models get a paragraph each.
    """
    physics = {path: row for path, row in differing(sessions).items() if is_physics(path)}
    numerics, names = _unlike(list(map(_numerics, sessions))), labels(sessions)
    ends = [
        {"solved to": f"{s.grid.time(s.solved_points - 1):g}", "result": headline(s)}
        for s in sessions
    ]
    if len(physics) + len(numerics[0]) <= _MOST_COLUMNS:
        rows = [
            [
                name,
                *(value_text(s, path, row[n])[:24] for path, row in physics.items()),
                *numerics[n].values(),
                *ends[n].values(),
            ]
            for n, (name, s) in enumerate(zip(names, sessions, strict=True))
        ]
        table = text_table(["session", *physics, *numerics[0], *ends[0]], rows)
        return table if physics or numerics[0] else f"{table}\nAll parameters are the same."
    models = _unlike([model_rows(session.config) for session in sessions])
    paragraphs = []
    for name, model, own, end in zip(names, models, numerics, ends, strict=True):
        rows_of = {part: text for part, text in model.items() if text != "-"} | end
        rows_of["numerics"] = ", ".join(
            f"{path}={text}" for path, text in own.items() if text != "-"
        )
        lines = (f"  {part:<13}{text}" for part, text in rows_of.items() if text)
        paragraphs.append(printable("\n".join([name, *lines])))
    return "\n\n".join(paragraphs)


def _same_place(selection: Selection, first: Session, other: Session) -> Selection:
    """The selection in `other` that has the physical k and times of one in `first`."""
    k, wanted = selection.k, first.momenta[selection.k]
    if not (first.source or other.source) and other.momenta.shape[1:] == np.shape(wanted):
        apart = np.abs(in_zone(other.momenta - wanted)).reshape(len(other.momenta), -1)
        k = int(apart.sum(axis=1).argmin())
    start = round((first.grid.time(selection.start) - other.grid.t_start) / other.dt)
    return replace(
        selection, k=int(k), lag=round(selection.lag * first.dt / other.dt), start=max(start, 0)
    )


def _same_k(selection: Selection, first: Session, other: Session) -> bool:
    ours = np.ravel(first.momenta[selection.k])
    theirs = np.ravel(other.momenta[_same_place(selection, first, other).clipped(other).k])
    return ours.shape == theirs.shape and np.allclose(in_zone(ours - theirs), 0)


def _has_entry(selection: Selection, first: Session, other: Session) -> bool:
    return other.grid.orbitals == first.grid.orbitals and selection.entry in entries(other)


def _joined_table(charts: dict[str, Chart]) -> Table | None:
    """The first row of each session, then the second, and so on."""
    tables = {label: chart.table for label, chart in charts.items() if chart.table}
    rows = [(n, label, row) for label, table in tables.items() for n, row in enumerate(table.rows)]
    if not rows:
        return None
    _, names, values = zip(*sorted(rows, key=lambda row: row[0]), strict=True)
    return Table(next(iter(tables.values())).header, list(values), list(names))


def _overlay(kind: ChartKind, sessions: list[Session], selection: Selection) -> Chart:
    first, selection = sessions[0], selection.clipped(sessions[0])
    named = dict(zip(labels(sessions), sessions, strict=True))
    charts = {
        label: kind.build(session, _same_place(selection, first, session))
        for label, session in named.items()
        if "c" not in kind.controls or _has_entry(selection, first, session)
    }
    model = next((c for c in charts.values() if not c.is_empty), next(iter(charts.values())))
    axes = model.x_label, model.y_label
    others = {label: f" (it has {c.y_label})" for label, c in charts.items() if c.series}
    charts = {
        label: c for label, c in charts.items() if c.series and (c.x_label, c.y_label) == axes
    }
    if not charts:
        return model
    series = [
        replace(c.series[c.lead], label=f"{label} {c.lead_name}".strip(), verbatim=True)
        for label, c in charts.items()
    ]
    left_out = ", ".join(label + others.get(label, "") for label in named if label not in charts)
    warning = " ".join(f"{label}: {c.warning}" for label, c in charts.items() if c.warning)
    verdicts = "; ".join(
        f"{label}: numerics {s.accuracy.verdict}, {s.accuracy.physical.summary()}"
        for label, s in named.items()
        if s.accuracy.verdict and s.accuracy.headline() not in warning
    )
    lengths = {round(s.dt * (s.points - 1), 6) for s in sessions}
    remarks = {
        f"{verdicts}.": verdicts,
        "The sessions' windows differ in length.": len(lengths) > 1,
        "Each session shows its nearest k.": "k" in kind.controls
        and not all(_same_k(selection, first, s) for s in sessions),
    }
    extents = [chart.x_extent() for chart in charts.values()]
    return replace(
        model,
        series=series,
        x_range=(min(low for low, _ in extents), max(high for _, high in extents)),
        y_range=None,
        shade=None,
        table=_joined_table(charts),
        note=" ".join(text for text, applies in remarks.items() if applies),
        warning=f"Left out, for lack of this quantity: {left_out}. {warning}".strip()
        if left_out
        else warning,
        coincide=not (model.log or model.near_one),
    )


def build_chart(kind: ChartKind, sessions: list[Session], selection: Selection) -> Chart:
    """The chart of one session, or the overlay of those that have its quantity."""
    if kind.together:
        return kind.together(sessions, selection)
    alone = len(sessions) == 1
    chart = kind.build(sessions[0], selection) if alone else _overlay(kind, sessions, selection)
    return chart.residual() if selection.residual and chart.has_residual else chart
