"""Extrapolating a whole G: fitting on all ranks, and joining what they find.

The paper's schemes are judged by their distance from a baseline, the fit of `auto`, whose own error
is estimated in `auto.validation`.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from kbesolver.parallel import Communicator
from kbetui.common.gathering import gather_dicts
from kbetui.common.twotime import Dynamics, Entry, Grid, TwoTime
from kbetui.config.schema import ExtrapolationSection
from kbetui.extrapolation.accuracy.agreement import Agreement
from kbetui.extrapolation.accuracy.mesh import ErrorMesh
from kbetui.extrapolation.accuracy.summaries import Summary
from kbetui.extrapolation.accuracy.sums import ErrorSums
from kbetui.extrapolation.auto.fitting import AutoFit, summarise
from kbetui.extrapolation.auto.validation import held_out_agreement
from kbetui.extrapolation.candidates import fit_candidates, is_separable, steady_candidates
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.lag_sums import LagSummer
from kbetui.extrapolation.paper.fitting import fit_chunks

_BASELINE_SHARE = 0.15  # of the time that the paper's schemes take


@dataclass
class Extrapolation:
    """A fit of the whole G. `extrapolants` are this rank's own; the rest is on every rank.

    `lag_sums` are those of the extrapolated times alone. `diagonals` are G(t, t) at some times
    inside the window and past it, each as (kind, t, k, n, n).
    """

    target: int
    extrapolants: list[Extrapolant]
    errors: ErrorSums
    lag_sums: np.ndarray
    held_out: Agreement
    diagonals: list[np.ndarray]
    spectrum_error: float = 0.0
    params: dict[Entry, list[Hyperparameters]] = field(default_factory=dict)
    growth_confirmed: bool = False
    moved: int = 0
    eigenvalues: int = 0
    seconds: float = 0.0


def extrapolate(
    source: TwoTime,
    settings: ExtrapolationSection,
    target: int,
    weights: np.ndarray,
    comm: Communicator,
    progress: Callable[[float], None],
    known: Dynamics = Dynamics(),  # noqa: B008
) -> Extrapolation:
    """Fit `source` for `target` time points. `weights` is the spectrum's envelope."""
    started = time.monotonic()
    candidates, baselines = (
        steady_candidates(one, source.points, known)
        + fit_candidates(one, source.points, known.driven)
        for one in (settings, ExtrapolationSection())
    )
    mesh = ErrorMesh(source.points, target, weights)
    is_auto = is_separable(settings)
    if not is_auto:  # a baseline need not be the very best
        baselines = [baselines[0], baselines[-1]]
    share = 1 if is_auto else _BASELINE_SHARE
    extrapolants: list[Extrapolant] = []
    own, growth_confirmed = [], False
    with np.errstate(all="ignore"):  # unstabilised modes may overflow
        work = AutoFit(source, candidates if is_auto else baselines, baselines, comm)
        for done, fit in enumerate(work.fits(mesh, winner_only=not is_auto), 1):
            summary = summarise(fit, mesh)
            if is_auto:
                held_out = held_out_agreement(fit.samples, fit.validation)
                summary = replace(summary.slim(), held_out=held_out)
                extrapolants.append(fit.extrapolant)
            own.append(summary)
            growth_confirmed |= fit.growth_confirmed
            progress(done / len(work.tasks) * share)
        if not is_auto:
            extrapolants, own = fit_chunks(
                source,
                candidates,
                own,
                mesh,
                comm,
                lambda done: progress(share + (1 - share) * done),
            )
        lag_sums = _lag_sums(extrapolants, source, weights, comm)

    summaries = [summary for of_rank in comm.allgather(own) for summary in of_rank]
    whole = _join(summaries, source.grid, source.points, target, mesh)
    whole.extrapolants, whole.lag_sums = extrapolants, lag_sums
    whole.growth_confirmed = any(comm.allgather(growth_confirmed))
    for counts in comm.allgather([one.mode_counts() for one in extrapolants]):
        whole.moved += sum(moved for moved, _ in counts)
        whole.eigenvalues += sum(eigenvalues for _, eigenvalues in counts)
    whole.seconds = time.monotonic() - started
    return whole


def _lag_sums(
    own: list[Extrapolant], source: TwoTime, weights: np.ndarray, comm: Communicator
) -> np.ndarray:
    """The extrapolants' lag sums as (kind, k, l), the same on any number of ranks. Collective."""
    summer = LagSummer(weights, source.points)
    own_terms = {}
    for extrapolant in own:
        for kind in {kind for kind, a, b in extrapolant.entries if a == b}:
            key = kind, extrapolant.momenta.start, extrapolant.entries
            own_terms[key] = extrapolant.lag_sums(kind, summer)
    terms = gather_dicts(own_terms, comm)
    sums = np.zeros((source.grid.kinds, source.grid.distinct, len(weights)), complex)
    for key in sorted(terms):
        kind, first_k, _ = key
        sums[kind, first_k : first_k + len(terms[key])] += terms[key]
    return sums


def _join(
    summaries: list[Summary], grid: Grid, solved: int, target: int, mesh: ErrorMesh
) -> Extrapolation:
    """Add up the ranks' summaries, in an order that does not depend on the ranks."""
    kinds, momenta, size = grid.kinds, grid.distinct, grid.orbitals
    whole = Extrapolation(
        target,
        extrapolants=[],
        errors=ErrorSums.empty(grid, solved, target),
        lag_sums=np.zeros(0),
        held_out=Agreement.empty((kinds, size, size, momenta), solved),
        diagonals=[
            np.zeros((kinds, len(times), momenta, size, size), complex)
            for times in mesh.diagonal_times
        ],
        params={entry: [] for entry in grid.entries},
    )
    multiplicity = grid.multiplicity
    for summary in sorted(summaries, key=lambda one: (one.k, one.entries)):
        k, entries, estimate = summary.k, summary.entries, summary.estimate
        weight = multiplicity[k]
        whole.errors.add(
            entries, weight * estimate.error, weight * estimate.norm, weight * summary.solved_norm
        )
        whole.spectrum_error += weight * estimate.spectrum_error
        assert summary.held_out is not None
        whole.held_out.insert(entries, k, summary.held_out)
        for row, (kind, a, b) in enumerate(entries):
            whole.params[kind, a, b].append(summary.params)
            for diagonal, values in zip(whole.diagonals, summary.diagonals, strict=True):
                diagonal[kind, :, k, a, b] = values[row]
    return whole
