"""The exact solver, against dense matrices in the whole Fock space and against closed forms."""

from contextlib import nullcontext
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from kbesolver import (
    Drive,
    Hopping,
    Interaction,
    Lattice,
    Lead,
    ModelError,
    Start,
    System,
    Waveform,
)
from kbesolver.methods import method_for
from kbesolver.solver import Solver
from solving import PULSE, lines, solve_any

ONSITE, PLACES, U, V, FAR_V = [0.3, -0.2], [0, 0.35], [1.1, 0.6], 0.4, -0.25
BONDS = [Hopping(0, 1, (0,), -0.7 + 0.2j), Hopping(1, 0, (1,), -0.5), Hopping(0, 0, (1,), 0.2j)]
KICK, SHIFT, DT, POINTS = np.array([[0.5, 0.3j], [-0.3j, -0.2]]), 0.3, 0.05, 41
QUENCH = Waveform("gaussian", 0.5, 1.0, 0.3)


def ring_of_two_cells(start):
    lattice = Lattice((2,), ONSITE, BONDS, 2, [SHIFT], PLACES)
    interaction = Interaction(U, [[0, V], [V, 0]], "exact", [Hopping(1, 0, (1,), FAR_V)])
    drives = [Drive("peierls", PULSE, direction=[1]), Drive("interaction", QUENCH)]
    return System(lattice, interaction, start, [*drives, Drive("dipole", Waveform("delta"), KICK)])


def by_brute_force(start):
    """G^< and G^> at (t, t') = (2, 0.5) as (k, n, n), and the energy and double occupancy at 2."""
    string, lower, unit = np.diag([1, -1]), np.array([[0, 1], [0, 0]]), np.eye(2)
    flat = [reduce(np.kron, [string] * i + [lower] + [unit] * (7 - i)) for i in range(8)]
    c = np.reshape(flat, (2, 2, 2, 256, 256))  # spin, cell, orbital
    n = np.einsum("sraji,sraji->srai", c, c)

    def hop(cell, a, other, b):
        return sum(c[s, cell, a].T @ c[s, other % 2, b] for s in (0, 1))

    hops = [
        (value * np.exp(2j * np.pi * SHIFT * ((cell + step) // 2)) * hop(cell, a, cell + step, b),
         step + PLACES[b] - PLACES[a])
        for a, b, (step,), value in BONDS
        for cell in (0, 1)
    ]  # fmt: skip
    total = n.sum(axis=0)
    doubles = (n[0] * n[1]).sum(axis=0)
    pairs = U @ doubles + (total[:, 1] * (V * total[:, 0] + FAR_V * total[::-1, 0])).sum(axis=0)

    def hamiltonian(potential=0.0, strength=1.0):
        half = sum(np.exp(1j * potential * span) * term for term, span in hops)
        return half + half.conj().T + np.diag(ONSITE @ total.sum(axis=0) + strength * pairs)

    def at(t):
        return hamiltonian(PULSE.at([t])[0][0], 1 + QUENCH.at([t])[0][0])

    first = hamiltonian(0, start.state == "thermal") - start.mu * np.diag(total.sum(axis=(0, 1)))
    rho = expm(-start.beta * first)
    phases = np.exp(1j * PULSE.at([0.0])[0][0] * (np.array(PLACES) - np.array(PLACES)[:, None]))
    kick = sum((KICK * phases)[a, b] * hop(r, a, r, b) for r, a, b in np.ndindex(2, 2, 2))
    evolution = solve_ivp(
        lambda t, u: -1j * (at(t) @ u.reshape(256, 256)).ravel(),
        (0, 2), expm(-1j * kick).ravel(), "DOP853", [0.5, 2], rtol=1e-9, atol=1e-9,
    ).y.T.reshape(2, 256, 256)  # fmt: skip
    rho /= rho.trace()
    waves = np.exp(-1j * np.pi * np.outer(np.arange(2) + SHIFT, range(2))) / np.sqrt(2)
    early, late = (u.conj().T @ np.tensordot(waves, c[0], 1) @ u for u in evolution)
    lesser = 1j * np.einsum("kaij,kbij->kab", late @ rho, early.conj())
    greater = -1j * np.einsum("kaij,kbij->kab", rho @ late, early.conj())
    last = evolution[1] @ rho @ evolution[1].conj().T
    return lesser, greater, np.trace(last @ at(2)).real / 2, doubles @ last.diagonal().real / 2


@pytest.mark.parametrize("state", ["uncorrelated", "thermal"])
def test_a_driven_ring_is_that_of_dense_matrices(state):
    start = Start(1.5, 0.4, state=state)
    solver = solve_any(ring_of_two_cells(start), DT, DT * (POINTS - 1))
    lesser, greater, energy, doubles = by_brute_force(start)
    for kind, expected in enumerate([lesser, greater]):
        assert lines(solver, kind)[solver.system.unfolding, 10, 30] == pytest.approx(
            expected, abs=2e-6
        )
    seen = solver.observables()
    assert seen.energy[-1] == pytest.approx(energy, abs=2e-6) and seen.energy_drift < 1e-5
    assert seen.double_occupancy[-1] == pytest.approx(doubles, abs=2e-6)


def chain(sites, U, start):
    bonds = [Hopping(a, a + 1, (), -1 + 0.03 * a) for a in range(sites - 1)]
    lattice = Lattice((), np.linspace(-0.3, 0.5, sites).tolist(), bonds, 2)
    tilt = Drive("dipole", PULSE, np.diag(np.arange(sites) / sites))
    return System(lattice, Interaction(U, self_energy="exact"), start, [tilt])


def test_a_growing_basis_gives_the_free_green_function_of_a_large_sector():
    system = chain(6, 1e-12, Start(filling=0.5))
    free = replace(system, interaction=Interaction(self_energy="none"))
    ours, theirs = (solve_any(one, 0.05, 5) for one in (system, free))
    for kind in (0, 1):
        assert np.abs(lines(ours, kind) - lines(theirs, kind)).max() < 1e-6


def test_the_hubbard_atom_has_its_two_poles():
    start = Start(2, filling=0.35, state="thermal")
    solver = solve_any(
        System(Lattice((), [0.4], spin=2), Interaction(3, 0, "exact"), start), 0.1, 4
    )
    t, retarded = 0.1 * np.arange(41), (lines(solver, 1) - lines(solver, 0))[0, 0, :, 0, 0]
    assert retarded == pytest.approx(-1j * np.exp(-0.4j * t) * (0.65 + 0.35 * np.exp(-3j * t)))


@pytest.mark.parametrize(
    ("sites", "start", "cause"),
    [
        (10, Start(filling=0.5), ""),
        (6, Start(1, state="thermal"), ""),
        (12, Start(filling=0.5), "8.54e\\+05 many-body states"),
        (7, Start(1), "a mixed start"),
        (40, Start(filling=0.5), "80 spin orbitals"),
    ],
)
def test_a_large_model_is_refused_by_its_size(sites, start, cause):
    method = method_for(chain(sites, 1, start))
    with pytest.raises(ModelError, match=cause) if cause else nullcontext():
        method.require_in_reach()


def test_what_has_no_exact_meaning_is_refused():
    system = chain(2, 1, Start(1))
    with pytest.raises(ModelError, match="has a bath"):
        replace(system, terms=[Lead(0.3)])
    with pytest.raises(ModelError, match="is an approximation"):
        Interaction(1, self_energy="exact", local=True)
    with pytest.raises(ModelError, match="method_for"):
        Solver(system, None, 0.1, 10)
