"""Stops, kills, full disks and competing runs: the last checkpoint always opens and continues."""

import json
import os
import resource
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import psutil
import pytest

import kbetui
from kbetui import InputError, KbetuiError, open_session
from kbetui.config.schema import Config
from kbetui.events import Checkpointed, Notice, Progress, Started, Stepped
from kbetui.jobs import liveness, supervisor
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import Launch
from kbetui.jobs.liveness import DEAD, HEARTBEAT_SECONDS, RUNNING
from kbetui.jobs.planning import plan_resume, plan_run
from kbetui.storage.atomic import written_atomically
from support import (
    COMMAND,
    ENDLESS,
    FIXTURES,
    SMALL,
    TINY,
    cli,
    difference,
    info,
    kill_all,
    logged,
    make_session,
    planted,
    processes_of,
    ranks_of,
    sets,
    start,
    wait_for,
)

pytestmark = pytest.mark.slow

DENSE = {**ENDLESS, "solver.t_max": 400, "solver.compression": 0}


@pytest.fixture
def running():
    processes = []

    def launch(values=DENSE, *flags):
        processes.append(start("run", *sets(values), "--ranks=2", "-o", "a.h5", *flags))
        return processes[-1]

    yield launch
    kill_all([*processes, *processes_of("a.h5")])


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


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_signal_checkpoints_at_once(running, number):
    process = running()
    wait_for(lambda: logged("a.h5", Stepped))
    (ranks_of("a.h5")[-1] if number == signal.SIGUSR1 else process).send_signal(number)
    assert "stopped at step" in finish(process)
    assert_continues_like_an_unbroken_run(ranks=3 if number == signal.SIGTERM else 1)


@pytest.mark.parametrize("victim", ["rank", "launcher", "supervisor"])
def test_kill_9(running, victim):
    process = running(DENSE, "--checkpoint-every=0.05")
    wait_for(lambda: logged("a.h5", Checkpointed))
    shared = [m.path for m in ranks_of("a.h5")[0].memory_maps() if "/mpich_shm_" in m.path]
    assert shared and not any(map(os.path.exists, shared))  # or the kill would leave it behind
    launchers = [p for p in processes_of("a.h5") if "mpiexec" in p.info["cmdline"][0]]
    {"rank": ranks_of("a.h5")[-1], "launcher": launchers[0], "supervisor": process}[victim].kill()
    if victim == "supervisor":
        process.wait()
        wait_for(lambda: not processes_of("a.h5"))
        assert "has died" in cli("attach", "a.h5", code=1).stderr
    else:
        assert "was killed" in finish(process)
    assert_continues_like_an_unbroken_run()


def broken_mpi(call, other_rank, longest_sleep=60):
    """An environment in which this call fails on rank 0, while rank 1 does something else."""
    return planted(
        "import os, signal, time\n"
        "from mpi4py import MPI\n"
        "from mpi4py.util import pkl5\n"
        f"time.sleep = lambda seconds, sleep=time.sleep: sleep(min(seconds, {longest_sleep}))\n"
        "def broken(comm, *_, **__):\n"
        "    if comm.rank == 0:\n"
        "        raise MPI.Exception(MPI.ERR_INTERN)\n"
        f"    {other_rank}\n"
        f"pkl5.Intracomm.{call} = broken"
    )


@pytest.mark.parametrize("call", ["allgather", "recv"], ids=["solving", "saving"])
def test_a_kill_is_named_though_another_rank_notices_it_first(call):
    dying = broken_mpi(call, "time.sleep(1), os.kill(os.getpid(), signal.SIGKILL)")
    out = cli("run", *sets(TINY), "--ranks=2", "-o", "a.h5", code=1, env=dying)
    assert "was killed" in out.stderr and "`kbetui resume` continues it" in out.stderr
    assert plan_resume(Path("a.h5"), {}, Launch(1)).config.model.nk == TINY["model.nk"]


def test_an_mpi_error_without_a_kill_is_named_and_not_blamed_on_the_disk():
    waiting = broken_mpi("recv", "signal.pause()", longest_sleep=0.5)
    out = cli("run", *sets(TINY), "--ranks=2", "-o", "a.h5", code=1, env=waiting)
    assert "MPI failed on rank 0: Internal MPI error" in out.stderr
    assert "MPI.ERR_INTERN" in Path("a.h5.log").read_text()


