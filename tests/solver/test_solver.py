"""The solver against things that do not share its code."""

import tomllib
from functools import reduce

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kbesolver import DivergenceError, Model, Pulse
from kbesolver.history.lowrank import truncate
from kbesolver.parallel import SingleRank
from kbesolver.quadrature import END_CORRECTION, STENCIL
from kbesolver.selfenergy.evaluation import SelfEnergy
from kbesolver.solver import Solver
from kbesolver.stacks import flip, mirror
from kbetui.storage.checkpoint import stored_green
from solving import advance, lines, saved, solve
from support import FIXTURES, free_green


@pytest.mark.parametrize(("dt", "tolerance"), [(0.1, 2e-4), (0.05, 5e-5)])
@pytest.mark.parametrize("name", ["weak", "medium", "strong", "unequal", "gaussian"])
def test_reference_values(name, dt, tolerance):
    config = tomllib.loads((FIXTURES / "reference" / f"{name}.toml").read_text())
    table = np.loadtxt(FIXTURES / "reference" / f"{name}.csv", delimiter=",", skiprows=1)
    model = Model(**config["model"])
    solver = solve(model, Pulse(**config["pulse"]), dt, 10)
    k, i, j = table[:, 0].astype(int), *np.round(table[:, 1:3].T / dt).astype(int)
    expected = np.ascontiguousarray(table[:, 3:]).view(complex).reshape(-1, 2, 2, 2)
    for kind in (0, 1):
        assert (
            np.abs(lines(solver, kind)[model.unfolding[k], j, i - j] - expected[:, kind]).max()
            < tolerance
        )


@pytest.mark.parametrize("hopping_v", [1.0, 0.3])
def test_free_bands_in_closed_form(hopping_v):
    model, angle = Model(nk=5, U=0.0, gap=1.5, hopping_v=hopping_v), 0.45
    solver = solve(model, Pulse(intensity=2 * angle), 0.1, 6)
    state = np.array([np.cos(angle), -1j * np.sin(angle)])
    i, j = np.tril_indices(solver.points)
    for kind in (0, 1):
        computed = lines(solver, kind)
        for s in range(3):
            dispersion = 2 * (1 - np.cos(-np.pi + 2 * np.pi * s / 5))
            energies = [-hopping_v * dispersion - 0.75, dispersion + 0.75]
            exact = free_green(energies, np.outer(state, state.conj()), 0.1 * np.arange(61))[kind]
            assert np.abs(computed[s, j, i - j] - exact[i, j]).max() < 1e-12


