"""NESSi's HDF5: a group for each k, with packed triangles `ret` and `les` or a group for each time.

Row i (i + 1) / 2 + j, for j <= i, holds G^R(i, j) in `ret` but G^<(j, i) in `les`. The time slice
`ti` holds the rows of one i.
"""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from kbesolver.stacks import flip
from kbetui.errors import InputError, Option
from kbetui.exchange.arrays import time_axis
from kbetui.exchange.sources import Found, Momentum, Reading, in_natural_order, name_pattern
from kbetui.storage.hdf import open_readonly, require_backed

NAMES = {"lesser": "les", "retarded": "ret"}
_WHOLE = "write the whole function with herm_matrix::write_to_hdf5"
_UNUSABLE = (
    (
        {"nlvl", "nbox"},
        "is compressed by H-NESSi",
        "write G^< and G^R as full (t, t', a, b) arrays, or in NESSi's herm_matrix layout",
    ),
    ({"tc", "les"}, "is NESSi's moving window, which keeps only the latest times", _WHOLE),
    ({"gtr", "les", "nt"}, "is in NESSi's average and relative times", _WHOLE),
    ({"tstp", "les"}, "is a single NESSi time slice", _WHOLE),
)


def packed_rows(begin: int, end: int) -> tuple[slice, np.ndarray]:
    filled = np.arange(end) <= np.arange(begin, end)[:, None]
    return slice(begin * (begin + 1) // 2, end * (end + 1) // 2), filled


class PackedTriangle:
    def __init__(self, name: str, rows: Any, points: int, kind: str) -> None:
        self.name, self._rows, self.points, self._flipped = name, rows, points, kind == "lesser"
        shape = rows.shape
        if len(shape) != 3 or shape[0] != points * (points + 1) // 2 or shape[1] != shape[2]:
            raise InputError(f"{name} has the shape {shape}, which does not fit nt = {points - 1}")
        if rows.dtype.kind != "c":
            raise InputError(f"{name} holds {rows.dtype}, not complex numbers")
        self.orbitals, self.epsilon = shape[1], float(np.finfo(rows.dtype).eps)

    def lower(self, begin: int, end: int) -> np.ndarray:
        rows, filled = packed_rows(begin, end)
        block = np.zeros((*filled.shape, self.orbitals, self.orbitals), complex)
        block[filled] = self._rows[rows]
        return flip(block) if self._flipped else block

    def upper(self, begin: int, end: int) -> None:
        return None


class _Slices:
    """The rows of all time slices, as if they were packed."""

    def __init__(self, slices: list[h5py.Dataset]) -> None:
        self._slices, self.dtype = slices, slices[0].dtype
        self.shape = sum(map(len, slices)), *slices[0].shape[1:]

    def __getitem__(self, rows: slice) -> np.ndarray:
        begin, end = (int(np.sqrt(2 * row)) for row in (rows.start, rows.stop))
        return np.concatenate([require_backed(one)[()] for one in self._slices[begin:end]])


def require_fermions(name: str, sign: int) -> None:
    if sign != -1:
        raise InputError(f"{name} is bosonic (sig = 1); kbetui handles fermions")


def _slice_steps(group: h5py.Group) -> list[int]:
    return sorted(int(name[1:]) for name in group if re.fullmatch(r"t\d+", name))


def _functions(group: h5py.Group) -> dict[str, tuple[str, str] | None]:
    """The groups that hold a function, each with why it cannot be used and what to do, or None."""
    name, members, steps = group.name.strip("/") or "/", set(group), _slice_steps(group)
    for signs, fault, remedy in _UNUSABLE:
        if signs <= members:
            return {name: (fault, remedy)}
    if {"les", "nt"} <= members:
        return {name: None}
    if steps and isinstance(first := group[f"t{steps[0]}"], h5py.Group) and "tstp" in first:
        gaps = "has NESSi's time slices of only some steps", f"write every slice, or {_WHOLE}"
        return {name: None if steps == list(range(len(steps))) else gaps}
    # Soft links are left out, as they can form a circle.
    hard = (n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink))
    children = (group[n] for n in hard if isinstance(group[n], h5py.Group))
    return {name: fault for child in children for name, fault in _functions(child).items()}


def _momentum(group: h5py.Group) -> Momentum:
    source, steps = f"{group.file.filename}:{group.name}", _slice_steps(group)
    header = group["t0"] if steps else group
    require_fermions(source, np.ravel(header.get("sig", -1))[0])
    points, momentum = len(steps) or int(np.ravel(group["nt"])[0]) + 1, Momentum()
    for kind, name in NAMES.items():
        if name in header:
            rows = (
                _Slices([group[f"t{step}/{name}"] for step in steps])
                if steps
                else require_backed(group[name])
            )
            momentum[kind] = PackedTriangle(f"{source}/{name}", rows, points, kind)
    return momentum


def recognises(path: Path, head: bytes) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with open_readonly(path) as file:
        return bool(_functions(file))


def read(path: Path, reading: Reading) -> Found:
    file = reading.stack.enter_context(open_readonly(path))
    functions = _functions(file)
    wanted = [name.strip("/") or "/" for name in reading.options.groups]
    if missing := [name for name in wanted if name not in functions]:
        raise InputError(
            f"{path} has no NESSi group {missing[0]!r}; it has: {', '.join(functions)}"
        )
    usable = in_natural_order([name for name, fault in functions.items() if fault is None])
    groups = wanted or usable or list(functions)
    for name in groups:
        if fault := functions[name]:
            raise InputError(f"{path}:{name} {fault[0]}", hint=fault[1])
    if not wanted and len(set(map(name_pattern, groups))) > 1:  # G_k0 and G_k1, but not G and Sigma
        raise InputError(
            f"{path} holds several functions ({', '.join(groups[:8])})",
            option=Option("group", "NAME", "to choose"),
        )
    momenta = [_momentum(file[name]) for name in groups]
    small = {name: np.asarray(value) for name, value in file.attrs.items()}
    for place in {str(parent) for name in groups for parent in Path("/", name, "x").parents}:
        for name in (f"{place.rstrip('/')}/{entry}" for entry in ("dt", "parm/dt", "parm/h")):
            small |= {name: file[name]} if isinstance(file.get(name), h5py.Dataset) else {}
    layout = f"NESSi, {'group' if len(groups) == 1 else 'groups from'} {groups[0]}"
    return Found(str(path), momenta, layout, time_axis(str(path), small, 1))
