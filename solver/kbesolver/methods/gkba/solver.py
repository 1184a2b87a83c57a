"""The time loop of the GKBA."""

from collections.abc import Iterator, Mapping

import numpy as np

from kbesolver.methods.gkba.boltzmann import Boltzmann
from kbesolver.methods.gkba.occupations import Occupations
from kbesolver.methods.gkba.past import AFTER, BEFORE, Past
from kbesolver.methods.states.collocation import OfTimes, State
from kbesolver.methods.states.propagator import Propagator, first_state
from kbesolver.methods.states.relaxing import Relaxing
from kbesolver.methods.states.start import FreeStart
from kbesolver.model import DivergenceError, ModelError, System
from kbesolver.model.gkba import drives_end, has_stationary_past
from kbesolver.model.waves import Waves
from kbesolver.observables import Observables
from kbesolver.parallel import Communicator
from kbesolver.quadrature import HALF_STENCIL, MOULTON, PAST, extrapolation, interpolation
from kbesolver.snapshot import Record, SavedStates
from kbesolver.stacks import adjoint, by_entry, eigenstates, product

_POINTS = 6  # from which the collisions are predicted, and W and q continued past t
_AHEAD = extrapolation(_POINTS)[:, :_POINTS]
_BASHFORTH = np.array([4277, -7923, 9982, -7298, 2877, -475]) / 1440
_CORRECTION = MOULTON - np.pad(_BASHFORTH, (1, PAST - _POINTS))
_MOST_ITERATIONS, _CONVERGED = 40, 1e-11  # of the first times, and the change of q that ends them
_RUNAWAY = 10  # of q, whose entries stay near or below 1
_WATCHED_EVERY = 12  # steps; a check's rerun has these times too
_DIED = 0.05  # share of the most that the coherences have moved in a step
_STILL = 1e-6  # a smaller motion is no reason to wait
_SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2  # of a Boltzmann step; energies have degree 6


