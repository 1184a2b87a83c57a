"""Real ranks under mpiexec."""

import ctypes
import fcntl
import os
import shutil
import socket
import struct
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from kbetui import open_session
from kbetui.config.schema import Config
from kbetui.events import Ended, Started
from kbetui.jobs import launcher
from kbetui.jobs.follower import once_visible
from support import (
    COMMAND,
    FIXTURES,
    OPEN_MPI,
    SMALL,
    TINY,
    cli,
    difference,
    info,
    make_session,
    planted,
    processes_of,
    sets,
)


@pytest.mark.parametrize(
    ("values", "rank_counts"),
    [
        ({"model.nk": 8}, (2, 3, 7)),
        ({"model.nk": 5, "model.hopping_v": 0.5, "pulse.shape": "gaussian"}, (2,)),
        ({"model.nk": 1}, (2,)),
        ({"model.hopping_c": 0.5, "solver.t_max": 14, "solver.compression": 1e-5}, (2,)),
    ],
)
@pytest.mark.slow
def test_any_rank_count_gives_the_same_solution(values, rank_counts):
    alone = make_session("1.h5", {**TINY, **values})
    for ranks in rank_counts:
        assert difference(alone, make_session(f"{ranks}.h5", {**TINY, **values}, ranks)) < 1e-12


@pytest.mark.parametrize(
    "changes",
    [
        {"interaction": {"U": 1, "self_energy": "gw"}},
        {"interaction.U": -2, "lattice.spin": "nambu", "start.seed": "superconductor"},
    ],
    ids=["screened", "ordered"],
)
@pytest.mark.slow
def test_ranks_share_a_thermal_start_and_do_not_change_it(changes):
    hoppings = [{"a": 0, "b": 0, "cell": cell, "value": -1} for cell in ([1, 0], [0, 1])]
    values = {
        "lattice": {"grid": [3, 3], "orbitals": 1, "spin": 2, "hoppings": hoppings},
        "start": {"state": "thermal", "beta": 5, "filling": 0.4},
        "solver": {"dt": 0.05, "t_max": 0.6, "checks": []},
        "extrapolation.method": "none",
    }
    config = Config().updated(values).updated(changes)
    # Three k are distinct, so the fourth rank has none.
    assert difference(make_session("1.h5", config), make_session("4.h5", config, 4)) < 1e-14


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


@pytest.mark.processes
def test_doctor_runs_a_real_trial():
    assert "2 ranks started and exchanged data" in cli("doctor").stdout


@pytest.mark.processes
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


BLIND = """
import os, h5py
opened = h5py.File.__init__
def open_file(self, name, *rest, **more):
    if isinstance(name, (str, os.PathLike)):
        assert os.environ["PMI_RANK"] == "0", "another rank has opened the session"
        if rest and rest[0] != "r":
            print(name, file=open("written", "a"))
    opened(self, name, *rest, **more)
h5py.File.__init__ = open_file
def audit(event, arguments):
    assert event != "open" or "a.h5" not in str(arguments[0]) or os.environ["PMI_RANK"] == "0"
sys.addaudithook(audit)
"""


@pytest.mark.slow
def test_only_rank_0_touches_the_session_and_no_temporary_name_recurs():
    values = {**SMALL, "model.nk": 4, "model.hopping_c": 0.5, "solver.compression": 1e-6}
    values |= {"solver.t_max": 7, "extrapolation.t_max": 12}
    blind, extras = planted(BLIND), ["reference=true", "scan=true", "method=fk"]
    cli("run", *sets(values), "--ranks=2", "-o", "a.h5", env=blind)
    changes = ["--set=solver.t_max=8", *(f"--set=extrapolation.{extra}" for extra in extras)]
    cli("resume", "a.h5", *changes, "--ranks=3", env=blind)
    names = Path("written").read_text().splitlines()
    assert len(names) == len(set(names)) >= 7  # a slow machine adds checkpoints
    cli("run", *sets(values), "--ranks=1", "-o", "b.h5")
    cli("resume", "b.h5", *changes, "--ranks=1")
    assert difference("a.h5", "b.h5") < 1e-10


