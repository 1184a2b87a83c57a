"""Results in a session file: the fitted models, their report and the diagnostics."""

from __future__ import annotations

import json
from dataclasses import asdict, fields
from functools import cached_property

import h5py
import numpy as np

from kbetui.analysis.report import Errors, Report
from kbetui.analysis.result import Result
from kbetui.analysis.scans import Scans
from kbetui.common.limits import MAX_POINTS
from kbetui.config.schema import FitConfig
from kbetui.extrapolation.agreement import Agreement
from kbetui.extrapolation.dmd import Modes
from kbetui.extrapolation.model import FitStep, Part, PartModel
from kbetui.extrapolation.recipe import Recipe
from kbetui.storage.hdf import mapped, read, read_json, write_json
from kbetui.storage.migrations import FORMAT_VERSION, upgraded, version_of

_ARRAYS = ("eigenvalues", "shapes", "singular_values")


def _write_step(group: h5py.Group, step: FitStep) -> None:
    fits = list(step)
    group.attrs["joint"] = step.joint
    group["edges"] = step.edges
    table = [(f.origin, *f.shapes.shape, len(f.singular_values), f.moved) for f in fits]
    group["fits"] = np.array(table, np.int64).reshape(-1, 6)
    for name in _ARRAYS:
        empty = np.zeros(0, float if name == "singular_values" else complex)
        group[name] = np.concatenate([empty, *(getattr(fit, name).ravel() for fit in fits)])


def write_models(result: h5py.Group, models: list[PartModel]) -> None:
    for model in models:
        part = model.part
        group = result.create_group(f"models/{part.kind}-{part.a}-{part.b}-{part.k_begin}")
        group.attrs.update(asdict(part), recipe=json.dumps(asdict(model.recipe)))
        _write_step(group.create_group("step1"), model.first)
        _write_step(group.create_group("step2"), model.second)


class _StoredFits:
    def __init__(self, group: h5py.Group, per_piece: int) -> None:
        self._group, self._per_piece = group, per_piece

    @cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        table = read(self._group["fits"])
        sizes = np.stack([table[:, 3], table[:, 1:4].prod(axis=1), table[:, 4]], axis=1)
        offsets = np.concatenate([np.zeros((1, 3), int), sizes.cumsum(axis=0)])
        return table, offsets, [mapped(self._group[name]) for name in _ARRAYS]

    def __call__(self, pieces: list[int], k: int) -> list[Modes]:
        table, offsets, arrays = self._layout
        fits = []
        for index in (piece * self._per_piece + k for piece in pieces):
            values, shapes, singular = (
                array[begin:end]
                for array, begin, end in zip(arrays, *offsets[index : index + 2], strict=True)
            )
            origin, *shape, _, moved = table[index].tolist()
            fits.append(Modes(values, shapes.reshape(shape), origin, singular, moved))
        return fits


def _read_step(group: h5py.Group, momenta: int) -> FitStep:
    joint = bool(group.attrs["joint"])
    return FitStep(
        read(group["edges"]), momenta, joint, _StoredFits(group, 1 if joint else momenta)
    )


def read_models(result: h5py.Group) -> list[PartModel]:
    models = []
    for group in result.get("models", {}).values():
        part = Part(*(int(group.attrs[entry.name]) for entry in fields(Part)))
        steps = (_read_step(group[name], part.momenta) for name in ("step1", "step2"))
        models.append(PartModel(part, Recipe(**json.loads(group.attrs["recipe"])), *steps))
    return models


def write_result(group: h5py.Group, result: Result) -> None:
    group.attrs.update(
        format_version=FORMAT_VERSION, solved_points=result.solved_points, points=result.points
    )
    write_json(group, "config", asdict(result.config))
    group["lag_sums"] = result.lag_sums
    if result.report:
        write_json(group, "report", asdict(result.report))
    if result.reference_lag_sums is not None:
        group["reference_lag_sums"] = result.reference_lag_sums
    for name, arrays in (("agreement", result.agreement), ("scans", result.scans)):
        for key, value in vars(arrays).items() if arrays else ():
            group[f"{name}/{key}"] = value


def read_report(group: h5py.Group) -> Report | None:
    if "report" not in group:
        return None
    values = upgraded("report", read_json(group["report"]), version_of(group))
    errors = {name: values[name] and Errors(**values[name]) for name in ("estimate", "true_error")}
    return Report(**{**values, **errors})


def read_result(group: h5py.Group) -> Result:
    points = int(group.attrs["points"])
    if points > MAX_POINTS:
        raise ValueError(f"it claims {points} time points; the limit is {MAX_POINTS}")
    agreement = scans = None
    if "agreement" in group:
        agreement = Agreement(**{name: mapped(data) for name, data in group["agreement"].items()})
    if "scans" in group:
        arrays = {name: read(data) for name, data in group["scans"].items() if name != "scheme"}
        scans = Scans(group["scans/scheme"].asstr()[()], **arrays)
    return Result(
        FitConfig().updated(upgraded("fit config", read_json(group["config"]), version_of(group))),
        int(group.attrs["solved_points"]),
        points,
        read(group["lag_sums"]),
        read_report(group),
        agreement,
        read(group["reference_lag_sums"]) if "reference_lag_sums" in group else None,
        scans,
    )
