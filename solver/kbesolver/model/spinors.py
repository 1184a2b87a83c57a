"""Models whose G has an index for the spin, written as spinless ones of twice the orbitals.

resolved   2 a is c_a,up and 2 a + 1 is c_a,down
nambu      2 a is c_a,up and 2 a + 1 is c+_a,down, a *hole*, whose charge is -1
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kbesolver.model.drives import Drive
from kbesolver.model.lattice import Hopping, Lattice


def lifted(lattice: Lattice, matrix: np.ndarray) -> np.ndarray:
    """A one-particle operator of both spins, as (..., n, n), in the indices of a `doubled` G."""
    if not lattice.spinors:
        return matrix
    result = np.zeros((*matrix.shape[:-2], lattice.orbitals, lattice.orbitals), matrix.dtype)
    result[..., ::2, ::2] = matrix
    result[..., 1::2, 1::2] = -matrix.conj() if lattice.has_holes else matrix
    return result


def _both_spins(bonds: Sequence[Any], holes: bool) -> list[Hopping]:
    doubled = []
    for a, b, cell, value in bonds:
        other = -np.conj(value) if holes else value
        doubled += [Hopping(2 * a, 2 * b, cell, value), Hopping(2 * a + 1, 2 * b + 1, cell, other)]
    return doubled


def merged(bonds: Sequence[Any]) -> list[Hopping]:
    """Each bond once, of those that may repeat one another or a partner."""
    values: dict[tuple[int, int, tuple[int, ...]], Any] = {}
    for a, b, cell, value in bonds:
        value = np.array([*value, 0, 0][:3]) if np.ndim(value) else value
        bond, partner = (a, b, tuple(cell)), (b, a, tuple(-step for step in cell))
        if partner in values and partner != bond:
            bond, value = partner, np.conj(value)
        values[bond] = values.get(bond, 0) + value
    return [Hopping(*bond, value) for bond, value in values.items()]


def doubled(lattice: Lattice, mu: float) -> Lattice:
    """For a lattice whose spin is "resolved", or "nambu", which has H - `mu` N."""
    holes = lattice.spin == "nambu"
    onsite = np.outer(np.array(lattice.onsite) - holes * mu, [1, -1 if holes else 1]).ravel()
    hoppings = []
    for term in merged([*_both_spins(lattice.hoppings, holes), *lattice.spin_terms]):
        if term.a == term.b and not any(term.cell):
            onsite[term.a] += term.value.real
        else:
            hoppings.append(term)
    return replace(
        lattice,
        onsite=onsite.tolist(),
        hoppings=hoppings,
        spin=1,
        positions=None if lattice.positions is None else np.repeat(lattice.positions, 2, axis=0),
        dipoles=merged([*_both_spins(lattice.dipoles, holes), *lattice.spin_dipoles]),
        spin_terms=(),
        spin_dipoles=(),
        spinors=lattice.spin,  # type: ignore[arg-type]
    )


def lifted_drive(lattice: Lattice, drive: Drive) -> Drive:
    """For a `doubled` lattice. A dipole's matrix may be in the indices of G already."""
    if np.shape(drive.matrix) == (lattice.sites,) * 2:
        return replace(drive, matrix=lifted(lattice, np.asarray(drive.matrix)))
    return drive


def lifted_couplings(lattice: Lattice, couplings: np.ndarray) -> np.ndarray:
    """w as (n, n), with U on its diagonal, in the indices of a `doubled` G."""
    if not lattice.spinors:
        return couplings
    result = np.kron(couplings, np.ones((2, 2))) * np.outer(lattice.charges, lattice.charges)
    np.fill_diagonal(result, 0)
    return np.asarray(result)


def lifted_pairs(lattice: Lattice, pairs: Sequence[Hopping]) -> Sequence[Hopping]:
    """V between cells, in the indices of a `doubled` G."""
    if not lattice.spinors:
        return pairs
    charges = lattice.charges
    return [
        Hopping(2 * a + s, 2 * b + r, cell, charges[s] * charges[r] * value)
        for a, b, cell, value in pairs
        for s, r in np.ndindex(2, 2)
    ]
