"""Where this user's runs are: a small file for each, which names its session.

It is only a help in finding them, so a home folder that cannot be written is no fault.
"""

import hashlib
import os
import socket
import time
from contextlib import suppress
from pathlib import Path


def _folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    return Path(state) / "kbetui" / "runs"


def _entry(session: Path) -> tuple[Path, bytes]:
    name = os.fsencode(os.path.abspath(session))
    return _folder() / hashlib.sha256(name).hexdigest()[:24], name


def note_run(session: Path) -> None:
    with suppress(OSError):
        entry, name = _entry(session)
        entry.parent.mkdir(0o700, parents=True, exist_ok=True)
        entry.write_bytes(name)


def forget_run(session: Path) -> None:
    with suppress(OSError):
        _entry(session)[0].unlink()


def noted_runs() -> list[Path]:
    names = []
    for entry in _folder().glob("*"):
        with suppress(OSError):
            names.append(entry.read_bytes())
    return sorted(Path(os.fsdecode(name)) for name in names if name)


def known_for(session: Path, stamp: int) -> float:
    """The seconds since this machine first saw this time stamp on the run's heartbeat."""
    note, now = (
        _folder().with_name("sightings") / socket.gethostname() / _entry(session)[0].name,
        time.time(),
    )
    with suppress(OSError, ValueError):
        seen, first = note.read_text().split()
        if int(seen) == stamp:
            return max(now - float(first), 0)
    with suppress(OSError):
        note.parent.mkdir(0o700, parents=True, exist_ok=True)
        note.write_text(f"{stamp} {now}")
    return 0.0
