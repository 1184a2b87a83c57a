"""The linear response, against Kubo's formula, the f-sum rule and mean-field dynamics."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import simpson

import kbetui
from kbetui import InputError, open_session
from kbetui.analysis.laplace import frequencies, laplace
from kbetui.analysis.spectrum import find_peaks
from kbetui.config.probing import needs_background
from kbetui.config.schema import Config
from reference import OBLIQUE, FreeLattice, bond, fermi
from support import chart_of, cli, make_session, pumped_chain

ETA = 0.6
FREE = {"start": {"beta": 4, "mu": -0.6}, "solver.t_max": 18, "extrapolation.method": "none"}
STEP = {"shape": "step", "amplitude": 1e-5}
PULSE = {"shape": "gaussian", "amplitude": 1e-5, "center": 2.5, "width": 0.4, "phase": 0.7}
HONEYCOMB = {
    "vectors": [[1, 0], [0.5, np.sqrt(0.75)]],
    "orbitals": 2,
    "spin": 2,
    "onsite": [0, 0],
    "positions": [[1 / 3, 1 / 3], [2 / 3, 2 / 3]],
    "hoppings": [bond(0, 1, -1, 0, 0), bond(1, 0, -1, 1, 0), bond(1, 0, -1, 0, 1)],
}


def light(lattice, polarisation, form):
    return {"coupling": "peierls", "direction": np.dot(lattice["vectors"], polarisation), **form}


def response_of(values, **options):
    with kbetui.run(values, ranks=1, on_event=lambda _: None) as s:
        return s.linear_response(**options)


def test_the_transform_holds_up_to_the_highest_frequency():
    times = 0.1 * np.arange(400)
    z = frequencies(400, 0.1) + 0.6j
    found = laplace(np.cos(2 * times + 0.5)[:, None], 0.1, 0.6)[:, 0]
    assert np.abs(found - (1j * z * np.cos(0.5) + 2 * np.sin(0.5)) / (z**2 - 4)).max() < 1e-7


@pytest.mark.parametrize("form", [STEP, PULSE, {"shape": "ramp", "amplitude": 1e-5, "width": 2}])
def test_the_whole_tensor_is_kubos(form):
    """This doped lattice also has a current without any field."""
    values = {**FREE, "lattice": OBLIQUE, "drive": [light(OBLIQUE, [-1.2, 1.6], form)]}
    found = response_of({**values, "solver.dt": 0.05, "spectrum.broadening": ETA})
    assert np.allclose(found.axes, [[-0.6, 0.8], [-0.8, -0.6]]) and found.per == "area"
    shown, free = np.isfinite(found.values[:, 0]) & (found.omega < 5), FreeLattice(OBLIQUE, 4, -0.6)
    assert shown.sum() > 50 and not found.warnings
    for axis, values, errors in zip(found.axes, found.values.T, found.errors.T, strict=True):
        exact = free.kubo(found.omega[shown] + 1j * ETA, axis, found.axes[0])
        assert np.abs(values[shown] - exact).max() < 2e-3 * np.abs(exact).max()
        assert (np.abs(values[shown] - exact) < errors[shown] + 2e-4).all()


def test_graphene_is_isotropic():
    large = FreeLattice({**HONEYCOMB, "grid": [36, 36]}, 10, 0)
    x = np.array([1.0, 0])
    assert large.kubo(np.array([1 + 0.3j]), x, x).real == pytest.approx(0.2745, abs=5e-4)
    lattice = {**HONEYCOMB, "grid": [6, 6]}
    for polarisation in ([1, 0], [0, 1]):
        drives = [light(lattice, polarisation, STEP)]
        values = {**FREE, "lattice": lattice, "start": {"beta": 10, "mu": 0}, "drive": drives}
        with kbetui.run(values, ranks=1) as s:
            omega, sigma = s.response(broadening=ETA)
            chart = chart_of("absorption", [s], f"h={ETA}")
        exact = FreeLattice(lattice, 10, 0).kubo(omega + 1j * ETA, x, x)
        assert np.abs(sigma - exact).max() < 1e-3
        curve = chart.series[0]
        assert "per area" in chart.title and curve.x[-1] <= 10 and curve.y.min() > 0
        assert np.array_equal(curve.y, sigma.real[: len(curve.y)])


def test_the_haldane_models_hall_response_is_quantised():
    second = [(1, 0), (-1, 1), (0, -1)]
    rings = [bond(a, a, (0.3j, -0.3j)[a], *cell) for a in (0, 1) for cell in second]
    lattice = HONEYCOMB | {"grid": [9, 9], "spin": 1, "onsite": [0.1, -0.1]}
    lattice["hoppings"] = HONEYCOMB["hoppings"] + rings
    values = {**FREE, "lattice": lattice, "start.beta": 50, "start.mu": 0, "solver.t_max": 24}
    with kbetui.run({**values, "drive": [light(lattice, [1, 0], STEP)]}, ranks=1) as s:
        hall = chart_of("absorption", [s], "v=2", "h=0.3").series[0]
    exact = FreeLattice(lattice, 50, 0).kubo(np.array([0.3j]), *np.eye(2)[::-1])[0].real
    assert hall.label == "Re sigma, current along y" and hall.y[0] == pytest.approx(exact, rel=2e-3)
    assert abs(hall.y[0]) == pytest.approx(1 / (2 * np.pi), rel=0.03)


def test_a_bulk_conductivity_is_per_volume():
    lattice = OBLIQUE | {
        "grid": [2, 2, 3],
        "shift": [0.2, 0, 0.1],
        "positions": [[0] * 3, [0.3] * 3],
    }
    lattice["vectors"] = [[1.3, 0.2, 0], [0.4, 0.9, 0.1], [0, -0.3, 1.5]]
    lattice["hoppings"] = [
        h | {"cell": [*h["cell"], n % 2]} for n, h in enumerate(OBLIQUE["hoppings"])
    ]
    drives = [light(lattice, [1, 2, -2], STEP)]
    found = response_of({**FREE, "lattice": lattice, "drive": drives}, broadening=ETA)
    assert found.per == "volume" and np.linalg.det(found.axes) == pytest.approx(1)
    free, z = FreeLattice(lattice, 4, -0.6), found.omega + 1j * ETA
    exact = np.transpose([free.kubo(z, axis, np.array([1, 2, -2]) / 3) for axis in found.axes])
    assert np.abs(found.values - exact).max() < 1e-3 * np.abs(exact).max()


def test_the_f_sum_rule_with_scattering():
    probe = {"coupling": "peierls", "direction": [2], "shape": "step", "amplitude": 1e-4}
    values = pumped_chain(0, drive=[probe]) | {"solver.t_max": 14, "lattice.vectors": [[1.5]]}
    with kbetui.run(values, ranks=1) as s:
        omega, sigma = s.response(broadening=ETA)
        assert s.background is not None  # as this chain carries a current
        kinetic = 2 * np.mean(-2 * np.cos(s.momenta[:, 0]) * s.density[0, :, 0, 0].real)
    weight = -kinetic * 1.5
    tail = weight * ETA / omega[-1]  # of the broadening's Lorentzian
    assert simpson(sigma.real, x=omega) + tail == pytest.approx(np.pi / 2 * weight, rel=1e-3)


@pytest.mark.parametrize("pumped", [False, True])
def test_what_moves_without_the_probe_is_subtracted(pumped):
    """A quench of the mean field, and then a pump too."""
    pump = {"shape": "gaussian", "amplitude": 0.6 * pumped, "center": 1.5, "width": 0.4}
    drives = [light(OBLIQUE, [0, 1], pump), light(OBLIQUE, [1, 0], {**STEP, "amplitude": 1e-3})]
    values = {**FREE, "lattice": OBLIQUE, "drive": drives, "solver.dt": 0.05, "solver.t_max": 14}
    values["interaction"] = {"U": 1, "self_energy": "hartree-fock"}
    free, times, currents = FreeLattice(OBLIQUE, 4, -0.6), np.linspace(0, 14, 1401), []
    for probe in (1e-3, 0):

        def potential(t, probe=probe):
            return np.array([probe, 0.6 * pumped * np.exp(-((t - 1.5) ** 2) / 0.32)])

        turns = free.propagators(times, potential, lambda _, rho: np.eye(2) * rho.mean(axis=0))
        both = zip(map(potential, times), free.evolved(turns), strict=True)
        currents.append([free.current(A, rho)[0] for A, rho in both])
    with open_session(make_session("a.h5", values)) as s:
        omega, sigma = s.response(broadening=ETA)
    waves = np.exp(np.outer(1j * omega[omega < 6] - ETA, times))
    exact = simpson(waves * np.subtract(*currents), x=times) / -1e-3 / free.volume
    assert np.abs(sigma[omega < 6] - exact).max() < 1e-3 * np.abs(exact).max()

    make_session("b.h5", {**values, "solver.background": False})
    make_session("c.h5", {**values, "drive.1.amplitude": 0, "solver.background": False})
    with open_session("b.h5") as alone, open_session("c.h5") as unprobed:
        assert np.allclose(alone.response(unprobed, ETA)[1], sigma, atol=1e-9)
        with pytest.warns(UserWarning, match="What moves without the last drive is included"):
            assert np.abs(alone.response(broadening=ETA)[1] - sigma).max() > 5


def test_a_warning_goes_into_every_export_until_a_resume_mends_it(run):
    probe = {"coupling": "peierls", "direction": [1], "shape": "step", "amplitude": 1e-3}
    short = {"solver.t_max": 4, "solver.background": False}
    make_session("a.h5", pumped_chain(0, drive=[probe]) | short)
    for name in ("a.csv", "a.svg", "a.npz"):
        assert "warning: What moves" in run("export", "a.h5", "--chart=absorption", "-o", name)
    for text in (Path("a.csv").read_text(), Path("a.svg").read_text(), np.load("a.npz")["warning"]):
        assert "What moves" in str(text)
    assert np.loadtxt("a.csv", delimiter=",", skiprows=1, usecols=(1, 2)).shape[1] == 2
    cli("resume", "a.h5", "--set=solver.background=auto", "--ranks=1")
    with open_session("a.h5") as s:
        assert not s.linear_response().warnings
        assert "below 1: it rings" in s.linear_response(broadening=0.2).warnings[0]
        with pytest.raises(InputError, match="must be positive"):
            s.response(broadening=0)


@pytest.mark.slow
def test_the_background_follows_cuts_ranks_resumes_and_fits():
    values = pumped_chain(4, **{"bath.0.coupling": 1.2, "solver.compression": 1e-7})
    probe = {"coupling": "peierls", "direction": [1], **PULSE, "amplitude": 1e-4, "center": 12}
    values["drive"] = [*values["drive"], probe]
    whole = response_of({**values, "solver.t_max": 50}, broadening=0.3)
    make_session("a.h5", {**values, "solver.t_max": 25, "solver.memory": 9}, ranks=2)
    fit = "--set=extrapolation.method=auto", "--set=extrapolation.t_max=50"
    cli("resume", "a.h5", "--set=solver.t_max=36", *fit, "--ranks=3")
    with open_session("a.h5") as s:
        assert s.solved.cuts and s.background.solved.cuts == s.solved.cuts
        found = s.linear_response(broadening=0.3)
    apart = np.abs(found.values - whole.values)
    assert np.nanmax(apart) < 0.05 * np.nanmax(np.abs(whole.values))
    assert not (apart > found.errors).any()


@pytest.mark.parametrize(
    ("changes", "needed"),
    [
        ({}, False),
        ({"interaction.U": 1}, True),
        ({"interaction.U": 1, "solver.background": False}, False),
        ({"interaction.U": 1, "drive.0.amplitude": 0.5}, False),
        ({"interaction.U": 1, "drive.0.amplitude": 0.5, "solver.background": True}, True),
        ({"start.occupations": [1, 0]}, True),
        ({"interaction.U": 1, "start.state": "thermal"}, True),
        (
            {
                "interaction.U": 1,
                "start.state": "thermal",
                "lattice": HONEYCOMB | {"shift": [0, 0]},
            },
            False,
        ),
    ],
)
def test_a_background_is_solved_only_where_something_moves(changes, needed):
    config = Config().updated({**FREE, "lattice": OBLIQUE, "drive": [light(OBLIQUE, [1, 0], STEP)]})
    assert needs_background(config.updated(changes)) == needed


def test_the_susceptibility_of_two_levels_counts_both_spins():
    pulse = {"coupling": "dipole", "matrix": [[0.3, 1], [1, 0]], **PULSE}
    atom = {"grid": [], "orbitals": 2, "onsite": [-1, 1], "spin": 2}
    with open_session(make_session("a.h5", {**FREE, "lattice": atom, "drive": [pulse]})) as s:
        found = s.linear_response(broadening=ETA)
        views = [chart_of("absorption", [s], f"v={view}", f"h={ETA}") for view in (0, 1)]
    filled = np.subtract(*(1 / (1 + np.exp(4 * (e + 0.6))) for e in (-1, 1)))
    exact = 2 * filled * 4 / (4 - (found.omega + 1j * ETA) ** 2)
    assert np.abs(found.values[:, 0] - exact)[found.omega < 5].max() < 2e-3
    count = np.count_nonzero(found.omega < 5)
    for chart, expected in zip(views, (found.omega * exact.imag, exact.real), strict=True):
        assert np.abs(chart.series[0].y[:count] - expected[:count]).max() < 1e-2


def test_the_ends_of_a_curve_are_no_peaks():
    omega = np.linspace(0, 10, 1001)
    curve = 1 / (1 + omega**2) + 0.2 / (1 + 25 * (omega - 4) ** 2) + 0.01 * np.exp(omega - 5)
    (peak,) = find_peaks(omega, np.where(omega < 9, curve, np.nan))
    assert peak.position == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize(("width", "dt"), [(0.3, 0.18), (0.05, 0.1)])
def test_a_short_pulse_gives_drudes_form_or_a_warning(width, dt):
    chain = {"grid": [6], "orbitals": 1, "hoppings": [bond(0, 0, -1, 1)]}
    probe = {"coupling": "peierls", "direction": [1], **PULSE, "center": 3, "width": width}
    found = response_of({**FREE, "lattice": chain, "drive": [probe], "solver.dt": dt})
    levels = -2 * np.cos(np.pi / 3 * np.arange(6))
    drude = -1j * np.mean(levels * fermi(levels, 4, -0.6)) / (found.omega + 1j * found.broadening)
    assert np.nanmax(np.abs(found.values[:, 0] / drude - 1)) < 1e-6
    assert ["too short for this time step" in text for text in found.warnings] == [True] * (
        width < dt
    )
