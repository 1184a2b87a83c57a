"""Checking foreign two-time data, and writing it as a session a few rows at a time."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from kbesolver.snapshot import ChannelSnapshot
from kbetui.common import wording
from kbetui.common.limits import MAX_MOMENTA, MAX_ORBITALS, MAX_POINTS
from kbetui.common.twotime import KINDS, Grid, flip
from kbetui.config.schema import Config
from kbetui.errors import InputError, Option
from kbetui.events import Ended, Notice
from kbetui.exchange.arrays import MIN_POINTS
from kbetui.exchange.readers import ReadOptions, read_files
from kbetui.exchange.sources import Momentum, Triangle
from kbetui.jobs.folder import RunFolder
from kbetui.storage.atomic import prepare_output, written_atomically
from kbetui.storage.green import channel_records, green_records
from kbetui.storage.layout import COMPLETE, write_header
from kbetui.storage.records import write_records

_PIECE_ENTRIES = 1_000_000
_HERMITICITY = 1e-4  # of the largest |G|
_DEFAULT_REACH = 4  # times the imported window


def _finite(
    source: Triangle, block: np.ndarray, begin: int, transposed: bool = False
) -> np.ndarray:
    counted = np.arange(block.shape[1]) <= np.arange(begin, begin + len(block))[:, None]
    block = np.where(counted[..., None, None], block, 0)
    bad = np.argwhere(~np.isfinite(block))
    if len(bad):
        place = (int(begin + bad[0][0]), int(bad[0][1]))[:: -1 if transposed else 1]
        raise InputError(f"{source.name} holds NaN or infinity at the time indices {place}")
    return block


class _ChannelCopy:
    """Streams G^< or G^> of one k, and finds on the way how anti-Hermitian it is."""

    def __init__(self, momentum: Momentum, kind: str) -> None:
        self._summands = (
            [momentum[kind]] if kind in momentum else [momentum["retarded"], momentum["lesser"]]
        )
        self._source = source = self._summands[0]
        self.diagonal = np.zeros((source.points, source.orbitals, source.orbitals), complex)
        self.largest = self.violation = 0.0
        self._worst = 0, 0

    def pieces(self) -> Iterator[np.ndarray]:
        source = self._source
        size = max(_PIECE_ENTRIES // (source.points * source.orbitals**2), 1)
        for begin in range(0, source.points, size):
            end = min(begin + size, source.points)
            blocks = [_finite(part, part.lower(begin, end), begin) for part in self._summands]
            rows, own = np.arange(end - begin), np.arange(begin, end)
            if len(blocks) == 2:  # codes differ on G^R(t, t), but G^> - G^< = -i there
                blocks[0][rows, own] = -1j * np.eye(source.orbitals)
            block = np.sum(blocks, axis=0)
            self.diagonal[begin:end] = block[rows, own]
            upper = source.upper(begin, end)
            if upper is None:
                upper = flip(block)
                upper[rows, own] = block[rows, own]
            self._compare(block, _finite(source, upper, begin, transposed=True), begin)
            yield block[np.arange(end) < own[:, None]]

    def _compare(self, lower: np.ndarray, upper: np.ndarray, begin: int) -> None:
        mismatch = np.abs(lower - flip(upper)).max(axis=(2, 3))
        self.largest = max(self.largest, float(np.abs(lower).max()))
        if mismatch.max() > self.violation:
            i, j = np.unravel_index(mismatch.argmax(), mismatch.shape)
            self.violation, self._worst = float(mismatch.max()), (int(begin + i), int(j))

    def require_anti_hermitian(self) -> None:
        if self.violation > _HERMITICITY * self.largest + 1e-12:
            raise InputError(
                f"{self._source.name} is not anti-Hermitian: G(t, "
                f"t') + G(t', t)+ reaches {self.violation:.2g} "
                f"at the time indices {self._worst}",
                hint="check the axes and that G^< = i <c+ c>",
                option=Option("lower_triangle", purpose="if only t >= t' is filled"),
            )


def _grid_of(momenta: list[Momentum], dt: float, t_start: float) -> Grid:
    first = momenta[0]["lesser"]
    for momentum in momenta:
        if (len(momentum) > 1) != (len(momenta[0]) > 1):
            raise InputError(f"only some k-points have G^R or G^>: see {momentum['lesser'].name}")
        for part in momentum.values():
            if (part.points, part.orbitals) != (first.points, first.orbitals):
                raise InputError(
                    f"{part.name} has {part.points} times and {part.orbitals} orbitals, but "
                    f"{first.name} has {first.points} and {first.orbitals}"
                )
    sizes = (
        ("time points", first.points, MIN_POINTS, MAX_POINTS),
        ("k-points", len(momenta), 1, MAX_MOMENTA),
        ("orbitals", first.orbitals, 1, MAX_ORBITALS),
    )
    for what, count, low, high in sizes:
        if not low <= count <= high:
            raise InputError(f"the data has {count} {what}; the limits are {low} and {high}")
    return Grid(
        dt, first.orbitals, tuple(range(len(momenta))), min(len(momenta[0]), 2), t_start=t_start
    )


def write_imported(
    momenta: list[Momentum], dt: float | None, t_start: float, source: str, path: Path, force: bool
) -> None:
    if dt is None:
        raise InputError("the time step is not stored with the data", option=Option("dt", "STEP"))
    if not 1e-30 <= dt <= 1e20:
        raise InputError(f"the time step must be positive, not {dt}", option=Option("dt", "STEP"))
    if not abs(t_start) < 1e20:
        raise InputError(
            f"the first time must be finite, not {t_start}", option=Option("t_start", "T")
        )
    grid, points = _grid_of(momenta, dt, t_start), momenta[0]["lesser"].points
    needed = 8 * grid.kinds * len(momenta) * (points * grid.orbitals) ** 2
    if needed > shutil.disk_usage(path.parent).free:
        raise InputError(
            f"the session would take {wording.size(needed)}, more than is free at {path.parent}"
        )
    config = Config(model=None, pulse=None).updated(
        {
            "solver.dt": dt,
            "solver.t_max": dt * (points - 1),
            "extrapolation.method": "none",
            "extrapolation.t_max": grid.time(min(_DEFAULT_REACH * (points - 1), MAX_POINTS - 1)),
        }
    )
    with written_atomically(path, force) as draft, h5py.File(draft, "w", locking=False) as file:
        write_records(file, green_records("green", grid, points))
        noise = 0.0
        for k, momentum in enumerate(momenta):
            for kind, name in enumerate(KINDS[: grid.kinds]):
                copy = _ChannelCopy(momentum, name)
                channel = ChannelSnapshot(kind, k, copy.diagonal, copy.pieces())
                write_records(file, channel_records("green", channel))
                copy.require_anti_hermitian()
                noise = max(noise, max(momentum["lesser"].epsilon / 2, 1e-14) * copy.largest)
        file["green"].attrs["noise"] = noise
        file.attrs["source"] = source = wording.printable(source)
        write_header(file, config, [Notice(f"imported from {source}"), Ended("complete")], COMPLETE)


def import_files(
    paths: list[Path],
    output: Path,
    dt: float | None,
    t_start: float,
    options: ReadOptions,
    force: bool,
) -> None:
    if output.exists() and any(path.exists() and path.samefile(output) for path in paths):
        raise InputError(f"{output} is an input", hint="choose another name for the session")
    prepare_output(output, force)
    RunFolder(output).require_free()
    with read_files(paths, options, output.parent) as found:
        source = paths[0].name + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
        write_imported(
            found.momenta, found.dt if dt is None else dt, t_start, source, output, force
        )
