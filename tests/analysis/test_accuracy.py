"""The error budget and `solver.dt = "auto"`, against dense solves at a third of the step."""

import csv
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kbetui import open_session
from kbetui.analysis.accuracy import Accuracy
from kbetui.analysis.measured_error import MeasuredError
from kbetui.config.schema import Config
from kbetui.jobs.checks import check_config
from support import (
    FIXTURES,
    cli,
    finer_solve,
    info,
    make_session,
    notices,
    pumped_chain,
    sets,
    true_error,
)

SOLVE_ONLY = {"extrapolation.method": "none"}
FAR_LEAD = {
    "lattice": {"grid": [], "orbitals": 1, "onsite": [15]},
    "start.occupations": [1],
    "bath": [{"kind": "lead", "coupling": 1, "mu": 0}],
    "solver.t_max": 12,
    **SOLVE_ONLY,
}


def pulse(amplitude, center, width, frequency):
    form = {"amplitude": amplitude, "center": center, "width": width, "frequency": frequency}
    return {"shape": "gaussian", **form}


PUMPED_PAIRS = {
    "lattice": {
        "grid": [8],
        "orbitals": 1,
        "spin": "nambu",
        "hoppings": [{"a": 0, "b": 0, "cell": [1], "value": -1}],
    },
    "interaction.U": -2.5,
    "start": {"state": "thermal", "beta": 16, "filling": 0.4, "seed": "superconductor"},
    "drive": [{"coupling": "peierls", "direction": [1], **pulse(0.4, 6, 1.5, 1.5)}],
    "solver.t_max": 24,
    **SOLVE_ONLY,
}


def trimer(form, **solver):
    """Free, so that its steps are exact until the drive comes."""
    hoppings = [{"a": 0, "b": 1, "value": -1}, {"a": 1, "b": 2, "value": -0.7}]
    matrix = [{"a": 0, "b": 0, "value": 1}, {"a": 2, "b": 2, "value": -1}]
    return {
        "lattice": {"grid": [], "orbitals": 3, "onsite": [0.5, 0, -0.4], "hoppings": hoppings},
        "start.beta": 3,
        "drive": [{"coupling": "dipole", "matrix": matrix, **form}],
        "solver": solver,
        **SOLVE_ONLY,
    }


def with_truth(values, ranks=1):
    path = make_session("run.h5", values, ranks)
    session = open_session(path)
    return session, finer_solve(session.config, session.times[-1])


@pytest.mark.parametrize(
    ("values", "ranks"),
    [
        pytest.param(
            pumped_chain(4, **{"solver.dt": 0.15, "solver.t_max": 45}), 1, id="early pulse"
        ),
        pytest.param(trimer(pulse(1, 30, 1, 3), t_max=36), 2, id="late pulse"),
        pytest.param(PUMPED_PAIRS, 1, id="takes off in a pulse", marks=pytest.mark.slow),
        pytest.param({"model.nk": 3, "solver.t_max": 9, **SOLVE_ONLY}, 3, id="ring"),
    ],
)
def test_the_steps_error_is_measured(values, ranks):
    session, finer = with_truth(values, ranks)
    accuracy = session.accuracy
    assert 1 / 3 < accuracy.total / true_error(session.path, finer) < 4
    assert (accuracy.largest, accuracy.fit, accuracy.memory) == ("step", 0, 0)


def test_a_step_that_is_checked_on_the_whole_window_has_its_true_error_and_a_margin():
    session, finer = with_truth({"model.nk": 3, "solver.t_max": 6, **SOLVE_ONLY})
    assert 1 < session.accuracy.step / true_error(session.path, finer) < 1.6


