"""Ordered states and dynamic phonons in whole runs, against NESSi."""

import csv
import tomllib
from functools import partial

import numpy as np
import pytest

from kbetui import InputError, open_session
from kbetui.config.schema import Config
from support import FIXTURES, chart_of, cli, difference, info, make_session, notices, sets

FOLDER = FIXTURES / "order"
NAMES = ["afm", "bcs", "migdal-half", "migdal-doped"]


def config_of(name, **changes):
    given = Config().updated(tomllib.loads((FOLDER / f"{name}.toml").read_text()))
    return given.updated({key.replace("__", "."): value for key, value in changes.items()})


def rows_of(name):
    with open(FOLDER / f"{name}.csv") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("order")
    paths = {name: make_session(folder / f"{name}.h5", config_of(name)) for name in NAMES}
    sessions = {name: open_session(path) for name, path in paths.items()}
    yield sessions
    for session in sessions.values():
        session.close()


def largest_error(session, name, green):
    errors = []
    for row in rows_of(name):
        i, j = (round(float(row[time]) / session.dt) for time in ("t", "t_prime"))
        value = green(row["component"], i, j)[int(row["k"]), int(row["a"]), int(row["b"])]
        errors.append(abs(value - complex(float(row["re"]), float(row["im"]))))
    return max(errors)


@pytest.mark.parametrize("name", NAMES)
def test_g_and_the_observables_are_those_of_nessi(runs, name):
    s = runs[name]
    assert largest_error(s, name, s.green) < 2e-5
    seen = s.observables
    found = {"energy": seen.energy, "n": s.observable("occupations").values.sum(axis=1)}
    if name == "afm":
        found |= {"m": s.order().values.real} | {f"n_{a}": seen.occupations[:, a] for a in range(4)}
    elif name == "bcs":
        pairs = s.order().values
        found |= {"re_F": pairs.real, "im_F": pairs.imag, "current": s.current[:, 0]}
    else:
        assert largest_error(s, f"{name}-D", lambda *at: s.phonon_green(*at)[:, None, None]) < 2e-5
        x, variance = s.observable("displacement").values[:, 0], seen.phonon_variance[:, 0]
        found |= {"X": x, "P": seen.phonon_momentum[:, 0], "var_X": variance}
        found |= {"X2": variance + x**2, "n": 2 * found["n"]}
    for row in rows_of(f"{name}-obs"):
        time = round(float(row.pop("t")) / s.dt)
        for key in row.keys() - {"kinetic"}:
            assert found[key][time] == pytest.approx(float(row[key]), abs=2e-5), key


def test_the_charts_show_the_order_and_the_phonon(runs):
    assert chart_of("order", [runs["afm"]]).series[0].y[0] == pytest.approx(0.4385227, abs=1e-6)
    phase = chart_of("order", [runs["bcs"]], "v=1").series[0].y[-1]
    assert phase == pytest.approx(np.arctan2(-0.0198315787, 0.1499733396), abs=1e-5)
    assert chart_of("phonons", [runs["migdal-half"]]).series[0].y[0] == pytest.approx(-0.7)
    assert chart_of("double-occupancy", [runs["afm"]]).series[1].label == "d_1"
    with pytest.raises(InputError, match="choose from superconductor, ferromagnet"):
        runs["bcs"].order("magnet")


def test_a_nambu_spectrum_holds_the_electrons_alone(runs):
    session = runs["bcs"]
    (band,), filled = [chart_of("spectrum", [session], "k=1").series], session.density[:, 1, 0, 0]
    area = np.trapezoid(band[0].y, band[0].x)
    assert area == pytest.approx(filled.real.mean(), abs=1e-3)


def test_the_higgs_mode_swings_at_twice_the_gap():
    values = {"interaction.self_energy": "hartree-fock", "lattice.grid": [100], "start.beta": 50}
    values |= {"drive": [{"coupling": "interaction", "shape": "step", "amplitude": -0.02}]}
    config = config_of("bcs").updated(values | {"solver": {"dt": 0.2, "t_max": 120}})
    with open_session(make_session("a.h5", config)) as session:
        gap = 3 * 0.98 * session.order().amplitude[300:].mean()
        (peak, *_), *_ = chart_of("order", [session], "v=2").table.rows
    assert peak == pytest.approx(2 * gap, rel=0.02)


