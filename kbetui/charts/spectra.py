"""Charts of the one-particle spectra."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kbetui.analysis import spectrum
from kbetui.analysis.measured_momenta import mean_shift, measured_at
from kbetui.analysis.spectrum import SPECTRA, WHOLE_PROBE, Spectrum
from kbetui.charts.chart import Chart, Heat, Label, Series, Table
from kbetui.charts.driving import first_action
from kbetui.charts.dynamics import solved_shade
from kbetui.charts.momenta import (
    MomentumAxis,
    in_zone,
    is_cluster,
    lattice_of,
    momentum_axis,
    site_axis,
    smooth_path,
)
from kbetui.charts.notation import momentum_text
from kbetui.charts.selection import USUAL_POINTS, Selection
from kbetui.charts.units import (
    K_AXIS,
    SPECTRAL_DENSITY,
    T_AXIS,
    TEMPERATURE,
    W_AXIS,
    temperature_text,
    time_text,
)
from kbetui.common import wording
from kbetui.config.problem import physics_of
from kbetui.session import Session
from kbetui.session.off_grid import OffGridGreen

_OF_QUASIPARTICLES = "The Fermi function has the number and the energy of the quasiparticles."
SPECTRUM_VIEWS = (*SPECTRA, "density of states")
BAND_VIEWS = (*SPECTRA, "one orbital")
_MOVED = 0.25  # steps of the grid, from which a field has moved the momenta visibly
_PROBED_FREQUENCIES = 2048
_OVERSAMPLING = 4  # frequencies for each lag, so that a peak is drawn with several points
_VISIBLE = 2e-3  # of the highest peak
_FOR_THE_RANGE, _FOR_THE_RANGE_OF_GKBA = 500, 8  # k-points
PROBED_VIEWS = ("all k", "one k", "one orbital", "all states", "its change")

# Gives omega, and the spectrum of an orbital or of all at some stored k.
_Spectra = Callable[[int | None, np.ndarray], tuple[np.ndarray, np.ndarray]]


def _lacking(session: Session, which: Spectrum, title: str) -> Chart | None:
    lacks = which != "occupied" and not session.grid.has_greater
    return Chart(title, note="This session holds only G<.") if lacks else None


def envelope_of(session: Session) -> np.ndarray:
    return spectrum.envelope(session.fit_config.spectrum, session.grid, session.points)


def _spectrum(session: Session, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies and a spectrum whose area is the number of states, whatever the window."""
    omega, values = spectrum.transform(sums, session.grid, _OVERSAMPLING * sums.shape[-1])
    return omega, values / (2 * np.pi * session.dt * (envelope_of(session) ** 2).sum())


