"""The long-range V: its pairs, its sum by FFT, and the excitons that it binds."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import constants
from scipy.integrate import quad

from kbesolver import Coulomb, Drive, Hopping, Interaction, Lattice, Start, System, Waveform
from kbetui import InputError
from kbetui.config.schema import Config
from solving import solve_any

E2 = 1e10 * constants.e / (4 * np.pi * constants.epsilon_0)
HEXAGONAL = 2.5 * np.array([[1, 0], [0.5, 0.75**0.5]])
POSITIONS = np.array([[1, 1], [2, 2]]) / 3
KELDYSH = {"law": "keldysh", "screening_length": 10}


def with_hartree(hartree):
    return Coulomb(**KELDYSH, hartree=hartree, bare_U=12 if hartree == "bare" else None)


def bare_on_the_torus(lattice, U):
    """Less the U that the Hartree term has anyway."""
    bare = on_the_torus(lattice, lambda r: E2 / np.hypot(r, E2 / 12))
    bare[0] += (12 - U) * np.eye(2)
    return bare


def boron_nitride(side):
    bonds = [(0, 1, (0, 0)), (1, 0, (1, 0)), (1, 0, (0, 1))]
    hoppings = [Hopping(*bond, -2.3) for bond in bonds]
    grid = np.broadcast_to(side, 2).tolist()
    return Lattice(grid, [3.625, -3.625], hoppings, 2, None, POSITIONS, HEXAGONAL)


def on_the_torus(lattice, law):
    """V between orbital a of the first cell and orbital b of each, by trying many images."""
    wraps = np.array(list(itertools.product(range(-12, 13), repeat=2))) * lattice.grid
    apart = lattice.indices[:, None, None] + POSITIONS - POSITIONS[:, None]
    r = np.linalg.norm((apart[..., None, :] + wraps) @ HEXAGONAL, axis=-1).min(axis=-1)
    return np.where(r > 0, law(r + (r == 0)), 0)


def test_the_laws():
    r = np.array([0.7, 3.0, 40.0])
    assert Coulomb(epsilon=3).at(r, 0) == pytest.approx(E2 / (3 * r), rel=1e-7)
    assert Coulomb("ohno", 2).at(np.array([1e-9, 1e5]), 8) == pytest.approx([8, E2 / 2e5])
    # Keldysh's is the Fourier transform of 2 pi e^2 / (epsilon q (1 + r0 q)).
    tails = [quad(lambda u, x=x: np.exp(-u) / np.hypot(x, 10 * u), 0, np.inf)[0] for x in r]
    assert Coulomb("keldysh", 2, 10).at(r, 0) == pytest.approx(E2 / 2 * np.array(tails), rel=1e-6)


@pytest.mark.parametrize("grid", [(6, 6), (17, 2), (1, 5)])
def test_each_pair_lies_at_its_shortest_image(grid):
    lattice = boron_nitride(grid)
    own = Interaction(self_energy="hartree-fock", between_cells=[Hopping(1, 0, (0, 1), 0.25)])
    system = System(lattice, Coulomb().added_to(own, lattice))
    expected = on_the_torus(lattice, lambda r: E2 / r)
    expected[1, 1, 0] += 0.25
    expected[grid[1] - 1, 0, 1] += 0.25
    found, places = 0 * expected, system.mean_field.cells.T
    np.add.at(found, np.ravel_multi_index(tuple(places), grid, "wrap"), system.couplings_by_cell)
    assert found == pytest.approx(expected, abs=1e-6)


def test_the_sum_by_fft_is_the_plain_one_on_a_shifted_grid():
    lattice = replace(boron_nitride((21, 20)), shift=(0.3, 0.1))
    system = System(lattice, Coulomb().added_to(Interaction(1, 0, "hartree-fock"), lattice))
    mean, rho = system.mean_field, system.kspace.uncorrelated_density
    plain = np.tensordot(mean.to_cells, rho, 1)
    assert mean.in_cells(rho[:100], slice(100)) + mean.in_cells(
        rho[100:], slice(100, None)
    ) == pytest.approx(plain, abs=1e-13)
    assert mean.at_momenta(plain) == pytest.approx(np.tensordot(mean.to_momenta, plain, 1))


def bethe_salpeter(lattice, U, screened, hartree):
    """The singlet excitons' energies, for V on the torus in the exchange and the Hartree term."""
    levels, states = np.linalg.eigh(lattice.hamiltonian(lattice.waves(lattice.momenta)))
    (v, c), count = np.moveaxis(states, 2, 0), len(levels)
    waves = np.exp(2j * np.pi * lattice.momenta @ lattice.indices.T)
    w = np.einsum("kr,rab,qr->kqab", waves, screened, waves.conj()) + U * np.eye(2)
    local = 2 * (hartree.sum(axis=0) + U * np.eye(2))

    def kernel(left, right):
        direct = np.einsum("ka,qa,kqab,qb,kb->kq", c.conj(), left, w, right.conj(), v)
        return ((c.conj() * v) @ local @ (left * right.conj()).T - direct) / count

    resonant, coupling = np.diag(levels[:, 1] - levels[:, 0]) + kernel(c, v), kernel(v, c)
    both = np.block([[resonant, coupling], [-coupling.conj(), -resonant.conj()]])
    return np.sort(np.linalg.eigvals(both).real)[count:]


