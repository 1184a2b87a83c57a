"""Fitting the extrapolants of `auto` and `pencil` on all ranks.

The work is cut by k and by group of entries, whatever the number of ranks. The only joint step is
that of the exponents in t', which a group shares over a range of k.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kbesolver.parallel import Communicator
from kbetui.common.gathering import gather_dicts
from kbetui.common.twotime import TwoTime, line_blocks
from kbetui.extrapolation.accuracy.mesh import ErrorMesh
from kbetui.extrapolation.accuracy.summaries import DIAGONAL, Estimate, Summary
from kbetui.extrapolation.auto.exponents import Exponents
from kbetui.extrapolation.auto.grouping import EntryGroup, group_entries, measure
from kbetui.extrapolation.auto.separable import SeparableExtrapolant
from kbetui.extrapolation.auto.shared import exponent_rows, shared_exponents, solved_at_all_lags
from kbetui.extrapolation.auto.validation import Validator
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.mode_fits.modes import squares
from kbetui.extrapolation.momentum_ranges import momentum_ranges
from kbetui.extrapolation.samples import Samples


@dataclass(frozen=True)
class Fitted:
    samples: Samples
    extrapolant: SeparableExtrapolant
    validation: SeparableExtrapolant
    estimate: Estimate
    growth_confirmed: bool


def summarise(fit: Fitted, mesh: ErrorMesh) -> Summary:
    samples = fit.samples
    k, entries, points = samples.k, samples.entries, samples.points
    norm = np.zeros(len(entries))
    lines = samples.sampled_lines()
    for places in line_blocks(len(lines), 16 * len(entries) * points):
        starts = lines[places]
        norm += squares(samples.rectangle(starts, np.arange(starts[0], points))).sum(axis=(1, 2))
    norm *= points / len(lines)
    inner, outer = mesh.diagonal_times
    solved = samples.lines(inner, DIAGONAL)[..., 0]
    fitted = fit.extrapolant.lines(k, entries, outer, DIAGONAL)[..., 0]
    return Summary(k, entries, fit.extrapolant.params, fit.estimate, norm, (solved, fitted))


def _middle(groups: list[EntryGroup], place: int) -> float:
    """Where one group lies in the work of a k-point, from 0 to 1."""
    sizes = [len(group.entries) for group in groups]
    return (sum(sizes[:place]) + sizes[place] / 2) / sum(sizes)


class AutoFit:
    """The fits of `auto` on all ranks. `tasks` are this rank's k and groups. Collective."""

    def __init__(
        self,
        source: TwoTime,
        candidates: Sequence[Hyperparameters],
        baselines: Sequence[Hyperparameters],
        comm: Communicator,
    ) -> None:
        self._source, self._candidates, self._baselines, self._comm = (
            source,
            candidates,
            baselines,
            comm,
        )
        grid = source.grid
        mine = [k for k in range(grid.distinct) if self._is_mine(k)]
        source.fetch(mine)
        rows = {k: exponent_rows(source, k) for k in mine}
        measures = gather_dicts({k: measure(solved_at_all_lags(rows[k])) for k in mine}, comm)
        by_range = []
        for begin, end in momentum_ranges(grid.distinct, entries_per_k=1):
            summed = np.sum([measures[k] for k in range(begin, end)], axis=0)
            by_range.append(group_entries(range(begin, end), grid.entries, summed))
        self._exponents = self._share_exponents([g for groups in by_range for g in groups], rows)
        self.tasks = [
            (k, group)
            for groups in by_range
            for place, group in enumerate(groups)
            for k in group.momenta
            if self._is_mine(k + _middle(groups, place))
        ]
        source.fetch(k for k, _ in self.tasks)

    def _is_mine(self, position: float) -> bool:
        """Whether this rank owns a place on the line of stored k, which is cut evenly."""
        return int(position * self._comm.size / self._source.grid.distinct) == self._comm.rank

    def _share_exponents(
        self, groups: list[EntryGroup], rows: dict[int, np.ndarray]
    ) -> dict[tuple[EntryGroup, Hyperparameters], Exponents]:
        """The exponents in t' of every group and candidate, fitted by the ranks in turn."""
        comm, entries = self._comm, self._source.grid.entries
        pencils = [r for r in (*self._candidates, *self._baselines) if r.scheme == "pencil"]
        needed = dict.fromkeys([*pencils, *(params.for_validation() for params in pencils)])
        jobs = [(group, params) for params in needed for group in groups]
        outgoing = [
            {
                (group, k): rows[k][[entries.index(entry) for entry in group.entries]]
                for group in {group for group, _ in jobs[rank :: comm.size]}
                for k in rows.keys() & group.momenta
            }
            for rank in range(comm.size)
        ]
        received = {key: values for part in comm.alltoall(outgoing) for key, values in part.items()}
        found = {}
        for group, params in jobs[comm.rank :: comm.size]:
            data = np.stack([received[group, k] for k in group.momenta])
            found[group, params] = shared_exponents(
                data, params, self._source.noise, group.settling
            )
        return gather_dicts(found, comm)

    def fits(self, mesh: ErrorMesh, winner_only: bool) -> Iterator[Fitted]:
        for k, group in self.tasks:
            samples = Samples(self._source, k, group.entries)
            shared = {
                params: exponents
                for (owner, params), exponents in self._exponents.items()
                if owner == group
            }
            validator = Validator(self._source, samples, mesh, shared.__getitem__)
            extrapolant, validation, estimate = validator.choose(
                self._candidates, self._baselines, winner_only
            )
            yield Fitted(samples, extrapolant, validation, estimate, validator.growth_confirmed)
