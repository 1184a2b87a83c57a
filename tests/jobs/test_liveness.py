"""Whether a run is alive, with clocks that differ and processes that are out of sight."""

import json
import os
import socket
import threading
import time
from pathlib import Path

import psutil
import pytest

from kbetui.events import Stepped
from kbetui.jobs import liveness, machine, slurm_queue
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.liveness import DEAD, RUNNING
from support import ENDLESS, TINY, cli, info, kill_all, logged, ranks_of, sets, start, wait_for

HOUR = 3600


@pytest.fixture
def claim(monkeypatch):
    """Of a run that is elsewhere. Its beats come 20 times as fast as usual."""
    monkeypatch.setattr(liveness, "WATCH_SECONDS", 0.6)
    monkeypatch.setattr(liveness, "_sightings", {})
    Path("a.h5.run").mkdir()

    def write(age, **owner):
        liveness._sightings.clear()
        path = Path("a.h5.run/claim-1")
        path.write_text(json.dumps({"token": "t", "host": "far", "pid": 1, **owner}))
        os.utime(path, (time.time() - age,) * 2)

    return write


def state():
    return RunFolder(Path("a.h5")).state()


@pytest.mark.parametrize("behind", [HOUR, -HOUR])
def test_a_run_that_beats_is_alive_whatever_its_clock_says(claim, behind):
    claim(behind)
    done = threading.Event()

    def beat():
        while not done.wait(0.1):
            os.utime("a.h5.run/claim-1", (time.time() - behind,) * 2)

    threading.Thread(target=beat).start()
    try:
        assert state() == RUNNING
    finally:
        done.set()


def test_a_run_whose_clock_was_ahead_is_found_dead_by_a_later_process(claim, monkeypatch):
    monkeypatch.setattr(liveness, "DEAD_AFTER_SECONDS", 0.3)
    claim(-HOUR)
    assert state() == RUNNING
    time.sleep(0.4)
    liveness._sightings.clear()
    assert state() == DEAD


def test_a_container_with_this_hosts_name_is_judged_by_its_heartbeat(claim):
    owner = {"host": socket.gethostname(), "pid": 2**22 + 1}
    claim(0, space="another", **owner)
    assert state() == RUNNING
    claim(HOUR, space="another", **owner)
    assert state() == DEAD
    claim(0, space=liveness.process_space(), **owner)
    assert state() == DEAD


def test_a_later_process_with_the_owners_number_is_not_the_owner(claim):
    born = psutil.Process().create_time() - psutil.boot_time()
    owner = {"host": socket.gethostname(), "pid": os.getpid(), "space": liveness.process_space()}
    claim(0, born=born, **owner)
    assert state() == RUNNING
    claim(0, born=born - 60, **owner)
    assert state() == DEAD


@pytest.mark.parametrize(
    ("queued", "age", "expected"),
    [("SUSPENDED", HOUR, RUNNING), ("RUNNING", HOUR, DEAD), (None, 20, DEAD), (None, 1, RUNNING)],
)
def test_the_queue_counts_along_with_the_heartbeat(claim, monkeypatch, queued, age, expected):
    monkeypatch.setattr(slurm_queue, "state", lambda *_: queued)
    claim(age, slurm_job="7")
    assert state() == expected


@pytest.mark.slow
def test_ranks_in_another_pid_namespace_do_not_stop_themselves():
    launcher = "unshare -p -f --mount-proc"
    if os.system(f"{launcher} true 2>/dev/null"):
        pytest.skip("making a PID namespace needs root")
    cli(
        "run",
        *sets(ENDLESS | {"solver.t_max": 90}),
        "-o",
        "a.h5",
        "--ranks=1",
        "--launcher",
        launcher,
    )
    assert info("a.h5")["status"] == "complete"


@pytest.mark.slow
def test_a_rank_caps_its_own_threads():
    counts = []
    for launcher in ("env", "env " + " ".join(f"-u {name}" for name in machine.THREAD_VARIABLES)):
        path = f"{len(counts)}.h5"
        with start("run", *sets(ENDLESS), "-o", path, "--ranks=1", "--launcher", launcher) as run:
            wait_for(lambda path=path: logged(path, Stepped))
            counts.append(ranks_of(path)[0].num_threads())
            kill_all(ranks_of(path))
            run.communicate()
    assert counts[0] == counts[1]


@pytest.mark.slow
def test_a_sweep_follows_its_folder():
    with start("sweep", *sets(TINY), "--vary=model.U=1,2,3", "-o", "here", "--ranks=1") as sweep:
        wait_for(
            lambda: logged("here/model.U=1.0.h5", Stepped) or Path("here/model.U=1.0.h5").exists()
        )
        Path("here").rename("there")
        sweep.communicate()
    assert sweep.returncode == 0 and not Path("here").exists()
    assert Path("there/summary.csv").read_text().count("complete") == 3
