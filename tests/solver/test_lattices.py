"""The solver on general models, against NESSi, closed forms and exact diagonalisation."""

import csv
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kbesolver import Drive, Hopping, Interaction, Lattice, Model, Pulse, Start, System, Waveform
from kbesolver.solver import Solver
from kbetui.config.files import load_config
from kbetui.config.presets import preset
from kbetui.config.problem import system_of
from kbetui.storage.checkpoint import stored_green
from solving import PULSE, advance, both, hubbard, lines, saved, solve
from support import FIXTURES


def from_file(name):
    return system_of(load_config(FIXTURES / "lattices" / f"{name}.toml", None, []))


@pytest.mark.parametrize("name", [path.stem for path in sorted(FIXTURES.glob("lattices/*.csv"))])
def test_reference_values(name):
    green, limit = both(from_file(name), t_max=5), 2e-6 if name == "ring-thermal-2b" else 1e-6
    with (FIXTURES / "lattices" / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        k, a, b = (int(row[key]) for key in "kab")
        i, j = (round(float(row[key]) / 0.05) for key in ("t", "t_prime"))
        lesser, greater = green[:, k, j, i - j, a, b]
        found = {"lesser": lesser, "greater": greater, "retarded": greater - lesser}
        assert abs(found[row["component"]] - complex(float(row["re"]), float(row["im"]))) < limit


def test_a_ring_equals_the_same_ring_as_a_cluster():
    sites, ramp = 5, [Drive("interaction", Waveform("ramp", 0.5, 1, 2))]
    ring = Lattice((sites,), [0.1], [Hopping(0, 0, (1,), -1 + 0.3j)], spin=2)
    bonds = [Hopping(a, (a + 1) % sites, (), -1 + 0.3j) for a in range(sites)]
    by_k, by_site = (
        both(System(lattice, Interaction(1.5), Start(beta=2, mu=0.3), ramp))
        for lattice in (ring, Lattice((), [0.1] * sites, bonds, spin=2))
    )
    waves = np.exp(2j * np.pi * np.outer(np.arange(sites), np.arange(sites)) / sites) / sites
    assert (
        np.abs(np.einsum("xktl,kr->xtlr", by_k[..., 0, 0], waves) - by_site[:, 0, ..., 0]).max()
        < 1e-11
    )


@pytest.mark.parametrize("nk", [4, 5])
def test_the_papers_ring_as_a_lattice(nk):
    tables = {
        "lattice": {
            "grid": [nk],
            "shift": [-nk / 2],
            "orbitals": ["v", "c"],
            "onsite": [-2.5, 1.5],
        },
        "lattice.hoppings": [{"a": a, "b": a, "cell": [1], "value": 1 - 2 * a} for a in (0, 1)],
        "interaction": {"V": [{"a": "v", "b": "c", "value": 1}]},
        "start": {"occupations": [1, 0]},
        "drive": [
            {"coupling": "dipole", "shape": "delta", "amplitude": 0.6, "matrix": [[0, 1], [1, 0]]}
        ],
    }
    system = system_of(preset("quick").updated(tables))
    assert (system.distinct, system.kinds) == (nk // 2 + 1, 1)
    assert np.abs(both(system) - both(Model(nk=nk).system(Pulse(intensity=1.2)))).max() < 1e-13


GRAPHENE = Lattice(
    (3, 3),
    [0, 0],
    [Hopping(0, 1, (0, 0), -1), Hopping(1, 0, (1, 0), -1), Hopping(1, 0, (0, 1), -1)],
    2,
)
DIMER = Lattice((), [-0.3, 0.3], [Hopping(0, 1, (), -1)], 2)


@pytest.mark.parametrize(
    ("system", "distinct", "components"),
    [
        (hubbard((8, 8), [1, 1]), 36, 2),  # without the symmetry, by FFT
        (hubbard((4, 4), [1, 0]), 12, 2),
        (hubbard((4, 4), [1, 0.4]), 16, 2),
        (hubbard((3, 3, 3), [0, 0, 1]), 9, 2),
        (replace(hubbard((4, 4), [0, 0]), drives=()), 6, 2),
        (System(GRAPHENE, Interaction(1.0), Start(beta=4)), 6, 2),
        (
            System(
                DIMER, Interaction(2.0), Start(beta=4), [Drive("dipole", PULSE, [[1, 0], [0, -1]])]
            ),
            1,
            1,
        ),
        (
            System(
                DIMER, Interaction(2.0), Start(beta=4), [Drive("dipole", PULSE, [[1, 0], [0, 0]])]
            ),
            1,
            2,
        ),
        (System(DIMER, Interaction(2.0), Start(beta=4), [Drive("interaction", PULSE)]), 1, 2),
    ],
)
def test_symmetries_are_found_and_change_nothing(system, distinct, components):
    assert (system.distinct, system.kinds) == (distinct, components)
    assert (
        np.abs(both(system, t_max=1.5) - both(replace(system, symmetries=False), t_max=1.5)).max()
        < 1e-11
    )


def test_levels_far_from_zero_need_no_smaller_step():
    near = from_file("three-band-2b")
    onsite, start = np.add(near.lattice.onsite, 500), replace(near.start, mu=near.start.mu + 500)
    far = replace(near, lattice=replace(near.lattice, onsite=onsite), start=start)
    phases = np.exp(-500j * 0.05 * np.arange(51))[:, None, None]
    assert np.abs(both(far) - phases * both(near)).max() < 1e-9


def exact_lesser(strength):
    """G^<(2, 0) of two orbitals with spin, U and V, after a step."""
    lower, sign = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
    c = [reduce(np.kron, [sign] * j + [lower] + [np.eye(2)] * (3 - j)) for j in range(4)]
    n = [one.T @ one for one in c]
    hopping = sum((-1 + 0.4j) * c[s].T @ c[s + 1] for s in (0, 2))
    bare = hopping + hopping.conj().T + 0.5 * (n[1] + n[3])
    levels, states = np.linalg.eigh(bare - 0.2 * sum(n))
    rho = (states * np.exp(-2 * levels)) @ states.conj().T
    interaction = n[0] @ n[2] + 0.6 * n[1] @ n[3] + 0.3 * (n[0] + n[2]) @ (n[1] + n[3])
    levels, states = np.linalg.eigh(bare + n[0] + n[2] + strength * interaction)
    turn = (states * np.exp(-2j * levels)) @ states.conj().T
    moved = [turn.conj().T @ one @ turn for one in c[:2]]
    return np.array([[1j * np.trace(rho @ b.T @ a) / np.trace(rho) for b in c[:2]] for a in moved])


def test_the_error_against_exact_diagonalisation_is_of_third_order():
    lattice = Lattice((), [0, 0.5], [Hopping(0, 1, (), -1 + 0.4j)], 2)
    errors, step = [], [Drive("dipole", Waveform("step"), [[1, 0], [0, 0]])]
    for g in (0.2, 0.1, 0.05):
        interaction = Interaction([g, 0.6 * g], [[0, 0.3 * g], [0.3 * g, 0]])
        green = both(System(lattice, interaction, Start(2, 0.2), step), t_max=2)
        errors.append(np.abs(green[0, 0, 0, -1] - exact_lesser(g)).max())
    assert 7 < errors[0] / errors[1] < 9 and 7 < errors[1] / errors[2] < 9


@pytest.mark.parametrize("self_energy", ["none", "hartree-fock"])
def test_a_mean_field_against_its_differential_equation(self_energy):
    system = System(
        DIMER,
        Interaction(2.0, self_energy=self_energy),
        Start(3),
        [Drive("dipole", PULSE, [[1, 0], [0, 0]])],
    )

    def change(t, flat):
        rho, field = flat.reshape(2, 2), PULSE.at(np.array([t]))[0][0]
        h = np.array([[field - 0.3, -1], [-1, 0.3]]) + 2 * np.diag(rho.diagonal()) * (
            self_energy != "none"
        )
        return -1j * (h @ rho - rho @ h).ravel()

    exact = solve_ivp(change, (0, 4), system.initial_density.ravel(), rtol=1e-11, atol=1e-12).y[
        :, -1
    ]
    assert np.abs(solve(system, None, 0.025, 4).density[-1].ravel() - exact).max() < 1e-7


def test_energy_changes_by_the_work_of_every_drive():
    times = np.linspace(0, 4, 81)
    table = Waveform("table", times=times, values=np.sin(np.pi * times / 4) ** 4)
    drives = [
        Drive("peierls", PULSE, direction=[1.0]),
        Drive("interaction", Waveform("ramp", -0.6, 2, 3)),
        Drive("dipole", table, np.diag([1, 0, -1]) + 0.3),
    ]
    for chosen in (drives[:1], drives[1:2], drives[2:], drives):
        seen = solve(
            replace(from_file("three-band-2b"), drives=chosen), None, 0.04, 4
        ).observables()
        assert abs(seen.work[-1]) > 1e-3 and seen.energy_drift < 2e-5 and seen.number_drift < 1e-12


def test_the_current_and_the_double_occupancy():
    free = replace(hubbard((6,), [1.0]), interaction=Interaction())
    k, potential = 2 * np.pi * np.arange(6) / 6, PULSE.at(0.05 * np.arange(41))[0]
    filled = 1 / (1 + np.exp(3 * (-2 * np.cos(k) - 0.2)))
    expected = -2 * (2 * np.sin(k + potential[:, None]) * filled).mean(axis=1)
    assert np.allclose(solve(free, None, 0.05, 2).observables().current[:, 0], expected, atol=1e-12)

    # The half-filled dimer, from its ground state at U = 0: a two-level problem in closed form.
    errors = []
    for U in (0.2, 0.1):
        seen = solve(
            System(replace(DIMER, onsite=[0, 0]), Interaction(U)), None, 0.05, 2
        ).observables()
        exact = 0.25 - U / (U**2 + 16) * (1 - np.cos(np.hypot(U, 4) * 0.05 * np.arange(41)))
        errors.append(np.abs(seen.double_occupancy[:, 0] - exact).max())
    assert errors[1] < 1e-4 and 7 < errors[0] / errors[1] < 9


def test_order_of_convergence():
    system = from_file("honeycomb-2b")
    coarse, middle, fine = (both(system, dt, 2.4)[:, :, 0, -1] for dt in (0.06, 0.03, 0.015))
    assert np.log2(np.abs(coarse - middle).max() / np.abs(middle - fine).max()) > 5.5


@pytest.mark.parametrize("name", ["cluster-2b", "three-band-2b", "one band"])
def test_compression_and_restoring(name):
    system = hubbard((4,), [1.0]) if name == "one band" else from_file(name)
    dense, compressed = both(system, 0.1, 17), both(system, 0.1, 17, 1e-5)
    assert 0 < np.abs(dense - compressed).max() < 1e-5
    resumed = Solver(system, None, 0.1, 171, 1e-5)
    resumed.restore(stored_green(saved(solve(system, None, 0.1, 10, 1e-5))))
    assert np.abs(lines(advance(resumed), 1)[system.unfolding] - compressed[1]).max() < 1e-13


@pytest.mark.parametrize("beta", [None, 7.0])
def test_a_filling_is_met_even_inside_a_degenerate_level(beta):
    system = replace(hubbard((4, 4), [1, 0]), start=Start(beta, filling=0.45))
    assert system.weights @ system.initial_density[:, 0, 0] == pytest.approx(0.45, abs=1e-7)


@pytest.mark.parametrize(
    ("waveform", "area"),
    [
        (Waveform("linear", 0.3), lambda t: 0.15 * t**2),
        # The ramp ends before t = 0, so that the integral has a closed form.
        (
            Waveform("sine", 0.7, -1, 2, 1.3, 0.4),
            lambda t: 0.7 / 1.3 * (np.sin(1.3 * t + 0.4) - np.sin(0.4)),
        ),
    ],
)
def test_a_driven_level_turns_by_the_drives_area(waveform, area):
    drive = Drive("dipole", waveform, matrix=[[1]])
    system = System(Lattice((), [0.0], []), start=Start(mu=1), drives=[drive])
    first_line, times = both(system)[0, 0, 0, :, 0, 0], 0.05 * np.arange(51)
    assert np.abs(first_line - 1j * np.exp(-1j * area(times))).max() < 1e-9


def test_a_sine_rises_under_the_ramp():
    times = np.linspace(0, 6, 6001)
    value, slope = Waveform("sine", 0.7, 2, 4, 1.3, 0.4).at(times)
    ramp = Waveform("ramp", 0.7, 2, 4).at(times)[0]
    assert np.allclose(value, ramp * np.cos(1.3 * times + 0.4))
    assert np.abs(slope - np.gradient(value, times, edge_order=2)).max() < 1e-5


def test_the_lesser_function_tells_the_greater_without_inversion():
    """A circular pulse on the honeycomb lattice leaves G(-k) unlike G(k)."""
    bonds = [Hopping(0, 1, (0, 0), -1), Hopping(1, 0, (1, 0), -1), Hopping(1, 0, (0, 1), -0.7)]
    lattice = Lattice((3, 4), [0.2, -0.2], bonds, 2, positions=[[1 / 3, 1 / 3], [2 / 3, 2 / 3]])
    drives = [
        Drive("peierls", PULSE, direction=[1, 0.5]),
        Drive("peierls", replace(PULSE, phase=2), direction=[0, 0.9]),
    ]
    system = System(lattice, Interaction(1.5), Start(beta=3), drives, mirrors_freely=True)
    assert system.kinds == 1 and system.energy_zero == pytest.approx(0.75)
    lowered = replace(lattice, onsite=[-0.55, -0.95])  # so that both ways take the same frame
    system = replace(system, lattice=lowered, start=Start(3, -0.75))
    assert system.kinds == 1 and not system.is_even
    assert np.abs(both(system) - both(replace(system, mirrors_freely=False))).max() < 1e-12


def test_an_interaction_can_break_the_lattices_symmetry():
    along_x = Interaction(self_energy="hartree-fock", between_cells=[Hopping(0, 0, (1, 0), 0.8)])
    system = replace(hubbard((4, 4), [1, 1]), interaction=along_x)
    assert np.abs(both(system) - both(replace(system, symmetries=False))).max() < 1e-11
