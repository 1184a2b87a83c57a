"""Text with one pair of times a line, as t, t', re and im; or with one t a line, as a matrix."""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from kbetui.common.text import Table, decoded, read_table
from kbetui.errors import InputError
from kbetui.exchange.arrays import MIN_POINTS, from_arrays, imaginary_partners
from kbetui.exchange.sources import Found, Reading, kind_called
from kbetui.exchange.times import TimeAxis

_KEYS = {
    "t": r"t|t1|time|time1|i|it",
    "s": r"t'|t`|t\u2032|t\u2019|t''|t2|tp|tprime|s|time'|time2|j|jt",
    "k": r"k|ik|kindex",
    "a": r"a",
    "b": r"b",
}
_UNTITLED = "t, t', re, im"
_PART = re.compile(r"(re(?!t)|real|im|imag|imaginary)(?:part)?(.*)|(.*?)(re|real|im|imag)")


def _plain(title: str) -> str:
    return re.sub(r"\[.*?\]|\((t.*|fs|ps|s|a\.?u\.?)\)|[\s_()]", "", title.casefold())


def _by_titles(titles: list[str]) -> tuple[dict[str, int], dict[str, list[int]]] | None:
    """The columns of the indices, and of each kind's two parts, if every title is known."""
    keys: dict[str, int] = {}
    parts: dict[str, list[int]] = {}
    for column, title in enumerate(map(_plain, titles)):
        if key := next((key for key, names in _KEYS.items() if re.fullmatch(names, title)), None):
            keys["s" if key == "t" and key in keys else key] = column
        elif match := _PART.fullmatch(title):
            rest = match[2] or match[3] or ""
            kind = kind_called(rest) or ("lesser" if rest in ("", "g") else "")
            parts.setdefault(kind, [-1, -1])[(match[1] or match[4])[0] == "i"] = column
    placed = len(keys) + sum(column >= 0 for pair in parts.values() for column in pair)
    whole = "" not in parts and all(min(pair) >= 0 for pair in parts.values())
    known = whole and placed == len(titles) and {"t", "s"} <= keys.keys() and parts
    return (keys, parts) if known and ("a" in keys) == ("b" in keys) else None


def _kinds(path: Path, table: Table) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], bool]:
    """The index columns, each kind as (line, n, n), and whether titles said so."""
    rows = table.rows
    if titled := _by_titles(table.titles):
        keys, parts = titled
        values = {
            kind: (rows[:, re] + 1j * rows[:, im])[:, None, None]
            for kind, (re, im) in parts.items()
        }
        if len(values) == 1:  # a file of its own is whichever kind the user gives it as
            values = {"lesser": next(iter(values.values()))}
        if "lesser" in values:
            return {key: rows[:, column] for key, column in keys.items()}, values, True
    size = math.isqrt(max(rows.shape[1] - 2, 0) // 2)
    if not size or rows.shape[1] != 2 + 2 * size**2:
        raise InputError(
            f"{path} has {rows.shape[1]} columns; expected t, t', and re and im of each entry",
            hint="title the columns t, t', k, a, b, re_lesser, im_lesser and so on",
        )
    matrices = np.ascontiguousarray(rows[:, 2:]).view(complex).reshape(-1, size, size)
    return {"t": rows[:, 0], "s": rows[:, 1]}, {"lesser": matrices}, False


def _matrix(path: Path, rows: np.ndarray) -> tuple[np.ndarray, str] | None:
    """G(t, t') if the text is a square of it, and how that was written."""
    count, firsts = len(rows), rows[:, :2]
    if count < MIN_POINTS or rows.shape[1] not in (count, 2 * count):
        return None
    if len(np.unique(firsts)) ** 2 <= 2 * count and len(np.unique(firsts, axis=0)) == count:
        return None  # they are a grid of t and t'
    if rows.shape[1] == count:
        partners = (path.with_name(name) for name, _ in imaginary_partners(path.name))
        if (other := next(filter(Path.is_file, partners), None)) is None:
            hint = "name its parts as G_re.txt and G_im.txt, and import the first"
            raise InputError(
                f"{path} is a real matrix, but a Green's function is complex", hint=hint
            )
        if (imaginary := read_table(other).rows).shape != rows.shape:
            raise InputError(f"{path} and {other} differ in their shapes")
        return rows + 1j * imaginary, f"with the imaginary part in {other.name}"
    layouts = [
        (np.ascontiguousarray(rows).view(complex), "of pairs re, im"),
        (rows[:, :count] + 1j * rows[:, count:], "with all re before all im"),
    ]
    # Only the right one changes slowly along the diagonal.
    return min(layouts, key=lambda one: np.abs(one[0][1:, 1:] - one[0][:-1, :-1]).sum())


def recognises(path: Path, head: bytes) -> bool:
    text = decoded(head)
    return sum(c < " " and c not in "\t\n\f" for c in text) <= len(text) // 100


def read(path: Path, reading: Reading) -> Found:
    table = read_table(path)
    if not _by_titles(table.titles) and (matrix := _matrix(path, table.rows)):
        found = from_arrays({"lesser": (str(path), matrix[0])}, reading.options)
        found.layout = f"a text matrix {matrix[1]}, {found.layout}"
        return found
    keys, values, titled = _kinds(path, table)
    if not all(np.isfinite(column).all() for column in keys.values()):
        raise InputError(f"{path} has a time or an index that is NaN or infinite")
    times = np.unique([keys["t"], keys["s"]])
    axes = {key: times if key in "ts" else np.unique(column) for key, column in keys.items()}
    layout = [key for key in "ktsab" if key in keys]
    shape = [len(axes[key]) for key in layout]
    if math.prod(shape) > 4 * len(table.rows):
        raise InputError(
            f"{path} has {len(table.rows)} lines for {len(times)} different times, so it does "
            "not fill a grid of t and t'"
        )
    places = np.ravel_multi_index([np.searchsorted(axes[key], keys[key]) for key in layout], shape)
    repeated = np.setdiff1d(np.arange(len(places)), np.unique(places, return_index=True)[1])
    if len(repeated):
        raise InputError(f"{path}, line {table.lines[repeated[0]]}: these times come a second time")
    named = {}
    for kind, entries in values.items():
        grid = np.full((math.prod(shape), *entries.shape[1:]), np.nan, complex)
        grid[places] = entries
        named[kind] = str(path), grid.reshape(*shape, *(() if "a" in keys else entries.shape[1:]))
    order = "".join(layout) + ("" if "a" in keys else "ab")
    if (
        reading.options.column_major
        or (reading.options.axes or "t").casefold().lstrip("k, ")[0] == "s"
    ):
        order = order.translate(str.maketrans("tsab", "stba"))
    found = from_arrays(named, replace(reading.options, axes=order, column_major=False))
    counted = times[0] in (0, 1) and (np.diff(times) == 1).all()  # indices, which tell no step
    found.axis = TimeAxis() if counted else TimeAxis().with_times(times, str(path))
    found.layout = f"text columns {', '.join(table.titles) if titled else _UNTITLED}"
    found.certain = titled or reading.options.column_major or reading.options.axes is not None
    return found
