"""The ranks' session file. Changes go into a draft, which then takes the file's name.

Ranks write one after another, so nothing is gathered and no parallel HDF5 is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kbesolver.parallel import Communicator
from kbetui.config.schema import Config
from kbetui.errors import KbetuiError
from kbetui.events import Event
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import Job
from kbetui.storage.atomic import publish, write_failure
from kbetui.storage.draft import Draft
from kbetui.storage.layout import Status, Window
from kbetui.storage.reader import SessionFile


class SessionWriter:
    """Every method is collective."""

    def __init__(self, job: Job, run: Config, folder: RunFolder, comm: Communicator) -> None:
        self._path, self._run, self._folder, self._comm = job.path, run, folder, comm
        self._draft, self._replace = Draft(folder.draft), job.replace
        self.latest = job.base
        """The file with the newest state: the base, the draft or the session; None at first."""

    def open_latest(self) -> SessionFile:
        assert self.latest is not None
        return SessionFile(self.latest)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise write_failure(self._path, error.__context__ or error) from None

    def _wait(self) -> None:
        self._comm.allgather(None)

    def begin(self, without: Window | None = None) -> None:
        """Start a draft with all that the latest file has, except the window `without`."""
        self.write_once(lambda draft: draft.start_from(self.latest, without))
        self.latest = self._draft.path

    def write_once(self, write: Callable[[Draft], None]) -> None:
        self.write_in_turn(write, self._comm.rank == 0)

    def write_in_turn(self, write: Callable[[Draft], None], taking_part: bool) -> None:
        for rank, takes_part in enumerate(self._comm.allgather(taking_part)):
            if takes_part:
                if rank == self._comm.rank:
                    with self._explaining():
                        write(self._draft)
                self._wait()

    def publish(self, events: list[Event], status: Status) -> None:
        self.write_once(lambda draft: draft.write_header(self._run, events, status))
        if self._comm.rank == 0:
            if not self._folder.is_mine():
                raise KbetuiError(f"another run has taken over {self._path}")
            with self._explaining():
                publish(self._draft.path, self._path, self._replace)
        self._wait()
        self.latest, self._replace = self._path, True
