"""The errors of the grid and the approximation, and adding checks to a session."""

import json
import shutil
import tomllib

import numpy as np
import pytest

import kbetui
from kbetui import InputError, open_session
from kbetui.config.schema import Config
from kbetui.jobs.reruns import approximation_reruns, grid_rerun
from support import (
    FIXTURES,
    chart_of,
    cli,
    difference,
    finer_solve,
    info,
    make_session,
    notices,
    pumped_chain,
    sets,
    true_error,
)

QUIET = {"ranks": 1, "on_event": lambda _: None}


def shared(name, **changes):
    values = tomllib.loads((FIXTURES / "errors" / f"{name}.toml").read_text())
    return Config().updated(values).updated(changes)


@pytest.fixture(scope="module")
def ring_of_six(tmp_path_factory):
    path = make_session(tmp_path_factory.mktemp("six") / "six.h5", shared("ring_of_six"))
    with open_session(path) as unchecked:
        before = unchecked.accuracy.as_dict()
    with kbetui.check(path, **QUIET) as session:
        yield before, session


def test_a_ring_of_six_is_far_from_the_exact_solution_and_says_so(ring_of_six):
    before, session = ring_of_six
    assert before["headline"].endswith("; grid and approximation not checked")
    assert before["unchecked"] == ["grid", "approximation"] and not before["unknown"]
    assert ["cross the grid" in before["doubts"][0], "small and closed" in before["doubts"][1]] == [
        True
    ] * 2
    accuracy = session.accuracy
    assert accuracy.approximation == pytest.approx(0.41, abs=0.01)
    assert not (accuracy.approximation_is_guide or accuracy.unchecked or accuracy.doubts)
    assert (accuracy.total, accuracy.verdict) == (before["total"], "reliable")
    assert "G is 0.41 from the exact solution." in session.warnings
    assert session.fits == 1 and not session.stored.reruns


def test_the_overlay_has_the_exact_run(ring_of_six):
    _, session = ring_of_six
    config = session.config.updated({"interaction.self_energy": "exact", "solver.checks": []})
    with open_session(make_session("exact.h5", config)) as exact:
        own, other = chart_of("approximations", [session], "v=2").series
        assert (own.label, other.label) == ("second-born", "exact")
        assert other.y == pytest.approx(exact.observables.double_occupancy[:, 0], abs=1e-6)
        assert exact.accuracy.approximation == 0 and exact.accuracy.verdict is None


def test_a_mott_insulator_is_doubted_before_the_run_and_by_the_other_self_energies():
    config = shared("mott", **{"solver.t_max": 2, "solver.checks": "approximation"})
    with open_session(make_session("a.h5", config)) as s:
        assert notices(s).startswith("An interaction of 8 is beyond weak coupling")
        assert s.accuracy.approximation > 0.1 and s.accuracy.approximation_is_guide
        assert "(a guide)" in s.accuracy.headline() and s.accuracy.grid == 0


def test_the_papers_ring_is_held_against_its_own_exact_solution():
    """At second order in U the error falls 8-fold when U is halved."""
    ring = {"model.nk": 4, "pulse.intensity": 1.2, "solver.t_max": 3, "solver.dt": 0.05}
    ring |= {"solver.checks": ["grid", "approximation"], "extrapolation.method": "none"}
    errors = [info(make_session(f"{U}.h5", ring | {"model.U": U}))["accuracy"] for U in (0.2, 0.1)]
    assert errors[0]["approximation"] / errors[1]["approximation"] == pytest.approx(8, rel=0.1)
    assert errors[0]["grid"] == 0


