"""The application: its screens' home, quitting, and surviving the terminal."""

import asyncio
import os
import shlex
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rich.color_triplet import ColorTriplet
from rich.segment import Segment
from rich.terminal_theme import MONOKAI, TerminalTheme
from textual.binding import Binding
from textual.color import Color
from textual.filter import LineFilter
from textual.screen import Screen

from kbetui.charts.catalogue import CHARTS
from kbetui.charts.look import Look, to_ascii
from kbetui.common.wording import plural
from kbetui.errors import InputError, KbetuiError
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.follower import stop_run
from kbetui.jobs.liveness import QUEUED, RUNNING
from kbetui.session import Session, open_session
from kbetui.studies.listing import nearby_sessions
from kbetui.tui import keyboard
from kbetui.tui.base import Command, Page
from kbetui.tui.browser import screen_for
from kbetui.tui.dialogs import Question, confirm
from kbetui.tui.help import HelpScreen
from kbetui.tui.home import HomeScreen
from kbetui.tui.picker import Picker
from kbetui.tui.results import ResultsScreen
from kbetui.tui.shell import Shell

ScreenFactory = Callable[[], Screen[Any]]
# Textual's own, but for its magenta, which is the same as its red.
_USUAL = [MONOKAI.ansi_colors[number] for number in range(16)]
_USUAL[5] = _USUAL[13] = ColorTriplet(255, 175, 235)
_DARK_COLOURS = TerminalTheme(
    MONOKAI.background_color, MONOKAI.foreground_color, [*_USUAL[:8]], [*_USUAL[8:]]
)


class AsciiFilter(LineFilter):
    def apply(self, segments: list[Segment], background: Color) -> list[Segment]:
        return [Segment(to_ascii(text), style, control) for text, style, control in segments]


