"""The root of a session file. docs/sessions.md describes the whole layout."""

import platform
from collections.abc import Iterable
from datetime import UTC, datetime
from importlib import metadata
from typing import Final, Literal

import h5py
import numpy as np

from kbetui import __version__
from kbetui.config.schema import Config
from kbetui.events import Event, encode
from kbetui.storage.hdf import write_json
from kbetui.storage.migrations import FORMAT_VERSION

FORMAT = "kbetui-session"
HEADER = ("config", "versions", "events")
Status = Literal["complete", "unfinished"]
COMPLETE: Final = "complete"
UNFINISHED: Final = "unfinished"
Window = str  # a group that holds a solve: "green", "reference", "background", or a rerun's
RERUN = "rerun "  # begins the names of those that a check needs until it is done


def background_window(window: Window) -> Window:
    return "background" if window == "green" else f"{window}, background"


def write_header(file: h5py.File, config: Config, events: Iterable[Event], status: Status) -> None:
    """Write or rewrite what describes the file."""
    for name in HEADER:
        file.pop(name, None)
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, status=status)
    file.attrs["written"] = datetime.now(UTC).isoformat(timespec="seconds")
    write_json(file, "config", config.tables())
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "h5py")}
    write_json(
        file, "versions", {"kbetui": __version__, "python": platform.python_version(), **libraries}
    )
    file["events"] = np.array([encode(event) for event in events], dtype=h5py.string_dtype())
