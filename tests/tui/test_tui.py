"""The screens, driven by keys through Pilot."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from textual import events as ui

from kbetui import open_session
from kbetui.charts.notation import symbols
from kbetui.events import Ended, Entered, Started, Stepped
from kbetui.jobs.folder import RunFolder
from kbetui.tui.app import Workbench
from kbetui.tui.browser import BrowserScreen
from kbetui.tui.chart_view import ChartView
from kbetui.tui.live import LiveScreen
from kbetui.tui.replay import ReplayScreen
from piloting import SIZE, click_on, fill, results_of, screen_text, see, until
from support import ENDLESS, TINY, info, kill_all, logged, processes_of


async def test_the_form_validates_explains_and_forecasts():
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await see(app, "Takes about")
        await pilot.press("right")
        await see(app, "0.001")
        await pilot.press("down", "down")
        await see(app, "Interaction between")
        assert app.screen.fields["pulse.intensity"].value == "0.001"
        await pilot.press("x", "r")
        await see(app, "model.U: must be a number")
        assert not Path("sessions").exists()
        await pilot.press("ctrl+u", "4")
        await see(app, "Warning")
        await pilot.press("down", "down", "down", "down", "space")
        await see(app, "Frequency")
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
        await see(app, "Error in time")
        await pilot.press("x")
        await see(app, "Takes about")
        await pilot.press("right", "r")
        await see(app, "fit 2/2")
        await pilot.press("f")
        await see(app, "fit 1/2")
    assert "ft m1" in info("run[/data].h5")["extrapolation"]["choices"]["lesser_vv"]


@pytest.mark.processes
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


@pytest.mark.slow
async def test_a_run_outlives_the_tui_and_is_picked_up_cancelled_and_resumed():
    path = Path("sessions/a.h5")
    try:
        app = Workbench()
        async with app.run_test(size=SIZE) as pilot:
            await fill(pilot, {**ENDLESS, "run.file": path, "run.ranks": 1})
            await pilot.press("r", "y")
            await see(app, "ETA")
            await see(app, "Occupation n(k, t)")
            await pilot.press("q")
            await see(app, "leave it running")
            await pilot.press("d")
        assert "kbetui attach" in app.farewell()

        app = Workbench(BrowserScreen)
        async with app.run_test(size=SIZE) as pilot:
            await see(app, "% solve")
            await pilot.press("d", "y")
            await until(lambda: any("is being written" in n.message for n in app._notifications))
            await pilot.press("enter")
            await see(app, "ETA")
            await pilot.press("c", "y")
            await see(app, "stopped at step")
            await see(app, "continue with: kbetui resume sessions/a.h5")
            assert not app.screen.query("Toast")
            await pilot.press("escape")
            await see(app, "unfinished")
            await pilot.press("u")
            await until(lambda: isinstance(app.screen, LiveScreen) and logged(path, Stepped))
            await pilot.press("q", "s")
        await until(lambda: not RunFolder(path).owner())
        assert not processes_of(path)
    finally:
        kill_all(processes_of(path))


async def test_a_run_whose_folder_has_moved_is_cancelled_and_shown_there():
    app = Workbench()
    try:
        async with app.run_test(size=(200, 24)) as pilot:
            await fill(pilot, {**ENDLESS, "run.file": "here/a.h5", "run.ranks": 1})
            await pilot.press("r", "y")
            await see(app, "ETA")
            moved = Path("here").rename("there").absolute() / "a.h5"
            assert app.live_runs() == [moved]
            await pilot.press("c", "y")
            await see(app, f"kbetui resume {moved}")
            await pilot.press("enter")
            await until(lambda: getattr(app.screen, "sessions", None))
            assert app.screen.sessions[0].path == moved
    finally:
        kill_all(processes_of("here/a.h5"))


@pytest.mark.parametrize("size", [SIZE, (160, 50)])
async def test_every_chart_and_its_help(fitted_file, size):
    app = results_of(fitted_file)
    async with app.run_test(size=size) as pilot:
        await see(app, "all checks pass")
        screen = app.screen
        await pilot.press("down")
        sizes = set()
        while kind := screen.kind:
            await see(app, symbols(kind.build(screen.sessions[0], screen.selection).title)[:60])
            assert "└" in screen_text(app) and "k=3 (0)   l=24   t'=6   G<vv" in screen_text(app)
            if size != SIZE:
                await see(app, kind.help.split()[-1])
                sizes.add(screen.query_one("#chart").size)
            await pilot.press("down")
        assert len(sizes) <= 1  # a chart that is resized is drawn twice
        await see(app, "relative L2 error")
        await pilot.press("down", "down", "down", "question_mark")
        await see(app, "over three decades")


async def test_keys_step_zoom_read_and_export(fitted_file):
    app = results_of(fitted_file)
    async with app.run_test(size=SIZE) as pilot:
        await pilot.press("down", "k", "v")
        await see(app, "Empty spectrum at k=4")
        while app.screen.kind.name != "subdiagonal":
            await pilot.press("down")
        await pilot.press("K", "c", "l")
        await see(app, "G<vc, k=3 (0), l=25")
        await pilot.press("d")
        await see(app, "Each curve less reference")
        await pilot.press("down", "g", *"t=99", "enter")
        await see(app, "t must be a number from 0 to 30,")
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
        await see(app, "Error in time")


async def test_replay_skips_the_compilation_and_charts_keep_up(fitted_file):
    with open_session(fitted_file) as session:
        steps = [e for e in session.events if isinstance(e, Stepped) and e.stage == "solve"]
    steps = [replace(step, time=600 + step.fraction) for step in steps]
    events = [Started(2, ""), Entered("compile", time=1), Entered("solve", time=600), *steps]
    app = Workbench(lambda: ReplayScreen(fitted_file, [*events, Ended("complete", time=900)], 1))
    async with app.run_test(size=(160, 50)):
        await see(app, "step 120/120")
        assert np.isfinite(app.screen.query_one(ChartView).chart.heat.values).all()
        assert "10.0 min" in screen_text(app).split("\n")[2]


async def test_the_mouse_picks_charts_keys_and_points(fitted_file):
    app = results_of(fitted_file)
    async with app.run_test(size=(160, 50)) as pilot:
        await click_on(pilot, "kept")
        await see(app, "Singular values, ")
        await click_on(pilot, "G along t ")
        await click_on(pilot, "c component", 4)
        await click_on(pilot, "k=3 (0)   ")
        await see(app, "Away from the diagonal: G<vc, k=4")
        view = app.screen.query_one("#chart")
        await pilot.click(view, offset=(70, 10))
        await see(app, "reference=")
        cursor = view.viewport.cursor
        await pilot._post_mouse_events([ui.MouseScrollUp], view, offset=(70, 10))
        await pilot.click(view, offset=(70, 10))
        assert view.viewport.span < 1 and view.viewport.cursor == pytest.approx(cursor, abs=0.01)
        await pilot.resize_terminal(*SIZE)
        await click_on(pilot, "Two-time map")
        await see(app, "the rest is extrapolated")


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


async def test_extrapolants_are_read_before_a_chart_needs_them(fitted_file):
    app = results_of(fitted_file)
    async with app.run_test(size=SIZE):
        await see(app, "Error in time")
        extrapolants = app.screen.sessions[0].extended.extrapolants
        await until(lambda: all("_expansions" in vars(one.expansions) for one in extrapolants), 30)
        assert len(extrapolants) > 3
