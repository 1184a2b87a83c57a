"""The occupations of the bands, as opposed to those of the orbitals.

A band is an eigenstate of h(k + A(t)), counted from the lowest. After a thermal start h includes
the Hartree-Fock field and that of displaced phonons. Dipole drives are left out: they
move particles between the bands.
"""

import numpy as np

from kbesolver import System
from kbesolver.observables import Densities, time_blocks
from kbesolver.stacks import product

_DEGENERATE = 1e-9  # levels this close share their occupation, as no basis is singled out
_DIGITS = 13  # of A; the foot of a pulse then counts as no field


def orbitals_as_bands(system: System, first_density: np.ndarray) -> np.ndarray | None:
    """If nothing mixes the orbitals, each is a band: their order by mean energy. Else None."""
    bonds, apart = system.lattice.bonds, 1 - np.eye(system.orbitals)
    fock = apart * system.kspace.static_field(first_density) * system.thermal
    if (
        system.lattice.has_holes
        or bonds.values[bonds.a != bonds.b].any()
        or np.abs(fock).max() > _DEGENERATE
    ):
        return None
    return np.argsort(
        system.kspace.weights @ system.frame.static_hamiltonian.diagonal(0, 1, 2).real,
        kind="stable",
    )


def _projected_on_two(h: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """By their Bloch vectors, which is ten times as fast as LAPACK."""
    split, imbalance = ((m[..., 0, 0] - m[..., 1, 1]).real for m in (h, rho))
    gap = np.hypot(split, 2 * np.abs(h[..., 0, 1]))
    along = split * imbalance + 4 * (h[..., 0, 1] * rho[..., 1, 0]).real
    along = np.where(gap < _DEGENERATE, 0, along / np.maximum(gap, _DEGENERATE))
    total = (rho[..., 0, 0] + rho[..., 1, 1]).real
    return np.stack([total - along, total + along], axis=-1) / 2


def projected(hamiltonian: np.ndarray, density: np.ndarray) -> np.ndarray:
    """The occupations of the eigenstates as (..., n), from two matrices as (..., n, n)."""
    if hamiltonian.shape[-1] == 2:
        return _projected_on_two(hamiltonian, density)
    levels, states = np.linalg.eigh(hamiltonian)
    filled = (states.conj() * product(density, states)).sum(axis=-2).real
    alike = np.abs(levels[..., :, None] - levels[..., None, :]) < _DEGENERATE
    return np.asarray((alike * filled[..., None, :]).sum(axis=-1) / alike.sum(axis=-1))


def band_occupations(
    system: System,
    times: np.ndarray,
    density: Densities,
    order: np.ndarray | None,
    displacements: np.ndarray | None = None,
) -> np.ndarray:
    """As (t, distinct k, band), from rho and the phonons' <X> at these times.

    `order` is that of `orbitals_as_bands`.
    """
    fields = system.fields(times)[0]
    result = np.empty(density.shape[:3])
    for some in time_blocks(len(times), system.kspace.bare.size):
        rho = density[some]
        if order is not None:
            result[some] = rho.diagonal(0, 2, 3).real[..., order]
            continue
        potentials, which = np.unique(
            fields.potential[some].round(_DIGITS), axis=0, return_inverse=True
        )
        own = system.kspace.hamiltonian if system.thermal else system.kspace.hamiltonian.given
        hamiltonian = np.array([own.matrices(potential) for potential in potentials])
        hamiltonian = hamiltonian[which.ravel()] if len(potentials) > 1 else hamiltonian
        if system.thermal:
            strengths = 1 + fields.interaction[some, None, None, None]
            hamiltonian = hamiltonian + strengths * system.kspace.mean_field.of(rho)
        if system.thermal and displacements is not None:
            shifts = (1 + fields.phonon[some, None]) * displacements[some]
            hamiltonian = hamiltonian + system.modes.field(shifts, fields.potential[some])[:, None]
        result[some] = projected(hamiltonian, rho)
    return result
