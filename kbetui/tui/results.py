"""The charts of one session, or of several overlaid."""

from __future__ import annotations

import asyncio
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Horizontal, Vertical, VerticalScroll

from kbetui.charts.axes import Viewport
from kbetui.charts.catalogue import ChartKind, available
from kbetui.charts.chart import Chart
from kbetui.charts.selection import Selection
from kbetui.common.text import user_path
from kbetui.common.wording import printable
from kbetui.errors import KbetuiError
from kbetui.exchange.figures import CHART_SUFFIXES, export_chart
from kbetui.session import Session, open_session
from kbetui.storage.atomic import unused_name
from kbetui.studies import compare
from kbetui.studies.summary import headline, summary_text
from kbetui.tui.base import KeyBar, Page, Plain, explain
from kbetui.tui.chart_view import ChartView
from kbetui.tui.dialogs import Prompt
from kbetui.tui.live import LiveScreen
from kbetui.tui.refit import RefitScreen
from kbetui.tui.replay import ReplayScreen

_CONTROLS = {"k": "momentum", "l": "lag", "t": "time", "c": "component", "w": "width"}
_VERDICT_STYLES = {
    "reliable": "black on green",
    "rough": "black on yellow",
    "unreliable": "white on red",
}


class ResultsScreen(Page):
    """Takes over the sessions, and closes them when it goes."""

    BINDINGS = [
        Binding("down,tab", "page(1)"),
        Binding("up,shift+tab", "page(-1)"),
        Binding("s", "summary"),
        Binding("pagedown", "scroll_summary(1)"),
        Binding("pageup", "scroll_summary(-1)"),
        *(Binding(letter, f"step('{letter}', 1)") for letter in "kltcwv"),
        *(Binding(letter.upper(), f"step('{letter}', -1)") for letter in "kltcwv"),
        Binding("f", "fit(1)"),
        Binding("F", "fit(-1)"),
        Binding("g", "go_to"),
        Binding("right", "cursor(1, 0)"),
        Binding("left", "cursor(-1, 0)"),
        Binding("shift+right", "cursor(10, 0)"),
        Binding("shift+left", "cursor(-10, 0)"),
        Binding("shift+up", "cursor(0, 1)"),
        Binding("shift+down", "cursor(0, -1)"),
        Binding("plus,equals_sign", "zoom(2)"),
        Binding("minus", "zoom(0.5)"),
        Binding("0", "reset"),
        Binding("e", "export"),
        Binding("x", "refit"),
        Binding("r", "replay"),
    ]

    def __init__(self, sessions: list[Session], selection: Selection | None = None) -> None:
        super().__init__()
        self.sessions, self.selection = sessions, selection or Selection.first(sessions[0])
        self._pages: list[ChartKind | None] = [None, *available(sessions)]
        self.kind: ChartKind | None = self._pages[1]
        """None is the summary."""
        self._stale = asyncio.Event()

    def compose(self) -> ComposeResult:
        yield Plain(classes="title")
        yield Plain(id="tabs")
        with Horizontal(id="body"):
            yield Plain(id="menu")
            with Vertical():
                yield ChartView()
                yield VerticalScroll(Plain(), id="summary", can_focus=False)
                yield Plain(id="reading")
        yield KeyBar()

    def on_mount(self) -> None:
        self._view = self.query_one(ChartView)
        self.run_worker(self._keep_chart_current())
        self._show()

    def on_unmount(self) -> None:
        for session in self.sessions:
            session.close()

    async def _keep_chart_current(self) -> None:
        """Builds charts in a thread, one at a time; keys pressed meanwhile merge into the next."""
        while await self._stale.wait():
            self._stale.clear()
            if kind := self.kind:
                try:
                    chart = await asyncio.to_thread(
                        compare.build_chart, kind, self.sessions, self.selection
                    )
                except (KbetuiError, MemoryError) as error:
                    chart = Chart(kind.label, note=printable(explain(error)) or "Out of memory.")
                if kind is self.kind:
                    self._view.show(chart)

    def _show(self) -> None:
        kind, session, alone = self.kind, self.sessions[0], len(self.sessions) == 1
        self.help_topic = kind.name if kind else "summary"
        self._show_heading()
        self._view.display, self.query_one("#summary").display = kind is not None, kind is None
        self.query_one("#reading", Plain).show(kind.help if kind else "", layout=True)
        keys = {"up/down": "chart"}
        if kind is None:
            text = summary_text(session) if alone else compare.differences_text(self.sessions)
            self.query_one("#summary Plain", Plain).show(text, layout=True)
            keys["pgup/pgdn"] = "scroll"
        else:
            keys |= {letter: _CONTROLS[letter] for letter in kind.controls}
            if kind.variants:
                keys["v"] = kind.variants[(self.selection.variant + 1) % len(kind.variants)]
            keys |= {"left/right": "cursor", "+/-": "zoom", "e": "export", "s": "summary"}
        if alone:
            keys |= {**({"f": "fit"} if session.fits > 1 else {}), "x": "refit"}
        self.show_keys({**keys, "esc": "back"})
        self._stale.set()

    def _show_heading(self) -> None:
        session = self.sessions[0]
        title = Text("kbetui  ")
        if len(self.sessions) == 1:
            title.append(
                f" {headline(session)} ",
                _VERDICT_STYLES[session.report.verdict] if session.report else "",
            )
            title.append(f"  fit {session.fit}/{session.fits}" if session.fits > 1 else "")
            title.append(f"  {printable(session.path.name)}")
        else:
            title.append(f"comparing {', '.join(compare.labels(self.sessions))}")
        self.show_title(title)
        here = self._pages.index(self.kind)
        labels = [
            Text(
                f" {page.label if page else 'Summary'} ",
                "bold reverse" if page is self.kind else "",
            )
            for page in self._pages
        ]
        self.query_one("#menu", Plain).show(Text("\n").join(labels))
        nearby = labels[max(here - 2, 0) :]
        self.query_one("#tabs", Plain).show(
            Text(" ").join([Text(f"{here}/{len(labels) - 1}", "dim"), *nearby])
        )

    def _open_page(self, kind: ChartKind | None) -> None:
        self.kind, self.selection = kind, replace(self.selection, variant=0)
        self._view.viewport = Viewport()
        self._show()

    def action_page(self, direction: int) -> None:
        self._open_page(self._pages[(self._pages.index(self.kind) + direction) % len(self._pages)])

    def action_summary(self) -> None:
        self._open_page(None)

    def action_scroll_summary(self, direction: int) -> None:
        summary = self.query_one("#summary")
        summary.scroll_relative(y=direction * (summary.size.height - 1), animate=False)

    def action_step(self, control: str, direction: int) -> None:
        self.selection = self.selection.stepped(self.sessions[0], control, direction)
        self._show()

    def action_fit(self, direction: int) -> None:
        session = self.sessions[0]
        if len(self.sessions) == 1 and session.fits > 1:
            with self.reporting_errors():
                # The old one closes with its last reference, as a chart may still be reading it.
                self.sessions = [
                    open_session(session.path, (session.fit - 1 + direction) % session.fits + 1)
                ]
                self._pages, self.selection = (
                    [None, *available(self.sessions)],
                    self.selection.clipped(self.sessions[0]),
                )
                self.kind = self.kind if self.kind in self._pages else None
                self._show()

    def action_go_to(self) -> None:
        def accept(text: str) -> None:
            self.selection = self.selection.with_values(self.sessions[0], text.split())
            self._show()

        self.app.push_screen(Prompt("Go to, for example: k=3 l=100 t=45 c=vc w=2", "", accept))

    def _look_at(self, viewport: Viewport) -> None:
        self._view.show(self._view.chart, viewport)

    def action_cursor(self, right: int, up: int) -> None:
        width, height = self._view.size
        self._look_at(self._view.viewport.moved(right / max(width - 8, 1), up / max(height - 6, 1)))

    def action_zoom(self, factor: float) -> None:
        self._look_at(self._view.viewport.zoomed(factor))

    def action_reset(self) -> None:
        self._look_at(Viewport())

    def action_export(self) -> None:
        chart, path = self._view.chart, self.sessions[0].path
        if chart is None or self.kind is None:
            return

        def accept(name: str) -> None:
            export_chart(
                chart, user_path(name), x_range=self._view.viewport.window(chart.x_extent())
            )
            self.tell(f"Wrote {name}")

        suffix = ".png" if find_spec("matplotlib") else ".csv"
        suggestion = unused_name(Path(), printable(f"{path.stem}-{self.kind.name}"), suffix)
        self.app.push_screen(
            Prompt(f"Export this chart as {', '.join(CHART_SUFFIXES)}", str(suggestion), accept)
        )

    def action_refit(self) -> None:
        if len(self.sessions) == 1:
            self.app.push_screen(
                RefitScreen(self.sessions[0], lambda run: self.app.switch_screen(LiveScreen(run)))
            )

    def action_replay(self) -> None:
        if len(self.sessions) == 1:
            with self.reporting_errors():
                self.app.switch_screen(ReplayScreen(self.sessions[0].path, self.sessions[0].events))
