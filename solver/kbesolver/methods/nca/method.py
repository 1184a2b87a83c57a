"""NCA as a `Method`."""

import math
from functools import cached_property

from kbesolver.methods.interface import STEP_SECONDS, Cost, Settings, TimeStepper
from kbesolver.methods.nca.local_states import LocalStates
from kbesolver.methods.two_time.method import TwoTimeMethod, channel_cost
from kbesolver.parallel import Communicator

_STEPS_AS_LONG = 2  # of the least that a weak-coupling step takes, for each size of block
_LATTICE_SOLVES = 4  # times the cost of a channel, as G_k takes two iterations and more NumPy


class NcaMethod(TwoTimeMethod):
    @cached_property
    def _shapes(self) -> list[tuple[int, int, int]]:
        return LocalStates(self.system).shapes

    def require_in_reach(self) -> None:
        super().require_in_reach()
        self.system.impurities.check()

    def stepper(self, settings: Settings, capacity: int, comm: Communicator) -> TimeStepper:
        from kbesolver.methods.nca.solver import NcaSolver

        dt, compression, memory, _ = settings
        return NcaSolver(self.system, dt, capacity, compression, comm, memory)

    def cost(self, compression: float, done: int, points: int, ranks: int, kept: float) -> Cost:
        system, window = self.system, (compression, done, points, kept, self.system.thermal)
        solves = _LATTICE_SOLVES if system.impurities.are_on_a_lattice else 1 / 2
        parts = [(count, 1.0, channel_cost(size, *window)) for count, size, _ in self._shapes]
        parts.append((system.kspace.distinct, solves, channel_cost(system.orbitals, *window)))
        seconds = _STEPS_AS_LONG * len(self._shapes) * STEP_SECONDS * max(points - done, 0)
        memory = rank_memory = disk = 0.0
        for count, times, one in parts:
            own = 2 * math.ceil(count / ranks)
            seconds, rank_memory = (
                seconds + own * times * one.seconds,
                rank_memory + own * one.memory,
            )
            memory, disk = memory + 2 * count * one.memory, disk + 2 * count * one.disk
        return Cost(seconds, memory, rank_memory, disk)

    @property
    def useful_ranks(self) -> int:
        return max(self.system.kspace.distinct, *(count for count, _, _ in self._shapes))

    def needs_compiling(self, compression: float) -> bool:
        from kbesolver.kernels.compiling import needs_compiling

        return needs_compiling(compression, self.system.orbitals, "-nca")
