"""Runs on several nodes, and what can happen to them there."""

import os
import pty
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import psutil
import pytest

import kbetui
import nodes
from kbetui.events import Checkpointed, Started, Stepped
from kbetui.jobs.folder import RunFolder
from support import (
    COMMAND,
    ENDLESS,
    OPEN_MPI,
    SMALL,
    TINY,
    difference,
    info,
    logged,
    make_session,
    sets,
    wait_for,
)

pytestmark = pytest.mark.slow
SPREAD = "--nodes=3", "--ranks=3"
CUT = ENDLESS | {"solver.compression": 1e-8, "solver.memory": 45, "solver.checks": "none"}


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory):
    if reason := nodes.why_not():
        pytest.skip(reason)
    with nodes.Cluster(tmp_path_factory.mktemp("nodes"), tmp_path_factory.getbasetemp()) as cluster:
        yield cluster


@pytest.fixture
def cluster(running_cluster):
    running_cluster.wait_until_idle()
    yield running_cluster
    running_cluster.run("scancel", "--me")


def ranks_on(cluster, name):
    found = []
    for process in cluster.processes(name):
        try:
            found += [process] * (process.cmdline()[1:5] == ["-P", "-u", "-m", "kbetui.worker"])
        except psutil.Error:
            continue
    return found


def first_host(path):
    with kbetui.open_session(path) as session:
        return next(event.host for event in session.events if isinstance(event, Started))


@pytest.mark.parametrize("library", ["MPICH", "Open MPI"])
def test_three_nodes_give_the_result_of_one_rank(cluster, library):
    more = {}
    if library == "Open MPI":
        if not shutil.which("mpiexec.openmpi"):
            pytest.skip("Open MPI is not installed (Debian: openmpi-bin)")
        more = OPEN_MPI | {"OMPI_MCA_btl": "self,tcp", "OMPI_MCA_oob_tcp_if_include": "eth0"}
    out = cluster.run(*COMMAND, "submit", *sets(SMALL), "-o", "a.h5", *SPREAD, "--follow", **more)
    assert f"3 ranks ({library}" in out and first_host("a.h5") == "n1"
    assert difference("a.h5", make_session("one.h5", SMALL)) < 1e-12


@pytest.mark.parametrize("mishap", ["power cut", "partition"])
def test_a_run_that_loses_a_node_resumes_on_the_others(cluster, mishap):
    cluster.run(*COMMAND, "submit", *sets(CUT), "-o", "a.h5", *SPREAD, "--checkpoint-every=1")
    wait_for(lambda: any(event.step > 750 for event in logged("a.h5", Checkpointed)))
    assert all(ranks_on(cluster, name) for name in ("n1", "n2", "n3"))
    lost, others = ("n1", "n[2-3]") if mishap == "power cut" else ("n3", "n[1-2]")
    cluster.power_off(lost) if mishap == "power cut" else cluster.connect(lost, False)

    def has_resumed():  # Slurm may drain a node on which a rank was slow to die
        cluster.run("scontrol", "update", f"NodeName={others}", "State=RESUME", code=None)
        return info("a.h5")["status"] == "complete"

    try:
        told = cluster.run(*COMMAND, "attach", "a.h5", code=1)
        assert "kbetui resume" in told and re.search("was lost|NODE_FAIL", told), told
        with kbetui.open_session("a.h5") as session:
            assert session.solved.cuts and session.solved.compressed_rows
            # Increments may reach further than the file.
            steps = [event.step for event in logged("a.h5", Checkpointed)]
            reached = max(session.solved_points, *steps, 0) * session.dt + 1
        further = "--resume", "a.h5", f"--set=solver.t_max={reached}", "--nodes=2", "--ranks=2"
        cluster.run(*COMMAND, "submit", *further)
        wait_for(has_resumed)
    finally:
        cluster.power_on(lost) if mishap == "power cut" else cluster.connect(lost, True)
    assert difference("a.h5", make_session("one.h5", CUT | {"solver.t_max": reached})) < 1e-12


def test_an_allocation_of_nodes_gives_a_rank_for_each_of_their_tasks(cluster):
    assert "3 ranks" in cluster.run("salloc", "-N3", *COMMAND, "run", *sets(SMALL), "-o", "a.h5")


def test_ranks_that_no_node_holds_get_several(cluster):
    cluster.run(*COMMAND, "submit", *sets(SMALL), "-o", "a.h5", "--ranks=3", "--follow")
    assert info("a.h5")["status"] == "complete"


def test_a_suspended_job_is_alive(cluster):
    cluster.run(*COMMAND, "submit", *sets(ENDLESS), "-o", "a.h5", "--nodes=2")
    wait_for(lambda: logged("a.h5", Stepped))
    folder = RunFolder(Path("a.h5"))
    cluster.run("scontrol", "suspend", job := folder.owner().slurm_job)
    supervisor = next(p for p in cluster.processes("n1") if "execute" in p.cmdline())
    wait_for(lambda: supervisor.status() == psutil.STATUS_STOPPED)
    os.utime(next(folder.path.glob("claim-2")), (0, 0))  # as after a long time
    assert "suspended by Slurm" in cluster.run(*COMMAND, "attach", "a.h5", "--status")
    assert "is being written" in cluster.run(*COMMAND, "submit", "--resume", "a.h5", code=2)
    cluster.run("scontrol", "resume", job)
    steps = len(logged("a.h5", Stepped))
    wait_for(lambda: len(logged("a.h5", Stepped)) > steps + 1)
    cluster.run(*COMMAND, "attach", "a.h5", "--stop")
    assert info("a.h5")["status"] == "unfinished"


def test_an_array_task_can_submit(cluster):
    submit = shlex.join([*COMMAND, "submit", *sets(TINY), "-o", "a.h5", "--follow"])
    cluster.run("sbatch", "--wait", "--array=3", "--cpus-per-task=2", "-o", "out", "--wrap", submit)
    assert info("a.h5")["status"] == "complete"


def test_one_rank_under_salloc_runs_on_its_node(cluster):
    cluster.run("salloc", "-n1", "-w", "n2", *COMMAND, "run", *sets(TINY), "-o", "a.h5")
    assert first_host("a.h5") == "n2"


def test_srun_with_a_terminal_starts_one_run(cluster):
    run = shlex.join([*COMMAND, "run", *sets(TINY), "--headless"])
    command = cluster.command("srun", "-N2", "-n2", "--pty", "bash", "-c", f"{run} >>out 2>&1")
    terminal, inner = pty.openpty()
    done = subprocess.run(command, stdin=inner, stdout=inner, env=cluster.environment, timeout=200)
    os.close(terminal)
    out = Path("out").read_text()
    assert done.returncode == 0 and out.count("running on 2 ranks") == 1, out
    assert "leaves this to task 0" in out and len(list(Path("sessions").iterdir())) == 1


@pytest.mark.parametrize("victim", ["n1", "n3"])
def test_a_killed_rank_is_named_so_under_mpiexec(cluster, victim):
    run = "salloc", "-N3", "-n3", *COMMAND, "run", *sets(ENDLESS), "-o", "a.h5"
    with subprocess.Popen(
        cluster.command(*run),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=cluster.environment,
    ) as process:
        wait_for(lambda: logged("a.h5", Stepped))
        ranks_on(cluster, victim)[0].kill()
        assert "was killed (signal 9)" in process.communicate(timeout=100)[1]
