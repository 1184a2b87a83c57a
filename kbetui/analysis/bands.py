"""The occupations of the bands, as opposed to those of the orbitals.

A band is an eigenstate of h(k + A(t)), counted from the lowest. After a thermal start h includes
the Hartree-Fock field. Dipole drives are left out: they move particles between the bands.
"""

from __future__ import annotations

import numpy as np

from kbesolver import System

_DEGENERATE = 1e-9  # levels this close share their occupation, as no basis is singled out
_ENTRIES_AT_ONCE = 1 << 20


def orbitals_as_bands(system: System, first_density: np.ndarray) -> np.ndarray | None:
    """If nothing mixes the orbitals, each is a band: their order by mean energy. Else None."""
    bonds, apart = system.lattice.bonds, 1 - np.eye(system.orbitals)
    fock = apart * system.mean_field.of(first_density) * system.thermal
    if bonds.values[bonds.a != bonds.b].any() or np.abs(fock).max() > _DEGENERATE:
        return None
    return np.argsort(
        system.weights @ system.static_hamiltonian.diagonal(0, 1, 2).real, kind="stable"
    )


def projected(hamiltonian: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The occupations of the eigenstates as (..., n), from two matrices as (..., n, n)."""
    levels, states = np.linalg.eigh(hamiltonian)
    filled = (states.conj() * (density @ states)).sum(axis=-2).real
    alike = np.abs(levels[..., :, None] - levels[..., None, :]) < _DEGENERATE
    return np.asarray((alike * filled[..., None, :]).sum(axis=-1) / alike.sum(axis=-1))


def band_occupations(system: System, times: np.ndarray, density: np.ndarray) -> np.ndarray:
    """As (t, distinct k, band), from rho at these times, of which the first is 0."""
    if (order := orbitals_as_bands(system, density[0])) is not None:
        return np.asarray(density.diagonal(0, 2, 3).real[..., order])
    fields, parts = system.fields(times)[0], []
    count = max(_ENTRIES_AT_ONCE // density[0].size, 1)
    for first in range(0, len(times), count):
        some = slice(first, first + count)
        potentials, which = np.unique(fields.potential[some], axis=0, return_inverse=True)
        own = system.hamiltonian if system.thermal else system.hamiltonian.given
        hamiltonian = np.array([own.matrices(potential) for potential in potentials])
        hamiltonian = hamiltonian[which.ravel()] if len(potentials) > 1 else hamiltonian
        if system.thermal:
            strengths = 1 + fields.interaction[some, None, None, None]
            hamiltonian = hamiltonian + strengths * system.mean_field.of(density[some])
        parts.append(projected(hamiltonian, density[some]))
    return np.concatenate(parts)
