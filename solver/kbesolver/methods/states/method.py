"""The propagator as a `Method`."""

import math
from collections.abc import Mapping

import numpy as np

from kbesolver.methods.interface import STEP_SECONDS, Cost, Method, Settings, TimeStepper
from kbesolver.methods.states.propagator import Propagator
from kbesolver.methods.states.start import FreeStart
from kbesolver.parallel import Communicator

_ENTRY_SECONDS = 3.5e-7  # per entry of the states and step
_ARITHMETIC_FROM = 16  # orbitals, where products cost as much as the rest
_SELF_CONSISTENT = 4  # times as long as a free step
_WORKING_COPIES, _WHOLE_COPIES = 45, 15  # of one time's states: at a rank's k, and at all


class StatesMethod(Method):
    gives = "states"
    settings = "dt", "states"
    safe_phase = 1.0

    def stepper(self, settings: Settings, capacity: int, comm: Communicator) -> TimeStepper:
        return Propagator(self.system, settings.dt, capacity, comm, settings.states)

    def cost(self, compression: float, done: int, points: int, ranks: int, kept: float) -> Cost:
        """As if a field acted all the time. `kept` counts the states."""
        size, kspace = self.system.orbitals, self.system.kspace
        own, entries = size**2 * math.ceil(kspace.distinct / ranks), kspace.bare.size
        per_entry = _ENTRY_SECONDS * (1 + size / _ARITHMETIC_FROM)
        per_entry *= _SELF_CONSISTENT if self.system.interacts or self.system.terms else 1
        held = min(points, kept) * (1 + self.system.dissipates)
        stored = 16.0 * entries * held
        seconds = (STEP_SECONDS + per_entry * own) * max(points - done, 0) + stored / 3e8
        each = 16.0 * (own * (held + _WORKING_COPIES) + entries * _WHOLE_COPIES)
        return Cost(seconds, ranks * each, each, stored)

    def equilibrium_from(self, state: Mapping[str, np.ndarray]) -> FreeStart:
        return FreeStart.from_state(state)
