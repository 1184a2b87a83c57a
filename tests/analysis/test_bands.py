"""Observables with their errors, against dense solves at a third of the step."""

import csv
from pathlib import Path

import numpy as np
import pytest

import kbetui
from kbetui import InputError, open_session
from support import cli, finer_solve, make_session, pumped_chain


@pytest.fixture(scope="module")
def pumped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bands")
    values = {"solver": {"dt": 0.15, "t_max": 18}, "extrapolation.t_max": 36}
    path = make_session(
        folder / "run.h5", pumped_chain(4, **values, **{"extrapolation.method": "auto"})
    )
    with open_session(path) as s, open_session(finer_solve(s.config, 36, folder / "f.h5")) as truth:
        yield s, truth


@pytest.mark.parametrize("name", ["current", "energy", "double_occupancy"])
def test_the_bands_hold_the_truth_and_say_something(pumped, name):
    session, truth = pumped
    series = session.observable(name)
    exact = np.column_stack([getattr(truth.observables, name)[::3]])
    apart, solved = np.abs(series.values - exact), slice(session.solved_points)
    assert series.values.shape == exact.shape and (apart <= series.errors + 1e-9).all()
    assert series.errors[solved].max() < 5 * apart[solved].max()
    assert series.errors.max() < 0.5 * np.ptp(exact)


def test_a_charts_exports_carry_its_band(pumped, run):
    session, _ = pumped
    for suffix in ("csv", "npz", "svg"):
        run("export", session.path, "--chart=current", "-o", f"j.{suffix}")
    errors = session.observable("current").errors[:, 0]
    rows = csv.DictReader(Path("j.csv").read_text().splitlines())
    assert [float(row["error"]) for row in rows] == errors.tolist()
    assert np.array_equal(np.load("j.npz")["error0"], errors)
    assert "PolyCollection" in Path("j.svg").read_text()


def test_one_fit_that_strays_does_not_widen_a_band():
    values = {
        "lattice": {"grid": [], "orbitals": 1, "onsite": [0.5]},
        "start.occupations": [1],
        "bath": [{"kind": "lead", "coupling": 0.7, "bandwidth": 20, "mu": 0, "beta": 10}],
        "solver": {"dt": "auto", "t_max": 12},
        "extrapolation.t_max": 30,
    }
    with open_session(make_session("a.h5", values)) as session:
        assert session.observable("occupations").errors.max() < 0.02
        with pytest.raises(InputError, match="needs a lattice"):
            session.observable("current")


def test_nothing_is_promised_past_a_drive_that_was_not_solved():
    values = {"solver.t_max": 5, "extrapolation.t_max": 12, "extrapolation.method": "auto"}
    with kbetui.run(
        pumped_chain(8, **values), output="a.h5", ranks=1, on_event=lambda _: None
    ) as s:
        errors = s.observable("energy").errors
        assert np.isinf(errors[s.solved_points :]).all() and errors[: s.solved_points].max() < 1e-3
        with pytest.raises(InputError, match="must be one of occupations"):
            s.observable("heat")
    assert "Nothing can be said" in " ".join(cli("view", "a.h5", "--charts=energy").stdout.split())