def _combined(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Real weights, on the first axis of complex values."""
    sums = weights @ values.reshape(len(values), -1).view(float)
    return np.asarray(sums.view(complex).reshape(*weights.shape[:-1], *values.shape[1:]))


def _push(recent: np.ndarray, newest: np.ndarray) -> None:
    recent[1:], recent[0] = recent[:-1], newest


class GkbaSolver(Propagator):
    """Solves a system that has a `Gkba`. The arguments are those of `Propagator`.

    A step predicts the collisions from their last rates, takes the propagator's step with them,
    evaluates the collision integral once, and corrects the occupations.

    Attributes
    ----------
    handover : the index of the last time before the Boltzmann stage; None until that begins.
    """

    _scatters = True

    def __init__(
        self,
        system: System,
        dt: float,
        capacity: int,
        comm: Communicator | None = None,
        states: int | None = None,
    ) -> None:
        super().__init__(system, dt, capacity, comm, states)
        if system.gkba is None:
            raise ModelError("system", "does not ask for the GKBA", "use methods.method_for")
        self._gkba, self._excess = system.gkba, 0.0
        self._most_motion = self._last_motion = 0.0  # of the coherences, and when they last moved
        self.handover: int | None = None

    def _set_up(self, start: FreeStart) -> State:
        first, system = super()._set_up(start), self.system
        self._past, shape = Past(system, self.dt, self.comm), system.kspace.bare.shape
        cells = [np.zeros((1, system.lattice.dimensions), int), system.lattice.bonds.cells]
        self._bonds = Waves(system.kspace, np.concatenate(cells))
        self._rates = np.zeros((PAST + 1, *shape), complex)  # the newest first, as the next two
        self._states, self._occupations = np.zeros((2, _POINTS, *shape), complex)
        # W is continued in the frame that turns with the static h, and kept in its eigenbasis.
        self._bases, levels = (
            by_entry(self._whole(self._steps.bases)),
            self._whole(self._steps.levels),
        )
        steps = np.add.outer(np.arange(1, HALF_STENCIL + 1), np.arange(_POINTS))
        turns = np.exp(-1j * self.dt * np.multiply.outer(steps, levels))
        self._continuation = np.ascontiguousarray(
            (_AHEAD[..., None, None] * turns).transpose(2, 3, 0, 1)
        )
        return first

    def _polynomial(self, rates: np.ndarray, steps: np.ndarray) -> OfTimes:
        """Through these rates of q at these steps, at this rank's k."""
        own = np.ascontiguousarray(rates[:, self._own])
        return lambda times: by_entry(_combined(interpolation(steps, times / self.dt), own))

    def _collide(self, n: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The collisions' dq/dt at the time n, and its row of `Columns`."""
        integral, measured = self._past.integral(n, states)
        rate = product(adjoint(states), integral)
        return -rate - adjoint(rate), self._meter.correlation(
            product(integral, adjoint(states)), measured
        )

    def _remember_the_past(self) -> None:
        start = self.equilibrium
        occupations = first_state(self.system, start).occupations
        for time in self._past.needed_before().tolist():
            states = start.states_before(self.system, np.array([self.dt * time]))
            self._past.write(BEFORE, time, states, occupations[None])

    def _begin_from(self, first: State) -> None:
        """The first times are iterated together."""
        if has_stationary_past(self.system):
            self._remember_the_past()
        rates, noise = self._rates[:PAST], np.finfo(self._past.real).eps
        for _ in range(_MOST_ITERATIONS):
            solved, collisions = [first], self._polynomial(rates, np.arange(PAST)[::-1])
            for n in range(1, PAST):
                solved.append(self._steps.step(n, solved[-1], collisions))
            states, occupations = (
                np.array([self._whole(one[part]) for one in solved]) for part in (0, 1)
            )
            self._past.write(AFTER, 0, states, occupations)
            found, rows = zip(*map(self._collide, range(PAST), states, strict=True), strict=True)
            change, rates[::-1] = self.dt * np.abs(rates[::-1] - found).max(), found
            if not _CONVERGED + noise <= change < _RUNAWAY:
                break
        if not change < _CONVERGED + noise:
            raise DivergenceError("the first steps diverge: dt is too large for these collisions")
        self._states[::-1] = product(adjoint(self._bases), states[-_POINTS:])
        self._occupations[::-1] = occupations[-_POINTS:]
        for state, row in zip(solved, rows, strict=True):
            self._keep(state, row)

    def _step_coherently(self, n: int) -> None:
        collisions = self._polynomial(self._rates[:_POINTS], n - 1 - np.arange(_POINTS))
        predicted = self._steps.step(n, self._newest, collisions)
        states, occupations = self._whole(predicted.states), self._whole(predicted.occupations)
        _push(self._states, product(adjoint(self._bases), states))
        _push(self._occupations, occupations)
        ahead = (self._continuation @ self._states.transpose(1, 2, 0, 3)).transpose(2, 0, 1, 3)
        self._past.write(
            AFTER,
            n,
            np.concatenate([[states], product(self._bases, ahead)]),
            np.concatenate([[occupations], _combined(_AHEAD, self._occupations)]),
        )
        rate, row = self._collide(n, states)
        _push(self._rates, rate)
        self._occupations[0] += self.dt * _combined(_CORRECTION, self._rates)
        if not np.abs(self._occupations[0]).max() < _RUNAWAY:
            cause = "dt is too large for these collisions, or they are too strong for the GKBA"
            raise DivergenceError(f"the solution diverges at t = {n * self.dt:g}: {cause}")
        self._past.write(AFTER, n, states[None], self._occupations[:1])
        self._row, before = row, self._density
        self._keep(
            predicted._replace(occupations=by_entry(self._occupations[0, self._own].copy())), row
        )
        if n % _WATCHED_EVERY == 0:
            self._note_excess(eigenstates(self._occupations[0])[0])
        if self._is_due(n, before):
            self._hand_over(n)

    def _note_excess(self, occupations: np.ndarray) -> None:
        """The ansatz need not keep them between 0 and 1."""
        self._excess = max(self._excess, -occupations.min(), occupations.max() - 1)

    def _hamiltonian(self, n: int) -> np.ndarray:
        system, drives = self.system, self.system.fields(np.array([n * self.dt]))[0]
        shift = system.frame.energy_zero * np.eye(system.orbitals)
        return np.asarray(system.kspace.hartree_fock(drives, self._density) - shift)

    def _motion(self, n: int, before: np.ndarray) -> float:
        """How far the coherences have moved rho on the sites and bonds in the last step.

        That is all that observables see. Coherences are what does not commute with h.
        """
        moved = product(self._hamiltonian(n), self._density - before)
        return float(
            np.linalg.norm(self._bonds.at_cells((moved - adjoint(moved)).reshape(len(moved), -1)))
        )

    def _is_due(self, n: int, before: np.ndarray) -> bool:
        """Whether the Boltzmann stage takes over."""
        if (when := self._gkba.boltzmann) != "auto":
            return when is not None and n >= when / self.dt - 1e-6
        if n % _WATCHED_EVERY:
            return False
        self._most_motion = max(self._most_motion, motion := self._motion(n, before))
        if motion > max(_DIED * self._most_motion, _STILL * self.dt):
            self._last_motion = n * self.dt
        return n * self.dt >= max(drives_end(self.system), self._last_motion) + self._gkba.width

    def _hand_over(self, n: int) -> None:
        newest, time = self._newest, n * self.dt
        collisions = newest._replace(occupations=by_entry(self._rates[0, self._own])).density
        if self.system.relaxation_rates.any():
            potential = self.system.fields(np.array([time]))[0].potential
            collisions += self._steps.relaxation_of(newest, potential)
        given = self._hamiltonian(n), self._density, self._whole(collisions)
        self._go_on_from(Occupations.frozen(*given, time, 1 / self._gkba.width), None)
        self._boltzmann.advance()
        self._measure_the_last_step()

    def _go_on_from(self, occupations: Occupations, step: float | None) -> None:
        system, relaxing = self.system, None
        self.handover = round(occupations.times[0] / self.dt)
        if system.relaxation_rates.any():
            potential = system.fields(occupations.times[:1])[0].potential
            bands = self.equilibrium.bands(system, system.kspace)
            relaxing = Relaxing(bands, system.relaxation_rates, potential)
        del self._past
        self._boltzmann = Boltzmann(system, self.dt, self.comm, occupations, relaxing, step)

    def _measure_the_last_step(self) -> None:
        """The correlations stay as they were at the handover."""
        occupations = self._boltzmann.occupations
        self._note_excess(occupations.values[-1])
        begin, end = occupations.times[-2:]
        times, self._reached = begin + (end - begin) * _SAMPLES, int(end / self.dt) + 1
        self._meter.add_smooth(
            times / self.dt,
            occupations.density(times),
            self._row,
            min(self._reached, self.capacity),
        )

    def _advance(self, n: int) -> None:
        if self.handover is None:
            self._step_coherently(n)
            return
        while self._reached <= n:
            self._boltzmann.advance()
            self._measure_the_last_step()
        self.points += 1

    def observables(self) -> Observables:
        return self._meter.measured(self.points, self.handover and self.handover + 1)

    @property
    def newest_density(self) -> np.ndarray:
        if self.handover is None:
            return self._density
        return np.asarray(
            self._boltzmann.occupations.density(np.array([self.dt * (self.points - 1)]))[0]
        )

    @property
    def saved_bytes(self) -> int:
        return super().saved_bytes + (self._past.nbytes if self.handover is None else 0)

    def _stepper_state(self) -> dict[str, np.ndarray]:
        state = super()._stepper_state() | {"excess": np.array(self._excess)}
        if self.handover is not None:
            own = {"step": np.array(self._boltzmann.step), "correlation": self._row}
            return state | own | self._boltzmann.occupations.state()
        states = product(self._bases, self._states)  # other ranks may find other eigenvectors
        recent = {"rates": self._rates, "states": states, "occupations": self._occupations}
        return (
            state
            | recent
            | self._past.state()
            | {"motion": np.array([self._most_motion, self._last_motion])}
        )

    def save(self, finished: bool = False) -> Iterator[Record]:
        yield from super().save(finished)
        yield from self._past.records() if self.handover is None else ()

    def _load(self, stepper: Mapping[str, np.ndarray], saved: SavedStates) -> None:
        super()._load(stepper, saved)
        self._excess = float(stepper["excess"])
        if occupations := Occupations.from_state(stepper):
            self._row = stepper["correlation"]
            self._go_on_from(occupations, float(stepper["step"]))
            self._measure_the_last_step()
            return
        self._rates[:], self._occupations[:] = stepper["rates"], stepper["occupations"]
        self._states[:] = product(adjoint(self._bases), stepper["states"])
        self._most_motion, self._last_motion = stepper["motion"].tolist()
        self._past.load(stepper, saved)
