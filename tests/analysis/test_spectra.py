import numpy as np
import pytest

from kbesolver.stacks import flip
from kbetui import open_session
from kbetui.analysis.spectrum import find_peaks
from kbetui.charts.catalogue import find_chart
from kbetui.charts.selection import Selection
from support import SMALL, make_session, triangle


def double_sum(session, kind, weights, omega):
    traces = np.einsum("kjlaa->kjl", triangle(session, kind))[list(session.grid.unfolding)]
    i, j = np.ogrid[: len(weights), : len(weights)]
    square = np.where(i >= j, traces[:, j, i - j], -traces[:, i, j - i].conj())
    wave = weights * np.exp(1j * np.outer(omega, session.times[: len(weights)]))
    return session.dt**2 * np.einsum("wi,kij,wj->kw", wave, square, wave.conj(), optimize=True).imag


def test_spectra_equal_the_double_sum(fitted_file):
    with open_session(fitted_file) as s:
        for T, sigma, options in [(30, 100, {}), (19.9, 6, {"t_max": 19.9, "sigma": 6})]:
            omega, occupied = s.spectrum(**options)
            times = s.times[: round(T / 0.1) + 1]
            weights = np.exp(-((times - (T + 0.1) / 2) ** 2) / (2 * sigma**2))
            assert np.allclose(omega, -np.pi / 0.1 + 2 * np.pi * np.arange(len(times)) / (T + 0.1))
            assert np.allclose(occupied, double_sum(s, 0, weights, omega), atol=1e-9)
            assert np.allclose(
                s.spectrum("empty", **options)[1], -double_sum(s, 1, weights, omega), atol=1e-9
            )
            area = s.spectrum("total", **options)[1].sum(axis=1) / (T + 0.1)
            assert np.allclose(area, 2 * 0.1 * (weights**2).sum(), rtol=1e-2)


def test_the_spectrum_of_a_compressed_window():
    values = {
        **SMALL,
        "model.hopping_c": 0.6,
        "solver.t_max": 23,
        "solver.compression": 1e-5,
        "extrapolation.method": "none",
    }
    with open_session(make_session("a.h5", values)) as s:
        omega, empty = s.spectrum("empty", t_max=20, sigma=1e9)
        assert np.allclose(empty, -double_sum(s, 1, np.ones(201), omega), atol=1e-8)
        assert np.array_equal(s.green("greater", 3, 200), flip(s.green("greater", 200, 3)))
        for time, width in [(12.5, 0.9), (1, 2), (21, 3)]:  # probes that cut through blocks
            delays = (s.times - time) / width
            probe = np.exp(-(delays**2) / 2) * (np.abs(delays) < 4.5)
            probe /= np.sqrt(0.1 * (probe**2).sum())
            omega, probed = s.photoemission(time, width)
            assert np.allclose(probed, double_sum(s, 0, probe, omega), atol=1e-8)


def test_free_bands_peak_at_their_energies():
    values = {
        "model.nk": 4,
        "model.U": 0,
        "pulse.intensity": 1,
        "solver.t_max": 40,
        "extrapolation.method": "none",
    }
    with open_session(make_session("a.h5", values)) as s:
        peaks = find_chart("spectrum", [s]).build(s, Selection(k=1)).table.rows
        omega, probed = s.photoemission(20, 3)
    assert np.allclose([row[0] for row in peaks], [-2.5, 2.5], atol=2e-3)
    assert peaks[1][2] / peaks[0][2] == pytest.approx(np.tan(0.5) ** 2, rel=1e-2)
    valence = find_peaks(omega, probed[1])[0]
    assert valence.width == pytest.approx(2 * np.sqrt(np.log(2)) / 3, rel=1e-2)
    assert probed[1].sum() * (omega[1] - omega[0]) / (2 * np.pi) == pytest.approx(1)


def test_peak_position_and_width_of_a_lorentzian():
    omega = np.linspace(-5, 5, 2000)
    (peak,) = find_peaks(omega, 1 / ((omega - 1.234) ** 2 + 0.15**2))
    assert (peak.position, peak.width) == pytest.approx((1.234, 0.3), abs=1e-3)


@pytest.mark.parametrize(("U", "gap"), [(1.0, 1.0), (2.0, 1.5)])
@pytest.mark.slow
def test_weak_drive_shows_the_exciton(U, gap):
    values = {
        "model.nk": 24,
        "model.U": U,
        "model.gap": gap,
        "pulse.intensity": 0.001,
        "solver.t_max": 70,
        "extrapolation.method": "none",
    }
    with open_session(make_session("a.h5", values)) as s:
        strongest = find_chart("polarisation", [s]).build(s, Selection()).table.rows[0][0]
    assert strongest == pytest.approx(gap + 4 - np.sqrt(16 + U**2), abs=5e-3)
