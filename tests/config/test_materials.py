"""Units, the laser, dipole matrix elements, and bands that the interaction leaves alone."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import constants

import kbetui
from kbesolver import Drive, Hopping, Interaction, Lattice, Start, System, Waveform
from kbetui import InputError, open_session
from kbetui.charts.selection import Selection
from kbetui.charts.trend import trend
from kbetui.config.presets import preset
from kbetui.config.schema import Config
from kbetui.studies.summary import summary_text
from kbetui.studies.sweep import sweep_points
from kbetui.tui.panels import fields_for
from reference import OBLIQUE, FreeLattice
from solving import solve
from support import chart_of, make_session

FS = 1e-15 * constants.e / constants.hbar
LASER = {
    "coupling": "laser",
    "polarisation": [3, 4],
    "field": "40 MV/cm",
    "frequency": "800 nm",
    "duration": "1.2 fs",
}
MODEL = {
    "lattice": OBLIQUE | {"units": "eV-angstrom"},
    "start": {"beta": "3000 K", "mu": "-600 meV"},
    "drive": [LASER],
    "solver": {"dt": 0.05, "t_max": "7 fs"},
    "extrapolation.method": "none",
}


def test_values_are_converted_by_the_constants_of_nature():
    config = Config().updated(MODEL)
    system, photon = config.system.built, constants.h * constants.c / 800e-9 / constants.e
    form = system.drives[0].waveform
    assert system.start.beta == pytest.approx(constants.e / constants.k / 3000, rel=1e-8)
    assert (form.frequency, form.amplitude) == pytest.approx((photon, 0.4 / photon), rel=1e-8)
    assert (system.start.mu, config.solver.t_max) == pytest.approx((-0.6, 7 * FS), rel=1e-8)
    assert np.exp(-((0.6 * FS / form.width) ** 2)) == pytest.approx(0.5)
    thz = config.updated({"drive.0.frequency": "10THz"}).system.built.drives[0].waveform.frequency
    assert thz == pytest.approx(constants.h * 1e13 / constants.e, rel=1e-8)


@pytest.mark.parametrize(
    ("unit", "volts_per_metre"),
    [("V/m", 1), ("kV/cm", 1e5), ("MV/cm", 1e8), ("V/nm", 1e9), ("V/A", 1e10)],
)
def test_each_unit_of_a_field_gives_volts_per_angstrom(unit, volts_per_metre):
    config = Config().updated({**MODEL, "drive.0.field": f"3 {unit}"})
    form, expected = config.system.built.drives[0].waveform, 3 * volts_per_metre
    assert form.amplitude * form.frequency / constants.angstrom == pytest.approx(expected)


def test_a_lasers_phase_advances_its_carrier():
    config = Config().updated({**MODEL, "drive.0.phase": 0.7})
    form, late = config.system.built.drives[0].waveform, np.linspace(-2, 2, 41) * FS
    w, envelope = form.frequency, 2 ** (-2 * (late / (1.2 * FS)) ** 2)
    potential = -0.4 / w * envelope * np.sin(w * late + 0.7)
    assert form.at(3 * FS + late)[0] == pytest.approx(potential, abs=1e-7)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lattice.units": "none"}, "needs a model that declares its units"),
        ({"solver.dt": "1 eV"}, "solver.dt: takes a plain number or one in fs, ps, as"),
        ({"interaction.U": "1 MeV"}, "one in eV, meV"),
        ({"drive.0.fluence": 1, "drive.0.field": 1}, "takes the place of field"),
        ({"drive.0.frequency": "3 /fs"}, "one in eV, meV"),
        ({"drive.0.field": "1 mV/cm"}, "one in MV/cm"),
        ({"drive.0.field": "1 V/m^9^9^9"}, "one in MV/cm"),
        ({"lattice.positions": [["1 A", 0], [0, 0]]}, "reduced coordinates, which have no unit"),
        ({"drive.0.polarisation": [0, 0]}, "drive.0.polarisation: must not be zero"),
        ({"drive.0.propagation": [1, 0, 1]}, "at right angles"),
        ({"drive.0.shape": "step", "drive.0.amplitude": 1}, "go only with each other"),
        ({"lattice.vectors": None}, "a laser needs a lattice in space"),
        ({"lattice.dipoles": [{"a": 0, "b": 1, "value": [1]}] * 2}, "lattice.dipoles.1: repeats"),
    ],
)
def test_bad_values_are_refused(changes, words):
    with pytest.raises(InputError, match=re.escape(words)):
        Config().updated(MODEL).updated(changes)


def test_a_delay_scan_leaves_the_pump_where_it_is():
    config = Config().updated({**MODEL, "drive": [LASER, LASER | {"duration": "0.5 fs"}]})
    points = sweep_points(config, ["drive.1.delay=-1fs:3fs:3"], Path())
    centres = [[d.waveform.center / FS for d in p.config.system.built.drives] for p in points]
    assert np.allclose(centres, [[3, 2], [3, 4], [3, 6]])
    assert points[0].path.name == "drive.1.delay=-1fs.h5"
    points = sweep_points(config, ["drive.0.phase=0:pi:3"], Path())
    assert [p.config.system.drive[0].shape.phase / np.pi for p in points] == [0, 0.5, 1]


async def test_a_form_shows_units_and_keeps_every_digit():
    from textual.app import App

    async with App().run_test():
        dt, t_max = fields_for(["solver.dt", "solver.t_max"], Config().updated(MODEL).flat())
        assert (dt.editor.value, dt.value, t_max.editor.value) == ("0.0329106 fs", "0.05", "7 fs")


def test_an_elliptic_laser_against_the_schrodinger_equation():
    with open_session(make_session("a.h5", {**MODEL, "drive.0.ellipticity": 0.5})) as s:
        w, beta = s.system.drives[0].waveform.frequency, s.system.start.beta

        def potential(t):
            """E turns from (0.6, 0.8) towards (-0.8, 0.6)."""
            late, major, minor = t - 3 * FS, np.array([0.6, 0.8]), np.array([-0.4, 0.3])
            envelope = 0.4 / w / np.sqrt(1.25) * 2 ** (-2 * (late / (1.2 * FS)) ** 2)
            return envelope * (minor * np.cos(w * late) - major * np.sin(w * late))

        free = FreeLattice(OBLIQUE, beta, -0.6)
        rho = free.evolved(free.propagators(s.times, potential))
        exact = np.array(
            [free.current(potential(t), one) for t, one in zip(s.times, rho, strict=True)]
        )
        chart = chart_of("current", [s], "v=1")
        assert (chart.x_label, chart.y_label) == ("t (fs)", "j (e angstrom/fs)")
        assert np.allclose(chart.series[1].x, s.times / FS)
        assert np.abs(chart.series[1].y - FS * exact[:, 1]).max() < 1e-6
        assert (
            "t=3.489 fs of width 0.5 fs"
            in chart_of("photoemission", [s], "t=3.5fs", "w=0.5fs").title
        )
        assert s.distribution("3.5 fs", 0.5).time == pytest.approx(3.5 * FS)


def test_a_weak_laser_measures_the_conductivity_in_siemens():
    probe = LASER | {"field": "1 kV/cm", "duration": "0.8 fs", "frequency": 2}
    with kbetui.run({**MODEL, "drive": [probe], "solver.t_max": 20}, ranks=1) as s:
        curve, beta = chart_of("absorption", [s], "h=600meV").series[0], s.system.start.beta
    along, shown = np.array([0.6, 0.8]), np.isfinite(curve.y)
    exact = FreeLattice(OBLIQUE, beta, -0.6).kubo(curve.x[shown] + 0.6j, along, along).real
    exact *= 1e3 * constants.e**2 / constants.hbar
    assert np.abs(curve.y[shown] - exact).max() < 3e-3 * exact.max()


BONDS = [
    Hopping(0, 1, (0, 0), -0.8),
    Hopping(1, 0, (1, 0), -0.5 + 0.2j),
    Hopping(1, 0, (0, 1), -0.4),
]
VECTORS = np.array(OBLIQUE["vectors"])
ACROSS = [Hopping(0, 1, (0, 0), (0.3, 0.1j, 0.2)), Hopping(0, 1, (1, 0), (0.1, 0.2))]


def lit(lattice, interaction, start):
    drive = Drive.laser(lattice, Waveform("gaussian", 0.4, 2.6, 0.45, 2), [0.6, 0.5 - 0.4j, 0.3])
    return solve(
        System(lattice, interaction, start, [drive]), None, 0.025, 5.2
    )  # when the pulse is over


def test_moving_a_position_into_a_dipole_changes_nothing():
    position = np.array([0.35, 0.3])
    interaction, seen = Interaction(1, [[0, 0.5], [0.5, 0]], keep_bands=True), []
    for moved in (0, 1):
        dipoles = [*ACROSS, Hopping(1, 1, (0, 0), moved * position @ VECTORS)]
        places = [[0, 0], (1 - moved) * position]
        lattice = Lattice((3, 2), [-0.4, 0.5], BONDS, 2, None, places, VECTORS, dipoles)
        seen.append(lit(lattice, interaction, Start(4, -0.6)).observables())
        assert seen[-1].energy_drift < 1e-6 < 0.01 < seen[-1].work[-1]
    assert np.abs(seen[0].occupations - seen[1].occupations).max() < 1e-6
    assert np.abs(seen[0].current - seen[1].current).max() < 1e-5


def test_the_current_does_the_work_that_the_energy_gains():
    dipoles = [bond._replace(value=bond.value[:2]) for bond in ACROSS]
    lattice = Lattice((3, 2), [-0.4, 0.5], BONDS, 2, vectors=VECTORS, dipoles=dipoles)
    solver = lit(lattice, Interaction(1), Start(4, -0.6))
    seen, fields = solver.observables(), solver.system.fields(0.025 * np.arange(solver.points))[0]
    work = np.trapezoid((seen.current @ VECTORS * fields.electric[:, :2]).sum(axis=1), dx=0.025)
    assert seen.energy[-1] - seen.energy[0] == pytest.approx(work, rel=1e-4) and work > 0.01


def test_a_tb_file_gives_its_dipoles():
    rows = [
        "c",
        "3 0 0",
        "0 4 0",
        "0 0 5",
        "2",
        "3",
        "2 1 2",
        "-1 0 0",
        "0 0 0",
        "1 1 -1 0",
        "1 0 0",
    ]
    rows += [
        "-1 0 0",
        "2 1 0.2 0.4 0 0 0 0",
        "0 0 0",
        "2 2 1.5 0 0.7 0 0 0",
        "1 0 0",
        "1 2 0.2 -0.4 0 0 0 0",
    ]
    Path("a_tb.dat").write_text("\n".join(rows) + "\n")
    lattice = (
        Config().updated({"lattice": {"grid": [3], "wannier90": "a_tb.dat"}}).system.built.lattice
    )
    assert np.allclose(lattice.positions, [[0], [0.5]])
    assert list(lattice.dipoles) == [(1, 1, (0,), (0, 0.7, 0)), (0, 1, (1,), (0.1 - 0.2j, 0, 0))]


@pytest.mark.parametrize("state", ["uncorrelated", "thermal"])
def test_the_interaction_keeps_the_bands(state):
    far = [Hopping(0, 1, (-1, 0), 0.4), Hopping(0, 0, (0, 1), 0.3)]
    interaction = Interaction([1, 2], [[0, 0.7], [0.7, 0]], "hartree-fock", far, keep_bands=True)
    lattice = Lattice((3, 2), [-0.4, 0.5], BONDS, 2, [0.2, 0])
    system = System(lattice, interaction, Start(4, -0.6, state=state))
    lesser, greater = np.swapaxes(solve(system, None, 0.02, 1).newest_rows(), 0, 1)[:, :, 0]
    levels, states = np.linalg.eigh(lattice.hamiltonian(lattice.waves(system.kspace.points)))
    turn = (
        states * np.exp(-1j * (levels - system.energy_zero))[:, None] @ states.conj().swapaxes(1, 2)
    )
    assert np.abs(greater - lesser + 1j * turn).max() < 1e-7


def test_the_preset_of_mos2_has_the_hamiltonian_of_its_paper():
    """Equations 11 to 17 of Liu et al., Phys. Rev. B 88, 085433."""
    lattice, k = preset("mos2").physics.built.lattice, np.array([[0.137, 0.291]])
    a, b = 2 * np.pi * np.linalg.solve(lattice.cartesian, k[0]) * 3.19 * [0.5, np.sqrt(3) / 2]
    t0, t1, t2, t11, t12, t22, root = -0.184, 0.401, 0.507, 0.218, 0.338, 0.057, np.sqrt(3)
    sin, cos, h = np.sin, np.cos, np.zeros((3, 3), complex)
    h[0, 0] = 2 * t0 * (cos(2 * a) + 2 * cos(a) * cos(b)) + 1.046
    h[0, 1] = -2 * root * t2 * sin(a) * sin(b) + 2j * t1 * (sin(2 * a) + sin(a) * cos(b))
    h[0, 2] = 2 * t2 * (cos(2 * a) - cos(a) * cos(b)) + 2j * root * t1 * cos(a) * sin(b)
    h[1, 1] = 2 * t11 * cos(2 * a) + (t11 + 3 * t22) * cos(a) * cos(b) + 2.104
    h[2, 2] = 2 * t22 * cos(2 * a) + (3 * t11 + t22) * cos(a) * cos(b) + 2.104
    h[1, 2] = root * (t22 - t11) * sin(a) * sin(b) + 4j * t12 * sin(a) * (cos(a) - cos(b))
    assert np.abs(np.triu(lattice.hamiltonian(lattice.waves(k))[0]) - h).max() < 5e-6


def test_a_table_may_give_its_times_a_unit():
    Path("f.dat").write_text("t (fs),A\n0,0\n1,0.1\n2,0.2\n")
    drive = {"coupling": "peierls", "direction": [1, 0], "shape": "table", "file": "f.dat"}
    (found,) = Config().updated(MODEL | {"drive": [drive]}).system.built.drives
    assert list(found.waveform.times) == pytest.approx([0, FS, 2 * FS])


def test_summaries_and_trends_speak_units():
    temperatures = [3000, 3000.4]
    paths = [make_session(f"{T}.h5", MODEL | {"start.beta": f"{T} K"}) for T in temperatures]
    with open_session(paths[0]) as first, open_session(paths[1]) as second:
        assert "field=40MV/cm" in summary_text(first) and "beta=3000K" in summary_text(first)
        chart = trend([first, second], Selection())
        assert chart.x_label == "T (K)" and chart.series[0].x == pytest.approx(temperatures)
        assert chart.series[0].y[1] == pytest.approx(second.observables.energy[-1])
        with pytest.raises(InputError, match=r"from 0 fs to 7\.00996"):
            chart_of("photoemission", [first], "t=20fs")


def test_a_laser_on_hoppings_that_the_grid_folds_is_warned_of():
    rows = "-1 0 0 1 1 -1 0\n0 0 -1 1 1 0.3 0\n0 0 1 1 1 0.3 0\n1 0 0 1 1 -1 0\n"
    Path("a_hr.dat").write_text("c\n1\n4\n1 1 1 1\n" + rows)

    def is_warned(grid, drives):
        vectors = [[3, 0, 0], [0, 3, 0], [1, 0, 4]][: len(grid)]
        lattice = {"units": "ev-angstrom", "grid": grid, "wannier90": "a_hr.dat"}
        config = Config().updated({"lattice": lattice | {"vectors": vectors}, "drive": drives})
        return any("give the grid a 1" in text for text in config.system.warnings())

    assert is_warned([4, 1], [LASER]) and not is_warned([4, 1, 1], [LASER])
    assert not is_warned([4, 1], [])