def test_the_steps_error_under_a_pulse_after_the_first_cut_is_measured():
    flip = [{"a": 0, "b": 1, "value": 1}]
    values = {
        "lattice": {"grid": [], "orbitals": 2, "onsite": [-0.5, 0.5]},
        "start.beta": 2,
        "bath": [{"kind": "lead", "coupling": 1.2, "bandwidth": 8}],
        "drive": [{"coupling": "dipole", "matrix": flip, **pulse(3, 24, 0.7, 3)}],
        "solver": {"dt": 0.15, "t_max": 27, "memory": 9},
        **SOLVE_ONLY,
    }
    with open_session(make_session("a.h5", values)) as s:
        error = true_error(s.path, finer_solve(s.config.updated({"solver.memory": "all"}), 27))
        assert s.route.first_cut < 20 and s.accuracy.memory < error / 2
        assert error < s.accuracy.step < 2.5 * error


@pytest.mark.parametrize(
    ("form", "solver"),
    [
        pytest.param(pulse(10, 15.05, 0.015, 0), {"t_max": 20}, id="between the steps"),
        pytest.param(pulse(0.27, 24, 2, 14), {"t_max": 30, "dt": 0.2}, id="too fast"),
        pytest.param(
            {"shape": "table", "times": [12, 14], "values": [0, 2]},
            {"t_max": 20, "dt": "auto", "tolerance": 1e-4},
            id="kink",
        ),
    ],
)
def test_a_late_drive_that_is_not_smooth_on_the_grid_is_counted(form, solver):
    with open_session(make_session("a.h5", trimer(form, **solver))) as session:
        system, times, accuracy = session.system, session.times, session.accuracy
        n = session.observable("occupations")
    (drive,) = system.drives

    def slope(t, rho):
        h = system.bare[0] + drive.waveform.at(np.array([t]))[0] * np.asarray(drive.matrix)
        return (-1j * (h @ rho.reshape(3, 3) - rho.reshape(3, 3) @ h)).ravel()

    start = system.initial_density[0].astype(complex).ravel()
    exact = solve_ivp(
        slope, (0, times[-1]), start, t_eval=times, max_step=0.01, rtol=1e-11, atol=1e-13
    ).y
    apart = np.abs(n.values - exact[::4].real.T)
    assert (apart <= n.errors + 1e-9).all() and apart.max() < 3 * accuracy.total
    assert (accuracy.verdict == "reliable") == (form["shape"] == "table")


def test_a_far_lead_is_warned_of_and_auto_gets_it_right():
    (warning,) = check_config(Config().updated(FAR_LEAD))
    assert "too coarse for bath.0" in warning
    automatic = {**FAR_LEAD, "solver": {"dt": "auto", "tolerance": 1e-4}}
    assert not check_config(Config().updated(automatic))
    session, finer = with_truth(automatic)
    assert 1e-6 < true_error(session.path, finer) < 1e-4
    assert session.times[-1] == pytest.approx(12)
    assert session.density[-1, 0, 0, 0].real == pytest.approx(0.995, abs=5e-4)


def test_an_occupation_outside_its_range_is_told():
    with open_session(make_session("a.h5", {**FAR_LEAD, "solver.dt": 0.15})) as session:
        outside = session.density.real.max() - 1
        assert session.accuracy.step >= outside > 1e-3
        assert "outside [0, 1]" in notices(session) and session.accuracy.verdict != "reliable"


def test_auto_solves_anew_if_its_trial_run_ends_before_a_pulse():
    pulse = {"shape": "gaussian", "amplitude": 1, "center": 12, "width": 1, "frequency": 2}
    values = {
        "lattice": {"grid": [], "orbitals": 2, "onsite": [-1, 0.7]},
        "start.occupations": [1, 0.1],
        "interaction": {"V": [{"a": 0, "b": 1, "value": 1}], "self_energy": "hartree-fock"},
        "drive": [{"coupling": "dipole", "matrix": [{"a": 0, "b": 1, "value": 1}], **pulse}],
        "bath": [{"kind": "phonon", "coupling": 0, "frequency": 1}],  # for the two-time solver
        "solver": {"dt": "auto", "t_max": 20},
        "extrapolation.t_max": 3000,
    }
    with open_session(make_session("a.h5", values, ranks=2)) as session:
        assert "solving anew" in notices(session) and session.accuracy.step < 1e-3
        assert f"dt = {session.dt:.4g}" in notices(session) and session.fits == 1


