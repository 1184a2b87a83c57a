"""Units as people spell them, in a config and above a table."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import constants as c

from kbetui import InputError
from kbetui.common.units import measured, split_unit
from kbetui.config import drive_file
from kbetui.config.files import load_config
from kbetui.config.schema import Config

FS = 1e-15 * c.e / c.hbar
HARTREE, BOHR = c.value("Hartree energy in eV"), 1e10 * c.value("Bohr radius")
SPELLINGS = {
    "length": {"2 Bohr": 2 * BOHR, "2 Angstrom": 2, "2 \u212b": 2, "2 Ang": 2, "2 a.u.": 2 * BOHR}
    | {"2 pm": 0.02, "1/3 nm": 10 / 3, "2 ANGSTROM": 2},
    "energy": {
        "2 Hartree": 2 * HARTREE,
        "2 au": 2 * HARTREE,
        "2 mRy": 1e-3 * HARTREE,
        "2 \u00b5eV": 2e-6,
    }
    | {
        "2 mev": 2e-3,
        "2 Rydberg": HARTREE,
        "2 J": 2 / c.e,
        "2 MeV": None,
        "2 Me V": None,
        "2 K": None,
    },
    "field": {"2 V/cm": 2e-8, "2 GV/m": 0.2, "2 mv/cm": 0.02, "2 MV / cm": 0.02, "2 V/\u212b": 2}
    | {"2 MV cm-1": 0.02, "2 V\u00b7nm\u207b\u00b9": 0.2, "2 a.u.": 2 * HARTREE / BOHR},
    "beta": {"20 mK": c.e / c.k / 0.02, "300 Kelvin": c.e / c.k / 300, "2 eV^-1": 2}
    | {"25 \u00b0C": c.e / c.k / 298.15},
    "frequency": {"2 GHz": 2e9 * c.h / c.e, "2 rad/fs": 2 / FS, "2 1/cm": 200 * c.h * c.c / c.e}
    | {"2 \u00b5m": c.h * c.c / c.e / 2e-6, "2 micron": c.h * c.c / c.e / 2e-6},
    "time": {"2 s": 2e15 * FS, "2 FS": 2 * FS, "2 a.u.": 2 / HARTREE, "2 hbar/eV": 2, "2 eV": None},
    "angle": {"90 deg": np.pi / 2, "90\u00b0": np.pi / 2, "-pi/2": -np.pi / 2, "0.5 pi": np.pi / 2}
    | {"3\u03c0/4": 0.75 * np.pi, "90 degrees": np.pi / 2, "2*pi": 2 * np.pi, "2 percent": None},
    "intensity": {"2 TW/cm^2": 2e12, "2e9 W/cm2": 2e9, "2 GW cm\u207b\u00b2": 2e9, "2 W/m^2": 2e-4},
    "fluence": {"2 \u00b5J/cm\u00b2": 2e-3, "2 J/m^2": 0.2, "2 mJ/cm2": 2, "2 W/cm^2": None},
}


@pytest.mark.parametrize("quantity", SPELLINGS)
def test_each_spelling_has_the_value_that_the_constants_of_nature_give(quantity):
    for text, value in SPELLINGS[quantity].items():
        found = measured(*split_unit(text), quantity)
        assert found is None if value is None else found == pytest.approx(value, rel=1e-7), text
        assert found is None or measured(*split_unit(found.text), quantity) == pytest.approx(found)


def test_the_library_of_units_is_loaded_only_for_an_unusual_one():
    code = (
        "from kbetui.config.presets import preset; preset('mos2'); import sys; print(*sys.modules)"
    )
    assert "pint" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


SHEET = """[lattice]
units = "ev-angstrom"
grid = [3]
vectors = [["2.5 \u00c5"]]
orbitals = 2
positions = [[1/3], [-2/3]]
[start]
beta = "0 K"
[[drive]]
coupling = "laser"
polarisation = [1]
field = "2 MV/cm"
frequency = "0.8 \u00b5m"
duration = "2 fs"
phase = "90\u00b0"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_config_with_signs_and_fractions(encoding):
    Path("a.toml").write_bytes(SHEET.encode(encoding))
    system = load_config(Path("a.toml"), None, []).system
    assert system.lattice.positions == ((1 / 3,), (-2 / 3,)) and system.start.beta is None
    pulse = system.drive[0].shape
    assert (pulse.frequency, pulse.phase) == pytest.approx((1.549802, np.pi / 2))
    assert not [text for text in system.warnings() if "unit" in text]


@pytest.mark.parametrize(
    ("setting", "meant"),
    [("start.beta=300", "300 K"), ("drive.0.field=5", "5 MV/cm"), ("drive.0.phase=90", "90 deg")],
)
def test_a_forgotten_unit_is_warned_of(setting, meant):
    Path("a.toml").write_text(SHEET)
    assert (
        f'is "{meant}" meant' in load_config(Path("a.toml"), None, [setting]).system.warnings()[0]
    )


