"""Progress, live charts and messages, from a list of events. Live runs and replay share it."""

from __future__ import annotations

import time

import numpy as np
from rich.text import Text
from textual.app import ComposeResult
from textual.containers import Horizontal

from kbetui.charts.chart import Chart, Series
from kbetui.common import wording
from kbetui.events import Checkpointed, Ended, Event, Progress, Stepped
from kbetui.tui.base import KeyBar, Page, Plain
from kbetui.tui.chart_view import ChartView

_CHART_CELLS_PER_SECOND = 2500  # keeps a live run easy on a slow link


def _progress(events: list[Event], width: int) -> tuple[Text, str]:
    steps = [event for event in events if isinstance(event, Stepped)]
    last = next((e for e in reversed(events) if isinstance(e, Stepped | Progress | Ended)), None)
    stage, fraction, detail = "starting", 0.0, ""
    if isinstance(last, Stepped):
        stage, fraction = last.stage, last.step / last.steps
        detail = f"step {last.step}/{last.steps}, ETA {wording.duration(last.eta)}"
    elif isinstance(last, Progress):
        stage, fraction = last.stage, last.fraction
    elif isinstance(last, Ended):
        reached = steps[-1].step / steps[-1].steps if steps else 0.0
        stage, fraction = last.status, 1.0 if last.status == "complete" else reached
    cells = max(width - 36 - max(len(stage), 13) - 6, 5)
    filled = round(cells * fraction)
    bar = Text.assemble(
        (f"{stage:<14}", "bold"),
        ("█" * filled, "color(2)"),
        ("░" * (cells - filled), "dim"),
        f" {fraction:4.0%} {detail}",
    )
    if not steps:
        return bar, ""
    now = steps[-1]
    return (
        bar,
        f"t={now.t:<7.6g} {wording.printable(wording.occupations(now))}  drift: "
        f"{wording.drifts(now.number_drift, now.energy_drift)}",
    )


def _charts(events: list[Event]) -> tuple[Chart, Chart]:
    steps = [event for event in events if isinstance(event, Stepped)]
    steps = list({e.step: e for e in steps if e.stage == steps[-1].stage}.values())
    extent = (0.0, steps[-1].t * steps[-1].steps / steps[-1].step) if steps else None

    def curve(label: str, name: str) -> Series:
        return Series(
            label,
            np.array([e.t for e in steps]),
            np.array([getattr(e, name) for e in steps], float),
        )

    occupations = list(
        map(curve, steps[-1].occupations() if steps else (), ("valence", "conduction"))
    )
    drifts = [curve("energy", "energy_drift"), curve("number", "number_drift")]
    note = "" if steps else "No steps yet."
    return (
        Chart("Occupations", "t", "n", occupations, x_range=extent, y_range=(0, 1), note=note),
        Chart(
            "Largest drift so far",
            "t",
            "drift",
            drifts,
            log=True,
            x_range=extent,
            y_range=(-17, 0),
            note=note,
        ),
    )


class RunPage(Page):
    def __init__(self) -> None:
        super().__init__()
        self.events: list[Event] = []
        self._status, self._charted_at, self._charted = "", 0.0, -1

    def compose(self) -> ComposeResult:
        yield Plain(classes="title")
        yield Plain(id="progress")
        yield Horizontal(ChartView(), ChartView(), id="live-charts")
        yield Plain(id="messages")
        yield KeyBar()

    def on_resize(self) -> None:
        self.call_after_refresh(lambda: self.show_events(self.events, self._status))

    def show_events(self, events: list[Event], status: str, at_once: bool = False) -> None:
        self.events, self._status = events, status
        bar, numbers = _progress(events, self.size.width)
        self.query_one("#progress", Plain).show(
            Text("\n").join([bar, Text(numbers), Text(wording.printable(status), "dim")])
        )
        self._show_messages()
        pause = self.size.area / _CHART_CELLS_PER_SECOND
        steps = sum(isinstance(event, Stepped) for event in events)
        if steps != self._charted and (
            at_once or self._charted < 1 or time.monotonic() > self._charted_at + pause
        ):
            self._charted_at, self._charted = time.monotonic(), steps
            for view, chart in zip(self.query(ChartView), _charts(events), strict=True):
                view.show(chart)

    def _show_messages(self) -> None:
        """Warnings stay in sight: of the checkpoints, only the last is listed."""
        box = self.query_one("#messages", Plain)
        saved = [event for event in self.events if isinstance(event, Checkpointed)][-1:]
        lines: list[Text] = []
        for event in self.events:
            if event in saved or not isinstance(event, Stepped | Progress | Checkpointed):
                alarming = getattr(event, "level", "") == "warning" or getattr(
                    event, "exit_code", 0
                )
                text = Text(
                    wording.printable(wording.describe(event)), "bold color(3)" if alarming else ""
                )
                lines += text.wrap(self.app.console, max(self.size.width - 2, 10))[
                    : max(box.size.height, 5)
                ]
        box.show(Text("\n").join(lines[-(box.size.height or 5) :]))
