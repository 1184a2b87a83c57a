"""The first screen: the parameters of a new run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

from textual.binding import Binding
from textual.containers import Vertical
from textual.widget import Widget
from textual.widgets import Collapsible

from kbetui.charts import preview
from kbetui.common.text import user_path
from kbetui.common.wording import plural
from kbetui.config.files import load_config
from kbetui.config.presets import PRESETS, preset, preset_help
from kbetui.config.schema import KEYS, Config
from kbetui.config.system import is_system_key
from kbetui.config.values import Key
from kbetui.jobs import planning, slurm
from kbetui.jobs.follower import Follower
from kbetui.jobs.forecast import forecast
from kbetui.jobs.job import Job
from kbetui.jobs.supervisor import run_detached
from kbetui.storage.atomic import unused_name, written_atomically
from kbetui.tui.browser import BrowserScreen
from kbetui.tui.chart_view import ChartView
from kbetui.tui.dialogs import Prompt, confirm
from kbetui.tui.fields import Choice, Field, Panel
from kbetui.tui.form import FormScreen
from kbetui.tui.live import LiveScreen
from kbetui.tui.panels import USUAL, fields_for, hide_idle_fields, model_panels, paths_in
from kbetui.tui.placement import placement_panels, read_placement

_PRESET = "form.preset"


class HomeScreen(FormScreen):
    """Starts from the preset `quick`, or from a config with the name of its file."""

    BINDINGS = [
        Binding("s,f2", "sessions", priority=True),
        Binding("o,f3", "load", priority=True),
        Binding("w,f4", "save", priority=True),
    ]

    def __init__(self, config: Config | None = None, name: str = "quick") -> None:
        super().__init__()
        self._source, self._base = name, config or preset(name)
        self._files = {name: config} if config else {}
        self._previewed: object = None

    def _model_panels(self) -> Iterator[Panel]:
        choices = (*PRESETS, *self._files)
        # Beside a file of the user's, the first preset's help tells what else there is.
        about = preset_help(self._source if self._source in PRESETS else choices[0])
        help = f"{about} Load a TOML file for your own."
        key = Key("form", "preset", "", str, help, choices=choices, label="Start from")
        return model_panels(self._base, Field(key, self._source))

    def columns(self) -> Iterator[list[Widget]]:
        values = self._base.flat()
        expert = [p for p in paths_in("solver", "extrapolation", "spectrum") if p not in USUAL]
        yield list(self._model_panels())
        yield [
            Panel("Times", *fields_for(USUAL, values)),
            *placement_panels(),
            Collapsible(*fields_for(expert, values), title="Expert settings"),
        ]

    def previews(self) -> Iterator[ChartView]:
        yield ChartView("bands")
        yield ChartView("drive")

    def keys(self) -> Mapping[str, str]:
        files = {"o F3": "load", "w F4": "save"}
        return {"r F5": "run", "s F2": "sessions", **files, "up/down": "field"}

    def on_mount(self) -> None:
        self.show_title("kbetui  new run")

    def action_back(self) -> None:
        """With no screen behind this one, it leaves the field, so that letters are commands."""
        if len(self.app.screen_stack) > 2:
            super().action_back()
        elif self.fields:
            self.fields[_PRESET].editor.focus()

    def action_sessions(self) -> None:
        self.app.push_screen(BrowserScreen())

    def on_choice_changed(self, event: Choice.Changed | None = None) -> None:
        if event and self.fields and event.choice is self.fields[_PRESET].editor:
            name = event.choice.value
            self.fields[_PRESET].set_value(self._source)
            self._offer(name, self._files.get(name) or preset(name))

    def _offer(self, name: str, config: Config) -> None:
        edited = any(path in KEYS or is_system_key(path) for path in self.edited())
        fill = partial(self.call_next, self._fill, name, config)
        confirm(self, "The form has edits.", f"replace them with {name}", fill, edited)

    async def _fill(self, name: str, config: Config) -> None:
        self._source, self._base, values = name, config, config.flat()
        if name not in PRESETS:
            self._files[name] = config
        fields, self.fields = self.fields, {}
        for path in paths_in("solver", "extrapolation", "spectrum"):
            fields[path].set_value(values[path], config.has_units)
        column = self.query(".column").first(Vertical)
        with self.app.batch_update():
            self.set_focus(None)
            await column.remove_children()
            await column.mount_all(self._model_panels())
            self.take_fields()
            self.note_kept()
            self.set_focus(self.fields[_PRESET].editor)

    def action_load(self) -> None:
        def accept(text: str) -> None:
            path = user_path(text)
            name = f"./{path.name}" if path.name in PRESETS else path.name
            self.call_later(self._offer, name, load_config(path, None, []))

        self.app.push_screen(Prompt("Load a TOML file", "", accept))

    def action_save(self) -> None:
        def write(path: Path, text: str, replace: bool) -> None:
            with self.reporting_errors():
                with written_atomically(path, replace) as draft:
                    draft.write_text(text, "utf-8")
                self.note_kept()
                self.tell(f"Wrote {path}")

        def accept(name: str) -> None:
            path = user_path(name)
            save = partial(write, path, self._config().to_toml(), exists := path.is_file())
            self.call_later(confirm, self, f"{path} exists.", "replace it", save, exists)

        suggestion = unused_name(Path(), Path(self._source).stem, ".toml")
        self.app.push_screen(Prompt("Save the form as a TOML file", str(suggestion), accept))

    def _config(self) -> Config:
        hide_idle_fields(self._base, self.fields)
        return self._base.updated(self.config_values())

    def _plan(self) -> tuple[Job, slurm.SlurmOptions | None]:
        (launch, options), config = read_placement(self.fields), self._config()
        name = self._source if self._source in PRESETS and config == self._base else "run"
        file = self.fields["run.file"].value
        path = user_path(file) if file else planning.default_output(name)
        return planning.plan_run(config, path, launch, queued=options is not None), options

    def check(self) -> tuple[str, list[str]]:
        job, _ = self._plan()
        self._preview(job.config)
        ranks = job.launch.ranks or 1
        longer = ", or more to meet the tolerance" if job.config.extrapolation.tolerance else ""
        return (
            f"Takes {forecast(job.config, ranks).describe()} on {plural(ranks, 'rank')}{longer}.",
            job.warnings,
        )

    def _preview(self, config: Config) -> None:
        shown = (config.physics, config.solver.t_max)
        if shown != self._previewed:
            self._previewed = shown
            self.query_one("#bands", ChartView).request(partial(preview.bands, config))
            self.query_one("#drive", ChartView).request(partial(preview.drives, config))

    def start(self) -> None:
        job, options = self._plan()
        planning.reserve(job)
        if options:
            slurm.submit([job], options)
        self.app.push_screen(LiveScreen(Follower(job.path) if options else run_detached(job)))
