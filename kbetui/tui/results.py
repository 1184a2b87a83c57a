"""The charts of one session, or of several overlaid."""

import asyncio
import textwrap
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.geometry import Size
from textual.timer import Timer

from kbetui.charts.axes import Viewport
from kbetui.charts.catalogue import ChartKind
from kbetui.charts.film import Film, frame_times, is_playable
from kbetui.charts.offer import first_look, first_view, offered
from kbetui.charts.selection import Selection
from kbetui.common.wording import printable
from kbetui.config.schema import CHECKS
from kbetui.errors import KbetuiError
from kbetui.jobs import planning
from kbetui.jobs.job import Launch
from kbetui.session import Session, open_session
from kbetui.storage.extrapolants import read_ahead
from kbetui.storage.reader import reading
from kbetui.studies import compare
from kbetui.studies.summary import summary_text
from kbetui.tui.base import Command, KeyBar, Page, Plain, verdict_badge
from kbetui.tui.chart_view import ChartView
from kbetui.tui.checking import CheckScreen
from kbetui.tui.dialogs import Prompt
from kbetui.tui.exporting import ask_to_export, show_figure
from kbetui.tui.live import LiveScreen
from kbetui.tui.navigation import Menu, ResultPage, SelectionBar, Tabs, Turned
from kbetui.tui.overview import Overview, Tile
from kbetui.tui.playing import pulse_strip
from kbetui.tui.refit import RefitScreen
from kbetui.tui.replay import ReplayScreen

_CONTROLS = {
    "k": "momentum",
    "l": "lag",
    "t": "time",
    "c": "component",
    "w": "width",
    "h": "broadening",
    "m": "path",
}
_WORDS = {  # by which the palette finds a page or a view
    "Overview": "dashboard",
    "Summary": "info verdict errors",
    "density of states": "dos ldos",
    "its change": "difference differential",
    "empty": "unoccupied inverse photoemission",
}
_BESIDE_THE_BADGES = 32  # cells of the title
_FIRST_CHARTS_SECONDS, _READ_AHEAD = 0.5, 100
_PLAYED_CELLS_PER_SECOND, _SHORTEST_FRAME_SECONDS = 12_000, 0.2


def _pages_of(sessions: list[Session]) -> list[ResultPage]:
    pages: list[ResultPage] = ["Overview", *offered(sessions), "Summary"]
    return pages[len(sessions) > 1 :]


@cache
def _lines_needed(texts: tuple[str, ...], width: int) -> int:
    return max((len(textwrap.wrap(t, width, break_on_hyphens=False)) for t in texts), default=1)


def _badges(session: Session, room: int) -> Text:
    """The numerics, the grid and the approximation, in fewer words where those do not fit."""
    accuracy = session.accuracy
    if accuracy.total is None and session.status != "complete":
        return verdict_badge(session.status, "")
    badges = accuracy.badges()
    if sum(len(text) + 2 for text, _ in badges) > room:
        brief = accuracy.physical.brief().replace("not checked", "unchecked")
        badges = [accuracy.badges(digits=0)[0], (f"grid/approx {brief}", None)]
    return Text.assemble(*(verdict_badge(text, verdict or "") for text, verdict in badges))


