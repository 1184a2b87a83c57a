"""The charts of a driven lattice without any symmetry, against its Schrodinger equation."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.special import erfc, jv

import kbetui
from kbetui import open_session
from reference import OBLIQUE, FreeLattice, bond, fermi
from support import chart_of, make_session

UNFITTED = {"extrapolation.method": "none"}
MATRIX = np.array([[0.2, 0.5], [0.5, -0.1]])
CHAIN = {"grid": [8], "orbitals": 1, "hoppings": [bond(0, 0, -1, 1)]}


def pulse(t):
    return 0.7 * np.exp(-((t - 3) ** 2) / 0.72) * np.cos(2 * (t - 3))


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    """The lattice, under a pulse and a field that stays, and the same from `FreeLattice`."""
    form = {"shape": "gaussian", "amplitude": 0.7, "center": 3, "width": 0.6, "frequency": 2}
    vectors, free = np.array(OBLIQUE["vectors"]), FreeLattice(OBLIQUE, 4, -0.6)
    drives = [
        {"coupling": "peierls", "direction": vectors @ [0.6, -1], **form},
        {"coupling": "peierls", "direction": vectors @ [1, 0], "shape": "step", "amplitude": 0.3},
    ]
    values = {"lattice": OBLIQUE, "start": {"beta": 4, "mu": -0.6}, "drive": drives, **UNFITTED}
    path = tmp_path_factory.mktemp("driven") / "a.h5"
    with open_session(make_session(path, values | {"solver": {"dt": 0.05, "t_max": 15}})) as s:

        def potential(t):
            return pulse(t) * np.array([0.6, -1]) + [0.3, 0]

        turns = free.propagators(s.times, potential)
        rho, potentials = free.evolved(turns), list(map(potential, s.times))
        states = np.linalg.eigh([free.h(A) for A in potentials])[1]
        yield SimpleNamespace(
            session=s,
            free=free,
            turns=turns,
            orbitals=rho.diagonal(0, 2, 3).real,
            bands=np.einsum("tkan,tkab,tkbn->tkn", states.conj(), rho, states).real,
            current=np.array(list(map(free.current, potentials, rho, strict=True))),
            energy=[free.mean(free.h(A), one) for A, one in zip(potentials, rho, strict=True)],
        )


def curves(session, name, *places):
    return np.transpose([series.y for series in chart_of(name, [session], *places).series])


def close(ours, exact):
    return np.abs(ours - exact).max() < 1e-5 * np.abs(exact).max()


def test_occupations_of_orbitals_and_of_bands(driven):
    s = driven.session
    assert np.abs(driven.bands - driven.orbitals).max() > 0.2
    for view, word, exact in ((0, "orbitals", driven.orbitals), (2, "bands", driven.bands)):
        assert word in chart_of("occupations", [s], f"v={view}").title
        assert close(curves(s, "occupations", f"v={view}")[:, :2], exact.mean(axis=1))
        assert close(curves(s, "occupations", f"v={view + 1}", "k=7")[:, :2], exact[:, 7])


@pytest.mark.parametrize(
    ("view", "of", "which"), [(0, "bands", 1), (1, "bands", 0), (3, "orbitals", 1)]
)
def test_occupations_along_a_path(driven, view, of, which):
    chart = chart_of("n-k-t", [driven.session], f"v={view}", "c=ps", "p=0.05,0:0.55,0.667")
    steps = chart.momenta / (2 * np.pi) * [4, 3] - [0.2, 0]
    indices = np.ravel_multi_index(steps.round().astype(int).T, (4, 3), "wrap")
    assert of[:-1] in chart.title and np.allclose(steps, steps.round())
    assert close(chart.heat.values.T, getattr(driven, of)[:, indices, which])


@pytest.mark.parametrize(("view", "of"), [(0, "orbitals"), (3, "bands")])
def test_occupations_over_the_zone(driven, view, of):
    chart, exact = (
        chart_of("n-k", [driven.session], f"v={view}", "c=ps", "t=4"),
        getattr(driven, of),
    )
    exact = (exact[80] - exact[0] * (view == 3))[:, 1].reshape(4, 3)
    first = (chart.heat.x / (2 * np.pi) * 4 - 0.2).round().astype(int)
    second = (chart.heat.y / (2 * np.pi) * 3).round().astype(int)
    assert close(chart.heat.values.T, exact[first][:, second]) and "k + A" in chart.note


def test_current_and_energy(driven):
    s = driven.session
    assert close(curves(s, "current", "v=1"), driven.current)
    assert close(curves(s, "current") @ OBLIQUE["vectors"], driven.current)
    assert close(curves(s, "energy")[:, 0], driven.energy)


def occupied(driven, k, omega, window):
    """For each orbital, with an area that is its occupation."""
    times = driven.session.times
    amplitudes = driven.turns[:, k] @ driven.free.states[k] * np.sqrt(driven.free.filled[k])
    waves = window * np.exp(1j * np.outer(omega, times))
    squares = np.abs(np.tensordot(waves, amplitudes, 1)) ** 2
    return 0.05 * squares.sum(axis=2) / (2 * np.pi * window @ window)


def test_spectra_and_photoemission_share_one_scale(driven):
    s = driven.session
    curve = chart_of("spectrum", [s], "k=5").series[0]
    envelope = np.exp(-0.5 * ((s.times - 15.05 / 2) / 50) ** 2)
    assert close(curve.y, occupied(driven, 5, curve.x, envelope).sum(axis=1))
    chart = chart_of("bands", [s], "v=3", "c=pp", "p=0.3,0.667:0.55,0", "m=0")
    exact = occupied(driven, 5, chart.heat.y, envelope)[:, 1]
    assert close(chart.heat.values[:, 0], np.maximum(exact, chart.heat.values.min()))
    curve = chart_of("photoemission", [s], "v=1", "k=5", "t=8", "w=1.2").series[0]
    exact = occupied(driven, 5, curve.x, np.exp(-0.5 * ((s.times - 8) / 1.2) ** 2)).sum(axis=1)
    assert np.abs(curve.y - exact).max() < 1e-4 * exact.max()


def test_the_emitted_spectrum(driven):
    s = driven.session
    found = s.emission()
    omega, window = found.omega[found.omega < 8], erfc((s.times - 12) / 0.75) / 2
    waves = window * np.exp(1j * np.outer(omega, s.times))
    change = driven.current - driven.current[0]
    exact = omega[:, None] ** 2 * np.abs(simpson(waves[..., None] * change, x=s.times, axis=1)) ** 2
    assert found.labels == ["jx", "jy"]
    assert np.abs(found.intensities[: len(omega)] - exact).max() < 1e-3 * exact.max()
    assert np.allclose(curves(s, "emission")[:100, 0], found.total[1:101])


def test_a_band_emits_odd_harmonics_by_bessel_functions():
    wave = {"shape": "sine", "amplitude": 2.5, "frequency": 1, "width": 2, "center": -1}
    drive = {"coupling": "peierls", "direction": [1], "phase": -np.pi / 2, **wave}
    values = {"lattice": CHAIN, "start.beta": 3, "drive": [drive], "solver.t_max": 200, **UNFITTED}
    with open_session(make_session("a.h5", values)) as s:
        found = s.emission()
        assert chart_of("emission", [s]).table.rows[0][:2] == [1, 1]
    orders = np.arange(1, 6)
    heights = np.interp(orders, found.omega, found.total)
    expected = (orders * jv(orders, 2.5)) ** 2
    assert heights[::2] / heights[0] == pytest.approx(expected[::2] / expected[0], rel=0.03)
    assert heights[1::2].max() < 1e-3 * heights[0]


def test_a_dipole_radiates_and_polarises():
    form = {"shape": "gaussian", "amplitude": 0.7, "center": 3, "width": 0.6, "frequency": 2}
    lattice = OBLIQUE | {"positions": [[0, 0], [0, 0]]}
    values = {"lattice": lattice, "start": {"beta": 4, "mu": -0.6}, "solver.t_max": 15, **UNFITTED}
    drives = [{"coupling": "dipole", "matrix": MATRIX, **form}]
    with kbetui.run({**values, "drive": drives, "solver.dt": 0.05}, ranks=1) as s:
        free, times = FreeLattice(lattice, 4, -0.6), s.times
        turns = free.propagators(times, lambda _: 0, lambda t, _: pulse(t) * MATRIX)
        moment = np.array([free.mean(MATRIX + 0 * rho, rho) for rho in free.evolved(turns)])
        curve, found = chart_of("polarisation", [s]).series[0], s.emission()
    waves = np.exp(1j * np.outer(curve.x, times))
    assert close(curve.y, 0.05 * np.abs(waves @ (np.hanning(301) * (moment - moment.mean()))))
    exact = np.abs(0.05 * waves @ (erfc((times - 12) / 0.75) / 2 * (moment - moment[0])))
    assert close(found.total[found.omega < 6], (curve.x**4 * exact**2)[found.omega < 6])


def test_photoemission_is_at_the_measured_momentum():
    ramp = {"coupling": "peierls", "direction": [1], "shape": "ramp", "width": 3}
    values = {"lattice": CHAIN, "start.occupations": [1], "solver.t_max": 30, **UNFITTED}
    with open_session(
        make_session("a.h5", {**values, "drive": [{**ramp, "amplitude": np.pi / 2}]})
    ) as s:
        omega, by_k = s.photoemission(18, 2)
        measured = s.photoemission(18, 2, measured=True)[1]
        assert omega[[by_k[0].argmax(), measured[0].argmax()]] == pytest.approx([0, -2], abs=0.04)
        peak = chart_of("photoemission", [s], "t=18", "w=2", "v=1").table.rows[0][0]
        assert peak == pytest.approx(-2, abs=1e-3)
        assert "photoemission shows k + A" in chart_of("bands", [s]).warning
    with open_session(make_session("b.h5", {**values, "drive": [{**ramp, "amplitude": 1}]})) as s:
        chart = chart_of("photoemission", [s], "t=18", "w=2")
        ridge = chart.heat.y[chart.heat.values.argmax(axis=0)]
        assert np.abs(ridge + 2 * np.cos(chart.heat.x)).max() < 0.02 and not chart.warning
        ridge = omega[s.photoemission(18, 2, measured=True)[1].argmax(axis=1)]
        assert np.abs(ridge + 2 * np.cos(s.measured_momenta(18, 2)[:, 0])).max() < 0.04
        assert "The probe is cut: 24 %" in chart_of("photoemission", [s], "t=29", "w=2").warning
        with pytest.warns(UserWarning, match="The probe is cut"):
            s.photoemission(1, 2)


def test_the_distribution_weighs_each_momentum():
    """Symmetry leaves 4 of these 6 k. With unlike orbitals filled, f(w) is a ratio of bands."""
    bonds = [bond(0, 0, -1, 1), bond(1, 1, 0.6, 1)]
    lattice = {"grid": [6], "orbitals": 2, "onsite": [0, 0.3], "hoppings": bonds}
    values = {"lattice": lattice, "start.occupations": [0.9, 0.2], "solver.t_max": 12, **UNFITTED}
    with kbetui.run(values, ranks=1) as s:
        found = s.distribution(6, 1)
    levels = np.outer([-2, 1.2], np.cos(np.pi / 3 * np.arange(6))) + np.array([[0], [0.3]])
    shift = np.nan_to_num(found.beta) / 4
    full, empty = (
        share @ np.exp(-((levels[..., None] - found.omega - sign * shift) ** 2)).sum(axis=1)
        for share, sign in (([0.9, 0.2], 1), ([0.1, 0.8], -1))
    )
    shown = np.isfinite(found.occupation)
    assert np.abs(found.occupation[shown] - full[shown] / (full + empty)[shown]).max() < 2e-3


def test_the_temperature_does_not_rise_before_the_pulse():
    heating = {"coupling": "interaction", "shape": "gaussian", "amplitude": 1.5, "width": 0.5}
    values = {
        "lattice": {"grid": [], "orbitals": 1, "spin": 2},
        "interaction.U": 1.5,
        "start": {"state": "thermal", "beta": 4, "filling": 0.4},
        "bath": [{"kind": "bethe", "coupling": 1}],
        "drive": [{**heating, "center": 43}],
        "solver": {"t_max": 90, "memory": 15},
    }
    with kbetui.run({**values, **UNFITTED}, ranks=1, on_event=lambda _: None) as s:
        curve = chart_of("distribution", [s], "v=1", "w=1").series[0]
    before, after = np.interp([39, 47], curve.x, curve.y)
    assert before == pytest.approx(0.25, rel=5e-3) and after == pytest.approx(curve.y[-1], rel=0.05)
    assert after > 0.33


def test_the_bands_of_a_thermal_start_are_those_of_its_mean_field():
    values = {
        "lattice": OBLIQUE,
        "interaction": {
            "U": 1.5,
            "V": [{"a": 0, "b": 1, "value": 0.4}],
            "self_energy": "hartree-fock",
        },
        "start": {"state": "thermal", "beta": 2, "mu": 0.4},
        "solver.t_max": 1,
    }
    with kbetui.run({**values, **UNFITTED}, ranks=1) as s:
        levels = np.linalg.eigvalsh(s.density[0])[:, ::-1]
        assert np.abs(s.band_occupations - levels).max() < 1e-7


def test_graphenes_upper_band_starts_empty():
    with kbetui.run({"lattice.grid": [3, 3], "solver.t_max": 1}, preset="graphene", ranks=1) as s:
        waves = 1 + np.exp(1j * s.momenta).sum(axis=1)
        assert np.allclose(s.band_occupations[0, :, 1], fermi(np.abs(waves), 20, 0), atol=1e-6)
        assert np.allclose(chart_of("n-k-t", [s], "v=3").heat.values[:, 0], 0.5)


def test_the_lead_current_has_a_band_that_holds():
    lead = {"kind": "lead", "coupling": 0.7, "beta": 3}
    bias = {"coupling": "bias", "bath": 1, "shape": "ramp", "amplitude": 0.8, "width": 3}
    values = {
        "lattice": {"grid": [], "orbitals": 1, "spin": 2},
        "interaction.U": 1,
        "start": {"state": "thermal", "beta": 3, "mu": 0.2},
        "bath": [lead, lead],
        "drive": [bias],
    }
    with (
        kbetui.run({**values, "solver.t_max": 12, "extrapolation.t_max": 20}, ranks=1) as s,
        kbetui.run({**values, "solver": {"t_max": 20, "dt": 0.05}, **UNFITTED}, ranks=1) as fine,
    ):
        chart, exact = chart_of("lead-current", [s]), fine.observable("lead_current").values[::2]
    assert [curve.label for curve in chart.series] == ["bath 0", "bath 1"] and exact[-1, 0] > 0.02
    for curve, true in zip(chart.series, exact.T, strict=True):
        assert np.mean(np.abs(curve.y - true) <= curve.error + 1e-8) > 0.9 > 200 * curve.error.max()


def test_a_reliable_fit_of_many_frequencies_keeps_its_bands_narrow():
    form = {"shape": "gaussian", "amplitude": 0.7, "center": 3, "width": 0.6, "frequency": 2}
    drive = {"coupling": "peierls", "direction": np.dot(OBLIQUE["vectors"], [1, 0]), **form}
    values = {"lattice": OBLIQUE, "start": {"beta": 4, "mu": -0.6}, "drive": [drive]}
    with kbetui.run({**values, "solver.t_max": 18, "extrapolation.t_max": 40}, ranks=1) as s:
        free, ours = FreeLattice(OBLIQUE, 4, -0.6), s.observable("occupations")
        rho = free.evolved(free.propagators(s.times, lambda t: pulse(t) * np.array([1, 0])))
    apart = np.abs(ours.values - rho.diagonal(0, 2, 3).real.mean(axis=1))
    assert (apart < ours.errors + 1e-6).all() and ours.errors.max() < 2e-3


def test_no_temperature_fits_an_infinite_one():
    values = {"lattice": CHAIN, "start": {"beta": 0, "filling": 0.3}, "solver.t_max": 10}
    with kbetui.run({**values, **UNFITTED}, ranks=1) as s:
        assert np.isnan(s.distribution(5, 1).beta)
