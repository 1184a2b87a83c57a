"""The error that a cut causes under NCA, from the last row.

A local moment hardly decays, so the pseudo-particles' own P tells nothing. The cut loses the long
lags of their S, and those of G, which has no tail. It also makes the populations drift.
"""

from collections.abc import Sequence

import numpy as np

from kbesolver.kernels.planes import from_planes
from kbesolver.memory.estimator import CutError
from kbesolver.methods.nca.pseudo_particles import Blocks
from kbesolver.parallel import Communicator, gathered
from kbesolver.snapshot import GREATER, LESSER

_SLOWEST_FALL = 0.9  # of the weight in one doubling of the lag, beyond what is remembered
_FAINT = 1e-12  # the share of a norm that stands in for 0


def _shares_beyond(squares: np.ndarray) -> np.ndarray:
    """Of a function as (kind, lag): its weight from each lag on, in the kind that has more.

    Past the last lag, the weight in each doubling of the lag falls as in the last one. That is
    exact for the power laws of a cold system, and too much for faster decays.
    """
    beyond = np.cumsum(np.pad(squares, [(0, 0), (0, 1)])[:, ::-1], axis=1)[:, ::-1]
    lags = squares.shape[1]
    late, earlier = beyond[:, lags // 2], beyond[:, lags // 4] - beyond[:, lags // 2]
    norms = np.maximum(beyond[:, 0], _FAINT * beyond.max() + 1e-300)
    fall = np.minimum(late / (earlier + 1e-300), _SLOWEST_FALL)
    return np.asarray(((beyond + (late * fall / (1 - fall))[:, None]) / norms[:, None]).max(axis=0))


class NcaEstimator:
    """For row n. `green` is |G|^2 on it as (kind, t'). Collective."""

    def __init__(
        self, n: int, blocks: Sequence[Blocks], green: np.ndarray, dt: float, comm: Communicator
    ) -> None:
        self.lags, self._dt, sigma, flows = n + 1, dt, 0 * green, []
        for own in blocks:
            planes = own.rows.sigma(n), own.rows.green(n)
            arcs, pseudo = (gathered(from_planes(part), own.count, comm) for part in planes)
            sigma = sigma + (np.abs(arcs) ** 2).sum(axis=(0, 3, 4))
            both = (arcs * pseudo[:, ::-1].conj()).real.sum(axis=(3, 4))
            flows.append(2 * dt * (both[:, GREATER] - both[:, LESSER]))
        self._flows = np.concatenate(flows)[:, ::-1]  # into each block, from each lag
        self._errors = np.sqrt(_shares_beyond(sigma[:, ::-1]) + _shares_beyond(green[:, ::-1]))

    def read(self, shortest: int, longest: int) -> CutError:
        lost = np.clip((np.arange(self.lags) - shortest) / (longest - shortest - 1), 0, 1)
        drift = self._dt * np.abs(self._flows @ lost).sum()
        return CutError(float(self._errors[min(shortest, self.lags)]), float(drift))
