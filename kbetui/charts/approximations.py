"""A run's series beside those of the other self-energies, or of the exact solution."""

import numpy as np

from kbetui.analysis.physical_errors import approximations
from kbetui.charts.chart import Chart, Label, Series
from kbetui.charts.selection import Selection
from kbetui.charts.units import ENERGY, RATE, T_AXIS
from kbetui.session import Session
from kbetui.session.distance import shown_series

# By the name of a compared series: its view, and the label of its axis.
_SHOWN = {
    "retarded": ("local retarded G(t, 0)", "Im G"),
    "occupations": ("occupation", "n"),
    "double_occupancy": ("double occupancy", "d"),
    "energy": ("energy", Label.of("E", ENERGY)),
    "current": ("current", Label.of("j", RATE)),
}


def _names(session: Session) -> dict[str, str]:
    """The compared series, by their views."""
    others = approximations(session.measured_errors).values()
    shared = [
        name
        for one in list(others)[:1]
        for name in one.series
        if all(name in o.series for o in others)
    ]
    names = {view: name for name, (view, _) in _SHOWN.items() if name in shared}
    has_order = others and session.system and session.system.seed is not None and session.orders
    return names | ({"order": f"order {session.orders[0]}"} if has_order else {})


def approximation_views(session: Session) -> tuple[str, ...]:
    return tuple(_names(session))


def overlay(session: Session, selection: Selection) -> Chart:
    assert session.system is not None
    name, others = _names(session)[selection.view], approximations(session.measured_errors)
    points = min(len(one.series[name].values) for one in others.values())
    own, is_ansatz = (
        dict(shown_series(session, "approximation"))[name][:points],
        session.system.gkba,
    )
    curves: dict[str, np.ndarray] = {
        "gkba" if is_ansatz else session.system.interaction.self_energy: own
    }
    curves |= {label: own - one.series[name].values for label, one in others.items()}
    # Of several orbitals or directions, that in which the self-energies differ most.
    column = int(np.ptp(list(curves.values()), axis=0).max(axis=0).argmax())
    column = 1 if name == "retarded" else column
    which = f" {column}" if own.shape[1] > 1 and name in _SHOWN and name != "retarded" else ""
    times = session.times[: len(own)]
    distances = ", ".join(
        f"{label} {one.overall(one.compared):.2g}" for label, one in others.items()
    )
    return Chart(
        f"By each self-energy: {selection.view}{which}",
        T_AXIS,
        _SHOWN[name][1] if name in _SHOWN else "amplitude",
        [
            Series(label, times, y[:, column] if name in _SHOWN else np.hypot(*y.T))
            for label, y in curves.items()
        ],
        coincide=True,
        note=f"The other curve is this one, less the GKBA's distance from the {next(iter(others))}."
        if is_ansatz
        else f"The relative distance of G from this run's: {distances}.",
    )
