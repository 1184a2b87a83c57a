"""Job scripts, and real jobs on a one-node Slurm."""

import os
import pty
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest

from kbetui.config.schema import Config
from kbetui.events import Started, Stepped
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import Job, Launch
from kbetui.jobs.slurm import SlurmOptions, arrays
from support import (
    COMMAND,
    ENDLESS,
    OPEN_MPI,
    ROOT,
    TINY,
    cli,
    difference,
    info,
    logged,
    make_session,
    ranks_of,
    sets,
    wait_for,
)

AWKWARD = "a b;$(touch x)'%j\n#SBATCH.h5"


def answer(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    if not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))):
        pytest.skip("Slurm is not installed (Debian: slurm-wlm)")
    if os.geteuid():
        pytest.skip("starting a private Slurm needs root")
    folder = tmp_path_factory.mktemp("slurm")
    with (folder / "log").open("w") as log, pytest.MonkeyPatch.context() as patch:
        daemons = subprocess.Popen(
            ["bash", ROOT / "tests" / "start_slurm.sh", folder], stdout=log, stderr=log
        )
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        try:
            wait_for((folder / "slurmd.pid").exists, 30)
            wait_for(lambda: answer("sinfo", "-h", "-p", "test", "-o", "%T") == "idle", 60)
            yield
            answer("scancel", "--me")
        finally:
            daemons.terminate()
            daemons.wait(60)


def test_a_dry_run_writes_nothing_and_its_script_keeps_names_as_text():
    flags = ["--partition=short", "--account=p1", "--time=2:00:00", "--setup=echo ready >setup"]
    script = cli(
        "submit",
        *sets(TINY),
        "-o",
        f"new/{AWKWARD}",
        "--ranks=1",
        "--launcher=env",
        *flags,
        "--dry-run",
    ).stdout
    assert not list(Path().iterdir())
    for line in (
        "--partition=short",
        "--account=p1",
        "--time=2:00:00",
        "--ntasks=1",
        "--signal=B:USR1@360",
    ):
        assert f"#SBATCH {line}\n" in script
    subprocess.run(["bash"], input=script, text=True, check=True)
    assert sorted(path.name for path in Path().iterdir()) == ["new", "setup"]
    assert info(f"new/{AWKWARD}")["nk"] == 4


@pytest.mark.parametrize("flag", ["--partition=a\n#SBATCH -x", "--time=soon", "--nodes=0"])
def test_bad_slurm_options(flag):
    assert flag.split("=")[0] in cli("submit", flag, "--dry-run", code=2).stderr


def test_slurm_times():
    times = {"30": 1800, "2:30": 150, "1:00:05": 3605, "1-2": 93600, "1-0:30": 88200}
    assert {text: SlurmOptions(time=text).seconds for text in times} == times


@pytest.mark.slow
def test_submit_and_follow(slurm):
    out = cli("submit", *sets(TINY), "-o", AWKWARD, "--ranks=2", "--follow").stdout
    assert "running on 2 ranks" in out
    assert difference(AWKWARD, make_session("local.h5", TINY)) < 1e-12
    assert not Path("x").exists()


@pytest.mark.slow
def test_the_job_checkpoints_before_its_limit_and_resumes(slurm):
    cli("submit", *sets(ENDLESS), "-o", "a.h5", "--time=5")
    wait_for(lambda: logged("a.h5", Stepped))
    # Slurm warns up to a minute early, so this limit from the outset could end a slow start.
    job = RunFolder(Path("a.h5")).owner().slurm_job
    subprocess.run(["scontrol", "update", f"JobId={job}", "TimeLimit=1"], check=True)
    for rank in ranks_of("a.h5"):
        rank.nice(10)  # they only pass the time, while other tests work
    said = cli("attach", "a.h5", code=1).stderr
    assert "stopped at step" in said and "time limit" in said
    stopped = info("a.h5")
    cli("submit", "--resume", "a.h5", f"--set=solver.t_max={stopped['t_solved'] + 1}", "--follow")
    assert (info("a.h5")["status"], info("a.h5")["solved_points"]) == (
        "complete",
        stopped["solved_points"] + 10,
    )


@pytest.mark.slow
def test_queue_state_and_cancelling(slurm):
    cli("submit", *sets(TINY), "-o", "a.h5", "--partition=closed")
    assert "PENDING" in cli("attach", "a.h5", "--status").stdout
    assert "Slurm job" in cli("run", *sets(TINY), "-o", "a.h5", code=2).stderr
    cli("attach", "a.h5", "--stop")
    assert not answer("squeue", "-h", "-p", "closed")

    cli("submit", *sets(ENDLESS), "-o", "a.h5")
    wait_for(lambda: logged("a.h5", Started))
    cli("attach", "a.h5", "--stop")
    assert info("a.h5")["status"] == "unfinished"


@pytest.mark.slow
def test_a_refused_submission_leaves_nothing(slurm):
    assert (
        "partition"
        in cli("submit", *sets(TINY), "-o", "a.h5", "--partition=nowhere", code=1).stderr
    )
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_a_cancelled_job_is_named_and_its_request_outlives_a_refused_submission(slurm):
    cli("submit", *sets(TINY), "-o", "a.h5", "--partition=closed")
    subprocess.run(["scancel", RunFolder(Path("a.h5")).owner().slurm_job], check=True)
    assert "is CANCELLED" in cli("attach", "a.h5", "--status").stdout
    cli("submit", "--resume", "a.h5", "--set=solver.t_max=9", "--partition=nowhere", code=1)
    cli("resume", "a.h5", "--ranks=1")
    assert info("a.h5")["t_solved"] == TINY["solver.t_max"]


