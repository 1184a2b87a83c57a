"""Cutting the memory, against solves that keep all of it and against closed forms."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.special import j1

from kbesolver import (
    Bethe,
    DivergenceError,
    Drive,
    Hopping,
    Interaction,
    Lattice,
    Lead,
    Memory,
    Model,
    ModelError,
    Phonon,
    Pulse,
    Start,
    System,
    Term,
    Waveform,
)
from kbesolver.solver import Solver
from kbetui.storage.checkpoint import stored_green
from solving import PULSE, advance, lines, saved, solve

DT = 0.1
SITE = Lattice((), [0.0], spin=2)
CHAIN = Lattice((3,), [0.1], [Hopping(0, 0, (1,), -0.8 + 0.2j)], spin=2)
PUMP = Drive("peierls", PULSE, direction=[1])
WARM = Start(3, 0.3, state="thermal")
TRIMER = Lattice((), [0.3, -0.2, 0.1], [Hopping(0, 1, (), -0.7j), Hopping(1, 2, (), 0.5)], spin=2)
SYSTEMS = {
    "ring": Model(nk=6).system(Pulse(intensity=1.3)),
    "thermal": System(CHAIN, Interaction(1.5), WARM, [PUMP], [Phonon(1.3, 0.7)]),
    "gw": System(CHAIN, Interaction(1.2, self_energy="gw"), WARM, [PUMP], [Lead(0.6, 8)]),
    "ladders": System(
        SITE,
        Interaction(1.5, self_energy="t-matrix"),
        WARM,
        [Drive("interaction", Waveform("sine", 0.4, 2, 4, 1.3))],
        [Bethe(1), Phonon(0.5, 0.6)],
    ),
    "trimer": System(
        TRIMER, Interaction(1.5), Start(2, 0.2), terms=[Lead(0.7, 7, orbitals=[0, 2])]
    ),
}


class Amplifier(Term):
    """A bath that damps a level at 0 when all its past counts, and else pumps it."""

    def evaluate(self, green):
        delay = (green.t - green.t_prime).real
        wave = 0.2 * np.exp(-1j * delay - 0.02 * np.abs(delay)) + 0 * green.lesser
        return 0.2j * wave, -0.8j * wave


@cache
def whole(name, t_max=40):
    solver = solve(SYSTEMS[name], None, DT, t_max, 1e-7)
    return solver, lines(solver)


def error(solver, truth):
    """Of G^< on the rows from the first cut on."""
    weights, points = solver.system.weights, solver.points
    late = np.add.outer(np.arange(points), np.arange(points)) >= solver.cuts[0].row
    apart, norm = (
        weights @ (abs(x[:, late]) ** 2).sum((1, 2, 3)) for x in (lines(solver) - truth, truth)
    )
    return np.sqrt(apart / norm)


@pytest.mark.parametrize(
    ("name", "least", "most"),
    [
        ("ring", 0.8, 1.3),
        ("thermal", 1.5, 3),
        ("gw", 1.8, 7),
        ("ladders", 1, 1.7),
        ("trimer", 1.8, 4.5),
    ],
)
def test_a_fixed_cut_knows_its_error(name, least, most):
    truth, errors = whole(name)[1], []
    for time in (3.2, 9.6):
        solver = solve(SYSTEMS[name], None, DT, 40, 1e-7, Memory(time))
        errors.append(error(solver, truth))
        assert least < solver.memory_errors.overall(solver.points) / errors[-1] < most
    assert errors[1] < errors[0] / 2


def test_the_error_counts_what_a_cut_does_to_the_occupations():
    """A cold lead's S^< and S^> fade slowly, long after their difference has."""
    system = System(SITE, start=Start(20), terms=[Lead(0.8, 8)])
    cut, kept = (solve(system, None, DT, 30, 0, memory) for memory in (Memory(9.6), None))
    assert 0.8 < cut.memory_errors.overall(cut.points) / error(cut, lines(kept)) < 1.6


def test_the_error_follows_an_equilibrium_that_a_cut_heats():
    """Without a bath, the energy that each step gains adds up. Every true row is the same."""
    system = System(SITE, Interaction(2), Start(3, 1, state="thermal"), terms=[Bethe(1)])
    truth, errors = solve(system, None, DT, 15).newest_rows()[0], []
    for t_max in (40, 200):
        cut = solve(system, None, DT, t_max, 0, Memory(3.2))
        row = cut.newest_rows()[0][:, -truth.shape[1] :]
        errors.append(np.linalg.norm(row - truth) / np.linalg.norm(truth))
        (estimate,) = cut.memory_errors.of_rows(np.array([cut.points - 1]))
        assert errors[-1] < estimate < 1.8 * errors[-1]
    assert errors[1] > 2 * errors[0]


@pytest.mark.parametrize("compression", [0, 1e-5])
def test_a_free_level_loses_nothing(compression):
    """All but the first 32 lags come from the tail."""
    drive = Drive("dipole", Waveform("gaussian", 0.5, 20, 2, 1.3), matrix=[[0, 1], [1, 0]])
    system = System(Lattice((), [-0.6, 0.7]), start=Start(beta=2), drives=[drive])
    cut = solve(system, None, DT, 90, compression, Memory(0.1))
    assert cut.horizon > 830 and cut.memory_errors.overall(901) == 0
    assert np.abs(lines(cut) - lines(solve(system, None, DT, 90))).max() < max(compression, 1e-10)


