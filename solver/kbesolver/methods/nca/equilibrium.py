"""The thermal start. With M(tau) = -P^M(tau) and S = -S^M, each block obeys

    dM/dtau = -(H - mu N + lambda) M + int_0^tau S(tau - u) M(u) du,      M(0) = 1

Each impurity's lambda makes tr M(beta) = 1, which keeps M within the reach of the basis.
"""

from collections.abc import Callable

import numpy as np

from kbesolver.contour.branch import as_kinds, at_time_zero, from_time_zero, transformed
from kbesolver.imaginary import FERMION, Basis
from kbesolver.methods.nca.baths import Baths
from kbesolver.methods.nca.branch import ordered_convolution
from kbesolver.methods.nca.diagrams import Diagrams
from kbesolver.methods.nca.local_states import LocalStates
from kbesolver.methods.two_time.equilibrium import Equilibrium
from kbesolver.model import System
from kbesolver.parallel import SingleRank
from kbesolver.selfenergy.term import IMAGINARY
from kbesolver.snapshot import LESSER
from kbesolver.stacks import adjoint, from_states, product
from kbesolver.thermal.mixing import TOLERANCE, chemical_potential
from kbesolver.thermal.search import find_fixed_point
from kbesolver.thermal.sums import SharedMomenta

_NORMALISED = 1e-12  # the logarithm of a trace that counts as 1
_MOST_SECANTS, _LONGEST_SECANT = 100, 5  # the latter in beta lambda; M must not outgrow the basis
_FILLING_NOISE = 10 * TOLERANCE
_ACAUSAL = 1e-6  # M and -G^M are positive; a solution that falls below this is not physical


def _on_both_kinds(matsubara: np.ndarray) -> np.ndarray:
    """From (..., tau, n, n) to the mixed function at t = 0, as `as_kinds` has it."""
    return as_kinds(at_time_zero(matsubara, FERMION))


