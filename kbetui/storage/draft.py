"""The next state of a session file, written under another name. Each method is one visit."""

from __future__ import annotations

import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import h5py

from kbesolver.snapshot import SINGLE_PRECISION_FROM
from kbetui.analysis.result import Result
from kbetui.common.twotime import Grid
from kbetui.config.schema import Config
from kbetui.events import Event
from kbetui.extrapolation.model import Model
from kbetui.storage.checkpoint import write_own_state, write_shared_state
from kbetui.storage.hdf import open_readonly
from kbetui.storage.layout import HEADER, Status, Window, write_header
from kbetui.storage.models import write_models
from kbetui.storage.results import write_result

if TYPE_CHECKING:
    from kbesolver.solver import Solver


class Draft:
    def __init__(self, path: Path) -> None:
        self.path = path

    def _open(self, mode: str = "r+") -> h5py.File:
        return h5py.File(self.path, mode, locking=False)

    def start_from(self, base: Path | None, without: Window | None) -> None:
        """Hold all that `base` has, except the window `without`."""
        if base is not None and without is None:
            shutil.copyfile(base, self.path)
            return
        with self._open("w") as draft:
            if base is not None:
                with open_readonly(base) as file:
                    draft.attrs.update(file.attrs)
                    for name in file.keys() - {without, *HEADER}:
                        file.copy(name, draft)

    def write_shared_state(self, window: Window, solver: Solver, grid: Grid) -> None:
        with self._open() as file:
            write_shared_state(file, window, solver, grid)

    def write_own_state(self, window: Window, solver: Solver) -> None:
        with self._open() as file:
            write_own_state(file[window], solver)

    def write_models(self, fit: int, models: list[Model]) -> None:
        with self._open() as file:
            single = file["green"].attrs.get("compression", 0) >= SINGLE_PRECISION_FROM
            write_models(file.require_group(f"results/{fit}"), models, single)

    def write_result(self, fit: int, result: Result) -> None:
        with self._open() as file:
            write_result(file.require_group(f"results/{fit}"), result)

    def write_header(self, config: Config, events: Iterable[Event], status: Status) -> None:
        with self._open() as file:
            write_header(file, config, events, status)
