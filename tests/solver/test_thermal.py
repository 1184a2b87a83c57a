"""Thermal starts, screened interactions and baths, against closed forms and conservation laws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j1

from kbesolver import (
    Bethe,
    Drive,
    Hopping,
    Interaction,
    Lattice,
    Lead,
    Phonon,
    Start,
    System,
    Waveform,
)
from kbesolver.solver import Solver
from kbetui.storage.checkpoint import stored_green
from solving import PULSE, advance, both, hubbard, lines, saved, solve

THERMAL = Start(4, 0.4, state="thermal")
SITE = Lattice((), [0.0])
SCREENED = ["gw", "gw-single-spin", "t-matrix"]
RAMP = Drive("interaction", Waveform("ramp", 0.5, 1, 2))


def ring(self_energy, start=THERMAL, cells=4, **changes):
    system = hubbard((cells,), [1.0])
    return replace(system, interaction=Interaction(1.0, 0, self_energy), start=start, **changes)


@pytest.mark.parametrize(
    ("self_energy", "terms"),
    [
        *((name, []) for name in ["hartree-fock", "second-born", *SCREENED]),
        ("second-born", [Phonon(0.5, 0.8), Lead(0.4, 5, 0.3)]),
    ],
)
def test_an_undriven_thermal_start_stays_still(self_energy, terms):
    green = both(ring(self_energy, drives=(), terms=terms), 0.04, 5)
    inside = (np.arange(126)[:, None] + np.arange(126) < 126)[..., None, None]
    assert np.abs((green - green[:, :, :1]) * inside).max() < 1e-6


def test_a_filling_finds_mu():
    solver = solve(ring("second-born", Start(4, filling=0.5, state="thermal")), None, 0.05, 0.5)
    assert solver.equilibrium.mu == pytest.approx(0.5, abs=1e-8)  # U / 2, by particle-hole symmetry


def test_a_filling_inside_a_gap_converges():
    chain = Lattice((), [0.0] * 4, [Hopping(a, a + 1, (), -1) for a in range(3)], 2)
    system = System(chain, Interaction(2.0), Start(30, filling=0.5, state="thermal"))
    assert solve(system, None, 0.05, 0.5).observables().occupations == pytest.approx(0.5, abs=1e-7)


@pytest.mark.parametrize("self_energy", ["second-born", *SCREENED])
def test_the_fluctuation_dissipation_relation(self_energy):
    """The Bethe lattice's G decays fast, so that its Fourier transform is known well."""
    start = Start(2, 0.7, state="thermal")
    system = System(
        replace(SITE, spin=2), Interaction(1.5, 0, self_energy), start, terms=[Bethe(1)]
    )
    lesser, greater = both(system, 0.05, 30)[:, 0, 0, :, 0, 0]
    omega = np.linspace(-2, 3, 11)
    waves = np.exp(0.05j * np.outer(omega, np.arange(601))) * np.r_[0.5, np.ones(600)]
    occupied, empty = (waves @ lesser).imag, -(waves @ greater).imag
    assert np.abs(occupied / (occupied + empty) - start.fermi(omega - 0.7)).max() < 1e-3


@pytest.mark.parametrize("start", [THERMAL, Start(3, 0.2)])
@pytest.mark.parametrize("self_energy", SCREENED)
def test_a_screened_ring_equals_its_cluster_and_keeps_its_energy(self_energy, start):
    sites, hopping, shift = 3, -1 + 0.3j, 0.5
    far = [Hopping(0, 0, (1,), 0.3)] * (self_energy != "t-matrix")
    lattice = Lattice((sites,), [0.1], [Hopping(0, 0, (1,), hopping)], 2, [shift])
    signs = [1, 1, -1]  # the shifted grid is an antiperiodic ring
    bonds = [Hopping(a, (a + 1) % sites, (), hopping * signs[a]) for a in range(sites)]
    within = Interaction(1.0, 0.3 * len(far) * (1 - np.eye(sites)), self_energy)
    on_ring = System(lattice, Interaction(1.0, 0, self_energy, far), start, [RAMP])
    by_site = both(System(Lattice((), [0.1] * sites, bonds, 2), within, start, [RAMP]))
    waves = np.exp(2j * np.pi * np.outer(np.arange(sites) + shift, np.arange(sites)) / sites)
    by_k = np.einsum("xktl,kr->xtlr", both(on_ring)[..., 0, 0], waves / sites)
    assert np.abs(by_k - by_site[:, 0, ..., 0]).max() < 1e-8

    driven = replace(on_ring, drives=[RAMP, Drive("peierls", PULSE, direction=[1.0])])
    seen = solve(driven, None, 0.04, 4).observables()
    assert abs(seen.work[-1]) > 0.01 and seen.energy_drift < 2e-5
    # The ladders keep the number only to the order of the time step.
    assert seen.number_drift < (1e-7 if self_energy == "t-matrix" else 1e-12)


