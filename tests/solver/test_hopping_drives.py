"""Scaled hoppings, and a field on the Bethe lattice."""

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson

import kbetui
from kbesolver import Bethe, Drive, Hopping, Interaction, Lattice, Start, System, Waveform
from reference import fermi
from solving import solve_any

SHAKE = Waveform("gaussian", 0.8, 1.0, 0.3, 2.0, 0.4)
NEW_TIME = Lattice((3,), [0.0, 0.0], [Hopping(0, 1, (0,), 0.7j), Hopping(1, 0, (1,), -0.5)], 2)
EMPTY_AND_FULL = Start(occupations=[0.9, 0.2])


@pytest.mark.parametrize(
    ("lattice", "terms"),
    [(NEW_TIME, []), (Lattice((), [0.0, 0.0], spin=2), [Bethe(0.8, [[0, 1], [1, 0.5]])])],
    ids=["lattice", "bethe"],
)
def test_where_there_is_only_hopping_its_scale_is_a_clock(lattice, terms):
    def occupations(drives):
        solver = solve_any(
            System(lattice, start=EMPTY_AND_FULL, drives=drives, terms=terms), 0.02, 3
        )
        return solver.observables().occupations[:, 0]

    times = 0.02 * np.arange(151)
    clock = cumulative_simpson(1 + SHAKE.at(times)[0], x=times, initial=0)[:120]
    still = np.polynomial.Chebyshev.fit(times, occupations([]), 30)
    assert np.ptp(still(clock)) > 0.2
    assert np.abs(occupations([Drive("hopping", SHAKE)])[:120] - still(clock)).max() < 1e-6


def test_the_work_is_right_where_the_bethe_lattices_hopping_passes_through_zero():
    reversing = Drive("hopping", Waveform("linear", -1))
    start = Start(beta=2, mu=0.3, state="thermal")
    system = System(Lattice((), [0.0], spin=2), Interaction(1), start, [reversing], [Bethe(1)])
    seen = solve_any(system, 1 / 32, 2).observables()
    assert np.ptp(seen.work) > 0.5 and seen.energy_drift < 1e-6


def bethe(drive, **changes):
    return {
        "lattice": {"grid": [], "orbitals": 1, "spin": 2},
        "start": {"state": "thermal", "beta": 2, "mu": 0.3},
        "bath": [{"kind": "bethe", "coupling": 0.9}],
        "drive": [drive],
        "solver": {"dt": 0.1, "t_max": 30, "checks": []},
        "extrapolation.method": "none",
    } | changes


def test_the_free_bethe_lattices_conductivity_is_kubos():
    probe = {"coupling": "peierls", "shape": "step", "amplitude": 1e-3}
    with kbetui.run(bethe(probe), ranks=1) as session:
        found = session.linear_response()
    angles = np.pi * np.arange(1, 400) / 400
    levels, weights = 1.8 * np.cos(angles), 2 * np.sin(angles) ** 2 / 400
    filled, gaps = fermi(levels, 2, 0.3), levels[:, None] - levels + 1e-300
    pairs = np.outer(weights, weights) * (filled - filled[:, None]) / gaps
    np.fill_diagonal(pairs, weights**2 * 2 * filled * (1 - filled))
    z = found.omega[:60, None, None] + 1j * found.broadening
    kubo = 2 * 0.9**2 * (1j * pairs / (z - gaps)).sum(axis=(1, 2))
    assert np.abs(found.values[:60, 0] - kubo).max() < 5e-3 * np.abs(kubo).max()


@pytest.mark.parametrize("self_energy", ["second-born", "nca"])
def test_a_laser_acts_along_the_bonds_whatever_its_polarisation(self_energy):
    changes = {
        "interaction": {"U": 3, "self_energy": self_energy},
        "solver": {"dt": 0.04, "t_max": 3},
    }
    laser = {"coupling": "laser", "polarisation": [1, 2, 0], "field": 0.6, "frequency": 3}
    laser |= {"duration": 0.8, "center": 1.5}
    phase = {"coupling": "peierls", "shape": "gaussian", "amplitude": 2.5 * 0.6 / 3, "center": 1.5}
    phase |= {"width": 0.4 / np.log(2) ** 0.5, "frequency": 3, "phase": np.pi / 2}
    spaced = [{"kind": "bethe", "coupling": 0.9, "spacing": 2.5}]
    quiet = {"ranks": 1, "on_event": lambda _: None}
    with (
        kbetui.run(bethe(laser, bath=spaced, **changes), output="a.h5", **quiet) as lit,
        kbetui.run(bethe(phase, **changes), output="b.h5", **quiet) as phased,
    ):
        assert np.ptp(lit.current) > 0.1 and np.abs(lit.current - phased.current).max() < 1e-9
        assert lit.observables.work[-1] > 0.01 and lit.observables.energy_drift < 1e-5