@pytest.mark.parametrize(
    ("changes", "labels"),
    [
        ({}, ["gw", "t-matrix"]),
        (
            {"lattice.spin": "nambu", "interaction.self_energy": "hartree-fock"},
            ["second-born", "gw"],
        ),
        ({"bath": [], "interaction.local": True, "lattice.grid": [4]}, ["exact"]),
        (
            {
                "interaction": {
                    "self_energy": "gw",
                    "V": [{"a": 0, "b": 0, "cell": [1], "value": 1}],
                }
            },
            ["hartree-fock"],
        ),
        ({"interaction.U": 0}, []),
    ],
)
def test_the_self_energies_that_apply(changes, labels):
    config = Config().updated(pumped_chain(4)).updated(changes)
    assert [rerun.label for rerun in approximation_reruns(config, 50)] == labels


@pytest.mark.parametrize(("grid", "other"), [([12, 5], [8, 5]), ([2, 3], [3, 3]), ([1, 1], [2, 1])])
def test_the_grid_changes_only_where_cells_are_joined(grid, other):
    lattice = {
        "grid": grid,
        "orbitals": 1,
        "hoppings": [{"a": 0, "b": 0, "cell": [1, 0], "value": 1}],
    }
    assert grid_rerun(Config().updated({"lattice": lattice}), 50).label == f"grid = {other}"


def probed_chain(cells, **changes):
    bonds = [{"a": 0, "b": 1, "value": -1}, {"a": 1, "b": 0, "cell": [1], "value": [-0.6, 0.2]}]
    lattice = {"grid": [cells], "orbitals": 2, "onsite": [-0.2, 0.3], "hoppings": bonds}
    probe = {"coupling": "peierls", "direction": [1], "shape": "step", "amplitude": 1e-3}
    return {
        "lattice": lattice | {"positions": [[0], [0.4]], "spin": 2},
        "interaction": {"U": 0.8, "self_energy": "hartree-fock"},
        "start": {"state": "thermal", "beta": 6, "filling": 0.3},
        "drive": [probe],
        "solver": {"t_max": 16, "checks": ["step", "grid"]},
        "extrapolation.method": "none",
    } | changes


def local_green(session):
    every, grid = np.arange(0, session.points, 4), session.grid
    lines = [[session.extended.lines(x, k, every, every) for x in (0, 1)] for k in grid.unfolding]
    return np.mean(lines, axis=0)[:, every[:, None] + every < session.points]


@pytest.mark.parametrize("bath", [[], [{"kind": "lead", "coupling": 0.25, "mu": -0.5}]])
def test_the_grids_error_is_that_against_a_converged_grid(bath):
    path = make_session("a.h5", probed_chain(7, bath=bath))
    converged = make_session("b.h5", probed_chain(24, bath=bath, **{"solver.checks": []}))
    with open_session(path) as s, open_session(converged) as truth:
        ours, theirs = local_green(s), local_green(truth)
        assert 0.7 < s.accuracy.grid / (np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)) < 5
        assert "take lattice.grid = [" in s.warnings[-1] and not truth.accuracy.doubts
        energy, exact = s.observable("energy"), truth.observable("energy")
        assert (np.abs(energy.values - exact.values) <= energy.errors).all()
        assert energy.grid_errors.max() > 0.9 * energy.errors.max() and exact.grid_errors is None
        sigma, exact = s.linear_response(), truth.linear_response()
        apart, shown = np.abs(sigma.values - exact.values)[:, 0], sigma.omega < 5
        assert np.mean((apart < sigma.errors[:, 0])[shown]) > 0.9
        assert np.mean((apart < (sigma.errors - sigma.grid_errors)[:, 0])[shown]) < 0.9
        assert "is the grid's" in chart_of("current", [s]).note


def test_a_finite_lattice_has_no_error_of_the_grid_and_no_warning_of_it():
    path = make_session("a.h5", probed_chain(4, **{"solver.checks": []}))
    assert "Particles cross the grid" in cli("info", path).stdout
    cli("resume", path, "--set=lattice.finite=true", "--ranks=1")
    with open_session(path) as s:
        assert s.accuracy.grid == 0 and not s.accuracy.doubts and "grid" not in s.accuracy.unchecked