@pytest.mark.slow
def test_srun_without_pmi_is_caught(slurm):
    out = cli(
        "submit",
        *sets(TINY),
        "-o",
        "a.h5",
        "--launcher=srun --mpi=none -n {ranks}",
        "--follow",
        code=1,
    )
    assert "separate one-rank jobs" in out.stderr
    assert not Path("a.h5").exists()


@pytest.mark.slow
def test_a_sweep_as_several_job_arrays(slurm):
    sweep = ["sweep", *sets(TINY), "--vary=model.U=0.5,1,2", "-o", "a%jb", "--slurm", "--ranks=1"]
    assert "3 to run" in cli(*sweep).stdout  # the cluster's MaxArraySize is 2
    assert "0 to run" in cli(*sweep).stdout
    wait_for(lambda: not list(Path("a%jb").glob("*.run")))
    assert cli(*sweep, "--status").stdout.count("complete") == 3
    assert len(list(Path("a%jb").glob("*.log"))) == 3


def test_ten_thousand_points_fit_the_default_arrays():
    jobs = [Job("run", Config(), Path("a.h5"), Launch(1))] * 10_000
    assert [len(lot) for lot in arrays(jobs)] == [1001] * 9 + [991]


@pytest.mark.slow
def test_a_dead_rank_ends_the_job(slurm):
    cli("submit", *sets(ENDLESS), "-o", "a.h5")
    wait_for(lambda: logged("a.h5", Stepped))
    ranks_of("a.h5")[-1].kill()
    assert "`kbetui resume`" in cli("attach", "a.h5", code=1).stderr
    wait_for(lambda: not answer("squeue", "-h"))


@pytest.mark.slow
def test_the_environment_beats_no_flag_and_hides_no_job(slurm):
    meddling = os.environ | {
        "SBATCH_PARTITION": "test",
        "SBATCH_TIMELIMIT": "5",
        "SQUEUE_PARTITION": "test",
        "SQUEUE_STATES": "RUNNING",
    }
    cli("submit", *sets(TINY), "-o", "a.h5", "--partition=closed", "--time=7", env=meddling)
    assert answer("squeue", "-h", "-p", "closed", "-o", "%l") == "7:00"
    assert "Slurm job" in cli("submit", "--resume", "a.h5", env=meddling, code=2).stderr
    cli("attach", "a.h5", "--stop", env=meddling)
    assert not answer("squeue", "-h", "-p", "closed")


@pytest.mark.slow
def test_setup_lines_reach_the_ranks_and_choose_their_pmi(slurm):
    if not shutil.which("mpiexec.openmpi"):
        pytest.skip("Open MPI is not installed (Debian: openmpi-bin)")
    setup = [f"--setup=export {name}={value}" for name, value in OPEN_MPI.items()]
    bare = os.environ | {"SBATCH_EXPORT": "NONE"}
    out = cli("submit", *sets(TINY), "-o", "a.h5", *setup, "--follow", env=bare).stdout
    assert "2 ranks (Open MPI" in out


@pytest.mark.slow
def test_a_run_inside_an_interactive_step(slurm):
    terminal, inner = pty.openpty()
    run = shlex.join([*COMMAND, "run", *sets(TINY), "-o", "a.h5", "--headless"])
    with subprocess.Popen(["srun", "-n2", "--pty", "bash"], stdin=inner, stdout=inner) as shell:
        os.write(terminal, f"{run} >out; exit\n".encode())
        assert shell.wait(100) == 0
    assert "running on 2 ranks" in Path("out").read_text()


@pytest.mark.slow
def test_copies_of_kbetui_under_srun_are_refused(slurm):
    command = ["srun", "-n2", *COMMAND, "run", *sets(TINY)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2 and "leave srun out and pass --ranks 2" in done.stderr


@pytest.mark.slow
def test_the_cluster_listens_on_loopback_only(slurm):
    daemons = [p for p in psutil.Process().children(recursive=True) if p.name().startswith("slurm")]
    sockets = [s for p in daemons for s in p.net_connections() if s.status == "LISTEN"]
    assert len(sockets) >= 2 and all(s.laddr.ip.startswith("127.") for s in sockets)


@pytest.mark.parametrize("state", ["PENDING", "DEADLINE", "PREEMPTED"])
@pytest.mark.processes  # one process would remember the answers of squeue
def test_a_job_on_a_named_cluster_is_asked_for_there(state, monkeypatch):
    for name, text in {
        "sbatch": "echo '77;far'",
        "squeue": f'case "$*" in *--clusters=far*) printf "CLUSTER: far\\n77 {state}";; esac',
    }.items():
        Path(name).write_text(f"#!/bin/sh\n{text}\n")
        Path(name).chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=":")
    assert "job 77 on far" in cli("submit", *sets(TINY), "-o", "a.h5").stdout
    status = cli("attach", "a.h5", "--status").stdout
    assert ("PENDING" if state == "PENDING" else "left the queue") in status


def test_a_dry_run_warns_as_a_run_does():
    assert "too coarse" in cli("submit", "--set=solver.dt=0.3", "--dry-run").stderr


def test_a_large_session_is_warned_in_time_to_save_it():
    def warning(*values):
        script = cli("submit", *values, "-o", "a.h5", "--time=8:00:00", "--dry-run").stdout
        return int(re.search(r"USR1@(\d+)", script)[1])

    large = sets({"model.nk": 2000, "solver.t_max": 400, "solver.memory": "all"})
    assert warning() == 600 < warning(*large, "--ranks=200") <= 7200
