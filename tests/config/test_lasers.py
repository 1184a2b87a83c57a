"""Lasers as papers state them: by intensity or fluence, from a table, and on a molecule."""

import numpy as np
import pytest
from scipy import constants as c
from scipy.integrate import solve_ivp

from kbetui import InputError, open_session
from kbetui.config.probing import background_of
from kbetui.config.schema import Config
from reference import OBLIQUE
from support import chart_of, make_session

FS = 1e-15 * c.e / c.hbar
PULSE = {"coupling": "laser", "polarisation": [3, 4], "frequency": 1.1, "duration": 1.5}
SHEET = {"lattice": OBLIQUE | {"units": "ev-angstrom"}, "extrapolation.method": "none"}
TIMES = np.linspace(0, 12, 1201)


def field_of(drive):
    """E in V/angstrom as (t, 3)."""
    return Config().updated({**SHEET, "drive": [drive]}).system.built.fields(TIMES)[0].electric


def fluence_of(field):
    """In mJ/cm^2."""
    return (
        0.1
        * c.c
        * c.epsilon_0
        * np.trapezoid((1e10 * field) ** 2, 1e-15 * TIMES / FS, axis=0).sum()
    )


@pytest.mark.parametrize("ellipticity", [0, 0.4])
def test_an_intensity_or_a_fluence_takes_the_place_of_the_field(ellipticity):
    pulse = PULSE | {"ellipticity": ellipticity, "phase": "30 deg", "center": 6}
    peak = np.sqrt(2e16 / c.c / c.epsilon_0) / 1e10
    assert np.allclose(
        field_of(pulse | {"intensity": "1 TW/cm2"}), field_of(pulse | {"field": peak})
    )
    assert fluence_of(field_of(pulse | {"fluence": "2 mJ/cm^2"})) == pytest.approx(2, rel=1e-6)


def test_a_later_strength_replaces_the_earlier_and_a_background_has_none():
    config = Config().updated({**SHEET, "drive": [PULSE | {"field": 0.1}]})
    config = config.updated({"drive.0.fluence": 1})
    assert (
        config.system.drive[0].shape.field is None and config.system.built.drives[0].waveform.peak
    )
    assert background_of(config).system.built.drives[0].waveform.peak == 0


def gated(t):
    """A in a tilted plane, whose two axes peak at different times, and E = -dA/dt."""
    axes, late = np.array([[0.3, 0.1, 0.05], [0, -0.1, 0.1]]), np.subtract.outer(t, [4.5, 7])
    envelope = np.exp(-(late**2))
    slope = envelope * (2 * np.cos(2 * late) - 2 * late * np.sin(2 * late))
    return envelope * np.sin(2 * late) @ axes, -slope @ axes


def saved(title, times, values):
    np.savetxt("e.csv", np.column_stack([times, values]), delimiter=",", header=title, comments="")
    return {"coupling": "laser", "file": "e.csv"}


def test_a_table_gives_the_field_or_the_potential_along_each_axis():
    (potential, field), times = gated(TIMES[::2]), TIMES[::2]
    exact, fs = gated(TIMES)[1], times / FS
    for title, columns in {
        "t (fs),Ex (MV/cm),Ey (MV/cm),Ez (MV/cm)": (fs, 100 * field),
        "t (fs),E_z (V/nm),E_y (V/nm),E_x (V/nm)": (fs, 10 * field[:, ::-1]),
        "t,Ax,Ay,Az": (times, potential),
        "t [fs],x [V fs/nm],y [V fs/nm],z [V fs/nm]": (fs, 10 * potential / FS),
        "t,Ex,Ey,Ez": (times - 6, field),  # it is moved to begin at 0
    }.items():
        assert np.abs(field_of(saved(title, *columns)) - exact).max() < 2e-5, title
    drive = saved("t,Ex,Ey,Ez", times, 7 * field)
    assert fluence_of(field_of(drive | {"fluence": 3})) == pytest.approx(3, rel=1e-5)
    peak = np.linalg.norm(field_of(drive | {"field": "1 V/nm"}), axis=1).max()
    assert peak == pytest.approx(0.1, rel=1e-3)
    assert np.allclose(field_of(drive | {"delay": 1})[100:], 7 * exact[:-100], atol=1e-4)
    assert Config().updated({**SHEET, "drive": [drive]}).system.built.acts_until(12) > 9
    along = field_of(saved("t,E", times, field[:, 0]) | {"polarisation": [-3, 4]})
    assert np.abs(along - np.outer(exact[:, 0], [-0.6, 0.8, 0])).max() < 2e-5


