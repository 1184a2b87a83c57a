"""The GKBA, its fading memory and its Boltzmann stage."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from kbesolver import (
    Drive,
    Gkba,
    Hopping,
    Interaction,
    Lattice,
    Phonon,
    Relaxation,
    Start,
    System,
    Waveform,
)
from kbesolver.methods.gkba.fourier import Fourier
from kbesolver.methods.gkba.layout import Layout, transform_of
from kbesolver.methods.gkba.rows import packed, unpacked
from kbetui import InputError, open_session
from kbetui.config.schema import Config
from solving import PULSE, hubbard, solve_any
from support import FIXTURES, make_session


def reference(name):
    tables = tomllib.loads((FIXTURES / "gkba" / f"{name}.toml").read_text())
    return Config().updated(tables).updated({"solver.checks": []})


@pytest.mark.parametrize("name", ["ring", "semiconductor", "graphene", "cluster"])
def test_the_plain_gkba_has_the_reference_values(name):
    known = json.loads((FIXTURES / "gkba" / f"{name}.json").read_text())
    with open_session(make_session("a.h5", reference(name))) as session:
        seen, every = session.observables, round(0.5 / session.dt)
        assert seen.occupations[::every] == pytest.approx(
            np.array(known["occupations (t, orbital)"]), abs=1e-7
        )
        assert seen.energy[::every] == pytest.approx(known["energy"], abs=1e-7)
        assert seen.current[::every].ravel() == pytest.approx(
            np.ravel(known["current (t, direction)"]), abs=1e-7
        )
        real, imag = (np.array(known[f"density_{part} (t, k, a, b)"]) for part in ("real", "imag"))
        assert np.abs(session.density[:: 4 * every] - real - 1j * imag).max() < 1e-7


def weakened(system, share):
    given = system.interaction
    interaction = replace(given, U=share * given.U, V=share * given.V)
    terms = [replace(term, coupling=share * term.coupling) for term in system.terms]
    return replace(system, interaction=interaction, terms=terms)


def resolved_with_a_bond_phonon():
    """Every quantity here needs a formula of its own: pairs beside a V, and a bath's current."""
    hoppings = [Hopping(0, 1, (0,), -0.8 + 0.2j), Hopping(1, 0, (1,), -0.5)]
    flips = [Hopping(0, 3, (1,), 0.3j)]
    lattice = Lattice((3,), [0.3, -0.2], hoppings, "resolved", (0.2,), [0.1, 0.5], spin_terms=flips)
    drives = [Drive("peierls", PULSE, direction=[1]), Drive("phonon", Waveform("linear", 0.2))]
    phonon = Phonon(0.4, 0.9, matrix=[[0.3, 1 - 0.5j], [1 + 0.5j, 0]])
    interaction = Interaction([1, 0.6], [[0, 0.3], [0.3, 0]])
    return System(lattice, interaction, Start(2, 0.1), drives, [phonon], gkba=Gkba(None))


@pytest.mark.parametrize("name", ["ring", "semiconductor", "graphene", "cluster", "resolved"])
def test_halving_the_couplings_brings_it_14_times_nearer_to_the_two_time_solve(name):
    system = resolved_with_a_bond_phonon() if name == "resolved" else reference(name).built
    distances, t_max = [], 8 if name == "semiconductor" else 5
    for share in 1 / 4, 1 / 8:
        own = weakened(system, share)
        gkba, truth = (solve_any(one, 0.025, t_max) for one in (own, replace(own, gkba=None)))
        rho = gkba.newest_density[own.unfolding] - truth.newest_density[truth.system.unfolding]
        ours, theirs = gkba.observables(), truth.observables()
        apart = [
            getattr(ours, x) - getattr(theirs, x) for x in ("bath_current", "double_occupancy")
        ]
        distances.append([np.linalg.norm(x) + 1e-300 for x in (rho, *apart)])
    gains = np.divide(*distances)
    assert gains[0] > 14
    if name == "resolved":  # the pairs are of first order in the coupling
        assert gains[1] > 13 and gains[2] > 7


