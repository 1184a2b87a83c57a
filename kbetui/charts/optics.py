"""Charts of what the system absorbs and emits."""

from dataclasses import replace

import numpy as np

from kbetui.analysis import spectrum
from kbetui.analysis.response import Response
from kbetui.charts.chart import AxisQuantity, Chart, Label, Series, Table
from kbetui.charts.momenta import lattice_of
from kbetui.charts.selection import Selection
from kbetui.charts.spectra import oscillation_chart, peak_table, support
from kbetui.charts.units import (
    CONDUCTIVITY_PER,
    TIME,
    W_AXIS,
)
from kbetui.session import Session

ABSORPTION_VIEWS = ("absorptive", "reactive", "Hall")
EMISSION_VIEWS = ("total", "each emitter")
_RESOLVED = 1.0  # radians a step; the solver does not resolve what turns faster
_DECADES = 14  # of the emitted spectrum that are drawn
_MOST_HARMONICS = 12


def polarisation(session: Session, _: Selection) -> Chart:
    actions = session.system.actions if session.system and lattice_of(session) else ()
    if dipoles := [one.drive for one in actions if one.is_field and not one.drives_current]:
        signal, what = session.driven_signal(dipoles[-1]), "dipole moment"
    else:
        signal = 2 * session.mean_density[:, 0, 1].real
        what = "coherence of the orbitals {} and {}".format(*session.grid.orbital_names)
        if session.system and session.system.orbitals == 2 and session.band_orbitals is not None:
            what = "interband polarisation"
    if lattice_of(session):  # a static part would bury the peaks
        signal = signal - signal.mean()
    omega, values = spectrum.polarisation_spectrum(signal, session.dt, 8 * session.points)
    label = Label.of("|P(w)|", AxisQuantity(TIME.natural_unit))
    chart = oscillation_chart(f"Spectrum of the {what}", label, "|P|", omega, values)
    return replace(chart, lead_name="dipole" if dipoles else "")


def _direction(axis: np.ndarray) -> str:
    """An axis in words: as x or -y, or else by its components."""
    if np.abs(axis).max() > 1 - 1e-6:
        return "-" * int(axis.sum() < 0) + "xyz"[np.abs(axis).argmax()]
    return f"({', '.join(f'{x:.2g}' for x in axis.round(6) + 0)})"


def _curves(found: Response, view: int) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """The label, values and errors of each curve in a view of the response."""
    omega, values, errors = found.omega, found.values, found.errors
    if not len(found.axes):
        if view == 1:
            return [("Re chi", values[:, 0].real, errors[:, 0])]
        return [("w Im chi", omega * values[:, 0].imag, omega * errors[:, 0])]
    if view < 2:
        part, take = ("Re", np.real) if view == 0 else ("Im", np.imag)
        return [(f"{part} sigma", take(values[:, 0]), errors[:, 0])]
    return [
        (
            f"{part} sigma, current along {_direction(found.axes[n])}",
            take(values[:, n]),
            errors[:, n],
        )
        for n in range(1, len(found.axes))
        for part, take in (("Re", np.real), ("Im", np.imag))
    ]


def absorption(session: Session, selection: Selection) -> Chart:
    found = session.linear_response(broadening=selection.broadening)
    view, title = selection.variant, "Absorption per cell"
    note = f"Broadened by eta = {found.broadening:.3g}."
    if found.grid_errors is not None:
        note += " The band includes the grid's error."
    if len(found.axes):
        title = f"{'Hall' if view == 2 else 'Optical'} conductivity per {found.per}"
        title += f", field along {_direction(found.axes[0])}" * (len(found.axes) > 1)
        if found.per == "cell" and len(found.axes) > 1:
            note += " Without lattice.vectors, the cell is taken as a unit square or cube."
    elif view == 1:
        title = "Susceptibility per cell"
    shown = found.omega <= _RESOLVED / session.dt
    omega, curves = found.omega[shown], _curves(found, view)
    series = [Series(label, omega, y[shown], error=error[shown]) for label, y, error in curves]
    if not np.isfinite(series[0].y).any():
        return Chart(title, note="The probe has no weight below w = 1 / dt; lower solver.dt.")
    quantity = CONDUCTIVITY_PER.get(found.per if len(found.axes) else "", AxisQuantity())
    return Chart(
        title,
        W_AXIS,
        Label.of("transverse sigma" if view == 2 else series[0].label, quantity),
        series,
        x_range=(0, support(omega, np.array([curve.y for curve in series]))[1]),
        table=None if view else peak_table(omega, series[0].y),
        note=note,
    ).warned(*found.warnings)


def _harmonics(omega: np.ndarray, values: np.ndarray, floor: np.ndarray, carrier: float) -> Table:
    """The intensity at each multiple of the carrier, where that stands above the errors."""
    orders = np.arange(1, omega[-1] / carrier)
    at, least = (np.interp(carrier * orders, omega, y) for y in (values, floor))
    rows = np.column_stack([orders, carrier * orders, at])[at > least]
    return Table(["harmonic", "w", "intensity"], rows[:_MOST_HARMONICS].tolist())


def emission(session: Session, selection: Selection) -> Chart:
    found = session.emission()
    shown = (found.omega > 0) & (found.omega <= _RESOLVED / session.dt)
    omega, total, floor = found.omega[shown], found.total[shown], found.floor[shown]
    curves = {"total": total}
    if selection.variant:
        curves = dict(zip(found.labels, found.intensities[shown].T, strict=True))
    curves["error bound"] = floor
    least = total.max() / 10**_DECADES
    table = _harmonics(omega, total, floor, found.carrier) if found.carrier else None
    return Chart(
        "Emitted spectrum per cell",
        W_AXIS,
        "intensity",
        [Series(label, omega, np.where(y > least, y, np.nan)) for label, y in curves.items()],
        log=True,
        table=table or peak_table(omega, total),
        note="Below the bound, the run's errors could account for it."
        if total.any()
        else "Nothing is emitted.",
    )
