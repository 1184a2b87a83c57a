"""Lattice models as users give them, and all that a session can do with them."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import kbetui
from kbetui import InputError, open_session
from kbetui.charts.catalogue import find_chart
from kbetui.charts.momenta import along_path
from kbetui.charts.selection import Selection
from kbetui.config.files import load_config
from kbetui.config.preset_files import PRESET_FILES
from kbetui.config.presets import preset
from kbetui.config.problem import system_of
from kbetui.config.schema import Config
from kbetui.jobs.checks import check_config
from support import FIXTURES, ROOT, cli, difference, info, make_session

HONEYCOMB = FIXTURES / "lattices" / "honeycomb-2b.toml"
BOND = {"a": 0, "b": 1, "cell": [1], "value": -1}
CHAIN = {"lattice": {"grid": [4], "orbitals": ["s", "p"], "hoppings": [BOND]}}
STEP = {"coupling": "dipole", "shape": "step", "amplitude": 1, "matrix": [[1, 0], [0, 0]]}
SHORT = {"solver.t_max": 3, "extrapolation.method": "none"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lattice.hoppings": [BOND, BOND]}, "lattice.hoppings.1: repeats lattice.hoppings.0"),
        (
            {"lattice.hoppings": [BOND, {**BOND, "a": "p", "b": "s", "cell": [-1]}]},
            "1: is the Hermitian partner",
        ),
        ({"lattice.onsite": [0, [1, 0.5]]}, "lattice.onsite.1: an on-site energy must be real"),
        ({"lattice.hoppings": [{"a": 0, "b": 0, "value": 1j}]}, "0.value: an on-site energy"),
        ({"lattice.hoppings.0.cell": [1, 0]}, "lattice.hoppings.0.cell: needs 1 entries"),
        ({"lattice.hoppings.0.b": "d"}, "lattice.hoppings.0.b: there is no orbital 'd'"),
        ({"lattice.hoppings.0.value": float("nan")}, "0.value: must be a finite number"),
        ({"lattice.hoppings.3.value": 1}, "no entry '3'"),
        ({"lattice.hopings": []}, "did you mean hoppings"),
        ({"interaction.U": 1}, "interaction.U: acts between two spins"),
        ({"interaction.V": [{"a": 1, "b": 1, "value": 1}]}, "interaction.V.0: joins an orbital"),
        ({"lattice.orbitals": 65}, "lattice.orbitals: must be at most 64"),
        ({"lattice.grid": [400, 400]}, "160000 k-points; the limits"),
        ({"start": {"mu": 1, "filling": 0.5}}, "cannot be given along with"),
        ({"start.filling": 1}, "half filling is 0.5"),
        ({"drive": [{**STEP, "shape": "gaussian"}]}, "drive.0.center: is missing"),
        ({"drive": [{**STEP, "coupling": "peierls", "shape": "delta"}]}, "needs the dipole"),
        ({"drive": [{**STEP, "matrix": [[0, 1], [2, 0]]}]}, "must be Hermitian"),
        (
            {"drive": [{**STEP, "shape": "table", "file": "none.dat"}]},
            "drive.0.file: none.dat: No such",
        ),
        ({"start.state": "thermal"}, "start.beta: a thermal start needs"),
        ({"interaction.V": [BOND]}, "interaction.V.0.cell: second Born's exchange term"),
        ({"interaction": {"V": [BOND], "self_energy": "t-matrix"}}, "ladders of U alone"),
        ({"interaction.self_energy": "t-matrix"}, "needs lattice.spin = 2"),
        (
            {"bath": [{"kind": "bethe", "coupling": 1}]},
            "bath.0: the Bethe lattice acts on a single",
        ),
        ({"bath": [{"kind": "phonon", "coupling": 1}]}, "bath.0.frequency: is missing"),
        ({"bath": [{"kind": "os.system"}]}, "bath.0.kind: must be one of"),
        (
            {"bath": [{"kind": "lead", "coupling": 1}], "start.filling": 0.5},
            "bath.0.mu: is missing",
        ),
        ({"lattice.vectors": [[0]]}, "lattice.vectors: must be independent"),
        (
            {"drive": [{**STEP, "coupling": "bias", "bath": 0}]},
            "drive.0.bath: must be the index of",
        ),
        ({"model.U": 1}, "either [model] and [pulse], or a [lattice]"),
    ],
)
def test_a_bad_model_is_refused_with_its_entry(changes, words):
    with pytest.raises(InputError, match=re.escape(words)):
        Config().updated(CHAIN).updated(changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"lattice.hoppings.0.value": 9, "lattice.spin": 2, "interaction.U": 1},
            "too coarse for the bands",
        ),
        (
            {"drive": [{**STEP, "shape": "gaussian", "center": 4, "width": 1, "frequency": 9}]},
            "for drive.0",
        ),
        ({"lattice.onsite": [10, 10]}, "every state empty"),
    ],
)
def test_warnings(changes, words):
    assert [words in text for text in check_config(Config().updated(CHAIN).updated(changes))] == [
        True
    ]


@pytest.mark.parametrize("name", ["cluster", "square", "graphene", "bethe", "cooling"])
def test_presets_equal_their_files_and_their_export(name):
    config = load_config(ROOT / "sessions" / f"{name}.toml", None, [])
    assert (ROOT / "sessions" / f"{name}.toml").samefile(PRESET_FILES[name])
    assert config == preset(name) == Config().updated(tomllib.loads(config.to_toml()))
    assert not check_config(config)


HR = {
    (0, 0, 0): [[10, 0.2j], [-0.2j, 11]],
    (1, 0, 0): [[-2, 0.4], [0, 1]],
    (-1, 0, 0): [[-2, 0], [0.4, 1]],
}


def write_wannier(name="w_hr.dat"):
    """With the weights 1, 2 and 2."""
    tb, lines = name.endswith("_tb.dat"), ["written by hand"]
    lines += ["2 1 0", "0 3 0", "0 0 4"] * tb + ["2", "3", "1 2 2"]
    pairs = [(m, n) for n in (0, 1) for m in (0, 1)]
    for cell, h in HR.items():
        where = " ".join(map(str, cell))
        rows = [f"{m + 1} {n + 1} {h[m][n].real:.6f} {h[m][n].imag:.6f}" for m, n in pairs]
        lines += ["", where, *rows] if tb else [f"{where} {row}" for row in rows]
    for cell in HR if tb else ():
        lines += ["", " ".join(map(str, cell))]
        lines += [f"{m + 1} {n + 1} {0.5 * m * n * (cell[0] == 0)} 0 0 0 0 0" for m, n in pairs]
    Path(name).write_text("\n".join(lines) + "\n")
    return name


def wannier_system(name):
    return system_of(Config().updated({"lattice": {"grid": [5], "wannier90": name}}))


@pytest.mark.parametrize("name", ["w_hr.dat", "w_tb.dat"])
def test_wannier90_files(name):
    system, wave = wannier_system(write_wannier(name)), np.exp(2j * np.pi / 5)
    expected = sum(np.array(h) * wave ** cell[0] / (1 + abs(cell[0])) for cell, h in HR.items())
    assert np.allclose(system.bare[1], expected)
    if name == "w_tb.dat":
        assert np.allclose(system.lattice.positions, [[0], [0.25]])
        assert np.allclose(system.lattice.vectors, [[2, 1, 0]])
    whole = Path(name).read_text()
    for length in (20, whole.index("\n", len(whole) // 2) + 1, len(whole) - 12):
        Path(name).write_text(whole[:length])
        with pytest.raises(InputError, match=r"lattice\.wannier90: .*truncated"):
            wannier_system(name)


def test_wannier90s_shifts_are_averaged():
    entries = [
        f"{R} 0 0 {m} {n}\n" + (f"2\n0 0 0\n{R} 0 0" if R and m == n == 1 else "1\n0 0 0")
        for R in (0, 1, -1)
        for m in (1, 2)
        for n in (1, 2)
    ]
    Path("w_wsvec.dat").write_text("\n".join(["## shifts", *entries]))
    k = 2 * np.pi / 5
    assert wannier_system(write_wannier()).bare[1, 0, 0] == pytest.approx(
        10 - np.cos(k) - np.cos(2 * k)
    )


def test_a_session_holds_its_files_and_resumes_on_other_ranks():
    Path("in").mkdir()
    write_wannier("in/w_hr.dat")
    Path("in/f.csv").write_text("t;f\n0;0\n1;0,3\n2;0,1\n3;0\n")
    Path("in/m.toml").write_text(
        '[lattice]\ngrid = [3]\nspin = 2\nwannier90 = "w_hr.dat"\n[interaction]\nU = 1\n'
        '[start]\nfilling = 0.4\nbeta = 3\n[[drive]]\ncoupling = "peierls"\ndirection = [1]\n'
        'shape = "table"\nfile = "f.csv"\n[solver]\nt_max = 2\n[extrapolation]\nmethod = "none"\n'
    )
    cli("run", "in/m.toml", "-o", "a.h5", "--ranks=1")
    Path("in").rename("gone")
    cli("resume", "a.h5", "--set=solver.t_max=6", "--ranks=2")
    cli("export", "a.h5", "-o", "a.toml")
    cli("run", "a.toml", "-o", "b.h5", "--ranks=1")
    assert difference("a.h5", "b.h5") < 1e-12
    with open_session("a.h5") as s:
        omega, spectrum = s.spectrum("total")
        assert 8 < omega[spectrum[0].argmax()] < 13 and s.grid.energy_zero > 9


@pytest.mark.parametrize("compression", [0, 1e-5])
@pytest.mark.slow
def test_two_ranks_share_a_cluster(compression):
    values = {
        **tomllib.loads((ROOT / "sessions" / "cluster.toml").read_text()),
        "solver.compression": compression,
    }
    values["extrapolation"] = {"method": "none"}
    alone = make_session("b.h5", {**values, "solver.t_max": 9})  # first, to compile only once
    make_session("a.h5", {**values, "solver.t_max": 4}, ranks=2)
    cli("resume", "a.h5", "--set=solver.t_max=9", "--ranks=3")
    assert difference("a.h5", alone) < 1e-12


def test_a_hamiltonian_built_in_a_loop_from_arrays():
    blocks = {(R,): np.array([[0.5**R, 0.1j * R], [0.1j * R, -1.0]]) for R in np.arange(3)}
    lattice = {"grid": np.array([5]), "hamiltonian": blocks}
    with kbetui.run(
        {"lattice": lattice, "start": {"occupations": np.array([1, 0.25])}, **SHORT}, ranks=1
    ) as s:
        wave = np.exp(1j * s.momenta[2, 0])
        outward = blocks[1,] * wave + blocks[2,] * wave**2
        levels, states = np.linalg.eigh(blocks[0,] + outward + outward.conj().T)
        turn = (states * np.exp(-3j * levels)) @ states.conj().T
        assert np.allclose(s.green("lesser", 30, 0)[2], 1j * turn * [1, 0.25], atol=1e-10)


def test_a_sweep_over_a_drive():
    flags = ["--set=solver.t_max=1", "--vary=drive.0.amplitude=0.5,1.5", "--ranks=1"]
    cli("sweep", HONEYCOMB, *flags, "-o", "grid")
    assert info("grid/drive.0.amplitude=1.5.h5")["config"]["drive"][0]["amplitude"] == 1.5
    assert "drive.0.amplitude" in cli("compare", *Path("grid").glob("*.h5"), "--charts=all").stdout


def test_paths_through_the_zone():
    square, graphene = (system_of(preset(name)).lattice for name in ("square", "graphene"))
    assert [name for _, name in along_path(square).names] == list("\u0393XM\u0393")
    assert square.indices[along_path(square, "x:0.5,0.25").indices].tolist() == [
        [4, 0],
        [4, 1],
        [4, 2],
    ]
    axis = along_path(graphene)
    at_k = graphene.momenta[[axis.indices[int(axis.names[1][0])]]]
    assert axis.names[1][1] == "K" and np.allclose(graphene.hamiltonian(graphene.waves(at_k)), 0)


@pytest.mark.parametrize(
    ("name", "changes", "shown"),
    [
        ("cluster", {}, "Double occupancy"),
        ("square", {"lattice.grid": [4, 4]}, "Occupation n_0(k) of the orbital at t="),
        ("graphene", {"lattice.grid": [3, 3], "extrapolation.method": "auto"}, "G<AA"),
        ("bethe", {}, "Distribution, probe at"),
        (
            "cooling",
            {"lattice.grid": [6], "drive.0.center": 2, "extrapolation.method": "auto"},
            "A bath exchanges energy",
        ),
    ],
)
@pytest.mark.slow
def test_extrapolation_charts_export_and_replay(run, name, changes, shown):
    make_session(
        "a.h5", preset(name).updated({**changes, "solver.t_max": 8, "extrapolation.t_max": 12})
    )
    for view in range(4):
        out = (
            run("replay", "a.h5")
            if view == 3
            else run("view", "a.h5", "--charts=all", f"--at=v={view}")
        )
        assert "n_v" not in out and (view or shown in out)
    run("export", "a.h5", "--chart=bands", "--at=v=3", "-o", "a.svg")
    run("export", "a.h5", "-o", "g.h5")
    run("import", "g.h5", "-o", "back.h5")
    with open_session("a.h5") as s, open_session("back.h5") as back:
        assert np.allclose(back.green("greater", 70, 9), s.green("greater", 70, 9))
        parts = sum(s.spectrum("total", orbital=name)[1] for name in s.grid.orbital_names)
        assert np.allclose(parts, s.spectrum("total")[1])


def test_the_empty_spectrum_of_one_orbital_under_the_mirror(fitted_file):
    with open_session(fitted_file) as s:
        times = np.arange(s.points)
        entries = s.extended.entry_lines(1, 2, 0, 0, times, times)
        by_hand = -(entries * (times[:, None] + times < s.points)).sum(axis=0)
        flat = s.fit_config.updated({"spectrum.sigma": 1e9})
        assert np.allclose(s.spectral_sums("empty", 0, flat)[2, 1:], by_hand[1:])


@pytest.mark.slow
def test_the_response_of_two_levels_and_of_free_carriers():
    long = {"solver.t_max": 40, "extrapolation.method": "none"}
    kick = {**STEP, "shape": "delta", "amplitude": 1e-3, "matrix": [[0, 1], [1, 0]]}
    atom = {"lattice": {"grid": [], "orbitals": 2, "onsite": [-1, 1]}, "drive": [kick]}
    with kbetui.run({**atom, **long}, ranks=1) as s:
        omega, chi = s.response()
        z = omega + 0.15j
        assert np.allclose(chi[omega < 4], (4 / (4 - z**2))[omega < 4], atol=0.03)
        assert find_chart("absorption", [s]).build(s, Selection()).table.rows[0][
            0
        ] == pytest.approx(2, abs=0.02)
    metal = {"grid": [6], "orbitals": 1, "hoppings": [{**BOND, "b": 0}]}
    probe = {"coupling": "peierls", "direction": [1], "shape": "step", "amplitude": 1e-3}
    with kbetui.run({"lattice": metal, "drive": [probe], **long}, ranks=1) as s:
        omega, sigma = s.response()
        drude = 1j * (2 + 4 * np.cos(np.pi / 3)) / 6 / (omega + 0.15j)
        assert np.allclose(sigma[omega < 3], drude[omega < 3], rtol=0.01)
