"""Writing foreign two-time data as a session, a few rows at a time."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from kbesolver.snapshot import LESSER, ChannelSnapshot
from kbesolver.stacks import flip
from kbetui.analysis import spectrum
from kbetui.common import wording
from kbetui.common.limits import MAX_MOMENTA, MAX_ORBITALS, MAX_POINTS
from kbetui.common.twotime import KINDS, Grid
from kbetui.config.schema import Config
from kbetui.errors import InputError
from kbetui.events import Ended, Notice
from kbetui.exchange import times
from kbetui.exchange.arrays import MIN_POINTS, triangles
from kbetui.exchange.physics import Inspection
from kbetui.exchange.readers import blaming, read_files
from kbetui.exchange.sources import (
    KIND_SYMBOLS,
    ForeignGreen,
    Found,
    Momentum,
    Reading,
    ReadOptions,
)
from kbetui.exchange.survey import row_ranges
from kbetui.jobs.folder import RunFolder
from kbetui.storage.atomic import prepare_output, same_file, written_atomically
from kbetui.storage.channel import channel_records
from kbetui.storage.checkpoint import stored_green
from kbetui.storage.green import StoredGreen, green_records
from kbetui.storage.hdf import open_writable
from kbetui.storage.layout import COMPLETE, write_header
from kbetui.storage.records import write_records

_DEFAULT_TARGET = 4  # times the imported window


def _rows(momentum: Momentum, kind: str, begin: int, end: int) -> np.ndarray:
    if kind in momentum:
        return momentum[kind].lower(begin, end)
    block = momentum["retarded"].lower(begin, end)
    # Codes differ on G^R(t, t), but G^> - G^< = -i there.
    block[np.arange(end - begin), np.arange(begin, end)] = -1j * np.eye(block.shape[-1])
    return block + momentum["lesser"].lower(begin, end)


def _resampled(momentum: Momentum, kind: str, uneven: np.ndarray, dt: float) -> ForeignGreen:
    square = _rows(momentum, kind, 0, len(uneven))
    square += flip(square.swapaxes(0, 1)) * (1 - np.tri(len(uneven)))[..., None, None]
    return triangles(momentum["lesser"].name, times.resampled(square, uneven, dt), "tsab")[0]


def _channel(momentum: Momentum, kind: int, k: int, source: ForeignGreen) -> ChannelSnapshot:
    diagonal = np.zeros((source.points, source.orbitals, source.orbitals), complex)

    def pieces() -> Iterator[np.ndarray]:
        for begin, end in row_ranges(source):
            block, own = _rows(momentum, KINDS[kind], begin, end), np.arange(begin, end)
            diagonal[begin:end] = block[own - begin, own]
            yield block[np.arange(end) < own[:, None]]

    return ChannelSnapshot(kind, k, diagonal, pieces())


def _require_one_shape(momenta: list[Momentum], points: int) -> None:
    first = momenta[0]["lesser"]
    for momentum in momenta:
        if momentum.keys() != momenta[0].keys():
            odd = KIND_SYMBOLS[min(momentum.keys() ^ momenta[0].keys())]
            raise InputError(
                f"only one of {first.name} and {momentum['lesser'].name} comes with {odd}"
            )
        for part in momentum.values():
            if (part.points, part.orbitals) != (first.points, first.orbitals):
                raise InputError(
                    f"{part.name} has {part.points} times and {part.orbitals} orbitals, but "
                    f"{first.name} has {first.points} and {first.orbitals}"
                )
    sizes = (
        ("time points", min(points, first.points), MIN_POINTS, MAX_POINTS),
        ("time points", points, MIN_POINTS, MAX_POINTS),
        ("k-points", len(momenta), 1, MAX_MOMENTA),
        ("orbitals", first.orbitals, 1, MAX_ORBITALS),
    )
    for what, count, low, high in sizes:
        if not low <= count <= high:
            raise InputError(f"the data has {count} {what}; the limits are {low} and {high}")


def _understood(found: Found, inspection: Inspection, green: StoredGreen) -> list[Notice]:
    grid, points, whole = green.grid, green.points, green.extended()
    occupations = np.einsum("tkaa->ta", whole.diagonal(LESSER)).imag / grid.distinct
    first, last = (", ".join(f"{n:.4g}" for n in occupations[i, :8].round(9) + 0) for i in (0, -1))
    sums = whole.lag_sums(LESSER, np.hanning(points + 2)[1:-1]).sum(axis=0)
    peaks = spectrum.find_peaks(*spectrum.transform(sums, grid, 16 * points), most=3)
    places = ", ".join(f"{round(peak.position, 2) + 0:.4g}" for peak in peaks)
    lines = [
        f"read as {found.layout}",
        f"grid: {points} times from {grid.t_start:g} to {grid.time(points - 1):g} in steps of "
        f"{grid.dt:g}, {wording.plural(grid.distinct, 'k-point')}, "
        f"{wording.plural(grid.orbitals, 'orbital')}",
        f"kinds: {', '.join(KIND_SYMBOLS[kind] for kind in found.momenta[0])}"
        + (f", with noise of about {green.noise:.1e}" if green.noise > 1e-6 else ""),
        f"occupations: {first} at first, {last} at the end",
        f"the occupied spectrum {f'peaks at w = {places}' if peaks else 'has no peak'}",
    ]
    if not inspection.certain:
        lines.append(
            "nothing shows the order of t and t', so t was assumed to come first; if the spectrum "
            "is mirrored, as from Julia, MATLAB or Fortran, import with --column-major"
        )
    return [Notice(wording.printable(line)) for line in lines]


def write_imported(
    found: Found, options: ReadOptions, source: str, path: Path, force: bool, strict: bool = True
) -> list[Notice]:
    """Write a session, and return what was understood. Only `strict` refuses odd data."""
    dt, t_start, notes = times.settle(found.axis, options.dt, options.t_start, options.resample)
    first, uneven = found.momenta[0]["lesser"], found.axis.uneven
    points = first.points if uneven is None else times.even_points(uneven, dt)
    _require_one_shape(found.momenta, points)
    count, kinds = len(found.momenta), min(len(found.momenta[0]), 2)
    grid = Grid(dt, first.orbitals, tuple(range(count)), kinds, t_start=t_start)
    needed = 8 * kinds * count * (points * grid.orbitals) ** 2
    with blaming(found.name), np.errstate(all="ignore"):
        first.lower(0, 1)  # refuses a dataset that only claims its size
        if needed > shutil.disk_usage(path.parent).free:
            raise InputError(
                f"the session would take {wording.size(needed)}, more than is free at {path.parent}"
            )
        inspection = Inspection(found, options)
    if inspection.doubt and strict:
        raise inspection.doubt
    notes += inspection.notes + ([inspection.doubt.text] if inspection.doubt else [])
    config = Config(model=None, pulse=None).updated(
        {
            "solver.dt": dt,
            "solver.t_max": dt * (points - 1),
            "extrapolation.method": "none",
            "extrapolation.t_max": grid.time(min(_DEFAULT_TARGET * (points - 1), MAX_POINTS - 1)),
        }
    )
    with written_atomically(path, force) as temporary, open_writable(temporary) as file:
        write_records(file, green_records("green", grid, points))
        for k, momentum in enumerate(inspection.momenta):
            if uneven is not None:
                momentum = {kind: _resampled(momentum, kind, uneven, dt) for kind in KINDS[:kinds]}
            for kind in range(kinds):
                channel = _channel(momentum, kind, k, momentum["lesser"])
                write_records(file, channel_records("green", channel))
        file["green"].attrs["noise"] = inspection.noise
        file.attrs["source"] = source = wording.printable(source)
        file.flush()
        with np.errstate(all="ignore"):
            notices = _understood(found, inspection, stored_green(file["green"]))
        notices += [Notice(wording.printable(note), "warning") for note in notes]
        events = [Notice(f"imported from {source}"), *notices, Ended("complete")]
        write_header(file, config, events, COMPLETE)
    return notices


def import_files(
    paths: list[Path], output: Path, options: ReadOptions, force: bool
) -> list[Notice]:
    inputs = [*paths, *(Path(name) for names in options.names.values() for name in names)]
    if any(same_file(path, output) for path in inputs):
        raise InputError(f"{output} is an input", hint="choose another name for the session")
    prepare_output(output, force)
    RunFolder(output).require_free()
    with ExitStack() as stack:
        scratch = tempfile.TemporaryDirectory(prefix=".kbetui-", dir=output.parent)
        found = read_files(paths, Reading(options, Path(stack.enter_context(scratch)), stack))
        source = paths[0].name + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
        return write_imported(found, options, source, output, force)
