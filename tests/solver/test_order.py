"""Ordered starts, against the gap equations; and starts that are unstable."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, fsolve

from kbesolver import Bethe, Hopping, Interaction, Lattice, Phonon, Start, System
from kbesolver.methods.states.start import free_start
from solving import solve_any

CHAIN = Lattice((10,), [0], [Hopping(0, 0, (1,), -1)], "nambu")
BONDS = [Hopping(0, 1, (0,), -1), Hopping(1, 0, (1,), -1)]
TWO_SITES = Lattice((6,), [0, 0], BONDS, "resolved")
BETA = 8
IDLE = [Phonon(0, 1)]  # it takes the start to the imaginary branch


def thermal(mu=0.0, **rest):
    return Start(BETA, mu, state="thermal", **rest)


def order(solver, name):
    system = solver.system
    mean = np.tensordot(system.weights, solver.newest_density, 1) - system.lattice.holes
    return (system.order_parameters[name] * mean).sum()


def pairing(levels, gap):
    """The gap equation's mean of tanh(beta E / 2) / 2 E, and the same times the level."""
    energies = np.hypot(levels, gap)
    weights = np.tanh(BETA * energies / 2) / (2 * energies)
    return weights.mean(), (weights * levels).mean()


@pytest.mark.parametrize("terms", [[], IDLE])
def test_the_bcs_gap_at_a_filling(terms):
    bare, U, filling = -2 * np.cos(2 * np.pi * np.arange(10) / 10), -2.5, 0.35

    def equations(unknown):
        weight, shift = pairing(bare + U * filling - unknown[1], unknown[0])
        return U * weight + 1, 0.5 - shift - filling

    gap, mu = fsolve(equations, [0.5, -1.5], xtol=1e-13)
    start = thermal(filling=filling, seed="superconductor")
    solver = solve_any(System(CHAIN, Interaction(U, 0, "hartree-fock"), start, [], terms), 0.05, 3)
    assert order(solver, "superconductor") == pytest.approx(gap / -U, abs=1e-7)
    assert solver.equilibrium.mu == pytest.approx(mu, abs=1e-8) and gap > 0.3
    doubles = solver.observables().double_occupancy
    assert np.allclose(doubles, filling**2 + (gap / U) ** 2, rtol=0, atol=1e-7)


@pytest.mark.parametrize("terms", [[], IDLE])
@pytest.mark.parametrize("spin", ["resolved", "nambu"])
def test_the_gap_of_a_hartree_fock_antiferromagnet(spin, terms):
    levels = 2 * np.cos(np.pi * np.arange(6) / 6)
    gap = brentq(lambda gap: 2 * pairing(levels, gap)[0] - 1, 1e-3, 2, xtol=1e-14)
    lattice, interaction = replace(TWO_SITES, spin=spin), Interaction(2, 0, "hartree-fock")
    system = System(lattice, interaction, thermal(1, seed="antiferromagnet"), [], terms)
    assert order(solve_any(system, 0.05, 3), "antiferromagnet") == pytest.approx(gap, abs=1e-7)


def saddle(field, seed=None, terms=()):
    far = [Hopping(1, 0, (1,), 2)]
    interaction = Interaction(0, [[0, 2], [2, 0]], "hartree-fock", far)
    lattice = Lattice((12,), [field, -field], BONDS)
    return solve_any(System(lattice, interaction, thermal(2, seed=seed), [], terms), 0.05, 0.5)


@pytest.mark.parametrize("terms", [[], IDLE])
@pytest.mark.parametrize(
    ("field", "seed", "sign"),
    [(1e-4, None, -1), (-1e-4, None, 1), (0, np.diag([1e-6, -1e-6]), -1)],
)
def test_a_small_field_or_seed_leads_to_the_stable_state(field, seed, sign, terms):
    solver = saddle(field, seed, terms)
    assert order(solver, "charge-density-wave") == pytest.approx(sign * 0.5133, abs=2e-4)
    assert solver.observables().energy[0] == pytest.approx(-0.729, abs=5e-4)
    assert solver.equilibrium.instability is None


