"""Fitting the paper's schemes on all ranks, a chunk at a time."""

from collections.abc import Callable, Sequence

from kbesolver.parallel import Communicator, own_share
from kbetui.common.twotime import TwoTime
from kbetui.extrapolation.accuracy.mesh import ErrorMesh
from kbetui.extrapolation.accuracy.summaries import Summary
from kbetui.extrapolation.extrapolant import Extrapolant
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.paper.judging import fit_and_summarise
from kbetui.extrapolation.paper.schemes import ChunkLines, lags_to_read, split_into_chunks


def fit_chunks(
    source: TwoTime,
    candidates: Sequence[Hyperparameters],
    own_baselines: list[Summary],
    mesh: ErrorMesh,
    comm: Communicator,
    progress: Callable[[float], None],
) -> tuple[list[Extrapolant], list[Summary]]:
    """Fit this rank's chunks, and judge them by the baselines of all ranks. Collective."""
    baselines = {}
    for summaries_of_rank in comm.allgather(own_baselines):
        for summary in summaries_of_rank:
            baselines.update({(one.k, one.entries[0]): one for one in summary.by_entry()})

    chunks = split_into_chunks(source.grid, candidates[0], source.points)
    mine = [chunks[index] for index in own_share(len(chunks), comm)]
    source.fetch(k for chunk in mine for k in range(chunk.k_begin, chunk.k_end))
    lags = max(lags_to_read(params, source.points) for params in candidates)
    direct = candidates[0].scheme == "direct"
    extrapolants: list[Extrapolant] = []
    summaries: list[Summary] = []

    def advance(share_of_chunk: float) -> None:
        progress((len(extrapolants) + share_of_chunk) / len(mine))

    for chunk in mine:
        solved = ChunkLines.read(source, chunk, source.points, lags, direct)
        entry = chunk.kind, chunk.a, chunk.b
        at_each_k = [baselines[k, entry] for k in range(chunk.k_begin, chunk.k_end)]
        extrapolant, judged = fit_and_summarise(solved, candidates, at_each_k, mesh, advance)
        extrapolants.append(extrapolant)
        summaries += judged
    return extrapolants, summaries
