"""Stages, progress, charts and messages, from a list of events. Live runs and replay share it."""

import time

from rich.text import Text
from textual.app import ComposeResult
from textual.containers import Grid, VerticalScroll

from kbetui.charts import progress
from kbetui.charts.chart import Chart
from kbetui.common import timeline, wording
from kbetui.events import Checkpointed, Ended, Entered, Event, Progress, Started, Stepped
from kbetui.tui.base import KeyBar, Page, Plain
from kbetui.tui.chart_view import ChartView

# Charts are drawn again after this pause, or this share of the steps: easy on a slow link.
_CHART_CELLS_PER_SECOND, _CHART_SHARE = 2500, 0.05
_CHARTS = (progress.spread, progress.drifts, progress.energy)
_STAGE_WIDTH = 11


def _stage_lines(events: list[Event], now: float) -> list[Text]:
    spent, present = timeline.stages(events, now)
    unfinished = timeline.interrupted(events)
    started = next((e for e in reversed(events) if isinstance(e, Started)), None)
    heads = wording.plural(started.ranks, "rank") if started else "stage", "time", "memory"
    lines = [Text.assemble((f"{head:<11}", "italic")) for head in heads]
    for stage in timeline.STAGES:
        total = spent.get(stage)
        done = total and stage not in unfinished
        mark, style = ("●", "bold") if stage == present else ("✓", "") if done else ("·", "dim")
        cells = (
            f"{mark} {stage}",
            f"  {wording.duration(total.seconds)}" if total else "",
            f"  {wording.size(total.memory)}" if total and total.memory else "",
        )
        for line, cell in zip(lines, cells, strict=True):
            line.append(f"{cell:<{_STAGE_WIDTH}}", style)
    return lines


def _bar(events: list[Event], steps: list[Stepped], width: int) -> Text:
    last = next((e for e in reversed(events) if isinstance(e, Stepped | Progress | Ended)), None)
    stage, fraction, detail = "starting", 0.0, ""
    if isinstance(last, Ended):
        reached = steps[-1].fraction if steps else 0.0
        stage, fraction = last.status, 1.0 if last.status == "complete" else reached
    elif last:
        stage, fraction = last.stage, last.fraction
    if isinstance(last, Stepped):
        detail = f"step {last.step}/{last.steps}, ETA {wording.duration(last.eta)}"
    cells = max(width - 36 - max(len(stage), 13) - 6, 5)
    filled = round(cells * fraction)
    return Text.assemble(
        (f"{stage:<13} ", "bold"),
        ("█" * filled, "color(2)"),
        ("░" * (cells - filled), "dim"),
        f" {fraction:4.0%} {detail}",
    )


def _messages(events: list[Event]) -> Text:
    """The run's messages, with the last checkpoint alone, so that warnings stay in sight."""
    saved = [event for event in events if isinstance(event, Checkpointed)][-1:]
    lines = []
    for event in events:
        if event in saved or not isinstance(event, Stepped | Progress | Checkpointed | Entered):
            alarming = getattr(event, "level", "") == "warning" or getattr(event, "exit_code", 0)
            text = wording.printable(wording.describe(event))
            lines.append(Text.assemble((text, "bold color(3)" if alarming else "")))
    return Text("\n").join(lines)


class RunPage(Page):
    def __init__(self) -> None:
        super().__init__()
        self.events: list[Event] = []
        self._status, self._now = "", 0.0
        self._charted_at, self._charted = 0.0, -1.0

    def compose(self) -> ComposeResult:
        yield Plain(classes="title")
        yield Plain(id="stages")
        yield Plain(id="progress")
        yield Grid(ChartView(), ChartView(), ChartView(classes="-extra"), id="live-charts")
        yield VerticalScroll(Plain(), id="messages", can_focus=False)
        yield Plain(id="state")
        yield KeyBar()

    def on_mount(self) -> None:
        self.query_one("#messages").anchor()

    def on_resize(self) -> None:
        self.call_after_refresh(lambda: self.show_events(self.events, self._status, self._now))

    def show_events(
        self, events: list[Event], status: str, now: float, at_once: bool = False
    ) -> None:
        """Show a run up to `now`, which is on the events' clock."""
        self.events, self._status, self._now = events, status, now
        steps = [event for event in events if isinstance(event, Stepped)]
        steps = list({e.step: e for e in steps if e.stage == steps[-1].stage}.values())
        steps = sorted((e for e in steps if e.step <= steps[-1].step), key=lambda e: e.step)
        readings = [f"t={e.t:.6g}  {', '.join(wording.readings(e))}" for e in steps[-1:]]
        lines = [_bar(events, steps, self.size.width), *map(Text, map(wording.printable, readings))]
        self.query_one("#stages", Plain).show(Text("\n").join(_stage_lines(events, now)))
        self.query_one("#progress", Plain).show(Text("\n").join(lines))
        self.query_one("#messages Plain", Plain).show(_messages(events), layout=True)
        self.query_one("#state", Plain).show(status, layout=True)
        self._show_charts(steps, at_once)

    def _show_charts(self, steps: list[Stepped], at_once: bool) -> None:
        reached = steps[-1].fraction if steps else -_CHART_SHARE
        rested = time.monotonic() > self._charted_at + self.size.area / _CHART_CELLS_PER_SECOND
        due = at_once or rested or reached == 1 or abs(reached - self._charted) >= _CHART_SHARE
        if due and reached != self._charted:
            self._charted_at, self._charted = time.monotonic(), reached
            for view, build in zip(self.query(ChartView), _CHARTS, strict=True):
                waiting = Chart("", note="No steps yet.") if build is _CHARTS[0] else None
                view.show(build(steps) if steps else waiting)
