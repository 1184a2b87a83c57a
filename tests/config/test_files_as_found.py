"""Configs, tables and Wannier90 files as people have them."""

import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from kbesolver import Hopping, Lattice, System, Waveform
from kbesolver.observables import Meter
from kbetui import InputError
from kbetui.config.files import load_config
from kbetui.config.schema import Config
from kbetui.jobs.checks import check_config

CHAIN = {
    "lattice": {
        "grid": [4],
        "orbitals": 1,
        "hoppings": [{"a": 0, "b": 0, "cell": [1], "value": -1}],
    },
    "solver.t_max": 10,
    "extrapolation.method": "none",
}
FIELD = {"coupling": "peierls", "direction": [1]}
ROWS = "-1 0 0 1 1 -1.0 0.0\n0 0 0 1 1 0.5 0.0\n1 0 0 1 1 -1.0 0.0\n"
HR = "a chain\n1\n3\n1 1 1\n" + ROWS
DIMER = (
    "a dimer\n2\n3\n1 1 1\n-1 0 0 1 2 -0.5 0\n0 0 0 2 1 -1 0\n0 0 0 1 2 -1 0\n1 0 0 2 1 -0.5 0\n"
)
TB = """a dimer, without its zeros
3 0 0
0 4 0
0 0 5
2
3
1 1 1
-1 0 0
1 2 -0.5 0.12345678-101
0 0 0
2 1 -1 0
1 2 -1 0
1 0 0
2 1 -5d-1 0
-1 0 0
0 0 0
2 2 1.2 0 0 0 0 0
1 0 0
"""
WIN = "Begin Unit_Cell_Cart\nbohr ! a comment\n5.669178 0 0\n0 4 0\n0 0 5\nEnd Unit_Cell_Cart\n"


def with_files(files, before=None, **keys):
    for name, text in files.items():
        Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    lattice = {"grid": [4], "wannier90": next(iter(files)), **keys}
    return (before or Config()).updated({"lattice": lattice, "extrapolation.method": "none"})


def levels(config):
    system = config.system.built
    return np.linalg.eigvalsh(system.bare)[system.unfolding].ravel()


def with_table(text):
    Path("f.dat").write_text(text)
    return Config().updated({**CHAIN, "drive": [{**FIELD, "shape": "table", "file": "f.dat"}]})


@pytest.mark.parametrize(
    ("text", "onsite"),
    [
        (HR.replace("\n1\n3\n", "\n1 ! orbitals\n# and now\n3 # cells\n"), 0.5),
        (HR.replace("0 0 0 1 1 0.5 0.0\n", ""), 0),
        (
            HR.replace("1 1 1\n", "2 1 2\n")
            .replace("0 0 0 1 1 0.5 0.0\n", "")
            .replace("-1.0", "-2"),
            0,
        ),
        (HR.replace("0.5 0.0", "0.5-0.1234-101").replace("\n", "\r\n"), 0.5),
        (gzip.compress(HR.encode(), mtime=0), 0.5),
    ],
    ids=["comments", "no zeros", "weights", "fortran", "gzip"],
)
def test_an_ordinary_file_is_read(text, onsite):
    assert np.allclose(levels(with_files({"a_hr.dat": text})), onsite + np.array([-2, 0, 2, 0]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HR + ROWS, "R = (-1, 0, 0), m = 1, n = 1 comes twice"),
        (HR.replace("0.5", "NaN"), "line 6 has 'NaN'"),
        (HR.replace("0.5", "*****"), "line 6 has '*****'"),
        (gzip.compress(HR.encode(), mtime=0)[:30], "cannot be unpacked"),
        ("large\n80\n3000\n" + "1 " * 3000 + "\nnothing here is read", "80 orbitals; the limit"),
        ("large\n16\n90000\n", "hoppings; the limit"),
    ],
    ids=range(6),
)
def test_a_bad_file_is_refused_with_its_cause(text, words):
    with pytest.raises(InputError, match=re.escape(words)):
        with_files({"a_hr.dat": text})


