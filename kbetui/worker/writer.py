"""The ranks' session file. Changes go into a temporary file, which is then renamed.

Only rank 0 touches the file, as another node may see a new name or new contents late. It keeps
the newest state open, so the run goes on if the file is moved. The others send it their records
one at a time, so nothing is gathered and no parallel HDF5 is needed.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

from kbesolver.parallel import Communicator
from kbesolver.snapshot import Record
from kbetui.analysis.result import Result
from kbetui.config.schema import Config
from kbetui.errors import KbetuiError
from kbetui.events import Event
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import Job
from kbetui.storage.atomic import publish, write_failure
from kbetui.storage.green import StoredGreen
from kbetui.storage.layout import UNFINISHED, Status, Window
from kbetui.storage.reader import SessionFile, reading
from kbetui.storage.temporary import TemporarySession


class SessionWriter:
    """Reads and saves the session file for all ranks. Every method is collective."""

    def __init__(self, job: Job, folder: RunFolder, comm: Communicator) -> None:
        self._folder, self._comm, self._replace = folder, comm, job.replace
        self._latest = SessionFile(job.base) if job.base and comm.rank == 0 else None
        self._windows: dict[Window, StoredGreen] = {}
        self._mode, self._saves = 0o666, 0
        self._like = job.base
        self.run: Config = job.config
        """What the file records as the run's config."""
        self.status: Status = UNFINISHED
        """That of a checkpoint."""
        self._deferred: list[Record] = []
        self._spent: list[Window] = []

    def ask[Value](self, question: Callable[[SessionFile], Value], otherwise: Value) -> Value:
        """The answer for the file's newest state, or `otherwise` if there is none."""
        if self._latest is not None:
            with reading(self._latest.path):
                otherwise = question(self._latest)
        answer: Value = self._comm.bcast(otherwise)
        return answer

    def points(self, window: Window) -> int:
        return self.ask(lambda file: file.points(window), 0)

    def points_at(self, window: Window, dt: float) -> int:
        return self.ask(lambda file: file.points_at(window, dt), 0) * (window not in self._spent)

    def green(self, window: Window = "green") -> StoredGreen:
        if window not in self._windows:
            with reading(self._folder.session):
                stored = self._latest.green(window) if self._latest else None
            self._windows[window] = StoredGreen.shared(stored, self._comm)
        return self._windows[window]

    def end_check(self, records: Iterable[Record]) -> None:
        """The next save is to have these records of rank 0, in the place of the reruns."""
        self._deferred += records
        self._spent = self.ask(lambda file: file.reruns, [])

    def release(self) -> None:
        """Let go of the channels that the ranks have fetched."""
        self._windows.clear()

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise write_failure(self._folder.session, error) from None

    def _gathered(self, own: Iterable[Record]) -> Iterator[Record]:
        yield from own
        for rank in range(1, self._comm.size):
            self._comm.send(None, dest=rank)
            yield from iter(lambda: self._comm.recv(source=rank), None)  # noqa: B023

    def _permissions(self) -> int:
        """The mode of the next file. A private one stays private, even if moved or copied."""
        for path in (self._like, self._folder.steady_session):
            with suppress(OSError):
                self._mode = path.stat().st_mode & 0o777 | 0o600 if path else self._mode
        self._like = None
        return self._mode

    def save(
        self,
        own: Iterable[Record],
        events: list[Event],
        status: Status,
        replacing: Window | None = None,
        result: Result | None = None,
    ) -> None:
        """Publish the newest state with every rank's records, and with `result` as a new fit."""
        self.release()
        if self._comm.rank:
            self._comm.recv(source=0)
            for record in own:
                self._comm.send(record, dest=0)
            self._comm.send(None, dest=0)
        else:
            with self._explaining():
                self._saves += 1
                path = self._folder.temporary(self._saves)
                without = [*self._spent, replacing] if replacing else self._spent
                if replacing == "green":  # which outdates every check
                    without += self._latest.reruns if self._latest else []
                    self._deferred = []
                file = TemporarySession(path, self._permissions(), self._latest, without)
                file.write(chain(self._gathered(own), self._deferred))
                if result and self._latest:
                    file.write_result(self._latest.fits + 1, result)
                file.finish(self.run, events, status)
                self._publish(self._folder.temporary(self._saves), replacing)
        self._deferred, self._spent = [], []
        self._comm.bcast(None)

    def _publish(self, temporary: Path, window: Window | None) -> None:
        path, written = self._folder.session, SessionFile(temporary)
        written.path = path
        try:
            written.green(window) if window else written.require_whole_fit(written.fits)
        except ValueError as error:
            cause = error.text if isinstance(error, KbetuiError) else error
            raise KbetuiError(f"not saved, as the ranks' results are incomplete: {cause}") from None
        if not self._folder.is_mine():
            raise KbetuiError(f"another run has taken over {path}")
        publish(temporary, self._folder.steady_session, self._replace)
        if self._latest:
            self._latest.close()
        self._latest, self._replace = written, True
