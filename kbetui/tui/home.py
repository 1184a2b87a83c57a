"""The first screen: the parameters of a new run."""

import shlex
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from textual.binding import Binding
from textual.containers import Vertical
from textual.widget import Widget
from textual.widgets import Collapsible

from kbetui.charts import preview
from kbetui.common.text import user_path
from kbetui.common.wording import plural, printable
from kbetui.config.files import load_config
from kbetui.config.presets import PRESETS, preset, preset_help
from kbetui.config.schema import KEYS, Config
from kbetui.config.system import is_system_key
from kbetui.config.values import Key
from kbetui.errors import KbetuiError
from kbetui.jobs import planning, slurm
from kbetui.jobs.costs import Forecast
from kbetui.jobs.follower import Follower
from kbetui.jobs.forecast import forecast
from kbetui.jobs.job import Job, Launch
from kbetui.jobs.supervisor import run_detached
from kbetui.jobs.warming import Warmer
from kbetui.storage.atomic import unused_name, written_atomically
from kbetui.studies.sweep import Point, plan_point, sweep_detached, sweep_grid, sweep_points
from kbetui.tui.base import Command
from kbetui.tui.browser import BrowserScreen
from kbetui.tui.builder import NEW, Builder
from kbetui.tui.chart_view import ChartView
from kbetui.tui.dialogs import Prompt, confirm
from kbetui.tui.fields import Choice, Field, Panel
from kbetui.tui.form import Checked, FormScreen
from kbetui.tui.live import LiveScreen
from kbetui.tui.panels import USUAL, fields_for, hide_idle_fields, model_panels, paths_in
from kbetui.tui.picker import Picker
from kbetui.tui.placement import placement_panels, read_placement
from kbetui.tui.sweeping import SweepScreen

_PRESET = "form.preset"
_WARMER = Warmer()
_MOST_POINTS = 200  # of a sweep, all of which are checked on every key
_LONG_SECONDS, _LARGE_BYTES = 600, 4e9  # from which a run is asked about


def _question_if_expensive(cost: Forecast, points: list[Point]) -> str:
    count = len(points) or 1
    is_long = count * cost.seconds > _LONG_SECONDS
    is_large = max(cost.memory, count * cost.disk) > _LARGE_BYTES
    what = f"Each of these {count} runs" if points else "This run"
    return f"{what} takes {cost.describe()}." if is_long or is_large else ""


