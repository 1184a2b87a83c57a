"""The two-time solver as a `Method`. docs/performance.md tests its cost model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kbesolver.methods.interface import STEP_SECONDS, Cost, Method, Settings, TimeStepper
from kbesolver.methods.two_time.stability import largest_stable_step
from kbesolver.model.relaxation import require_self_energies
from kbesolver.parallel import Communicator
from kbesolver.quadrature import PAST
from kbesolver.snapshot import RESTART_BYTES, history_bytes

_BYTES_PER_SECOND = 9e9  # that one rank reads from memory
_COLUMN_SECONDS = 0.45e-6  # per channel and column, besides the history
_TAU_NODES = 45
_CALL_SECONDS = 2e-5  # per channel and step
_STATE_BYTES = 600  # per entry of G and column, besides the history
_FORGOTTEN_BYTES = 110  # per entry of G and forgotten line
_CUT_SECONDS = 1.2e-8  # per entry of G, column and step, to pack and step the forgotten lines
_SQUARE_COPIES = 13  # of the starting square, that its iteration holds at once
_WHOLE_DENSITIES = 40  # of one time, with their rates and fields
_CHANNEL_BYTES = 4e3  # that a file needs for a channel's datasets


def _seconds(points: float, compression: float, orbitals: int = 2, kept: float = math.inf) -> float:
    """Seconds that one channel takes from the start to `points`, if it remembers so many.

    With all memory they are cubic when dense.
    """
    if points > kept:
        before, after = (_seconds(n, compression, orbitals) for n in (kept, kept + 1))
        return before + (points - kept) * (after - before + _CUT_SECONDS * orbitals**2 * kept)
    # A compressed history costs about as much to keep as to read.
    reading = (
        history_bytes(points, compression, orbitals) * points * (0.75 if compression else 1 / 3)
    )
    arithmetic = max(orbitals / (2 - orbitals % 2) - 0.5, 1)  # beyond a tile, it outweighs memory
    stepping = _COLUMN_SECONDS * (orbitals * points) ** 2 / 8
    return arithmetic * (reading / _BYTES_PER_SECOND + stepping) + _CALL_SECONDS * points


def channel_cost(
    size: int, compression: float, done: int, points: int, kept: float, has_branch: bool
) -> Cost:
    """Of one channel of matrices of this size, without its self-energy."""
    held, work = min(points, kept), _seconds(points, compression, size, kept)
    work -= _seconds(done, compression, size, kept) if done else 0
    history = history_bytes(held, compression, size)
    each = history + _STATE_BYTES * size**2 * held
    stored = history + _CHANNEL_BYTES + (0 if compression else RESTART_BYTES * size**2 * held)
    if has_branch:
        mixed = 16 * _TAU_NODES * size**2 * held / 2  # for both kinds together
        work += mixed * max(held**2 - min(done, held) ** 2, 0) / held * size / _BYTES_PER_SECOND
        each, stored = each + mixed, stored + mixed
    forgotten = _FORGOTTEN_BYTES * size**2 * (points - held)
    each += forgotten + 8 * size**2 * points
    if not done:  # the starting square is gone before the histories grow
        each = max(each, _SQUARE_COPIES * 16 * size**2 * PAST * (_TAU_NODES * has_branch + PAST))
    return Cost(max(work, 0), each, each, stored + forgotten + 16 * (size**2 + 1) * points)


class TwoTimeMethod(Method):
    gives = "triangle"
    settings = "dt", "compression", "memory"
    coldest = 1e4  # up to which a thermal start has a basis

    def require_in_reach(self) -> None:
        require_self_energies(self.system)

    def stepper(self, settings: Settings, capacity: int, comm: Communicator) -> TimeStepper:
        from kbesolver.methods.two_time.solver import Solver

        dt, compression, memory, _ = settings
        return Solver(
            self.system, None, dt, capacity, compression, comm, memory, whole_density=False
        )

    def cost(self, compression: float, done: int, points: int, ranks: int, kept: float) -> Cost:
        system, has_branch = self.system, bool(self.system.branch_beta)
        size, kinds, distinct = system.orbitals, system.frame.kinds, system.kspace.distinct
        count = kinds * distinct
        channels = 1 if ranks >= count else kinds * math.ceil(distinct / ranks)
        one = channel_cost(size, compression, done, points, kept, has_branch)
        work, each, stored = one.seconds, one.memory, one.disk
        per_entry = min(1e-10 * distinct**2, 2e-8 * system.nk)
        columns = [min(n, kept) * (2 * n - min(n, kept)) for n in (points, done)]
        transforms = per_entry * kinds * size**2 * (columns[0] - columns[1]) / ranks
        if system.correlated and system.interaction.self_energy != "second-born":
            work, transforms = 2.5 * work, 6 * transforms
            each, stored = 2 * each, 2 * stored  # chi has a history too
        seconds = channels * work + transforms + count * stored / 7e8
        seconds += STEP_SECONDS * max(points - done, 0)
        # Every rank has G^M and the newest rho at all k.
        whole = 16 * size**2 * distinct * (_TAU_NODES * has_branch + _WHOLE_DENSITIES)
        return Cost(seconds, count * each + ranks * whole, channels * each + whole, count * stored)

    def equilibrium_from(self, state: Mapping[str, np.ndarray]) -> Any:
        from kbesolver.methods.two_time.equilibrium import Equilibrium

        return Equilibrium.from_state(state) if self.system.branch_beta else None

    @property
    def largest_step(self) -> float:
        return largest_stable_step(self.system)

    def needs_compiling(self, compression: float) -> bool:
        from kbesolver.kernels.compiling import needs_compiling

        return needs_compiling(compression, self.system.orbitals)
