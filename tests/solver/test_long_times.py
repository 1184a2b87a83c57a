"""At the default step, nothing heats and nothing blows up."""

import numpy as np
import pytest

from kbesolver import (
    Bethe,
    DivergenceError,
    Hopping,
    Interaction,
    Lattice,
    Phonon,
    Start,
    System,
)
from kbesolver.solver import Solver
from kbetui.config.problem import compression_for
from kbetui.config.schema import Config
from kbetui.storage.checkpoint import stored_green
from solving import advance, lines, saved, solve

SITE = Lattice((), [0.0], [], spin=2)
SQUARE = Lattice((4, 4), [0.0], [Hopping(0, 0, cell, -1) for cell in ((1, 0), (0, 1))], spin=2)
WIDE_BETHE = System(SITE, Interaction(0), Start(2, 0.7, state="thermal"), terms=[Bethe(2)])


@pytest.mark.parametrize(
    ("system", "limit"),
    [
        (
            System(
                SQUARE,
                Interaction(2),
                Start(4, filling=0.5, state="thermal"),
                terms=[Phonon(0.3, 0.8)],
            ),
            1e-3,
        ),
        (
            System(
                SITE, Interaction(1.5), Start(20, filling=0.4, state="thermal"), terms=[Bethe(1)]
            ),
            1e-4,
        ),
    ],
    ids=["square", "bethe"],
)
def test_an_equilibrium_stays_as_it_is(system, limit):
    """One-sided rules at s = t moved these by 5e-2 and 2e-3."""
    lesser = lines(solve(system, None, 0.1, 24))
    assert np.abs(lesser[:, 200, :40] - lesser[:, 0, :40]).max() < limit


def test_a_wide_bath_counts_in_the_schemes_stability():
    energy = solve(WIDE_BETHE, None, 0.1, 60).observables().energy
    assert np.ptp(energy) < 2e-3


def test_a_restart_keeps_the_second_pass():
    whole, half = solve(WIDE_BETHE, None, 0.15, 30), solve(WIDE_BETHE, None, 0.15, 21)
    assert half.state()["passes"] == 2
    resumed = Solver(WIDE_BETHE, None, 0.15, whole.capacity)
    resumed.restore(stored_green(saved(half)))
    assert np.abs(lines(advance(resumed)) - lines(whole)).max() < 1e-10


def test_a_runaway_that_leaves_the_occupations_alone_is_an_error():
    """Particle-hole symmetry pins rho, so only the rows can tell."""
    with pytest.raises(DivergenceError, match="dt is too large"):
        solve(
            System(SITE, Interaction(0), Start(2, 0, state="thermal"), terms=[Bethe(3)]),
            None,
            0.25,
            100,
        )


def kicked_dimer():
    bond = {"a": 0, "b": 1, "value": -1}
    kick = {"coupling": "dipole", "shape": "delta", "amplitude": 0.1}
    return Config().updated(
        {
            "lattice": {"grid": [], "orbitals": 2, "spin": 2, "hoppings": [bond]},
            "interaction.U": 1,
            "start": {"state": "thermal", "beta": 10, "filling": 0.5},
            "drive": [kick | {"matrix": [{"a": 0, "b": 0, "value": 1}]}],
        }
    )


@pytest.mark.slow
def test_a_divergence_names_a_loose_compression():
    with pytest.raises(DivergenceError, match="compression") as caught:
        solve(kicked_dimer().system.built, None, 0.1, 400, 1e-3)
    assert caught.value.setting == "compression"


@pytest.mark.slow
def test_the_default_compression_keeps_a_dimer_stable():
    config = kicked_dimer()
    solver = solve(config.system.built, None, 0.1, 270, compression_for(config, 2701))
    assert np.abs(solver.observables().energy + 1.549).max() < 5e-4