def _interpolated(
    green: OffGridGreen, which: Spectrum, orbital: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The same off the grid."""
    sums = green.spectral_sums(which, orbital)
    count = max(_OVERSAMPLING * sums.shape[-1], _PROBED_FREQUENCIES)
    omega, values = spectrum.transform(sums, green.grid, count)
    return omega, values / (2 * np.pi * green.grid.dt * (green.weights**2).sum())


def _at_stored_k(session: Session, weights: np.ndarray, which: Spectrum) -> _Spectra:
    """Those of the GKBA, whose own G has none."""
    assert session.system is not None
    points = session.system.kspace.points
    return lambda orbital, stored: _interpolated(
        session.off_grid(points[stored], weights), which, orbital
    )


def _smooth(
    session: Session, selection: Selection, weights: np.ndarray, shift: np.ndarray | float
) -> tuple[MomentumAxis, OffGridGreen] | str:
    """The path with G at its points less the `shift`, or else why the grid's k are shown."""
    system, asked = session.system, selection.points
    if not (system and system.has_momenta) or asked == 0:
        return ""
    if asked is None and (physics_of(session.run_config).is_finite or not lattice_of(session)):
        return ""
    axis = smooth_path(system.lattice, selection.path, max(asked or USUAL_POINTS, 2))
    assert axis.momenta is not None
    green = session.off_grid(axis.momenta / (2 * np.pi) - shift, weights)
    if asked or session.is_ansatz:
        return axis, green
    if green.seconds > selection.patience:
        wait = wording.duration(green.seconds)
        return f"These are the grid's k; m={USUAL_POINTS} interpolates, in about {wait}."
    return green.warnings[0] if green.sums.size and green.has_grown else (axis, green)


class _OnPath(NamedTuple):
    """`of` gives omega, and the spectrum of an orbital or of all along the `axis`."""

    axis: MomentumAxis
    of: Callable[[int | None], tuple[np.ndarray, np.ndarray]]
    note: str = ""
    green: OffGridGreen | None = None  # unless the k are the grid's


def _on_path(
    session: Session,
    selection: Selection,
    which: Spectrum,
    weights: np.ndarray,
    of: _Spectra,
    shift: np.ndarray | float = 0.0,
) -> _OnPath:
    """At the momenta k + `shift`. `of` serves for the grid's own."""
    if isinstance(found := _smooth(session, selection, weights, shift), str):
        axis = momentum_axis(session, selection.path, shift)
        stored = np.array(session.grid.unfolding)[axis.indices]
        return _OnPath(axis, lambda orbital: of(orbital, stored), found)
    axis, green = found
    return _OnPath(axis, lambda orbital: _interpolated(green, which, orbital), green=green)


def _spread(session: Session) -> np.ndarray:
    """Enough stored k to find the frequencies at which any has weight."""
    count = _FOR_THE_RANGE_OF_GKBA if session.is_ansatz else _FOR_THE_RANGE
    return np.unique(np.linspace(0, session.grid.distinct - 1, count).round().astype(int))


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


def _of_the_window(session: Session, which: Spectrum) -> _Spectra:
    if session.is_ansatz:
        return _at_stored_k(session, envelope_of(session), which)
    return lambda orbital, stored: _spectrum(session, session.spectral_sums(which, orbital)[stored])


def _density_of_states(session: Session) -> Chart:
    title = "Density of states"
    if empty := _lacking(session, "total", title):
        return empty
    every, shares = np.arange(session.grid.distinct), session.grid.multiplicity
    series = []
    for which in SPECTRA[::-2]:
        omega, values = _of_the_window(session, which)(None, every)
        series.append(Series(which, omega, shares @ values / shares.sum()))
    label, limits = Label.of("A(w)", SPECTRAL_DENSITY), support(omega, series[0].y)
    return Chart(title, W_AXIS, label, series, x_range=limits)


def at_one_k(session: Session, selection: Selection) -> Chart:
    if selection.variant == len(SPECTRA):
        return _density_of_states(session)
    which, k = SPECTRA[selection.variant], selection.stored_k(session)
    title = f"{which.capitalize()} spectrum"
    title += "" if is_cluster(session) else f" at {selection.describe(session, 'k')}"
    if empty := _lacking(session, which, title):
        return empty
    omega, values = _of_the_window(session, which)(None, np.array([k, *_spread(session)]))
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


def _less(
    omega: np.ndarray, values: np.ndarray, other: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    return np.asarray(values - [np.interp(omega, other[0], row) for row in other[1]])


def _band_chart(
    session: Session, path: _OnPath, title: str, orbital: int | None, before: _OnPath | None = None
) -> Chart:
    """The spectrum, or its change from that `before`."""
    axis = path.axis
    if is_cluster(session):
        axis = site_axis(session)
        spectra = [path.of(site) for site in range(session.grid.orbitals)]
        omega, values = spectra[0][0], np.concatenate([values for _, values in spectra])
    else:
        omega, values = path.of(orbital)
        title += "" if orbital is None else f", orbital {session.grid.orbital_names[orbital]}"
        title += " at -k" * bool(session.grid.has_holes and orbital and orbital % 2)
    low, high = support(omega, values)
    shown, peak = (omega >= low) & (omega <= high), float(np.nan_to_num(values).max())
    values = _less(omega, values, before.of(orbital)) if before else np.maximum(values, 1e-3 * peak)
    label = Label.of("change of A" if before else "A", SPECTRAL_DENSITY)
    return Chart(
        title,
        "site" if is_cluster(session) else K_AXIS,
        W_AXIS,
        heat=Heat(label, axis.x, omega[shown], values[:, shown].T, signed=bool(before)),
        log=peak > 0 and not before,
        note=path.note,
        x_names=axis.names,
        warning=axis.warning,
        momenta=axis.momenta,
    ).warned(*path.green.warnings if path.green else ())


def _lasting_field(session: Session) -> str:
    """A warning if a field has moved k, as a spectrum of the whole window has a fixed k."""
    if session.system is None or not session.system.has_momenta:
        return ""
    shift = mean_shift(session.system, session.times, envelope_of(session))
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
    given = envelope_of(session), _of_the_window(session, which)
    path = _on_path(session, selection, which, *given)
    return _band_chart(session, path, title, orbital).warned(_lasting_field(session))


def _probed(session: Session, time: float, width: float, which: Spectrum) -> _Spectra:
    if session.is_ansatz:
        return _at_stored_k(session, spectrum.probe(session.extended, time, width), which)

    def of(orbital: int | None, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        omega, values = spectrum.photoemission(
            session.extended, time, width, _PROBED_FREQUENCIES, orbital, stored, which
        )
        return omega, values / (2 * np.pi)  # so that its area is the number of states

    return of


def _probed_path(session: Session, selection: Selection, time: float, which: Spectrum) -> _OnPath:
    width = selection.width
    probe, of = spectrum.probe(session.extended, time, width), _probed(session, time, width, which)
    return _on_path(session, selection, which, probe, of, session.momentum_shift(time, width))


def is_smooth(session: Session, selection: Selection) -> bool:
    """Whether this photoemission is interpolated between the grid's k."""
    return bool(
        _probed_path(session, selection, session.grid.time(selection.start), "occupied").green
    )


def _change(session: Session, selection: Selection, time: float, title: str) -> Chart:
    """Less the earliest probe that fits in the window, as a delay scan takes a negative delay."""
    first, width = session.grid.t_start + WHOLE_PROBE * selection.width, selection.width
    first = min(first, float(session.times.mean()))
    now = _probed_path(session, selection, time, "occupied")
    points = (selection.points or USUAL_POINTS) if now.green else 0
    before = _probed_path(session, replace(selection, points=points), first, "occupied")
    title += f", less that at t={time_text(session, round(first, 6))}"
    if is_cluster(session):
        (omega, values), label = now.of(None), Label.of("change of I(w)", SPECTRAL_DENSITY)
        series = [Series("change", omega, _less(omega, values, before.of(None))[0])]
        chart = Chart(title, W_AXIS, label, series, x_range=support(omega, values))
    else:
        chart = _band_chart(session, now, title, None, before)
    return chart.warned(_unsettled(session, first + WHOLE_PROBE * width))


def _unsettled(session: Session, time: float) -> str:
    """A warning unless the state stays in equilibrium up to this time."""
    if not (system := session.system):
        return ""
    if (onset := first_action(session)) < time:
        cure = "take a narrower probe or a later pump" if onset else "it begins at t = 0"
        return f"The earlier probe is not in equilibrium, as it meets a drive: {cure}."
    if system.interacts and not system.thermal and system.scatters:
        return "The earlier probe is not in equilibrium, as the start is uncorrelated."
    return ""


def photoemission(session: Session, selection: Selection) -> Chart:
    time, width, view = session.grid.time(selection.start), selection.width, selection.view
    which: Spectrum = "total" if view == "all states" else "occupied"
    title = (
        f"Photoemission, probe at t={time_text(session, time)} of width {time_text(session, width)}"
    )
    title = title.replace("Photoemission", "Total spectrum") if which == "total" else title
    if empty := _lacking(session, which, title):
        return empty
    shift = session.momentum_shift(time, width)
    cut = spectrum.cut_probe_warning(session.extended, time, width)
    moved = momentum_text(2 * np.pi * shift.round(4))
    note = f"The momentum is k + A, with A = ({moved}) under this probe." * ("pi" in moved)
    if view not in ("one k", "total"):
        if view == "its change":
            chart = _change(session, selection, time, title)
        else:
            orbital = selection.entry[1] if view == "one orbital" else None
            path = _probed_path(session, selection, time, which)
            chart = _band_chart(session, path, title, orbital)
        return replace(chart, note=f"{note} {chart.note}".strip()).warned(cut)
    of = _probed(session, time, width, which)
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
            note=(
                _OF_QUASIPARTICLES
                if session.is_ansatz
                else f"Each point is a mean over the probe, of width {width}."
            )
            + lacking,
        )
    found = session.distribution(session.grid.time(selection.start), selection.width)
    shown = np.isfinite(found.occupation)
    when, width = (time_text(session, round(value, 3)) for value in (found.time, found.width))
    series, fits = (
        [Series("G< / A" if found.width else "occupation", found.omega, found.occupation)],
        np.isfinite(found.beta),
    )
    if fits:
        label = f"Fermi function, T = {temperature_text(session, found.beta)}"
        series.append(Series(label, found.omega, np.where(shown, found.fermi, np.nan)))
    return Chart(
        f"Distribution, probe at t={when} of width {width}"
        if found.width
        else f"Distribution at t={when}",
        W_AXIS,
        "f(w)",
        series,
        x_range=support(found.omega, shown) if found.width else None,
        y_range=(-0.05, 1.05),
        coincide=True,
        note=f"T = {temperature_text(session, found.beta)} (beta = {found.beta:.3g}), "
        f"mu = {found.mu:.3g}."
        if fits
        else "No finite temperature fits. A cold or gapped state needs a wider probe.",
    )
