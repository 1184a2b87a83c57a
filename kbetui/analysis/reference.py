"""The true error of an extrapolation, where the whole window was solved as well."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kbesolver.parallel import Communicator
from kbetui.analysis.report import summarise_errors
from kbetui.analysis.result import Result, solved_lag_sums
from kbetui.analysis.spectrum import envelope, relative_difference
from kbetui.common.gathering import gather_dicts
from kbetui.common.twotime import TwoTime, inside, line_blocks
from kbetui.extrapolation.accuracy.agreement import Agreement
from kbetui.extrapolation.accuracy.sums import ErrorSums, time_bins
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.mode_fits.modes import squares
from kbetui.extrapolation.paper.schemes import with_step_2
from kbetui.extrapolation.samples import Samples


def _by_time(terms: np.ndarray, starts: np.ndarray, lags: np.ndarray, points: int) -> np.ndarray:
    sums = np.zeros((len(terms), points + len(lags)))
    for line, first in enumerate((starts + lags[0]).tolist()):
        sums[:, first : first + len(lags)] += terms[:, line]
    return sums[:, :points]


@dataclass(frozen=True)
class _Comparison:
    """Squared errors by entry and t. G(t, t) is apart, to be made anti-Hermitian later."""

    agreement: Agreement
    error: np.ndarray
    norm: np.ndarray
    true_diagonal: np.ndarray
    fitted_diagonal: np.ndarray


def _compare(extrapolant: Extrapolant, samples: Samples, solved: int, points: int) -> _Comparison:
    count = len(extrapolant.entries)
    agreement = Agreement.empty((count,), points)
    error, norm = np.zeros((2, count, points))
    diagonals = np.zeros((2, count, points), complex)
    for starts in line_blocks(points, 16 * points * count):
        lags = np.arange(points - starts[0])
        truth = samples.lines(starts, lags)
        norm += _by_time(squares(truth), starts, lags, points)
        unseen = inside(starts, lags, points) & ~inside(starts, lags, solved)
        truth *= unseen
        fitted = np.where(
            unseen, extrapolant.lines(samples.k, extrapolant.entries, starts, lags), 0
        )
        error += _by_time(squares(truth - fitted) * (lags > 0), starts, lags, points)
        diagonals[..., starts] = truth[..., 0], fitted[..., 0]
        agreement.add(truth, fitted, starts, lags)
    return _Comparison(agreement, error, norm, diagonals[0], diagonals[1])


def compare_with_reference(
    result: Result,
    extrapolants: Sequence[Extrapolant],
    source: TwoTime,
    reference: TwoTime,
    comm: Communicator,
    progress: Callable[[float], None],
) -> Result:
    """`result` with its true errors, and with the agreement and the lag sums of the reference.

    Each rank gives its own extrapolants, which were fitted to `source`.
    """
    assert result.report is not None
    grid, solved, points = reference.grid, result.solved_points, result.points
    found = {}
    share = len(grid.entries) * grid.distinct / comm.size
    for green in (source, reference):
        green.fetch(k for extrapolant in extrapolants for k in extrapolant.momenta)
    with np.errstate(all="ignore"):
        for extrapolant in (
            with_step_2(extrapolant, source, points) for extrapolant in extrapolants
        ):
            for k in extrapolant.momenta:
                samples = Samples(reference, k, extrapolant.entries, held=0)
                found[k, extrapolant.entries] = _compare(extrapolant, samples, solved, points)
                progress(min(sum(len(entries) for _, entries in found) / share, 1))

    whole = Agreement.empty((grid.kinds, grid.orbitals, grid.orbitals, grid.distinct), points)
    sums = ErrorSums.empty(grid, solved, points)
    everyone = gather_dicts(found, comm)
    diagonals = {
        (k, *entry): values
        for (k, entries), one in everyone.items()
        for entry, values in zip(entries, one.fitted_diagonal, strict=True)
    }
    edges = time_bins(solved, points)[:-1]
    for (k, entries), one in sorted(everyone.items()):
        whole.insert(entries, k, one.agreement)
        partners = np.conj([diagonals[k, kind, b, a] for kind, a, b in entries])
        error = one.error + squares(one.true_diagonal - (one.fitted_diagonal - partners) / 2)
        weight = grid.multiplicity[k]
        sums.add(
            entries,
            error=weight * np.add.reduceat(error, edges, axis=1),
            norm=weight * np.add.reduceat(one.norm, edges, axis=1),
            solved=weight * one.norm[:, :solved].sum(axis=1),
        )
    true_sums = solved_lag_sums(reference, envelope(result.config.spectrum, grid, points), comm)
    spectrum = relative_difference(result.lag_sums, true_sums, grid)
    report = replace(
        result.report, true_error=summarise_errors(sums, spectrum, reference, solved, points)
    )
    return replace(result, report=report, agreement=whole, reference_lag_sums=true_sums)