def by_trapezoids(system, gkba, dt, t_max):
    """rho at the end, by the trapezoidal rule on a plain grid of times; for one band and U."""
    h = system.kspace.bare[:, 0, 0].real
    times = dt * np.arange(-round(5 * gkba.fading / dt) * system.thermal, round(t_max / dt) + 1)
    levels = [
        system.kspace.driven(system.fields(np.array([t]))[0], 0)[:, 0, 0].real if t > 0 else h
        for t in times - dt / 2
    ]
    phases, U = np.exp(-1j * dt * np.cumsum(levels, axis=0)), float(system.interaction.U)
    first = solve_any(replace(system, gkba=gkba), 0.01, 0.07).equilibrium.occupations[:, 0]
    filled, zero = np.tile(first, (len(times), 1)), int(np.argmin(np.abs(times)))

    def rate(n):
        turns = phases[n] * phases[: n + 1].conj()
        rows = turns * filled[: n + 1], turns * (1 - filled[: n + 1])
        particles, holes = (np.fft.ifft(row) for row in rows)
        greater, lesser = (
            np.fft.fft(U**2 * x**2 * y.conj()) for x, y in ((holes, particles), (particles, holes))
        )
        window = np.exp(-0.5 * ((times[n] - times[: n + 1, None]) / gkba.fading) ** 2)
        window[window < np.exp(-0.5 * 4.5**2)] = 0
        integrand = window * (greater * rows[0].conj() - lesser * rows[1].conj())
        return -2 * np.trapezoid(integrand, dx=dt, axis=0).real

    for n in range(zero, len(times) - 1):
        filled[n + 1] = filled[n] + dt * (before := rate(n))
        filled[n + 1] = filled[n] + dt * (before + rate(n + 1)) / 2
    return filled[-1]


@pytest.mark.parametrize("state", ["uncorrelated", "thermal"])
@pytest.mark.parametrize("waveform", [PULSE, Waveform("step", 0.6)], ids=["pulse", "step"])
def test_a_fading_memory_and_a_stationary_past_against_the_plain_integral(state, waveform):
    drives, gkba = [Drive("peierls", waveform, direction=[1])], Gkba(1.2, None)
    system = replace(
        hubbard((7,), [1]), start=Start(3, 0.2, state=state), drives=drives, symmetries=False
    )
    coarse, fine = (by_trapezoids(system, gkba, dt, 4) for dt in (0.02, 0.01))
    found = solve_any(replace(system, gkba=gkba), 0.04, 4).newest_density[:, 0, 0].real
    assert found == pytest.approx((4 * fine - coarse) / 3, abs=3e-6)


@pytest.mark.parametrize("state", ["uncorrelated", "thermal"])
@pytest.mark.parametrize(("direction", "transform"), [([1, 0.3], "fft"), ([0, 0], "matrix")])
def test_a_stride_and_single_precision_change_little(state, direction, transform, monkeypatch):
    system = hubbard((14, 14), direction, U=1)
    system = replace(
        system, start=Start(5, 0.2, state=state), terms=[Phonon(0.3, 0.6)], gkba=Gkba(6, None)
    )
    assert Layout.of(system, 0.08).stride > 2 and transform_of(system) == transform
    quick = solve_any(system, 0.08, 12)
    monkeypatch.setattr("kbesolver.methods.gkba.layout._LARGE", np.inf)
    plain = solve_any(system, 0.08, 12)
    assert np.abs(quick.newest_density - plain.newest_density).max() < 1e-5


