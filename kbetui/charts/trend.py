"""What differs between sessions, and an observable against that parameter."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kbetui.analysis.time_series import Observable
from kbetui.charts.chart import Chart, Label, Series
from kbetui.charts.selection import Selection
from kbetui.charts.units import (
    NUMBER,
    OF_OBSERVABLES,
    in_units,
    time_text,
)
from kbetui.common.units import in_usual_unit, spoken
from kbetui.config.schema import find_key
from kbetui.config.system import is_system_key
from kbetui.session import Session

_OBSERVABLES: dict[str, tuple[Observable, int]] = {  # and the column of each
    "energy": ("energy", 0),
    "occupation": ("occupations", -1),
    "double occupancy": ("double_occupancy", 0),
    "current": ("current", 0),
    "lead current": ("lead_current", 0),
    "displacement": ("displacement", 0),
    "phonon number": ("phonon_number", 0),
}
TREND_VIEWS = ("order", *_OBSERVABLES, "error")
_MOST_NAMED = 2  # of the other parameters, in a curve's name


def is_physics(path: str) -> bool:
    return is_system_key(path) or path.startswith(("model.", "pulse."))


def unlike(tables: Sequence[dict[Any, Any]]) -> dict[str, list[Any]]:
    """Each table's value of the keys that are not the same in all."""
    keys = dict.fromkeys(key for table in tables for key in table)
    columns = {key: [table.get(key) for table in tables] for key in keys}
    return {key: row for key, row in columns.items() if any(value != row[0] for value in row)}


def _entries(path: str, row: list[Any]) -> dict[str, list[Any]]:
    """The entries in which lists of numbers of one length differ, so that one can be an axis.

    Those that move in step with an earlier one, as the two levels of a gap do, are left out.
    """
    if not all(isinstance(one, list) and len(one) == len(row[0]) for one in row):
        return {}
    found: dict[str, list[Any]] = {}
    for name, values in parameters(unlike([dict(enumerate(one)) for one in row])).items():
        counts = (len(set(zip(values, other, strict=True))) for other in found.values())
        if len(set(values)) not in counts:
            found[f"{path}.{name}"] = values
    return found


def differing(sessions: Sequence[Session]) -> dict[str, list[Any]]:
    """Each session's value of the keys that are not the same in all, those of the physics first."""
    columns = unlike([session.config.flat() for session in sessions])
    for path, row in list(columns.items()):
        if is_system_key(path) and (entries := _entries(path, row)):
            del columns[path]
            columns |= entries
    return dict(sorted(columns.items(), key=lambda column: not is_physics(column[0])))


def short_name(path: str, others: Sequence[str] = ()) -> str:
    """As U for interaction.U, unless one of the `others` ends so too."""
    *_, before, last = ["", *path.removesuffix(".value").split(".")]
    name = f"{before}.{last}" if last.isdecimal() else last
    return path if any(other != path and other.endswith(f".{last}") for other in others) else name


def value_text(session: Session, path: str, value: Any) -> str:
    key = find_key(path)
    if isinstance(value, float):
        quantity = session.has_units and key.spoken_as
        return spoken(value, quantity) if quantity else f"{value:.6g}"
    if isinstance(value, list | tuple) and all(isinstance(one, str) for one in value):
        return f"[{', '.join(value)}]"
    return "-" if value is None and is_system_key(path) else key.format(value)


def parameters(differences: dict[str, list[Any]]) -> dict[str, list[float]]:
    """The keys with numeric values, among the `differing` keys of some sessions."""
    return {
        path: row
        for path, row in differences.items()
        if all(isinstance(value, int | float) and not isinstance(value, bool) for value in row)
    }


def trend_views(session: Session) -> tuple[str, ...]:
    seen, system = session.observables, session.system
    names = [view for view, (name, _) in _OBSERVABLES.items() if seen and getattr(seen, name).size]
    return (*["order"] * bool(system and system.seed is not None), *names, "error")


def _reading(session: Session, view: str, time: float) -> tuple[float, float]:
    """The value at this time, and its error. NaN if the session lacks it."""
    if view not in trend_views(session):
        return np.nan, 0
    if view == "error":
        return session.accuracy.total or np.nan, 0
    if view == "order":
        found = session.order()
        values, errors = found.amplitude, found.errors
    else:
        name, column = _OBSERVABLES[view]
        series = session.observable(name)
        values, errors = series.values[:, column], series.errors[:, column]
    return float(np.interp(time, session.times, values)), float(
        np.interp(time, session.times, errors)
    )


def trend(sessions: list[Session], selection: Selection) -> Chart:
    """At the last time that all have. Each value of the other parameters gets a curve."""
    first, differences = sessions[0], differing(sessions)
    varied, views = parameters(differences), trend_views(first)
    view, time = views[selection.variant % len(views)], min(s.times[-1] for s in sessions)
    path = max(varied, key=lambda path: len(set(varied[path])))
    others = {other: row for other, row in differences.items() if other != path}
    name, x, unit = short_name(path, list(others)), np.array(varied[path], float), ""
    if (quantity := all(s.has_units for s in sessions) and find_key(path).spoken_as) and (
        quantity != "beta" or x.all()
    ):
        x, unit = (
            np.array([in_usual_unit(v, quantity)[0] for v in x]),
            in_usual_unit(1, quantity)[1],
        )
        name = "T" if quantity == "beta" else name
    curves: dict[tuple[str, ...], list[int]] = {}
    for place, session in enumerate(sessions):
        names = (
            f"{short_name(p, list(others))} = {value_text(session, p, row[place])}"
            for p, row in others.items()
        )
        curves.setdefault(tuple(names), []).append(place)
    readings, series = np.array([_reading(session, view, time) for session in sessions]), []
    for words, places in curves.items():
        label = ", ".join(words[:_MOST_NAMED]) or view
        order = np.array(places)[np.argsort(x[places])]
        y, error = readings[order].T
        error = error if all(sessions[place].step_error for place in places) else None
        series.append(Series(label, x[order], y, len(order) == 1, True, error, markers=True))
    what = f"n_{first.grid.orbital_names[-1]}" if view == "occupation" else view
    when = "" if view == "error" else f" at t={time_text(first, time)}"
    warnings = [text for session in sessions for text in session.warnings]
    if (count := sum(map(is_physics, others))) > _MOST_NAMED:
        warnings.insert(0, f"These models differ in {count} more keys, not in {name} alone.")
    if len({session.has_units for session in sessions}) > 1:
        warnings.insert(0, "Only some of these models are in eV, so all are shown with hbar = 1.")
    observable = _OBSERVABLES[view][0] if view in _OBSERVABLES else ""
    chart = Chart(
        f"{what}{when}, against {name}",
        f"{name} ({unit})" if unit else name,
        Label.of(what, OF_OBSERVABLES.get(observable, NUMBER)),
        series,
        log=view == "error",
        note="" if np.isfinite(readings[:, 0]).any() else f"No session has a known {view}.",
        warning=" ".join(dict.fromkeys(warnings)),
    )
    return in_units(chart) if all(session.has_units for session in sessions) else chart