def test_a_kill_inside_a_write(running):
    process = running(DENSE, "--checkpoint-every=0.01")
    wait_for(lambda: logged("a.h5", Checkpointed))
    writers = ranks_of("a.h5")

    def frozen_while_writing():
        for rank in writers:
            rank.suspend()
        wait_for(lambda: all(rank.status() == psutil.STATUS_STOPPED for rank in writers))
        if any(Path("a.h5.run").glob("draft-*")):
            return True
        for rank in writers:
            rank.resume()
        return False

    wait_for(frozen_while_writing)
    kill_all([process, *writers])
    process.wait()
    assert any(Path("a.h5.run").glob("draft-*"))
    assert_continues_like_an_unbroken_run()


def test_a_kill_before_the_first_checkpoint_starts_again(running):
    process = running()
    wait_for(lambda: logged("a.h5", Stepped))
    ranks_of("a.h5")[0].kill()
    finish(process)
    cli("resume", "a.h5", "--set=solver.t_max=2", "--ranks=1")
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


def test_a_crash_on_a_full_disk_is_logged_elsewhere(small_disk, tmp_path_factory):
    elsewhere = tmp_path_factory.mktemp("temporary")
    faulty = planted("import os\nos.system('cat /dev/zero >ballast; echo last words')\nos._exit(3)")
    faulty["TMPDIR"] = str(elsewhere)
    out = cli("run", *sets(TINY), "--ranks=1", "-o", "a.h5", code=1, env=faulty)
    (log,) = elsewhere.glob("*.log")
    assert str(log) in out.stderr and "last words" in log.read_text()
    assert not Path("a.h5.log").exists()


def refusal_of_large_files(limit, *arguments):
    def restrict():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    return cli(*arguments, code=1, preexec_fn=restrict).stderr


def test_a_file_size_limit():
    before = make_session("a.h5", TINY).read_bytes()
    extending = "resume", "a.h5", "--set=solver.t_max=30", "--ranks=1"
    assert "File too large" in refusal_of_large_files(2 * len(before), *extending)
    assert Path("a.h5").read_bytes() == before


@pytest.mark.parametrize(
    "command",
    [
        ["export", FIXTURES / "format-2.h5"],
        ["import", FIXTURES / "nessi-two-band-k0.h5", "--dt=0.05"],
    ],
    ids=["export", "import"],
)
def test_a_copy_that_nearly_fits_is_refused(run, command):
    run(*command, "-o", "whole.h5")
    for missing in (100, 10_000):
        limit = Path("whole.h5").stat().st_size - missing
        refusal = refusal_of_large_files(limit, *command, "-o", "a.h5")
        assert refusal == "kbetui: cannot write a.h5: File too large\n"
        assert os.listdir() == ["whole.h5"]


def test_a_full_disk_is_named_though_closing_the_file_fails_too():
    closing = RuntimeError("Can't destroy cache (slist already enabled?)")
    closing.__context__ = OSError("flush failed: errno = 122, 'Disk quota exceeded', buf = 0x1")
    with (
        pytest.raises(KbetuiError, match=r"^cannot write a\.h5: Disk quota exceeded$"),
        written_atomically(Path("a.h5"), force=False),
    ):
        raise closing


def test_a_disk_that_is_full_for_a_moment_leaves_no_holes_in_the_checkpoint():
    before = make_session("a.h5", {**TINY, "solver.t_max": 1}).read_bytes()
    briefly_full = planted(
        "import resource\n"
        "from kbetui.storage.temporary import TemporarySession\n"
        "def write(file, records, write=TemporarySession.write):\n"
        "    usual = resource.getrlimit(resource.RLIMIT_FSIZE)\n"
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (1, usual[1]))\n"
        "    write(file, records)\n"
        "    resource.setrlimit(resource.RLIMIT_FSIZE, usual)\n"
        "TemporarySession.write = write"
    )
    out = cli("resume", "a.h5", "--set=solver.t_max=2", "--ranks=1", code=1, env=briefly_full)
    assert Path("a.h5").read_bytes() == before
    assert "File too large" in out.stderr and not Path("a.h5.log").exists()


