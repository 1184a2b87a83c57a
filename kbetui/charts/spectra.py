"""Charts of the one-particle spectra."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kbetui.analysis import spectrum
from kbetui.analysis.measured_momenta import mean_shift, measured_at
from kbetui.analysis.spectrum import SPECTRA, Spectrum
from kbetui.charts.chart import Chart, Heat, Label, Series, Table
from kbetui.charts.dynamics import solved_shade
from kbetui.charts.momenta import (
    MomentumAxis,
    in_zone,
    is_cluster,
    lattice_of,
    momentum_axis,
    site_axis,
)
from kbetui.charts.notation import momentum_text
from kbetui.charts.selection import Selection
from kbetui.charts.units import (
    K_AXIS,
    SPECTRAL_DENSITY,
    T_AXIS,
    TEMPERATURE,
    W_AXIS,
    temperature_text,
    time_text,
)
from kbetui.session import Session

BAND_VIEWS = (*SPECTRA, "one orbital")
_MOVED = 0.25  # steps of the grid, from which a field has moved the momenta visibly
_OVERSAMPLING = 4  # frequencies for each lag, so that a peak is drawn with several points
_VISIBLE = 2e-3  # of the highest peak
_FOR_THE_RANGE = 500  # k-points


def _lacking(session: Session, which: Spectrum, title: str) -> Chart | None:
    lacks = which != "occupied" and not session.grid.has_greater
    return Chart(title, note="This session holds only G<.") if lacks else None


def _spectrum(session: Session, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and a spectrum whose area is the number of states, whatever the window."""
    omega, values = spectrum.transform(sums, session.grid, _OVERSAMPLING * sums.shape[-1])
    envelope = spectrum.envelope(session.fit_config.spectrum, session.grid, session.points)
    return omega, values / (2 * np.pi * session.dt * (envelope**2).sum())


def _spread(session: Session) -> np.ndarray:
    """Enough stored k to find the frequencies at which any has weight."""
    return np.unique(np.linspace(0, session.grid.distinct - 1, _FOR_THE_RANGE).round().astype(int))


