"""Whole runs whose memory is cut, and the way that a tolerance takes."""

import h5py
import numpy as np
import pytest

import kbetui
from kbetui import open_session
from kbetui.charts.trust import error_by_time
from kbetui.config.problem import memory_for
from kbetui.config.schema import Config
from kbetui.jobs.forecast import forecast
from kbetui.studies.summary import session_info, summary_text
from support import cli, make_session, notices, sets, triangle

RING = {"model.nk": 5, "pulse.intensity": 1.3}
UNFITTED = {"extrapolation.method": "none"}
BETHE = {
    "lattice": {"grid": [], "orbitals": 1, "spin": 2},
    "interaction": {"U": 1.5},
    "start": {"state": "thermal", "beta": 4, "filling": 0.4},
    "bath": [{"kind": "bethe", "coupling": 1}, {"kind": "phonon", "coupling": 0.8, "frequency": 1}],
}
PUMP = {"coupling": "interaction", "shape": "gaussian", "amplitude": 1, "center": 5, "width": 1}


def distance(session, truth):
    """The relative L2 error of G^<."""
    weights, ours, theirs = truth.grid.multiplicity, triangle(session), triangle(truth)
    apart, norm = (weights @ (abs(x) ** 2).sum(axis=(1, 2, 3, 4)) for x in (ours - theirs, theirs))
    return np.sqrt(apart / norm)


def resume(path, t_max, ranks):
    cli("resume", path, *sets({"solver.t_max": t_max}), f"--ranks={ranks}")
    return open_session(path)


@pytest.mark.parametrize(
    ("values", "points", "tolerance"),
    [
        ({}, 1001, None),
        ({}, 2001, 2e-5),
        ({"pulse.intensity": 0.002}, 2001, 1e-8),
        ({"solver.memory": "all"}, 2001, None),
        ({"solver.compression": 0, "extrapolation.tolerance": 0.01}, 2001, None),
        ({"extrapolation.tolerance": 0.01}, 501, 6e-3),
        ({"extrapolation.tolerance": 0.01, **UNFITTED}, 2001, 2e-5),
        ({"extrapolation.tolerance": 0.01, "solver.tolerance": 1e-4}, 2001, 6e-5),
        ({"solver.tolerance": 9e-4}, 2001, 2e-5),
        ({"solver.tolerance": 9e-4}, 1001, None),
        ({"solver.tolerance": 2e-3}, 1001, 1.2e-3),
        ({"extrapolation.tolerance": 0.01, "solver.tolerance": 2e-3}, 501, 6e-3),
    ],
)
def test_what_auto_may_lose(values, points, tolerance):
    memory = memory_for(Config().updated(values), points)
    assert (memory and memory.tolerance) == pytest.approx(tolerance)


def test_a_long_run_is_cut_within_the_compression_and_reads_as_a_whole():
    values = {**RING, **UNFITTED, "solver.t_max": 110}
    with (
        open_session(make_session("cut.h5", values)) as cut,
        open_session(make_session("all.h5", {**values, "solver.memory": "all"})) as kept,
    ):
        assert cut.route.name == "cut" and kept.route.name == "solve" and cut.route.longest < 60
        assert 0 < cut.accuracy.memory < 2e-5 and kept.accuracy.memory == 0
        assert distance(cut, kept) < 2e-5
        for i, j in [(1100, 3), (40, 700), (900, 880), (350, 349)]:
            assert np.abs(cut.green("retarded", i, j) - kept.green("retarded", i, j)).max() < 2e-5
        for look in (lambda s: s.spectrum("total"), lambda s: s.photoemission(40, 6)):
            ours, truth = look(cut)[1], look(kept)[1]
            assert np.abs(ours - truth).max() < 2e-5 * truth.max()
        assert "memory       cut to between" in summary_text(cut)
        assert session_info(cut)["route"]["first_cut"] == cut.route.first_cut
        assert cut.path.stat().st_size < 0.7 * kept.path.stat().st_size
        for session, expected in (
            (cut, forecast(cut.config, 1).if_cut),
            (kept, forecast(kept.config, 1)),
        ):
            assert 0.4 < expected.disk / session.path.stat().st_size < 2.5