def test_a_second_run_cannot_touch_the_file(running):
    process = running(ENDLESS)
    wait_for(lambda: logged("a.h5", Stepped))
    for competitor in (["run", *sets(TINY), "-o", "a.h5", "--force"], ["resume", "a.h5"]):
        assert "is being written by process" in cli(*competitor, code=2).stderr
    process.send_signal(signal.SIGHUP)
    assert cli("attach", "--status").stdout.startswith("running")
    cli("attach", "a.h5", "--stop")
    finish(process)
    assert info("a.h5")["config"]["model"]["nk"] == 8


def test_runs_that_start_together():
    competitors = [
        start("run", *sets({**TINY, "model.nk": nk}), "--ranks=1", "-o", "a.h5") for nk in (2, 3, 4)
    ]
    codes = [(process.communicate(), process.returncode)[1] for process in competitors]
    assert sorted(codes) == [0, 2, 2]
    assert info("a.h5")["nk"] == 2 + codes.index(0)


def test_a_stop_while_extrapolating_keeps_the_solution(running):
    process = running(
        {**SMALL, "solver.t_max": 20, "extrapolation.t_max": 100, "extrapolation.method": "ft"}
    )
    wait_for(lambda: logged("a.h5", Progress))
    process.terminate()
    finish(process)
    assert "solve step" not in cli("resume", "a.h5", "--ranks=1").stdout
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


def _age(claim, seconds):
    """As a process finds it that has not seen it younger."""
    os.utime(claim, (time.time() - seconds,) * 2)
    liveness._sightings.clear()


def test_a_run_on_another_node_is_judged_by_its_heartbeat():
    job = plan_run(Config(), Path("a.h5"), Launch(1))
    folder = RunFolder.claim(job)
    claim = folder.path / "claim-1"
    claim.write_text(json.dumps({"token": folder.token, "host": "another-node", "pid": 1}))
    _age(claim, 40)
    assert folder.state() == RUNNING
    assert "another-node: no heartbeat for" in cli("attach", "a.h5", "--status").stdout
    with pytest.raises(InputError, match="another-node"):
        RunFolder.claim(job)
    _age(claim, 200)
    assert folder.state() == DEAD
    assert RunFolder.claim(job).is_mine() and not folder.is_mine()


@pytest.mark.parametrize("method", ["none", "auto"])
def test_a_crash_after_the_solve_keeps_the_solve_and_its_traceback(method):
    faulty = planted(
        "import kbetui.analysis.spectrum as module\nmodule.envelope = lambda *_: 1 / 0"
    )
    values = {**SMALL, "extrapolation.method": method}
    out = cli("run", *sets(values), "--ranks=2", "-o", "a.h5", code=1, env=faulty)
    assert "ZeroDivisionError" in out.stderr and "the details are in a.h5.log" in out.stderr
    assert 'sitecustomize.py", line 4' in Path("a.h5.log").read_text()
    assert info("a.h5")["solved_points"] == 121
    assert "solve step" not in cli("resume", "a.h5", "--ranks=1").stdout


def test_a_claim_on_a_full_disk_leaves_nothing(small_disk):
    make_session("a.h5", TINY)
    subprocess.run("cat /dev/zero >ballast", shell=True, capture_output=True)
    assert "No space left" in cli("resume", "a.h5", "--set=solver.t_max=4", code=2).stderr
    Path("ballast").unlink()
    assert [path.name for path in Path().iterdir()] == ["a.h5"]
    cli("resume", "a.h5", "--set=solver.t_max=4", "--ranks=1")


def test_a_claim_that_was_never_written_expires():
    claim = Path("a.h5.run/claim-1")
    claim.parent.mkdir()
    claim.touch()
    assert RunFolder(Path("a.h5")).state() == RUNNING
    _age(claim, 10)
    assert info(make_session("a.h5", TINY))["status"] == "complete"


@pytest.mark.parametrize(
    "lost", [["resume", "a.h5"], ["run", *sets(TINY), "-o", "a.h5", "--force"]]
)
def test_a_left_over_job_is_not_applied_to_another_file(lost):
    make_session("a.h5", TINY)
    process = start(*lost, "--set=solver.t_max=3000", "--ranks=1")
    wait_for(lambda: logged("a.h5", Stepped))
    ranks_of("a.h5")[0].kill()
    finish(process)
    shutil.copy(make_session("other.h5", {**TINY, "model.U": 2}), "a.h5")
    assert (
        "belongs to another file"
        in cli("resume", "a.h5", "--set=solver.t_max=5", "--ranks=1").stdout
    )
    whole = make_session("whole.h5", {**TINY, "model.U": 2, "solver.t_max": 5})
    assert difference("a.h5", whole) < 1e-10


