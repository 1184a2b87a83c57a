"""Checkpoints that write only what is new."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import kbetui
from kbesolver.snapshot import Record
from kbetui.config.schema import Config
from kbetui.events import Checkpointed, Notice, Started
from kbetui.jobs.folder import RunFolder
from kbetui.storage.increments import Increments, Tracker, write_increment
from kbetui.storage.reader import SessionFile
from kbetui.storage.records import write_records
from support import (
    cli,
    difference,
    kill_all,
    logged,
    make_session,
    planted,
    processes_of,
    pumped_chain,
    start,
    wait_for,
)

PAST = np.random.default_rng(0).normal(size=(6, 60_000))


def state(times):
    """Arrays that grow in each way, one that changes, and a number."""
    yield Record("green", attributes={"points": np.int64(times), "mirrored": np.True_})
    yield Record("green/diagonal", PAST[0, :times])
    yield from (Record("green/states", PAST[k : k + 3, :times], {}, (k, 6), 1) for k in (0, 3))
    yield Record("green/rates", PAST[1, times - 8 : times])
    yield Record("green/mu", np.array(0.3))
    yield Record("green/nothing", np.zeros((times, 0)))


@pytest.fixture
def increments():
    tracker = Tracker()
    with h5py.File("base.h5", "w") as file:
        write_records(file, tracker.noted(state(40_000)))
    for number, times in enumerate((45_000, 50_000)):
        with open(f"{number}", "wb") as file:
            write_increment(file, "base", "green", tracker.changes(state(times)), [Notice("ü")])
    return [Path("0"), Path("1")]


def test_increments_hold_what_is_new_and_give_the_whole_state(increments):
    new = 7 * 8 * 5000
    assert (
        new < increments[1].stat().st_size < new + 4 * 2**16
    )  # each array repeats a part of a slab
    found = Increments(increments, "base")
    assert (found.window, found.events) == ("green", [Notice("ü")])
    with SessionFile(Path("base.h5")) as base:
        for merged, wanted in zip(found.records(base), state(50_000), strict=True):
            assert (merged.path, merged.attributes) == (wanted.path, wanted.attributes)
            assert np.array_equal(merged.values, wanted.values)
    assert not Increments(increments, "another file")


@pytest.mark.parametrize("fault", ["changed", "missing", "cut off"])
def test_a_damaged_increment_is_refused(increments, fault):
    data = increments[0].read_bytes()
    increments[0].write_bytes(data[:-3] if fault == "cut off" else b"x" + data[1:])
    with SessionFile(Path("base.h5")) as base, pytest.raises(kbetui.InputError, match="damaged"):
        list(Increments(increments[fault == "missing" :], "base").records(base))


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"solver": {"dt": 0.1, "t_max": 150, "memory": 15, "compression": 1e-7}},
        {
            "solver": {"dt": 0.1, "t_max": 1500},
            "bath": [],
            "interaction.self_energy": "hartree-fock",
        },
    ],
    ids=["two-time", "propagator"],
)
def test_a_killed_run_resumes_from_its_last_increment(changes):
    config = Config().updated(pumped_chain(3, **changes)).updated({"solver.checks": []})
    Path("a.toml").write_text(config.to_toml())
    small = planted("import kbetui.worker.writer as writer\nwriter._WORTH_INCREMENTS = 0")
    process = start("run", "a.toml", "--ranks=2", "-oa.h5", "--checkpoint-every=0.1", env=small)
    folder = RunFolder(Path("a.h5"))

    def is_frozen_with_increments():
        if not (folder.increments() and len(logged("a.h5", Checkpointed)) > 5):
            return False
        ranks = processes_of("a.h5")
        for rank in ranks:
            rank.suspend()
        if not (frozen := bool(folder.increments())):
            for rank in ranks:
                rank.resume()
        return frozen

    try:
        wait_for(is_frozen_with_increments)
    finally:
        kill_all(processes_of("a.h5"))
        process.communicate(timeout=60)
    with kbetui.open_session("a.h5") as session:
        in_the_file = len(session.events)
        t_max = 0.1 * (logged("a.h5", Checkpointed)[-1].step + 200)
    cli("resume", "a.h5", "--ranks=1", f"--set=solver.t_max={t_max:.1f}")
    with kbetui.open_session("a.h5") as session:
        assert [type(event) for event in session.events].index(Started, 1) > in_the_file
        points = session.solved_points
    whole = make_session("whole.h5", config.updated({"solver.t_max": f"{0.1 * (points - 1):.1f}"}))
    assert difference("a.h5", whole) < 1e-5 and not folder.path.exists()
