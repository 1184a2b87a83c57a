"""Relaxation times and classical phonons, against their differential equations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kbesolver import (
    Drive,
    Hopping,
    Interaction,
    Lattice,
    Phonon,
    Relaxation,
    Start,
    System,
    Waveform,
)
from solving import PULSE, solve_any


@pytest.mark.parametrize(("T1", "T2"), [(4, 1.5), (None, 2), (3, None)])
def test_two_levels_relax_in_t1_and_dephase_in_t2(T1, T2):
    kick = Drive("dipole", Waveform("delta", 0.5), [[0, 1], [1, 0]])
    system = System(
        Lattice((), [-1, 0.7]), start=Start(1.5), drives=[kick], terms=[Relaxation(T1, T2)]
    )
    rho, first = solve_any(system, 0.05, 5).newest_density[0], system.initial_density[0]
    filled = 1 / (1 + np.exp(1.5 * np.array([-1, 0.7])))
    expected = filled + (first.diagonal() - filled) * np.exp(-5 / (T1 or np.inf))
    assert rho.diagonal() == pytest.approx(expected, abs=1e-10)
    assert rho[0, 1] == pytest.approx(
        first[0, 1] * np.exp(5 * (1.7j - 1 / (T2 or np.inf))), abs=1e-10
    )


POSITIONS, MOMENTA = np.array([0.1, 0.45]), 2 * np.pi * (np.arange(4) + 0.3) / 4
VERTEX = 0.5 * np.array([[0.4, 1 - 0.3j], [1 + 0.3j, -0.2]])


def chain(state, terms, self_energy="hartree-fock", U=0.8):
    hoppings = [Hopping(0, 1, (0,), -0.7 + 0.2j), Hopping(1, 0, (1,), -0.4)]
    lattice = Lattice((4,), [0.4, -0.3], hoppings, 2, (0.3,), POSITIONS)
    drives = [Drive("peierls", PULSE, direction=[1]), Drive("phonon", Waveform("linear", 0.1))]
    return System(
        lattice, Interaction(U, 0, self_energy), Start(2, 0.5, state=state), drives, terms
    )


def phased(matrix, potential):
    return matrix * np.exp(1j * potential * (POSITIONS - POSITIONS[:, None]))


def bare(potential):
    upper = -0.7 + 0.2j - 0.4 * np.exp(-1j * (MOMENTA + potential))
    return phased(np.array([[[0.4, x], [x.conjugate(), -0.3]] for x in upper]), potential)


def fermi(h):
    levels, states = np.linalg.eigh(h)
    return states / (1 + np.exp(2 * (levels[:, None] - 0.5))) @ states.conj().swapaxes(1, 2)


@pytest.mark.parametrize("state", ["uncorrelated", "thermal"])
def test_a_driven_chain_with_both_follows_its_differential_equation(state):
    def field(rho, shift, potential):
        return 0.8 * np.diag(rho.mean(axis=0).diagonal()) + shift * phased(VERTEX, potential)

    def force(rho, potential):
        return -2 * np.trace(phased(VERTEX, potential) @ rho.mean(axis=0)).real

    first, at_rest = fermi(bare(0)), 0.0
    for _ in range(300 * (state == "thermal")):
        at_rest = force(first, 0) / 1.3
        first = (first + fermi(bare(0) + field(first, at_rest, 0))) / 2

    def rates(t, flat):
        rho, z, potential = flat[:-1].reshape(4, 2, 2), flat[-1], PULSE.at(np.array([t]))[0][0]
        h = bare(potential) + field(rho, (1 + 0.1 * t) * z.real, potential)
        still = bare(potential) + field(first, at_rest, potential)
        u = np.linalg.eigh(still)[1]
        back, target = (
            u.conj().swapaxes(1, 2),
            fermi(still if state == "thermal" else bare(potential)),
        )
        decay = back @ rho @ u * (1 - np.eye(2)) / 1.5 + back @ (rho - target) @ u * np.eye(2) / 4
        of_rho = -1j * (h @ rho - rho @ h) - u @ decay @ back
        return np.append(of_rho, 1j * ((1 + 0.1 * t) * force(rho, potential) - 1.3 * z))

    last = solve_ivp(rates, (0, 4), np.append(first, at_rest), "DOP853", rtol=1e-11, atol=1e-12).y[
        :, -1
    ]
    terms = [Phonon(1, 1.3, matrix=VERTEX, classical=True), Relaxation(4, 3), Relaxation(T2=3)]
    solver = solve_any(chain(state, terms), 0.05, 4)
    seen = solver.observables()
    assert solver.newest_density.ravel() == pytest.approx(last[:-1], abs=1e-7)
    assert seen.displacement[-1] + 1j * seen.phonon_momentum[-1] == pytest.approx(
        last[-1], abs=1e-7
    )


@pytest.mark.parametrize("state", ["uncorrelated", "thermal"])
def test_a_two_time_solve_moves_a_classical_phonon_as_the_propagator_does(state):
    system = chain(state, [Phonon(1, 1.3, matrix=VERTEX, classical=True)])
    faint = replace(system, terms=[*system.terms, Phonon(1e-5, 1)])
    ours, theirs = (solve_any(one, 0.025, 3).observables() for one in (system, faint))
    assert ours.energy_drift < 1e-7
    for name in (
        "occupations",
        "current",
        "energy",
        "displacement",
        "phonon_number",
        "phonon_variance",
    ):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=1e-6)