def test_a_table_that_no_beam_can_be_is_refused():
    values = np.sin(np.outer(TIMES, [1, 2, 3]))
    with pytest.raises(InputError, match="does not lie in one plane"):
        field_of(saved("t,Ex,Ey,Ez", TIMES, values))
    with pytest.raises(InputError, match="polarisation: has no place here"):
        field_of(saved("t,Ex,Ey", TIMES, values[:, :2]) | {"polarisation": [1]})
    with pytest.raises(InputError, match="some columns of the field have a unit"):
        field_of(saved("t,Ex (V/nm),Ey", TIMES, values[:, :2]))


H = np.array([[0.3, -1, 0.2j], [-1, -0.5, -0.7], [-0.2j, -0.7, 0.9]])
PLACES = np.array([[0, 0, 0.2], [1.4, 0.1, 0], [2, 1.3, -0.4]])
MOLECULE = {
    "lattice": {"grid": [], "units": "ev-angstrom", "hamiltonian": {(): H}, "positions": PLACES},
    "start.mu": -0.5,
    "extrapolation.method": "none",
}


def test_a_molecule_follows_the_schrodinger_equation():
    drive = saved("t,Ex,Ey,Ez", TIMES, gated(TIMES)[1])
    values = MOLECULE | {"drive": [drive], "solver": {"dt": 0.05, "t_max": 12}}

    def rate(t, state):
        return -1j * (H + np.diag(PLACES @ gated(t)[1])) @ state

    first = np.linalg.eigh(H)[1][:, 0]
    states = solve_ivp(rate, (0, 12), first, "DOP853", TIMES[::5], rtol=1e-10, atol=1e-12).y.T
    with open_session(make_session("a.h5", values)) as s:
        assert np.abs(s.observable("occupations").values - np.abs(states) ** 2).max() < 1e-6
        gained = s.observables.energy - s.observables.energy[0]
        assert gained[-1] > 0.01 and np.abs(gained - s.observables.work).max() < 1e-4
        assert s.emission().labels == ["dipole x", "dipole y", "dipole z"]


def test_a_weak_laser_measures_a_molecules_polarisability():
    drive = PULSE | {"field": 1e-4, "duration": 0.6, "frequency": 2}
    values = MOLECULE | {"drive": [drive], "solver": {"dt": 0.05, "t_max": 40}}
    with open_session(make_session("a.h5", values)) as s:
        found = s.linear_response(broadening=0.4)
        assert chart_of("absorption", [s]).series
    levels, states = np.linalg.eigh(H)
    weights = np.abs(states[:, 0].conj() * (PLACES @ [0.6, 0.8, 0]) @ states[:, 1:]) ** 2
    shown, gaps = (found.omega > 1) & (found.omega < 4), levels[1:] - levels[0]
    exact = (2 * gaps * weights / (gaps**2 - (found.omega[shown, None] + 0.4j) ** 2)).sum(axis=1)
    assert np.abs(found.values[shown, 0] - exact).max() < 1e-3 * np.abs(exact).max()


def from_titles(title, columns=1):
    """E at t = 2 of the table's units, for values that are t itself."""
    rows = np.array([0, 1, 2, 3, 5])
    drive = saved(title, rows, np.outer(rows, [1] * columns))
    system = Config().updated({**SHEET, "drive": [drive]}).system
    return system.built.fields(np.array(system.drive[0].shape.times[2:3]))[0].electric[0]


def test_titles_tell_the_axes_and_the_kind_of_a_table():
    atomic = c.value("atomic unit of electric field") / 1e10
    assert from_titles("t (fs) Ez (MV cm$^{-1}$)") == pytest.approx([0, 0, 0.02])
    octopus = from_titles("# t E(2) E(3)\n#[hbar/H] [H/b] [H/b]", 2)
    assert octopus == pytest.approx([0, 2 * atomic, 2 * atomic])
    salmon = from_titles("# 1:Time[a.u.] 2:Ac_ext_x[a.u.] 3:Ac_ext_y[a.u.]", 2)
    assert salmon == pytest.approx([-atomic, -atomic, 0])
    for title, columns, words in [
        ("t (fs),Ez (MV/cm),err (MV/cm)", 2, "not the components of one vector"),
        ("t (a.u.),E (a.u.),A (a.u.)", 2, "not the components of one vector"),
        ("t_ps,E_kVcm", 1, "seems to hold a unit"),
        ("t (fs),Signal (a.u.)", 1, "whether it holds E or A"),
        ("# vector potential", 1, "whether it holds E or A"),
        ("t (fs),Intensity (arb. u.)", 1, "not the Intensity"),
    ]:
        with pytest.raises(InputError, match=words):
            from_titles(title, columns)
    unconverted = Config().updated({**SHEET, "drive": [saved("t,Ex", TIMES, 800 * np.sin(TIMES))]})
    assert "is the unit of its table right?" in " ".join(unconverted.system.warnings())