def with_table(text, units="ev-angstrom", **keys):
    Path("f.dat").write_text(text)
    drive = {"coupling": "dipole", "matrix": [[0, 1], [1, 0]], "shape": "table", "file": "f.dat"}
    lattice = {"grid": [], "orbitals": 2, "units": units}
    return Config().updated({"lattice": lattice, "drive": [drive | keys]}).system.drive[0].shape


TITLES = {
    (FS, 1): [
        *("t (fs),f", "TIME (FS),f", "t[fs],f", "t/fs,f", "t_fs,f", "time in fs,f", "t fs,f"),
        *("t (fs),f\n# second try", "Time,Field\nfs,eV", "Time,Field\n(fs),-", "# t (fs) f (eV)"),
        *("t(fs) f(t)", "t / fs\tf / eV", '"t, fs";"f, eV"', "t{femtoseconds}|f (arb. u.)"),
        *("# t [fs]   f [eV]\n\n# run 2", "t f\nfs eV", "Zeit (in fs);Feld", "# 1:t(fs) 2:f(eV)"),
    ],
    (FS, 1e-3): ["t (fs),f (meV)", "t fs f meV", "t_fs,f_meV", "# time in fs, energy in meV"],
    (1 / HARTREE, HARTREE): [
        "t (a.u.),f (a.u.)",
        "t [au] f [Ha]",
        "# t f\n#[hbar/H] [H]",
        "t,f\natomic units,hartree",
    ],
    (1e15 * FS, 1): ["t (s),f", "Time [seconds],f", "t/s,f"],
    (1, 1): [
        "t,f",
        "# a pulse of 10 fs at 1.5 eV\nt,f(t)",
        "# as measured",
        "t (hbar/eV),f",
        ",0,1",
    ],
}


@pytest.mark.parametrize("factors", TITLES)
def test_the_units_in_a_title_are_honoured(factors):
    for title in TITLES[factors]:
        last = 1e-14 if factors[0] > 1e9 else 2
        rows = f"0,0,0.5\n1,{last},3\n" if title[0] == "," else f"0,0.5\n{last},3\n"
        shape = with_table(f"{title}\n{rows}")
        found = shape.times[1] / last, shape.values[1] / 3
        assert found == pytest.approx(factors, rel=1e-7), title


@pytest.mark.parametrize(
    ("top", "words"),
    [
        ("t (furlongs),f", "a column is in 'furlongs'"),
        ("t (1e-15 s),f", "a column is in '1e-15 s'"),
        ("t (fs),f (MV/cm)", "a column is in 'MV/cm'"),
        ("t (fs),f\nps,eV", "the units fs and ps"),
        ("# all times are in fs\nt,f", "line 1 names the unit fs"),
        ("# Hartree atomic units", "names the unit"),
        ("# all in atomic units\n# t f", "names the unit"),
        ("# t, f in a.u.", "its time has no unit"),
        ("timeFs energyMeV", "seems to hold a unit"),
        ("t (fs),1000*f (eV)", "seems to hold a unit or a factor"),
        ("step t", "first column must be the time"),
        ("# atomic units", "unit atomic"),
        ("t (fs),f\n# f is given in meV here", "line 2 names the unit meV"),
        *(
            (row, "line 1: expected 2")
            for row in ("0,abc", "#N/A,1.5", "O,1.5", ",1.5", "0", "0,1.2.3", "0s,1V")
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(top, words):
    with pytest.raises(InputError, match=re.escape(words)):
        with_table(f"{top}\n1,0.5\n2,3\n3,4\n")


def test_a_unit_in_a_title_needs_a_model_with_units_and_counts_once():
    with pytest.raises(InputError, match="fs needs a model that declares its units"):
        with_table("t (fs),f\n1,0.5\n2,3\n", units=None)
    assert with_table("t (1/J),f (J0)\n1,0.5\n2,3\n", units=None).times == (1, 2)
    with pytest.raises(InputError, match="is a pure factor"):
        with_table("t,f (meV)\n1,0.5\n2,3\n", amplitude="1 meV")


def test_a_table_past_its_limit_is_refused_before_it_is_parsed(monkeypatch):
    monkeypatch.setattr(drive_file, "MAX_TABLE_ROWS", 3)
    assert len(with_table("t,f\n\n1,0\n2,0\n3,0\n").times) == 3
    with pytest.raises(InputError, match="has 4 rows; the limit is 3"):
        with_table("1,0\n2,0\n3,junk\n4,0\n")


def test_a_footer_counts_and_two_decimal_marks_are_refused():
    with pytest.raises(InputError, match="line 3 names the unit fs"):
        with_table("1,0.5\n2,3\n# all times are in fs\n")
    for rows in ("1.0\t850.5\n2.0\t1,250\n", "1,0;850,5\n2,0;1.250\n"):
        with pytest.raises(InputError, match=r"line 2: 1.250 is ambiguous"):
            with_table(rows)