def test_a_fixed_memory_says_how_wrong_it_is():
    values = {"model.nk": 6, "pulse.intensity": 0.5, "solver.t_max": 40, **UNFITTED}
    with (
        open_session(make_session("cut.h5", {**values, "solver.memory": 5})) as cut,
        open_session(make_session("all.h5", values)) as kept,
    ):
        accuracy, error = cut.accuracy, distance(cut, kept)
        assert error > 0.05 and error / 2 < accuracy.memory < 4 * error
        assert accuracy.verdict == "unreliable" and "raise solver.memory" in accuracy.advice()
        assert accuracy.step < 0.01 and "longer solver.memory" in notices(cut)
        curve = error_by_time(cut, None).series[-1]
        assert curve.label == "cut memory" and curve.x[0] == pytest.approx(cut.route.first_cut)
        assert curve.y[0] <= accuracy.memory <= curve.y[-1]
        ours, truth = cut.observable("occupations"), kept.observable("occupations")
        assert (np.abs(ours.values - truth.values) <= ours.errors + 1e-9).all()


def test_a_large_finished_session_keeps_no_rates_and_resumes():
    values = {"model.nk": 80, **UNFITTED, "solver.compression": 1e-6}
    path = make_session("a.h5", {**values, "solver.t_max": 13})
    with h5py.File(path) as file:
        assert not set(file["green/restart/0"])
    with (
        resume(path, 16, 1) as resumed,
        open_session(make_session("b.h5", {**values, "solver.t_max": 16})) as straight,
    ):
        assert 0 < distance(resumed, straight) < 0.1 * straight.accuracy.step


def test_a_cut_session_resumes():
    values = {**BETHE, **UNFITTED, "drive": [PUMP], "solver.memory": 10, "solver.compression": 1e-6}
    path = make_session("a.h5", {**values, "solver.t_max": 25})
    with (
        resume(path, 45, 1) as resumed,
        open_session(make_session("b.h5", {**values, "solver.t_max": 45})) as straight,
    ):
        assert resumed.solved.cuts == straight.solved.cuts
        assert np.abs(resumed.density - straight.density).max() < 1e-6
        assert distance(resumed, straight) < 0.3 * straight.accuracy.memory


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_cut_alike(ranks):
    """One site gives its G^> to a second rank; three k leave the ranks uneven shares."""
    hoppings = [{"a": 0, "b": 0, "cell": [1], "value": -0.5}]
    chain = {"lattice": {"grid": [4], "orbitals": 1, "spin": 2, "hoppings": hoppings}}
    chain["bath"] = [BETHE["bath"][1], {"kind": "lead", "coupling": 1.2, "mu": 0, "bandwidth": 8}]
    values = {**BETHE, **UNFITTED, "drive": [PUMP], "solver.tolerance": 1e-2}
    values |= {"interaction.self_energy": "gw", "interaction.U": 0.7} | (
        chain if ranks == 3 else {}
    )
    with kbetui.run({**values, "solver.t_max": 45}, output="one.h5", ranks=1) as one:
        kbetui.run({**values, "solver.t_max": 45}, output="many.h5", ranks=ranks).close()
        with open_session("many.h5") as many:
            assert one.solved.cuts and many.solved.cuts == one.solved.cuts
            assert np.abs(many.density - one.density).max() < 1e-9
            assert many.accuracy.memory == pytest.approx(one.accuracy.memory, rel=1e-3)
    with (
        resume("one.h5", 60, ranks) as one,
        resume("many.h5", 60, 1) as many,
    ):
        assert distance(many, one) < 1e-6


@pytest.mark.slow
def test_a_pumped_lattice_ends_at_the_baths_temperature():
    values = {**BETHE, **UNFITTED, "drive": [PUMP | {"frequency": 2}], "solver.t_max": 300}
    with open_session(make_session("a.h5", values)) as s:
        assert s.route.longest < 60
        assert s.distribution(15, 3).beta < 3.8 and s.distribution(270, 8).beta == pytest.approx(
            4, 0.02
        )
        assert s.observables.energy[-1] == pytest.approx(s.observables.energy[0], abs=1e-4)


def test_a_tolerance_fits_an_equilibrium():
    values = {**BETHE, "solver.t_max": 15, "extrapolation": {"t_max": 500, "tolerance": 0.01}}
    with open_session(make_session("a.h5", values)) as s:
        assert s.route.name == "fit" and "at rest" in s.report.choices["lesser_0,0"]
        assert "the cheapest way: solved to t = 15 with all memory" in notices(s)
        assert np.abs(s.green("lesser", 4990, 4900) - s.green("lesser", 90, 0)).max() < 1e-4


