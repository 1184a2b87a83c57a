"""The help screen: keys, and how to read each chart."""

from __future__ import annotations

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import VerticalScroll
from textual.screen import ModalScreen

from kbetui.analysis.report import RELIABLE_BELOW, UNRELIABLE_FROM
from kbetui.charts.catalogue import CHARTS
from kbetui.tui.base import Plain

_TOPICS = {
    "form": (
        "The form",
        "Up, down and tab move between fields; page up and page down between columns. Left, right "
        "and space change a choice. An empty field is chosen for you. r or F5 starts the run, s or "
        "F2 lists saved sessions. In a text field, use the F keys: F1 is help and F10 quits.",
    ),
    "run": (
        "A run",
        "The run is a separate process, so it survives this screen and a dropped connection. d "
        "leaves it running; find it again under sessions. c stops it after a checkpoint, from "
        "which it can resume. The number drift should stay "
        "near 1e-15, the energy drift below 1e-3.",
    ),
    "replay": (
        "Replay",
        "Space pauses, left and right seek, + and - set the speed, enter shows the results.",
    ),
    "sessions": (
        "Sessions",
        "Enter opens a session or a folder, or attaches to a live run. Space marks sessions and c "
        "compares the marked ones. r replays, u resumes an unfinished run, o opens a path.",
    ),
    "results": (
        "Results",
        "Up and down pick a chart. k, l and t step the momentum, the subdiagonal and the time t'; "
        "c the band component; w the probe's width; v the chart's view; f the fit. Capitals step "
        "back, and g takes exact values. Left and right move a cursor that reads off values, "
        "faster with shift; shift up and down move it on a heatmap. + and - zoom at the cursor, 0 "
        "resets. e exports the chart, x fits again, r replays the run. F9 swaps light and dark.",
    ),
    "summary": (
        "Summary and verdict",
        f"Errors are relative L2 norms, estimated from solved data alone. Below {RELIABLE_BELOW:g} "
        f"a result is reliable, below {UNRELIABLE_FROM:g} rough, and from there on unreliable. The "
        "true error is rarely more than 3 times the estimate. The cure is a longer solved window.",
    ),
    **{kind.name: (kind.label, kind.help) for kind in CHARTS},
}


class HelpScreen(ModalScreen[None]):
    """Starts with the topic at hand."""

    BINDINGS = [Binding("escape", "dismiss")]

    def __init__(self, topic: str) -> None:
        super().__init__()
        general = ["results"] if topic not in ("form", "run", "replay", "sessions") else []
        self._order = [
            name for name in dict.fromkeys([topic, *general, *_TOPICS]) if name in _TOPICS
        ]

    def compose(self) -> ComposeResult:
        topics = [
            Text.assemble((title, "bold"), "\n", text)
            for title, text in map(_TOPICS.__getitem__, self._order)
        ]
        with VerticalScroll(classes="dialog") as frame:
            frame.border_title, frame.border_subtitle = "Help", "up and down scroll, esc closes"
            yield Plain(Text("\n\n").join(topics))
