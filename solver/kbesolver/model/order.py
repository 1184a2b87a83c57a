"""The common kinds of order: the parameter of each, and the field that seeds it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from kbesolver.model.lattice import Lattice
from kbesolver.model.spinors import lifted
from kbesolver.model.terms import TermPhysics

Order = Literal[
    "ferromagnet", "antiferromagnet", "superconductor", "charge-density-wave", "excitonic"
]
NEEDS = {
    "ferromagnet": "spinors, and a Bethe lattice that does not swap them",
    "antiferromagnet": "spinors, and a cell with two sublattices or a Bethe lattice that swaps",
    "superconductor": 'lattice.spin = "nambu"',
    "charge-density-wave": "a cell with two sublattices",
    "excitonic": "a V between two orbitals of a cell, and no Nambu form",
}
_ALIKE = 0.95  # the cosine between two fields that seed the same order
_ON_A_SUBLATTICE = 1e-6


def _sublattices(lattice: Lattice, terms: Sequence[TermPhysics]) -> np.ndarray | None:
    """1 or -1 for each site, so that the strongest hoppings join unlike ones."""
    bonds, per_site = lattice.bonds, lattice.orbitals // lattice.sites
    links = np.zeros((lattice.sites, lattice.sites))
    np.maximum.at(links, (bonds.a // per_site, bonds.b // per_site), np.abs(bonds.values))
    links += sum(np.abs(term.hoppings(lattice)) for term in terms)
    np.fill_diagonal(links, 0)
    lowest = np.linalg.eigh(links)[1][:, 0]
    if not links.any() or np.abs(lowest).min() < _ON_A_SUBLATTICE:
        return None
    return np.asarray(np.sign(lowest * lowest[0]))


def order_parameters(
    lattice: Lattice, V: np.ndarray, terms: Sequence[TermPhysics]
) -> dict[str, np.ndarray]:
    """The order parameters that the model can have, each as the w of sum_ab w_ab (rho - holes)_ab.

    `V` is the interaction between the sites of a cell, as (site, site).
    """
    sites, signs, found = lattice.sites, _sublattices(lattice, terms), {}
    if lattice.spinors:
        moment = np.diag(lattice.charges[:2] * [1, -1]) / sites
        if any(term.swaps_spins for term in terms):
            found["antiferromagnet"] = np.kron(np.eye(sites), moment)
        else:
            found["ferromagnet"] = np.kron(np.eye(sites), moment)
            if signs is not None:
                found["antiferromagnet"] = np.kron(np.diag(signs), moment)
    if lattice.has_holes:
        found["superconductor"] = np.kron(np.eye(sites), [[0, 1], [0, 0]]) / sites
    if signs is not None:
        shares = signs / np.where(signs > 0, (signs > 0).sum(), (signs < 0).sum())
        found["charge-density-wave"] = lattice.degeneracy * lifted(lattice, np.diag(shares))
    if (pairs := np.triu(V, 1) != 0).any() and not lattice.has_holes:
        coherences = lifted(lattice, pairs.astype(float))
        found["excitonic"] = coherences / coherences.sum()
    return found


def field_for(weights: np.ndarray) -> np.ndarray:
    """The field that makes this order parameter positive. Its largest entry has the size 1."""
    field = -(weights.conj() + weights.T)
    return np.asarray(field / np.abs(field).max())


def name_of(field: np.ndarray, parameters: dict[str, np.ndarray]) -> str | None:
    """The name of the order that this field seeds, with either sign."""
    for name, weights in parameters.items():
        own = field_for(weights)
        if abs(np.vdot(own, field)) > _ALIKE * np.linalg.norm(own) * np.linalg.norm(field):
            return name
    return None