@pytest.mark.slow
def test_a_fit_with_a_missing_part_is_not_saved():
    lossy = planted(
        "import kbetui.storage.extrapolants as m\nwhole = m.extrapolant_records\n"
        "m.extrapolant_records = lambda fit, all, single: whole(fit, all[1:], single)"
    )
    out = cli("run", *sets(SMALL), "--ranks=2", "-o", "a.h5", code=1, env=lossy)
    assert "incomplete" in out.stderr
    assert (info("a.h5")["status"], info("a.h5")["fit"]) == ("unfinished", 0)


@pytest.mark.parametrize("source", ["today", "format 1"])
@pytest.mark.slow
def test_a_fit_with_a_missing_part_is_not_read_but_can_be_redone(fitted_file, source):
    shutil.copyfile(fitted_file if source == "today" else FIXTURES / "format-1.h5", "a.h5")
    with h5py.File("a.h5", "r+") as file:
        models = file[f"results/{len(file['results'])}/models"]
        del models[next(iter(models))]
    assert "lacks" in cli("info", "a.h5", code=2).stderr
    cli("extrapolate", "a.h5", "--ranks=1")
    assert info("a.h5")["verdict"]


def test_completion_on_another_node_waits_for_its_file(fitted_file):
    with open_session(fitted_file) as session:
        started = replace(next(e for e in session.events if isinstance(e, Started)), host="other")
    ended, later = Ended("complete"), replace(started, job="a later job")
    assert once_visible(ended, started, fitted_file, 0) == ended
    assert once_visible(ended, later, fitted_file, 0) is None
    assert "does not see" in once_visible(ended, later, fitted_file, 100).message