def test_auto_keeps_its_step_in_a_resume_and_a_refit():
    values = {"model.nk": 3, "solver.dt": "auto", "solver.t_max": 10, "extrapolation.t_max": 20}
    first = info(make_session("a.h5", values))
    cli("resume", "a.h5", "--set=solver.t_max=14", "--ranks=1")
    cli("extrapolate", "a.h5", "--set=extrapolation.t_max=200", "--ranks=1")
    last = info("a.h5")
    assert (last["dt"], last["config"]["solver"]["dt"]) == (first["dt"], "auto")
    assert last["t_solved"] == pytest.approx(14, abs=last["dt"])
    assert last["accuracy"]["step"] > 2 * first["accuracy"]["step"]


def test_a_loose_compression_is_named():
    values = {"model.nk": 3, "solver": {"t_max": 12, "dt": 0.05, "compression": 1e-2}, **SOLVE_ONLY}
    session, finer = with_truth(values)
    assert 1e-6 < true_error(session.path, finer) < 3 * session.accuracy.total
    assert "lower solver.compression" in session.accuracy.advice()


def test_every_command_shows_the_same_figure(run):
    values = {"model.nk": 3, "solver.t_max": 15, "solver.dt": 0.15, "extrapolation.t_max": 17}
    table = run("sweep", *sets(values), "--vary=model.U=2", "--ranks=1", "-o", "scan")
    (path,) = Path("scan").glob("*.h5")
    found = info(path)
    accuracy = found["accuracy"]
    assert accuracy["total"] == math.hypot(accuracy["step"], 0, 0, accuracy["fit"])
    (row,) = csv.DictReader(Path("scan/summary.csv").read_text().splitlines())
    assert (float(row["error"]), row["verdict"]) == (accuracy["total"], accuracy["verdict"])
    assert f"{accuracy['total']:.4g}" in table and found["verdict"] == accuracy["verdict"]
    headline = f"numerics {accuracy['verdict']}: estimated error {accuracy['total']:.1e}"
    headline += "; no grid error, approximation not checked"
    assert found["headline"] == accuracy["headline"] == headline
    assert (row["grid"], row["approximation"]) == ("0.0", "not checked") and "numerics" in table
    assert headline in run("info", path) and headline in run("compare", path, path, "--headless")


def test_older_sessions_and_imports_say_what_is_unknown(run):
    with open_session(shutil.copyfile(FIXTURES / "format-2.h5", "old.h5")) as old:
        assert old.accuracy.unknown == ["step"] and not old.observable("energy").counts_step
    assert "step unknown" in run("info", "old.h5") and "of the fit alone" in run("info", "old.h5")
    cli("resume", "old.h5", "--set=solver.t_max=7", "--ranks=1")
    assert info("old.h5")["accuracy"]["unknown"] == []
    run("import", FIXTURES / "nessi-two-band-k0.h5", "--dt=0.05", "-o", "foreign.h5")
    accuracy = info("foreign.h5")["accuracy"]
    assert (accuracy["total"], accuracy["verdict"], accuracy["step"]) == (None, None, None)


@pytest.mark.parametrize(
    ("step", "verdict"), [(9e-3, "reliable"), (0.02, "rough"), (0.06, "unreliable")]
)
def test_the_verdict_goes_by_the_total(step, verdict):
    assert Accuracy(step, 0, 0, 0).verdict == verdict


@pytest.mark.parametrize(("power", "continued"), [(0, 0.75), (1, 1), (2, 2), (3, 2)])
def test_an_error_is_continued_by_its_own_law(power, continued):
    rows = np.arange(3, 100, 3)
    error = MeasuredError(397, rows, 1e-6 * (rows / 99) ** power, {})
    solved, fitted = error.of_rows(np.array([396, 792]))
    assert solved == pytest.approx(1e-6 * 4**continued, rel=0.05)
    assert fitted / solved == pytest.approx(2 ** min(continued, 1), rel=0.02)
