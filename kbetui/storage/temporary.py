"""The next state of a session file, written under a temporary name."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from kbesolver.snapshot import Record
from kbetui.analysis.result import Result
from kbetui.config.schema import Config
from kbetui.events import Event
from kbetui.storage.hdf import open_writable
from kbetui.storage.layout import HEADER, Status, Window, write_header
from kbetui.storage.reader import SessionFile
from kbetui.storage.records import write_records
from kbetui.storage.results import write_result


class TemporarySession:
    def __init__(
        self, path: Path, mode: int, base: SessionFile | None, without: Sequence[Window]
    ) -> None:
        """Begin with a copy of `base`, less the windows `without`. `mode` is the permissions."""
        whole = base is not None and not any(map(base.has, without))
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if base and whole:
                base.copy_into(file)
        self._file = open_writable(path, "r+" if whole else "w")
        if base and not whole:
            base.copy_groups(self._file, (*without, *HEADER))

    def add_windows(self, source: SessionFile) -> None:
        """All that another file has."""
        source.copy_groups(self._file, ())

    def close(self) -> None:
        self._file.close()

    def write(self, records: Iterable[Record]) -> None:
        write_records(self._file, records)

    def write_result(self, fit: int, result: Result) -> None:
        write_result(self._file.require_group(f"results/{fit}"), result)

    def finish(self, config: Config, events: Iterable[Event], status: Status) -> None:
        write_header(self._file, config, events, status)
        self.close()
