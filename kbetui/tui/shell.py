"""What screens and widgets may ask of the application, which itself knows them all."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from textual.dom import DOMNode

from kbetui.charts.look import Look
from kbetui.jobs.folder import RunFolder
from kbetui.session import Session
from kbetui.tui.typed_ahead import OneKeyAtATime


class Shell(OneKeyAtATime):
    look: Look
    followed: set[RunFolder]
    """Runs that were started or attached to here."""
    builder: ThreadPoolExecutor
    """Builds one chart at a time, so that keys never wait for one."""

    def go_back(self) -> None:
        raise NotImplementedError

    def show_results(self, path: Path) -> None:
        """Show a session's results in place of the current screen."""
        raise NotImplementedError

    def new_run_like(self, session: Session) -> None:
        """Open the form with this session's config."""
        raise NotImplementedError


def shell_of(node: DOMNode) -> Shell:
    assert isinstance(node.app, Shell)
    return node.app
