"""The TUI itself, view, replay, info and compare."""

import json
import time
from argparse import Namespace
from contextlib import ExitStack

from kbetui.cli import output
from kbetui.cli.output import Printer, say
from kbetui.common.timeline import past_waiting
from kbetui.errors import InputError
from kbetui.session import Session, open_session
from kbetui.storage.reader import reading
from kbetui.studies.summary import session_info, summary_text


def start_command(arguments: Namespace) -> int:
    if output.is_headless(arguments):
        raise InputError(
            "the TUI needs a terminal; use `kbetui run --headless`, or see `kbetui --help`"
        )
    return output.show(arguments)


def _show_results(sessions: list[Session], arguments: Namespace) -> int:
    from kbetui.charts.offer import first_look
    from kbetui.tui.results import ResultsScreen

    selection = first_look(sessions[0]).with_values(sessions[0], arguments.at)
    return output.show(arguments, lambda: ResultsScreen(sessions, selection))


def view_command(arguments: Namespace) -> int:
    with open_session(arguments.file, arguments.fit) as session:
        if not output.is_headless(arguments):
            return _show_results([session], arguments)
        arguments.charts = arguments.charts or ""
        output.print_results(session, arguments)
    return 0


def replay_command(arguments: Namespace) -> int:
    with open_session(arguments.file) as session:
        events = session.events
        if not output.is_headless(arguments):
            from kbetui.tui.replay import ReplayScreen

            return output.show(
                arguments, lambda: ReplayScreen(arguments.file, events, arguments.speed)
            )
        printer, now = Printer(arguments.json), 0.0
        for event in events:
            if arguments.speed:
                time.sleep(max(event.time - past_waiting(events, now), 0) / arguments.speed)
                now = event.time
            printer(event)
        output.print_results(session, arguments)
    return 0


def info_command(arguments: Namespace) -> int:
    with open_session(arguments.file, arguments.fit) as session, reading(arguments.file):
        say(
            json.dumps(session_info(session), indent=2) if arguments.json else summary_text(session)
        )
    return 0


def compare_command(arguments: Namespace) -> int:
    from kbetui.studies.compare import differences_text

    if len(arguments.files) < 2:
        raise InputError("compare needs two or more sessions")
    with ExitStack() as stack:
        sessions = [stack.enter_context(open_session(path)) for path in arguments.files]
        if not output.is_headless(arguments):
            return _show_results(sessions, arguments)
        say(differences_text(sessions))
        output.print_charts(sessions, arguments)
    return 0
