import csv
import re
from pathlib import Path

import numpy as np
import pytest

from kbetui.config.problem import solver_points
from kbetui.config.schema import Config
from kbetui.events import Stepped
from kbetui.jobs.checks import check_config
from kbetui.jobs.job import Launch
from kbetui.studies import paper
from kbetui.studies.sweep import sweep_detached
from support import ENDLESS, TINY, cli, logged, sets, wait_for
from terminal import Terminal


def test_a_sweep_runs_its_grid_once_and_sessions_compare():
    sweep = ["sweep", *sets(TINY), "--ranks=1", "-o", "grid", "--vary=model.U=0,1"]
    assert "4 to run" in cli(*sweep, "--vary=pulse.intensity=0.5:1.5:2").stdout
    written = {path: path.stat().st_mtime_ns for path in Path("grid").glob("*.h5")}
    assert "2 to run, 4 skipped" in cli(*sweep, "--vary=pulse.intensity=0.5:1.5:3").stdout
    assert all(path.stat().st_mtime_ns == time for path, time in written.items())
    with open("grid/summary.csv") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["n_c"]) for row in rows] == pytest.approx(
        np.tile(np.sin([0.25, 0.5, 0.75]) ** 2, 2)
    )
    assert (
        "model.gap" in cli(*sweep, "--vary=pulse.intensity=0.5", "--set=model.gap=2", code=2).stderr
    )

    out = cli("compare", *sorted(written)[:2], "--charts=occupations").stdout
    assert out.split()[:3] == ["session", "pulse.intensity", "solved"]
    assert "intensity = 1.5 n_c" in out


def test_a_failing_point_does_not_stop_the_others():
    out = cli(
        "sweep", *sets({**TINY, "pulse.intensity": 1.5}), "--ranks=1", "--vary=model.U=30,1", code=1
    )
    assert "diverge" in out.stdout and "complete" in out.stdout and "1 point failed" in out.stderr


@pytest.mark.parametrize(
    "axis", ["model.U=1,x", "model.U=", "model.U=1:2", "model.u2=1", "solver.t_max=3,0.1"]
)
def test_a_bad_grid_is_refused_whole(axis):
    assert axis[:6] in cli("sweep", *sets(TINY), "--vary", axis, code=2).stderr
    assert not list(Path().iterdir())


def test_the_papers_runs_solve_exactly_the_window_that_they_fit():
    for config in paper.experiments().values():
        settings = config.extrapolation
        assert not check_config(config)
        assert solver_points(config) == (settings.m1 + settings.m2 - 1 if settings.m1 else 500)


@pytest.mark.slow
def test_attach_finds_a_detached_sweep_and_stops_it():
    folder = Path("sessions/scan")
    folder.mkdir(parents=True)
    process = sweep_detached(Config().updated(ENDLESS), ["model.U=1,2"], folder, Launch(1))
    try:
        wait_for(lambda: logged(folder / "model.U=1.0.h5", Stepped))
        assert re.search("0 of 2 runs.*running", cli("attach", "--status").stdout, re.DOTALL)
        with Terminal("attach") as terminal:
            terminal.read(60, b"sweep: 0 of 2 done")
        assert "has stopped" in cli("attach", str(folder), "--stop").stdout
        assert process.wait(60) == 1 and not (folder / "model.U=2.0.h5").exists()
        assert "no run is going" in cli("attach", str(folder), "--stop", code=2).stderr
    finally:
        process.terminate()
