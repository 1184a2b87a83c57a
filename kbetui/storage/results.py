"""Results in a session file: a fit's spectrum, report and diagnostics."""

from dataclasses import asdict, fields

import h5py

from kbetui.analysis.report import Errors, Report
from kbetui.analysis.result import Result
from kbetui.analysis.scans import Scans
from kbetui.common.limits import MAX_POINTS
from kbetui.config.schema import FitConfig
from kbetui.extrapolation.accuracy.agreement import Agreement
from kbetui.storage.hdf import mapped, read, read_json, write_json
from kbetui.storage.migrations import FORMAT_VERSION, upgraded, version_of


def write_result(group: h5py.Group, result: Result) -> None:
    group.attrs.update(
        format_version=FORMAT_VERSION, solved_points=result.solved_points, points=result.points
    )
    if result.obstacle:
        group.attrs["obstacle"] = result.obstacle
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
        agreement = Agreement(*(mapped(group["agreement"][f.name]) for f in fields(Agreement)))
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
        str(group.attrs.get("obstacle", "")),
    )
