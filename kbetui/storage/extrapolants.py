"""The extrapolants in a session file. They are read only as far as they are used."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, fields, replace
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from kbesolver.snapshot import Record
from kbetui.common.twotime import Grid
from kbetui.extrapolation.auto.exponents import Exponents
from kbetui.extrapolation.auto.separable import Axis, Expansion, SeparableExtrapolant
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.mode_fits.modes import Modes
from kbetui.extrapolation.paper.extrapolant import Chunk, FitStep, PaperExtrapolant
from kbetui.storage.hdf import mapped, read

_ARRAYS = ("eigenvalues", "shapes", "singular_values")


def _step_records(path: str, step: FitStep, single: bool) -> Iterator[Record]:
    fits = list(step)
    yield Record(path, attributes={"joint": step.joint})
    yield Record(f"{path}/edges", step.edges)
    table = [(f.origin, *f.shapes.shape, len(f.singular_values), f.moved) for f in fits]
    yield Record(f"{path}/fits", np.array(table, np.int64).reshape(-1, 6))
    for name in _ARRAYS:
        empty = np.zeros(0, float if name == "singular_values" else complex)
        arrays = [empty, *(getattr(fit, name).ravel() for fit in fits)]
        short = single and name == "shapes" and all(abs(a).max(initial=0) < 1e3 for a in arrays)
        dtype = np.complex64 if short else empty.dtype
        yield Record(f"{path}/{name}", np.concatenate(arrays, dtype=dtype))


def _expansion_records(path: str, expansion: Expansion) -> Iterator[Record]:
    yield Record(f"{path}/core", expansion.core)
    attributes: dict[str, Any] = {"in_time": expansion.in_time}
    for name, axis in (("starts", expansion.starts), ("across", expansion.across)):
        found = axis.exponents
        attributes[name] = axis.begin, axis.end, axis.origin, found.moved if found else 0
        if found:
            yield Record(f"{path}/{name}_eigenvalues", found.eigenvalues)
            yield Record(f"{path}/{name}_singular_values", found.singular_values)
    yield Record(path, attributes=attributes)


def _params_json(params: Hyperparameters) -> str:
    return json.dumps(asdict(params) | {"scheme": params.label})


def extrapolant_records(
    fit: int, extrapolants: Iterable[Extrapolant], single: bool
) -> Iterator[Record]:
    """The records of a fit's extrapolants. With `single`, step 2 has single precision."""
    for extrapolant in extrapolants:
        name = "-".join(map(str, (*extrapolant.entries[0], extrapolant.momenta.start)))
        path = f"results/{fit}/models/{name}"
        common = {"recipe": _params_json(extrapolant.params)}
        if isinstance(extrapolant, PaperExtrapolant):
            yield Record(path, attributes=common | asdict(extrapolant.chunk))
            yield from _step_records(f"{path}/step1", extrapolant.first, False)
            yield from _step_records(f"{path}/step2", extrapolant.second, single)
        elif isinstance(extrapolant, SeparableExtrapolant):
            yield Record(
                path, attributes=common | {"k": extrapolant.k, "entries": extrapolant.entries}
            )
            for index, expansion in enumerate(extrapolant.expansions):
                yield from _expansion_records(f"{path}/{index}", expansion)


def _read_axis(group: h5py.Group, name: str) -> Axis:
    begin, end, origin, moved = group.attrs[name].tolist()
    if f"{name}_eigenvalues" not in group:
        return Axis(begin, end)
    values, singular = read(group[f"{name}_eigenvalues"]), read(group[f"{name}_singular_values"])
    return Axis(begin, end, origin, Exponents(values, singular, moved=moved))


class _StoredExpansions:
    def __init__(self, group: h5py.Group) -> None:
        self._group = group

    @cached_property
    def _expansions(self) -> list[Expansion]:
        groups = (self._group[str(index)] for index in range(len(self._group)))
        return [
            Expansion(
                _read_axis(g, "starts"),
                _read_axis(g, "across"),
                mapped(g["core"]),
                bool(g.attrs["in_time"]),
            )
            for g in groups
        ]

    def __iter__(self) -> Iterator[Expansion]:
        return iter(self._expansions)


class _StoredFits:
    def __init__(self, group: h5py.Group, per_piece: int) -> None:
        self._group, self._per_piece = group, per_piece

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The table of the fits, where each begins in each of `_ARRAYS`, and those arrays."""
        table = read(self._group["fits"])
        sizes = np.stack([table[:, 3], table[:, 1:4].prod(axis=1), table[:, 4]], axis=1)
        offsets = np.concatenate([np.zeros((1, 3), int), sizes.cumsum(axis=0)])
        return table, offsets, [mapped(self._group[name]) for name in _ARRAYS]

    def __call__(self, pieces: list[int], k: int) -> list[Modes]:
        table, offsets, (eigenvalues, shapes, singular_values) = self._layout
        fits = []
        for piece in pieces:
            index = piece * self._per_piece + k
            origin, order, rows, rank, _, moved = table[index].tolist()
            begin, end = offsets[index], offsets[index + 1]
            fits.append(
                Modes(
                    eigenvalues[begin[0] : end[0]],
                    shapes[begin[1] : end[1]].reshape(order, rows, rank),
                    origin,
                    singular_values[begin[2] : end[2]],
                    moved,
                )
            )
        return fits


def _read_step(group: h5py.Group, momenta: int) -> FitStep:
    joint = bool(group.attrs["joint"])
    return FitStep(
        read(group["edges"]), momenta, joint, _StoredFits(group, 1 if joint else momenta)
    )


def _read_extrapolant(group: h5py.Group) -> Extrapolant:
    attributes = group.attrs
    params = Hyperparameters(**json.loads(attributes["recipe"]))
    if "entries" in attributes:
        if params.scheme == "direct":  # the label of the products
            params = replace(params, scheme="products")
        entries = tuple(map(tuple, attributes["entries"].tolist()))
        return SeparableExtrapolant(int(attributes["k"]), entries, params, _StoredExpansions(group))
    chunk = Chunk(*(int(attributes[entry.name]) for entry in fields(Chunk)))
    first = _read_step(group["step1"], chunk.momenta)
    second = _read_step(group["step2"], chunk.momenta)
    return PaperExtrapolant(chunk, params, first, second)


def read_extrapolants(result: h5py.Group) -> list[Extrapolant]:
    return [_read_extrapolant(group) for group in result.get("models", {}).values()]


def read_ahead(extrapolant: Extrapolant) -> None:
    """Open the expansions, whose many small datasets take a while to find."""
    if isinstance(extrapolant, SeparableExtrapolant):
        iter(extrapolant.expansions)


def missing_entries(result: h5py.Group, grid: Grid) -> int:
    """How many entries, counted at each stored k, no whole extrapolant covers."""
    covered = np.zeros((grid.distinct, grid.kinds, grid.orbitals, grid.orbitals), bool)
    for group in result.get("models", {}).values():
        known = group.attrs
        if "entries" in known:
            covered[(known["k"], *known["entries"].T)] = len(group) > 1
        else:
            index = slice(known["k_begin"], known["k_end"]), known["kind"], known["a"], known["b"]
            covered[index] = len(group) == 2
    return int((~covered).sum())
