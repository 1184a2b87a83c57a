"""The ranks' session file. Changes go into a draft, which then takes the file's name.

Ranks write one after another, so nothing is gathered and no parallel HDF5 is needed.
"""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from kbesolver.parallel import Communicator
from kbetui.errors import KbetuiError
from kbetui.events import Event
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import Job
from kbetui.storage.atomic import publish, write_failure
from kbetui.storage.hdf import open_readonly
from kbetui.storage.layout import HEADER, write_header


class SessionWriter:
    """Every method is collective."""

    def __init__(self, job: Job, folder: RunFolder, comm: Communicator) -> None:
        self._job, self._folder, self._comm = job, folder, comm
        self._replace = job.replace
        self.latest = job.base
        """The file with the newest state: the base, the draft or the session; None at first."""

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise write_failure(self._job.path, error.__context__ or error) from None

    def _edit(self, write: Callable[[Any], None], mode: str = "r+") -> None:
        with self._explaining(), h5py.File(self._folder.draft, mode, locking=False) as file:
            write(file)

    def _wait(self) -> None:
        self._comm.allgather(None)

    def begin(self, without: str | None = None) -> None:
        """Start a draft with all that the latest file has, except the group `without`."""

        def copy_the_rest(draft: Any) -> None:
            if self.latest is not None:
                with open_readonly(self.latest) as latest:
                    draft.attrs.update(latest.attrs)
                    for name in latest.keys() - {without, *HEADER}:
                        latest.copy(name, draft)

        self._wait()
        if self._comm.rank == 0 and without is not None:
            self._edit(copy_the_rest, "w")
        elif self._comm.rank == 0 and self.latest not in (None, self._folder.draft):
            with self._explaining():
                shutil.copyfile(str(self.latest), self._folder.draft)
        self.latest = self._folder.draft

    def write_once(self, write: Callable[[Any], None]) -> None:
        self.write_in_turn(write, self._comm.rank == 0)

    def write_in_turn(self, write: Callable[[Any], None], taking_part: bool) -> None:
        for rank, takes_part in enumerate(self._comm.allgather(taking_part)):
            if takes_part:
                if rank == self._comm.rank:
                    self._edit(write)
                self._wait()

    def publish(self, events: list[Event], status: str) -> None:
        self.write_once(lambda file: write_header(file, self._job.config, events, status))
        if self._comm.rank == 0:
            if not self._folder.is_mine():
                raise KbetuiError(f"another run has taken over {self._job.path}")
            with self._explaining():
                publish(self._folder.draft, self._job.path, self._replace)
        self._wait()
        self.latest, self._replace = self._job.path, True
