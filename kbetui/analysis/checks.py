"""What physics demands of G at equal times, and by how much the extrapolation violates it."""

import numpy as np

from kbesolver.snapshot import GREATER, LESSER
from kbesolver.stacks import flip, mirror
from kbetui.common.twotime import Grid

CHECKS = {
    "number": "particle number",
    "occupations": "occupations in [0, 1]",
    "hermiticity": "hermiticity",
    "sum_rule": "spectral sum rule",
}
_HOLDS_BELOW = 1e-3  # violation inside the solved window


def occupation_excess(density: np.ndarray) -> float:
    """How far an eigenvalue of these Hermitian matrices lies outside [0, 1]."""
    occupations = np.linalg.eigvalsh(density)
    return float(max(0, -occupations.min(), occupations.max() - 1))


def _violations(diagonal: np.ndarray, last_solved: np.ndarray, grid: Grid) -> dict[str, float]:
    diagonal = np.nan_to_num(diagonal, nan=1e100).clip(-1e100, 1e100)
    lesser = diagonal[LESSER]
    change = np.einsum("tkaa,k->t", lesser - last_solved, grid.multiplicity).imag
    checks = {
        "number": np.abs(change).max() / len(grid.unfolding),
        "occupations": occupation_excess(-0.5j * (lesser + flip(lesser))),
        "hermiticity": np.abs(lesser - flip(lesser)).max() / 2,
    }
    if grid.has_greater:
        # int A(k, w) dw / 2 pi is 1 per orbital at every time if G^< - G^> = i at equal times.
        greater = mirror(lesser) if grid.mirrored else diagonal[GREATER]
        weight = np.einsum("tkaa->tk", lesser - greater).imag
        checks["sum_rule"] = np.abs(weight / grid.orbitals - 1).max()
    return {name: float(value) for name, value in checks.items()}


def physics_checks(
    solved: np.ndarray, extrapolated: np.ndarray, grid: Grid, windows: float
) -> dict[str, float]:
    """The largest violation of each law that the solved data obeys; the fits know none of them.

    Both arrays are G(t, t) as (kind, t, k, n, n). The target is `windows` times the solved one,
    and so much of a violation that is already under way is not the extrapolation's fault.
    """
    before, after = (_violations(d, solved[LESSER, -1], grid) for d in (solved, extrapolated))
    return {
        name: max(after[name] - windows * value, 0.0)
        for name, value in before.items()
        if value < _HOLDS_BELOW
    }