def test_a_file_that_is_cut_in_its_last_positions_is_refused():
    cells = "-1 0 0", "0 0 0", "1 0 0"
    blocks = [f"{cell}\n1 1 {values}\n" for values in ("1 0", "1 0 0 0 0 0") for cell in cells]
    whole = "c\n3 0 0\n0 4 0\n0 0 5\n1\n3\n1 1 1\n" + "".join(blocks)
    assert with_files({"a_tb.dat": whole}).system.built.lattice.dipoles
    with pytest.raises(InputError, match="ends in its last block of positions"):
        with_files({"a_tb.dat": whole.removesuffix("1 1 1 0 0 0 0 0\n")})


def test_positions_come_from_any_file_that_has_them():
    xyz = "3\ncentres\nX 0 0 0\nX 1.2 0 0\nH 0.3 0 0\n"
    renamed = with_files({"model.txt": TB})
    with_win = with_files({"a_hr.dat": DIMER, "a_centres.xyz": xyz, "a.win": WIN})
    with_vectors = with_files({"b_hr.dat": DIMER, "b_centres.xyz": xyz}, vectors=[[3]])
    for config in (renamed, with_win, with_vectors):
        assert np.allclose(config.system.lattice.positions, [[0], [0.4]])
        assert np.allclose(levels(config), levels(renamed)) and not check_config(config)
    driven = with_files({"b_hr.dat": DIMER}).updated(
        {"drive": [{**FIELD, "shape": "step", "amplitude": 1}]}
    )
    assert re.search("cell's origin.*centres are not used", " ".join(check_config(driven)))


def test_another_file_takes_back_the_positions_of_the_first_but_not_the_users():
    first, own = (
        with_files({"a_tb.dat": TB}),
        with_files({"b_hr.dat": DIMER}, positions=[[0], [0.1]]),
    )
    assert with_files({"b_hr.dat": DIMER}, first).system.lattice.positions is None
    assert with_files({"c_hr.dat": DIMER}, own).system.lattice.positions == ((0,), (0.1,))
    assert np.allclose(with_files({"a_tb.dat": TB}, own).system.lattice.positions, [[0], [0.4]])


def test_shifts_are_found_under_any_suffix_or_else_named():
    shifts = "c\n-1 0 0 1 1\n1\n-1 0 0\n0 0 0 1 1\n1\n0 0 0\n1 0 0 1 1\n1\n1 0 0\n"
    config = with_files({"mail_hr.dat.txt": HR, "Mail_wsvec.dat.txt": shifts})
    assert np.allclose(levels(config), [-1.5, 2.5, -1.5, 2.5])
    assert not check_config(with_files({"other_hr.dat": HR}))
    Path("mail_hr.dat.txt").unlink()
    config = with_files({"other_hr.dat": HR}).updated({"lattice.grid": [6]})
    assert "Mail_wsvec.dat.txt beside other_hr.dat is not used" in check_config(config)[0]


def test_many_far_hoppings_are_summed_by_fft(monkeypatch):
    random = np.random.default_rng(0)
    bonds = [Hopping(0, 1, (n, 3 - 2 * n), random.normal() + 0.3j) for n in range(9)]
    lattice = Lattice((4, 3), [0.1, 0], bonds, shift=[0.3, 0], positions=[[0, 0], [0.2, 0.4]])
    exact = lattice.hamiltonian(lattice.waves(lattice.momenta))
    rho = System(lattice).initial_density[None]
    current = Meter(System(lattice), 1).current(np.zeros(1), rho)
    monkeypatch.setattr("kbesolver.model.waves._LARGEST_TABLE", 0)
    assert np.allclose(System(lattice).bare, exact)
    assert np.allclose(Meter(System(lattice), 1).current(np.zeros(1), rho), current)


@pytest.mark.parametrize(
    ("times", "values"),
    [
        ([0, 1, 2, 3, 10], [0, 0, 0.3, 0, 0]),
        (range(8), [0] * 4 + [0.3] * 4),
        ([0, 1, 10], [0, 0.3, 0.3]),
    ],
)
def test_a_coarse_table_does_not_overshoot(times, values):
    drive = {**FIELD, "shape": "table", "times": list(times), "values": values}
    config = Config().updated({**CHAIN, "drive": [drive]})
    curve = config.system.built.drives[0].waveform.at(np.linspace(0, 10, 1001))[0]
    assert (
        -0.004 < curve.min() < curve.max() < 0.304
        and "too coarse for a smooth" in check_config(config)[0]
    )


