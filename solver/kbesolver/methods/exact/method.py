"""The exact solver as a `Method`."""

import math
from functools import cached_property

from kbesolver.methods.exact.sizes import BLOCK, states_at_once
from kbesolver.methods.exact.spin_orbitals import SpinOrbitals
from kbesolver.methods.interface import STEP_SECONDS, Cost, Method, Settings, TimeStepper
from kbesolver.model import ModelError
from kbesolver.parallel import Communicator

_MOST_SPIN_ORBITALS = 62  # the bits of a Fock state
_MOST_STATES = 70_000  # of given particle numbers: ten Hubbard sites
# Of the start's states: six Hubbard sites at a temperature, also if their spins mix.
_MOST_SECTORS, _MOST_ENTRIES = 1024, 3_000_000
_NEW_SHARE = 0.5  # of the states with a particle more or less, that enlarge the basis
_ENTRY_SECONDS = 2.5e-7  # for one entry of a state and one step
_PRODUCT_SECONDS = 3e-10  # for one complex multiplication in BLAS


class ExactMethod(Method):
    gives = "triangle"
    order = 4
    resumes = False

    @property
    def first_stage(self) -> str:
        return "solving exactly"

    @cached_property
    def _orbitals(self) -> SpinOrbitals:
        return SpinOrbitals(self.system)

    def require_in_reach(self) -> None:
        system = self.system
        count = system.nk * system.orbitals * system.lattice.degeneracy
        text = f"{count} spin orbitals; the limit is {_MOST_SPIN_ORBITALS}"
        if count <= _MOST_SPIN_ORBITALS:
            dimension, sectors, entries = self._orbitals.start_size
            if dimension > _MOST_STATES:
                text = f"{dimension:.3g} many-body states; the limit is {_MOST_STATES}"
            elif entries > _MOST_ENTRIES:
                text = (
                    f"a mixed start of {entries:.3g} amplitudes; the limit is {_MOST_ENTRIES:.3g}"
                )
            elif sectors > _MOST_SECTORS:
                text = (
                    f"a start with {sectors} sets of particle numbers; the limit is {_MOST_SECTORS}"
                )
            else:
                return
        hint = "it takes a Hubbard model of 10 sites from a pure state, or 6 at a temperature"
        raise ModelError("interaction.self_energy", f"exact would need {text}", hint)

    def stepper(self, settings: Settings, capacity: int, comm: Communicator) -> TimeStepper:
        from kbesolver.methods.exact.solver import ExactSolver

        self.require_in_reach()
        return ExactSolver(self.system, settings.dt, capacity, comm)

    def cost(self, compression: float, done: int, points: int, ranks: int, kept: float) -> Cost:
        """As if a drive acted half of the time, and no state of the start were too rare."""
        system, seconds, held = self.system, [], 0.0
        for numbers, states in self._orbitals.start_sectors().items():
            dimension = self._orbitals.dimension(numbers)
            for group in 2 * self._orbitals.groups:  # for G^< and G^>
                operators = system.kspace.distinct * len(group)
                tasks = math.ceil(states / states_at_once(dimension, operators, points))
                columns = operators * states / tasks
                rank = min(dimension, _NEW_SHARE * columns * points)
                moved = rank if dimension <= columns * BLOCK else columns * BLOCK / 2 + rank / 8
                stepping = STEP_SECONDS + _ENTRY_SECONDS * dimension * (moved + states / tasks)
                products = columns * rank * (2 * dimension + len(group) * points / 2)
                seconds += [points * (stepping + _PRODUCT_SECONDS * products)] * tasks
                held = max(held, 16 * rank * (columns * points + 3 * dimension))
        stored = 16.0 * system.kspace.bare.size * points**2
        each = held + 2 * stored
        busiest = max(sum(seconds) / ranks, *seconds) if points > done else 0
        return Cost(busiest + stored / 3e8, ranks * each, each, stored)
