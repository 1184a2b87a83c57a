"""Fitting the paper's schemes on all ranks, a part at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from kbesolver.parallel import Communicator, own_share
from kbetui.common.twotime import TwoTime
from kbetui.extrapolation.accuracy.mesh import ErrorMesh
from kbetui.extrapolation.accuracy.summaries import Summary
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.paper.judging import fit_and_summarise
from kbetui.extrapolation.paper.schemes import PartLines, lags_to_read, split_into_parts


def fit_parts(
    source: TwoTime,
    candidates: Sequence[Hyperparameters],
    own_baselines: list[Summary],
    mesh: ErrorMesh,
    comm: Communicator,
    progress: Callable[[float], None],
) -> tuple[list[Extrapolant], list[Summary]]:
    """Collective. Each rank gives the baselines that it made, and gets the parts that it fitted."""
    baselines = {}
    for summaries_of_rank in comm.allgather(own_baselines):
        for summary in summaries_of_rank:
            baselines.update({(one.k, one.entries[0]): one for one in summary.by_entry()})

    parts = split_into_parts(source.grid, candidates[0], source.points)
    mine = [parts[index] for index in own_share(len(parts), comm)]
    source.fetch(k for part in mine for k in range(part.k_begin, part.k_end))
    lags = max(lags_to_read(params, source.points) for params in candidates)
    direct = candidates[0].scheme == "direct"
    extrapolants: list[Extrapolant] = []
    summaries: list[Summary] = []

    def advance(share_of_part: float) -> None:
        progress((len(extrapolants) + share_of_part) / len(mine))

    for part in mine:
        solved = PartLines.read(source, part, source.points, lags, direct)
        entry = part.kind, part.a, part.b
        at_each_k = [baselines[k, entry] for k in range(part.k_begin, part.k_end)]
        extrapolant, judged = fit_and_summarise(solved, candidates, at_each_k, mesh, advance)
        extrapolants.append(extrapolant)
        summaries += judged
    return extrapolants, summaries