class _Dyson:
    """M for a given S. Both are (entry, tau)."""

    def __init__(self, states: LocalStates, basis: Basis, beta: float) -> None:
        self._states, self._basis, self._beta = states, basis, beta
        self._convolution = ordered_convolution(basis)
        self._offsets = np.zeros(states.owners.max() + 1)  # of lambda, from the last solve

    def _as_matrix(self, blocks: np.ndarray) -> np.ndarray:
        """Convolving with (block, tau, a, c), as it acts on the axes (tau, c)."""
        count, nodes, size, _ = blocks.shape
        matrix = np.tensordot(blocks, self._convolution, (1, 2)).transpose(0, 3, 1, 4, 2)
        return matrix.reshape(count, nodes * size, nodes * size)

    def _solved(self, hamiltonian: np.ndarray, arcs: list[np.ndarray]) -> np.ndarray:
        found = []
        for h, arc in zip(self._states.in_blocks(hamiltonian), arcs, strict=True):
            levels, states = np.linalg.eigh(h)
            decays = np.exp(-levels[:, None] * self._basis.tau[:, None])
            free = from_states(states[:, None], decays)
            system = np.eye(arc.shape[-1]) - self._as_matrix(free) @ arc
            solved = np.linalg.solve(system, free.reshape(len(h), -1, h.shape[-1]))
            found.append(solved.reshape(free.shape))
        return self._states.joined([(own + adjoint(own)) / 2 for own in found])

    def __call__(self, hamiltonian: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        states, beta = self._states, self._beta
        arcs = [self._as_matrix(own) for own in states.in_blocks(sigma)]
        safe = -states.lowest_levels(hamiltonian - sigma @ self._basis.weights)  # M cannot grow
        offsets, slopes = self._offsets, np.full(len(safe), -beta)
        logs = steps = np.zeros(len(safe))
        for _ in range(_MOST_SECANTS):
            solved = self._solved(hamiltonian + states.unit * (safe + offsets)[states.owners], arcs)
            traces = states.traces(solved @ self._basis.evenly[-1])
            before, logs = logs, np.log(np.maximum(traces, TOLERANCE))
            if not np.abs(logs).max() > _NORMALISED:
                break
            is_telling = np.abs(beta * steps) > _NORMALISED
            secants = (logs - before) / np.where(is_telling, steps, 1)
            slopes = np.where(is_telling & (secants < 0), secants, slopes)
            steps = np.clip(-logs / slopes, -_LONGEST_SECANT / beta, _LONGEST_SECANT / beta)
            offsets = offsets + steps
        self._offsets = offsets if np.abs(logs).max() < TOLERANCE else 0 * self._offsets
        return np.asarray(solved * np.exp(-np.outer(logs[states.owners], self._basis.tau / beta)))


class _Iteration:
    """The map from M and the lattice's Delta^M to the next ones, which each rank takes whole.

    Its argument is both as (1, entry, tau). `strength` scales the coupling to the baths.
    """

    def __init__(self, system: System, states: LocalStates, basis: Basis, beta: float) -> None:
        self.system, self._states, self._basis, self._beta = system, states, basis, beta
        self.momenta, self.strength, self.mu = SharedMomenta(1, SingleRank()), 1.0, system.start.mu
        self._diagrams, self._dyson = Diagrams(system, states), _Dyson(states, basis, beta)
        self._baths = Baths(system, 1.0, 0, basis)
        self._times = self._baths.times(IMAGINARY, np.zeros(0))
        self.green = np.zeros(0)  # G^M at the distinct k, for the last argument

    def parts(self, both: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """M as (entry, tau), and Delta^M as (1, tau, n, n)."""
        entries, size = len(self._states.unit), self.system.orbitals
        return both[0, :entries], both[:, entries:].swapaxes(1, 2).reshape(1, -1, size, size)

    def _split(self, field: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        impurities = self.system.impurities
        return impurities.split(self.system.kspace.undriven + field * impurities.mixed_indices)

    def _solved(self, local: np.ndarray, sigma: np.ndarray, delta: np.ndarray) -> np.ndarray:
        states, filling = self._states, self.system.start.filling
        hamiltonian = states.one_body(local) + states.interaction

        def at(mu: float) -> np.ndarray:
            return self._dyson(hamiltonian - mu * states.number, sigma)

        def excess(mu: float) -> float:
            rho = states.density_of(at(mu) @ self._basis.evenly[-1])
            return float(rho.diagonal().real.mean() - (filling or 0))

        if filling and abs(excess(self.mu)) > _FILLING_NOISE:  # in a gap, mu would wander
            self.mu = chemical_potential(excess, self.mu, 1 / self._beta)
        return np.concatenate([at(self.mu), delta[0].reshape(self._basis.size, -1).T])[None]

    def _on_the_lattice(
        self, green: np.ndarray, delta: np.ndarray, hopping: np.ndarray
    ) -> np.ndarray:
        """The next Delta^M, by the equations of `lattice`."""
        basis, system, hopping = self._basis, self.system, hopping[:, None]
        green, delta = (transformed(basis.to_fermionic, one) for one in (green, delta))
        unit = np.eye(system.orbitals)
        by_k = np.linalg.solve(unit + product(green, delta - hopping), green)
        self.green = transformed(basis.from_fermionic, by_k)
        once = product(hopping, by_k)
        first, second = (
            np.tensordot(system.kspace.weights, one, 1) * system.impurities.same_impurity
            for one in (once, product(once, hopping))
        )
        delta = transformed(basis.from_fermionic, np.linalg.solve(unit + first, second)[None])
        return np.asarray((delta + adjoint(delta)) / 2)

    def __call__(self, both: np.ndarray, field: np.ndarray | float = 0.0) -> np.ndarray:
        (local, hopping), (propagators, of_lattice) = self._split(field), self.parts(both)
        pseudo = _on_both_kinds(-propagators[..., None, None])[..., 0, 0]
        green = self._diagrams.green(pseudo)
        delta = self._baths.hybridisation(green, self._times, self._basis.size)
        matsubara = from_time_zero(green[None, LESSER], FERMION)
        self.green = np.repeat(matsubara, len(hopping), axis=0)
        if self.system.impurities.are_on_a_lattice:
            of_lattice = self._on_the_lattice(matsubara, of_lattice, hopping)
            delta += _on_both_kinds(of_lattice)[0]
        sigma = self._diagrams.self_energy(pseudo, self.strength**2 * delta)
        return self._solved(local, -from_time_zero(sigma[:, LESSER], FERMION), of_lattice)

    def guess(self, field: np.ndarray) -> np.ndarray:
        """The atomic limit."""
        nodes, size, local = self._basis.size, self.system.orbitals, self._split(field)[0]
        if filling := self.system.start.filling:  # Hartree's, which is exact at half filling
            charge = filling * (self.system.kspace.mean_field.of(np.eye(size) + 0 * field))
            self.mu = float((local + charge).diagonal(0, 1, 2).real.mean())
        nothing = np.zeros((len(self._states.unit), nodes))
        return self._solved(local, nothing, np.zeros((1, nodes, size, size), complex))

    def density(self, both: np.ndarray) -> np.ndarray:
        local = self._states.density_of(self.parts(both)[0] @ self._basis.evenly[-1])
        return np.broadcast_to(local, self.system.kspace.bare.shape)

    def is_physical(self, both: np.ndarray) -> bool:
        self(both)
        lowest = (self.parts(both)[0][self._states.unit > 0]).real.min()
        return bool(max(-lowest, self.green.diagonal(0, 2, 3).real.max()) < _ACAUSAL)

    def unfolded(self) -> _Iteration:
        return self  # a local self-energy tells no k apart


def solve_equilibrium(
    system: System, states: LocalStates, basis: Basis, progress: Callable[[float], None]
) -> Equilibrium:
    assert system.start.beta is not None
    iterate = _Iteration(system, states, basis, system.start.beta)
    both, instability = find_fixed_point(iterate, progress)
    propagators, delta = iterate.parts(both)
    return Equilibrium(
        basis,
        iterate.mu,
        iterate.green,
        screened=iterate.green[:0],
        instability=instability,
        local_states=-propagators,
        hybridisation=delta,
    )