def test_a_tolerance_cuts_its_way_to_a_late_pulse():
    values = {**BETHE, "drive": [{**PUMP, "center": 70}], "solver.t_max": 15}
    whole = {**values, **UNFITTED, "solver": {"t_max": 80, "memory": "all"}}
    with (
        open_session(
            make_session("a.h5", {**values, "extrapolation": {"t_max": 80, "tolerance": 0.01}})
        ) as s,
        open_session(make_session("b.h5", whole)) as kept,
    ):
        assert s.route.name == "cut" and s.accuracy.verdict == "reliable"
        assert distance(s, kept) < min(3 * s.accuracy.memory, 0.01)


def test_the_advice_names_a_long_lifetime_and_a_small_grid():
    hoppings = [{"a": 0, "b": 0, "cell": [1], "value": -1}]
    values = {
        "lattice": {"grid": [8], "orbitals": 1, "spin": 2, "hoppings": hoppings},
        "interaction": {"U": 0.8},
        "start": {"beta": 3, "filling": 0.35},
        "solver.t_max": 12,
        "extrapolation.t_max": 120,
    }
    with open_session(make_session("a.h5", values)) as s:
        assert s.accuracy.verdict == "unreliable"
        assert "have not died out within the window" in s.accuracy.advice()
        # The fastest two particles have the velocities +-2, and 8 cells between them.
        assert "cross it in t = 2" in s.accuracy.advice()


@pytest.mark.slow
def test_a_memory_that_returns_is_solved_anew():
    """S fades at first, and returns once the particles have crossed the grid."""
    hoppings = [{"a": 0, "b": 0, "cell": [1], "value": -1}]
    values = {
        "lattice": {"grid": [96], "orbitals": 1, "spin": 1, "hoppings": hoppings},
        "start": {"beta": 0.5},
        "bath": [{"kind": "phonon", "coupling": 0.025, "frequency": 3}],
        "solver": {"t_max": 105, "dt": 0.15, "tolerance": 2.5e-3},
        **UNFITTED,
    }
    with open_session(make_session("a.h5", values)) as s:
        assert "has proved too short; solving anew" in notices(s)
        assert s.accuracy.memory < 2.5e-3
        least, failures = s.solved.least_memory, notices(s).count("too short")
    cli("resume", "a.h5", "--set=solver.t_max=180", "--set=solver.checks=none", "--ranks=1")
    with open_session("a.h5") as s:
        assert notices(s).count("too short") == failures and s.solved.least_memory == least > 0


def test_a_short_memory_on_the_bethe_lattice_is_not_blamed_on_the_step():
    values = {
        **BETHE,
        **UNFITTED,
        "interaction.U": 0.4,
        "bath": BETHE["bath"][:1],
        "solver.t_max": 150,
    }
    values["start"] = {"beta": 10, "filling": 0.5}
    with open_session(make_session("all.h5", {**values, "solver.memory": "all"})) as kept:
        for memory in (6, 12):
            with open_session(
                make_session(f"{memory}.h5", {**values, "solver.memory": memory})
            ) as s:
                assert s.accuracy.step < 1e-3 and s.accuracy.verdict != "reliable"
                assert distance(s, kept) < 3 * s.accuracy.memory


def test_an_equilibrium_is_not_solved_on_for_a_tolerance_below_the_steps_error():
    values = {
        **BETHE,
        "bath": BETHE["bath"][:1],
        "start.beta": 5,
        "start.filling": 0.5,
        "solver.t_max": 20,
    }
    values["extrapolation"] = {"t_max": 2000, "tolerance": 1e-4}
    with open_session(make_session("a.h5", values)) as s:
        assert s.solved_points < 1000 and "for the tolerance, lower solver.dt" in notices(s)


def test_a_resume_keeps_the_memory_that_a_failed_attempt_has_called_for():
    values = {**BETHE, **UNFITTED, "solver": {"t_max": 5, "tolerance": 0.01, "checks": []}}
    for name in "plain.h5", "warned.h5":
        make_session(name, values)
    with h5py.File("warned.h5", "r+") as file:
        file["green"].attrs["least_memory"] = 30
    with resume("plain.h5", 80, 1) as plain, resume("warned.h5", 80, 1) as warned:
        assert plain.route.shortest < 30 <= warned.route.shortest
