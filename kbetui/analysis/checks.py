"""What physics demands of G at equal times, and by how much the extrapolation misses it."""

from __future__ import annotations

import numpy as np

from kbetui.common.twotime import GREATER, LESSER, flip
from kbetui.extrapolation.view import ExtendedGreen

CHECKS = {
    "number": "particle number",
    "occupations": "occupations in [0, 1]",
    "hermiticity": "hermiticity",
    "sum_rule": "spectral sum rule",
}


def physics_checks(green: ExtendedGreen) -> dict[str, float]:
    """The largest violation of each. The fits know none of these laws, so they are a fair test."""
    grid = green.grid
    lesser = np.nan_to_num(green.diagonal(LESSER, raw=True), nan=1e100)
    number = np.einsum("tkaa,k->t", lesser, grid.multiplicity / len(grid.unfolding)).imag
    occupations = np.linalg.eigvalsh(-0.5j * (lesser + flip(lesser)))
    checks = {
        "number": np.abs(number[green.solved.points - 1 :] - number[green.solved.points - 1]).max(),
        "occupations": max(0, -occupations.min(), occupations.max() - 1),
        "hermiticity": np.abs(lesser - flip(lesser)).max() / 2,
    }
    if grid.has_greater:
        # int A(k, w) dw / 2 pi is 1 per orbital at every time if G^< - G^> = i at equal times.
        weight = np.einsum("tkaa->tk", lesser - green.diagonal(GREATER, raw=True)).imag
        checks["sum_rule"] = np.abs(np.nan_to_num(weight, nan=1e100) / grid.orbitals - 1).max()
    return {name: float(value) for name, value in checks.items()}
