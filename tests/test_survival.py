"""Stops, kills, full disks and rivals: the last checkpoint always opens and continues."""

import json
import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import pytest

from kbetui import InputError, open_session
from kbetui.config.schema import Config
from kbetui.events import Checkpointed, Progress, Stepped
from kbetui.jobs.folder import DEAD, RUNNING, RunFolder
from kbetui.jobs.job import Launch
from kbetui.jobs.planning import plan_run
from support import (
    ENDLESS,
    SMALL,
    TINY,
    cli,
    difference,
    info,
    logged,
    make_session,
    processes_of,
    sets,
    start,
    wait_for,
)

DENSE = {**ENDLESS, "solver.t_max": 400, "solver.compression": 0}


@pytest.fixture
def running():
    processes = []

    def launch(values=DENSE, *flags):
        processes.append(start("run", *sets(values), "--ranks=2", "-o", "a.h5", *flags))
        return processes[-1]

    yield launch
    for process in [*processes, *processes_of("a.h5")]:
        process.kill()


def finish(process):
    out = process.communicate(timeout=120)[0]
    assert process.returncode == 1 and "Traceback" not in out, out
    wait_for(lambda: not processes_of("a.h5"))
    return out


def assert_continues_like_an_unbroken_run(ranks=1):
    with open_session("a.h5") as session:
        assert session.status == "unfinished"
        t_max = round(0.1 * session.solved_points + 2, 1)
    cli("resume", "a.h5", f"--set=solver.t_max={t_max}", f"--ranks={ranks}")
    assert difference("a.h5", make_session("whole.h5", {**DENSE, "solver.t_max": t_max})) < 1e-10
    assert not Path("a.h5.run").exists()


def ranks():
    return [p for p in processes_of("a.h5") if "mpiexec" not in p.info["cmdline"][0]]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_signal_checkpoints_at_once(running, number):
    process = running()
    wait_for(lambda: logged("a.h5", Stepped))
    (ranks()[-1] if number == signal.SIGUSR1 else process).send_signal(number)
    assert "stopped at step" in finish(process)
    assert_continues_like_an_unbroken_run(ranks=3 if number == signal.SIGTERM else 1)


@pytest.mark.parametrize("victim", ["rank", "launcher", "supervisor"])
def test_kill_9(running, victim):
    process = running(DENSE, "--checkpoint-every=0.05")
    wait_for(lambda: logged("a.h5", Checkpointed))
    launchers = [p for p in processes_of("a.h5") if "mpiexec" in p.info["cmdline"][0]]
    {"rank": ranks()[-1], "launcher": launchers[0], "supervisor": process}[victim].kill()
    if victim == "supervisor":
        process.wait()
        wait_for(lambda: not processes_of("a.h5"))
        assert "has died" in cli("attach", "a.h5", code=1).stderr
    else:
        assert "was killed" in finish(process)
    assert_continues_like_an_unbroken_run()


def test_a_kill_inside_a_write(running):
    process = running(DENSE, "--checkpoint-every=0.01")
    wait_for(lambda: logged("a.h5", Checkpointed))
    writers = ranks()

    def frozen_while_writing():
        for rank in writers:
            rank.suspend()
        if any(Path("a.h5.run").glob("draft-*")):
            return True
        for rank in writers:
            rank.resume()
        return False

    wait_for(frozen_while_writing)
    for victim in (process, *writers):
        victim.kill()
    process.wait()
    assert any(Path("a.h5.run").glob("draft-*"))
    assert_continues_like_an_unbroken_run()


def test_a_kill_before_the_first_checkpoint_starts_again(running):
    process = running()
    wait_for(lambda: logged("a.h5", Stepped))
    ranks()[0].kill()
    finish(process)
    cli("resume", "a.h5", "--set=solver.t_max=2")
    assert info("a.h5")["config"]["model"]["nk"] == DENSE["model.nk"]


@pytest.fixture
def small_disk(tmp_path):
    mounted = subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=12m", "tmpfs", tmp_path], capture_output=True
    )
    if mounted.returncode:
        pytest.skip("mounting a small file system needs root")
    os.chdir(tmp_path)
    yield
    os.chdir("/")
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_full_disk(small_disk, running):
    assert "No space left on device" in finish(running(DENSE, "--checkpoint-every=0.001"))
    assert info("a.h5")["solved_points"] > 8
    assert [path.name for path in Path().iterdir()] == ["a.h5"]