@pytest.mark.parametrize(
    ("given", "checks"),
    [
        ("grid, step", ("step", "grid")),
        ("[]", ()),
        ("none", ()),
        ("ALL", ("step", "grid", "approximation")),
        ('["grid"]', ("grid",)),
    ],
)
def test_checks_are_read_as_typed_and_written_back(given, checks):
    config = Config().updated({"solver.checks": given})
    assert config.solver.checks == checks
    assert Config().updated(tomllib.loads(config.to_toml())) == config


def test_the_command_forecasts_adds_and_refuses(run):
    with pytest.raises(InputError, match="did you mean grid"):
        Config().updated({"solver.checks": ["gird"]})
    values = pumped_chain(1, **{"solver.t_max": 2, "solver.checks": []})
    path, kept = make_session("a.h5", values), make_session("b.h5", values)
    assert "numerics not checked" in run("info", path)
    assert "the step and the grid takes about" in run(
        "check", path, "--only=grid,step", "--dry-run"
    )
    assert info(path)["accuracy"]["step"] is None
    lines = run("check", path, "--only=grid,step", "--json", "--ranks=1").splitlines()
    stages = {event.get("stage") for event in map(json.loads, lines)}
    assert {"checking the step", "checking the grid: grid = [4]"} < stages
    assert info(path)["accuracy"]["unchecked"] == ["approximation"] and difference(path, kept) == 0
    assert "none of these checks is missing" in run("check", path, "--only=grid")
    assert "kbetui execute" in run("submit", "--check", path, "--dry-run").replace("-m ", "")
    run("import", FIXTURES / "nessi-two-band-k0.h5", "--dt=0.05", "-o", "foreign.h5")
    assert "imported data" in run("check", "foreign.h5", code=2)


@pytest.mark.parametrize("name", ["format-1", "format-2", "format-3-propagated"])
def test_a_session_of_an_earlier_release_takes_checks(name):
    path = shutil.copyfile(FIXTURES / f"{name}.h5", "old.h5")
    with (
        kbetui.check(path, ["step", "grid"], **QUIET) as s,
        open_session(FIXTURES / f"{name}.h5") as old,
    ):
        assert s.accuracy.unchecked == ["approximation"] and s.accuracy.step < 0.01
        assert (s.fits, s.config, s.accuracy.fit) == (old.fits, old.config, old.accuracy.fit)


def test_a_check_that_is_stopped_goes_on_where_it_was(monkeypatch):
    values = pumped_chain(2, **{"solver.t_max": 9, "solver.checks": []})
    path, whole = (
        make_session("a.h5", values),
        make_session("b.h5", values | {"solver.checks": "step"}),
    )
    with monkeypatch.context() as patch:
        votes = iter([False] * 6)
        patch.setattr("kbetui.worker.reporter.Reporter.should_stop", lambda _: next(votes, True))
        assert "`kbetui check` continues" in cli("check", path, "--only=step", code=1).stderr
    with open_session(path) as s:
        assert s.status == "complete" and 0 < s.stored.points(*s.stored.reruns) < 61
    cli("check", path, "--only=step")
    assert info(path)["accuracy"]["step"] == pytest.approx(
        info(whole)["accuracy"]["step"], rel=1e-6
    )


@pytest.mark.slow
def test_ranks_share_an_exact_solve_and_its_resume():
    values = pumped_chain(
        1, **{"lattice.grid": [3], "interaction.self_energy": "exact", "bath": []}
    )
    one = make_session("one.h5", values | {"solver.t_max": 3})
    make_session("many.h5", values | {"solver.t_max": 2}, ranks=2)
    cli("resume", "many.h5", *sets({"solver.t_max": 3}), "--ranks=3")
    assert difference(one, "many.h5") < 1e-12


def bands_hold(session, truth, look):
    ours, exact = look(session), look(truth).values[::3]
    return np.mean(np.abs(ours.values - exact) <= ours.errors + 1e-10)