def support(omega: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The frequencies at which there is something to see, at any k."""
    profile = np.nan_to_num(np.abs(np.atleast_2d(values))).max(axis=0)
    low, high = omega[profile >= _VISIBLE * profile.max()][[0, -1]]
    margin = 0.05 * (high - low) + 2 * (omega[1] - omega[0])
    return float(max(low - margin, omega[0])), float(min(high + margin, omega[-1]))


def peak_table(omega: np.ndarray, values: np.ndarray) -> Table:
    rows = [[peak.position, peak.width, peak.height] for peak in spectrum.find_peaks(omega, values)]
    return Table(["peak at w", "FWHM", "height"], rows)


def oscillation_chart(title: str, label: str, name: str, omega: np.ndarray, y: np.ndarray) -> Chart:
    """The spectrum of an observable from w = 0 on, with its peaks. `name` is the curve's."""
    series, x_range = [Series(name, omega, y)], (0, support(omega, y)[1])
    return Chart(title, W_AXIS, label, series, x_range=x_range, table=peak_table(omega, y))


def at_one_k(session: Session, selection: Selection) -> Chart:
    which, k = SPECTRA[selection.variant], selection.stored_k(session)
    title = f"{which.capitalize()} spectrum"
    title += "" if is_cluster(session) else f" at {selection.describe(session, 'k')}"
    if empty := _lacking(session, which, title):
        return empty
    sums = session.spectral_sums(which)
    omega, values = _spectrum(session, sums[[k, *_spread(session)]])
    series = [Series("extrapolated" if session.report else "solved", omega, values[0])]
    if (
        session.result
        and session.result.reference_lag_sums is not None
        and not session.grid.has_holes
    ):
        omega_true, truth = _spectrum(
            session, spectrum.combine(session.result.reference_lag_sums, session.grid, which)
        )
        series.insert(0, Series("reference", omega_true, truth[k]))
    return Chart(
        title,
        W_AXIS,
        Label.of("A(w)" if is_cluster(session) else "A(k, w)", SPECTRAL_DENSITY),
        series,
        x_range=support(omega, values),
        table=peak_table(omega, values[0]),
        lead=-1,
        coincide=True,
        warning=_lasting_field(session),
    )


def _band_chart(
    session: Session,
    axis: MomentumAxis,
    title: str,
    orbital: int | None,
    of: Callable[[int | None, np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> Chart:
    """`of` gives omega, and the spectrum of an orbital or of all at some stored k."""
    if is_cluster(session):
        axis = site_axis(session)
        spectra = [of(site, np.zeros(1, int)) for site in range(session.grid.orbitals)]
        omega, values = spectra[0][0], np.concatenate([values for _, values in spectra])
    else:
        omega, values = of(orbital, np.array(session.grid.unfolding)[axis.indices])
        title += "" if orbital is None else f", orbital {session.grid.orbital_names[orbital]}"
        title += " at -k" * bool(session.grid.has_holes and orbital and orbital % 2)
    low, high = support(omega, values)
    shown = (omega >= low) & (omega <= high)
    peak, label = float(np.nan_to_num(values).max()), Label.of("A", SPECTRAL_DENSITY)
    return Chart(
        title,
        "site" if is_cluster(session) else K_AXIS,
        W_AXIS,
        heat=Heat(label, axis.x, omega[shown], np.maximum(values[:, shown].T, 1e-3 * peak)),
        log=peak > 0,
        x_names=axis.names,
        warning=axis.warning,
        momenta=axis.momenta,
    )


def _lasting_field(session: Session) -> str:
    """A warning if a field has moved k, as a spectrum of the whole window has a fixed k."""
    if session.system is None or not session.system.has_momenta:
        return ""
    weights = spectrum.envelope(session.fit_config.spectrum, session.grid, session.points)
    shift = mean_shift(session.system, session.times, weights)
    if np.abs(shift * session.system.lattice.grid).max() < _MOVED:
        return ""
    moved = momentum_text(2 * np.pi * shift)
    return f"A field moves each k by ({moved}) on average; photoemission shows k + A."


def bands(session: Session, selection: Selection) -> Chart:
    view = selection.variant
    which, orbital = SPECTRA[view % len(SPECTRA)], None
    if view == len(SPECTRA):
        which, orbital = SPECTRA[selection.entry[0]], selection.entry[1]
    title = f"Band structure: {which} spectrum A(k, w)"
    title = f"{which.capitalize()} spectrum of each site" if is_cluster(session) else title
    if empty := _lacking(session, which, title):
        return empty
    return _band_chart(
        session,
        momentum_axis(session, selection.path),
        title,
        orbital,
        lambda a, stored: _spectrum(session, session.spectral_sums(which, a)[stored]),
    ).warned(_lasting_field(session))


def photoemission(session: Session, selection: Selection) -> Chart:
    time, width, view = session.grid.time(selection.start), selection.width, selection.view

    def of(orbital: int | None, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        omega, values = spectrum.photoemission(session.extended, time, width, 2048, orbital, stored)
        return omega, values / (2 * np.pi)  # so that its area is the number of states

    title = (
        f"Photoemission, probe at t={time_text(session, time)} of width {time_text(session, width)}"
    )
    shift, cut = (
        session.momentum_shift(time, width),
        spectrum.cut_probe_warning(session.extended, time, width),
    )
    moved = momentum_text(2 * np.pi * shift.round(4))
    note = f"The momentum is k + A, with A = ({moved}) under this probe." * ("pi" in moved)
    if view not in ("one k", "total"):
        axis = momentum_axis(session, selection.path, shift)
        orbital = selection.entry[1] if view == "one orbital" else None
        return replace(_band_chart(session, axis, title, orbital, of), note=note).warned(cut)
    k, where = selection.k, selection.describe(session, "k")
    if note and (lattice := lattice_of(session)):
        k, place = (values[k] for values in measured_at(lattice, shift))
        where = f"k + A = ({momentum_text(in_zone(2 * np.pi * place))})"
    omega, values = of(None, np.append(session.grid.unfolding[k], _spread(session)))
    curve = values[0]
    return Chart(
        title if is_cluster(session) else f"{title}, {where}",
        W_AXIS,
        Label.of("I(w)" if is_cluster(session) else "I(k, w)", SPECTRAL_DENSITY),
        [Series("intensity", omega, curve)],
        x_range=support(omega, values),
        note=note,
        table=peak_table(omega, curve),
        warning=cut,
    )


def distribution(session: Session, selection: Selection) -> Chart:
    if selection.variant:
        whole = session.temperature(selection.width)
        temperatures, errors = whole.values[:, 0], whole.errors[:, 0]
        width = time_text(session, selection.width)
        lacking = "" if np.isfinite(temperatures).all() else " No temperature fits at some times."
        return Chart(
            "Fitted temperature in time",
            T_AXIS,
            Label.of("T", TEMPERATURE),
            [
                Series(
                    "temperature", whole.times, temperatures, error=errors if errors.any() else None
                )
            ],
            shade=solved_shade(session),
            note=f"Each point is a mean over the probe, of width {width}.{lacking}",
        )
    found = session.distribution(session.grid.time(selection.start), selection.width)
    shown = np.isfinite(found.occupation)
    series, fits = [Series("G< / A", found.omega, found.occupation)], np.isfinite(found.beta)
    if fits:
        label = f"Fermi function, T = {temperature_text(session, found.beta)}"
        series.append(Series(label, found.omega, np.where(shown, found.fermi, np.nan)))
    return Chart(
        f"Distribution, probe at t={time_text(session, round(found.time, 3))} "
        f"of width {time_text(session, round(found.width, 3))}",
        W_AXIS,
        "f(w)",
        series,
        x_range=support(found.omega, shown),
        y_range=(-0.05, 1.05),
        coincide=True,
        note=f"T = {temperature_text(session, found.beta)} (beta = {found.beta:.3g}), "
        f"mu = {found.mu:.3g}."
        if fits
        else "No finite temperature fits. A cold or gapped state needs a wider probe.",
    )