def test_copies_of_kbetui_under_mpiexec_are_refused():
    command = [launcher.find_mpiexec(), "-n", "2", *COMMAND, "run", *sets(TINY)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert "leave mpiexec out and pass --ranks 2" in done.stderr


def on_loopback_alone():
    """Open MPI's mpiexec listens on every address, so it gets a network that has only one."""
    assert ctypes.CDLL(None).unshare(0x40000000) == 0
    with socket.socket() as handle:
        fcntl.ioctl(handle, 0x8914, struct.pack("16sH22x", b"lo", 1))  # brings it up


@pytest.fixture
def open_mpi():
    if not shutil.which("mpiexec.openmpi"):
        pytest.skip("Open MPI is not installed (Debian: openmpi-bin)")
    try:
        subprocess.run(["true"], preexec_fn=on_loopback_alone)
    except subprocess.SubprocessError:
        pytest.skip("a private network needs root")
    return {"env": os.environ | OPEN_MPI, "preexec_fn": on_loopback_alone}


@pytest.mark.slow
def test_open_mpi_runs_more_ranks_than_cores_inside_the_affinity(open_mpi):
    last = max(os.sched_getaffinity(0))
    spy = planted("import os\nprint(*os.sched_getaffinity(0), file=open('cores', 'a'))")

    def confine():
        on_loopback_alone()
        os.sched_setaffinity(0, {last})

    options = {"env": spy | OPEN_MPI, "preexec_fn": confine}
    out = cli("run", *sets(SMALL), "--ranks=3", "-o", "a.h5", **options).stdout
    assert "3 ranks (Open MPI" in out and "3 ranks share 1 cores" in out
    assert Path("cores").read_text().split() == [str(last)] * 3
    assert difference("a.h5", make_session("b.h5", SMALL)) < 1e-12


@pytest.mark.slow
def test_open_mpis_refusal_keeps_its_cause(open_mpi):
    strict = "--launcher=mpiexec.openmpi -n 999"
    assert "not enough slots" in cli("run", *sets(TINY), strict, **open_mpi, code=1).stderr
    assert "--oversubscribe" in cli("doctor", strict, **open_mpi, code=1).stdout
    assert "2 ranks started" in cli("doctor", **open_mpi).stdout


@pytest.mark.parametrize(
    ("library", "offered", "flags"),
    [
        ("MPICH 5.0.2", "none pmi2 pmix", ["--mpi=pmi2"]),
        ("Open MPI 4.1.4", "none pmi2 pmix", ["--mpi=pmix"]),
        ("Open MPI 4.1.4", "none pmi2", ["--mpi=pmi2"]),
        ("Cray MPICH 8.1.28", "cray_shasta pmi2", ["--mpi=cray_shasta"]),
        ("Intel MPI 2021.9.0", "none pmi2 pmix", []),
    ],
)
def test_the_pmi_fits_the_library(library, offered, flags):
    assert launcher.pmi_flags(library, offered) == flags


def test_a_launch_that_fails_inside_mpi_init_is_tried_again():
    Path("flaky").write_text('[ -e once ] && exec "$@"\n: >once; echo "MPI_Init failed"; exit 1\n')
    cli("run", *sets(TINY), "-o", "a.h5", "--ranks=1", "--launcher=env N={ranks} sh flaky")
    assert Path("once").exists() and info("a.h5")["status"] == "complete"


@pytest.mark.parametrize(
    ("code", "first", "last", "killed"), [(139, 9, 11, True), (255, 9, 7, True), (9, 11, 9, False)]
)
def test_the_first_rank_to_end_tells_whether_one_was_killed(code, first, last, killed):
    lines = [f"=   EXIT CODE: {first}", f"=   EXIT CODE: {last}", f"EXIT STRING: (signal {last})"]
    assert launcher.was_killed(code, lines) == killed


def many_orbitals(size, **lattice):
    dice = np.random.default_rng(0)
    across, onsite = 0.2 * dice.normal(size=(2, size, 2 * size)).view(complex)
    blocks = {(0,): onsite + onsite.conj().T, (1,): across, (-1,): across.conj().T}
    raised = {
        "coupling": "dipole",
        "shape": "step",
        "amplitude": 0.4,
        "matrix": np.diag(range(size)),
    }
    return {
        "lattice": {"spin": 2, "hamiltonian": blocks, **lattice},
        "interaction.U": 1,
        "start": {"state": "thermal", "beta": 2, "filling": 0.4},
        "drive": [raised],
        "extrapolation.method": "none",
    }


@pytest.mark.slow
def test_ranks_share_the_density_of_many_orbitals_and_do_not_change_it():
    values = many_orbitals(8, grid=[41]) | {"solver": {"dt": 0.05, "t_max": 0.6, "checks": []}}
    make_session("3.h5", values, 3)
    cli("resume", "3.h5", "--set=solver.t_max=0.8", "--ranks=2")
    assert difference(make_session("1.h5", values | {"solver.t_max": 0.8}), "3.h5") < 1e-12
    with open_session("1.h5") as alone, open_session("3.h5") as shared:
        assert np.abs(alone.observables.energy - shared.observables.energy).max() < 1e-12


@pytest.mark.slow
def test_threads_share_one_k_and_do_not_change_a_digit():
    solver = {"dt": 0.05, "t_max": 8, "compression": 1e-8, "memory": "all", "checks": []}
    Path("a.toml").write_text(
        Config().updated(many_orbitals(8, grid=[1]) | {"solver": solver}).to_toml()
    )
    counting = planted(
        "from concurrent.futures import ThreadPoolExecutor as Pool\n"
        "submit = Pool.submit\n"
        "Pool.submit = lambda *a: (open('shared', 'a').write(a[1].__name__ + ' '), submit(*a))[1]"
    )
    cli("run", "a.toml", "--ranks=2", "-o1.h5")
    cli("run", "a.toml", "--ranks=2", "--threads=3", "-o3.h5", env=counting)
    assert difference("1.h5", "3.h5") == 0
    assert {"_multiply", "finish_integral", "predict"} <= set(Path("shared").read_text().split())
    assert "1 to 256 threads" in cli("run", "a.toml", "--threads=0", code=2).stderr