def test_the_bethe_lattice_has_its_bessel_function_far_past_the_memory():
    system = System(SITE, start=Start(5, state="thermal"), terms=[Lead(1, 4)])
    solver = solve(system, None, DT, 60, 0, Memory(32))
    lesser, greater = solver.newest_rows()[0][:, -2::-1, 0, 0]
    lags = DT * np.arange(1, 601)
    assert solver.horizon > 100
    assert np.abs(greater - lesser + 1j * j1(2 * lags) / lags).max() < 4e-3
    assert np.abs(greater - lesser + 1j * j1(2 * lags) / lags)[:320].max() < 1e-3


def test_the_particle_number_stays_exact():
    solver = solve(SYSTEMS["ring"], None, DT, 30, 1e-5, Memory(3))
    assert len(solver.cuts) > 5 and solver.observables().number_drift < 1e-13


@pytest.mark.parametrize(("name", "tolerance"), [("ring", 3e-5), ("ladders", 2e-3), ("gw", 2e-3)])
def test_a_chosen_memory_meets_its_tolerance(name, tolerance):
    solver = solve(SYSTEMS[name], None, DT, 40, 1e-7, Memory(tolerance=tolerance, until=100))
    assert tolerance / 12 < error(solver, whole(name)[1]) < tolerance


def test_a_memory_that_never_fades_is_kept():
    dimer = Lattice((), [0.3, 0], [Hopping(0, 1, (), -1)], spin=2)
    system = System(dimer, Interaction(1), Start(beta=20))
    assert not solve(system, None, DT, 60, 1e-8, Memory(tolerance=1e-2)).cuts


def test_the_memory_widens_when_a_drive_calls_for_it():
    """Until the pulse nothing scatters, and the shortest memory is exact."""
    system = Model(nk=4).system(Pulse("gaussian", amplitude=0.5, center=35, width=1, frequency=1.5))
    solver = solve(system, None, DT, 90, 1e-6, Memory(tolerance=1e-3, until=200))
    before = [cut.row - cut.horizon for cut in solver.cuts if cut.row < 300]
    assert before and max(before) == 96 and solver.points - solver.horizon > 250
    assert error(solver, lines(solve(system, None, DT, 90, 1e-6))) < 1e-3


def test_too_short_a_memory_is_blamed_for_a_divergence():
    with pytest.raises(DivergenceError, match="memory is too short") as caught:
        solve(System(SITE, start=Start(5), terms=[Amplifier()]), None, DT, 400, 1e-5, Memory(3))
    assert caught.value.setting == "memory"


@cache
def unbroken(name):
    solver = solve(SYSTEMS[name], None, DT, 30, 1e-6, Memory(8))
    return solver, lines(solver)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("finished", [False, True])
def test_a_restored_solver_goes_on_alike(name, finished):
    """A finished window lacks the last rates, which are rebuilt from G."""
    system, memory = SYSTEMS[name], Memory(8)
    straight, truth = unbroken(name)
    assert [cut.row for cut in straight.cuts] == [192, 288]
    for t_max in (9, 20.3):  # before the first cut, and after
        resumed = Solver(system, None, DT, 301, 1e-6, memory=memory)
        points = round(t_max / DT) + 1
        first = Solver(system, None, DT, points if finished else 301, 1e-6, memory=memory)
        first.begin()
        while first.points < points:
            first.step()
        resumed.restore(stored_green(saved(first, finished)))
        advance(resumed)
        assert resumed.cuts == straight.cuts
        apart = np.abs(resumed.density - straight.density).max()
        assert apart < (1e-6 + 1e-3 * straight.memory_errors.overall(301) if finished else 1e-13)
        assert np.abs(lines(resumed) - truth).max() < 2e-3


def test_rows_grow_with_a_memory_that_is_not_cut():
    system = replace(SYSTEMS["gw"], lattice=SITE, drives=[])
    growing, roomy = (solve(system, None, DT, 80, 1e-5, memory) for memory in (Memory(1000), None))
    assert np.array_equal(growing.density, roomy.density)


def test_the_mixed_function_outlives_the_cut():
    system = replace(SYSTEMS["thermal"], terms=[Lead(0.3, 8)])
    cut, kept = (solve(system, None, DT, 40, 1e-7, memory) for memory in (Memory(16), None))
    ours, truth = (stored_green(saved(solver)).imaginary_parts(1)[1] for solver in (cut, kept))
    assert ours.shape == truth.shape
    late = slice(cut.cuts[0].row, None)
    assert np.abs(ours - truth).max() < 0.1 * np.abs(truth[late]).max()


@cache
def with_a_shrinking_memory():
    """Its links reach into old strips."""
    system = System(TRIMER, Interaction(0.5), Start(1), terms=[Lead(0.2, 7)])
    solver = Solver(system, None, DT, 901, 1e-6, memory=Memory(3))
    solver.restore(stored_green(saved(solve(system, None, DT, 50, 1e-6, Memory(20)))))
    return advance(solver)


@pytest.mark.parametrize("center", [5, 330, 700])
def test_lag_sums_cover_strips_and_tail_once(center):
    solver = with_a_shrinking_memory()
    assert (np.diff([cut.lags for cut in solver.cuts]) < 0).any()
    channel, times = stored_green(saved(solver)).channel(1, 0), np.arange(901)
    weights = np.exp(-(((times - center) / 150) ** 2))[:850]
    padded = np.append(weights, np.zeros(2000))
    entries = channel.lines(times, times[:850])[..., 2, 2]
    expected = (entries * padded[:901, None] * padded[times[:, None] + times[:850]]).sum(axis=0)
    assert np.abs(channel.lag_sums(weights, 2) - expected).max() < 1e-6 * np.abs(expected).max()


@pytest.mark.parametrize("keys", [{}, {"time": -1}, {"tolerance": float("nan")}, {"time": "all"}])
def test_a_bad_memory_is_refused(keys):
    with pytest.raises(ModelError):
        Memory(**keys)
