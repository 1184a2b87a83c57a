"""The start as many-body states, each scaled by the root of its probability."""

from collections.abc import Callable
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from kbesolver.methods.exact.sectors import Hamiltonian, Sector
from kbesolver.methods.exact.spin_orbitals import Numbers, SpinOrbitals
from kbesolver.model import System
from kbesolver.thermal.mixing import chemical_potential

_LEFT_OUT = 1e-10  # the summed probability of the rarest states
Sectors = Callable[[Numbers], Sector]


class Ensemble(NamedTuple):
    """`states` are columns. `mu` is None unless the start is thermal, which is always stable."""

    states: dict[Numbers, np.ndarray]
    mu: float | None = None
    instability: None = None


def _least_kept(probabilities: list[np.ndarray]) -> float:
    ascending = np.sort(np.concatenate(probabilities))
    return float(ascending[np.searchsorted(np.cumsum(ascending), _LEFT_OUT)])


def _eigenstates(sector: Sector, matrix: np.ndarray, electrons: np.ndarray) -> list[np.ndarray]:
    """The energies and the states. Each has a sharp number of electrons, as mu needs."""
    energies, states = np.zeros(len(sector)), np.zeros_like(matrix)
    for count in np.unique(electrons):
        own = np.flatnonzero(electrons == count)
        energies[own], states[np.ix_(own, own)] = np.linalg.eigh(matrix[np.ix_(own, own)])
    return [energies, states]


def _thermal(system: System, orbitals: SpinOrbitals, sectors: Sectors) -> Ensemble:
    start, charges = system.start, system.lattice.charges[orbitals.indices]
    assert start.beta is not None
    beta, taken_off = start.beta, system.lattice.has_holes * start.mu
    hamiltonian = Hamiltonian.of(orbitals, orbitals.in_real_space(system.kspace.undriven), 1.0)
    spectra = {}
    for numbers in orbitals.start_sectors():
        sector = sectors(numbers)
        own = sector.filled @ charges
        spectra[numbers] = own, *_eigenstates(sector, sector.matrix(hamiltonian).toarray(), own)
    electrons, energies = (
        np.concatenate([one[part] for one in spectra.values()]) for part in (0, 1)
    )

    def probabilities(mu: float) -> np.ndarray:
        return special.softmax(-beta * (energies - (mu - taken_off) * electrons))

    def excess(mu: float) -> float:
        return float(probabilities(mu) @ electrons / len(charges) - (start.filling or 0))

    mu = start.mu
    if start.filling is not None:
        mu = chemical_potential(excess, taken_off, np.ptp(energies) + 1 / beta)
    ends = np.cumsum([len(one[0]) for one in spectra.values()])
    by_sector = np.split(probabilities(mu), ends[:-1])
    least, states = _least_kept(by_sector), {}
    for (numbers, (_, _, own)), p in zip(spectra.items(), by_sector, strict=True):
        states[numbers] = own[:, p >= least] * np.sqrt(p[p >= least])
    return Ensemble(states, mu)


def _configurations(filled: np.ndarray, count: int) -> list[tuple[list[int], float]]:
    """The sets of so many natural orbitals that can be occupied, with their probabilities."""
    full, partly = np.flatnonzero(filled == 1), np.flatnonzero((filled > 0) & (filled < 1))
    sets = [
        [*full.tolist(), *chosen] for chosen in combinations(partly.tolist(), count - len(full))
    ]
    return [(taken, filled[taken].prod() * np.delete(1 - filled, taken).prod()) for taken in sets]


def _uncorrelated(orbitals: SpinOrbitals, sectors: Sectors) -> Ensemble:
    """A mixture of Slater determinants."""
    natural = linalg.block_diag(*(states for _, states in orbitals.natural_orbitals))
    mixtures = {}
    for numbers in orbitals.start_sectors():
        species = zip(orbitals.species, orbitals.natural_orbitals, numbers, strict=True)
        choices = [
            [([own.start + i for i in taken], p) for taken, p in _configurations(filled, count)]
            for own, (filled, _), count in species
        ]
        mixtures[numbers] = [
            ([i for taken, _ in choice for i in taken], np.prod([p for _, p in choice]))
            for choice in product(*choices)
        ]
    least, states = _least_kept([np.array([p for _, p in own]) for own in mixtures.values()]), {}
    for numbers, mixture in mixtures.items():
        if kept := [(taken, p) for taken, p in mixture if p >= least]:
            occupied = sectors(numbers).occupied
            rows = np.nonzero(occupied)[1].reshape(len(occupied), sum(numbers))
            columns = [np.sqrt(p) * np.linalg.det(natural[:, taken][rows]) for taken, p in kept]
            states[numbers] = np.column_stack(columns).astype(complex)
    return Ensemble(states)


def ensemble_of(system: System, orbitals: SpinOrbitals, sectors: Sectors) -> Ensemble:
    """At t = 0, before any kick."""
    if system.thermal:
        return _thermal(system, orbitals, sectors)
    return _uncorrelated(orbitals, sectors)