def test_gw_begins_as_the_direct_term_of_second_born():
    """For a Hubbard U that is twice the whole of second Born."""
    exact, single, double = (
        both(replace(ring(name, Start(3, 0.2)), interaction=Interaction(0.02, 0, name)))
        for name in ("hartree-fock", "second-born", "gw")
    )
    assert np.abs(double - exact - 2 * (single - exact)).max() < 0.03 * np.abs(single - exact).max()


@pytest.mark.parametrize("self_energy", SCREENED)
def test_symmetries_change_nothing_under_screening(self_energy):
    system = replace(
        hubbard((4, 3), [1, 0]), interaction=Interaction(1, 0, self_energy), start=THERMAL
    )
    plain = both(replace(system, symmetries=False), t_max=1)
    assert system.distinct == 8 and np.abs(both(system, t_max=1) - plain).max() < 1e-8


def test_the_bethe_lattice_is_a_semicircle():
    solver = solve(System(SITE, start=THERMAL, terms=[Bethe(0.8)]), None, 0.05, 6)
    lesser, greater = (lines(solver, kind)[0, 20, 1:101, 0, 0] for kind in (0, 1))
    x = 0.8 * 0.05 * np.arange(1, 101)
    assert np.abs(greater - lesser + 1j * j1(2 * x) / x).max() < 1e-7
    energy = quad(
        lambda e: e * THERMAL.fermi(e - 0.4) * np.sqrt(2.56 - e**2) / (1.28 * np.pi), -1.6, 1.6
    )[0]
    assert solver.observables().energy == pytest.approx(energy, abs=1e-7)


@pytest.mark.parametrize("joined", [False, True])
def test_a_level_on_a_lead_against_a_long_chain(joined):
    """A chain with the hopping 1 has a semicircle of width 4 at its end."""
    h = np.diag([0.3] + [-0.2] * 60) + np.diag([0.6] + [1] * 59, 1) + np.diag([0.6] + [1] * 59, -1)

    def of(function, matrix):
        levels, states = np.linalg.eigh(matrix)
        return (states * function(levels)) @ states.T

    rho = of(lambda e: THERMAL.fermi(e - 0.4), h)
    start, lead = THERMAL, Lead(0.6, center=-0.2)
    if not joined:
        start, lead = Start(occupations=[0.9]), replace(lead, mu=-0.5, beta=3)
        rho[0], rho[:, 0] = 0.9 * np.eye(61)[[0, 0]]
        rho[1:, 1:] = of(lambda e: 1 / (1 + np.exp(3 * (e + 0.5))), h[1:, 1:])
    step = Drive("dipole", Waveform("step", 0.5), [[1]])
    solver = solve(
        System(Lattice((), [0.3]), start=start, drives=[step], terms=[lead]), None, 0.05, 5
    )
    h[0, 0] += 0.5
    exact = 1j * of(lambda e: np.exp(-5j * e), h) @ rho @ of(lambda e: np.exp(2j * e), h)
    assert abs(lines(solver)[0, 40, 60, 0, 0] - exact[0, 0]) < 1e-7
    assert solver.observables().number_drift is solver.observables().energy_drift is None


def test_a_kick_acts_on_the_correlations_too():
    """Two kicks that differ by a phase of the whole give the same G."""
    dimer = Lattice((), [0, 0.5], [Hopping(0, 1, (), -1)], 2)
    systems = [
        System(dimer, Interaction(1.5), THERMAL, [Drive("dipole", Waveform("delta", 0.7), d)])
        for d in (np.diag([1, 0]), np.diag([0, -1]))
    ]
    assert np.abs(both(systems[0]) - both(systems[1])).max() < 1e-10
    assert solve(systems[0], None, 0.05, 3).observables().energy_drift < 1e-5


@pytest.mark.parametrize("self_energy", ["gw", "t-matrix"])
def test_compression_and_restoring_with_screening(self_energy):
    system = ring(self_energy, terms=[Phonon(0.3, 1)])
    dense, compressed = both(system, 0.1, 14), both(system, 0.1, 14, 1e-5)
    assert 0 < np.abs(dense - compressed).max() < 1e-5
    resumed = Solver(system, None, 0.1, 141, 1e-5)
    resumed.restore(stored_green(saved(solve(system, None, 0.1, 10, 1e-5))))
    assert all(list(chi.blocks) for chi in resumed.screening.channels(resumed.points))
    assert np.abs(lines(advance(resumed), 1)[system.unfolding] - compressed[1]).max() < 1e-12