def test_the_boltzmann_stage_follows_fermis_golden_rule():
    """Two bands that nothing mixes, with phonons between them and a U on each."""
    hoppings = [Hopping(0, 0, (1,), -0.5), Hopping(1, 1, (1,), 0.3)]
    lattice, U, width = Lattice((6,), [-0.3, 0.5], hoppings, 2, (0.3,)), 0.5, 2.0
    terms = [Phonon(0.3, 0.7, matrix=[[0, 1], [1, 0]]), Relaxation(T1=400)]
    start = Start(beta=2, occupations=[0.3, 0.8])
    system = System(lattice, Interaction(U), start, terms=terms, gkba=Gkba(width, 1))
    early, late = (solve_any(system, 0.05, t_max) for t_max in (1, 300))
    first = early.newest_density.diagonal(0, 1, 2).real
    e = system.kspace.bare.diagonal(0, 1, 2).real + U * first.mean(axis=0)
    bose, (k, p, q) = 1 / np.expm1(2 * 0.7), np.indices((6, 6, 6))
    last = (k + p - q) % 6

    def delta(energy):
        return np.sqrt(2 * np.pi) * width * np.exp(-0.5 * (width * energy) ** 2)

    def rates(_, flat):
        n = flat.reshape(6, 2)
        r, other, gap = 1 - n, n[None, :, ::-1], e[:, None] - e[None, :, ::-1]
        pairs = delta(e[k] + e[p] - e[q] - e[last]) * (
            r[k] * r[p] * n[q] * n[last] - n[k] * n[p] * r[q] * r[last]
        )
        gain = other * r[:, None] * ((bose + 1) * delta(gap + 0.7) + bose * delta(gap - 0.7))
        loss = (1 - other) * n[:, None] * ((bose + 1) * delta(gap - 0.7) + bose * delta(gap + 0.7))
        of_phonons = 0.3**2 / 2 * (gain - loss).mean(axis=1)
        return (U**2 * pairs.mean(axis=(1, 2)) + of_phonons + ([0.3, 0.8] - n) / 400).ravel()

    times = np.array([3.05, 20, 300])
    known = solve_ivp(
        rates, (1, 300), first.ravel(), t_eval=times, rtol=1e-9, atol=1e-11
    ).y.T.reshape(-1, 6, 2)
    assert late.handover == 20 and np.abs(known[-1] - first).max() > 0.3
    assert late.newest_density.diagonal(0, 1, 2).real == pytest.approx(known[-1], abs=3e-5)
    seen = late.observables().occupations[(times / 0.05).round().astype(int)]
    assert seen == pytest.approx(known.mean(axis=1), abs=3e-5)


def test_auto_waits_for_the_drives_and_the_coherences():
    def handover(T2, center):
        pulse = Drive("dipole", Waveform("gaussian", 0.3, center, 1, 2), [[0, 1], [1, 0]])
        terms = [Phonon(0.02, 0.5), Relaxation(T2=T2)]
        system = System(
            Lattice((), [-1, 1]), start=Start(4), drives=[pulse], terms=terms, gkba=Gkba(1)
        )
        return (solve_any(system, 0.1, 45).handover or np.inf) / 10

    assert 9 < handover(0.5, 5) < 12 and 29 < handover(0.5, 25) < 32
    assert handover(8, 5) == pytest.approx(8 + 8 * np.log(20), abs=2) and handover(80, 5) == np.inf


PHONON = {"kind": "phonon", "coupling": 0.3, "frequency": 0.5}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"interaction.self_energy": "gw"}, "interaction.self_energy: the GKBA takes second-born"),
        ({"bath": [{"kind": "lead", "coupling": 1}]}, "bath.0: the GKBA takes only"),
        ({"bath": [PHONON | {"dynamic": True}]}, "bath.0: the GKBA takes only"),
        ({"solver.boltzmann": 30}, "solver.boltzmann: needs a fading memory"),
        ({"solver": {"fading": 5, "boltzmann": 5}}, "solver.boltzmann: must follow the drives"),
        ({"solver": {"fading": 5, "boltzmann": 30}, "bath.0.classical": True}, "would stop"),
        (
            {"solver": {"fading": 5, "boltzmann": 30}, "lattice.spin": "nambu"}
            | {"start": {"state": "thermal", "beta": 5, "seed": "superconductor"}},
            "would freeze the pair field",
        ),
        (
            {"solver.method": "two-time", "bath": [{"kind": "relaxation", "T2": 3}]},
            "bath.0: a relax",
        ),
        ({"solver.method": "two-time", "lattice.grid": [70, 70]}, "as does the GKBA"),
    ],
)
def test_what_it_cannot_solve_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        reference("graphene").updated({"lattice.grid": [70, 70]}).updated(
            {"lattice.grid": [3, 3]} | changes
        )


@pytest.mark.parametrize("grid", [(60, 7), (3, 1, 16), (11,), (101, 2)])
def test_the_fft_of_blocks_is_numpys(grid):
    values = np.random.default_rng(1).normal(size=(2, *grid, 8)).view(complex)
    blocks = packed(values, np.dtype(float))
    Fourier(grid, np.dtype(float))(blocks.ravel())
    assert unpacked(blocks) == pytest.approx(np.fft.fftn(values, axes=range(1, len(grid) + 1)))
