"""Fits that know of a steady state, and the estimate under a slow drift."""

import numpy as np
import pytest
from scipy.special import j1

import kbetui
from kbesolver import Drive, Hopping, Lattice, Lead, Start, System, Waveform
from kbetui import open_session
from support import make_session

SITE = {"grid": [], "orbitals": 1, "spin": 2}
CHAIN = Lattice((4,), [0.0], [Hopping(0, 0, (1,), -1), Hopping(0, 0, (2,), 0.3)])
TIMES = np.linspace(0, 100, 501)


def table(values):
    return Waveform("table", times=TIMES, values=values)


@pytest.mark.parametrize(
    ("waveform", "since", "frequencies"),
    [
        (Waveform("sine", 1, 4, 6, 1.3), 7, [1.3]),
        (Waveform("linear", -0.3), 0, [0.3, 0.6]),
        (table(-0.3 * TIMES), 0, [0.3, 0.6]),
        (
            table(np.minimum(TIMES / 10, 1) * (np.sin(0.9 * TIMES) + np.cos(1.8 * TIMES) / 2)),
            10,
            [0.9],
        ),
        (table(np.sin(TIMES + 1e-4 * TIMES**2)), 100, []),  # a chirp never repeats
        (table((1 + TIMES / 2000) * np.sin(TIMES)), 100, []),
        (Waveform("gaussian", 1, 20, 1), 23.4, []),
    ],
)
def test_when_a_drive_settles(waveform, since, frequencies):
    found = System(CHAIN, drives=[Drive("peierls", waveform, direction=[1])]).periodicity(100)
    assert found.since == pytest.approx(since, abs=0.5)
    assert found.frequencies == pytest.approx(frequencies, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "at_rest"),
    [
        ({}, True),
        ({"terms": [Lead(0.3)]}, True),
        ({"terms": [Lead(0.3, mu=0.1)]}, False),
        ({"start": Start(3)}, False),
        ({"drives": [Drive("peierls", Waveform("step", 0.01), direction=[1])]}, False),
        ({"drives": [Drive("dipole", Waveform("delta", 0.01), matrix=[[1]])]}, False),
        ({"drives": [Drive("peierls", Waveform("gaussian", 1, 200), direction=[1])]}, True),
    ],
)
def test_only_an_undisturbed_equilibrium_is_at_rest(changes, at_rest):
    system = System(CHAIN, **{"start": Start(3, state="thermal"), **changes})
    assert system.is_at_rest(100) == at_rest


def test_an_equilibrium_is_continued_in_the_lag():
    values = {
        "lattice": SITE,
        "start": {"state": "thermal", "beta": 5},
        "bath": [{"kind": "bethe", "coupling": 1}],
        "solver.t_max": 20,
        "extrapolation.t_max": 60,
    }
    with open_session(make_session("a.h5", values)) as s:
        lags = np.arange(1, 400, 7)
        found = [s.green("retarded", 200 + lag, 200)[0, 0, 0] for lag in lags]
        assert "at rest" in s.report.choices["greater_0,0"]
        assert np.abs(found + 1j * j1(0.2 * lags) / (0.1 * lags)).max() < 1e-3


def test_a_periodic_drive_can_be_reliable():
    values = {
        "lattice": SITE,
        "interaction.U": 1.5,
        "start": {"state": "thermal", "beta": 10, "mu": 0.5},
        "bath": [
            {"kind": "bethe", "coupling": 1},
            {"kind": "lead", "coupling": 0.7, "bandwidth": 8},
        ],
        "drive": [
            {
                "coupling": "interaction",
                "shape": "sine",
                "amplitude": 0.4,
                "frequency": 2,
                "width": 4,
            }
        ],
        "solver.t_max": 25,
        "extrapolation": {"t_max": 70, "reference": True},
    }
    with open_session(make_session("a.h5", values)) as s:
        estimate, truth = s.report.estimate.decisive, s.report.true_error.decisive
        assert s.report.drive_ends is None and truth / 2 < estimate < 3e-3


@pytest.mark.parametrize("window", [300, 450])
def test_a_slow_drift_is_not_taken_for_a_plateau(window):
    """The occupation approaches its limit as 1 / sqrt(t), which few exponentials can mimic."""

    def lesser(points):
        t = 0.1 * np.arange(points)
        filled = 0.5 - 0.1 / np.sqrt(1 + np.minimum.outer(t, t) / 10)
        filled += 0.05 * np.real(np.exp((2j - 0.15) * np.minimum.outer(t, t)))
        lags = np.subtract.outer(t, t)
        noise = np.random.default_rng(0).normal(size=lags.shape) * 1e-5
        return (1j * filled * np.exp(-1j * lags - 0.2 * np.abs(lags)) + noise - noise.T)[
            None, ..., None, None
        ]

    with kbetui.extrapolate(lesser(window), 0.1, 300) as s:
        truth = 0.5 - 0.1 / np.sqrt(1 + s.times / 10)
        error = np.sqrt(np.mean((s.density[window:, 0, 0, 0].real / truth[window:] - 1) ** 2))
        assert 1e-3 < error < 2 * s.report.estimate.extrapolated["lesser"]


@pytest.mark.slow
@pytest.mark.parametrize("window", [15, 24.9])
def test_a_prethermal_plateau_is_not_called_reliable(window):
    values = {
        "lattice": SITE,
        "interaction.U": 0.1,
        "start": {"state": "thermal", "beta": 20, "filling": 0.5},
        "bath": [{"kind": "bethe", "coupling": 1}],
        "drive": [{"coupling": "interaction", "shape": "step", "amplitude": 9}],
        "solver": {"dt": 0.1, "t_max": window, "compression": 1e-6},
        "extrapolation": {"t_max": 150, "reference": True},
    }
    with open_session(make_session("a.h5", values)) as session:
        estimate, true = session.report.estimate.overall, session.report.true_error.overall
    assert 1e-2 < true < 3 * estimate


@pytest.mark.slow
def test_a_relaxation_that_the_window_resolves_stays_reliable():
    with kbetui.run(preset="medium", on_event=lambda _: None) as session:
        assert session.accuracy.verdict == "reliable"


@pytest.mark.parametrize("method", ["auto", "pencil"])
def test_a_fit_skips_a_pulse_in_the_middle_of_its_window(method):
    """After the pulse two free levels beat, which a fit of those times alone continues exactly."""
    pulse = {"shape": "gaussian", "amplitude": 0.5, "center": 15, "width": 1, "frequency": 2}
    values = {
        "lattice": {"grid": [], "orbitals": 2, "onsite": [-0.8, 1.1]},
        "drive": [{"coupling": "dipole", "matrix": [[0.3, 1], [1, 0]], **pulse}],
        "solver.t_max": 30,
        "extrapolation": {"t_max": 60, "method": method},
    }
    with kbetui.run(values, ranks=1) as s:
        beat = s.density[300, 0, 0, 1] * np.exp(1.9j * (s.times[300:] - 30))
        assert np.abs(s.density[300:, 0, 0, 1] - beat).max() < 1e-3 < 0.1 < abs(beat[0])