class ResultsScreen(Page):
    """Takes over the sessions, and closes them when it goes."""

    BINDINGS = [
        Binding("down,tab", "page(1)"),
        Binding("up,shift+tab", "page(-1)"),
        Binding("o", "open('Overview')"),
        Binding("s", "open('Summary')"),
        Binding("pagedown", "scroll_summary(1)"),
        Binding("pageup", "scroll_summary(-1)"),
        *(Binding(letter, f"step('{letter}', 1)") for letter in "kltcwhmvd"),
        *(Binding(letter.upper(), f"step('{letter}', -1)") for letter in "kltcwhmv"),
        Binding("f", "fit(1)", "Show the next fit"),
        Binding("F", "fit(-1)"),
        Binding("b", "best_fit", "Show the best fit"),
        Binding("g", "go_to", "Go to exact values"),
        Binding("right", "cursor(1, 0)"),
        Binding("left", "cursor(-1, 0)"),
        Binding("shift+right", "cursor(10, 0)"),
        Binding("shift+left", "cursor(-10, 0)"),
        Binding("shift+up", "cursor(0, 1)"),
        Binding("shift+down", "cursor(0, -1)"),
        Binding("plus,equals_sign", "zoom(2)"),
        Binding("minus", "zoom(0.5)"),
        Binding("0", "reset", "Reset the zoom"),
        Binding("e", "export", "Export the chart as png, pdf, svg, csv or npz"),
        Binding("i", "figure", "Show the journal figure"),
        Binding("space", "play", "Play time, as a film or movie"),
        Binding("x", "refit", "Fit again"),
        Binding("a", "add_checks", "Check the grid and the approximation"),
        Binding("r", "replay", "Replay the run"),
        Binding("n", "new_run", "Start a new run from this one"),
    ]

    def __init__(
        self, sessions: list[Session], selection: Selection | None = None, first: str = ""
    ) -> None:
        """Open at the chart named `first`, if there is one."""
        super().__init__()
        self.sessions, self.selection = sessions, selection or first_look(sessions[0])
        self._pages = _pages_of(sessions)
        self.page: ResultPage = next((k for k in self.charts if k.name == first), self._pages[0])
        self._view, self._shown_size = ChartView("chart"), Size()
        self._playing: Timer | None = None
        self._filmed: tuple[ChartKind, Selection] | None = None  # the selection without its time
        self._film: Callable[[], Film] | None = None

    @property
    def charts(self) -> list[ChartKind]:
        return [page for page in self._pages if isinstance(page, ChartKind)]

    def commands(self) -> Iterator[Command]:
        for page in self._pages:
            label = page if isinstance(page, str) else page.label
            words = _WORDS[page] if isinstance(page, str) else f"{page.name} {page.words}"
            yield Command(label, partial(self.action_open, page), words=words)
        for kind in self.charts:
            for variant, view in enumerate(views := kind.views(self.sessions[0])):
                if variant != first_view(kind, self.sessions[0]) and len(views) > 1:
                    run = partial(self._open_view, kind, variant)
                    words = f"{kind.words} {_WORDS.get(view, '')}"
                    yield Command(f"{kind.label}: {view}", run, words=words)

    def _open_view(self, kind: ChartKind, variant: int) -> None:
        self.action_open(kind)
        self.selection = replace(self.selection, variant=variant)
        self._show()

    @property
    def kind(self) -> ChartKind | None:
        return None if isinstance(self.page, str) else self.page

    def compose(self) -> ComposeResult:
        yield Plain(classes="title")
        yield Tabs()
        with Horizontal(id="body"):
            yield Menu()
            with Vertical():
                yield SelectionBar()
                yield Overview()
                yield self._view
                yield Plain(id="pulse")
                yield VerticalScroll(Plain(), id="summary", can_focus=False)
                yield Plain(id="reading")
        yield KeyBar()

    def on_mount(self) -> None:
        self.watch(self._view, "has_residual", self._show_keys, init=False)
        self.run_worker(self._read_ahead(self.sessions[0]))

    async def _read_ahead(self, session: Session) -> None:
        """Read the extrapolants one at a time, so that a chart can go between."""
        await asyncio.sleep(_FIRST_CHARTS_SECONDS)
        queued = partial(asyncio.get_running_loop().run_in_executor, self.workbench.builder)
        with suppress(KbetuiError), reading(session.path):
            for extrapolant in await queued(lambda: session.extended.extrapolants[:_READ_AHEAD]):
                await queued(partial(read_ahead, extrapolant))

    def on_resize(self) -> None:
        if self.app.size != self._shown_size:  # a new screen is told its size twice
            self._shown_size = self.app.size
            self.call_after_refresh(self._show)

    def on_unmount(self) -> None:
        for session in self.sessions:
            self.workbench.builder.submit(session.close)  # after any chart that still reads it

    def _show(self) -> None:
        kind, session, here = self.kind, self.sessions[0], self._pages.index(self.page)
        self.help_topic = kind.name if kind else "summary"
        self._show_heading()
        self.query_one(Menu).show(self._pages, here)
        self.query_one(Tabs).show_pages(self._pages, here)
        followed = kind.controls if kind else "kltc" * (self.page == "Overview")
        self.query_one(SelectionBar).show_selection(session, self.selection, followed)
        self._show_reading()
        self._show_pulse()
        overview = self.query_one(Overview)
        self._view.display, overview.display = kind is not None, self.page == "Overview"
        self.query_one("#summary").display = self.page == "Summary"
        if kind:
            self._request_chart(kind)
        elif self.page == "Overview":
            overview.show(session, self.selection)
        else:
            alone = len(self.sessions) == 1
            text = summary_text(session) if alone else compare.differences_text(self.sessions)
            self.query_one("#summary Plain", Plain).show(text, layout=True)
        self._show_keys()

    def _request_chart(self, kind: ChartKind) -> None:
        """A film keeps its scales, also while it is paused, until anything but the time changes."""
        build, selection = partial(compare.build_chart, kind, self.sessions), self.selection
        if self._filmed != (wanted := (kind, replace(selection, start=0))):
            self._filmed = self._film = None
            if self._playing and self._is_playable:
                self._filmed = wanted
                self._film = cache(partial(Film.of, build, kind, self.sessions[0], selection))
        if film := self._film:
            self._view.request(lambda: film().frame(selection.start), is_frame=True)
        else:
            self._view.request(partial(build, selection))

    @property
    def _is_playable(self) -> bool:
        return self.kind is not None and is_playable(self.kind, self.sessions[0], self.selection)

    def _frame_times(self) -> list[int]:
        assert self.kind is not None
        return frame_times(self.kind, self.sessions[0], self.selection)

    def _show_pulse(self) -> None:
        strip = self.query_one("#pulse", Plain)
        strip.set_class(self._is_playable, "-wanted")
        if self._is_playable:
            width = self.query_one(SelectionBar).size.width
            strip.show(
                pulse_strip(self.sessions[0], self.selection.start, width, self.workbench.look)
            )
        else:
            strip.show("")
            self._pause()

    def _pause(self) -> None:
        if self._playing:
            self._playing.stop()
            self._playing = None

    def action_play(self) -> None:
        """Play from before the pump, or pause, or go on from a pause."""
        if self._playing or not self._is_playable:
            self._pause()
        else:
            times = self._frame_times()
            if not (self._film and self.selection.start < times[-1]):
                self.selection = replace(self.selection, start=times[0])
            seconds = max(self.size.area / _PLAYED_CELLS_PER_SECOND, _SHORTEST_FRAME_SECONDS)
            self._playing = self.set_interval(seconds, self._next_frame)
        self._show()

    def _next_frame(self) -> None:
        if not (self._playing and self._view.is_current and self.app.screen is self):
            return
        if later := [time for time in self._frame_times() if time > self.selection.start]:
            self.selection = replace(self.selection, start=later[0])
            self._show()
        else:
            self._pause()
            self._show_keys()

    def _show_reading(self) -> None:
        """Show a chart's help, as high as the longest needs, so that no chart is resized."""
        hint = self.query_one("#reading", Plain)
        width = max(self.query_one(SelectionBar).region.width - hint.gutter.width, 1)
        texts = [kind.help for kind in self.charts]
        hint.styles.height = _lines_needed(tuple(texts), width)
        hint.show(self.kind.help if self.kind else "")
        hint.set_class(self.kind is not None, "-wanted")

    def _show_keys(self) -> None:
        kind, session, keys = self.kind, self.sessions[0], {"up/down": "chart"}
        if kind:
            keys |= {letter: _CONTROLS[letter] for letter in kind.controls}
            if len(views := kind.views(session)) > 1:
                keys["v"] = views[(self.selection.variant + 1) % len(views)]
            if self._view.has_residual or self.selection.residual:
                keys["d"] = "curves" if self.selection.residual else "residual"
            if self._is_playable:
                keys["space"] = "pause" if self._playing else "play"
            keys |= {"left/right": "cursor", "+/-": "zoom", "e": "export"}
        elif self.page == "Summary":
            keys["pgup/pgdn"] = "scroll"
        else:
            keys["s"] = "summary"
        if len(self.sessions) == 1 and not kind:
            keys |= {"f": "fit"} if session.fits > 1 else {}
            keys |= {"b": "best fit"} if session.best_fit != session.fit else {}
            keys |= {"a": "check"} if session.system and session.accuracy.unchecked else {}
            keys |= {"x": "refit", "n": "new run"}
        self.show_keys({**keys, "esc": "back"})

    def _show_heading(self) -> None:
        session, title = self.sessions[0], Text("kbetui  ")
        if len(self.sessions) == 1:
            title.append(_badges(session, self.size.width - _BESIDE_THE_BADGES))
            best = "the best" if session.best_fit == session.fit else f"best: {session.best_fit}"
            title.append(f"  fit {session.fit}/{session.fits} ({best})" * (session.fits > 1))
            title.append(f"  {printable(session.path.name)}")
        else:
            title.append("comparing")
            for label, one in zip(compare.labels(self.sessions), self.sessions, strict=True):
                title.append(f" {label} ")
                title.append(_badges(one, 0))
        self.show_title(title)

    def action_open(self, page: ResultPage) -> None:
        if page in self._pages and page != self.page:
            variant = 0 if isinstance(page, str) else first_view(page, self.sessions[0])
            self.page = page
            self.selection = replace(self.selection, variant=variant, residual=False)
            self._view.viewport = Viewport()
            self._show()

    def action_page(self, direction: int) -> None:
        self.action_open(self._pages[(self._pages.index(self.page) + direction) % len(self._pages)])

    def on_turned(self, event: Turned) -> None:
        self.action_open(self._pages[event.number % len(self._pages)])

    def on_tile_opened(self, event: Tile.Opened) -> None:
        self.action_open(event.kind)

    def action_scroll_summary(self, direction: int) -> None:
        summary = self.query_one("#summary")
        summary.scroll_relative(y=direction * (summary.size.height - 1), animate=False)

    def action_step(self, control: str, direction: int) -> None:
        self.selection = self.selection.stepped(self.sessions[0], control, direction)
        self._show()

    def _show_fit(self, fit: int) -> None:
        if len(self.sessions) == 1 and self.sessions[0].fits > 1:
            with self.reporting_errors():
                # The old one closes with its last reference, as a chart may still be reading it.
                self.sessions, self._filmed = [open_session(self.sessions[0].path, fit)], None
                self.selection, self._pages = (
                    self.selection.clipped(self.sessions[0]),
                    _pages_of(self.sessions),
                )
                self.page = self.page if self.page in self._pages else "Overview"
                self._show()

    def action_fit(self, direction: int) -> None:
        session = self.sessions[0]
        self._show_fit((session.fit - 1 + direction) % max(session.fits, 1) + 1)

    def action_best_fit(self) -> None:
        self._show_fit(self.sessions[0].best_fit)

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
        if self.kind and (chart := self._view.chart):
            stem = f"{self.sessions[0].path.stem}-{self.kind.name}"
            ask_to_export(self, chart, stem, self._view.viewport.window(chart.x_extent()))
        else:
            self.tell("Open a chart first.")

    def action_figure(self) -> None:
        if self.kind and (chart := self._view.chart):
            self._pause()
            self.run_worker(show_figure(self, chart, self._view.viewport.window(chart.x_extent())))
        else:
            self.tell("Open a chart first.")

    def action_new_run(self) -> None:
        with self.reporting_errors():
            self.workbench.new_run_like(self.sessions[0])

    def action_refit(self) -> None:
        if len(self.sessions) == 1:
            self.app.push_screen(
                RefitScreen(self.sessions[0], lambda run: self.app.switch_screen(LiveScreen(run)))
            )

    def action_add_checks(self) -> None:
        if len(self.sessions) > 1:
            return
        with self.reporting_errors():
            if not planning.plan_check(self.sessions[0].path, CHECKS, Launch(), queued=True):
                self.tell("No check is missing.")
                return
            follow = self.app.switch_screen
            self.app.push_screen(CheckScreen(self.sessions[0], lambda run: follow(LiveScreen(run))))

    def action_replay(self) -> None:
        if len(self.sessions) == 1:
            with self.reporting_errors():
                self.app.switch_screen(ReplayScreen(self.sessions[0].path, self.sessions[0].events))
