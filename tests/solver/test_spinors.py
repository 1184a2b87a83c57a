"""Resolved spins and the Nambu form, against spin = 2 and exact results."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

from kbesolver import (
    Bethe,
    Drive,
    Hopping,
    Interaction,
    Lattice,
    Lead,
    ModelError,
    Phonon,
    Start,
    System,
    Term,
    Waveform,
)
from kbesolver.solver import Solver
from solving import solve_any

DT = 0.05
BONDS = [Hopping(0, 1, (0,), -0.8 + 0.3j), Hopping(1, 0, (1,), -0.5), Hopping(0, 0, (1,), 0.2j)]
LATTICE = Lattice(
    (3,), [0.4, -0.3], BONDS, 2, None, [[0.1], [0.45]], [[1.3]], [Hopping(0, 1, (0,), [0.2j])]
)
PULSE = Waveform("gaussian", 0.5, center=0.7, width=0.4, frequency=2)
DRIVES = [
    Drive.laser(LATTICE, PULSE, [1]),
    Drive("dipole", PULSE, matrix=[[0.3, 0.4j], [-0.4j, -0.1]]),
    Drive("dipole", Waveform("delta", 0.2), matrix=[[0, 1j], [-1j, 0.5]]),
    Drive("interaction", Waveform("ramp", 0.4, center=0.8, width=1.6)),
]
V, FAR = [[0, 0.3], [0.3, 0]], [Hopping(0, 1, (1,), 0.2)]
WARM = Start(2, 0.3, state="thermal")
MIXING = [[0.5, 0.3j], [-0.3j, -0.2]]
CASES = {
    "second-born": {"interaction": Interaction([1, 0.7], V)},
    "hubbard": {"interaction": Interaction([1, 0.7]), "start": Start(2, filling=0.4)},
    "filling": {"interaction": Interaction(1), "start": replace(WARM, filling=0.4)},
    "gw": {"interaction": Interaction([0.6, 0.4], V, "gw", FAR, keep_bands=True)},
    "gw-single-spin": {"interaction": Interaction(0.6, 0, "gw-single-spin", local=True)},
    "t-matrix": {"interaction": Interaction([1, 0.7], 0, "t-matrix")},
    "hartree-fock": {
        "interaction": Interaction([1, 0.7], V, "hartree-fock", FAR),
        "start": replace(WARM, filling=0.4),
    },
    "occupations": {"interaction": Interaction(1), "start": Start(occupations=[0.8, 0.1])},
    "baths": {
        "terms": [
            Lead(0.4, 5, 0.5, orbitals=[1]),
            Lead(0.3, mu=-0.6),
            Phonon(0.4, 0.9),
            Phonon(0.5, 1.1, matrix=MIXING, dynamic=True),
        ],
        "drives": [*DRIVES[:2], Drive("bias", PULSE, term=0), Drive("phonon", PULSE)],
    },
    "bethe": {
        "lattice": Lattice((), [0.4, -0.3], [Hopping(0, 1, (), 0.2j)], 2),
        "interaction": Interaction(1),
        "terms": [Bethe(0.8, [[1, 0.2j], [-0.2j, 0.6]])],
        "drives": DRIVES[1:],
    },
}


def solved(system, t_max=1.6, dt=DT):
    return solve_any(system, dt, t_max)


@pytest.mark.parametrize("name", CASES)
def test_without_order_both_forms_are_spin_2(name):
    parts = {"lattice": LATTICE, "start": WARM, "drives": DRIVES} | CASES[name]
    plain = solved(System(**parts, recentre=False), dt=DT / 2).observables()
    for spin in ("resolved", "nambu")[: 1 + (name != "t-matrix")]:
        lattice = replace(parts["lattice"], spin=spin)
        solver = solved(System(**parts | {"lattice": lattice}, recentre=False), dt=DT / 2)
        seen = solver.observables()
        particles = seen.occupations.sum(axis=1) * solver.system.start.mu * (spin == "nambu")
        expected = vars(plain) | {"occupations": np.repeat(plain.occupations, 2, axis=1)}
        found = vars(seen) | {"energy": seen.energy + particles}
        for key in found.keys() - {"keeps_number", "keeps_energy", "mean_density"}:
            assert found[key].shape == expected[key].shape, (spin, key)
            assert np.abs(found[key] - expected[key]).max(initial=0) < 2e-6, (spin, key)


def test_spin_terms_are_those_of_a_hamiltonian_written_out():
    terms = [Hopping(0, 0, (0,), 0.3), Hopping(0, 1, (0,), 0.2j), Hopping(3, 0, (1,), 0.4)]
    terms += [Hopping(2, 0, (0,), 0.1j)]  # the partner of a bond that is there already
    system = System(replace(LATTICE, spin="resolved", spin_terms=terms), symmetries=False)
    extra, waves = np.zeros((3, 4, 4), complex), np.exp(2j * np.pi * np.arange(3) / 3)
    extra[:, 0, 0], extra[:, 0, 1], extra[:, 3, 0], extra[:, 2, 0] = 0.15, 0.2j, 0.4 * waves, 0.1j
    expected = np.kron(System(LATTICE, symmetries=False).bare, np.eye(2))
    assert np.allclose(system.bare, expected + extra + extra.conj().swapaxes(1, 2))


@pytest.mark.parametrize("self_energy", ["hartree-fock", "second-born", "gw", "t-matrix"])
def test_a_magnetic_field_acts_alike_along_any_axis(self_energy):
    def run(field):
        terms = [Hopping(a, b, (0,), field[a, b]) for a, b in [(0, 0), (0, 1), (1, 1)]]
        lattice = replace(LATTICE, spin="resolved", spin_terms=terms)
        interaction = Interaction([1, 0.7], 0 if self_energy == "t-matrix" else V, self_energy)
        return solved(System(lattice, interaction, WARM, DRIVES[:2], recentre=False), 1)

    along_z, turn = np.diag([0.5, -0.5]), expm(-1j * np.array([[0.2, 0.5j], [-0.5j, 0]]))
    field = turn @ along_z @ turn.conj().T
    straight, turned = run(along_z), run((field + field.conj().T) / 2)
    both = np.kron(np.eye(2), turn)
    assert (
        np.abs(both @ straight.newest_density @ both.conj().T - turned.newest_density).max() < 1e-6
    )
    ours, theirs = straight.observables(), turned.observables()
    assert abs(ours.occupations[0, 0] - ours.occupations[0, 1]) > 0.1
    assert np.abs(ours.double_occupancy - theirs.double_occupancy).max() < 1e-6


def test_a_pair_field_makes_pairs_by_rabis_formula():
    field = Drive("dipole", Waveform("step", 0.6), matrix=[[0, 1], [1, 0]])
    system = System(Lattice((), [0.9], spin="nambu"), start=Start(mu=0.2), drives=[field])
    seen, rate = solved(system, 3).observables(), np.hypot(0.7, 0.6)
    pairs = (0.6 / rate * np.sin(rate * DT * np.arange(61))) ** 2
    assert np.allclose(seen.occupations.T, pairs) and np.allclose(seen.double_occupancy.T, pairs)
    assert seen.number_drift is None


def test_the_orbitals_of_a_bethe_lattice_have_their_own_semicircles():
    widths, mu, beta = np.array([1, 0.4]), 0.3, 5
    lattice, start = Lattice((), [0, 0]), Start(beta, mu, state="thermal")
    turn = expm(1j * np.array([[0, 0.4j], [-0.4j, 0.3]]))
    term = Bethe(1, turn @ np.diag(widths) @ turn.conj().T)
    found = solved(System(lattice, start=start, terms=[term]), 1).newest_density[0]

    def filling(v):
        return quad(lambda x: 2 / np.pi * np.sqrt(1 - x**2) * start.fermi(2 * v * x - mu), -1, 1)[0]

    assert np.allclose(turn.conj().T @ found @ turn, np.diag(list(map(filling, widths))), atol=1e-7)


def test_the_swap_is_a_cell_with_both_sublattices():
    start, quench = Start(6, 1.25, state="thermal", seed="antiferromagnet"), DRIVES[3:]
    one, two = (
        solved(
            System(Lattice((), levels, spin="resolved"), Interaction(2.5), start, quench, [term])
        )
        for levels, term in [([0], Bethe(0.5, swap=True)), ([0, 0], Bethe(0.5, [[0, 1], [1, 0]]))]
    )
    ours, theirs = one.observables(), two.observables()
    assert ours.occupations[0, 0] - ours.occupations[0, 1] > 0.5
    assert np.abs(ours.occupations[:, [0, 1, 1, 0]] - theirs.occupations).max() < 1e-7
    assert np.abs(2 * ours.energy - theirs.energy).max() < 1e-7


@pytest.mark.parametrize("self_energy", ["second-born", "gw", "t-matrix"])
def test_a_local_self_energy_does_not_depend_on_the_choice_of_the_cell(self_energy):
    def run(lattice, local=True):
        drive = Drive("peierls", PULSE, direction=[lattice.orbitals])
        interaction = Interaction(1.2, 0, self_energy, local=local)
        return solved(System(lattice, interaction, WARM, [drive])).observables()

    chain = Lattice((4,), [0], [Hopping(0, 0, (1,), -1)], 2)
    bonds = [Hopping(0, 1, (0,), -1), Hopping(1, 0, (1,), -1)]
    one, two = run(chain), run(Lattice((2,), [0, 0], bonds, 2, positions=[[0], [0.5]]))
    assert np.abs(2 * one.energy - two.energy).max() < 1e-8 and one.energy_drift < 1e-5
    assert np.abs(one.energy - run(chain, local=False).energy).max() > 1e-3


def test_local_second_born_is_the_term_written_by_hand():
    class Local(Term):
        def evaluate(self, g):
            return 1.44 * g.lesser**2 * g.greater_reversed, 1.44 * g.greater**2 * g.lesser_reversed

    chain = Lattice((5,), [0], [Hopping(0, 0, (1,), -1)], 2)
    drives = [Drive("peierls", PULSE, direction=[1])]
    built_in = System(chain, Interaction(1.2, local=True), WARM, drives, recentre=False)
    by_hand = System(chain, Interaction(1.2, 0, "hartree-fock"), WARM, drives, [Local()])
    assert np.abs(solved(built_in).density - solved(by_hand).density).max() < 1e-7


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"interaction": Interaction(1, 0, "t-matrix")}, "no anomalous ladders"),
        ({"terms": [Bethe(1, swap=True)]}, "terms.0.swap: exchanges the two spins"),
        ({"start": replace(WARM, seed="excitonic")}, "excitonic needs a V"),
        ({"start": replace(WARM, seed=np.eye(2))}, "start.seed: must have the shape .4, 4."),
        ({"terms": [Phonon(1, 1, [0], MIXING)]}, "matrix: takes the place of orbitals"),
    ],
)
def test_what_has_no_meaning_is_refused(parts, message):
    with pytest.raises(ModelError, match=message):
        Solver(System(replace(LATTICE, spin="nambu"), **parts), None, DT, 10)
