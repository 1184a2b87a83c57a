"""Extrapolating a whole G: sharing its parts among the ranks, and joining what they find."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from kbesolver.parallel import Communicator
from kbetui.common.twotime import LESSER, TwoTime
from kbetui.config.schema import ExtrapolationSection
from kbetui.extrapolation.agreement import Agreement
from kbetui.extrapolation.candidates import candidate_recipes
from kbetui.extrapolation.model import Part, PartModel
from kbetui.extrapolation.parts import affordable, fit_and_validate, split_into_parts
from kbetui.extrapolation.recipe import Recipe


@dataclass
class Extrapolation:
    """`models` are this rank's own; the rest is the same on every rank.

    `error` and `norm` are squares with the axes (kind, a, b, t), and `lag_sums` are those of
    the extrapolated times alone.
    """

    models: list[PartModel]
    error: np.ndarray
    norm: np.ndarray
    lag_sums: np.ndarray
    held_out: Agreement
    spectrum_error: float = 0.0
    recipes: dict[Part, Recipe] = field(default_factory=dict)
    moved: int = 0
    eigenvalues: int = 0
    seconds: float = 0.0


def extrapolate(
    source: TwoTime,
    settings: ExtrapolationSection,
    target: int,
    weights: np.ndarray,
    noise: float,
    comm: Communicator,
    progress: Callable[[float], None],
) -> Extrapolation:
    """Fit `source` for `target` time points. `weights` is the spectrum's envelope."""
    started, grid, solved = time.monotonic(), source.grid, source.points
    recipes = affordable(candidate_recipes(settings, solved))
    mine = split_into_parts(grid, recipes, solved)[comm.rank :: comm.size]
    models: list[PartModel] = []
    summaries = []
    for part in mine:
        fitted = fit_and_validate(
            source,
            part,
            recipes,
            target,
            weights,
            noise,
            lambda done: progress((len(models) + done) / len(mine)),
        )
        models.append(fitted.model)
        fits = [*fitted.model.first, *fitted.model.second]
        counts = sum(fit.moved for fit in fits), sum(len(fit.eigenvalues) for fit in fits)
        summaries.append((part, fitted.model.recipe, fitted.estimate, fitted.lag_sums, *counts))

    entries = grid.kinds, grid.orbitals, grid.orbitals
    error, norm = np.zeros((2, *entries, target))
    sums = np.zeros((grid.kinds, grid.distinct, len(weights)), complex)
    whole = Extrapolation(
        models, error, norm, sums, Agreement.empty((*entries, grid.distinct), solved)
    )
    everyone = sorted((s for rank in comm.allgather(summaries) for s in rank), key=lambda s: s[0])
    for part, recipe, estimate, lag_sums, moved, eigenvalues in everyone:
        entry, ks = (part.kind, part.a, part.b), slice(part.k_begin, part.k_end)
        error[entry] += estimate.error_by_time
        norm[entry] += estimate.norm_by_time
        whole.held_out.insert((*entry, ks), estimate.held_out)
        whole.recipes[part] = recipe
        whole.moved += moved
        whole.eigenvalues += eigenvalues
        if lag_sums is not None:
            sums[part.kind, ks] += lag_sums
            whole.spectrum_error += estimate.spectrum_error * (part.kind == LESSER)
    whole.seconds = time.monotonic() - started
    return whole
