"""The true error of an extrapolation, where the whole window was solved as well."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from kbesolver.parallel import Communicator
from kbetui.analysis.report import Errors, summarise_errors
from kbetui.analysis.spectrum import relative_difference
from kbetui.common.twotime import TwoTime, inside, line_blocks
from kbetui.extrapolation.agreement import ERROR, TRUTH, Agreement
from kbetui.extrapolation.view import ExtendedGreen


def _compare_channel(
    green: ExtendedGreen, reference: TwoTime, kind: int, k: int
) -> tuple[Agreement, np.ndarray]:
    """The agreement past the solved window, and the squared norm inside it; entries lead."""
    shape, points = (green.grid.orbitals,) * 2, green.points
    agreement, solved_norm = Agreement.empty(shape, points), np.zeros(shape)
    channel = reference.channel(kind, k)
    for starts in line_blocks(points, 4 * points * shape[0] ** 2):
        lags = np.arange(points - int(starts[0]))
        truth, fitted = channel.lines(starts, lags), green.lines(kind, k, starts, lags)
        solved = inside(starts, lags, green.solved.points)
        solved_norm += (np.abs(truth[solved]) ** 2).sum(axis=0)
        truth[solved | ~inside(starts, lags, points)] = fitted[solved] = 0
        agreement.add(truth.transpose(2, 3, 0, 1), fitted.transpose(2, 3, 0, 1), starts)
    return agreement, solved_norm


def compare_with_reference(
    green: ExtendedGreen,
    reference: TwoTime,
    lag_sums: np.ndarray,
    weights: np.ndarray,
    comm: Communicator,
    progress: Callable[[float], None],
) -> tuple[Errors, Agreement, np.ndarray]:
    """The errors, the agreement as (kind, a, b, k, ...), and the reference's lag sums."""
    grid = green.grid
    channels = [(kind, k) for kind in range(grid.kinds) for k in range(grid.distinct)]
    mine, results = channels[comm.rank :: comm.size], {}
    for kind, k in mine:
        sums = reference.channel(kind, k).lag_sums(weights)
        results[kind, k] = *_compare_channel(green, reference, kind, k), sums
        progress(len(results) / len(mine))

    entries = grid.kinds, grid.orbitals, grid.orbitals
    whole = Agreement.empty((*entries, grid.distinct), green.points)
    true_sums, solved_norm = np.zeros_like(lag_sums), np.zeros(entries)
    for gathered in comm.allgather(results):
        for (kind, k), (agreement, norm, sums) in gathered.items():
            whole.insert((kind, slice(None), slice(None), k), agreement)
            true_sums[kind, k] = sums
            solved_norm[kind] += grid.multiplicity[k] * norm
    by_time = np.einsum("xabkst,k->sxabt", whole.by_time.real, grid.multiplicity)
    by_time[TRUTH, ..., 0] += solved_norm
    spectrum = relative_difference(lag_sums, true_sums, grid)
    errors = summarise_errors(by_time[ERROR], by_time[TRUTH], spectrum, grid, green.solved.points)
    return errors, whole, true_sums
