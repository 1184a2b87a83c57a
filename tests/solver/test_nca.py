"""NCA against reference values, exact diagonalisation, and itself on another lattice."""

import csv
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, least_squares

from kbesolver import (
    Bethe,
    Drive,
    Hopping,
    Interaction,
    Lattice,
    Lead,
    Memory,
    ModelError,
    Phonon,
    Start,
    System,
    Term,
    Waveform,
)
from kbesolver.methods import Settings, method_for
from kbesolver.methods.nca.local_states import LocalStates
from kbesolver.parallel import SingleRank
from kbetui.config.files import load_config
from kbetui.config.problem import system_of
from kbetui.storage.checkpoint import stored_green
from solving import advance, lines, saved, solve_any
from support import FIXTURES

FOLDER = FIXTURES / "strong"
SITE, HOT = Lattice((), [0.0], spin=2), Start(beta=2, mu=2.2, state="thermal")
PUMP = Drive("hopping", Waveform("gaussian", 0.5, 3, 0.7, 6))
SHAKING = Drive("hopping", Waveform("gaussian", 0.5, 1.2, 0.35, 5))


def table(name):
    with (FOLDER / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


def both(solver):
    """B(t', l) as (kind, k, t', l, n, n), and zero past the window."""
    times = np.arange(solver.points)
    inside = (times[:, None] + times < solver.points)[..., None, None]
    return np.array([lines(solver, kind) for kind in (0, 1)]) * inside


@pytest.mark.parametrize("name", [path.stem for path in sorted(FOLDER.glob("*.toml"))])
def test_the_reference_values(name):
    config = load_config(FOLDER / f"{name}.toml", None, [])
    solver = solve_any(system := system_of(config), dt := config.solver.dt, config.solver.t_max)
    lesser, greater = both(solver)[:, 0, ..., 0, 0]
    for row in table(name):
        t, t_prime = (round(float(row[key]) / dt) for key in ("t", "t_prime"))
        green = lesser if row["component"] == "lesser" else greater - lesser
        assert abs(green[t_prime, t - t_prime] - complex(float(row["re"]), float(row["im"]))) < 2e-5
    seen, rows = solver.observables(), table(f"{name}-obs")
    spins = np.repeat(seen.occupations, system.lattice.degeneracy, axis=1).T
    found = dict.fromkeys(("double_occupancy", "double_occupancy_1"), seen.double_occupancy[:, 0])
    found |= {"n_up": spins[0], "n_down": spins[1], "spin_squared": seen.local_moment[:, 0]}
    found |= {"n_1": 2 * spins[0], "n_2": 2 * spins[-1]}
    found |= dict(
        zip(("current_from_left", "current_from_right"), -seen.lead_current.T, strict=False)
    )
    local = solver._correlation[:, solver._meter.columns.local_states.start]
    local = local * (1 + system.fields(dt * np.arange(solver.points))[0].interaction)
    levels = system.lattice.degeneracy * seen.occupations @ system.lattice.onsite
    found["kinetic_energy"] = seen.energy - local - levels
    times = [round(float(row["t"]) / dt) for row in rows]
    for key in rows[0].keys() - {"t"}:
        assert np.abs(found[key][times] - [float(row[key]) for row in rows]).max() < 2e-5, key
    assert np.abs(seen.populations.sum(axis=1) - 1).max() < 1e-12
    assert name == "anderson" or (seen.energy_drift < 2e-5 and seen.number_drift < 1e-8)


@pytest.mark.parametrize(
    ("orbitals", "blocks"), [(1, {1: 4}), (2, {1: 12, 2: 2}), (3, {1: 28, 2: 12, 3: 4})]
)
def test_kanamoris_blocks_and_multiplets(orbitals, blocks):
    interaction = Interaction(4, self_energy="nca", form="kanamori", J=0.5)
    states = LocalStates(System(Lattice((), [0.0] * orbitals, spin=2), interaction, HOT))
    assert {size: count for count, size, _ in states.shapes} == blocks
    levels = Counter(
        level
        for h, n in zip(*map(states.in_blocks, (states.interaction, states.number)), strict=True)
        for level in np.linalg.eigvalsh(h[n[:, 0, 0] == 2]).round(9).ravel().tolist()
    )  # of two electrons: U - 3 J, U - J, and U + (orbitals - 1) J
    assert levels == [{4: 1}, {2.5: 3, 3.5: 2, 4.5: 1}, {2.5: 9, 3.5: 5, 5: 1}][orbitals - 1]


@pytest.mark.parametrize(
    "start",
    [Start(beta=1.5, filling=0.45, state="thermal"), Start(beta=2, mu=0.1)],
    ids=["thermal", "uncorrelated"],
)
@pytest.mark.parametrize("spin", [2, "resolved"])
def test_the_atomic_limit_is_exact(start, spin):
    flips = [Hopping(0, 3, (), 0.2j)] * (spin == "resolved")
    lattice = Lattice((), [0.3, -0.2], [Hopping(0, 1, (), 0.4 - 0.3j)], spin, spin_terms=flips)
    drives = [
        Drive("dipole", Waveform("delta", 0.6), [[0.5, 0.3j], [-0.3j, -0.2]]),
        Drive("interaction", Waveform("gaussian", 0.4, 0.5, 0.3)),
        Drive("hopping", Waveform("step", 0.5)),
    ]
    nca, exact = (
        solve_any(System(lattice, interaction, start, drives), 0.025, 1)
        for name in ("nca", "exact")
        for interaction in [Interaction(2, self_energy=name, form="kanamori", J=0.4)]
    )
    assert np.abs(both(nca) - both(exact)).max() < 1e-6
    for name in "energy", "work", "double_occupancy":
        ours, theirs = (getattr(one.observables(), name) for one in (nca, exact))
        assert np.abs(ours - theirs).max() < 1e-6


class Levels(Term):
    """Free levels at beta = 2 and mu = 0, and their couplings as (orbital, level)."""

    def __init__(self, energies, couplings):
        self.energies, self.couplings = np.array(energies), couplings

    def evaluate(self, green):
        waves = np.exp(-1j * self.energies * (green.t - green.t_prime))
        filled, right = 1 / (1 + np.exp(2 * self.energies)), self.couplings.conj().T
        return tuple(1j * (self.couplings * waves * f @ right)[None] for f in (filled, filled - 1))


def test_the_errors_fall_with_the_coupling_as_they_should():
    """That of rho with its fourth power, and that of G with its square."""
    energies, start, errors = [0.7, -0.4], Start(beta=2, state="thermal"), []
    inner, raised = [Hopping(0, 1, (), 0.3 + 0.2j)], Waveform("gaussian", 1, 0.6, 0.3)
    for strength in 0.1, 0.05:
        couplings = strength * np.array([[1, 0.5j], [0.6 - 0.4j, -0.9]])
        bonds = [Hopping(a, 2 + level, (), couplings[a, level]) for a, level in np.ndindex(2, 2)]
        solved = []
        for size, name, terms in (2, "nca", [Levels(energies, couplings)]), (4, "exact", []):
            lattice = Lattice((), [-0.5, -0.9, *energies][:size], inner + bonds * (not terms))
            V, first = np.pad([[0, 1.5], [1.5, 0]], (0, size - 2)), np.diag(np.eye(size)[0])
            given = Interaction(0, V, name), start, [Drive("dipole", raised, first)], terms
            solved.append(both(solve_any(System(lattice, *given), 0.025, 1.5))[..., :2, :2])
        apart = np.abs(solved[0] - solved[1])
        errors.append([apart[:, :, :, 0].max(), apart.max()])
    assert np.divide(*errors) == pytest.approx([16, 4], rel=0.05)


def semicircular_chain(count=32):
    """Its levels have the first 12 moments of a semicircle of the width 4."""

    def share_below(e):
        return 0.5 + (np.arcsin(e / 2) + e / 2 * np.sqrt(1 - e**2 / 4)) / np.pi

    def moments(levels):
        angles = np.arccos(levels / 2)
        return [np.mean(np.sin(n * angles) / np.sin(angles)) for n in range(2, 14)]

    shares = (np.arange(count) + 0.5) / count
    guess = [brentq(lambda e, p=p: share_below(e) - p, -2, 2) for p in shares]
    levels = least_squares(moments, guess, bounds=(-1.99, 1.99), gtol=1e-14).x
    values = np.cos(np.pi * np.outer(range(count), shares)) @ levels / count
    hoppings = [Hopping(0, 0, (cell,), values[cell]) for cell in range(1, count)]
    return Lattice((2 * count,), [0.0], hoppings, spin=2, shift=[0.5])


@pytest.mark.parametrize(
    "start", [HOT, Start(beta=2, occupations=[0.4])], ids=["thermal", "product"]
)
def test_a_band_with_a_semicircular_density_of_states_is_the_bethe_lattice(start):
    others, interaction = [Phonon(0.4, 1.0)], Interaction(5, self_energy="nca")
    drives = [SHAKING, Drive("interaction", Waveform("step", 0.2))]
    bethe = solve_any(System(SITE, interaction, start, drives, [Bethe(1), *others]), 0.04, 2.4)
    chain = solve_any(System(semicircular_chain(), interaction, start, drives, others), 0.04, 2.4)
    local = np.tensordot(chain.system.kspace.weights, both(chain), (0, 1))
    assert np.abs(local - both(bethe)[:, 0]).max() < 2e-5
    for name in "energy", "work", "populations":
        ours, theirs = (getattr(one.observables(), name) for one in (chain, bethe))
        assert np.abs(ours - theirs).max() < 2e-5


def with_memory(system, dt, points, memory, compression=0.0):
    solver = method_for(system).stepper(Settings(dt, compression, memory), points, SingleRank())
    solver.begin()
    return advance(solver)


def mott(*drives):
    start = Start(beta=5, mu=3, state="thermal")
    return System(SITE, Interaction(6, self_energy="nca"), start, drives, [Bethe(1)])


def test_the_stated_error_of_a_cut_holds_the_true_one():
    found = []
    for system in mott(), mott(PUMP):
        whole, cut = (with_memory(system, 0.0625, 512, memory) for memory in (None, Memory(8)))
        found.append(np.linalg.norm(both(cut) - both(whole)) / np.linalg.norm(both(whole)))
        assert found[-1] < cut.memory_errors.overall(512) < 7 * found[-1]
    assert found[0] > 5 * found[1]


def test_a_cold_insulator_keeps_its_memory_where_a_pumped_one_cuts_it():
    cold, hot = (with_memory(s, 0.0625, 640, Memory(tolerance=2e-3)) for s in (mott(), mott(PUMP)))
    assert not cold.cuts and hot.cuts


@pytest.mark.parametrize("on_a_lattice", [False, True])
def test_a_compressed_and_cut_run_resumes(on_a_lattice):
    chain = Lattice((3,), [0.0], [Hopping(0, 0, (1,), 0.5 + 0.2j)], spin=2)
    lattice, terms = (chain, [Lead(0.6)]) if on_a_lattice else (SITE, [Bethe(1)])
    system = System(lattice, Interaction(4, self_energy="nca"), HOT, [SHAKING], terms)
    whole, part = (with_memory(system, 0.06, n, Memory(3.5), 1e-7) for n in (170, 130))
    resumed = method_for(system).stepper(Settings(0.06, 1e-7, Memory(3.5)), 170, SingleRank())
    resumed.restore(stored_green(saved(part)))
    assert part.cuts and np.abs(both(advance(resumed)) - both(whole)).max() < 1e-6
    assert np.abs(resumed.observables().energy - whole.observables().energy).max() < 1e-10


CHAIN = Lattice((4,), [0.0], [Hopping(0, 0, (1,), -1)], spin=2)
DIMER = Lattice((), [0.0, 0.0], [Hopping(0, 1, (), -1)], spin=2)
ACROSS = np.array([[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lattice": replace(SITE, spin="nambu")}, "Nambu"),
        ({"lattice": Lattice((), [0.0] * 4, spin=2)}, "up to 3 orbitals, not 4"),
        ({"terms": [Phonon(0.3, 1, dynamic=True)]}, "fixed phonons"),
        ({"terms": [Bethe(1)], "start": Start(beta=2)}, "Fermi sea"),
        ({"lattice": CHAIN, "start": Start(beta=2)}, "Fermi sea"),
        ({"lattice": DIMER, "terms": [Phonon(0.3, 1, matrix=ACROSS)]}, "joins two sites"),
        ({"lattice": DIMER, "drives": [Drive("dipole", Waveform("delta"), ACROSS)]}, "at once"),
    ],
)
def test_what_nca_cannot_solve_is_refused(changes, words):
    interaction = Interaction(4, self_energy="nca", local=changes.get("lattice") is DIMER)
    with pytest.raises(ModelError, match=words):
        given = {"lattice": SITE, "interaction": interaction, "start": HOT} | changes
        method_for(System(**given)).require_in_reach()


@pytest.mark.parametrize("name", ["hartree-fock", "second-born", "gw", "t-matrix"])
def test_weak_coupling_refuses_kanamoris_interaction(name):
    with pytest.raises(ModelError, match="no spin flips or pair hoppings"):
        Interaction(4, self_energy=name, form="kanamori", J=0.5)