class HomeScreen(FormScreen):
    """Starts from the preset `quick`, or from a config with the name of its file."""

    BINDINGS = [
        Binding("s,f2", "sessions", "List the sessions", priority=True),
        Binding("o,f3", "load", "Load a TOML file", priority=True),
        Binding("w,f4", "save", "Save the form as a TOML file", priority=True),
        Binding("b,f6", "build", priority=True),
        Binding("p,f7", "toggle_preview", "Show the lattice, bands and field", priority=True),
    ]

    def __init__(self, config: Config | None = None, name: str = "quick") -> None:
        super().__init__()
        self._source, self._base = name, config or preset(name)
        self._files = {name: config} if config else {}
        self._previewed: Config | None = None
        self._shows_drive = True
        self._builder = Builder(self, self._change, self._offer)

    def _model_panels(self) -> Iterator[Panel]:
        choices = (*PRESETS, *self._files)
        help = "A model of your own. Press b to add or remove orbitals, bonds, drives and baths."
        if self._source in PRESETS:
            help = f"{preset_help(self._source)} Press b to build your own."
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
        yield ChartView("lattice")
        yield ChartView("bands")
        yield ChartView("drive")

    def keys(self) -> Mapping[str, str]:
        files = {"o F3": "load", "w F4": "save"}
        return {"r F5": "run", "s F2": "sessions", **files, "b F6": "build", "tab": "field"}

    def on_mount(self) -> None:
        self.show_title("kbetui  new run")

    def action_back(self) -> None:
        """Go back, or with no screen behind leave the field, so that letters are commands."""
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
            self._offer_source(name)

    def _offer_source(self, name: str) -> None:
        self._offer(name, self._files.get(name) or preset(name))

    def _offer(self, name: str, config: Config) -> None:
        edited = any(path in KEYS or is_system_key(path) for path in self.unsaved())
        fill = partial(self.call_next, self._fill, name, config)
        confirm(self, "The form has edits.", f"replace them with {name}", fill, edited)

    def commands(self) -> Iterator[Command]:
        return self._build_menu()[1]

    def _build_menu(self) -> tuple[str, Iterator[Command]]:
        """The title and the entries of the list that builds the model."""
        try:
            return "Build the model", self._commands(self._config())
        except KbetuiError as error:
            title = f"Begin another model. To change this one, first mend {error}"
            return title, self._commands(None)

    def _commands(self, config: Config | None) -> Iterator[Command]:
        yield from self._builder.commands(config)
        for path, field in self.fields.items():
            if field.display and not is_system_key(path) and path != _PRESET:
                yield Command(f"Go to {field.label} ({path})", partial(self.go_to, field))
        for name in PRESETS:
            yield Command(f"Start from the preset {name}", partial(self._offer_source, name))

    def action_build(self) -> None:
        title, commands = self._build_menu()
        self.app.push_screen(Picker(title, list(commands)))

    def action_toggle_preview(self) -> None:
        self.toggle_class("-preview")

    def _change(self, config: Config) -> None:
        name = f"my-{self._source}" if self._source in PRESETS else self._source
        self.call_next(self._fill, name, config, False)

    async def _fill(self, name: str, config: Config, kept: bool = True) -> None:
        self._source, self._base, values = name, config, config.flat()
        if name not in PRESETS:
            self._files[name] = config
        fields, self.fields = self.fields, {}
        before = {path: (field.label, field.value) for path, field in fields.items()}
        swept = {(p, f.label): f.value for p, f in fields.items() if f.swept and not kept}
        for path in paths_in("solver", "extrapolation", "spectrum"):
            fields[path].set_value(values[path], config.has_units)
        column = self.query(".column").first(Vertical)
        with self.app.batch_update():
            self.set_focus(None)
            await column.remove_children()
            await column.mount_all(self._model_panels())
            self.take_fields()
            for path, field in self.fields.items():
                if text := swept.get((path, field.label)):
                    field.editor.value = text
            self.note_kept(kept)
            self.set_focus(self.fields[_PRESET].editor)
        if not kept and all(path in self.fields for path in fields):
            # The first refresh only hides the idle fields, which moves the others.
            self.call_after_refresh(self.call_after_refresh, self._point_to_the_edit, before)

    def _point_to_the_edit(self, before: Mapping[str, tuple[str, str]]) -> None:
        """Scroll to what is new, or else changed. The focus stays, so letters stay commands."""
        shown = {p: f for p, f in self.fields.items() if f.display and p != _PRESET}
        edited = [field for path, field in shown.items() if path not in before] or [
            field for path, field in shown.items() if before[path] != (field.label, field.value)
        ]
        for field in edited:
            field.add_class("-edited")
        for field in edited[-1:] + edited[:1]:
            field.scroll_visible(animate=False, immediate=True)
        if edited and isinstance(panel := edited[0].parent, Panel) and len(edited) > 2:
            panel.scroll_visible(animate=False, immediate=True)

    def action_load(self) -> None:
        def accept(text: str) -> None:
            path = user_path(text)
            name = f"./{path.name}" if path.name in PRESETS else path.name
            self.call_later(self._offer, name, load_config(path, None, []))

        self.app.push_screen(Prompt("Load a TOML file", "", accept, path=True))

    def action_save(self) -> None:
        def write(path: Path, text: str, replace: bool) -> None:
            with self.reporting_errors():
                with written_atomically(path, replace) as temporary:
                    temporary.write_text(text, "utf-8")
                self.note_kept()
                self.tell(f"Wrote {path}" + ", with the sweep's first point" * bool(flags))

        flags = [f"--vary={axis}" for axis in self._axes().values()]
        remark = f"# For its sweep: kbetui sweep FILE {printable(shlex.join(flags))}\n" * bool(
            flags
        )

        def accept(name: str) -> None:
            path = user_path(name)
            save = partial(write, path, remark + self._config().to_toml(), exists := path.is_file())
            self.call_later(confirm, self, f"{path} exists.", "replace it", save, exists)

        suggestion = unused_name(Path(), Path(self._source).stem, ".toml")
        self.app.push_screen(
            Prompt("Save the form as a TOML file", str(suggestion), accept, path=True)
        )

    def _axes(self) -> dict[str, str]:
        """The axes of the form's sweep, by their paths."""
        swept = (axis for f in self.fields.values() if f.display for axis in f.swept.items())
        return {p: f"{p}={values}" for p, values in swept if p in KEYS or is_system_key(p)}

    def _config(self) -> Config:
        """The form's config; for a sweep, that of its first point."""
        hide_idle_fields(self._base, self.fields)
        first = {path: values[0] for path, values in sweep_grid(self._axes().values()).items()}
        return self._base.updated(self.config_values() | first)

    def check(self) -> Checked:
        (launch, options), config = read_placement(self.fields), self._config()
        name = Path(self._source).stem.removeprefix(NEW).removesuffix("_hr").removesuffix("_tb")
        file, axes, points = self.fields["run.file"].value, self._axes().values(), []
        usual = planning.default_sweep if axes else planning.default_output
        path = user_path(file) if file else usual(name)
        if axes:
            points = sweep_points(
                config, axes, path.with_suffix("") if file else path, _MOST_POINTS
            )
            config, path = points[-1].config, points[-1].path
        job = planning.plan_run(config, path, launch, queued=options is not None)
        ends = [job.config, *(point.config for point in points[:1])]
        ranks = job.launch.ranks or 1
        # The more expensive end of a sweep stands for all its points.
        cost = max((forecast(end, ranks) for end in ends), key=lambda one: one.seconds)
        self._preview(job.config)
        if options is None:  # the nodes of a queue may have other CPUs
            with suppress(OSError):
                _WARMER.prepare(job.config)
        longer = ", or more to meet the tolerance" if job.config.extrapolation.tolerance else ""
        takes = f"A sweep of {plural(len(points), 'run')}. Each takes" if points else "Takes"
        return Checked(
            f"{takes} {cost.describe()} on {plural(ranks, 'rank')}{longer}.",
            job.warnings,
            partial(self._launch, job, points, launch, options),
            "" if options else _question_if_expensive(cost, points),
        )

    def _preview(self, config: Config) -> None:
        """Beside the bands, a low terminal shows the lattice or the drive: the last to change."""
        before, self._previewed = self._previewed, config
        if before and (before.physics, before.solver.t_max) == (
            config.physics,
            config.solver.t_max,
        ):
            return
        drawing, drive = (self.query_one(name, ChartView) for name in ("#lattice", "#drive"))
        system, earlier = config.system, before and before.system
        is_drawn = system is not None and not system.is_bethe
        drawing.set_class(not is_drawn, "-absent")
        if not (system and earlier and system.drive == earlier.drive):
            self._shows_drive = not system or bool(system.drive)
        elif (system.lattice, system.bath) != (earlier.lattice, earlier.bath):
            self._shows_drive = False
        drawing.set_class(self._shows_drive, "-spare")
        drive.set_class(is_drawn and not self._shows_drive, "-spare")
        drawing.request(partial(preview.lattice, config) if is_drawn else lambda: None)
        self.query_one("#bands", ChartView).request(partial(preview.bands, config))
        drive.request(partial(preview.drives, config))

    def _launch(
        self, job: Job, points: list[Point], launch: Launch, options: slurm.SlurmOptions | None
    ) -> None:
        """Start or submit the job, or the `points` of a sweep, of which `job` is the last."""
        planning.reserve(job)
        if not points:
            if options:
                slurm.submit([job], options)
            self.app.push_screen(LiveScreen(Follower(job.path) if options else run_detached(job)))
        elif options:
            jobs = (plan_point(point, launch, force=False, queued=True) for point in points)
            slurm.submit([planning.reserve(job) for job in jobs if job], options)
            self.app.push_screen(SweepScreen(points, None))
        else:
            process = sweep_detached(self._config(), self._axes().values(), job.path.parent, launch)
            self.app.push_screen(SweepScreen(points, process))
