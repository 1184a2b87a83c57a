"""The sessions, runs and subfolders in a folder."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from kbetui.config.describing import model_label
from kbetui.errors import KbetuiError
from kbetui.jobs.folder import ABSENT, DEAD, ENDED, SUFFIX, RunFolder
from kbetui.jobs.follower import run_folders
from kbetui.session import open_session
from kbetui.storage.reader import reading
from kbetui.studies.summary import summary_text

FOLDER, UNREADABLE, FAILED = "folder", "unreadable", "failed"


@dataclass(frozen=True)
class Entry:
    path: Path
    state: str
    parameters: str = ""
    result: str = ""
    details: str = ""


@lru_cache(maxsize=4096)
def _describe(path: Path, _version: tuple[int, int]) -> Entry:
    try:
        with open_session(path) as session, reading(path):
            config, report = session.config, session.report
            parameters = f"{model_label(config)} t={session.grid.time(session.solved_points - 1):g}"
            result = f"{report.verdict} {report.errors.decisive:.0e}" if report else ""
            return Entry(
                path, session.status, parameters, result, summary_text(session).partition("\n")[2]
            )
    except KbetuiError as error:
        return Entry(path, UNREADABLE, details=str(error))


def _entry(path: Path) -> Entry:
    entry = Entry(path, UNREADABLE, details="Nothing has been saved yet.")
    with suppress(OSError):
        status = path.stat()
        entry = _describe(path, (status.st_ino, status.st_mtime_ns))
    state = RunFolder(path).state()
    if state == ABSENT:
        return entry
    hint = "Enter shows how it ended, and u resumes it.\n" if state in (DEAD, ENDED) else ""
    return Entry(
        path,
        FAILED if state == ENDED else state,
        entry.parameters,
        entry.result,
        hint + entry.details,
    )


def _age(path: Path) -> float:
    with suppress(OSError):
        return -path.stat().st_mtime
    return -float("inf")


def list_folder(folder: Path) -> list[Entry]:
    """The newest sessions first, then the subfolders and the parent."""
    children: list[Path] = []
    with suppress(OSError):
        children = [path for path in folder.iterdir() if not path.name.startswith(".")]
    folders = []
    for path in children:
        with suppress(OSError):
            folders += [path] if path.is_dir() and path.suffix != SUFFIX else []
    sessions = {path for path in children if path.suffix in (".h5", ".hdf5")} - set(folders)
    sessions |= {run.session for run in run_folders(folder)}
    entries = [_entry(path) for path in sorted(sessions, key=lambda path: (_age(path), path))]
    return entries + [Entry(path, FOLDER) for path in [*sorted(folders), folder / ".."]]
