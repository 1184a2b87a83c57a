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


def test_the_error_between_sparse_states_of_the_gkba_is_stated():
    with (
        open_session(make_session("all.h5", small("coherent"))) as whole,
        open_session(make_session("few.h5", small("coherent", states=16))) as sparse,
    ):
        error = np.abs(sparse.density - whole.density).max()
        assert error < sparse.solved.interpolation_error < 10 * error
        assert [
            any("Between the stored times" in text for text in one.solve_warnings)
            for one in (whole, sparse)
        ] == [False, True]
        ours, theirs = (
            one.extended.lines(1, 3, np.arange(90), np.arange(5)) for one in (sparse, whole)
        )
        assert np.abs(ours - theirs).max() < 2 * error
        with pytest.raises(kbetui.InputError, match="must be indices of k, below 20"):
            sparse.density_at([20])
    refused = cli("extrapolate", "all.h5", "--set=extrapolation.t_max=40", code=2)
    assert "resume it with a later solver.t_max" in refused.stderr


def test_the_handover_keeps_the_coherence_that_collisions_hold_up():
    """A quench dresses the bands. Without that coherence, the orbitals' fillings would jump."""
    quench = {"coupling": "interaction", "shape": "ramp", "amplitude": 0.6, "width": 1}
    config = small("Boltzmann", t_max=12, boltzmann=10).updated(
        {"drive": [quench], "bath": [], "lattice.onsite": [-2, 2]}
    )
    with open_session(make_session("a.h5", config)) as s:
        filled, last = s.mean_density[:, 0, 0].real, s.solved.handover
        assert abs(filled[last + 1] - filled[last]) < 0.05 * abs(filled[last] - filled[0])
        assert s.mean_density == pytest.approx(s.density.mean(axis=1), abs=1e-9)


def test_the_current_of_dipoles_has_no_spike_at_the_handover():
    dipoles = [{"a": 0, "b": 1, "value": [0.3, 0.1, 0]}]
    config = small("Boltzmann", t_max=8).updated({"lattice.dipoles": dipoles})
    with open_session(make_session("a.h5", config)) as s:
        size, last = np.abs(s.current), s.solved.handover
        assert size[last - 5 : last + 5].max() < 1.5 * size[last - 40 : last - 5].max()
