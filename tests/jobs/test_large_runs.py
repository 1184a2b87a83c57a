"""Whole runs of the GKBA, and of the propagator with sparse states."""

import numpy as np
import pytest

import kbetui
from kbetui import open_session
from kbetui.charts.offer import in_overview, offered
from kbetui.charts.selection import Selection
from kbetui.config.presets import preset
from support import cli, make_session

PUMP = {
    "coupling": "laser",
    "polarisation": [1, 0.3],
    "field": 0.5,
    "frequency": 5,
    "duration": 0.8,
}
PHONON = {"kind": "phonon", "coupling": 1.5, "frequency": 1.2}
SMALL = {"lattice.grid": [5, 4], "solver": {"dt": 0.04, "t_max": 8, "checks": []}}
GKBA = {"bath": [PHONON], "start.beta": 2, "solver": {"fading": 1, "boltzmann": 5.5, "t_max": 30}}
KINDS = {
    "Hartree-Fock": ("exciton", {"bath": [PHONON | {"classical": True}]}),
    "relaxation": ("exciton", {"bath": [{"kind": "relaxation", "T1": 6, "T2": 3}]}),
    "coherent": ("carriers", GKBA | {"solver": {"fading": 1, "boltzmann": "never"}}),
    "Boltzmann": ("carriers", GKBA),
}


def small(kind, **solver):
    name, changes = KINDS[kind]
    config = preset(name).updated(SMALL | {"drive": [PUMP]}).updated(changes)
    return config.updated({"solver": solver})


def draw_all(session):
    for kind in offered([session]):
        for variant in range(len(kind.views(session)) or 1):
            at = Selection.first(session).with_values(session, [f"v={variant}", "m=5"])
            chart = kind.build(session, at)
            assert not chart.is_empty or kind.name == "distribution", (kind.name, variant)
    assert len(in_overview(session)) == 6
    return {kind.name for kind in offered([session])}


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_states_give_what_all_give(kind):
    """Between them, the GKBA's collisions are taken as constant."""
    checks = {"checks": ["step", "grid"]}
    with (
        open_session(make_session("all.h5", small(kind, **checks))) as whole,
        open_session(make_session("few.h5", small(kind, states=30, **checks))) as sparse,
    ):
        allowed = 1e-11 if whole.system.gkba is None else 0.03
        assert 15 <= len(sparse.solved.group["stepper/kept"]) <= 30
        assert sparse.solved.group["propagator"]["states"].shape[1] <= 30
        assert np.abs(sparse.density - whole.density).max() < allowed
        assert (
            np.abs(sparse.green("greater", 133, 71) - whole.green("greater", 133, 71)).max()
            < allowed
        )
        ours, theirs = (one.photoemission(4, 0.8)[1] for one in (sparse, whole))
        assert np.abs(ours - theirs).max() < allowed * theirs.max()
        assert sparse.mean_density == pytest.approx(whole.density.mean(axis=1), abs=1e-12)
        ours, theirs = (one.driven_signal(one.system.drives[0]) for one in (sparse, whole))
        assert ours == pytest.approx(theirs, abs=1e-12)
        assert sparse.order().values == pytest.approx(whole.order().values, abs=1e-12)
        assert sparse.accuracy.step == pytest.approx(whole.accuracy.step, rel=0.5, abs=allowed / 30)
        assert draw_all(sparse) & {"map", "line", "photoemission"} == {"photoemission"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stop", [3, 7])
def test_a_resumed_run_is_the_whole_one(kind, stop):
    make_session("part.h5", small(kind, states=40, t_max=stop))
    with open_session(make_session("whole.h5", small(kind, states=40))) as whole:
        cli("resume", "part.h5", f"--set=solver.t_max={whole.times[-1]}", "--ranks=1")
        with open_session("part.h5") as resumed:
            assert resumed.density == pytest.approx(whole.density, abs=1e-11)
            for name, values in vars(whole.observables).items():
                assert getattr(resumed.observables, name) == pytest.approx(values, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["relaxation", "Boltzmann"])
def test_three_ranks_go_on_from_two_as_one_does(kind):
    larger = {"lattice.grid": [15, 14], "solver.states": 40}
    make_session("part.h5", small(kind, t_max=3).updated(larger), ranks=2)
    with open_session(make_session("whole.h5", small(kind).updated(larger))) as whole:
        cli("resume", "part.h5", f"--set=solver.t_max={whole.times[-1]}", "--ranks=3")
        with open_session("part.h5") as resumed:
            assert resumed.density == pytest.approx(whole.density, abs=1e-6)


def test_the_error_of_the_step_covers_the_boltzmann_stage():
    with (
        open_session(make_session("a.h5", small("Boltzmann", checks=["step"], dt=0.05))) as own,
        open_session(make_session("b.h5", small("Boltzmann", dt=0.0125))) as truth,
    ):
        energy, error = (
            own.observable("energy"),
            np.abs(own.observables.energy - truth.observables.energy[::4]),
        )
        assert error.max() < energy.errors.max() < 30 * error.max()
        assert "Boltzmann stage from t = " in cli("info", "a.h5").stdout
        assert any("drops the coherences" in text for text in own.linear_response().warnings)


def test_the_gkba_is_measured_against_the_two_time_solve_on_a_coarse_grid(monkeypatch):
    monkeypatch.setattr("kbetui.jobs.reruns.GKBA_CELLS", 9)
    monkeypatch.setattr("kbetui.jobs.reruns._TWO_TIME_POINTS", 151)
    config, changes = small("coherent", t_max=12), []
    for method in "gkba", "two-time":
        own = config.updated({"lattice.grid": [3, 3], "solver": {"method": method, "t_max": 7}})
        with open_session(make_session(f"{method}.h5", own)) as session:
            changes.append(session.band_occupations - session.band_occupations[0])
    make_session("a.h5", config)
    with kbetui.check("a.h5", ["approximation"], ranks=1, on_event=lambda _: None) as session:
        distance = np.linalg.norm(changes[0] - changes[1]) / np.linalg.norm(changes[1])
        assert session.accuracy.approximation == pytest.approx(distance, rel=0.3)
        assert "two-time solve on 3 x 3" in session.accuracy.advice()
        assert (
            "poor on chains" in session.accuracy.advice()
            and "up to t" in session.accuracy.headline()
        )
        assert "approximations" in draw_all(session)


def test_the_temperature_of_the_gkba_is_that_of_its_quasiparticles():
    config = small("coherent", t_max=1).updated({"start.beta": "300 K", "lattice.grid": [40, 41]})
    with open_session(make_session("a.h5", config.updated({"start.mu": 0.5}))) as session:
        found = session.distribution(0, 1)
        assert (found.beta, found.mu) == pytest.approx((38.68, 0.5), rel=2e-3)
