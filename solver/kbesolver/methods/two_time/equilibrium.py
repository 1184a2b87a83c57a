"""The self-consistent equilibrium, G(i w)^-1 = i w + mu - h - S_HF - S(i w).

The self-energy is the real-time one at t = 0, where the mixed G is the Matsubara function.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from kbesolver.contour.branch import as_kinds, at_time_zero, from_time_zero, transformed
from kbesolver.imaginary import BOSON, FERMION, Basis, make_basis
from kbesolver.methods.two_time.starting_phonons import dressed_in_equilibrium
from kbesolver.model import System
from kbesolver.parallel import Communicator, largest
from kbesolver.selfenergy.evaluation import SelfEnergy, screened_momenta
from kbesolver.selfenergy.term import IMAGINARY
from kbesolver.thermal.mixing import TOLERANCE, chemical_potential
from kbesolver.thermal.search import find_fixed_point
from kbesolver.thermal.sums import SharedMomenta

_FILLING_NOISE = 10 * TOLERANCE
_ACAUSAL = 1e-6  # G^M_aa(tau) is negative; a solution that rises above this is not physical
_FERMI_TAIL = 30  # temperatures, by which the search for mu reaches past the spectrum
_FURTHER = "phonons", "polarisation", "instability", "local_states", "hybridisation"


@dataclass(frozen=True)
class Equilibrium:
    """A thermal start, at the imaginary times `basis.tau`.

    Attributes
    ----------
    mu : the chemical potential.
    green : G^M(tau) = -<c(tau) c+> at the distinct k, as (k, tau, n, n).
    screened : chi^M as (distinct q, tau, n, n); it has no q without screening.
    phonons, polarisation : D^M between X and P, and Pi^M, as (mode, tau, ...).
    instability : None if it is stable, and else a seed for a better one; see `Settled`.
    local_states, hybridisation : under NCA, the pseudo-particles' G^M as (entry, tau), and the
        lattice's Delta^M as (1, tau, n, n).
    """

    basis: Basis
    mu: float
    green: np.ndarray
    screened: np.ndarray
    phonons: np.ndarray = field(default_factory=lambda: np.zeros(0))
    polarisation: np.ndarray = field(default_factory=lambda: np.zeros(0))
    instability: np.ndarray | None = None
    local_states: np.ndarray = field(default_factory=lambda: np.zeros(0))
    hybridisation: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def state(self) -> dict[str, np.ndarray]:
        own = {"mu": np.array(self.mu), "matsubara": self.green, "screened": self.screened}
        further = {name: getattr(self, name) for name in _FURTHER}
        return (
            self.basis.state()
            | own
            | {name: x for name, x in further.items() if x is not None and x.size}
        )

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> Equilibrium:
        further = {name: state[name] for name in _FURTHER if name in state}
        return cls(
            Basis.from_state(state),
            float(state["mu"]),
            state["matsubara"],
            state["screened"],
            **further,
        )


def largest_energy(system: System) -> float:
    """A bound on the energies in G and S: three particles, each shifted by all that acts on it."""
    levels, start = np.linalg.eigvalsh(system.kspace.bare), system.start
    single = (
        np.ptp(levels)
        if start.filling
        else np.abs(levels - system.chemical_term(start.mu)[0, 0]).max()
    )
    spread = system.lattice.degeneracy * np.abs(system.couplings_by_cell).sum(axis=(0, 2)).max()
    return float(4 * (single + spread + sum(t.farthest_energy(system) for t in system.terms)))


def shared_basis(beta: float, energy: float, comm: Communicator) -> Basis:
    """As from `make_basis`, which one rank alone calls. Collective."""
    basis: Basis = comm.bcast(None if comm.rank else make_basis(beta, energy))
    return basis


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """It does not raise for what has run away, as the other ranks would not notice."""
    return np.linalg.eigvals(np.where(np.isfinite(matrices), matrices, 0))


class _Iteration:
    """The map from G^M to the next one, with the interaction scaled by `strength`. Collective."""

    def __init__(self, system: System, basis: Basis, comm: Communicator) -> None:
        self.system, self._basis, self.strength = system, basis, 1.0
        self._self_energy = SelfEnergy(system, 1.0, 0, comm, basis)
        self.momenta = self.pairs = SharedMomenta(system.kspace.distinct, comm)
        self._times = self._self_energy.times(IMAGINARY, np.zeros(0))
        if momenta := screened_momenta(system):
            self.pairs = SharedMomenta(len(momenta.weights), comm)
            self._couplings = system.couplings_at(momenta.points[self.pairs.own])[:, None]
        self.screened = np.zeros((0, basis.size, system.orbitals, system.orbitals), complex)
        self.mu, self.stable = system.start.mu, True
        self.phonons = self.polarisation = np.zeros(0)

    def _screen(self, source: np.ndarray) -> np.ndarray:
        there, back = self._basis.transforms(BOSON)
        bare = transformed(there, from_time_zero(source[:, 0, : self._basis.size], BOSON))
        denominator = np.eye(bare.shape[-1]) - self.strength * bare @ self._couplings
        self.stable &= bool((_eigenvalues(denominator[:, len(there) // 2]).real > 0).all())
        self.screened = transformed(back, np.linalg.solve(denominator, bare))
        mixed = at_time_zero(self._couplings @ self.screened @ self._couplings, BOSON)
        return np.stack([mixed, mixed], axis=1)

    def _dress(self, source: np.ndarray) -> np.ndarray:
        size = self._basis.size
        self.polarisation = from_time_zero(source[:, 0, :size, None, None], BOSON)
        self.phonons, stable = dressed_in_equilibrium(self.system, self._basis, self.polarisation)
        self.stable &= stable
        dressed = np.zeros_like(source)
        dressed[..., :size] = at_time_zero(self.phonons, BOSON)[:, None, :, 0, 0]
        return dressed

    def density(self, green: np.ndarray) -> np.ndarray:
        return self.momenta.whole(-transformed(self._basis.evenly[-1:], green)[:, 0])

    def unfolded(self) -> _Iteration:
        whole = _Iteration(replace(self.system, symmetries=False), self._basis, self.momenta.comm)
        whole.mu = self.mu
        return whole

    def _green_at(self, mu: float, levels: np.ndarray) -> np.ndarray:
        basis, size = self._basis, levels.shape[-1]
        frequencies = 1j * basis.frequencies[:, None, None] * np.eye(size)
        inverse = frequencies + self.system.chemical_term(mu) - levels
        green = transformed(basis.from_fermionic, np.linalg.inv(inverse))
        return np.asarray((green + green.conj().swapaxes(2, 3)) / 2)

    def _find_mu(self, levels: np.ndarray) -> float:
        system, basis = self.system, self._basis
        at_beta = basis.evenly[-1] @ basis.from_fermionic
        paired = system.lattice.has_holes  # then mu does not commute with h
        poles = np.array(system.start.mu) if paired else self.momenta.whole(_eigenvalues(levels))
        filling = system.start.filling or 0

        def excess(mu: float) -> float:
            if paired:
                return system.kspace.filling_of(self.density(self._green_at(mu, levels))) - filling
            traces = (1 / (1j * basis.frequencies[:, None] + mu - poles)).mean(axis=2)
            return float(-(at_beta @ (system.kspace.weights @ traces)).real - filling)

        if abs(excess(self.mu)) < _FILLING_NOISE:  # in a gap, mu would wander with round-off
            return self.mu
        beta = 2 * basis.tau.mean()
        middle, margin = float(poles.real.mean()), largest_energy(system) / 3 + _FERMI_TAIL / beta
        return chemical_potential(excess, middle, margin)

    def green_in(self, static: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
        basis = self._basis
        levels = static[self.momenta.own, None] + sigma + np.zeros((len(basis.frequencies), 1, 1))
        if self.system.start.filling:
            self.mu = self._find_mu(levels)
        return self._green_at(self.mu, levels)

    def __call__(self, green: np.ndarray, field: np.ndarray | float = 0.0) -> np.ndarray:
        system, basis, self.stable = self.system, self._basis, True
        self._times.scales[:], self._times.phonon_scales[:] = self.strength**2, self.strength
        given = as_kinds(at_time_zero(green, FERMION))
        mixed = self._self_energy.of_values(given, self._times, self._screen, self._dress)[
            :, 0, : basis.size
        ]
        sigma = transformed(basis.to_fermionic, from_time_zero(mixed, FERMION))
        static = self.strength * system.kspace.static_field(self.density(green))
        return self.green_in(system.kspace.undriven + static + field, sigma)

    def guess(self, field: np.ndarray) -> np.ndarray:
        kspace = self.system.kspace
        static = self.strength * kspace.static_field(kspace.uncorrelated_density)
        return self.green_in(kspace.undriven + static + field, 0.0)

    def is_physical(self, green: np.ndarray) -> bool:
        self(green)
        highest = green.diagonal(0, 2, 3).real.max(initial=0) if self.stable else np.inf
        return largest(highest, self.momenta.comm) < _ACAUSAL


def solve_equilibrium(
    system: System, basis: Basis, progress: Callable[[float], None], comm: Communicator
) -> Equilibrium:
    iterate = _Iteration(system, basis, comm)
    green, instability = find_fixed_point(iterate, progress)
    screened = (
        iterate.pairs.whole(iterate.screened) if screened_momenta(system) else iterate.screened
    )
    bosons = screened, iterate.phonons, iterate.polarisation
    return Equilibrium(basis, iterate.mu, iterate.momenta.whole(green), *bosons, instability)
