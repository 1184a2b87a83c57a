"""The first screen: the parameters of a new run."""

from __future__ import annotations

from collections.abc import Iterator

from textual.binding import Binding

from kbetui.charts import preview
from kbetui.common.text import user_path
from kbetui.common.wording import plural
from kbetui.config.presets import PRESETS, preset
from kbetui.config.schema import KEYS, Config
from kbetui.config.values import Key
from kbetui.jobs import planning, slurm
from kbetui.jobs.follower import Follower
from kbetui.jobs.forecast import forecast
from kbetui.jobs.job import Job, Launch
from kbetui.jobs.supervisor import run_detached
from kbetui.tui.browser import BrowserScreen
from kbetui.tui.chart_view import ChartView
from kbetui.tui.fields import Choice
from kbetui.tui.form import RANKS, FormScreen, keys_of
from kbetui.tui.live import LiveScreen

_FIRST_PRESET = "quick"
_PRESET = Key(
    "start",
    "preset",
    _FIRST_PRESET,
    str,
    "Fills in the form. quick takes seconds; weak, medium and strong are the paper's three drives; "
    "the others are lattice models.",
    choices=tuple(PRESETS),
)
_RUN = [
    Key("run", "file", None, str, "The session file to write. Auto is a new name in ./sessions."),
    RANKS,
    Key(
        "run",
        "launcher",
        "local",
        str,
        "Run here, as a Slurm job, or through your own command.",
        choices=("local", "slurm", "custom"),
    ),
    Key("run", "command", None, str, "What starts the ranks, e.g. srun {pmi} -n {ranks}"),
    Key("slurm", "partition", None, str, "Auto is the site's default partition."),
    Key("slurm", "account", None, str, "Auto is your default account."),
    Key("slurm", "time", "01:00:00", str, "Wall-time limit. The job checkpoints just before it."),
    Key("slurm", "nodes", 1, int, "Nodes to spread the ranks over.", low=1),
    Key("slurm", "memory", None, str, "Memory per node, e.g. 16G. Auto is the site's default."),
    Key(
        "slurm",
        "setup",
        None,
        str,
        "Shell commands to run first, e.g. module load mpi",
        unset="none",
    ),
]


class HomeScreen(FormScreen):
    BINDINGS = [Binding("s,f2", "sessions", priority=True)]

    def __init__(self) -> None:
        columns = [
            [_PRESET, *keys_of("model", "pulse", "solver")],
            keys_of("extrapolation"),
            [*keys_of("spectrum"), *_RUN],
        ]
        super().__init__(columns, preset(_FIRST_PRESET).flat())
        self._previewed: object = None

    def previews(self) -> Iterator[ChartView]:
        yield ChartView("bands")
        yield ChartView("drive")

    def on_mount(self) -> None:
        self.show_title("kbetui  new run")
        self.show_keys({"r": "run", "s": "sessions", "up/down": "field", "left/right": "choose"})

    def action_back(self) -> None:
        """There is nothing behind this screen."""

    def action_sessions(self) -> None:
        self.app.push_screen(BrowserScreen())

    def on_choice_changed(self, event: Choice.Changed | None = None) -> None:
        if event and event.choice is self.fields[_PRESET.path].editor:
            for path, value in preset(event.choice.value).flat().items():
                if path in KEYS:
                    self.fields[path].value = KEYS[path].format(value)

    def _show_relevant_fields(self) -> None:
        delta, launcher = (
            self.fields["pulse.shape"].value == "delta",
            self.fields["run.launcher"].value,
        )
        self.query_one("#section-slurm").display = launcher == "slurm"
        self.fields["run.command"].display = launcher != "local"
        ring = preset(self.fields[_PRESET.path].value).system is None
        self.query_one("#section-model").display = self.query_one("#section-pulse").display = ring
        for field in self.fields.values():
            if field.key.section == "pulse" and field.key.name != "shape":
                field.display = ring and delta == (field.key.name == "intensity")
            elif field.key.section in ("model", "pulse"):
                field.display = ring
            elif field.key.section == "slurm":
                field.display = launcher == "slurm"

    def _plan(self) -> tuple[Job, slurm.SlurmOptions | None]:
        text = {
            path.partition(".")[2]: field.value
            for path, field in self.fields.items()
            if path not in KEYS
        }
        config, ranks, options = (
            preset(text["preset"]).updated(self.config_values()),
            self.parsed(RANKS.path),
            None,
        )
        if text["launcher"] == "slurm":
            setup = (text["setup"],) if text["setup"] else ()
            options = slurm.SlurmOptions(
                text["partition"],
                text["account"],
                text["time"],
                self.parsed("slurm.nodes"),
                text["memory"],
                setup,
            )
            ranks = ranks or 2 * options.nodes
        name = text["preset"] if config == preset(text["preset"]) else "run"
        path = user_path(text["file"]) if text["file"] else planning.default_output(name)
        launch = Launch(ranks, text["command"] or None if text["launcher"] != "local" else None)
        return planning.plan_run(config, path, launch, queued=options is not None), options

    def check(self) -> tuple[str, list[str]]:
        self._show_relevant_fields()
        job, _ = self._plan()
        self._preview(job.config)
        ranks = job.launch.ranks or 1
        longer = ", or more to meet the tolerance" if job.config.extrapolation.tolerance else ""
        return (
            f"Takes {forecast(job.config, ranks).describe()} on {plural(ranks, 'rank')}{longer}.",
            job.warnings,
        )

    def _preview(self, config: Config) -> None:
        if self._previewed != (
            shown := (config.model, config.pulse, config.system, config.solver.t_max)
        ):
            self._previewed = shown
            self.query_one("#bands", ChartView).show(preview.bands(config))
            self.query_one("#drive", ChartView).show(preview.drives(config))

    def start(self) -> None:
        job, options = self._plan()
        planning.reserve(job)
        if options:
            slurm.submit([job], options)
        self.app.push_screen(LiveScreen(Follower(job.path) if options else run_detached(job)))
