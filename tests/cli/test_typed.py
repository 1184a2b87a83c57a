"""What people type at the command line and in Python."""

from pathlib import Path

import numpy as np
import pytest

import kbetui
from kbetui import InputError
from support import TINY, sets


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ("0,5,1,5", "write 0.5,1.5"),
        ("0,05", "write 0.05"),
        ("1.0,1", "twice"),
        ("0:pi:3", "not 'pi'"),
    ],
)
def test_doubtful_sweep_values(run, values, words):
    assert words in run("sweep", f"--vary=model.U={values}", "--dry-run", code=2)


def test_whole_sweep_values_in_order_are_plain(run):
    assert run("sweep", "--vary=model.U=0,1,2,3", "--dry-run").count(".h5") == 4


@pytest.mark.parametrize(
    ("key", "hint"),
    [
        ("I", "pulse.intensity?"),
        ("pulse.intensty", "pulse.intensity?"),
        ("xyz", "the sections are"),
    ],
)
def test_unknown_keys(run, key, hint):
    assert hint in run("run", f"--set={key}=1.5", code=2)


@pytest.mark.parametrize(
    "values",
    [
        {"pulse.amplitude": 0.3},
        {"pulse.intensity": 1, "pulse.shape": "gaussian"},
        {"extrapolation.d1": 4, "extrapolation.method": "none"},
        {"extrapolation.strip": 4, "extrapolation.method": "ft"},
    ],
)
def test_a_key_without_effect_warns(run, values):
    assert f"{next(iter(values))} has no effect" in run("submit", *sets(values), "--dry-run")


def test_numbers_given_to_functions():
    series = np.exp(1j * np.arange(99))
    assert kbetui.hodmd(series, 0.1, 20.0).frequencies == pytest.approx([10])
    for call, words in [
        (lambda: kbetui.hodmd(series, 0.1, 2.5), "d: must be a whole number"),
        (lambda: kbetui.hodmd(["a"], 0.1), "array of numbers"),
        (lambda: kbetui.run(TINY, ranks="two"), "ranks: must be a whole number"),
        (lambda: kbetui.run([1]), "a file or a mapping"),
        (lambda: kbetui.extrapolate(np.eye(30) * 1j, None, 9), "dt: must be a number"),
    ]:
        with pytest.raises(InputError, match=words):
            call()


def test_a_tilde_is_the_home_folder(run, monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").absolute()))
    kbetui.run(TINY, output="~/a.h5", ranks=1).close()
    run("export", "~/a.h5", "--output=~/a.toml")
    with kbetui.run("~/a.toml", output="~/b.h5", ranks=1), kbetui.open_session("~/b.h5") as s:
        assert s.config.model.nk == 4
    assert [path.name for path in Path().iterdir()] == ["home"]


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("U=2", "model.U or interaction.U?"),
        ("drives=[]", "did you mean drive?"),
        ("drive.0.shape=gauss", "did you mean gaussian?"),
        ("lattice.hoppings.0.value=1+2xj", "a number or [re, im]"),
        ("lattice.grid=[4, 4]", "lattice.hoppings.0.cell: needs 2"),
    ],
)
def test_a_slip_in_a_lattice_model_gets_its_remedy(run, assignment, words):
    assert words in run("run", "--preset=cooling", f"--set={assignment}", code=2)


@pytest.mark.parametrize(
    ("assignment", "words"),
    [
        ("bath.0.orbitals=[]", "bath.0 has no effect"),
        ("drive.0.direction=[0]", "drive.0 has no effect"),
        ("interaction.self_energy=none", "interaction.U has no effect"),
        ('drive=[{coupling="interaction", shape="step", amplitude=1}]', "no interaction to scale"),
    ],
)
def test_a_part_of_a_model_without_effect_warns(run, assignment, words):
    free = ["--set=interaction.U=0"] if "coupling" in assignment else []
    assert words in run("submit", "--preset=cooling", f"--set={assignment}", *free, "--dry-run")


def test_a_sweep_over_lists(run):
    out = run("sweep", "--preset=square", "--vary=lattice.grid=[4, 4],[6,2]", "--dry-run")
    assert "lattice.grid=[4,4].h5" in out and "lattice.grid=[6,2].h5" in out
