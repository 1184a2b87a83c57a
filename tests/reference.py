"""Independent answers: exact diagonalisation, and free electrons in Cartesian space."""

from functools import reduce
from itertools import product

import numpy as np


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
