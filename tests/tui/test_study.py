"""A whole study in the TUI: building a model, sweeping it, and reading the charts."""

import asyncio
import tomllib
from pathlib import Path

import numpy as np
import pytest
from textual import events

from kbetui import open_session
from kbetui.charts import preview
from kbetui.config.presets import preset
from kbetui.config.templates import template
from kbetui.tui import exporting
from kbetui.tui.app import Workbench
from kbetui.tui.dialogs import completed
from kbetui.tui.home import HomeScreen
from kbetui.tui.results import ResultsScreen
from piloting import SIZE, enter, fill, in_one_burst, results_of, screen_text, see, until
from support import ROOT, TINY, make_session, pumped_chain

WIDE = 160, 50


async def pick(pilot, key, text):
    await pilot.press(key)
    await see(pilot.app, "type to filter")
    await enter(pilot, text)
    await pilot.pause()


async def test_a_model_is_built_from_a_template_and_run():
    app = Workbench()
    async with app.run_test(size=WIDE) as pilot:
        await see(app, "Takes about")
        await pick(pilot, "b", "new chain")
        await see(app, "Hop A-A (1)")
        await pick(pilot, "b", "add orbital")
        await see(app, "The new orbital's name")
        await pilot.press("enter")
        await see(app, "[0, 0]")
        await pick(pilot, "b", "add hopping")
        await see(app, "From orbital")
        await pilot.press("ctrl+u", *"0.3", "enter")
        await see(app, "Hop A-B")
        await pick(pilot, "b", "add drive peierls")
        await see(app, "Drive 0: peierls")
        await pick(pilot, "b", "add bath phonon")
        await see(app, "Bath 0: phonon")
        await pick(pilot, "b", "remove bath")
        await until(lambda: "Bath 0" not in screen_text(app) and "Takes" in screen_text(app))
        await pick(pilot, "b", "set positions")
        await see(app, "lattice.positions: Of the orbitals")
        await pilot.press("ctrl+u")
        await enter(pilot, "[[0], [.5]]")
        await until(lambda: isinstance(app.screen, HomeScreen) and app.screen.fields)
        await until(lambda: app.screen._base.system.lattice.positions == ((0,), (0.5,)))
        assert app.screen.has_unsaved_edits
        await fill(pilot, {"solver.t_max": 1, "solver.dt": 0.1, "run.file": "a.h5", "run.ranks": 1})
        await pilot.press("f5")
        await until(lambda: isinstance(app.screen, ResultsScreen))
    with open_session("a.h5") as session:
        lattice = session.system.lattice
        assert lattice.hoppings == ((0, 0, (1,), -1), (0, 1, (0,), 0.3))
        assert len(session.system.drives) == 1 and not session.system.terms


async def test_a_sweep_is_typed_watched_and_compared():
    app = Workbench(lambda: HomeScreen(preset("quick").updated(TINY), "tiny.toml"))
    async with app.run_test(size=SIZE) as pilot:
        await fill(pilot, {"pulse.intensity": "0.5:1.5:3", "run.ranks": 1, "run.file": "scan"})
        await see(app, "A sweep of 3 runs")
        await pilot.press("f5")
        await see(app, "intensity = 1.5")
        await until(lambda: isinstance(app.screen, ResultsScreen))
        await see(app, "against intensity")
        await pilot.press("v")
        await see(app, "n_c at t=3")
        (curve,) = app.screen._view.chart.series
        assert curve.x.tolist() == [0.5, 1, 1.5]
        assert curve.y == pytest.approx([0.0612087, 0.2298488, 0.4646314], abs=1e-5)  # sin^2(I/2)
        await pick(pilot, "colon", "spectrum")
        await see(app, "⠤⠤ intensity = 0.5")
    assert Path("scan/summary.csv").exists()


