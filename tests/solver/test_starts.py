"""Uncorrelated starts: the free Bethe lattice, infinite temperature, and given occupations."""

import numpy as np
import pytest
from scipy.special import j1

from kbesolver import Bethe, Drive, Interaction, Lattice, Lead, Phonon, Start, System, Waveform
from kbetui.config.idle_keys import idle_key_warnings
from kbetui.config.schema import Config
from reference import fermi
from solving import both, hubbard, solve

SITE = Lattice((), [0.0], spin=2)
ANGLES = np.pi * (np.arange(20_000) + 0.5) / 20_000
BAND, WEIGHTS = 2 * np.cos(ANGLES), 2 * np.sin(ANGLES) ** 2 / len(ANGLES)


def test_the_textbook_quench_from_the_free_bethe_lattice():
    system = System(SITE, Interaction(2), Start(10, filling=0.5), terms=[Bethe(1)])
    seen = solve(system, None, 0.05, 2).observables()
    assert seen.double_occupancy[[10, 20, 40], 0] == pytest.approx(
        [0.1819, 0.1525, 0.1691], abs=1e-4
    )
    assert seen.energy == pytest.approx(2 * WEIGHTS @ (BAND * fermi(BAND, 10, 0)) + 0.5, abs=1e-5)


@pytest.mark.parametrize("beta", [3, pytest.param(None, marks=pytest.mark.slow)])
def test_a_free_doped_bethe_lattice_is_at_rest(beta):
    system, lags = System(SITE, start=Start(beta, -0.6), terms=[Bethe(1)]), 0.05 * np.arange(31)
    exact = 1j * np.exp(-1j * np.outer(lags, BAND)) @ (WEIGHTS * fermi(BAND, beta or 1e4, -0.6))
    lesser, greater = both(system)[:, 0, 20, :31, 0, 0]
    assert np.abs(lesser - exact).max() < (1e-7 if beta else 1e-4)
    assert np.abs((greater - lesser)[1:] + 1j * j1(2 * lags[1:]) / lags[1:]).max() < 1e-7


@pytest.mark.parametrize("self_energy", ["second-born", "gw", "t-matrix"])
def test_it_is_a_quench_from_a_vanishing_interaction(self_energy):
    quench = [Drive("interaction", Waveform("step", 1e6 - 1))]
    warm = Start(3, -0.6, state="thermal")
    weak = System(SITE, Interaction(1e-6, 0, self_energy), warm, quench, [Bethe(1)])
    free = System(SITE, Interaction(1, 0, self_energy), Start(3, -0.6), terms=[Bethe(1)])
    assert np.abs(both(free) - both(weak)).max() < 5e-6


@pytest.mark.parametrize("bath", [Phonon(0.8, 0.7), Lead(0.6, mu=0.3)])
def test_other_baths_are_joined_after_the_start(bath):
    system = System(SITE, start=Start(3, -0.6), terms=[Bethe(1), bath])
    seen, filled = solve(system, None, 0.05, 1).observables(), WEIGHTS * fermi(BAND, 3, -0.6)
    assert seen.occupations[0, 0] == pytest.approx(filled.sum(), abs=1e-8)
    assert seen.energy[0] == pytest.approx(2 * filled @ BAND, abs=1e-7)
    assert abs(seen.energy[-1] - seen.energy[0]) > 0.01


def test_infinite_temperature_has_its_filling():
    lattice = hubbard((4,), [1]).lattice
    assert np.allclose(System(lattice, start=Start(0, filling=0.2)).initial_density, 0.2)
    bethe = System(SITE, Interaction(1), Start(0, filling=0.2), terms=[Bethe(1)])
    assert np.allclose(solve(bethe, None, 0.05, 1).observables().double_occupancy, 0.04)


def test_occupations_come_with_a_beta_for_the_baths():
    level = {"lattice": {"grid": [], "orbitals": 1}, "start": {"occupations": [1], "beta": 2}}
    config = Config().updated({**level, "bath": [{"kind": "lead", "coupling": 0.6, "mu": -0.5}]})
    system = config.updated({"start.beta": 0.5}).system.built
    assert (system.start.beta, system.start.occupations) == (0.5, (1,))
    ends = solve(system, None, 0.1, 30).observables().occupations[[0, -1], 0]
    assert ends == pytest.approx([1, fermi(0, 0.5, -0.5)], abs=2e-3)
    assert not idle_key_warnings(config)
    assert "start.beta has no effect" in idle_key_warnings(Config().updated(level))[0]


@pytest.mark.parametrize("filling", [0.55, 0.621, 0.8])
def test_levels_that_differ_by_round_off_share_a_filling_evenly(filling):
    levels = np.array([-0.58, 0.58]) + 1e-16 * np.arange(-4, 4)[:, None]
    density = Start(filling=filling).density(levels[..., None] * np.eye(2), np.full(8, 1 / 8))
    assert density[:, 1, 1] == pytest.approx(2 * filling - 1, abs=1e-12)
