"""The help screen: keys, and how to read each chart."""

from collections.abc import Mapping, Sequence

from rich.console import Group
from rich.table import Table
from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Vertical, VerticalScroll
from textual.screen import ModalScreen
from textual.widgets import Static

from kbetui.analysis.report import RELIABLE_BELOW, UNRELIABLE_FROM
from kbetui.charts.catalogue import ChartKind
from kbetui.tui.base import Hints, hint

_KEYS = {
    "form": (
        "The form",
        {
            "up, down, tab": "move between fields; page up and page down, between panels",
            "left, right, space": "change a choice; enter lists them all",
            "b, F6": "build: begin a model; add, remove or set orbitals, bonds, drives and baths",
            "1,2,3 or 1:3:5": "in a field, sweep over these values, or over 5 from 1 to 3",
            "[1:3:5, -1]": "sweep one entry of a list; or give whole lists, as [1, -1], [2, -2]",
            "p, F7": "the lattice, the bands and the field, in the place of the form",
            "r, F5": "start. An empty field is chosen for you",
            "s, F2": "list the sessions",
            "o, F3 / w, F4": "load / save a TOML file",
            "esc": "leave the field. In a field, letters are text and the F keys work",
        },
    ),
    "run": (
        "A run",
        {
            "d": "leave it running. It survives a dropped connection, and is listed under sessions",
            "c": "stop it after a checkpoint, from which it can resume",
            "enter": "show the results so far, once it has ended",
        },
    ),
    "sweep": (
        "A sweep",
        {"d": "leave it running", "c": "stop it", "enter": "compare the runs that are complete"},
    ),
    "replay": (
        "Replay",
        {"space": "pause", "left, right, home": "seek", "+, -": "speed", "enter": "the results"},
    ),
    "sessions": (
        "Sessions",
        {
            "enter": "open a session at its best fit, a folder, or a live run",
            "/": "filter by name, state, model or verdict",
            "s, S": "sort by the next column, or backwards; or click a column's name",
            "space, x": "mark a session; clear the marks",
            "c": "compare the marked sessions",
            "d": "delete the marked sessions, or else this one",
            "r, u, n": "replay; resume; start a new run from this one's config",
            "o": "open a path",
        },
    ),
    "results": (
        "Results",
        {
            "up, down": "pick a chart; or click its name, or its tile",
            "o, s": "the overview; the summary",
            "k, l, t, c": "step the momentum, lag, time t' and component; capitals step back",
            "w, h": "the probe's width; the absorption's broadening",
            "v, d": "the chart's next view; the residual between its curves",
            "g": "go to exact values",
            "left, right": "move a cursor that reads values, faster with shift; or click a point",
            "shift up, down": "move the cursor on a heatmap",
            "+, -, 0": "zoom at the cursor, and reset; or turn the wheel",
            "space": "play photoemission, n(k) or the distribution as a film",
            "e, i": "export the chart; show its figure, in a terminal with kitty or sixel graphics",
            "x, f, b": "fit again; show the next fit; show the best",
            "a": "add the missing checks of the step, the grid and the approximation",
            "r, n": "replay the run; start a new one from its config",
        },
    ),
    "everywhere": (
        "Everywhere",
        {
            ":, F8": "find any chart, action or session",
            "?, F1": "this help",
            "esc": "go back",
            "q, F10": "quit",
            "F9": "swap light and dark",
            "ctrl+l, ctrl+z": "draw the screen again; suspend",
        },
    ),
}
_READINGS = {
    "summary": (
        "The verdict",
        "Errors are relative L2 norms of G. Those of the time step, the compression, a cut "
        f"memory and the fit make one total. Below {RELIABLE_BELOW:g} the numerics are reliable, "
        f"below {UNRELIABLE_FROM:g} rough, and from there on unreliable. The true error is rarely "
        "more than 3 times the total. The advice names the largest part and its cure. That verdict "
        "says nothing of the grid, nor of the approximation: those errors are often far larger, "
        "and stand beside it once the key a has measured them.",
    ),
}


def _topic(name: str, readings: Mapping[str, tuple[str, str]]) -> Group:
    if name in readings:
        title, text = readings[name]
        return Group(Text(title, "bold underline"), Text(text), Text())
    title, keys = _KEYS[name]
    table = Table.grid(padding=(0, 1))
    table.add_column(style="bold", width=19)
    for row in keys.items():
        table.add_row(*map(Text, row))
    return Group(Text(title, "bold underline"), table, Text())


class HelpScreen(ModalScreen[None]):
    """Starts with the topic at hand, and explains these `charts`."""

    BINDINGS = [Binding("escape", "dismiss")]

    def __init__(self, topic: str, charts: Sequence[ChartKind]) -> None:
        super().__init__()
        self._readings = _READINGS | {kind.name: (kind.label, kind.help) for kind in charts}
        first = [topic, "results"] if topic in self._readings else [topic] * (topic in _KEYS)
        self._order = dict.fromkeys([*first, "everywhere", *_KEYS, *self._readings])

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog") as frame:
            frame.border_title = "Help"
            yield VerticalScroll(
                Static(Group(*(_topic(name, self._readings) for name in self._order)))
            )
            yield Hints(Text("  ").join([hint("up/down", "scroll"), hint("esc", "close")]))
