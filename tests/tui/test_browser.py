"""The list of sessions."""

import os
import shutil
from pathlib import Path

from kbetui import open_session
from kbetui.config.schema import Config
from kbetui.events import Progress
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import Job, Launch
from kbetui.tui.app import Workbench
from kbetui.tui.browser import BrowserScreen
from piloting import SIZE, click_on, results_of, screen_text, see, until
from support import TINY, make_session


async def test_the_browser_takes_any_name_and_compares(own_copy):
    Path("sessions/junk[bold].h5").write_text("junk")
    shutil.copy(own_copy, "sessions/a b;$(x) [red]\udcff.h5")
    app = Workbench(BrowserScreen)
    async with app.run_test(size=(100, 30)) as pilot:
        await see(app, "a b;$(x) [red]")
        await pilot.press("space", "enter")
        await see(app, "not an HDF5 file")
        await pilot.press("down", "space", "c")
        await see(app, "comparing a b;$(x) [red]")
        await pilot.press("s")
        await see(app, "All parameters are the same")


def names(app):
    return [entry.path.stem for entry in app.screen.query_one("SessionTable").shown[:-1]]


async def test_filter_sort_marks_and_deleting(own_copy):
    os.utime(own_copy, (0, 1e9))
    make_session("sessions/tiny.h5", TINY)
    app = Workbench(BrowserScreen)
    async with app.run_test(size=SIZE) as pilot:
        await see(app, "09-0")
        assert names(app) == ["tiny", "copy"]
        await click_on(pilot, "name")
        await until(lambda: names(app) == ["copy", "tiny"])
        await pilot.press("S")
        await until(lambda: names(app) == ["tiny", "copy"])
        await click_on(pilot, "copy.h5 ")
        await see(app, "nk=6")
        await see(app, "Bands")
        await pilot.press("slash", *"2e-03")
        await see(app, "1 session in")
        assert "tiny" not in screen_text(app)
        await pilot.press("enter", "space", "escape")
        await see(app, "1 marked, 2 sessions")
        await pilot.press("x", "d")
        await see(app, "Delete 1 session")
        await pilot.press("escape")
        assert Path(own_copy).exists() and "marked" not in screen_text(app)
        await pilot.press("d")
        await click_on(pilot, "y delete")
        await until(lambda: not Path(own_copy).exists())
        assert Path("sessions/tiny.h5").exists()


async def test_a_run_in_another_folder_is_listed_until_it_ends(tmp_path_factory):
    run = RunFolder.claim(Job("run", Config(), tmp_path_factory.mktemp("x") / "far.h5", Launch()))
    run.log(Progress("extrapolating", 0.42))
    app = Workbench(BrowserScreen)
    async with app.run_test(size=SIZE):
        await see(app, "42% extrapolating")
        assert "far.h5" in screen_text(app)
        run.remove()
        await see(app, "No sessions here")


async def test_a_trial_refit_does_not_hide_the_better_fit(own_copy, run):
    trial = "--set=extrapolation.method=fk", "--set=extrapolation.rank=1", "--ranks=1"
    assert "Fit 1 is better: alone, it is reliable" in run("extrapolate", own_copy, *trial)
    app = Workbench(BrowserScreen)
    async with app.run_test(size=SIZE) as pilot:
        await see(app, " #1")
        await pilot.press("enter")
        await see(app, "fit 1/2 (the best)")
    app = results_of(own_copy)
    async with app.run_test(size=SIZE) as pilot:
        await see(app, "fit 2/2 (best: 1)")
        await pilot.press("b")
        await see(app, "fit 1/2")
    run("extrapolate", own_copy, "--set=extrapolation.t_max=90", "--ranks=1")
    with open_session(own_copy) as longest:
        assert longest.best_fit == 3


async def test_one_key_adds_the_missing_checks():
    path = make_session("a.h5", TINY | {"solver.t_max": 1, "model.nk": 3})
    app = results_of(path)
    async with app.run_test(size=(120, 40)) as pilot:
        await see(app, "approximation not checked")
        await pilot.press("a")
        await see(app, "Takes about")
        await pilot.press("r")
        await see(app, "Self-energies")
        assert "not checked" not in screen_text(app)
        await pilot.press("a")
        await until(lambda: any("No check is missing" in n.message for n in app._notifications))
