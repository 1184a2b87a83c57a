"""Charts in frequency."""

from __future__ import annotations

import numpy as np

from kbetui.analysis import spectrum
from kbetui.analysis.spectrum import SPECTRA, Spectrum
from kbetui.charts.chart import Chart, Heat, Series, Table
from kbetui.charts.selection import Selection
from kbetui.session import Session

_OVERSAMPLING = 4
_VISIBLE = 2e-3  # of the highest peak


def _which(session: Session, selection: Selection) -> Spectrum:
    return SPECTRA[selection.variant % len(SPECTRA) if session.grid.has_greater else 0]


def _spectrum(
    session: Session, lag_sums: np.ndarray, which: Spectrum
) -> tuple[np.ndarray, np.ndarray]:
    sums = spectrum.combine(lag_sums, session.grid, which)
    return spectrum.transform(sums, session.dt, _OVERSAMPLING * sums.shape[-1])


def _support(omega: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The frequencies at which there is something to see, at any k."""
    profile = np.nan_to_num(np.abs(np.atleast_2d(values))).max(axis=0)
    low, high = omega[profile >= _VISIBLE * profile.max()][[0, -1]]
    margin = 0.05 * (high - low) + 2 * (omega[1] - omega[0])
    return float(max(low - margin, omega[0])), float(min(high + margin, omega[-1]))


def _peak_table(omega: np.ndarray, values: np.ndarray) -> Table:
    rows = [[peak.position, peak.width, peak.height] for peak in spectrum.find_peaks(omega, values)]
    return Table(["peak at w", "FWHM", "height"], rows)


def at_one_k(session: Session, selection: Selection) -> Chart:
    which, k = _which(session, selection), selection.stored_k(session)
    omega, values = _spectrum(session, session.lag_sums, which)
    series = [Series("extrapolated" if session.report else "solved", omega, values[k])]
    if session.result and session.result.reference_lag_sums is not None:
        omega_true, truth = _spectrum(session, session.result.reference_lag_sums, which)
        series.insert(0, Series("reference", omega_true, truth[k]))
    title = f"{which.capitalize()} spectrum at {selection.describe(session, 'k')}"
    return Chart(
        title,
        "w",
        "A(k, w)",
        series,
        x_range=_support(omega, values),
        table=_peak_table(omega, values[k]),
        lead=-1,
    )


def _band_chart(session: Session, title: str, omega: np.ndarray, values: np.ndarray) -> Chart:
    low, high = _support(omega, values)
    shown = (omega >= low) & (omega <= high)
    unfolded = values[list(session.grid.unfolding)][:, shown].T
    peak = float(np.nan_to_num(unfolded).max())
    heat = Heat("A", session.momenta, omega[shown], np.maximum(unfolded, 1e-3 * peak))
    return Chart(title, "k", "w", heat=heat, log=peak > 0)


def bands(session: Session, selection: Selection) -> Chart:
    which = _which(session, selection)
    title = f"Band structure: {which} spectrum A(k, w)"
    return _band_chart(session, title, *_spectrum(session, session.lag_sums, which))


def photoemission(session: Session, selection: Selection) -> Chart:
    time, width = session.grid.time(selection.start), selection.width
    omega, values = spectrum.photoemission(session.extended, time, width, count=2048)
    title = f"Photoemission, probe at t={time:g} of width {width:g}"
    if selection.variant % 2 == 0:
        return _band_chart(session, title, omega, values)
    curve = values[selection.stored_k(session)]
    return Chart(
        f"{title}, {selection.describe(session, 'k')}",
        "w",
        "I(k, w)",
        [Series("intensity", omega, curve)],
        x_range=_support(omega, values),
        table=_peak_table(omega, curve),
    )


def polarisation(session: Session, _: Selection) -> Chart:
    omega, values = spectrum.polarisation_spectrum(session.density, session.dt, 8 * session.points)
    return Chart(
        "Spectrum of the interband polarisation",
        "w",
        "|P(w)|",
        [Series("|P|", omega, values)],
        x_range=(0, _support(omega, values)[1]),
        table=_peak_table(omega, values),
    )
