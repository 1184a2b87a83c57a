"""The sessions, runs and subfolders in a folder."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from kbetui.config.describing import model_label
from kbetui.errors import KbetuiError
from kbetui.jobs.folder import SUFFIX, RunFolder
from kbetui.jobs.follower import latest_progress, run_folders, runs_anywhere
from kbetui.jobs.liveness import ABSENT, DEAD, ENDED, RUNNING
from kbetui.jobs.planning import SESSIONS
from kbetui.session import Session, open_session
from kbetui.storage.reader import reading
from kbetui.studies.summary import summary_text

FOLDER, UNREADABLE, FAILED = "folder", "unreadable", "failed"
_MOST_NEARBY = 300


@dataclass(frozen=True)
class Entry:
    """A row of a listing. `result`, `verdict` and `error` are those of the best fit's numerics,
    and `physical` has the errors of the grid and the approximation."""

    path: Path
    state: str
    parameters: str = ""
    result: str = ""
    details: str = ""
    verdict: str = ""
    error: float = math.inf
    written: float = math.inf
    size: int = 0
    physical: str = ""


def open_best(path: Path) -> Session:
    with open_session(path) as latest, reading(path):
        return open_session(path, latest.best_fit or None)


@lru_cache(maxsize=4096)
def _describe(path: Path, _version: tuple[int, int]) -> Entry:
    try:
        with open_best(path) as session, reading(path):
            config, report = session.config, session.report
            parameters = f"{model_label(config)} t={session.grid.time(session.solved_points - 1):g}"
            details = summary_text(session).partition("\n")[2].partition("\n\n")[0]
            entry = Entry(path, session.status, parameters, details=details)
            total, verdict = session.accuracy.total, session.accuracy.verdict
            if session.status == "complete":
                entry = replace(entry, physical=session.accuracy.physical.brief())
            if total is None or verdict is None:
                return entry
            which = f" #{session.fit}" if session.fits > 1 else ""
            error = max(total, report.judged_error if report else 0)
            return replace(
                entry, result=f"{verdict} {total:.0e}{which}", verdict=verdict, error=error
            )
    except KbetuiError as error:
        return Entry(path, UNREADABLE, details=str(error))


def entry_of(path: Path) -> Entry:
    entry, run = Entry(path, UNREADABLE, details="Nothing has been saved yet."), RunFolder(path)
    with suppress(OSError):
        status = path.stat()
        entry = _describe(path, (status.st_ino, status.st_mtime_ns))
        entry = replace(entry, written=status.st_mtime, size=status.st_size)
    if (state := run.liveness().state) == ABSENT:
        return entry
    if state == RUNNING and (last := latest_progress(run)):
        entry = replace(entry, result=f"{last.fraction:.0%} {last.stage}", verdict="")
    hint = "Enter shows how it ended, and u resumes it.\n" if state in (DEAD, ENDED) else ""
    return replace(entry, state=FAILED if state == ENDED else state, details=hint + entry.details)


def list_folder(folder: Path) -> list[Entry]:
    """A folder's sessions and the user's other runs, newest first; then subfolders and parent."""
    children: list[Path] = []
    with suppress(OSError):
        children = [path for path in folder.iterdir() if not path.name.startswith(".")]
    folders = []
    for path in children:
        with suppress(OSError):
            folders += [path] if path.is_dir() and path.suffix != SUFFIX else []
    sessions = {path for path in children if path.suffix in (".h5", ".hdf5")} - set(folders)
    sessions |= {run.session for run in run_folders(folder)}
    here = set(map(os.path.realpath, sessions))
    sessions |= {
        run.session for run in runs_anywhere() if os.path.realpath(run.session) not in here
    }
    entries = sorted(map(entry_of, sessions), key=lambda entry: (-entry.written, entry.path))
    return entries + [Entry(path, FOLDER) for path in [*sorted(folders), folder / ".."]]


def delete_session(path: Path) -> None:
    """Delete a session, and what a dead run has left beside it. A live run is refused."""
    run = RunFolder(path)
    run.require_free()
    if owner := run.owner():
        RunFolder(path, owner.token).remove()
    path.unlink(missing_ok=True)


def nearby_sessions() -> list[Path]:
    """The newest sessions here, in ./sessions and in its folders, without opening them."""
    written = {}
    for path in [*Path().glob("*.h5"), *SESSIONS.glob("*.h5"), *SESSIONS.glob("*/*.h5")]:
        with suppress(OSError):
            written[path] = path.stat().st_mtime
    return sorted(written, key=lambda path: -written[path])[:_MOST_NEARBY]
