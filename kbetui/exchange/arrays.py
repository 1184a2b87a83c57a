"""Two-time data in plain arrays: .npy, .npz, HDF5 datasets, or arrays in memory.

Axes are named by letters: k, t, s (the second time t'), and the orbitals a and b.
"""

from __future__ import annotations

import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from kbetui.common.limits import MAX_MOMENTA, MAX_ORBITALS
from kbetui.errors import InputError, Option
from kbetui.exchange.sources import Triangle

_LAYOUTS = ("ts", "kts", "tsk", "tsab", "abts", "ktsab", "tskab", "kabts", "tsabk", "abtsk")
MIN_POINTS = 4


def _fits(layout: str, shape: tuple[int, ...]) -> bool:
    if len(layout) != len(shape):
        return False
    size = dict(zip(layout, shape, strict=True))
    return size["t"] == size["s"] >= MIN_POINTS and size.get("a") == size.get("b")


def resolve_axes(name: str, shape: tuple[int, ...], axes: str | None) -> str:
    if axes is not None:
        layout = axes.casefold().replace("t'", "s").replace(",", "").replace(" ", "")
        if sorted(layout) not in [sorted(known) for known in _LAYOUTS]:
            raise InputError(
                f"the axes are t and s, and perhaps k and a, b, once each; not {axes!r}"
            )
        if not _fits(layout, shape):
            raise InputError(f"{name} has the shape {shape}, which does not fit the axes {axes}")
        return layout
    layouts = [layout for layout in _LAYOUTS if _fits(layout, shape)]
    plausible = [
        x for x in layouts if "a" not in x or shape[x.index("a")] <= MAX_ORBITALS
    ] or layouts
    if not plausible:
        raise InputError(
            f"{name} has the shape {shape}; expected ([k,] t, s [, a, b]) with two equal time axes "
            f"of {MIN_POINTS} points or more",
            option=Option("axes", "ORDER", "for any other order"),
        )
    if len(plausible) > 1:
        choices = " or ".join(",".join(layout) for layout in plausible)
        raise InputError(f"{name} has the ambiguous shape {shape}", option=Option("axes", choices))
    return plausible[0]


class _SquareTriangle:
    def __init__(self, name: str, array: Any, layout: str, k: int, full: bool) -> None:
        self._array, self._layout, self._k, self._full = array, layout, k, full
        size = dict(zip(layout, array.shape, strict=True))
        self.name = f"{name} at k = {k}" if "k" in layout else name
        self.points, self.orbitals = size["t"], size.get("a", 1)
        self.epsilon = float(np.finfo(array.dtype).eps)

    def _block(self, times: slice, starts: slice, order: str) -> np.ndarray:
        chosen = {"k": self._k, "t": times, "s": starts}
        block = np.asarray(
            self._array[tuple(chosen.get(axis, slice(None)) for axis in self._layout)], complex
        )
        layout = self._layout.replace("k", "")
        if "a" not in layout:
            block, layout = block[..., None, None], layout + "ab"
        return block.transpose([layout.index(axis) for axis in order])

    def lower(self, begin: int, end: int) -> np.ndarray:
        return self._block(slice(begin, end), slice(0, end), "tsab")

    def upper(self, begin: int, end: int) -> np.ndarray | None:
        return self._block(slice(0, end), slice(begin, end), "stab") if self._full else None


def triangles(name: str, array: Any, axes: str | None, full: bool) -> list[Triangle]:
    """One for each k. Unless `full`, entries with t < t' are ignored."""
    if array.dtype.kind != "c":
        raise InputError(f"{name} holds {array.dtype}, but a Green's function is complex")
    layout = resolve_axes(name, array.shape, axes)
    count = array.shape[layout.index("k")] if "k" in layout else 1
    if not 1 <= count <= MAX_MOMENTA:
        raise InputError(f"{name} has {count} k-points; the limits are 1 and {MAX_MOMENTA}")
    return [_SquareTriangle(name, array, layout, k, full) for k in range(count)]


def map_npy(path: Path, name: str) -> np.ndarray:
    try:
        array: np.ndarray = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, OverflowError) as error:
        cause = (
            "it is truncated, or claims more data than it holds" if "mmap" in str(error) else error
        )
        raise InputError(f"{name}: cannot read this array: {cause}") from None
    return array


class NpzArchive:
    """Members are unpacked into `scratch` and mapped, so that they need not fit in memory."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self._path, self._scratch = path, scratch
        with zipfile.ZipFile(path) as archive:
            self.names = [
                name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")
            ]

    def __getitem__(self, name: str) -> np.ndarray:
        unpacked = self._scratch / f"{len(list(self._scratch.iterdir()))}.npy"
        with zipfile.ZipFile(self._path) as archive:
            if archive.getinfo(f"{name}.npy").file_size > shutil.disk_usage(self._scratch).free:
                raise InputError(f"{self._path}:{name} is too large to unpack on this disk")
            with archive.open(f"{name}.npy") as member, unpacked.open("wb") as target:
                shutil.copyfileobj(member, target, 1 << 22)
        return map_npy(unpacked, f"{self._path}:{name}")