def test_a_file_size_limit():
    before = make_session("a.h5", TINY).read_bytes()
    limit = 2 * len(before)
    out = cli(
        "resume",
        "a.h5",
        "--set=solver.t_max=30",
        "--ranks=1",
        code=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert "File too large" in out.stderr
    assert Path("a.h5").read_bytes() == before


def test_a_second_run_cannot_touch_the_file(running):
    process = running(ENDLESS)
    wait_for(lambda: logged("a.h5", Stepped))
    for rival in (["run", *sets(TINY), "-o", "a.h5", "--force"], ["resume", "a.h5"]):
        assert "is being written by process" in cli(*rival, code=2).stderr
    process.send_signal(signal.SIGHUP)
    assert cli("attach", "--status").stdout.startswith("running")
    cli("attach", "a.h5", "--stop")
    finish(process)
    assert info("a.h5")["config"]["model"]["nk"] == 8


def test_runs_that_start_together():
    rivals = [
        start("run", *sets({**TINY, "model.nk": nk}), "--ranks=1", "-o", "a.h5") for nk in (2, 3, 4)
    ]
    codes = [(process.communicate(), process.returncode)[1] for process in rivals]
    assert sorted(codes) == [0, 2, 2]
    assert info("a.h5")["nk"] == 2 + codes.index(0)


def test_a_stop_while_extrapolating_keeps_the_solution(running):
    process = running({**SMALL, "solver.t_max": 30, "extrapolation.t_max": 100})
    wait_for(lambda: logged("a.h5", Progress))
    process.terminate()
    finish(process)
    assert "solve step" not in cli("resume", "a.h5").stdout
    assert info("a.h5")["points"] == 1001


@pytest.mark.parametrize(("compression", "allowed"), [(0, 1e-10), (1e-6, 1e-6)])
def test_resume_extends_a_finished_run(compression, allowed):
    values = {**TINY, "solver.compression": compression}
    make_session("a.h5", {**values, "solver.t_max": 9})
    assert "already complete" in cli("resume", "a.h5").stdout
    for change in ("model.U=2", "solver.t_max=4"):
        assert change.split("=")[0] in cli("resume", "a.h5", "--set", change, code=2).stderr
    cli("resume", "a.h5", "--set=solver.t_max=20", "--ranks=2")
    assert difference("a.h5", make_session("b.h5", {**values, "solver.t_max": 20})) < allowed


def test_detach_and_attach():
    assert "kbetui attach" in cli("run", *sets(SMALL), "-o", "a.h5", "--detach").stdout
    assert "estimated error" in cli("attach", "a.h5").stdout


def test_a_run_on_another_node_is_judged_by_its_heartbeat():
    job = plan_run(Config(), Path("a.h5"), Launch(1))
    folder = RunFolder.claim(job)
    claim = folder.path / "claim-1"
    claim.write_text(json.dumps({"token": folder.token, "host": "another-node", "pid": 1}))
    os.utime(claim, (time.time() - 40,) * 2)
    assert folder.state() == RUNNING
    assert "another-node: no heartbeat for" in cli("attach", "a.h5", "--status").stdout
    with pytest.raises(InputError, match="another-node"):
        RunFolder.claim(job)
    os.utime(claim, (time.time() - 200,) * 2)
    assert folder.state() == DEAD
    assert RunFolder.claim(job).is_mine() and not folder.is_mine()


@pytest.mark.parametrize("method", ["none", "auto"])
def test_a_crash_after_the_solve_keeps_the_solve_and_its_traceback(method):
    Path("sitecustomize.py").write_text(
        "import sys\n"
        "if 'kbetui.worker' in sys.orig_argv:\n"
        "    import kbetui.analysis.spectrum as module\n"
        "    module.envelope = lambda *_: 1 / 0\n"
    )
    values, planted = {**SMALL, "extrapolation.method": method}, {"PYTHONPATH": str(Path.cwd())}
    out = cli("run", *sets(values), "--ranks=2", "-o", "a.h5", code=1, env=os.environ | planted)
    assert "ZeroDivisionError" in out.stderr and "the details are in a.h5.log" in out.stderr
    assert 'sitecustomize.py", line 4' in Path("a.h5.log").read_text()
    assert info("a.h5")["solved_points"] == 121
    assert "solve step" not in cli("resume", "a.h5").stdout
