"""The screens, driven by keys through Pilot."""

import asyncio
import shutil
import time
from pathlib import Path

import pytest

from kbetui import open_session
from kbetui.events import Stepped
from kbetui.jobs.folder import RunFolder
from kbetui.tui.app import Workbench
from kbetui.tui.browser import BrowserScreen
from kbetui.tui.live import LiveScreen
from kbetui.tui.replay import ReplayScreen
from kbetui.tui.results import ResultsScreen
from support import ENDLESS, TINY, info, logged, processes_of

SIZE = 80, 24


def screen_text(app):
    return "\n".join(strip.text for strip in app.screen._compositor.render_strips())


async def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        await asyncio.sleep(0.03)


async def see(app, text):
    deadline = time.monotonic() + 90
    while text not in screen_text(app):
        assert time.monotonic() < deadline, f"{text!r} is not in\n{screen_text(app)}"
        await asyncio.sleep(0.03)


async def fill(pilot, values):
    await see(pilot.app, "Takes about")
    for path, value in values.items():
        pilot.app.screen.fields[path].value = str(value)
    await pilot.pause()


def results_of(*paths, **look):
    return Workbench(lambda: ResultsScreen([open_session(path) for path in paths]), **look)


async def test_the_form_validates_explains_and_forecasts():
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await see(app, "Takes about")
        await pilot.press("right", "down", "down")
        await see(app, "Interaction between")
        assert app.screen.fields["pulse.intensity"].value == "0.001"
        await pilot.press("x", "r")
        await see(app, "model.U: must be a number")
        assert not Path("sessions").exists()
        await pilot.press("ctrl+u", "4")
        await see(app, "Warning")
        await pilot.press("down", "down", "down", "down", "space")
        await see(app, "frequency")
        await pilot.press("question_mark")
        await see(app, "The form")


async def test_from_the_form_to_results_and_a_refit():
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await fill(
            pilot,
            {
                "model.nk": 4,
                "solver.t_max": 5,
                "extrapolation.t_max": 10,
                "run.file": "run[/data].h5",
            },
        )
        await pilot.press("r")
        await see(app, "run[/data].h5")
        await see(app, "Occupied spectrum")
        await pilot.press("x")
        await see(app, "Takes about")
        await pilot.press("right", "r")
        await see(app, "fit 2/2")
        await pilot.press("f")
        await see(app, "fit 1/2")
    assert "ft m1" in info("run[/data].h5")["extrapolation"]["choices"]["lesser_vv"]


async def test_the_form_writes_a_slurm_job(monkeypatch):
    scripts = []
    monkeypatch.setattr(
        "kbetui.jobs.slurm_queue.call",
        lambda command, script="", *_: (
            scripts.append(script) or ("77" if script else "77 PENDING (Priority)")
        ),
    )
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await fill(pilot, {"run.launcher": "slurm", "slurm.partition": "short", "slurm.nodes": 3})
        await pilot.press("f5")
        await see(app, "Slurm job 77: PENDING (Priority)")
    assert "--partition=short" in scripts[0] and "--ntasks=6" in scripts[0]


async def test_a_failure_stays_on_screen():
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await fill(pilot, {**TINY, "model.U": 30})
        await pilot.press("r")
        await see(app, "diverge")
        await pilot.press("escape")
        await see(app, "new run")


async def test_a_run_outlives_the_tui_and_is_picked_up_cancelled_and_resumed():
    path = Path("sessions/a.h5")
    try:
        app = Workbench()
        async with app.run_test(size=SIZE) as pilot:
            await fill(pilot, {**ENDLESS, "run.file": path, "run.ranks": 1})
            await pilot.press("r")
            await see(app, "ETA")
            await pilot.press("q")
            await see(app, "leave it running")
            await pilot.press("d")
        assert "kbetui attach" in app.farewell()

        app = Workbench(BrowserScreen)
        async with app.run_test(size=SIZE) as pilot:
            await see(app, "running")
            await pilot.press("enter")
            await see(app, "ETA")
            await pilot.press("c", "y")
            await see(app, "stopped at step")
            await pilot.press("escape")
            await see(app, "unfinished")
            await pilot.press("u")
            await until(lambda: isinstance(app.screen, LiveScreen) and logged(path, Stepped))
            await pilot.press("q", "s")
        await until(lambda: not RunFolder(path).owner())
        assert not processes_of(path)
    finally:
        for process in processes_of(path):
            process.kill()


@pytest.mark.parametrize("size", [SIZE, (160, 50)])
async def test_every_chart_and_its_help(fitted_file, size):
    app = results_of(fitted_file)
    async with app.run_test(size=size) as pilot:
        await see(app, "Occupied spectrum")
        screen = app.screen
        while kind := screen.kind:
            await see(app, kind.build(screen.sessions[0], screen.selection).title[:60])
            assert "└" in screen_text(app)
            await pilot.press("down")
        await see(app, "relative L2 error")
        await pilot.press("down", "down", "question_mark")
        await see(app, "over three decades")


async def test_keys_step_zoom_read_and_export(fitted_file):
    app = results_of(fitted_file)
    async with app.run_test(size=SIZE) as pilot:
        await pilot.press("k", "v")
        await see(app, "Empty spectrum at k=4")
        while app.screen.kind.name != "subdiagonal":
            await pilot.press("down")
        await pilot.press("K", "c", "l")
        await see(app, "G<vc, k=3 (0 pi), l=25")
        await pilot.press("down", "g", *"t=99", "enter")
        await see(app, "t must be a number from 0 to 29.9")
        await pilot.press("backspace", "enter")
        await see(app, "t'=9")
        await pilot.press("right", "plus", "plus")
        await see(app, "t=19.5")
        assert "19" in screen_text(app).split("└")[1].split("\n")[1]
        await pilot.press("e", "ctrl+u", *"a.csv", "enter")
        await until(Path("a.csv").exists)
        await pilot.press("e", "ctrl+u", *"a.csv", "enter")
        await see(app, "a.csv exists")


async def test_replay_pauses_seeks_and_ends_in_the_results(fitted_file):
    with open_session(fitted_file) as session:
        events = session.events
    app = Workbench(lambda: ReplayScreen(fitted_file, events, 1 / 16))
    async with app.run_test(size=SIZE) as pilot:
        await pilot.press("space", "home")
        await see(app, "paused")
        await pilot.press(*["right"] * 9, "left")
        assert app.screen.position == pytest.approx(0.8 * events[-1].time)
        assert app.screen.events == [event for event in events if event.time <= app.screen.position]
        await pilot.press(*["plus"] * 8)
        await see(app, "16x")
        await pilot.press("space")
        await see(app, "Occupied spectrum")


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


async def test_resizing_down_to_nothing(fitted_file):
    app = results_of(fitted_file)
    async with app.run_test(size=SIZE) as pilot:
        for size, key in [
            ((20, 8), "down"),
            ((1, 1), "right"),
            ((3, 40), "escape"),
            ((200, 3), "s"),
            (SIZE, "escape"),
        ]:
            await pilot.resize_terminal(*size)
            await pilot.press(key)
        await see(app, "new run")