def lowest_peak(lattice, hartree):
    given = Interaction(2.4646, self_energy="hartree-fock", keep_bands=True)
    interaction = with_hartree(hartree).added_to(given, lattice)
    kick = Drive("peierls", Waveform("step", 1e-5), direction=[1, 0.5])
    solver = solve_any(System(lattice, interaction, Start(), [kick]), 0.1, 40)
    current = np.diff(solver.observables().current[:, 0])
    omega, times = np.linspace(4, 5.9, 19001), 0.1 * np.arange(len(current))
    spectrum = np.exp(1j * np.outer(omega, times)) @ (current * np.kaiser(len(times), 9))
    return omega[np.abs(spectrum).argmax()]


def test_the_exciton_of_boron_nitride_lies_at_its_reference_energy():
    assert lowest_peak(boron_nitride(18), "screened") == pytest.approx(5.3355, abs=2e-3)


@pytest.mark.parametrize("hartree", ["screened", "bare", "none"])
def test_the_exciton_is_that_of_the_bethe_salpeter_equation(hartree):
    lattice, keldysh = boron_nitride(6), Coulomb(**KELDYSH)
    screened = on_the_torus(lattice, lambda r: keldysh.at(r.ravel(), 0).reshape(r.shape))
    bare = bare_on_the_torus(lattice, 2.4646)
    of_hartree = {"screened": screened, "bare": bare, "none": 0 * bare}[hartree]
    energies = bethe_salpeter(lattice, 2.4646, screened, of_hartree)
    assert np.abs(energies - lowest_peak(lattice, hartree)).min() < 1e-3


@pytest.mark.parametrize("spin", [2, "resolved", "nambu"])
def test_a_bare_hartree_term_shifts_the_levels_by_its_lattice_sum(spin):
    lattice = replace(boron_nitride((4, 3)), spin=spin)
    start, fields = Start(occupations=[0.9, 0.2]), []
    for hartree in "bare", "none":
        given = Interaction(1, self_energy="hartree-fock")
        system = System(lattice, with_hartree(hartree).added_to(given, lattice), start)
        fields.append(system.mean_field.of(system.kspace.uncorrelated_density)[0].diagonal())
    expected = 2 * bare_on_the_torus(lattice, 1).sum(axis=0) @ [0.9, 0.2]
    found = (fields[0] - fields[1]) * system.lattice.charges
    assert found == pytest.approx(np.repeat(expected, len(found) // 2))


CHAIN = {"grid": [5], "orbitals": 1, "spin": 2, "vectors": [[3]], "units": "ev-angstrom"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lattice.units": None}, "interaction.coulomb: needs real units"),
        ({"lattice.vectors": None}, "interaction.coulomb: needs a lattice in space"),
        ({"interaction.coulomb.law": "keldysh"}, "coulomb.screening_length: is missing"),
        ({"interaction.coulomb.screening_length": 3}, "for Keldysh's law alone"),
        ({"interaction.coulomb.law": "ohno"}, "coulomb.law: Ohno's needs a positive U"),
        ({"interaction.self_energy": "second-born"}, "interaction.coulomb: second Born"),
        ({"interaction": {"self_energy": "gw", "coulomb.hartree": "none"}}, "coulomb.hartree"),
        ({"interaction.coulomb.hartree": "bare"}, "coulomb.bare_U: is missing"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, words):
    chain = {"lattice": CHAIN, "interaction.self_energy": "hartree-fock"}
    config = Config().updated(chain | {"interaction.coulomb.epsilon": 4})
    assert "keep_bands" in " ".join(config.system.warnings())
    with pytest.raises(InputError, match=words):
        config.updated(changes)
