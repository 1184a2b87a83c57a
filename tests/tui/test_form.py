"""The form: every model, its files, and no lost edits."""

from pathlib import Path

import pytest

from kbetui import InputError, open_session
from kbetui.charts import preview
from kbetui.charts.look import Look
from kbetui.charts.terminal import render
from kbetui.config.files import load_config
from kbetui.config.presets import PRESETS, preset
from kbetui.jobs.job import Launch
from kbetui.jobs.planning import plan_run
from kbetui.tui.app import Workbench
from kbetui.tui.home import HomeScreen
from piloting import SIZE, click_on, enter, fill, results_of, screen_text, see, until
from support import FIXTURES


async def test_each_preset_passes_through_the_form_unchanged():
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        for name in PRESETS:
            await see(app, f"{name} <>")
            await until(lambda: app.screen.fields and app.screen._source == name)  # noqa: B023
            assert app.screen._config() == preset(name)
            await pilot.press("right")


async def test_letters_are_text_in_a_number_field():
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await see(app, "Takes about")
        await pilot.press("down", "down", *"sqrt(")
        await see(app, "must be a number, not 'sqrt('")
        assert app.is_running and not Path("sessions").exists()


async def test_nothing_discards_edits_without_asking():
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await fill(pilot, {"model.U": 2.25})
        await click_on(pilot, "quick <>")
        await pilot.press("down", "enter")
        await see(app, "replace them with weak")
        await pilot.press("escape", "q")
        await see(app, "discard them and quit")
        await pilot.press("escape")
        await see(app, "quick <>")
        assert app.screen.fields["model.U"].value == "2.25"
        await pilot.press("right")
        await click_on(pilot, "y replace")
        await see(app, "0.001")
        assert app.screen.fields["model.U"].value == "1"


async def test_a_model_is_loaded_edited_saved_and_run():
    source = FIXTURES / "lattices" / "phonon.toml"
    app = Workbench()
    async with app.run_test(size=(160, 50)) as pilot:
        await see(app, "Takes about")
        await pilot.press("o")
        await enter(pilot, "none.toml")
        await see(app, "No such file")
        app.screen.query_one("Input").value = str(source)
        await pilot.press("enter")
        await see(app, "Bath 0: phonon")
        edits = {"bath.0.coupling": 0.25, "lattice.hoppings.0.value": -0.75, "solver.t_max": 1}
        await fill(pilot, {**edits, "run.file": "a.h5", "run.ranks": 1})
        Path("mine.toml").write_text("precious")
        await pilot.press("f4", "ctrl+u")
        await enter(pilot, "mine.toml")
        await see(app, "mine.toml exists")
        assert Path("mine.toml").read_text() == "precious"
        await pilot.press("y")
        await until(lambda: Path("mine.toml").read_text() != "precious")
        await pilot.press("f5")
        await see(app, "Solved to t = 1")
    with open_session("a.h5") as s:
        expected = load_config(source, None, []).updated(edits)
        assert s.config == load_config(Path("mine.toml"), None, []) == expected


@pytest.mark.parametrize("name", ["format-1.h5", "format-2.h5"])
async def test_a_new_run_starts_from_any_session(name):
    app = results_of(FIXTURES / name)
    async with app.run_test(size=SIZE) as pilot:
        config = app.screen.sessions[0].config
        await pilot.press("n")
        await see(app, f"{name} <>")
        assert isinstance(app.screen, HomeScreen) and app.screen._config() == config
        await fill(pilot, {"solver.dt": 0.07})
        await pilot.press("escape")
        await see(app, "discard them")
        await pilot.press("y")
        await see(app, "Overview")


async def test_expert_settings_unfold_at_a_fault_and_long_values_are_shown_whole():
    app, path = Workbench(), "/".join(["folder"] * 9) + "/a.h5"
    async with app.run_test(size=SIZE) as pilot:
        await fill(pilot, {"run.file": path, "extrapolation.d1": 0})
        app.screen.fields["run.file"].editor.focus()
        await see(app, path)
        assert "Order d1" not in screen_text(app)
        await pilot.press("f5")
        await see(app, "Order d1")


@pytest.mark.parametrize("name", ["quick", "cluster", "square", "bethe", "cooling"])
@pytest.mark.slow
async def test_whatever_a_field_holds_is_planned_or_refused(name):
    base = preset(name)
    app = Workbench(lambda: HomeScreen(None, name))
    async with app.run_test(size=SIZE):
        await see(app, "Takes about")
        paths = [
            path for path in app.screen.config_values() if not path.startswith("extrapolation")
        ]
    refused = 0
    for path in [*paths, "lattice.grid", "lattice.spin", "lattice.onsite"]:
        for text in (None, "0", "-1", "1e6", "1e-300", "[", "[]", "[0, 1]", "[[1]]", "{a = 1}"):
            try:
                config = base.updated({path: text})
                plan_run(config, Path("a.h5"), Launch(1))
                render(preview.bands(config), 40, 9, Look())
                render(preview.drives(config), 40, 9, Look())
            except InputError:
                refused += 1
    assert refused > 50


async def build(pilot, *texts):
    for text in texts:
        await until(lambda: isinstance(pilot.app.screen, HomeScreen) and pilot.app.screen.fields)
        await pilot.pause(0.2)
        await pilot.press("b")
        await enter(pilot, text)


async def test_a_low_terminal_shows_what_an_edit_has_added():
    app = Workbench()
    async with app.run_test(size=SIZE) as pilot:
        await build(pilot, "square", "add drive peierls")
        await see(app, "Drive 0: peierls")
        await see(app, "f(t)")
        await build(pilot, "add bath lead")
        await see(app, "Bath 0: lead")
        await see(app, "lead 0")
        await build(pilot, "bethe")
        await see(app, "replace them with new-Bethe")


async def test_one_entry_of_a_list_is_swept_under_the_models_name(monkeypatch):
    started = []
    monkeypatch.setattr(HomeScreen, "_launch", lambda _, job, points, *more: started.append(points))
    app = Workbench(lambda: HomeScreen(name="mos2"))
    async with app.run_test(size=SIZE) as pilot:
        await fill(pilot, {"lattice.grid": "[3, 3]", "lattice.onsite": "[0.5:1.5:3, 2, 2]"})
        await see(app, "A sweep of 3 runs")
        assert app.screen.fields["start.beta"].label == "Temperature"
        app.screen.action_start()
        app.screen.fields["lattice.onsite"].set_value("[1, 2, 2], [0, 3, 3]")
        await see(app, "A sweep of 2 runs")
        app.screen.action_start()
        for field in app.screen.fields.values():
            assert "](" not in field.key.plain_help
    levels = [[point.config.system.lattice.onsite for point in points] for points in started]
    assert levels == [[(0.5, 2, 2), (1, 2, 2), (1.5, 2, 2)], [(1, 2, 2), (0, 3, 3)]]
    assert started[0][0].path.parent.name.startswith("mos2-sweep-")


async def test_the_builder_adds_a_long_range_v_and_a_classical_phonon():
    app = Workbench(
        lambda: HomeScreen(preset("harmonics").updated({"lattice.grid": [4, 4]}), "hbn")
    )
    async with app.run_test(size=SIZE) as pilot:
        await build(pilot, "coulomb", "classical")
        await see(app, "Bath 1: phonon")
        system = app.screen._config().built
        assert system.modes and len(system.interaction.between_cells) > 4
        await build(pilot, "temperature")
        await see(app, "start.beta: The inverse temperature")
