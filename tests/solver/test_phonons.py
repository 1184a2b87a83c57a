"""Dynamic phonons, against exact diagonalisation and conservation laws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from kbesolver import (
    Bethe,
    Drive,
    Hopping,
    Interaction,
    Lattice,
    Memory,
    Phonon,
    Start,
    System,
    Waveform,
)
from kbesolver.solver import Solver
from kbetui.storage.checkpoint import stored_green
from solving import advance, saved, solve

H, M = np.array([[0.5, -0.4j], [0.4j, -0.3]]), np.array([[1, 0.5], [0.5, -0.2]])
DIMER = Lattice((), H.diagonal().real, [Hopping(0, 1, (), H[0, 1])])
PULSE = Waveform("gaussian", 0.6, center=3, width=0.8, frequency=2)


def exact(g, frequency, beta, t):
    """<X>, <b+ b> and n_0 of two orbitals and one mode, from the uncoupled thermal state."""
    lower, z = np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    c, b = [np.kron(lower, np.eye(2)), np.kron(z, lower)], np.diag(np.sqrt(np.arange(1, 16)), 1)

    def electrons(matrix):
        return sum(matrix[i, j] * c[i].T @ c[j] for i, j in np.ndindex(2, 2))

    x, quanta = np.kron(np.eye(4), (b + b.T) / np.sqrt(2)), np.kron(np.eye(4), b.T @ b)
    free = np.kron(electrons(H), np.eye(16)) + frequency * quanta
    turn = expm(-1j * t * (free + g * x @ np.kron(electrons(M), np.eye(16))))
    state = turn @ expm(-beta * free) @ turn.conj().T
    operators = x, quanta, np.kron(c[0].T @ c[0], np.eye(16))
    return np.array([np.trace(state @ one).real for one in operators]) / np.trace(state).real


def test_the_error_against_exact_diagonalisation_is_of_fourth_order():
    errors = []
    for g in (0.2, 0.1):
        term = Phonon(g, 1.3, matrix=M, dynamic=True)
        seen = solve(System(DIMER, start=Start(2), terms=[term]), None, 0.05, 2).observables()
        found = seen.displacement[-1, 0], seen.phonon_number[-1, 0], seen.occupations[-1, 0]
        errors.append(np.abs(found - exact(g, 1.3, 2, 2)))
    assert errors[1].max() < 3e-5
    assert (errors[0] / errors[1] > [24, 12, 12]).all()


def test_the_mode_moves_by_the_force_of_the_corrected_density():
    """That of the predicted one makes these errors six times as large."""
    system = System(DIMER, start=Start(2), terms=[Phonon(0.5, 1.3, matrix=M, dynamic=True)])
    ours, finer = (solve(system, None, dt, 8).observables() for dt in (0.1, 0.05))
    assert np.abs(ours.displacement - finer.displacement[::2]).max() < 5e-8
    assert np.abs(ours.phonon_momentum - finer.phonon_momentum[::2]).max() < 5e-8


def chain(**changes):
    bonds = [Hopping(0, 1, (0,), -0.8 + 0.2j), Hopping(1, 0, (1,), -0.5)]
    parts = {
        "lattice": Lattice((4,), [0.3, -0.2], bonds, 2, positions=[[0], [0.4]]),
        "interaction": Interaction(0.4, 0, "gw"),
        "start": Start(3, 0.1, state="thermal"),
        "drives": [Drive("peierls", PULSE, direction=[1]), Drive("phonon", PULSE)],
        "terms": [Phonon(0.4, 0.9, dynamic=True), Phonon(0.3, 1.4, matrix=M, dynamic=True)],
    }
    return System(**parts | changes)


def test_several_modes_beside_screening_conserve_the_energy():
    seen = solve(chain(), None, 0.05, 7).observables()
    assert abs(seen.work[-1]) > 0.02 and seen.displacement.shape == (141, 3)
    assert seen.energy_drift < 2e-6 and seen.number_drift < 1e-12


def test_their_equilibrium_stays_still():
    seen = solve(chain(drives=[]), None, 0.05, 4).observables()
    for values in (seen.displacement, seen.phonon_number, seen.phonon_variance, seen.occupations):
        assert np.ptp(values, axis=0).max() < 1e-6
    assert np.abs(seen.displacement).min() > 0.1


HOLSTEIN = System(
    Lattice((), [0], spin=2),
    start=Start(4, -0.6, state="thermal"),
    drives=[Drive("phonon", PULSE)],
    terms=[Bethe(1), Phonon(0.6, 0.8, dynamic=True)],
)


@pytest.mark.parametrize("start", [HOLSTEIN.start, Start(4, -0.6)])
def test_a_cut_memory_keeps_the_phonons_heat(start):
    system = replace(HOLSTEIN, start=start)
    cut, kept = (solve(system, None, 0.1, 80, 1e-7, memory) for memory in (Memory(16), None))
    ours, truth = cut.observables().phonon_number, kept.observables().phonon_number
    assert len(cut.cuts) > 3 and abs(truth[-1] - truth[0]) > 0.01
    assert np.abs(ours - truth).max() < 1e-3 and cut.observables().energy_drift < 1e-3


@pytest.mark.parametrize("points", [60, 250])
def test_a_restored_solver_goes_on_alike(points):
    first, resumed = (Solver(HOLSTEIN, None, 0.1, 400, 1e-7, memory=Memory(8)) for _ in range(2))
    first.begin()
    while first.points < points:
        first.step()
    resumed.restore(stored_green(saved(first)))
    ours, truth = advance(resumed).observables(), advance(first).observables()
    for name in ("energy", "phonon_number", "displacement"):
        assert np.abs(getattr(ours, name) - getattr(truth, name)).max() < 1e-11
