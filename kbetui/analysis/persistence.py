"""What keeps long times costly: a G that lives on, and a grid so small that it recurs."""

import numpy as np

from kbesolver import System
from kbesolver.parallel import Communicator, gathered, own_share
from kbesolver.snapshot import GREATER, LESSER
from kbesolver.stacks import mirror
from kbetui.common.twotime import TwoTime
from kbetui.config.problem import never_forgets

_LAGS = 256  # that are read of the last row
_SAMPLED_MOMENTA, _NUDGE = 48, 1e-4  # at which the velocities are taken, and over which step
ALIVE = 0.03  # the mean |G^R| from which it counts as not decayed
_UNDAMPED = 20  # a lifetime of so many windows cannot be told from none


def retarded_row(source: TwoTime, k: int, lags: np.ndarray) -> np.ndarray:
    """|G^R|^2 for each orbital on the last row, at these ascending lags."""
    grid, last = source.grid, source.points - 1
    entries = list(np.ndindex(grid.orbitals, grid.orbitals))
    rows = [
        source.channel(kind, k).rectangle(entries, last - lags[::-1], np.array([last]))
        for kind in range(grid.kinds)
    ]
    kinds = [row[:, ::-1, 0].T.reshape(-1, grid.orbitals, grid.orbitals) for row in rows]
    greater = mirror(kinds[LESSER]) if grid.mirrored else kinds[GREATER]
    return np.asarray((np.abs(greater - kinds[LESSER]) ** 2).sum(axis=(1, 2)) / grid.orbitals)


def retarded_weights(source: TwoTime, comm: Communicator) -> tuple[np.ndarray, np.ndarray]:
    """Some lags, and the `retarded_row` there as (stored k, lag). Collective."""
    lags = np.unique(np.geomspace(1, source.points, _LAGS).round().astype(int)) - 1
    source.fetch(mine := own_share(source.grid.distinct, comm))
    weights = np.reshape([retarded_row(source, k, lags) for k in mine], (-1, len(lags)))
    return lags, gathered(weights, source.grid.distinct, comm)


def crossing_time(system: System) -> float:
    """The time in which the fastest two particles meet again on the far side of the grid."""
    lattice = system.lattice
    momenta = np.random.default_rng(0).random((_SAMPLED_MOMENTA, lattice.dimensions))
    nudged = [momenta, *(momenta + _NUDGE * axis for axis in np.eye(lattice.dimensions))]
    first, *moved = (np.linalg.eigvalsh(lattice.hamiltonian(lattice.waves(k))) for k in nudged)
    speeds = [np.abs(levels - first).max() / (2 * np.pi * _NUDGE) for levels in moved]
    return 0.5 / max([1e-300, *np.divide(speeds, lattice.grid).tolist()])


def obstacle(system: System, source: TwoTime, comm: Communicator) -> str:
    """Why neither a fit nor a cut can do much, as a sentence; empty if G is not the cause."""
    if not system.scatters:
        return ""
    if system.nk == 1 and never_forgets(system):
        return "A closed cluster recurs for ever, so its memory never fades."
    lags, weights = retarded_weights(source, comm)
    times, sizes = source.grid.dt * lags, np.sqrt(system.kspace.weights @ weights)
    if not len(alive := np.flatnonzero(sizes > ALIVE)):
        return ""
    lives, crossing, window = times[alive[-1]], crossing_time(system), times[-1]
    sentences = []
    if lives > window / 2:
        late = times > window / 3
        rate = -np.polyfit(times[late], np.log(sizes[late] + 1e-300), 1)[0]
        lifetime = (
            f"a lifetime of about {1 / rate:.2g}"
            if rate * window * _UNDAMPED > 1
            else "hardly any damping"
        )
        verb = "outlive the window" if rate * window < 1 else "have not died out within the window"
        sentences.append(
            f"Quasiparticles {verb}: they have {lifetime}, "
            f"and |G| is still {sizes[alive[-1]]:.1g} after t = {lives:.3g}."
        )
    if lives > 2 * crossing:
        sentences.append(
            f"The grid is small enough to recur: particles cross it in t = {crossing:.2g}, long "
            "before they decay. A larger grid, or a bath, would let the memory fade."
        )
    return " ".join(sentences)