@pytest.mark.parametrize(
    ("system", "name"),
    [
        (System(TWO_SITES, Interaction(2), Start(25, 1, state="thermal")), "antiferromagnet"),
        (System(CHAIN, Interaction(-2.5, 0, "hartree-fock"), thermal(-1.6)), "superconductor"),
        (
            System(
                replace(TWO_SITES, spin=2),
                start=Start(40, -1.21, state="thermal"),
                terms=[Phonon(1.1, 1, dynamic=True)],
            ),
            "charge-density-wave",
        ),
        (System(TWO_SITES, Interaction(0.3), thermal(0.4)), None),
    ],
)
def test_a_symmetric_start_says_if_it_is_unstable(system, name):
    solver = solve_any(system, 0.05, 0.4)
    field = solver.equilibrium.instability
    assert (field is not None and system.ordering.name_of(field)) == (name or False)
    assert abs(order(solver, name or "antiferromagnet")) < 1e-8
    if name:
        ordered = solve_any(replace(system, start=replace(system.start, seed=name)), 0.05, 3)
        assert order(ordered, name).real > 0.1 and ordered.equilibrium.instability is None
        seen = ordered.observables()
        assert np.ptp(seen.occupations, axis=0).max() < 1e-5 and seen.energy_drift < 1e-5


def test_phonons_alone_can_pair():
    terms = [Bethe(0.5), Phonon(0.95, 1)]
    start = Start(60, 0.1, state="thermal", seed=[[0, -0.1], [-0.1, 0]])
    system = System(Lattice((), [0], spin="nambu"), start=start, terms=terms)
    solver = solve_any(system, 0.1, 5)
    assert order(solver, "superconductor").real > 0.03
    assert np.abs(solver.density - solver.density[0]).max() < 1e-6


@pytest.mark.parametrize(("field", "flops"), [(0, False), (0.01, True)])
def test_a_faint_instability_is_told_from_a_goldstone_mode(field, flops):
    """In any field along its moments, an antiferromagnet gains by turning them across it."""
    bonds = [Hopping(0, 1, (0,), -1), Hopping(1, 0, (1,), -0.8)]
    zeeman = [Hopping(a, a, (0,), field * (-1) ** a) for a in range(4)]
    lattice = Lattice((5,), [0, 0], bonds, "resolved", spin_terms=zeeman)
    start = Start(8, filling=0.5, state="thermal", seed="antiferromagnet")
    found = free_start(System(lattice, Interaction(3, 0, "hartree-fock"), start), lambda _: None)
    assert (found.instability is not None) == flops


@pytest.mark.parametrize("terms", [[], IDLE])
def test_a_nearly_full_band_with_a_seed_for_pairs_finds_its_mu(terms):
    start = Start(BETA, filling=1 - 1e-5, state="thermal", seed="superconductor")
    solver = solve_any(
        System(CHAIN, Interaction(-2, 0, "hartree-fock"), start, terms=terms), 0.02, 0.2
    )
    assert solver.observables().occupations[0] == pytest.approx(1 - 1e-5, abs=1e-8)


@pytest.mark.parametrize("terms", [[], IDLE])
def test_a_seed_keeps_its_sign_where_the_iteration_swings(terms):
    chain = Lattice((4,), [0, 0], [bond._replace(value=-0.31) for bond in BONDS], 2)
    V = Interaction(0, [[0, 0.684], [0.684, 0]], "hartree-fock", [Hopping(1, 0, (1,), 0.684)])
    start = Start(6.315, 0.2, state="thermal", seed="charge-density-wave")
    solver = solve_any(System(chain, V, start, terms=terms), 0.05, 0.4)
    assert order(solver, "charge-density-wave").real > 1