def test_an_order_has_a_band_of_its_own():
    config = shared("order_band", solver={"dt": 0.08, "t_max": 12})
    with (
        open_session(make_session("a.h5", config)) as s,
        open_session(finer_solve(config, 12)) as truth,
    ):
        assert bands_hold(s, truth, lambda one: one.order()) > 0.95
        assert (
            s.order().errors.max() < 30 * np.abs(s.order().values - truth.order().values[::3]).max()
        )


def test_the_temperature_has_a_band():
    config = Config().updated(pumped_chain(3, solver={"dt": 0.15, "t_max": 18}))
    with (
        open_session(make_session("a.h5", config)) as s,
        open_session(finer_solve(config, 18)) as truth,
    ):
        found = s.temperature(1.9)
        exact = [1 / truth.distribution(time, 1.9).beta for time in found.times]
        apart = np.abs(found.values[:, 0] - exact)
        assert (apart < found.errors[:, 0]).all() and found.errors.max() < 30 * apart.max()


def test_a_gapped_equilibrium_does_not_zigzag():
    config = shared("still_order", solver={"dt": 0.1, "checks": []})
    with open_session(make_session("a.h5", config)) as s:
        assert np.abs(np.diff(s.order().amplitude, 2)).max() < 2e-5


def test_a_kick_between_two_steps_is_not_called_reliable():
    assert info(make_session("a.h5", shared("phonon_kick")))["verdict"] == "unreliable"


def test_an_order_that_still_grows_is_named():
    config = shared("growth_fit", solver={"dt": 0.1, "t_max": 50, "checks": []})
    with open_session(make_session("a.h5", config.updated({"extrapolation.tolerance": None}))) as s:
        assert s.accuracy.verdict == "unreliable"
        assert "antiferromagnet order is 0.0002 and still growing" in s.accuracy.advice()


@pytest.mark.slow
def test_a_magnet_that_orders_as_it_cools_reaches_its_order():
    config = shared("growth_fit", solver={"dt": 0.1, "checks": []})
    with open_session(make_session("a.h5", config)) as s:
        assert s.order().amplitude[-1] == pytest.approx(0.390, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["late_drift", "two_pulses"])
def test_an_error_that_comes_late_is_measured(name):
    with open_session(make_session("a.h5", shared(name))) as s:
        finer = finer_solve(
            s.config.updated({"solver.memory": "all"}), s.times[-1], compression=1e-8
        )
        assert 0.7 < s.accuracy.total / true_error(s.path, finer) < 3


RING = {"orbitals": 1, "spin": 2, "hoppings": [{"a": 0, "b": 0, "cell": [1], "value": -1}]}
BRIEF = {"solver": {"t_max": 2, "checks": "all"}, "extrapolation.method": "none"}


def test_two_grids_that_cut_the_fermi_sea_alike_do_not_hide_its_error():
    values = {"lattice": RING | {"grid": [14]}, "start.mu": 0.3, **BRIEF}
    with open_session(make_session("a.h5", values)) as s:
        n = s.observable("occupations")
        assert (np.abs(n.values - np.arccos(-0.15) / np.pi) < n.errors).all()
        assert 0.055 < s.accuracy.grid < 0.3  # against 4000 k-points, it is 0.11


def test_an_interaction_that_is_left_out_is_an_approximation():
    values = {"lattice": RING | {"grid": [3], "finite": True}, "interaction.U": 2, **BRIEF}
    with open_session(make_session("a.h5", values | {"interaction.self_energy": "none"})) as s:
        assert s.accuracy.approximation > 0.3 and not s.accuracy.approximation_is_guide


def test_no_check_is_advised_for_the_approximation_of_a_bath():
    values = {"lattice": RING | {"grid": [3], "finite": True}, **BRIEF}
    values["bath"] = [{"kind": "phonon", "coupling": 0.5, "frequency": 1}]
    with open_session(make_session("a.h5", values)) as s:
        assert s.accuracy.approximation is None and "kbetui check" not in s.accuracy.advice()
