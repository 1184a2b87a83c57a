"""What a run tells of itself while it goes."""

import os
import re

import numpy as np
import pytest

from kbetui import open_session
from kbetui.common.timeline import interrupted, past_waiting, stages
from kbetui.events import Ended, Entered, Progress, Started, Stepped
from support import FIXTURES, TINY, cli, sets

EVENTS = [
    Started(2, "", time=10),
    Entered("compile", time=11, memory=100),
    Entered("start", time=19, memory=300),
    Entered("solve", time=20, memory=200),
    Entered("compile", time=22),
    Entered("solve", time=25),
    Progress("extrapolating", 0, time=28),
]


def test_each_stage_sums_its_visits():
    spent, present = stages([Started(1, ""), Ended("complete", time=10), *EVENTS], now=30)
    seconds = {stage: total.seconds for stage, total in spent.items()}
    assert seconds == {"start": 2, "compile": 11, "solve": 5, "fit": 2}
    assert (present, spent["compile"].memory) == ("fit", 300)
    assert [past_waiting(EVENTS, time) for time in (10, 21, 23)] == [20, 21, 25]


def test_a_recording_of_release_1_has_stages_too():
    with open_session(FIXTURES / "format-1.h5") as s:
        assert stages(s.events, s.events[-1].time)[0]["fit"].seconds > 0


def test_a_run_records_its_stages_memory_and_occupations(fitted_file):
    with open_session(fitted_file) as s:
        spent, present = stages(s.events, s.events[-1].time)
        assert present is None and spent.keys() >= {"start", "solve", "fit", "save"}
        assert all(5e7 < total.memory < 5e9 for total in spent.values())
        last = [e for e in s.events if isinstance(e, Stepped) and e.stage == "solve"][-1]
        assert last.profile == pytest.approx(s.density[last.step, :, 1, 1].real, rel=1e-3)
        assert last.places["3"] == "0" and np.ptp(last.profile) > 0.01


def test_compiling_is_a_stage_of_its_own():
    from kbesolver import watching_compilation
    from kbesolver.kernels.compiling import helper, kernel

    heard, inner = [], helper(lambda x: x + 1)
    outer = kernel(eval("lambda x: inner(x)", {"inner": inner}))  # with no file, it is not cached
    with watching_compilation(heard.append):
        assert outer(1) == outer(1) == 2
    assert heard == [True, False]


def test_headless_lines_hold_what_changes_and_a_refit_starts_at_zero(own_copy):
    lines = [line for line in cli("run", *sets(TINY)).stdout.split("\n") if "solve step" in line]
    assert ["n_c=" in line for line in lines] == [True] + [False] * (len(lines) - 1)
    assert sum("n from" in line for line in lines) > 3
    first = cli("extrapolate", own_copy, "--ranks=1").stdout.split("\n")[0]
    assert re.match(r"\[ +0\.0 s\] running", first)
    assert not list(os.scandir(os.environ["XDG_STATE_HOME"] + "/kbetui/runs"))


def test_a_stage_that_waits_for_the_compiler_is_not_done():
    events = [Started(1, ""), Entered("start"), Entered("compile")]
    assert interrupted(events) == {"start", "solve"}
    assert interrupted([*events, Entered("solve"), Entered("compile")]) == {"solve"}
