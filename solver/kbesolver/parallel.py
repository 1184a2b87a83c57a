"""Sharing k-points among ranks, with or without MPI."""

from __future__ import annotations

from typing import Any

import numpy as np


class SingleRank:
    """Stands in for a communicator where there is no MPI. Buffers never move on one rank."""

    rank = 0
    size = 1

    def allgather(self, value: Any, /) -> list[Any]:
        return [value]


def shares(count: int, ranks: int) -> np.ndarray:
    """Boundaries of near-equal contiguous shares: rank r owns shares[r]..shares[r + 1]."""
    return np.arange(ranks + 1) * count // ranks
