"""Independent answers: exact diagonalisation, and free electrons in Cartesian space."""

from functools import reduce
from itertools import product

import numpy as np
from scipy.integrate import solve_ivp


def fermi(energies, beta, mu):
    return 0.5 - 0.5 * np.tanh(beta * (energies - mu) / 2)


def exact_double_occupancy(h, U, V, beta, mu, times, thermal=False, scale=1.0):
    """Of a cluster with spin, as (t, site). The interaction is `scale` times its own for t > 0."""
    size, lower, sign = len(h), np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
    c = [
        reduce(np.kron, [sign] * j + [lower] + [np.eye(2)] * (2 * size - 1 - j))
        for j in range(2 * size)
    ]
    n, pairs = [one.T @ one for one in c], list(product(range(size), repeat=2))
    doubles = [n[a] @ n[a + size] for a in range(size)]
    bare = sum(h[a][b] * c[a + s].T @ c[b + s] for a, b in pairs for s in (0, size))
    interaction = sum(u * d for u, d in zip(U, doubles, strict=True))
    for a, b in pairs:
        interaction = interaction + V[a][b] / 2 * (n[a] + n[a + size]) @ (n[b] + n[b + size])
    levels, states = np.linalg.eigh(bare + thermal * interaction - mu * sum(n))
    rho = (states * np.exp(-beta * levels)) @ states.conj().T / np.exp(-beta * levels).sum()
    levels, states = np.linalg.eigh(bare + scale * interaction)
    turns = [(states * np.exp(-1j * levels * t)) @ states.conj().T for t in times]
    return np.array([[np.trace(u @ rho @ u.conj().T @ d).real for d in doubles] for u in turns])


def bond(a, b, value, *cell):
    value = complex(value)
    return {"a": a, "b": b, "cell": list(cell), "value": [value.real, value.imag]}


# No symmetry at all: oblique, with positions, complex bonds and a shifted grid.
OBLIQUE = {
    "grid": [4, 3],
    "shift": [0.2, 0],
    "vectors": [[1.3, 0.2], [0.4, 0.9]],
    "orbitals": ["s", "p"],
    "spin": 2,
    "onsite": [-0.4, 0.5],
    "positions": [[0.1, 0], [0.45, 0.3]],
    "hoppings": [
        bond(0, 1, -0.8, 0, 0),
        bond(1, 0, -0.5 + 0.2j, 1, 0),
        bond(1, 0, -0.4, 0, 1),
        bond(0, 0, 0.15 - 0.1j, 1, 0),
        bond(1, 1, -0.2, 1, -1),
    ],
}


class FreeLattice:
    """From a config's [lattice]. Its phases hold the Cartesian positions, unlike the solver's."""

    def __init__(self, lattice, beta, mu):
        self.vectors, self.spin = np.array(lattice["vectors"], float), lattice["spin"]
        self.volume, self.onsite = abs(np.linalg.det(self.vectors)), lattice["onsite"]
        grid, positions = lattice["grid"], np.array(lattice["positions"])
        steps = np.array(list(np.ndindex(*grid))) + lattice.get("shift", 0)
        self.momenta = 2 * np.pi * steps / grid @ np.linalg.inv(self.vectors).T
        self.bonds = [
            (a, b, complex(*value), (cell + positions[b] - positions[a]) @ self.vectors)
            for a, b, cell, value in map(dict.values, lattice["hoppings"])
        ]
        self.levels, self.states = np.linalg.eigh(self.h())
        self.filled = fermi(self.levels, beta, mu)
        self.density = self.states * self.filled[:, None] @ self.states.conj().swapaxes(1, 2)

    def h(self, potential=0, along=()):
        """h(k + A), or its derivative along each of these vectors."""
        h = np.zeros((len(self.momenta), len(self.onsite), len(self.onsite)), complex)
        for a, b, value, span in self.bonds:
            factor = np.prod([1j * span @ vector for vector in along])
            h[:, a, b] += factor * value * np.exp(1j * (self.momenta + potential) @ span)
        return h + h.conj().swapaxes(1, 2) + (0 if along else np.diag(self.onsite))

    def mean(self, operator, density):
        return self.spin * np.einsum("kab,kba->", operator, density).real / len(density)

    def current(self, potential, density):
        return [-self.mean(self.h(potential, [axis]), density) for axis in np.eye(len(potential))]

    def kubo(self, z, current, field):
        """sigma at the complex frequencies z, for the unit vectors of the current and the field."""
        left, right = (
            self.states.conj().swapaxes(1, 2) @ self.h(along=[axis]) @ self.states
            for axis in (current, field)
        )
        gaps, weights = (x[:, :, None] - x[:, None] for x in (self.levels, self.filled))
        bubble = (weights * left * right.swapaxes(1, 2) / np.add.outer(z, gaps)).sum(axis=(1, 2, 3))
        diamagnetic = self.mean(self.h(along=[current, field]), self.density)
        return 1j * (self.spin * bubble / len(gaps) + diamagnetic) / (z * self.volume)

    def propagators(self, times, potential, added=lambda t, density: 0):
        """As (t, k, n, n), under the Cartesian A(t), with `added` to h."""

        def change(t, flat):
            turn = flat.reshape(self.density.shape)
            return (-1j * (self.h(potential(t)) + added(t, self.evolved(turn))) @ turn).ravel()

        first = (np.eye(len(self.onsite)) + 0 * self.density).ravel()
        solved = solve_ivp(change, times[[0, -1]], first, "DOP853", times, rtol=1e-10, atol=1e-12)
        return solved.y.T.reshape(-1, *self.density.shape)

    def evolved(self, propagators):
        return propagators @ self.density @ propagators.conj().swapaxes(-1, -2)
