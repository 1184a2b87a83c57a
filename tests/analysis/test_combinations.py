"""Models that join several features, against values that were found in another way."""

import numpy as np
import pytest

import kbetui
from kbetui.config.files import load_config
from support import FIXTURES


def config_of(name, **changes):
    return load_config(FIXTURES / "combinations" / f"{name}.toml", None, []).updated(changes)


def session_of(name, output="run.h5", **changes):
    return kbetui.run(config_of(name, **changes), output=output, ranks=1, on_event=lambda _: None)


def test_kept_bands_leave_a_superconductor_at_a_filling_at_rest():
    with session_of("keep_bands", **{"solver.t_max": 5}) as s:
        assert s.order().amplitude == pytest.approx(0.28467, abs=1e-5)


def test_a_named_seed_finds_the_pairs_that_fixed_phonons_bind():
    with session_of("named_seed") as s:
        assert s.order().amplitude == pytest.approx(0.116, abs=1e-3)
        assert not s.warnings


def at(found, omega):
    return np.array([np.interp(omega, found.omega, column) for column in found.values.T])


@pytest.mark.parametrize("dynamic", [True, False])
def test_an_insulator_with_a_bond_phonon_carries_no_current_in_a_constant_potential(dynamic):
    with session_of("bond_phonon", **{"bath.0.dynamic": dynamic}) as s:
        assert abs(s.current[-50:].mean()) / 0.01 < 2e-3  # it is 0.117 if M takes no phase


def test_the_current_through_a_bond_phonon_does_its_share_of_the_work():
    pulse = {"coupling": "peierls", "direction": [1], "shape": "gaussian", "amplitude": 1}
    pulse |= {"center": 1.6, "width": 0.5, "frequency": 2}
    changes = {"drive": [pulse], "solver": {"dt": 0.04, "t_max": 4}, "lattice.grid": [4]}
    changes["extrapolation"] = {"method": "auto", "t_max": 5}
    with session_of("bond_phonon", **changes) as s:
        seen = s.observables
        assert np.abs(seen.bath_current).max() > 0.02 and seen.energy_drift < 1e-5
        assert s.current[: s.solved_points] == pytest.approx(seen.current, abs=1e-9)


def test_a_step_of_the_potential_couples_to_the_dipoles():
    with session_of("step_probe") as s:
        assert at(s.linear_response(broadening=0.3), 4)[0].real == pytest.approx(6.401, abs=5e-3)


def test_a_step_has_the_hall_response_of_a_laser_where_the_dipoles_do_not_commute():
    def bond(a, b, cell, value):
        return {"a": a, "b": b, "cell": cell, "value": value}

    lattice = {
        "grid": [6, 6],
        "vectors": [[1, 0], [0.3, 1.1]],
        "orbitals": 2,
        "positions": [[0, 0], [0.3, 0.1]],
        "onsite": [-1.5, 1.5],
        "hoppings": [bond(0, 1, [1, 0], [0.2, 0.3]), bond(0, 1, [0, 1], 0.25)],
        "dipoles": [bond(0, 1, [0, 0], [0.4, [0, 0.3]]), bond(0, 1, [0, 1], [0.1, 0.2])],
    }
    step = {"coupling": "peierls", "direction": [1, 0.3], "shape": "step", "amplitude": 1e-5}
    laser = {"coupling": "laser", "polarisation": [1, 0], "field": 1e-5, "frequency": 3}
    found = []
    for place, drive in enumerate([step, {**laser, "duration": 1}]):
        model = {"lattice": lattice, "drive": [drive], "solver": {"dt": 0.04, "t_max": 36}}
        model["extrapolation.method"] = "none"
        with kbetui.run(model, output=f"{place}.h5", ranks=1, on_event=lambda _: None) as s:
            found.append(at(s.linear_response(broadening=0.4), 2))
    assert found[0] == pytest.approx(found[1], abs=2e-3) and abs(found[0][1]) > 0.05


def test_a_long_resonant_probe_is_not_called_weak():
    with session_of("long_probe") as s:
        assert "too strong" in s.linear_response().warnings[0]
    with session_of("long_probe", "weak.h5", **{"drive.0.amplitude": 1e-3}) as s:
        found = s.linear_response()
        assert at(found, 2)[0].imag == pytest.approx(20, rel=0.02) and not found.warnings
