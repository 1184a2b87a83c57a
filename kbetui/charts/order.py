"""Charts of order parameters and of dynamic phonons."""

import numpy as np

from kbetui.analysis.spectrum import polarisation_spectrum
from kbetui.analysis.time_series import TimeSeries
from kbetui.charts.chart import Chart
from kbetui.charts.observables import observable_chart
from kbetui.charts.selection import Selection
from kbetui.charts.spectra import oscillation_chart
from kbetui.session import Session

ORDER_VIEWS = ("amplitude", "phase", "spectrum", "all orders")
PHONON_VIEWS = ("displacement", "number", "spectrum")
_ORDERED = 1e-6


def may_have_order(session: Session) -> bool:
    """A spinless model counts only if it was seeded, or has found an order of its own."""
    if not ((system := session.system) and session.orders):
        return False
    if system.lattice.spinors or system.seed is not None:
        return True
    alike = np.ptp(system.lattice.onsite) < 0.01 * system.strongest_coupling
    return bool(system.thermal and alike and session.order().amplitude[0] > _ORDERED)


def order(session: Session, selection: Selection) -> Chart:
    view, found = selection.view, session.order()
    if view == "spectrum":
        title = f"Spectrum of the {found.name} order"
        return oscillation_chart(title, "swing", "swing", *found.spectrum())
    if view == "phase" and np.isnan(found.phase).all():
        return Chart(f"Phase of the {found.name} order", note="The order is 0, so it has no phase.")
    if view == "phase":
        errors = np.arcsin(np.minimum(found.errors / np.maximum(found.amplitude, 1e-300), 1))
        series = TimeSeries(found.times, found.phase[:, None], errors[:, None])
        return observable_chart(
            session, series, f"Phase of the {found.name} order", "phase", ["phase"]
        )
    shown = [found] if view == "amplitude" else list(map(session.order, session.orders))
    values, errors = (
        np.column_stack([getattr(one, part) for one in shown]) for part in ("amplitude", "errors")
    )
    of_grid = None if found.grid_errors is None else found.grid_errors[:, None]
    series = TimeSeries(found.times, values, errors, session.step_error is not None, of_grid)
    return observable_chart(
        session, series, "Order parameter", "amplitude", [one.name for one in shown]
    )


def phonons(session: Session, selection: Selection) -> Chart:
    view = selection.view
    series = session.observable("phonon_number" if view == "number" else "displacement")
    labels = [f"mode {mode}" for mode in range(series.values.shape[1])]
    if view == "number":
        return observable_chart(session, series, "Quanta of each phonon", "number", labels)
    if view == "displacement":
        return observable_chart(session, series, "Displacement of each phonon", "X", labels)
    swings = (series.values - series.values.mean(axis=0)).T
    spectra = np.array([polarisation_spectrum(x, session.dt, 8 * session.points) for x in swings])
    size = np.linalg.norm(spectra[:, 1], axis=0)
    return oscillation_chart("Spectrum of the displacements", "swing", "swing", spectra[0, 0], size)
