"""Runs without scattering, which store one-particle states for G."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import kbetui
from kbetui.config.schema import Config
from kbetui.errors import InputError
from kbetui.exchange.nessi import export_nessi
from kbetui.jobs.checks import check_config
from kbetui.jobs.forecast import forecast
from support import chart_of, cli, difference, finer_solve, make_session, row_errors, sets

HOPPINGS = [
    {"a": 0, "b": 1, "cell": [0, 0], "value": [-1, 0.2]},
    {"a": 1, "b": 0, "cell": [1, 0], "value": -0.7},
    {"a": 0, "b": 0, "cell": [0, 1], "value": [0.1, 0.3]},
]
PULSE = {"shape": "gaussian", "amplitude": 0.8, "center": 2, "width": 0.6, "frequency": 2}
MODEL = {
    "lattice": {
        "grid": [3, 2],
        "orbitals": 2,
        "spin": 2,
        "onsite": [5.3, 4.5],  # so far from zero that the stored G is shifted
        "positions": [[0.1, 0], [0.4, 0.3]],
        "hoppings": HOPPINGS,
    },
    "interaction": {"U": [1, 1.6], "self_energy": "hartree-fock"},
    "start": {"state": "thermal", "beta": 3, "filling": 0.4},
    "drive": [{"coupling": "peierls", "direction": [1, 0.4], **PULSE}],
    "solver": {"dt": 0.05, "t_max": 6},
    "extrapolation.method": "none",
}
# It makes the two-time solver take the same model.
IDLE_BATH = {"bath": [{"kind": "phonon", "coupling": 0, "frequency": 1}]}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    paths = make_session(folder / "a.h5", MODEL), make_session(folder / "b.h5", MODEL | IDLE_BATH)
    with kbetui.open_session(paths[0]) as states, kbetui.open_session(paths[1]) as two_time:
        assert (states.solved.holds, two_time.solved.holds) == ("states", "triangle")
        assert states.grid.energy_zero
        yield states, two_time


@pytest.mark.parametrize(
    "quantity",
    [
        lambda s: [s.green(kind, 100, 7) for kind in ("lesser", "greater", "retarded")],
        lambda s: s.green("lesser", 3, 90),
        lambda s: s.extended.lines(1, 2, np.arange(0, 121, 5), np.arange(40)),
        lambda s: s.density,
        lambda s: s.density_at([4, 1]),
        lambda s: s.mean_density,
        lambda s: s.band_occupations,
        lambda s: s.current,
        lambda s: s.observable("occupations").values,
        lambda s: s.spectrum("total", orbital=1),
        lambda s: s.spectrum("occupied"),
        lambda s: s.photoemission(3, 0.6),
        lambda s: chart_of("photoemission", [s], "t=3", "m=0").heat.values,
        lambda s: s.solved.mu,
    ],
)
def test_all_that_follows_from_the_states_is_what_follows_from_g(pair, quantity):
    found, expected = (quantity(session) for session in pair)
    if isinstance(found, tuple):  # each solver has its own zero of energy
        assert np.allclose(found[0], expected[0])
        found, expected = found[1], expected[1]
    assert np.abs(np.subtract(found, expected)).max() < 2e-5 * np.abs(expected).max()


def test_the_imaginary_parts_are_exported_too(pair):
    for session, path in zip(pair, ("a.h5", "b.h5"), strict=True):
        export_nessi(session, Path(path))
    with h5py.File("a.h5") as found, h5py.File("b.h5") as expected:
        for name in ("mat", "tv", "les", "ret"):
            assert np.abs(found["k4"][name][()] - expected["k4"][name][()]).max() < 1e-5, name


def test_a_resume_on_other_ranks_gives_the_same():
    make_session("whole.h5", MODEL | {"solver.t_max": 2.4})
    make_session("a.h5", MODEL | {"solver.t_max": 1.8})  # inside the pulse
    cli("resume", "a.h5", "--ranks", 3, *sets({"solver.t_max": 2.4}))
    assert difference("a.h5", "whole.h5") < 1e-12
    with kbetui.open_session("a.h5") as resumed, kbetui.open_session("whole.h5") as whole:
        assert np.allclose(resumed.observables.work, whole.observables.work, rtol=0, atol=1e-12)
        assert resumed.accuracy.step == pytest.approx(whole.accuracy.step, rel=1e-3)


@pytest.mark.parametrize(
    "drive",
    [{**PULSE, "center": 14}, {"shape": "sine", "amplitude": 1, "frequency": 2, "width": 3}],
)
@pytest.mark.parametrize("dt", [0.125, 0.4])
def test_the_steps_error_is_that_from_a_finer_solve(drive, dt):
    drive = {"coupling": "peierls", "direction": [1, 0.4], **drive}
    config = Config().updated(MODEL | {"drive": [drive], "solver": {"dt": dt, "t_max": 20}})
    error, norm = row_errors(make_session("a.h5", config), finer_solve(config, 20)).sum(axis=1)
    with kbetui.open_session("a.h5") as session:
        assert 0.7 < session.accuracy.step / np.sqrt(error / norm) < 2.5


def test_the_file_grows_as_the_steps_do_and_as_was_forecast():
    for t_max in (5, 20):
        values = MODEL | {"lattice.grid": [12, 12], "solver.t_max": t_max, "drive": []}
        values["solver.checks"] = []  # whose rerun takes up the disk only for a while
        size = make_session(f"{t_max}.h5", values).stat().st_size
        assert 1 < size / forecast(Config().updated(values), 1).disk < 1.5
    assert size < 1.1 * 144 * 401 * 4 * 16


def test_a_model_too_large_to_fit_says_so_or_is_solved_to_its_target():
    ladder = [{"a": a, "b": (a + 1) % 20, "value": -1 - a / 20} for a in range(20)]
    values = {"lattice": {"grid": [], "orbitals": 20, "hoppings": ladder}, "solver.t_max": 2}
    assert "nothing is extrapolated" in check_config(Config().updated(values))[0]
    target = {"extrapolation": {"t_max": 9, "tolerance": 1e-3}}
    with kbetui.open_session(make_session("a.h5", values | target)) as session:
        assert (session.route.name, session.route.solved) == ("solve", 9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lattice.grid": [400, 251]}, "the limits are 3 and 100000"),
        ({"lattice.grid": [65, 65], **IDLE_BATH}, "4225 k-points; with a bath, the limit is 4096"),
        (
            {"lattice": {"grid": [], "orbitals": 17, "spin": 2}, "interaction.U": 1},
            "17 orbitals; with the self-energy second-born, the limit is 16",
        ),
        ({"lattice": {"grid": [9000], "orbitals": 64}}, "with 64 orbitals, the limit is 8192"),
    ],
)
def test_the_limits_depend_on_whether_it_scatters(changes, message):
    with pytest.raises(InputError, match=message):
        Config().updated(changes if "lattice" in changes else MODEL | changes)