def test_a_left_over_resume_goes_on_with_the_file_that_it_wrote():
    make_session("a.h5", TINY)
    process = start("resume", "a.h5", "--set=solver.t_max=3000", "--checkpoint-every=0.05")
    wait_for(lambda: logged("a.h5", Checkpointed))
    ranks_of("a.h5")[0].kill()
    finish(process)
    job = plan_resume(Path("a.h5"), {}, Launch(1))
    assert job.config.solver.t_max == 3000
    assert not any("belongs to another file" in warning for warning in job.warnings)


def test_a_job_whose_file_was_replaced_while_it_waited_is_refused():
    job = plan_resume(make_session("a.h5", TINY), {"solver.t_max": 5}, Launch(1))
    other = make_session("other.h5", {**TINY, "model.U": 2}).read_bytes()
    Path("a.h5").write_bytes(other)
    assert "model.U differs" in cli("execute", input=job.to_json(), code=2).stderr
    assert Path("a.h5").read_bytes() == other


def test_a_linked_private_session_stays_linked_and_private():
    Path("scratch").mkdir()
    make_session("scratch/real.h5", TINY).chmod(0o600)
    Path("a.h5").symlink_to("scratch/real.h5")
    process = start("resume", "scratch/real.h5", "--set=solver.t_max=3000", "--ranks=1")
    wait_for(lambda: logged("a.h5", Stepped))
    assert cli("attach", "a.h5", "--status").stdout.startswith("running")
    cli("attach", "a.h5", "--stop")
    process.communicate()
    cli("extrapolate", "a.h5", "--set=extrapolation.method=none", "--ranks=1")
    assert Path("a.h5").is_symlink() and info("scratch/real.h5")["fit"] == 2
    assert Path("scratch/real.h5").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("moved", ["here/a.h5", "here"])
def test_a_run_outlives_the_move_of_its_file_or_folder(moved):
    flags = ["--ranks=1", "-o", "here/a.h5", "--checkpoint-every=0.05"]
    process = start("run", *sets({**SMALL, "solver.t_max": 30, "extrapolation.t_max": 35}), *flags)
    wait_for(lambda: logged("here/a.h5", Checkpointed))
    Path(moved).rename("there")
    out = process.communicate(timeout=120)[0]
    assert process.returncode == 0 and "verdict" in out, out
    assert info("there/a.h5" if moved == "here" else "here/a.h5")["points"] == 351
    assert not list(Path().rglob("*.run"))


def test_a_folder_may_move_in_the_midst_of_a_save():
    restless = planted(
        "import glob, os\n"
        "def sync(descriptor, sync=os.fsync):\n"
        "    (folder,) = glob.glob('here*')\n"
        "    os.rename(folder, folder + '+')\n"
        "    sync(descriptor)\n"
        "os.fsync = sync"
    )
    cli("run", *sets(TINY), "--ranks=1", "-o", "here/a.h5", env=restless)
    (saved,) = Path().glob("here+*/*")
    assert info(saved)["status"] == "complete"


def test_the_api_returns_the_session_where_its_folder_has_gone():
    def move(event):
        if isinstance(event, Started):
            Path("here").rename("there")

    with kbetui.run(SMALL, output="here/a.h5", ranks=1, on_event=move) as session:
        assert session.path == Path("there/a.h5").absolute()


def test_a_moved_folder_leaves_its_name_to_another_run():
    Path("here").mkdir()
    job = plan_run(Config(), Path("here/a.h5"), Launch(1))
    first = RunFolder.claim(job).anchored()
    Path("here").rename("there")
    Path("here").mkdir()
    second = RunFolder.claim(job)
    assert first.is_mine() and first.session == Path("there/a.h5").absolute()
    first.remove()
    assert second.is_mine() and not os.listdir("there")


def test_a_file_that_appears_during_a_run_stays():
    competitor = planted("open('a.h5', 'w').write('precious')")
    out = cli("run", *sets(TINY), "--ranks=1", "-o", "a.h5", code=2, env=competitor)
    assert f"{Path('a.h5').absolute()} exists" in out.stderr
    assert Path("a.h5").read_text() == "precious"


