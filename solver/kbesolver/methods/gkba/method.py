"""The GKBA as a `Method`."""

import math
from functools import cached_property

import numpy as np

from kbesolver.methods.gkba.layout import Layout, highest_frequency, transform_of
from kbesolver.methods.interface import STEP_SECONDS, Cost, Settings, TimeStepper
from kbesolver.methods.states.method import StatesMethod
from kbesolver.model.gkba import drives_end, has_stationary_past
from kbesolver.parallel import Communicator

_ENTRY_SECONDS = {"mean": 1.5e-9, "matrix": 8e-9, "fft": 1e-8}  # per entry of a row
_BUBBLE_SECONDS = 1e-9  # per cell, kind, slot and pair of vertices
_STEPS_AS_LONG = 2  # of the least that a step takes
_COHERENT_WIDTHS = 2  # of the window, for which the coherences usually outlast the drives
_BOLTZMANN_STEPS = 2  # times the root of its time points: the rows that the Boltzmann stage sums
_ARITHMETIC_FROM = 16  # orbitals, where products cost as much as the rest
_CHUNK_COPIES, _RECENT_COPIES = 4, 60  # of a chunk's row, and of one time's states
_MOST_RANKS = 64
_USUAL_TURN = 1.2  # radians a step of the highest frequency, for want of dt


class GkbaMethod(StatesMethod):
    safe_phase = 0.0

    def stepper(self, settings: Settings, capacity: int, comm: Communicator) -> TimeStepper:
        from kbesolver.methods.gkba.solver import GkbaSolver

        return GkbaSolver(self.system, settings.dt, capacity, comm, settings.states)

    @cached_property
    def _usual_step(self) -> float:
        """A row has about as many slots at any other."""
        levels = np.linalg.eigvalsh(self.system.frame.static_hamiltonian)
        return _USUAL_TURN / max(
            highest_frequency(self.system, levels), self.system.strongest_coupling
        )

    @cached_property
    def _layout(self) -> Layout:
        return Layout.of(self.system, self._usual_step)

    def _coherent(self, points: int) -> float:
        """How many of these points are likely to come before the Boltzmann stage."""
        gkba = self.system.gkba
        assert gkba is not None
        auto = drives_end(self.system) + _COHERENT_WIDTHS * gkba.width
        return min(
            points,
            (auto if gkba.boltzmann == "auto" else gkba.boltzmann or math.inf) / self._usual_step,
        )

    def _rows(self, points: int) -> float:
        """The slots that are summed up to so many points."""
        coherent, slots = self._coherent(points), self._layout.slots
        filling = 0 if has_stationary_past(self.system) else min(slots, coherent)
        later = min(math.sqrt(points - coherent) * _BOLTZMANN_STEPS, points - coherent)
        return filling**2 / 2 + (slots * (coherent - filling + later) if slots < math.inf else 0)

    def cost(self, compression: float, done: int, points: int, ranks: int, kept: float) -> Cost:
        system, layout, coherent = self.system, self._layout, math.ceil(self._coherent(points))
        states = super().cost(compression, min(done, coherent), coherent, ranks, kept)
        transform, pairs = transform_of(system), np.count_nonzero(system.couplings) ** 2
        cells = 1 if transform == "mean" else layout.entries / system.orbitals**2 / 2
        each = _ENTRY_SECONDS[transform] * layout.entries * (1 + system.orbitals / _ARITHMETIC_FROM)
        each += _BUBBLE_SECONDS * 2 * cells * pairs * system.correlated
        seconds = (
            each * max(self._rows(points) - self._rows(done), 0) / min(ranks, self.useful_ranks)
        )
        seconds += _STEPS_AS_LONG * STEP_SECONDS * max(coherent - done, 0)
        size, slots = (
            2 * layout.real.itemsize,
            layout.slots if layout.slots < math.inf else points,
        )
        past = 2.0 * size * system.kspace.bare.size * slots
        working = (
            _CHUNK_COPIES * size * layout.entries * layout.chunk
            + 16.0 * _RECENT_COPIES * system.kspace.bare.size
        )
        return Cost(
            states.seconds + seconds,
            states.memory + past + ranks * working,
            states.rank_memory + past / ranks + working,
            states.disk + past * (coherent == points),
        )

    @property
    def useful_ranks(self) -> int:
        return math.ceil(min(self._layout.slots / self._layout.chunk, _MOST_RANKS))