async def test_keys_typed_ahead_land_in_their_fields():
    app = Workbench()
    async with app.run_test(size=SIZE):
        await see(app, "Takes about")
        first, second, third = list(app.screen.fields.values())[1:4]
        in_one_burst(app, "down", "1", "2", "down", "2", "4", "enter", "3")
        await until(lambda: third.value == "3", 5)
        assert (first.value, second.value) == ("12", "24")
        in_one_burst(app, "up", "end", "backspace", "5", "left", "left", "7", "down", "9")
        await until(lambda: third.value == "9", 5)
        assert second.value == "725"


async def test_keys_typed_ahead_wait_for_their_dialog():
    app = Workbench()
    async with app.run_test(size=WIDE):
        await see(app, "Takes about")
        in_one_burst(app, *"bhoney", "enter", *"bgrid", "enter")
        in_one_burst(app, "ctrl+u", *"[3,4]", "enter")
        await see(app, "Cells            [3, 4]")


async def test_a_dear_run_is_asked_about():
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await fill(pilot, {"model.nk": 400, "solver.t_max": 3000, "extrapolation.method": "none"})
        await pilot.press("f5")
        await see(app, "y start it")
        await pilot.press("escape")
        await see(app, "Takes about")
        assert not Path("sessions").exists()


async def test_saved_edits_are_no_edits():
    app = Workbench()
    async with app.run_test(size=SIZE, notifications=True) as pilot:
        await fill(pilot, {"model.U": 2.25})
        await pilot.press("w")
        await see(app, "Save the form")
        await pilot.press("enter")
        await see(app, "Wrote")
        await pilot.press("right")
        await see(app, "weak <>")


async def test_a_choice_lists_its_words():
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await see(app, "Takes about")
        await pilot.press("enter")
        await see(app, "graphene")
        await pilot.press(*"hgs", "enter")
        await see(app, "higgs <>")


def test_paths_complete():
    Path("models").mkdir()
    for name in ("Si_hr.dat", "Si_tb.dat", ".hidden"):
        Path("models", name).touch()
    found = [completed(text) for text in ("mo", "models/", "models/Si_h", "none/x", "models/x")]
    assert found == ["models/", "models/Si_", "models/Si_hr.dat", "none/x", "models/x"]


async def test_a_bethe_lattice_shows_what_it_has():
    make_session("a.h5", template("Bethe").updated({"solver": {"dt": 0.1, "t_max": 12}}))
    app = results_of("a.h5")
    async with app.run_test(size=WIDE) as pilot:
        await see(app, "Double occupancy")
        tiles = [tile.kind.name for tile in app.screen.query("Tile")]
        assert tiles[:3] == ["spectrum", "distribution", "error"]  # as nothing changes
        assert "Bands" not in screen_text(app) and "(k" not in screen_text(app)
        await pilot.press("down", "question_mark")
        await see(app, "The spectrum of all orbitals")
        assert "ring" not in screen_text(app).split()