class Workbench(Shell):
    CSS_PATH = "app.tcss"
    ENABLE_COMMAND_PALETTE = False
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (110, "-wide")]
    VERTICAL_BREAKPOINTS = [(0, "-short"), (36, "-tall")]
    BINDINGS = [
        Binding("q", "quit", "Quit", priority=True),
        Binding("colon,f8,ctrl+p", "palette", priority=True),
        Binding("ctrl+q,ctrl+c,f10", "quit", priority=True),
        Binding("question_mark,f1", "help", "Help", priority=True),
        Binding("f9", "toggle_light", "Swap light and dark"),
        Binding("ctrl+l", "repaint", priority=True),
        Binding("ctrl+z", "suspend_process", priority=True),
    ]

    def __init__(
        self, first: ScreenFactory | None = None, ascii: bool = False, light: bool = False
    ) -> None:
        super().__init__()
        self._first = first
        self.look = Look.detect(self.console.color_system, ascii, light)
        self.animation_level, self.ansi_theme_dark = "none", _DARK_COLOURS
        self.followed, self.builder = set(), ThreadPoolExecutor(1)

    def get_line_filters(self) -> Sequence[LineFilter]:
        filters = super().get_line_filters()
        return [*filters, _ASCII_FILTER] if self.look.ascii else filters

    def on_mount(self) -> None:
        self._apply_theme()
        self.app_resume_signal.subscribe(self, lambda _: self.action_repaint())
        self.push_screen(self._first() if self._first else HomeScreen())

    def _apply_theme(self) -> None:
        """Set the theme. 16 colours take ANSI names, as the nearest to yellow may be red."""
        family = "ansi" if self.look.colours == 16 else "textual"
        self.theme = f"{family}-{'light' if self.look.light else 'dark'}"

    def action_repaint(self) -> None:
        self.screen.refresh(layout=True)

    def action_toggle_light(self) -> None:
        self.look = replace(self.look, light=not self.look.light)
        self._apply_theme()

    def go_back(self) -> None:
        """Close the screen. One that the command line opened has the form behind it."""
        if len(self.screen_stack) > 2:
            self.pop_screen()
        else:
            self.switch_screen(HomeScreen())

    def show_results(self, path: Path) -> None:
        self.switch_screen(ResultsScreen([open_session(path)]))

    def new_run_like(self, session: Session) -> None:
        if session.source:
            raise InputError(f"{session.path} holds imported data, which has no model to run")
        self.push_screen(HomeScreen(session.config, f"{session.path.stem}.h5"))

    def action_help(self) -> None:
        if isinstance(self.screen, HelpScreen):
            self.pop_screen()
        else:
            topic, charts = (getattr(self.screen, name, ()) for name in ("help_topic", "charts"))
            self.push_screen(HelpScreen(str(topic), charts or CHARTS))

    def _actions(self, node: Page | Workbench) -> Iterator[Command]:
        bindings = (one for kind in type(node).__mro__ for one in vars(kind).get("BINDINGS", ()))
        for binding in bindings:
            if isinstance(binding, Binding) and binding.description and binding.show:
                key = self.get_key_display(replace(binding, key=binding.key.split(",")[0]))
                yield Command(binding.description, partial(node.run_action, binding.action), key)

    def _open_session(self, page: Page, path: Path) -> None:
        with page.reporting_errors():
            self.push_screen(screen_for(path))

    def action_palette(self) -> None:
        """Open the list of all charts, actions and sessions."""
        if isinstance(page := self.screen, Page):
            commands = [*page.commands(), *self._actions(page), *self._actions(self)]
            for path in nearby_sessions():
                commands.append(Command(f"Open {path}", partial(self._open_session, page, path)))
            self.push_screen(Picker("Find a chart, an action or a session", commands))

    def live_runs(self) -> list[Path]:
        return sorted(
            {run.session for run in self.followed if run.liveness().state in (RUNNING, QUEUED)}
        )

    async def action_quit(self) -> None:
        if isinstance(self.screen, Question | HelpScreen):
            self.screen.dismiss(None)
        else:
            edits = any(isinstance(s, Page) and s.has_unsaved_edits for s in self.screen_stack)
            confirm(self, "The form has edits.", "discard them and quit", self._quit, edits)

    def _quit(self) -> None:
        if runs := self.live_runs():
            answers = {"d": "detach: leave it running", "s": "stop it, after a checkpoint"}
            self.push_screen(
                Question(f"{plural(len(runs), 'run')} still going.", answers), self._leave
            )
        else:
            self.exit(return_code=getattr(self.screen, "exit_code", 0))

    def _leave(self, answer: str | None) -> None:
        for path in self.live_runs() if answer == "s" else []:
            with suppress(KbetuiError):  # it is then named on exit as still running
                stop_run(path)
        if answer:
            self.exit()

    def hang_up(self) -> None:
        """Exit without writing to the terminal, which has gone. Runs carry on."""
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in (1, 2):
            os.dup2(nowhere, descriptor)
        self.exit()

    def farewell(self) -> str:
        return "\n".join(
            f"stopping; continue with: kbetui resume {shlex.quote(str(path))}"
            if RunFolder(path).stop_requested()
            else f"still running; follow it with: kbetui attach {shlex.quote(str(path))}"
            for path in self.live_runs()
        )


_ASCII_FILTER = AsciiFilter()


async def _notice_lost_terminal(app: Workbench) -> None:
    """Leave a dead terminal, on which Textual would spin. Not every shell passes SIGHUP on."""
    while os.isatty(0):
        await asyncio.sleep(1)
    app.hang_up()


def run_app(first: ScreenFactory | None, ascii: bool, light: bool) -> tuple[int, str]:
    """The exit code, and what to say about runs that are still going."""
    keyboard.install()
    for name in ("COLUMNS", "LINES"):  # they would outrank the terminal's own size for good
        os.environ.pop(name, None)
    app = Workbench(first, ascii, light)

    async def main() -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, app.hang_up)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, app.exit)
        watchdog = asyncio.create_task(_notice_lost_terminal(app))
        await app.run_async()
        watchdog.cancel()

    asyncio.run(main())
    return app.return_code or 0, app.farewell()
