"""Two-time data in arrays, whichever file holds them: which is which, and their axes.

Axes are named by letters: k, t, s (the second time t'), and the orbitals a and b.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kbetui.common.limits import MAX_MOMENTA, MAX_ORBITALS
from kbetui.errors import InputError, Option
from kbetui.exchange.sources import KIND_SYMBOLS, ForeignGreen, Found, ReadOptions, kind_called
from kbetui.exchange.times import TimeAxis

_LAYOUTS = ("ts", "kts", "tsk", "tsab", "abts", "ktsab", "tskab", "kabts", "tsabk", "abtsk")
MIN_POINTS = 4
_REAL_PART = re.compile("re(al)?", re.IGNORECASE)
_STEP = re.compile("dt|deltat|timestep|tstep")
_START = re.compile("tstart|t0|tmin|tinit")
_TIMES = re.compile("(t|time)(s|1|2|p|grid|list|axis|mesh|points|vec|vals|values)?")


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
        layout
        for layout in layouts
        if "a" not in layout or shape[layout.index("a")] <= MAX_ORBITALS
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
    def __init__(self, name: str, array: Any, layout: str, k: int) -> None:
        self._array, self._layout, self._k = array, layout, k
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
        return self._block(slice(0, end), slice(begin, end), "stab")


def triangles(name: str, array: Any, layout: str) -> list[ForeignGreen]:
    """The function at each k of an array whose axes are `layout`."""
    count = array.shape[layout.index("k")] if "k" in layout else 1
    if not 1 <= count <= MAX_MOMENTA:
        raise InputError(f"{name} has {count} k-points; the limits are 1 and {MAX_MOMENTA}")
    return [_SquareTriangle(name, array, layout, k) for k in range(count)]


def from_arrays(
    named: Mapping[str, tuple[str, Any]], options: ReadOptions, column_major: bool = False
) -> Found:
    """The data in arrays. `named` maps each kind to a name for messages and its array.

    A `column_major` program has written the axes in reverse, and `axes` means its own order.
    """
    first, shape = named["lesser"][0], named["lesser"][1].shape
    for name, array in named.values():
        if array.dtype.kind != "c":
            raise InputError(f"{name} holds {array.dtype}, but a Green's function is complex")
        if array.shape != shape:
            raise InputError(f"{name} has the shape {array.shape}, but G^< has {shape}")
    step = -1 if column_major or options.column_major else 1
    layout = resolve_axes(first, shape[::step], options.axes)
    columns = [triangles(name, array, layout[::step]) for name, array in named.values()]
    momenta = [dict(zip(named, row, strict=True)) for row in zip(*columns, strict=True)]
    words = f"axes {', '.join(layout)}".replace(" s", " t'")
    if step < 0:
        words += ", column-major"
    return Found(first, momenta, words, certain=step < 0 or options.axes is not None)


def _choose(source: str, names: list[str], options: ReadOptions) -> dict[str, str]:
    """Which array is which kind: as the user says, else by name."""
    chosen = {}
    for kind, (name, *more) in options.names.items():
        name = name.strip("/")
        chosen[kind] = f"{name}/data" if f"{name}/data" in names else name
        if more or chosen[kind] not in names:
            raise InputError(
                f"{source} has no array {(more or [name])[0]!r}; it has {_some(names)}"
            )
    parts = {name: [kind_called(part) or part for part in name.split("/")] for name in names}

    def rest(name: str) -> list[str]:
        return [part for part in parts[name] if part not in KIND_SYMBOLS]

    for kind in (kind for kind in KIND_SYMBOLS if kind not in chosen):
        fitting = [name for name in names if kind in parts[name] and name not in chosen.values()]
        if "lesser" in chosen:
            fitting = [
                name for name in fitting if name == kind or rest(name) == rest(chosen["lesser"])
            ]
        elif not fitting:
            fitting = [n for n in names if n not in chosen.values() and rest(n) == parts[n]]
        if kind in fitting or len(fitting) == 1:
            chosen[kind] = kind if kind in fitting else fitting[0]
        elif kind == "lesser":
            raise InputError(
                f"{source} holds {_some(names)}",
                option=Option("lesser", "NAME", "to say which is G^<"),
            )
    return chosen


def _some(names: list[str]) -> str:
    return ", ".join(names[:12]) or "no two-time arrays"


def time_axis(source: str, small: Mapping[str, Any], points: int) -> TimeAxis:
    """The time axis, from the numbers and lists that lie beside the data."""
    axis, lists = TimeAxis(), []
    for name, stored in small.items():
        word = re.sub(r"[_\s-]", "", name.rpartition("/")[2].casefold())
        if stored.dtype.kind not in "fiu" or stored.size not in (1, points):
            if stored.dtype.kind == "f" and _TIMES.fullmatch(word) and stored.size > 1:
                raise InputError(f"{source}:{name} has {stored.size} times, but G has {points}")
            continue
        values = np.ravel(stored[()])
        if stored.size > 1:
            lists += [(values, f"{source}:{name}")] if _TIMES.fullmatch(word) else []
        elif _STEP.fullmatch(word) or name.endswith("parm/h"):
            axis = axis.joined(TimeAxis(dt=float(values[0])), f"the entries of {source}")
        elif _START.fullmatch(word):
            axis = axis.joined(TimeAxis(t_start=float(values[0])), f"the entries of {source}")
    for values, name in lists:
        axis = axis.with_times(values, name)
    return axis


class _TwoParts:
    """A complex array whose real and imaginary parts are stored apart."""

    def __init__(self, real: Any, imaginary: Any) -> None:
        self._parts, self.shape, self.size = (real, imaginary), real.shape, real.size
        self.dtype = np.result_type(real.dtype, np.complex64)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self._parts[0][index] + 1j * self._parts[1][index])


def imaginary_partners(name: str) -> Iterator[tuple[str, str]]:
    """For the name of a real part, those of the imaginary part and of the whole."""
    for found in _REAL_PART.finditer(name):
        before, after = name[: found.start()], name[found.end() :]
        whole = re.sub(r"^[_./ -]+|[_./ -]+$|[_. -]+(?=/)|(?<=[/_])[_. -]+", "", before + after)
        for word in ("im", "imag", "imaginary"):
            for spelt in (word, word.capitalize(), word.upper()):
                yield before + spelt + after, whole or "lesser"


def _with_parts_joined(members: Mapping[str, Any]) -> dict[str, Any]:
    joined = dict(members)
    for name, real in members.items():
        for other, whole in imaginary_partners(name) if real.dtype.kind == "f" else ():
            if other in joined and name in joined and joined[other].shape == real.shape:
                joined[whole] = _TwoParts(joined.pop(name), joined.pop(other))
    return joined


def from_container(
    source: str, members: Mapping[str, Any], options: ReadOptions, column_major: bool = False
) -> tuple[Found, str]:
    """The data among a file's arrays, and the name of G^<. They are read only when used."""
    members = _with_parts_joined(members)
    large = [name for name, a in members.items() if sum(n >= MIN_POINTS for n in a.shape) >= 2]
    chosen = _choose(source, large or list(members), options)
    named = {kind: (f"{source}:{name}", members[name]) for kind, name in chosen.items()}
    found = from_arrays(named, options, column_major)
    small = {name: array for name, array in members.items() if name not in large}
    found.axis = time_axis(source, small, found.momenta[0]["lesser"].points)
    found.layout += "; " + ", ".join(
        f"{KIND_SYMBOLS[kind]} is {name}" for kind, name in chosen.items()
    )
    return found, chosen["lesser"]
