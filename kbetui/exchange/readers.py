"""Finding the two-time data in foreign files."""

from __future__ import annotations

import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from kbetui.errors import InputError, Option
from kbetui.exchange import arrays, nessi
from kbetui.exchange.sources import Momentum, Triangle, natural_order
from kbetui.storage.hdf import open_readonly, require_backed
from kbetui.storage.layout import FORMAT

_SCALARS = ("dt", "t_start")


@dataclass(frozen=True)
class ReadOptions:
    """`names` maps "lesser", "greater" or "retarded" to a dataset's name or another .npy file."""

    names: dict[str, str] = field(default_factory=dict)
    groups: tuple[str, ...] = ()
    axes: str | None = None
    lower_triangle: bool = False


@dataclass
class Found:
    momenta: list[Momentum] = field(default_factory=list)
    dt: float | None = None


class _Reader:
    def __init__(self, options: ReadOptions, scratch: Path, stack: ExitStack) -> None:
        self.options, self.scratch, self.stack, self.found = options, scratch, stack, Found()

    def read(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        with path.open("rb") as file:
            start = file.read(6)
        if start == b"\x93NUMPY":
            paths = {
                **{kind: Path(name) for kind, name in self.options.names.items()},
                "lesser": path,
            }
            self._add_arrays(
                {kind: (str(p), arrays.map_npy(p, str(p))) for kind, p in paths.items()}
            )
        elif start.startswith(b"PK"):
            archive = arrays.NpzArchive(path, self.scratch)
            self._add_named(path, archive, archive.names)
        elif h5py.is_hdf5(path):
            self._read_hdf5(path, self.stack.enter_context(open_readonly(path)))
        else:
            raise InputError(f"{path}: not an HDF5, .npy or .npz file")

    def _read_hdf5(self, path: Path, file: h5py.File) -> None:
        if str(file.attrs.get("format")) == FORMAT:
            raise InputError(f"{path} is a kbetui session already")
        self._note_dt(file.attrs.get("dt"))
        groups = nessi.find_groups(file)
        wanted = [name.strip("/") or "/" for name in self.options.groups]
        if missing := [name for name in wanted if name not in groups]:
            raise InputError(
                f"{path} has no NESSi group {missing[0]!r}; it has: {', '.join(groups) or 'none'}"
            )
        if groups and not self.options.names:
            # G_k0 and G_k1 are two momenta, but G and Sigma are not.
            if (
                not wanted
                and len({tuple(text for _, text in natural_order(name)) for name in groups}) > 1
            ):
                raise InputError(
                    f"{path} holds several functions ({', '.join(groups[:8])})",
                    option=Option("group", "NAME", "to choose"),
                )
            self.found.momenta += [nessi.read_group(file[name]) for name in wanted or groups]
            return
        names: list[str] = []
        file.visit(names.append)
        self._add_named(
            path, file, [name for name in names if isinstance(file[name], h5py.Dataset)]
        )

    def _note_dt(self, value: Any) -> None:
        if value is not None and np.size(value) == 1 and np.asarray(value).dtype.kind in "fiu":
            self.found.dt = self.found.dt or float(np.ravel(value)[0])

    def _add_named(self, path: Path, container: Any, names: list[str]) -> None:
        if "dt" in names and container["dt"].size == 1:
            self._note_dt(container["dt"][()])
        chosen: dict[str, str] = {
            kind: kind for kind in ("lesser", "greater", "retarded") if kind in names
        }
        chosen |= {kind: name.strip("/") for kind, name in self.options.names.items()}
        others = [name for name in names if name not in (*chosen.values(), *_SCALARS)]
        if "lesser" not in chosen:
            if len(others) != 1:
                raise InputError(
                    f"{path} holds {', '.join(names[:12]) or 'no arrays'}",
                    option=Option("lesser", "NAME", "to say which is G^<"),
                )
            chosen["lesser"] = others[0]
        if missing := [name for name in chosen.values() if name not in names]:
            raise InputError(f"{path} has no array {missing[0]!r}; it has {', '.join(names[:12])}")
        self._add_arrays(
            {kind: (f"{path}:{name}", container[name]) for kind, name in chosen.items()}
        )

    def _add_arrays(self, named: dict[str, tuple[str, Any]]) -> None:
        for _, array in named.values():
            if isinstance(array, h5py.Dataset):
                require_backed(array)
        self.found.momenta += momenta_of_arrays(
            named, self.options.axes, self.options.lower_triangle
        )


def momenta_of_arrays(
    named: dict[str, tuple[str, Any]], axes: str | None, lower_triangle: bool
) -> list[Momentum]:
    """`named` maps each kind to a name for messages and the array."""
    by_kind: dict[str, list[Triangle]] = {}
    for kind, (name, array) in named.items():
        if array.shape != named["lesser"][1].shape:
            raise InputError(
                f"{name} has the shape {array.shape}, but G^< has {named['lesser'][1].shape}"
            )
        by_kind[kind] = arrays.triangles(
            name, array, axes, full=kind != "retarded" and not lower_triangle
        )
    return [dict(zip(by_kind, row, strict=True)) for row in zip(*by_kind.values(), strict=True)]


@contextmanager
def read_files(paths: list[Path], options: ReadOptions, scratch_parent: Path) -> Iterator[Found]:
    """The momenta of all files, in natural order of their names; they stay open meanwhile."""
    with ExitStack() as stack:
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix=".kbetui-", dir=scratch_parent)
        )
        reader = _Reader(options, Path(scratch), stack)
        for path in sorted(paths, key=lambda path: natural_order(str(path))):
            try:
                reader.read(path)
            except (OSError, KeyError, zipfile.BadZipFile, zlib.error) as error:
                raise InputError(f"{path}: cannot be read: {error}") from None
        yield reader.found