@pytest.mark.parametrize("name", ["bcs", "migdal-doped"])
def test_ranks_and_a_resume_change_nothing(name):
    config = config_of(name, start__filling=0.4, solver__dt=0.05, solver__t_max=3)
    make_session("whole.h5", config)
    make_session("a.h5", config.updated({"solver.t_max": 2}), ranks=2)
    cli("resume", "a.h5", "--ranks", 3, *sets({"solver.t_max": 3}))
    assert difference("a.h5", "whole.h5") < 1e-11
    with open_session("a.h5") as session:
        assert np.allclose(session.observable("occupations").values, 0.4, atol=1e-8)
        assert session.observables.energy_drift < 1e-5


def test_an_unstable_start_names_its_seed_wherever_it_is_shown():
    path = make_session("a.h5", config_of("saddle", lattice__onsite=[0, 0]))
    advice = 'unstable; for the ordered state, set start.seed = "charge-density-wave"'
    with open_session(path) as session:
        assert advice in notices(session) and advice in chart_of("bands", [session]).warning
    assert info(path)["unstable_start"]
    with open_session(make_session("b.h5", config_of("saddle"))) as session:
        assert session.order().values[-1] == pytest.approx(-0.5133, abs=1e-4)
        assert not session.warnings


@pytest.mark.parametrize("layout", ["interleaved", "blocks"])
def test_a_spinor_hamiltonian_keeps_its_bands_and_takes_u_between_its_spins(layout):
    onsite, across = np.random.default_rng(3).normal(size=(2, 4, 8)).view(complex)
    blocks = {(0,): onsite + onsite.conj().T, (1,): across}
    lattice = {"grid": [5], "hamiltonian": blocks}
    spinors = {"spin": "resolved", "spinors": layout}
    config = Config().updated({"lattice": lattice | spinors, "interaction.U": [1, 2]})
    plain, system = Config().updated({"lattice": lattice}).system.built, config.system.built
    order = [0, 2, 1, 3] if layout == "blocks" else [0, 1, 2, 3]
    assert np.allclose(system.bare, plain.bare[:, order][:, :, order])
    assert np.array_equal(system.couplings, np.kron(np.diag([1, 2]), [[0, 1], [1, 0]]))
    assert Config().updated(tomllib.loads(config.to_toml())) == config


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start.state": "uncorrelated"}, "start.seed: needs a thermal start"),
        ({"start.seed": "antiferromagnet"}, "a cell with two sublattices"),
        ({"start.seed": [{"a": 0, "b": 2, "value": 1}]}, "choose from 0:up, 0:down"),
        ({"lattice.spin_terms": [{"a": 0, "b": 0, "value": 1}]}, "tell the spins apart"),
        ({"lattice.spinors": "blocks"}, 'needs lattice.spin = "resolved"'),
        ({"lattice.spin": 2, "start.seed": "superconductor"}, 'needs lattice.spin = "nambu"'),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message):
    with pytest.raises(InputError) as error:
        config_of("bcs").updated(changes)
    assert message in str(error.value)


@pytest.mark.parametrize("self_energy", ["hartree-fock", "second-born"])
def test_the_spectra_of_a_hole_are_those_of_its_electron(self_energy):
    bond = {"a": 0, "b": 0, "cell": [1], "value": [-1, 0.3]}
    values = {
        "lattice": {"grid": [3], "orbitals": ["A"], "spin": "nambu", "hoppings": [bond]},
        "interaction": {"U": 1, "self_energy": self_energy},
        "start": {"beta": 3, "mu": -0.4},
        "solver.t_max": 6,
        "extrapolation.method": "none",
    }
    with open_session(make_session("a.h5", values)) as s:
        for spectrum in (partial(s.spectrum, "empty"), partial(s.photoemission, 3, 0.7)):
            up, down = (spectrum(orbital=name)[1] for name in ("A:up", "A:down"))
            assert np.abs(down[[0, 2, 1]] - up).max() < 1e-5 < 0.1 < np.abs(down - up).max()
        assert "The order is 0" in chart_of("order", [s], "v=1").note
