"""The root of a session file. docs/sessions.md describes the whole layout."""

from __future__ import annotations

import platform
from collections.abc import Iterable
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import metadata
from typing import Any

import h5py
import numpy as np

from kbetui import __version__
from kbetui.config.schema import Config
from kbetui.events import Event, encode
from kbetui.storage.hdf import write_json

FORMAT, FORMAT_VERSION = "kbetui-session", 1
HEADER = ("config", "versions", "events")
COMPLETE, UNFINISHED = "complete", "unfinished"


def write_header(file: Any, config: Config, events: Iterable[Event], status: str) -> None:
    """Write or rewrite what describes the file."""
    for name in HEADER:
        file.pop(name, None)
    file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, status=status)
    file.attrs["written"] = datetime.now(UTC).isoformat(timespec="seconds")
    write_json(file, "config", asdict(config))
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "numba", "h5py")}
    write_json(
        file, "versions", {"kbetui": __version__, "python": platform.python_version(), **libraries}
    )
    file["events"] = np.array([encode(event) for event in events], dtype=h5py.string_dtype())