@pytest.fixture
def stalling():
    script = Path("stalls.sh").absolute()
    script.write_text("#!/bin/sh\ntrap '' TERM\necho waiting for a licence\nsleep 600\n")
    script.chmod(0o755)
    return f"--launcher={script}"


def test_a_stalled_start_shows_the_launchers_output_and_can_be_ended(running, stalling):
    process = running(TINY, stalling)
    wait_for(lambda: len(logged("a.h5", Notice)) == 2)
    process.terminate()
    assert "warning: waiting for a licence" in finish(process)
    cli("resume", "a.h5", "--ranks=1")
    assert info("a.h5")["status"] == "complete"


def test_a_launcher_killed_before_the_first_step_says_so_and_resumes(running, stalling):
    process = running(TINY, stalling)
    wait_for(lambda: processes_of("a.h5"))[0].kill()
    assert "before the run began" in finish(process)
    assert "was killed" in cli("attach", "a.h5", code=1).stderr
    cli("resume", "a.h5", "--ranks=1")
    assert info("a.h5")["status"] == "complete"


@pytest.mark.parametrize("limit", [450_000, 150_000])
def test_a_low_address_space_limit_is_named(limit):
    def restrict():
        resource.setrlimit(resource.RLIMIT_AS, (1024 * limit,) * 2)

    done = subprocess.run(
        [*COMMAND, "run", *sets(TINY)], capture_output=True, text=True, preexec_fn=restrict
    )
    assert done.returncode and "ulimit -v" in done.stderr and "Traceback" not in done.stderr


def test_a_low_process_limit_is_refused(monkeypatch):
    monkeypatch.setattr(os, "getuid", lambda: 54321)  # root has no such limit
    monkeypatch.setattr(
        resource, "getrlimit", lambda name: (2 if name == resource.RLIMIT_NPROC else -1,) * 2
    )
    with pytest.raises(InputError, match="`ulimit -u` leaves 2"):
        plan_run(Config(), Path("a.h5"), Launch())


def slow_to_sync(when):
    """Rank 0 makes the file `syncing`, and then waits for `go`, in the sync of that save."""
    return planted(
        "import os, time, pathlib, kbetui.storage.atomic as m\nsync = m._sync\n"
        "def slowly(path):\n"
        f"    if {when}:\n"
        "        pathlib.Path('syncing').touch()\n"
        "        while not os.path.exists('go'): time.sleep(0.05)\n"
        "    sync(path)\n"
        "m._sync = slowly"
    )


def test_a_stop_during_the_last_save_ends_a_sweep():
    values = {**TINY, "solver.checks": "none", "extrapolation.method": "none"}
    arguments = "sweep", *sets(values), "--vary=model.U=1,2", "--ranks=1", "-o", "scan"
    process = start(*arguments, env=slow_to_sync("path.name.endswith('-2.h5')"))
    wait_for(Path("syncing").exists)
    process.send_signal(signal.SIGINT)
    Path("go").touch()
    out = process.communicate(timeout=120)[0]
    assert process.returncode == 1 and "the sweep was stopped" in out
    (first,) = Path("scan").glob("*.h5")
    assert info(first)["status"] == "complete"


@pytest.mark.parametrize("rate", [1, 1e12], ids=["it may still be saving", "it hangs"])
def test_a_stop_waits_for_a_sync_by_the_size_of_the_file(monkeypatch, rate):
    monkeypatch.setattr(supervisor, "_STOP_PATIENCE", 0.5)
    monkeypatch.setattr(supervisor, "_SLOWEST_SYNC", rate)
    monkeypatch.setenv("PYTHONPATH", slow_to_sync("True")["PYTHONPATH"])

    def stop_and_release():
        wait_for(Path("syncing").exists)
        RunFolder(Path("a.h5")).request_stop()
        time.sleep(HEARTBEAT_SECONDS + 2)
        Path("go").touch()

    threading.Thread(target=stop_and_release, daemon=True).start()
    with pytest.raises(kbetui.KbetuiError) as error:
        kbetui.run(TINY, output="a.h5", ranks=1)
    assert Path("a.h5").exists() == (rate == 1) != ("no new checkpoint" in error.value.text)
