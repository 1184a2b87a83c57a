"""What a term of the self-energy is given, and what it must do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class Pairs:
    """G(R; t, t') for some pairs of times, in chunks of 8 pairs.

    `planes` has the axes (chunk, R, component, a, b, real or imaginary, pair). R = 0 comes first.
    With one component, G^> is the mirror image of G^<. G(-R; t', t) is -G(R; t, t')+.
    `rows` and `columns` are the indices of t and t', as (chunk, pair).
    """

    planes: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class Term(Protocol):
    """A term whose S(R; t, t') needs G at that R and those times alone."""

    def add_to(self, sigma: np.ndarray, green: Pairs) -> None:
        """`sigma` is laid out as `green.planes`."""
