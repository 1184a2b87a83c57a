"""The double occupancy against exact diagonalisation, where the energy alone does not tell it."""

from dataclasses import replace

import numpy as np
import pytest

from kbesolver import Drive, Hopping, Interaction, Lattice, Phonon, Start, System, Waveform
from kbesolver.observables import Meter
from kbetui import open_session
from reference import exact_double_occupancy
from solving import PULSE, solve
from support import make_session

H = np.array([[-0.5, -1 + 0.3j, 0.2], [-1 - 0.3j, 0, -0.7], [0.2, -0.7, 0.4]])
TRIMER = Lattice(
    (), H.diagonal().real, [Hopping(a, b, (), H[a, b]) for a, b in [(0, 1), (0, 2), (1, 2)]], 2
)
V = np.array([[0, 0.6, 0], [0.6, 0, -0.3], [0, -0.3, 0]])
TIMES = 0.05 * np.arange(31)


def doubles(system, t_max=1.5):
    return solve(system, None, 0.05, t_max).observables().double_occupancy


@pytest.mark.parametrize(
    ("self_energy", "U", "with_V", "state", "scale"),
    [
        ("second-born", [1, 0, 0.5], 0, "thermal", 1),
        ("second-born", [1, 0.7, 0.5], 0, "thermal", 0),
        ("second-born", [1, 0.7, 0], 1, "thermal", 1.5),
        ("second-born", [0, 0, 0], 1, "uncorrelated", 1),
        ("gw", [1, 0, 0.5], 1, "uncorrelated", 1),
        ("gw-single-spin", [1, 0.7, 0.5], 0, "thermal", 0),
        ("t-matrix", [1, 0, 0.5], 0, "thermal", 1),
    ],
)
def test_the_error_is_of_second_order(self_energy, U, with_V, state, scale):
    """The correlated part is of first order, so without it the error would only halve."""
    errors, quench = [], [Drive("interaction", Waveform("step", scale - 1))]
    for g in (0.1, 0.05):
        local, between = g * np.array(U), g * with_V * V
        interaction = Interaction(local, between, self_energy)
        ours = doubles(System(TRIMER, interaction, Start(2, -0.4, state=state), quench))
        exact = exact_double_occupancy(H, local, between, 2, -0.4, TIMES, state == "thermal", scale)
        errors.append(np.abs(ours - exact).max())
    assert errors[0] < 2e-4 and errors[0] / errors[1] > 3.5


def test_a_site_without_u_beside_one_with():
    dimer = Lattice((), [-0.5, 0], [Hopping(0, 1, (), -1)], 2)
    system = System(dimer, Interaction([1, 0]), Start(4, state="thermal"))
    assert doubles(system, 1)[:, 1] == pytest.approx(0.2259, abs=1e-4)


def square(side, shift):
    bonds = [Hopping(0, 0, (1, 0), -1), Hopping(0, 0, (0, 1), -1), Hopping(0, 0, (1, 1), 0.2)]
    return Lattice((side, side), [0.0], bonds, 2, [shift, shift])


HONEYCOMB = Lattice(
    (3, 2),
    [0.2, -0.2],
    [Hopping(0, 1, (0, 0), -1), Hopping(1, 0, (1, 0), -1), Hopping(1, 0, (0, 1), -0.7)],
    2,
)


@pytest.mark.parametrize(
    ("lattice", "self_energy", "start", "baths"),
    [
        (square(4, 0), "second-born", Start(2, -0.6, state="thermal"), [Phonon(0.4, 0.8)]),
        (square(4, 0.5), "second-born", Start(2, -0.6), []),
        (square(10, 0), "second-born", Start(2, -0.6), []),  # by FFT
        (HONEYCOMB, "second-born", Start(2), []),  # G^> is the mirror image of G^<
        (square(3, 0), "gw", Start(2, -0.6, state="thermal"), []),
        (square(3, 0.5), "t-matrix", Start(2, -0.6), []),
    ],
)
def test_on_a_lattice_it_is_that_of_the_energy(lattice, self_energy, start, baths, monkeypatch):
    drives = [Drive("peierls", replace(PULSE, center=0.5), direction=[1, 1])]
    system = System(
        lattice, Interaction(1, 0, self_energy), start, drives, baths, mirrors_freely=True
    )
    assert system.kinds == 2 - (lattice is HONEYCOMB)
    monkeypatch.setattr("kbesolver.selfenergy.evaluation.energy_tells_pairs", lambda *_: False)
    solver = solve(system, None, 0.05, 1)
    meter, measured = Meter(system, 0.05), solver.state()["correlation"].copy()
    assert np.abs(measured[:, meter.columns.pairs]).max() > 0.01
    measured[:, meter.columns.pairs] = np.nan
    from_energy = meter.observables(solver.density, measured).double_occupancy
    assert np.abs(solver.observables().double_occupancy - from_energy).max() < 1e-6


def test_a_session_in_hartree_fock_shows_the_square_of_the_filling():
    values = {
        "lattice": {
            "grid": [3],
            "orbitals": 1,
            "spin": 2,
            "hoppings": [{"a": 0, "b": 0, "cell": [1], "value": -1}],
        },
        "interaction": {"U": 1, "self_energy": "hartree-fock"},
        "start": {"beta": 2, "filling": 0.3},
        "solver.t_max": 1,
        "extrapolation.method": "none",
    }
    with open_session(make_session("a.h5", values)) as session:
        assert session.observable("double_occupancy").values == pytest.approx(0.09)