@pytest.mark.parametrize("step", [0.45, 0.3, 0.05])
@pytest.mark.parametrize("center", [0.1, 5])
def test_a_sampled_pulse_keeps_its_plain_spline(step, center):
    times, dense = np.arange(0, 10, step), np.linspace(0, 9.5, 500)
    values = Waveform("gaussian", 1, center, 1.2, 2, 0.3).at(times)[0]
    found = Waveform("table", times=times, values=values).at(dense)[0]
    assert np.array_equal(found, CubicSpline(times, values)(dense))


@pytest.mark.parametrize(
    "text", [",t,f\n0,0,0.5e-100\n1,0.5,0.2\n2,1,0\n", "3 rows\n0 0.5-100\n0.5 0.2\n1 0\n"]
)
def test_an_ordinary_table_is_read(text):
    form = with_table(text).system.built.drives[0].waveform
    assert (form.times, form.values) == ((0, 0.5, 1), (0.5e-100, 0.2, 0))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,f\n0,n/a\n1,0.2\n2,0.1\n3,0\n", "line 2: expected 2 numbers"),
        ("t,f\n0,\n1,0.2\n2,0.1\n3,0\n", "line 2: expected 2 numbers"),
        ("O.0 0.1\n1 0.2\n2 0\n", "line 1: expected 2 numbers"),
        ("# t f\n0 0\n2 0.1\n1 0.2\n", "line 4: the time is no later"),
        ("0 0\n1 nan\n2 0\n", "line 2: a number is not finite"),
    ],
)
def test_a_bad_table_names_its_line(text, words):
    with pytest.raises(InputError, match=words):
        with_table(text)


@pytest.mark.parametrize(
    ("drive", "words"),
    [
        ({"shape": "table", "times": [0, 2, 4], "values": [0, 0.2, 0.3]}, "f stays at 0.3"),
        ({"shape": "gaussian", "amplitude": 1, "center": 40, "width": 1}, "only after the last"),
        ({"shape": "gaussian", "amplitude": 1, "center": 100, "width": 30}, "peaks at t = 100"),
        ({"shape": "ramp", "amplitude": 1, "center": 40, "width": 1}, "only after the last"),
        ({"shape": "table", "times": [20, 21, 22], "values": [0, 0.1, 0]}, "only after the last"),
    ],
)
def test_a_drive_that_hardly_does_what_was_meant(drive, words):
    (warning,) = check_config(Config().updated({**CHAIN, "drive": [FIELD | drive]}))
    assert warning.startswith("drive.0") and words in warning


def from_toml(text):
    Path("a.toml").write_text("[lattice]\ngrid = [4]\norbitals = 1\n" + text)
    return load_config(Path("a.toml"), None, [])


def test_short_and_complex_numbers_inside_brackets():
    bonds = "{a=0, b=0, cell=[1], value=-.5}, # not 1d-3,\n{a=0, b=0, cell=[2], value=1+2j}"
    config = from_toml(f"onsite = [1d-3]\nhoppings = [{bonds}]")
    assert [bond.value for bond in config.system.lattice.hoppings] == [-0.5, 1 + 2j]
    assert config.system.lattice.onsite == (1e-3,)
    assert config.updated({"lattice.onsite": "[2.]"}).system.lattice.onsite == (2,)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[start]\nbeta = 5\nBeta = 50", "is set twice, as start.beta and as start.Beta"),
        ("[[bath]]\nkind = 'bethe'\n[[Bath]]\nkind = 'bethe'", "twice, as bath and as Bath"),
        ("[[hoppings]]\na = 0", "write [[lattice.hoppings]]"),
        ("[interaction]\nU = 1", "if the orbitals are spinors already"),
        ("hoppings = [" + "{a=0}," * 200_001 + "]", "has 200001 entries; the limit"),
        ("[[drive]]\n" * 1001, "has 1001 entries; the limit is 1000"),
    ],
    ids=range(6),
)
def test_a_bad_config_is_refused_with_its_cause(text, words):
    with pytest.raises(InputError) as caught:
        from_toml(text)
    assert words in caught.value.describe()


def test_a_plain_key_in_two_spellings_is_refused():
    with pytest.raises(InputError, match="is set twice"):
        Config().updated({"solver": {"dt": 0.1, "DT": 0.2}})
