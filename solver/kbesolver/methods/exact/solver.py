"""G from many-body states, as overlaps of those that have lost or gained a particle."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from kbesolver.methods.exact.ensemble import Ensemble, ensemble_of
from kbesolver.methods.exact.sectors import Hamiltonian, Sector, half_steps
from kbesolver.methods.exact.sizes import BLOCK, states_at_once
from kbesolver.methods.exact.spin_orbitals import Numbers, SpinOrbitals
from kbesolver.methods.interface import TimeStepper
from kbesolver.model import System
from kbesolver.observables import Meter, Observables, uncorrelated_doubles
from kbesolver.parallel import Communicator, summed
from kbesolver.quadrature import MIN_POINTS
from kbesolver.snapshot import GREATER, LESSER, ChannelSnapshot, Record, Triangle
from kbesolver.stacks import adjoint

_UNSEEN = 1e-8  # the part of a state that may lie outside the basis, and so the error of G
_ROUND_OFF = 1e-14  # of a hopping


class _Task(NamedTuple):
    """The part of one kind of G that some states of the start give, for one species."""

    numbers: Numbers
    states: np.ndarray
    kind: int
    species: int

    @property
    def other_numbers(self) -> Numbers:
        change = 1 if self.kind == GREATER else -1
        return tuple(n + change * (own == self.species) for own, n in enumerate(self.numbers))


def _in_blocks(points: int) -> list[range]:
    return [range(points)[first : first + BLOCK] for first in range(0, points, BLOCK)]


def _extended(basis: np.ndarray, states: np.ndarray) -> np.ndarray:
    """An orthonormal basis that begins with this one, and holds the `states` too."""
    rest = states - basis @ (adjoint(basis) @ states)
    directions, sizes, _ = linalg.svd(rest, full_matrices=False, lapack_driver="gesvd")
    new = directions[:, sizes > _UNSEEN]
    return np.hstack([basis, np.linalg.qr(new - basis @ (adjoint(basis) @ new))[0]])


class ExactSolver(TimeStepper):
    """Solves a closed system without any approximation. With U(t) for the many-body evolution,

        G^<_ab(t, t') = i <phi_b(t')|phi_a(t)>,      phi_a(t) = U(t)+ c_a U(t) psi

    summed over the states psi of the start, and G^> likewise with c+. The phi are held in a basis
    that evolves with them, and that grows only by what is new in each block of times.

    The sum over the states is the outer loop, so `begin` does all the work. Each `step` then hands
    out one more time, and a longer window is solved anew.

    References
    ----------
    Tal-Ezer and Kosloff, J. Chem. Phys. 81, 3967, for the exponentials.
    """

    def __init__(
        self, system: System, dt: float, capacity: int, comm: Communicator | None = None
    ) -> None:
        super().__init__(system, dt, capacity, comm)
        self._orbitals = SpinOrbitals(system)
        self._blocks = _in_blocks(capacity)

    def _kick(self) -> Hamiltonian:
        """The H that does in unit time what t = 0 does to a state."""
        unitary, parts = self._orbitals.in_real_space(self.system.kspace.kick), []
        for own in self._orbitals.species:
            phases, axes = linalg.schur(unitary[own, own], "complex")
            parts.append(-axes * np.angle(phases.diagonal()) @ adjoint(axes))
        return Hamiltonian.of(self._orbitals, linalg.block_diag(*parts), 0.0)

    def _sectors(self, hamiltonians: list[np.ndarray]) -> Callable[[Numbers], Sector]:
        """Makes each sector once, for H with these one-particle parts."""
        orbitals, holes = self._orbitals, self.system.lattice.holes.diagonal()
        species = np.repeat(range(len(orbitals.sizes)), orbitals.sizes)
        hops = np.any([np.abs(h) > _ROUND_OFF for h in hamiltonians], axis=0)
        hops &= np.equal.outer(species, species) & ~np.eye(len(species), dtype=bool)
        return cache(lambda numbers: Sector(orbitals, numbers, holes[orbitals.indices], hops))

    def _tasks(self, ensemble: Ensemble) -> Iterator[_Task]:
        for numbers, states in ensemble.states.items():
            for kind, species in np.ndindex(2, len(self._orbitals.groups)):
                whole = _Task(numbers, states, kind, species)
                size = self._orbitals.dimension(whole.other_numbers)
                operators = self.system.kspace.distinct * len(self._orbitals.groups[species])
                count = states_at_once(size, operators, self.capacity)
                for first in range(0, states.shape[1], count):
                    yield whole._replace(states=states[:, first : first + count])

    def begin(
        self, progress: Callable[[float], None] = lambda _: None, equilibrium: Any = None
    ) -> None:
        self._require_new()
        orbitals, ensemble = self._orbitals, None
        if self.comm.rank == 0:  # alone, as degenerate states must be the same on all
            still = self._sectors([orbitals.in_real_space(self.system.kspace.undriven)])
            ensemble = ensemble_of(self.system, orbitals, still)
        ensemble = self.comm.bcast(ensemble)
        self.equilibrium, self.system = ensemble._replace(states={}), self.system.at_mu(ensemble.mu)
        self._halves = half_steps(self.system, orbitals, self.dt, self.capacity - 1)
        self._first = self._kick()
        distinct = {id(one): one.h for one in (self._first, *self._halves)}
        self._sector = self._sectors(list(distinct.values()))

        size, count = self.system.orbitals, self.system.kspace.distinct
        self._rows = [
            np.zeros((2, count, len(b), size, b.stop, size), complex) for b in self._blocks
        ]
        self._pairs = np.zeros((self.capacity, 1 + self.system.lattice.sites))
        tasks = sorted(self._tasks(ensemble), key=lambda task: -task.states.size)
        own = tasks[self.comm.rank :: self.comm.size]
        done, whole = 0, sum(task.states.size for task in own)
        for task in own:
            for time in self._add_green(task):
                progress((done + task.states.size * (time / self.capacity) ** 2) / whole)
            done += task.states.size
        self._finish()

    def _advance_states(
        self, sector: Sector, first: int, last: int, states: np.ndarray
    ) -> np.ndarray:
        return sector.evolved(self._halves[2 * max(first, 0) : 2 * last], self.dt, states)

    def _states_in_time(self, task: _Task) -> Iterator[np.ndarray]:
        """The first task of any states also measures their interaction and double occupancy."""
        sector, orbitals, system = self._sector(task.numbers), self._orbitals, self.system
        electrons = sector.filled * system.lattice.charges[orbitals.indices]
        sites = orbitals.indices // (system.orbitals // system.lattice.sites)
        on_sites = (
            electrons @ np.eye(system.nk * system.lattice.sites)[sites * system.nk + orbitals.cells]
        )
        doubles = (on_sites == 2).reshape(len(sector), -1, system.nk).sum(axis=2)
        measured = np.column_stack([sector.interaction, doubles]) / system.nk
        states = sector.exponential(self._first, 1.0, task.states)
        for time in range(self.capacity):
            states = self._advance_states(sector, time - 1, time, states)
            if (task.kind, task.species) == (LESSER, 0):
                self._pairs[time] += (states.real**2 + states.imag**2).sum(axis=1) @ measured
                self._pairs[time, 0] += np.vdot(states, sector.hund @ states).real / system.nk
            yield states

    def _annihilators(self, species: int) -> np.ndarray:
        """c at each distinct k and index of this species, as (operator, spin orbital)."""
        orbitals = self._orbitals
        waves = orbitals.waves[orbitals.cells][:, self.system.kspace.representatives].conj()
        own = (orbitals.indices == orbitals.groups[species][:, None]) & (orbitals.spins == 0)
        return np.asarray(waves.T[:, None] * own).reshape(-1, len(orbitals.indices))

    def _coefficients(self, task: _Task) -> Iterator[np.ndarray]:
        """For each block, the phi in the basis, as (basis state, t, operator, psi)."""
        other, weights = self._sector(task.other_numbers), self._annihilators(task.species)
        ladder, states = (
            self._sector(task.numbers).ladder(other, weights),
            self._states_in_time(task),
        )
        shape = len(weights), task.states.shape[1]
        whole_from = np.prod(shape) * BLOCK
        basis = np.eye(len(other), len(other) * int(len(other) <= whole_from), dtype=complex)
        for block in self._blocks:
            found, is_whole = [], basis.shape[1] == len(other)
            gathered = np.zeros((len(other), 0), complex)
            for time in block:
                changed = (ladder @ next(states)).reshape(shape[0], len(other), -1)
                changed = changed.swapaxes(0, 1).reshape(len(other), -1)
                if is_whole:
                    basis = self._advance_states(other, time - 1, time, basis)
                    found.append(adjoint(basis) @ changed)
                else:
                    gathered = self._advance_states(other, time - 1, time, gathered)
                    gathered = np.hstack([gathered, changed])
            if not is_whole:
                basis = self._advance_states(other, block[0] - 1, block[-1], basis)
                basis = _extended(basis, gathered)[:, : len(other)]
                found.append(adjoint(basis) @ gathered)
            yield np.hstack(found).reshape(basis.shape[1], len(block), *shape)

    def _add_green(self, task: _Task) -> Iterator[int]:
        """Yields the time points that are done."""
        if not self._orbitals.dimension(task.other_numbers):
            for _ in self._states_in_time(task):
                pass
            return
        group, count = self._orbitals.groups[task.species], self.system.kspace.distinct
        earlier: list[np.ndarray] = []
        for block, rows, found in zip(
            self._blocks, self._rows, self._coefficients(task), strict=True
        ):
            found = found.reshape(len(found), len(block), count, len(group), task.states.shape[1])
            later = found.transpose(2, 1, 3, 0, 4).reshape(count, len(block) * len(group), -1)
            later = later if task.kind == LESSER else later.conj()
            earlier.append(adjoint(later))
            overlaps = np.concatenate([later[..., : one.shape[1]] @ one for one in earlier], axis=2)
            places = np.ix_(
                np.arange(count), np.arange(len(block)), group, np.arange(block.stop), group
            )
            overlaps = overlaps.reshape(count, len(block), len(group), block.stop, len(group))
            rows[task.kind][places] += (1j if task.kind == LESSER else -1j) * overlaps
            yield block.stop

    def _finish(self) -> None:
        """Sum over the ranks, and put what the meter needs in its form."""
        system, lattice = self.system, self.system.lattice
        for place, rows in enumerate(self._rows):
            self._rows[place] = summed(rows, self.comm)
        pairs = summed(self._pairs, self.comm)
        self._density = -1j * np.array([self._row(t)[LESSER, :, t] for t in range(self.capacity)])
        self._meter, mean_field = Meter(system, self.dt), system.kspace.mean_field
        strengths = 1 + system.fields(self.dt * np.arange(self.capacity))[0].interaction
        energy = strengths * (pairs[:, 0] - mean_field.energy(self._density)) / lattice.degeneracy
        mean = mean_field.in_cells(self._density)[:, 0]
        doubles = pairs[:, 1:] - uncorrelated_doubles(lattice, mean)
        columns = self._meter.columns
        self._correlation = np.zeros((self.capacity, columns.count))
        self._correlation[:, columns.correlation] = energy[:, None] / system.orbitals
        self._correlation[:, columns.pairs] = np.repeat(
            doubles, system.orbitals // lattice.sites, 1
        )
        self.points = MIN_POINTS

    def _row(self, time: int) -> np.ndarray:
        """G(t, t') for t' up to t, as (kind, k, t', n, n)."""
        return self._rows[time // BLOCK][:, :, time % BLOCK, :, : time + 1].swapaxes(2, 3)

    def _advance(self, n: int) -> None:
        self.points += 1

    def restore(self, saved: Any) -> None:
        raise ValueError("an exact solve keeps no many-body states, so it must begin anew")

    def observables(self) -> Observables:
        solved = slice(self.points)
        return self._meter.observables(self._density[solved], self._correlation[solved])

    @property
    def newest_density(self) -> np.ndarray:
        return np.asarray(self._density[self.points - 1])

    @property
    def saved_bytes(self) -> int:
        return sum(rows.nbytes for rows in self._rows) // self.comm.size

    def _channel(self, kind: int, k: int) -> ChannelSnapshot:
        turns = np.exp(1j * self.system.frame.energy_zero * self.dt * np.arange(self.points))
        pieces = (
            np.concatenate([self._row(t)[kind, k, :t] * turns[t:0:-1, None, None] for t in times])
            for times in _in_blocks(self.points)
        )
        density = self._density[: self.points, k] - (kind == GREATER) * np.eye(self.system.orbitals)
        return ChannelSnapshot(kind, k, 1j * density, pieces)

    def save(self, finished: bool = False) -> Iterator[Record | Triangle]:
        if self.comm.rank:
            return
        kspace = self.system.kspace
        channels = (self._channel(*place) for place in np.ndindex(2, kspace.distinct))
        yield Triangle("", self.system.orbitals, kspace.unfolding, self.points, 0, channels)
        yield Record("", attributes={"noise": _UNSEEN})
        yield Record("restart")
        if self.equilibrium.mu is not None:
            yield Record("restart/mu", np.array(self.equilibrium.mu))
