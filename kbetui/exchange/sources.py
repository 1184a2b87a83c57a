"""What the readers of foreign files are told, and what they find."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from kbetui.exchange.times import TimeAxis

KIND_SYMBOLS = {"lesser": "G^<", "greater": "G^>", "retarded": "G^R"}
COMPONENTS = KIND_SYMBOLS  # its released name
_ALIASES = {
    "lesser": r"g?(<|les|less|lesser)|gl",
    "greater": r"g?(>|gtr|great|greater)|gg",
    "retarded": r"g?(ret|retarded)|gr",
}
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[+-]\d+)?)")


class ForeignGreen(Protocol):
    """G^<, G^> or G^R at one k."""

    name: str
    points: int
    orbitals: int
    epsilon: float  # of its floating-point type

    def lower(self, begin: int, end: int) -> np.ndarray:
        """G(i, j) for begin <= i < end and j < end, as (i, j, n, n). Only j <= i counts."""

    def upper(self, begin: int, end: int) -> np.ndarray | None:
        """G(j, i) for begin <= i < end and j < end, if the file has a place for it."""


Momentum = dict[str, ForeignGreen]  # by the keys of KIND_SYMBOLS


@dataclass(frozen=True)
class ReadOptions:
    """What the user says of the data. `names` gives a kind's array, or its files."""

    names: dict[str, Sequence[str]] = field(default_factory=dict)
    groups: tuple[str, ...] = ()
    axes: str | None = None
    lower_triangle: bool = False
    column_major: bool = False
    factors: dict[str, complex] = field(default_factory=dict)
    unchecked: bool = False
    dt: float | None = None
    t_start: float | None = None
    resample: bool = False


@dataclass
class Found:
    """The data of one file. Unless the order of t and t' is `certain`, it was assumed."""

    name: str
    momenta: list[Momentum]
    layout: str  # in words
    axis: TimeAxis = field(default_factory=TimeAxis)
    certain: bool = True


@dataclass(frozen=True)
class Reading:
    """An import's options, the `stack` of its open files, and a `scratch` folder to unpack into."""

    options: ReadOptions
    scratch: Path
    stack: ExitStack


class Format(Protocol):
    """A module in `formats`."""

    def recognises(self, path: Path, head: bytes) -> bool:
        """Whether a file that begins with `head` has this format."""

    def read(self, path: Path, reading: Reading) -> Found: ...


def kind_called(word: str) -> str | None:
    """The kind that a name such as G_les or GL stands for."""
    plain = re.sub(r"[_\s^.-]", "", word.casefold())
    return next((kind for kind, names in _ALIASES.items() if re.fullmatch(names, plain)), None)


component_called = kind_called  # its released name


def name_pattern(name: str) -> tuple[str, ...]:
    """A name without its numbers."""
    return tuple(_NUMBER.split(name)[::2])


def in_natural_order[Named](items: Sequence[Named]) -> list[Named]:
    """Sort k2 before k10, and k=-0.5 before k=-0.25. A hyphen that all names have is no sign."""
    split = [_NUMBER.split(str(item)) for item in items]

    def number(parts: list[str], place: int) -> float:
        everywhere = all(len(other) > place and other[place][0] == "-" for other in split)
        hyphen = everywhere and parts[place - 1][-1:] not in ("=", "_", "(", "[", "", "/")
        return abs(float(parts[place])) if hyphen else float(parts[place])

    keys = [
        [(number(parts, i), "") if i % 2 else (0.0, part) for i, part in enumerate(parts)]
        for parts in split
    ]
    return [items[index] for index in sorted(range(len(items)), key=keys.__getitem__)]
