"""Splitting G into parts that are fitted independently, and fitting one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kbetui.common.twotime import Grid, TwoTime
from kbetui.extrapolation.model import Part, PartModel
from kbetui.extrapolation.recipe import Recipe
from kbetui.extrapolation.schemes import Samples
from kbetui.extrapolation.validation import PartEstimate, Validator
from kbetui.extrapolation.view import fitted_lag_sums

_MOMENTA_PER_PART = 32
ENTRIES_PER_PART = 30_000_000  # of the samples that a rank holds: 480 MB
_MOST_LAGS = 1500  # lags; past it the direct scheme is no candidate of "auto"


@dataclass(frozen=True)
class FittedPart:
    model: PartModel
    estimate: PartEstimate
    lag_sums: np.ndarray | None  # of the extrapolated times; only diagonal entries have them


def momentum_groups(count: int, entries_per_k: int) -> list[tuple[int, int]]:
    """Ranges of k that are fitted together. They do not depend on the number of ranks."""
    size = min(max(ENTRIES_PER_PART // entries_per_k, 1), _MOMENTA_PER_PART)
    groups = -(-count // size)
    return list(pairwise(group * count // groups for group in range(groups + 1)))


def affordable(recipes: list[Recipe]) -> list[Recipe]:
    """The direct scheme needs the whole square, so for long windows it must be asked for."""
    cheap = [r for r in recipes if r.scheme != "direct" or r.window <= _MOST_LAGS]
    return cheap or recipes


def sampled_lags(recipes: list[Recipe], points: int) -> int:
    needed = max(r.window if r.scheme == "direct" else r.m2 for r in recipes)
    return max(needed, min(points, _MOST_LAGS))


def split_into_parts(grid: Grid, recipes: list[Recipe], points: int) -> list[Part]:
    """Diagonal entries come first: they cost more, and ranks take parts in turn."""
    entries = sorted(np.ndindex(grid.orbitals, grid.orbitals), key=lambda ab: ab[0] != ab[1])
    groups = momentum_groups(grid.distinct, points * sampled_lags(recipes, points))
    return [
        Part(kind, a, b, *group)
        for a, b in entries
        for kind in range(grid.kinds)
        for group in groups
    ]


def fit_and_validate(
    source: TwoTime,
    part: Part,
    recipes: list[Recipe],
    target: int,
    weights: np.ndarray,
    noise: float,
    progress: Callable[[float], None],
) -> FittedPart:
    direct = any(recipe.scheme == "direct" for recipe in recipes)
    samples = Samples.read(source, part, sampled_lags(recipes, source.points), noise, direct)
    multiplicity = source.grid.multiplicity[part.k_begin : part.k_end]
    with np.errstate(over="ignore", invalid="ignore"):  # unstabilised modes may overflow
        model, estimate = Validator(samples, target, multiplicity, weights).choose(
            recipes, progress
        )
        model.complete(lambda done: progress(0.8 + 0.2 * done))
        sums = None
        if part.a == part.b:
            sums = fitted_lag_sums(model, range(part.momenta), source.points, weights)
    return FittedPart(model, estimate, sums)
