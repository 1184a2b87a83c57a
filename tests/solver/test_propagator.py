"""The propagator against an ODE solver, the two-time solver and conservation laws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kbesolver import (
    DivergenceError,
    Drive,
    Hopping,
    Interaction,
    Lattice,
    ModelError,
    Start,
    System,
    Waveform,
)
from kbesolver.propagator import Propagator
from kbesolver.solver import Solver
from kbesolver.stacks import by_entry, product

POSITIONS = np.array([[0.1, 0.0], [0.4, 0.3]])
BONDS = [
    Hopping(0, 1, (0, 0), -1 + 0.2j),
    Hopping(1, 0, (1, 0), -0.7),
    Hopping(1, 0, (0, 1), -0.9),
    Hopping(0, 0, (1, 1), 0.15j),
]
PULSE = Waveform("gaussian", 0.7, center=1.5, width=0.6, frequency=2)
DIRECTION, U, V = np.array([1, 0.4]), np.array([1.0, 1.6]), 0.5


def model(grid=(3, 2), **changes):
    parts = {
        "lattice": Lattice(grid, [0.3, -0.5], BONDS, 2, (0.2, 0), POSITIONS),
        "interaction": Interaction(U, [[0, V], [V, 0]], "hartree-fock"),
        "start": Start(beta=3, filling=0.4),
        "drives": [
            Drive("peierls", PULSE, direction=DIRECTION),
            Drive("interaction", Waveform("ramp", 0.5, center=2, width=4)),
        ],
    }
    return System(**parts | changes)


def solved(system, dt, points, kind=Propagator):
    solver = kind(system, dt, points) if kind is Propagator else kind(system, None, dt, points)
    solver.begin()
    while solver.points < points:
        solver.step()
    return solver


def by_hand(system, rho, end):
    """U(end, 0) at every k, from the Hamiltonian as it is written above."""
    momenta = system.lattice.momenta

    def rate(t, values):
        turn, now = values.reshape(rho.shape), np.array([t])
        mean = (turn @ rho @ turn.conj().swapaxes(1, 2)).mean(axis=0)
        h, field = np.zeros_like(rho), PULSE.at(now)[0][0] * DIRECTION
        for a, b, cell, value in BONDS:
            span = np.array(cell) + POSITIONS[b] - POSITIONS[a]
            h[:, a, b] += value * np.exp(2j * np.pi * momenta @ cell + 1j * field @ span)
        n = mean.diagonal().real
        sigma = np.diag(U * n + 2 * V * n[::-1]) - V * mean * (1 - np.eye(2))
        h = h + h.conj().swapaxes(1, 2) + np.diag([0.3, -0.5])
        return (-1j * (h + (1 + system.drives[1].waveform.at(now)[0]) * sigma) @ turn).ravel()

    first = np.broadcast_to(np.eye(2, dtype=complex), rho.shape).ravel()
    found = solve_ivp(rate, (0, end), first, "DOP853", rtol=1e-12, atol=1e-13)
    return found.y[:, -1].reshape(rho.shape)


@pytest.mark.parametrize(
    "quench",
    [
        Waveform("ramp", 0.5, center=2, width=4),
        Waveform("ramp", 0.5, center=1.3, width=2.26),
        Waveform("table", times=[0.43, 1.27, 2.51], values=[0, 0.3, 0.5]),
    ],
    ids=["smooth", "a ramp that ends inside a step", "a table with kinks inside steps"],
)
def test_the_states_follow_the_hartree_fock_equation_to_sixth_order(quench):
    system = model(recentre=False, drives=[model().drives[0], Drive("interaction", quench)])
    exact, errors = by_hand(system, system.initial_density, 4), []
    for steps in (20, 40):
        states = solved(system, 4 / steps, steps + 1).states
        errors.append(np.abs(states[:, -1] @ states[:, 0].conj().swapaxes(1, 2) - exact).max())
    assert errors[1] < 2e-7
    assert 50 < errors[0] / errors[1] < 80


@pytest.mark.parametrize("state", ["uncorrelated", "thermal"])
def test_it_measures_what_the_two_time_solver_does(state):
    kick = Drive("dipole", Waveform("delta", 0.3), matrix=[[0.2, 1j], [-1j, 0]])
    far = Interaction(U, 0, "hartree-fock", [Hopping(0, 1, (1, 0), 0.4)])
    system = model(start=Start(3, filling=0.4, state=state), interaction=far)
    system = replace(system, drives=[*system.drives, kick])
    mine, other = (solved(system, 0.025, 121, kind) for kind in (Propagator, Solver))
    for name in ("occupations", "energy", "work", "current", "double_occupancy"):
        found, expected = (getattr(one.observables(), name) for one in (mine, other))
        assert np.abs(found - expected).max() < 1e-7, name
    if state == "thermal":
        assert mine.equilibrium.mu == pytest.approx(other.equilibrium.mu, abs=1e-8)


def test_a_coarse_step_keeps_the_particles_and_the_states_orthonormal():
    solver = solved(model((15, 14)), 0.4, 60)
    last = solver.states[:, -1]
    assert np.abs(last.conj().swapaxes(1, 2) @ last - np.eye(2)).max() < 1e-12
    assert solver.observables().number_drift < 1e-12


def test_an_equilibrium_stays_still_at_any_step():
    system = model(start=Start(3, filling=0.4, state="thermal"), drives=[])
    assert np.ptp(solved(system, 1.5, 50).observables().occupations, axis=0).max() < 1e-11


def test_mu_lies_where_the_tails_of_a_cold_gap_balance():
    levels, beta = np.array([[-1.0, 2.0, 2.0]]), 400
    found = Start(beta, filling=1 / 3).chemical_potential(levels, np.ones(1))
    assert found == pytest.approx(0.5 - np.log(2) / (2 * beta), abs=1e-5)


def test_what_it_cannot_solve_is_refused():
    with pytest.raises(ModelError, match="has a self-energy with a memory"):
        Propagator(model(interaction=Interaction(U)), 0.1, 10)
    violent = Drive("dipole", Waveform("ramp", 100, center=0.2), matrix=[[0, 1], [1, 0]])
    with pytest.raises(DivergenceError, match="dt is too large"):
        solved(model(drives=[violent]), 0.2, 10)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_the_product_of_stacks_is_that_of_matrices(size):
    left, right = np.random.default_rng(1).normal(size=(2, 300, size, 2 * size)).view(complex)
    both = by_entry(np.array([left, right]))
    assert np.allclose(product(both, right), [left @ right, right @ right], rtol=0, atol=1e-13)