def test_free_bands_under_a_gaussian_pulse():
    model, pulse = (
        Model(nk=2, U=0.0),
        Pulse("gaussian", amplitude=0.8, center=3, width=0.7, frequency=1.1),
    )

    def schroedinger(t, state):
        field = 0.8 * np.exp(-((t - 3) ** 2) / (2 * 0.7**2)) * np.cos(1.1 * (t - 3))
        return -1j * np.array([[-0.5, field], [field, 0.5]]) @ state

    state = solve_ivp(schroedinger, (0, 8), [1 + 0j, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    assert (
        np.abs(solve(model, pulse, 0.05, 8).density[-1, 1] - np.outer(state, state.conj())).max()
        < 1e-7
    )


@pytest.mark.parametrize(("nk", "hopping_v"), [(4, 1.0), (5, 0.5), (6, 0.5), (1, 1.0), (99, 1.0)])
def test_self_energy_equals_the_double_sum(nk, hopping_v):
    model, random = Model(nk=nk, U=1.3, hopping_v=hopping_v), np.random.default_rng(nk)
    green = random.normal(size=(1, model.distinct, model.kinds, 8, 2, 4)).view(complex)
    evaluation = SelfEnergy(model.system(Pulse()), 0.1, 8, SingleRank())
    computed = evaluation.of_values(green[0], evaluation.times(7, np.ones(8)))[:, :, 3]
    both = green[0, model.unfolding, :, 3]
    both = both if model.kinds == 2 else np.stack([both[:, 0], mirror(both[:, 0])], axis=1)
    for kind, k in np.ndindex(model.kinds, min(model.distinct, 4)):
        a, b = both[:, kind], flip(both[:, 1 - kind])
        expected = sum(
            np.trace(a[(p + q) % nk] @ b[p]) * a[(k - q) % nk]
            - a[p] @ b[(p - q) % nk] @ a[(k - q) % nk]
            for p, q in np.ndindex(nk, nk)
        )
        assert np.allclose(computed[k, kind], (1.3 / nk) ** 2 * expected, atol=1e-12)


@pytest.mark.parametrize("model", [Model(nk=8), Model(nk=7, U=1.5, hopping_v=0.5)])
def test_conservation_after_a_delta_pulse(model):
    seen = solve(model, Pulse(intensity=1.2), 0.05, 10).observables()
    assert seen.number_drift < 1e-13
    assert np.abs(seen.conduction - np.sin(0.6) ** 2).max() < 1e-13
    assert seen.energy_drift < 1e-5


def test_energy_changes_by_the_work_of_a_gaussian_pulse():
    seen = solve(Model(nk=6), Pulse("gaussian"), 0.05, 10).observables()
    assert seen.energy[-1] - seen.energy[0] > 0.01
    assert seen.energy_drift < 1e-6


def test_order_of_convergence():
    corners = [
        lines(solve(Model(nk=4), Pulse(intensity=1.2), dt, 4))[:, 0, -1]
        for dt in (0.05, 0.025, 0.0125)
    ]
    coarse, fine = np.abs(corners[0] - corners[1]).max(), np.abs(corners[1] - corners[2]).max()
    assert np.log2(coarse / fine) > 5.5


def exact_lesser(U, intensity, t, sites=4):
    """G^<(k; t, 0) by diagonalising H in Fock space."""
    modes, lowering, sign = 2 * sites, np.array([[0, 1], [0, 0]]), np.diag([1, -1])
    local = [
        reduce(np.kron, [sign] * m + [lowering] + [np.eye(2)] * (modes - m - 1))
        for m in range(modes)
    ]
    local = np.reshape(local, (sites, 2, 2**modes, 2**modes))
    momenta = -np.pi + 2 * np.pi * np.arange(sites) / sites
    band = np.einsum(
        "kx,xaij->kaij", np.exp(-1j * np.outer(momenta, np.arange(sites))) / np.sqrt(sites), local
    )
    created = band.conj().swapaxes(2, 3)
    energy = 2 * (1 - np.cos(momenta)) + 0.5
    hamiltonian = np.einsum("ka,kaij->ij", np.stack([-energy, energy - U], axis=1), created @ band)
    hamiltonian += U * sum(v.T @ v @ c.T @ c for v, c in local)
    state = np.eye(2**modes)[0]
    for valence, conduction in created:
        state = (np.cos(intensity / 2) * valence - 1j * np.sin(intensity / 2) * conduction) @ state
    levels, vectors = np.linalg.eigh(hamiltonian)
    evolve = (vectors * np.exp(-1j * levels * t)) @ vectors.conj().T
    return 1j * np.einsum(
        "kbi,kai->kab", ((band @ state) @ evolve.T).conj(), band @ (evolve @ state)
    )


def test_error_against_exact_diagonalisation_is_of_third_order_in_U():
    errors = [
        np.abs(
            lines(solve(Model(nk=4, U=U), Pulse(intensity=1.2), 0.05, 3))[:, 0, -1]
            - exact_lesser(U, 1.2, 3)[:3]
        ).max()
        for U in (0.4, 0.2, 0.1)
    ]
    assert errors[2] < 2e-4
    assert 7 < errors[0] / errors[1] < 9 and 7 < errors[1] / errors[2] < 9


def test_end_corrections_integrate_polynomials_exactly():
    points, upper = np.arange(20.0), 11
    for degree, place in np.ndindex(STENCIL, STENCIL):
        values = points**degree
        ends = (
            END_CORRECTION[place] @ values[upper - place :][:STENCIL]
            - END_CORRECTION[0] @ values[:STENCIL]
        )
        assert values[:upper].sum() + ends == pytest.approx(
            upper ** (degree + 1) / (degree + 1), rel=1e-12
        )


def test_too_large_a_step_is_reported_as_divergence():
    with pytest.raises(DivergenceError, match="dt is too large"):
        solve(Model(nk=4, U=8), Pulse(intensity=1.5), 0.1, 20)


def stored_bytes(solver):
    return solver._steppers.rows.store.nbytes


@pytest.mark.parametrize(
    ("model", "intensity"), [(Model(nk=4), 3.0), (Model(nk=3, hopping_v=0.5), 0.5)]
)
def test_compression_keeps_its_tolerance(model, intensity):
    dense = solve(model, Pulse(intensity=intensity), 0.1, 35)
    exact, size = lines(dense, 1), stored_bytes(dense)
    for tolerance in (1e-4, 2e-5, 1e-7, 1e-10):
        compressed = solve(model, Pulse(intensity=intensity), 0.1, 35, tolerance)
        assert np.abs(exact - lines(compressed, 1)).max() < tolerance
        assert compressed.observables().number_drift < 1e-13
        if tolerance > 1e-6:
            assert stored_bytes(compressed) < size / 3


def test_compressing_an_undriven_system():
    dense, compressed = (solve(Model(nk=2), Pulse(intensity=0), 0.1, 20, c) for c in (0.0, 1e-8))
    assert np.abs(lines(dense) - lines(compressed)).max() < 1e-12
    assert max(len(block.left) for block in next(compressed.channels()).blocks) == 1


@pytest.mark.parametrize(
    ("before", "after", "allowed"), [(0, 0, 0), (2e-5, 2e-5, 0), (0, 1e-5, 1e-5), (1e-7, 0, 1e-7)]
)
@pytest.mark.parametrize("stop", [0.7, 6.3, 10.0])
def test_a_loaded_state_continues_like_an_unbroken_run(before, after, allowed, stop):
    model, pulse = Model(nk=3, hopping_c=0.7), Pulse("gaussian")
    resumed = Solver(model, pulse, 0.1, 201, after)
    resumed.restore(stored_green(saved(solve(model, pulse, 0.1, stop, before))))
    assert (
        np.abs(lines(advance(resumed)) - lines(solve(model, pulse, 0.1, 20, after))).max()
        <= allowed + 1e-14
    )


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-11])
def test_truncation_keeps_just_the_singular_values_above_the_tolerance(tolerance):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(n, 80)).view(complex))[0] for n in (40, 300))
    values = np.geomspace(30, 2e-14, 40)
    matrix = (left * values) @ right.T
    basis, coefficients = truncate(matrix, tolerance)
    assert np.allclose(basis.conj().T @ basis, np.eye((values > tolerance).sum()), atol=1e-12)
    assert np.linalg.norm(basis @ coefficients - matrix, 2) < tolerance
