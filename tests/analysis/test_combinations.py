"""Models that join several features, against values that were found in another way."""

import tomllib

import numpy as np
import pytest

import kbetui
from kbetui import InputError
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


def bond_pairs(session):
    """F on a bond along x and along y, at t = 0."""
    waves = np.exp(-2j * np.pi * session.system.lattice.momenta)
    return session.density[0, :, 0, 1] @ waves / len(waves)


def test_a_start_that_is_unstable_to_d_wave_pairs_names_their_seed():
    with session_of("d_wave") as s:
        assert 'start.seed = "d-wave"' in s.warnings[0]
    with session_of("d_wave", "paired.h5", **{"start.seed": "d-wave"}) as s:
        assert bond_pairs(s) == pytest.approx([0.11519, -0.11519], abs=1e-5) and not s.warnings
        assert s.order().name == "d-wave"
        assert s.order().values == pytest.approx(0.11519, abs=1e-5)


def test_a_seed_on_one_bond_finds_the_d_wave():
    seed = [{"a": 0, "b": 1, "cell": [0, step], "value": -0.2} for step in (1, -1)]
    with session_of("d_wave", **{"start.seed": seed}) as s:
        assert bond_pairs(s) == pytest.approx([-0.11519, 0.11519], abs=1e-5)
        assert s.order("seeded").values == pytest.approx(0.11519, abs=1e-5)


@pytest.mark.parametrize("bath", [[], [{"kind": "phonon", "coupling": 1e-4, "frequency": 1}]])
def test_the_advised_seed_of_an_order_without_a_name_lowers_the_energy(bath):
    """At the van Hove filling, exchange makes the bonds along x differ from those along y."""
    weak = [{"a": 0, "b": 0, "cell": cell, "value": -0.05} for cell in ([1, 0], [0, 1])]
    strong = [bond | {"value": 1.5} for bond in weak]
    changes = {"lattice": {"spin": 1, "grid": [4, 4], "hoppings": weak}, "bath": bath}
    changes |= {"interaction": {"U": 0, "V": strong}, "solver.t_max": 0.5}
    changes["start"] = {"seed": None, "filling": 0.5, "beta": 12}
    with session_of("d_wave", **changes) as s:
        energy, advice = s.observables.energy[0], s.warnings[0].partition("start.")[2][:-1]
    assert "cell" in advice
    with session_of(
        "d_wave", "seeded.h5", **changes | {"start": changes["start"] | tomllib.loads(advice)}
    ) as s:
        assert s.observables.energy[0] < energy - 1e-3 and not s.warnings


def test_an_interaction_that_reaches_round_the_grid_is_refused_with_kept_bands_in_a_field():
    with pytest.raises(InputError, match=r"lattice\.grid.*16 cells"):
        session_of("long_v")
    with session_of("long_v", **{"lattice.grid": [48]}) as s:
        assert at(s.linear_response(broadening=0.2), 0)[0].real == pytest.approx(0.0041, abs=1e-4)
    assert "reaches" in config_of("long_v", drive=[]).physics.warnings()[0]


@pytest.mark.parametrize(("shift", "warns"), [(0.5, False), (0.2, True)])
def test_a_nambu_grid_that_lacks_the_opposite_momenta_is_warned_of(shift, warns):
    warnings = config_of("d_wave", **{"lattice.shift": [shift, 0]}).physics.warnings()
    assert any("opposite lattice.shift" in text for text in warnings) == warns


@pytest.mark.parametrize("spin", [2, "resolved", "nambu"])
def test_an_interaction_with_an_orbitals_own_image_leaves_the_spins_alike(spin):
    """Equal spins of one orbital do not interact, so this V is a U of twice its size."""
    hoppings = [{"a": 0, "b": 0, "cell": [1, 0], "value": -1}]
    lattice = {"grid": [6, 1], "orbitals": 1, "spin": spin, "hoppings": hoppings}
    image = [{"a": 0, "b": 0, "cell": [0, 1], "value": 0.3}]
    found = []
    for place, keys in enumerate([{"V": image}, {"U": 0.6}]):
        model = {"lattice": lattice, "interaction": keys | {"self_energy": "hartree-fock"}}
        model |= {"start": {"state": "thermal", "beta": 2}, "solver.t_max": 1}
        model["extrapolation.method"] = "none"
        with kbetui.run(model, output=f"{place}.h5", ranks=1, on_event=lambda _: None) as s:
            found.append(np.append(s.observables.occupations[-1], s.observables.energy[-1]))
    assert found[0] == pytest.approx(found[1], abs=1e-9)


@pytest.mark.parametrize("flat", [[], [0]])
def test_the_advice_for_an_unstable_order_leads_to_the_state_that_has_both(flat):
    def bonds(value):
        return [{"a": 0, "b": 0, "cell": cell + flat, "value": value} for cell in ([1, 0], [0, 1])]

    lattice = {"grid": [4, 4, 1][: 2 + len(flat)], "hoppings": bonds(-1)}
    changes = {"lattice": lattice, "interaction": {"U": 0, "V": bonds(-1.2)}, "solver.t_max": 0.5}
    changes["start"] = {"seed": "d-wave", "filling": 0.45, "beta": 10}
    with session_of("d_wave", **changes) as s:
        energy, advice = s.observables.energy[0], s.warnings[0].split("both: ")[1][:-1]
    changes["start"] |= tomllib.loads(f"seed = {advice}")
    with session_of("d_wave", "both.h5", **changes) as s:
        assert s.observables.energy[0] < energy - 5e-3 and s.order("d-wave").amplitude[0] > 0.06
