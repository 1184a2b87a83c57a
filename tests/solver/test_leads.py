"""The current into each lead, and a bias on one, against Landauer and an explicit chain."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kbesolver import (
    Drive,
    Hopping,
    Interaction,
    Lattice,
    Lead,
    ModelError,
    Phonon,
    Start,
    System,
    Waveform,
)
from reference import fermi
from solving import solve

H = np.array([[0.3, -0.6 + 0.2j], [-0.6 - 0.2j, -0.2]])
DIMER = Lattice((), H.diagonal().real, [Hopping(0, 1, (), H[0, 1])], spin=2)


def surface(energies, half_width, center):
    """G^R at the end of a chain."""
    z = (energies - center + 0j) / half_width
    return 2 / half_width * (z - np.sqrt(z - 1) * np.sqrt(z + 1))


@pytest.mark.parametrize("biased", [False, True])
def test_the_steady_current_is_landauers(biased):
    """The left lead is raised by 0.7 from the outset, or by a bias."""
    raised = 0 if biased else 0.7
    left = Lead(0.9, 6, raised, mu=raised - 0.1, orbitals=[0])
    terms = [left, Lead(1.0, 5, 0.2, mu=-0.1, beta=2, orbitals=[1])]
    drives = [Drive("bias", Waveform("ramp", 0.7, 1, 2), term=0)] * biased
    system = System(DIMER, start=Start(4, -0.1, state="thermal"), drives=drives, terms=terms)
    w = np.linspace(-2.3, 2.7, 20_001)
    sigma = np.array([0.81 * surface(w, 3, 0.7), surface(w, 2.5, 0.2)]).T
    across = np.linalg.inv((w[:, None] - sigma)[:, :, None] * np.eye(2) - H)[:, 0, 1]
    transmission = 4 * sigma.imag.prod(axis=1) * np.abs(across) ** 2
    landauer = np.trapezoid(transmission * (fermi(w, 4, 0.6) - fermi(w, 2, -0.1)), w) / np.pi
    found = solve(system, None, 0.08, 32).observables().lead_current[-1]
    assert found == pytest.approx([-landauer, landauer], rel=1e-3) and landauer > 0.05


def test_a_pulsed_bias_against_a_chain_that_is_written_out():
    pulse, size = Waveform("gaussian", 1.1, 1.6, 0.5, 2, 0.4), 32
    h, lead = np.zeros((size, size), complex), np.diag([0.0, 0] + [1] * (size - 2))
    for a, b in pairwise(range(1, size)):
        h[a, b] = h[b, a] = 0.7 if a == 1 else 1
    h[:2, :2] = H
    h += 0.3 * lead
    levels, states = np.linalg.eigh(h)
    rho = (states * fermi(levels, 2, -0.3)) @ states.conj().T

    def change(t, flat):
        now, rho = h + pulse.at(np.array([t]))[0][0] * lead, flat.reshape(size, size)
        return -1j * (now @ rho - rho @ now).ravel()

    times = 0.04 * np.arange(101)
    rho = solve_ivp(change, (0, 4), rho.ravel(), t_eval=times, rtol=1e-9, atol=1e-11).y
    exact = 2 * 2 * 0.7 * rho.reshape(size, size, -1)[1, 2].imag
    terms = [Phonon(0, 1), Lead(0.7, 4, 0.3, orbitals=[1])]
    drives = [Drive("bias", pulse, term=1)]
    system = System(DIMER, start=Start(2, -0.3, state="thermal"), drives=drives, terms=terms)
    found = solve(system, None, 0.04, 4).observables().lead_current[:, 0]
    assert np.abs(found - exact).max() < 1e-6 and np.abs(exact).max() > 0.05


def test_what_the_leads_take_the_lattice_loses():
    bonds = [Hopping(0, 1, (0,), -1), Hopping(1, 0, (1,), -0.5 + 0.2j)]
    terms = [Lead(0.5, mu=0.8, orbitals=[0]), Phonon(0.4, 0.7), Lead(0.4, 5, mu=-1)]
    system = System(Lattice((3,), [0.2, 0], bonds, 2), Interaction(1), Start(2), terms=terms)
    seen = solve(system, None, 0.02, 2).observables()
    number, flow = 2 * seen.occupations.sum(axis=1), seen.lead_current.sum(axis=1)
    assert np.abs(np.gradient(number, 0.02) + flow)[1:-1].max() < 2e-4 < 0.05 < np.abs(flow).max()


def test_a_bias_needs_a_lead():
    with pytest.raises(
        ModelError, match=r"drives.0.term: must be the index of a lead; choose from 1"
    ):
        System(
            DIMER, drives=[Drive("bias", Waveform("step"), term=0)], terms=[Phonon(1, 1), Lead(1)]
        )
