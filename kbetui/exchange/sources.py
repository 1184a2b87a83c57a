"""What an importer needs from a foreign file."""

from __future__ import annotations

import re
from typing import Protocol

import numpy as np


class Triangle(Protocol):
    """G^<, G^> or G^R at one k."""

    name: str
    points: int
    orbitals: int
    epsilon: float  # of its floating-point type

    def lower(self, begin: int, end: int) -> np.ndarray:
        """G(i, j) for begin <= i < end and j < end, as (i, j, n, n). Only j <= i counts."""

    def upper(self, begin: int, end: int) -> np.ndarray | None:
        """G(j, i) on the same grid, if the file holds it independently."""


Momentum = dict[str, Triangle]  # by "lesser", "greater" and "retarded"


def natural_order(name: str) -> list[tuple[int, str]]:
    """Sorts k2 before k10."""
    return [
        (int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)
    ]