async def test_space_plays_time_above_the_pulse():
    make_session("a.h5", pumped_chain(3))
    app = results_of("a.h5")
    async with app.run_test(size=SIZE) as pilot:
        await see(app, "Bands")
        await pick(pilot, "colon", "n(k)")
        await see(app, "drive ▁")
        first = app.screen.selection.start
        await pilot.press("space")
        await until(
            lambda: app.screen.selection.start > first + 2 * (app.screen.sessions[0].points // 40)
        )
        await pilot.press("space")
        paused = app.screen.selection.start
        await asyncio.sleep(0.6)
        assert app.screen.selection.start == paused and "█" in screen_text(app)


async def test_the_palette_finds_actions_and_sessions(own_copy):
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await see(app, "Takes about")
        await pick(pilot, "colon", "copy")
        await see(app, "Overview")
        await pick(pilot, "f8", "fit again")
        await see(app, "keeping the earlier fits")


async def test_an_export_says_that_it_is_working(own_copy, monkeypatch):
    loop, written = asyncio.get_running_loop(), asyncio.Event()
    monkeypatch.setattr(
        exporting,
        "export_chart",
        lambda *_, **__: asyncio.run_coroutine_threadsafe(written.wait(), loop).result(30),
    )
    app = results_of(own_copy)
    async with app.run_test(size=SIZE, notifications=True) as pilot:
        await see(app, "Bands")
        await pilot.press("down")
        await see(app, "Occupied spectrum")
        await pilot.press("e", "enter")
        await see(app, "Working...")
        written.set()
        await see(app, "Wrote")


def test_the_curves_colours_differ():
    app = Workbench()
    for theme in (app.ansi_theme_dark, app.ansi_theme_light):
        assert len({theme.ansi_colors[number] for number in range(1, 7)}) == 6


async def test_a_sweep_of_the_temperature_is_saved_and_outlasts_building():
    app = Workbench(lambda: HomeScreen(template("chain"), "chain.toml"))
    async with app.run_test(size=WIDE, notifications=True) as pilot:
        await fill(pilot, {"start.beta": "2,10"})
        await see(app, "A sweep of 2 runs")
        await pick(pilot, "f6", "add hopping")
        await see(app, "From orbital")
        await pilot.press("2", "enter")
        await see(app, "Hop A-A (2)")
        await see(app, "A sweep of 2 runs")
        await pilot.press("f4")
        await see(app, "Save the form")
        await pilot.press("enter")
        await see(app, "first point")
    text = Path("chain.toml").read_text()
    saved = tomllib.loads(text)
    assert "--vary=start.beta=2,10" in text and saved["start"]["beta"] == 2
    assert saved["lattice"]["hoppings"][-1]["value"] == 2


async def test_a_click_keeps_its_place_among_keys():
    app = Workbench()
    async with app.run_test(size=WIDE):
        await see(app, "Takes about")
        first, _, _, fourth = list(app.screen.fields.values())[1:5]
        x, y = fourth.editor.region.offset
        in_one_burst(app, "down", "1", "2", "enter")
        for kind in (events.MouseDown, events.MouseUp):
            app.post_message(kind(None, x, y, 0, 0, 1, False, False, False, x, y))
        in_one_burst(app, "end", "ctrl+u", "7")
        await until(lambda: fourth.value == "7", 5)
        assert first.value == "12"


async def test_the_picker_leads_to_a_folded_field_and_says_what_a_plain_time_is():
    config = template("chain").updated({"lattice.units": "ev-angstrom"})
    app = Workbench(lambda: HomeScreen(config, "chain.toml"))
    async with app.run_test(size=WIDE) as pilot:
        await see(app, "Takes about")
        await pick(pilot, "b", "solver.t_max")
        await until(lambda: app.focused is app.screen.fields["solver.t_max"].editor)
        await pilot.press("5")
        await see(app, "this is 3.29")
        await pick(pilot, "f6", "solver.compression")
        await until(lambda: app.focused is app.screen.fields["solver.compression"].editor)


def test_the_bethe_lattice_previews_its_semicircle():
    (curve,) = preview.bands(template("Bethe").updated({"bath.0.v": 0.7})).series
    inside = np.abs(curve.x) < 1.3
    semicircle = np.sqrt(4 * 0.7**2 - curve.x[inside] ** 2) / (2 * np.pi * 0.7**2)
    assert curve.y[inside] == pytest.approx(semicircle, abs=4e-3)


async def test_the_palette_knows_the_words_of_the_field():
    app = results_of(ROOT / "sessions" / "example.h5")
    async with app.run_test(size=WIDE) as pilot:
        await see(app, "Solved to")
        for words, shown in {
            "spectral function": "Occupied spectrum at",
            "ARPES": "Photoemission, probe at",
            "DOS": "Density of states",
            "SVD": "rank",
            "png": "Export this chart as",
        }.items():
            await pilot.press("colon")
            await enter(pilot, words)
            await see(app, shown)
