"""A session file, opened for reading."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from kbetui.analysis.report import Report
from kbetui.analysis.result import Result
from kbetui.config.schema import Config
from kbetui.errors import InputError, KbetuiError
from kbetui.events import Event, decode
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.storage.checkpoint import stored_green
from kbetui.storage.extrapolants import missing_entries, read_extrapolants
from kbetui.storage.green import StoredGreen
from kbetui.storage.hdf import open_readonly, read, read_json
from kbetui.storage.layout import COMPLETE, FORMAT, RERUN, Status, Window
from kbetui.storage.migrations import FORMAT_VERSION, upgraded, version_of
from kbetui.storage.results import read_report, read_result


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what a damaged file raises into a message."""
    try:
        yield
    except KbetuiError:
        raise
    except (KeyError, ValueError, TypeError, OSError, RuntimeError, IndexError) as error:
        raise InputError(f"{path}: the session file is damaged: {error}") from None


class SessionFile:
    """Gives today's classes for a file of any format. Fits are counted from 1."""

    def __init__(self, path: Path) -> None:
        self.path, self._file = path, open_readonly(path)

    def __enter__(self) -> SessionFile:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    @property
    def is_open(self) -> bool:
        return bool(self._file)

    def require_known_format(self) -> None:
        if str(self._file.attrs.get("format")) != FORMAT:
            raise InputError(
                f"{self.path}: not a kbetui session", hint="`kbetui import` reads other HDF5 files"
            )
        if self.format_version > FORMAT_VERSION:
            raise InputError(
                f"{self.path}: written by a newer kbetui (format {self.format_version}; "
                f"this one reads up to {FORMAT_VERSION})",
                hint="upgrade kbetui",
            )

    @property
    def format_version(self) -> int:
        return version_of(self._file)

    @property
    def status(self) -> Status:
        return COMPLETE if self._file.attrs["status"] == COMPLETE else "unfinished"

    @property
    def source(self) -> str | None:
        return self._file.attrs.get("source")

    @property
    def versions(self) -> dict[str, str]:
        return read_json(self._file["versions"])

    @cached_property
    def run_config(self) -> Config:
        points = self._file["green"].attrs["points"]
        fits = (self._file[f"results/{fit}"] for fit in range(1, self.fits + 1))
        run = {
            "config": read_json(self._file["config"]),
            "imported": self.source is not None,
            "complete": self.status == COMPLETE,
            "fits of this window": (
                read_json(fit["config"]) for fit in fits if fit.attrs["solved_points"] == points
            ),
        }
        config = Config.from_tables(upgraded("run", run, self.format_version)["config"])
        mirrors = stored_green(self._file["green"]).grid.kinds == 1
        return replace(config.with_step(self.dt), mirrors=mirrors)

    @property
    def dt(self) -> float:
        return float(self._file["green"].attrs["dt"])

    def events(self) -> list[Event]:
        version = self.format_version
        lines = read(self._file["events"])
        events = (decode(line, lambda e: upgraded("event", e, version)) for line in lines)
        return [event for event in events if event]

    @property
    def reruns(self) -> list[Window]:
        return [name for name in self._file if name.startswith(RERUN)]

    def has(self, window: Window) -> bool:
        return window in self._file

    def points(self, window: Window) -> int:
        return int(self._file[window].attrs["points"]) if self.has(window) else 0

    def points_at(self, window: Window, dt: float) -> int:
        """The window's time points, or 0 if it was solved with another step."""
        return (
            self.points(window) if self.has(window) and self._file[window].attrs["dt"] == dt else 0
        )

    def green(self, window: Window = "green", room: int = 0) -> StoredGreen:
        green = stored_green(self._file[window], room)
        green.require_whole()
        return green

    @property
    def fits(self) -> int:
        return len(self._file.get("results", ()))

    def result(self, fit: int) -> Result:
        return read_result(self._file[f"results/{fit}"])

    def fitted_points(self, fit: int) -> int:
        return int(self._file[f"results/{fit}"].attrs["points"])

    def report(self, fit: int) -> Report | None:
        return read_report(self._file[f"results/{fit}"])

    def require_whole_fit(self, fit: int) -> None:
        """Refuse a fit that lacks an entry at some k, which would read as zeros."""
        group = self._file[f"results/{fit}"]
        if group.attrs["points"] > group.attrs["solved_points"] and (
            count := missing_entries(group, stored_green(self._file["green"]).grid)
        ):
            raise InputError(
                f"{self.path}: fit {fit} lacks {count} of its parts",
                hint="`kbetui extrapolate` fits the solved window again",
            )

    def part(self, path: str, index: tuple[slice, ...]) -> np.ndarray:
        """Of a dataset."""
        return np.asarray(self._file[path][index])

    def copy_into(self, target: BinaryIO) -> None:
        """Copy the bytes of the open file, which may have lost its name."""
        source, done = self._file.id.get_vfd_handle(), 0
        while block := os.pread(source, 1 << 23, done):
            done += target.write(block)

    def copy_groups(self, target: h5py.File, without: Iterable[str]) -> None:
        target.attrs.update(self._file.attrs)
        for name in self._file.keys() - set(without):
            self._file.copy(name, target)

    def extrapolants(self, fit: int) -> list[Extrapolant]:
        return read_extrapolants(self._file[f"results/{fit}"])
