"""Thermal starts, screening and baths in whole runs."""

import h5py
import numpy as np
import pytest

import kbetui
from kbetui import open_session
from kbetui.config.presets import preset
from kbetui.events import Progress
from support import cli, difference, info, make_session, planted

UNDRIVEN = {"drive": [], "extrapolation.method": "none"}


@pytest.mark.parametrize(("self_energy", "grid"), [("gw", [5]), ("t-matrix", [2])])
@pytest.mark.slow
def test_ranks_and_resuming_change_nothing(self_energy, grid):
    """With 2 cells, one of 3 ranks has no k."""
    changes = {"lattice.grid": grid, "interaction.self_energy": self_energy, "drive.0.center": 2}
    config = preset("cooling").updated(
        {
            **changes,
            "interaction.U": 0.5,
            "start.beta": 2,
            "extrapolation.method": "none",
            "solver.compression": 1e-7,
        }
    )
    alone = make_session("b.h5", config.updated({"solver.t_max": 10}))
    make_session("a.h5", config.updated({"solver.t_max": 7}), ranks=2)
    cli("resume", "a.h5", "--set=solver.t_max=10", "--ranks=3")
    assert difference("a.h5", alone) < 1e-10
    assert info("a.h5")["energy_drift"] is None and info("a.h5")["number_drift"] < 1e-7


def test_a_start_that_does_not_converge_says_what_to_change(monkeypatch):
    # Whether a hard model converges after all depends on the machine's round-off.
    monkeypatch.setattr("kbesolver.thermal.mixing._MOST_ITERATIONS", 2)
    done = cli("run", "--preset=cooling", "--set=lattice.grid=[2]", "--ranks=1", code=1)
    assert "the thermal start" in done.stderr and "lower start.beta" in done.stderr


def test_a_run_that_is_stopped_in_its_thermal_start_resumes():
    stop = planted("import pathlib\npathlib.Path('a.h5.run/stop').touch()")
    flags = "--preset=bethe", "--set=solver.t_max=1", "--set=extrapolation.method=none", "--ranks=1"
    assert "kbetui resume" in cli("run", *flags, "-o", "a.h5", env=stop, code=1).stderr
    cli("resume", "a.h5", "--ranks=1")
    assert info("a.h5")["solved_points"] == 21


def test_the_distribution_of_an_equilibrium_has_its_temperature():
    config = preset("bethe").updated({"drive": [], "interaction.U": 2, "start.beta": 4})
    with kbetui.run(config, ranks=1) as s:
        assert any(isinstance(e, Progress) and e.stage == "equilibrating" for e in s.events)
        for time, width in ((0, 1), (20, 2)):
            found = s.distribution(time, width)
            assert (found.beta, found.mu) == pytest.approx((4, 1), rel=2e-3)
            assert np.nanmax(np.abs(found.occupation - found.fermi)) < 2e-3


def test_one_sharp_level_has_no_temperature():
    atom = {"lattice": {"grid": [], "orbitals": 1}, "start": {"beta": 2, "mu": 0.3}}
    with kbetui.run({**atom, **UNDRIVEN, "solver.t_max": 20}, ranks=1) as s:
        assert np.isnan(s.distribution(10, 2).beta)


def test_a_lead_fills_a_level_without_failing_a_check():
    lead = {"kind": "lead", "coupling": 0.4, "mu": 0.5, "beta": 2}
    level = {"lattice": {"grid": [], "orbitals": 1}, "start.occupations": [0], "bath": [lead]}
    with kbetui.run({**level, "solver.t_max": 12, "extrapolation.t_max": 30}, ranks=1) as s:
        assert s.density[-1, 0, 0, 0].real > 0.6 and not s.report.failed_checks


def test_the_nessi_export_has_the_imaginary_time_parts():
    level = {"lattice": {"grid": [], "orbitals": 1, "onsite": [3]}, "solver.t_max": 2}
    start = {"state": "thermal", "beta": 2, "mu": 2.5}
    cli("export", make_session("a.h5", {**level, **UNDRIVEN, "start": start}), "-o", "g.h5")
    with h5py.File("g.h5") as file, open_session("a.h5") as s:
        tau, filled = np.linspace(0, 2, file["k0/ntau"][0] + 1), 1 / (1 + np.e)
        assert np.allclose(file["k0/mat"][:, 0, 0], (filled - 1) * np.exp(-0.5 * tau), atol=1e-8)
        mixed = 1j * filled * np.exp(0.5 * tau - 3j * s.times[:, None])
        assert np.allclose(file["k0/tv"][:, 0, 0], mixed.ravel(), atol=1e-8)
