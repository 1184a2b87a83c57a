"""Real ranks under mpiexec."""

import os
from pathlib import Path

import pytest

from support import SMALL, TINY, cli, difference, info, make_session, processes_of, sets


@pytest.mark.parametrize(
    ("values", "rank_counts"),
    [
        ({"model.nk": 8}, (2, 3, 7)),
        ({"model.nk": 5, "model.hopping_v": 0.5, "pulse.shape": "gaussian"}, (2,)),
        ({"model.nk": 1}, (2,)),
        ({"model.hopping_c": 0.5, "solver.t_max": 14, "solver.compression": 1e-5}, (2,)),
    ],
)
def test_any_rank_count_gives_the_same_solution(values, rank_counts):
    alone = make_session("1.h5", {**TINY, **values})
    for ranks in rank_counts:
        assert difference(alone, make_session(f"{ranks}.h5", {**TINY, **values}, ranks)) < 1e-12


def test_ranks_share_the_extrapolation(fitted_file):
    shared = make_session("a.h5", {**SMALL, "extrapolation.reference": True}, ranks=3)
    assert difference(fitted_file, shared) < 1e-12
    reports = [info(path)["extrapolation"] for path in (fitted_file, shared)]
    for name in ("estimate", "true_error"):
        assert reports[0][name]["overall"] == pytest.approx(reports[1][name]["overall"], rel=1e-9)


def test_without_mpi_one_rank_runs_and_says_so():
    environment = {**os.environ, "MPI4PY_LIBMPI": "/nonexistent/libmpi.so"}
    out = cli("run", *sets(TINY), "--ranks=2", "-o", "a.h5", env=environment).stdout
    assert "no MPI was found" in out and "one rank, without MPI" in out
    assert "none found" in cli("doctor", env=environment, code=1).stdout


@pytest.fixture
def separate_jobs():
    script = Path("mismatched.sh").absolute()
    script.write_text('#!/bin/sh\n"$@" &\n"$@"\nwait\n')
    script.chmod(0o755)
    return script


def test_a_launcher_that_starts_separate_jobs_is_caught(separate_jobs):
    out = cli(
        "run", *sets(TINY), "--ranks=2", "--launcher", separate_jobs, "-o", "out/a.h5", code=1
    )
    assert "separate one-rank jobs" in out.stderr
    assert not list(Path("out").iterdir())
    assert "fix: pass --launcher" in cli("doctor", "--launcher", separate_jobs, code=1).stdout


def test_doctor_runs_a_real_trial():
    assert "2 ranks started and exchanged data" in cli("doctor").stdout


def test_divergence_stops_every_rank_and_names_the_cause():
    values = {**TINY, "model.U": 8, "pulse.intensity": 1.5, "solver.t_max": 50}
    out = cli("run", *sets(values), "--ranks=2", "-o", "a.h5", code=1)
    assert "diverges at t =" in out.stderr and "too coarse for U" in out.stdout
    assert not processes_of("a.h5")
    assert not list(Path().iterdir())


def test_files_in_the_working_folder_shadow_nothing():
    for name in ("solver.py", "mpi4py.py", "numba.py"):
        Path(name).write_text("raise SystemExit('shadowed')")
    assert info(make_session("a.h5", TINY, ranks=2))["status"] == "complete"
