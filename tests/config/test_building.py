"""Templates, and adding to and removing from a model."""

import numpy as np
import pytest

from kbetui.charts import preview
from kbetui.config import building
from kbetui.config.presets import preset
from kbetui.config.schema import Config
from kbetui.config.structure import table_of
from kbetui.config.templates import TEMPLATES, from_wannier90, template
from kbetui.jobs.checks import check_config
from solving import solve_any

LOWEST = {"chain": -2, "square": -4, "triangular": -6, "honeycomb": -3, "cubic": -6, "cluster": -1}


def test_the_templates_of_states_have_their_physics():
    assert TEMPLATES[-3:] == ("superconductor", "quantum dot", "Mott insulator")
    paired, dot, mott = (
        solve_any(template(name).built, 0.05, 0.4).observables() for name in TEMPLATES[-3:]
    )
    assert paired.double_occupancy.min() > 0.4**2 + 0.02  # n^2 + |F|^2
    for seen in dot, mott:
        assert seen.occupations == pytest.approx(0.5) and seen.double_occupancy.max() < 0.03
    assert dot.lead_current.shape[1] == 2
    assert not any(check_config(template(name)) for name in TEMPLATES[-3:])


@pytest.mark.parametrize("name", TEMPLATES[:-3])
def test_each_template_has_its_neighbours(name):
    config = template(name)
    system = config.system.built
    assert np.linalg.eigvalsh(system.bare).min() == pytest.approx(LOWEST.get(name, 0))
    lengths = np.linalg.norm(system.lattice.bonds.spans @ system.lattice.cartesian, axis=1)
    assert np.allclose(lengths, lengths[:1]) and check_config(config) == []
    assert not preview.lattice(config).is_empty


def test_a_wannier90_file_gets_the_directions_that_it_hops_in(tmp_path):
    rows = "".join(f"{x} {y} 0 1 1 -1 0\n" for x, y in [(-1, 0), (0, -1), (0, 1), (1, 0)])
    (tmp_path / "a_hr.dat").write_text(f"sheet\n1\n5\n1 1 1 1 1\n0 0 0 1 1 0.5 0\n{rows}")
    config = from_wannier90(tmp_path / "a_hr.dat")
    assert config.has_units and config.system.lattice.grid == (6, 6)


def test_every_drive_and_bath_can_be_added():
    config = template("chain").updated({"lattice.spin": "resolved"})
    for bath in ("phonon", "lead"):
        config = building.appended(config, "bath", building.new_baths()[bath])
    for drive in building.new_drives(config).values():
        config = building.appended(config, "drive", drive)
    couplings = table_of(type(config.system.drive[0])).keys["coupling"].choices
    assert sorted(drive.coupling.tag for drive in config.system.drive) == sorted(couplings)
    assert [
        d.term
        for d in building.without(config, "bath", 0).system.built.drives
        if d.coupling == "bias"
    ] == [0]
    assert len(building.without(config, "bath", 1).system.drive) == len(couplings) - 1


@pytest.mark.parametrize("orbitals", [3, ["s", "p", "d"]])
def test_an_orbital_takes_along_all_that_names_it(orbitals):
    def bond(a, b, value):
        return {"a": a, "b": b, "value": value}

    lattice = {"grid": [], "orbitals": orbitals, "spin": "resolved", "onsite": [1, 2, 3]}
    lattice |= {
        "hoppings": [bond(0, 1, 4), bond(0, 2, 5)],
        "spin_terms": [bond(4, 5, 6), bond(2, 3, 7)],
    }
    bath = {"kind": "lead", "coupling": 1, "orbitals": [1, 2]}
    config = Config().updated({"lattice": lattice, "interaction.U": [7, 8, 9], "bath": [bath]})
    system = building.without_orbital(config, 1).system.built
    expected = np.kron([[1, 5], [5, 3]], np.eye(2)) + np.kron([[0, 0], [0, 6]], [[0, 1], [1, 0]])
    assert np.array_equal(system.bare[0], expected)
    assert system.hubbard.tolist() == [7, 7, 9, 9] and system.terms[0].orbitals == (1,)


@pytest.mark.parametrize("name", ["graphene", "mos2", "holstein", "antiferromagnet"])
def test_every_key_is_in_reach_and_reads_back_what_it_shows(name):
    config = preset(name)
    settings = list(building.settings(config))
    for section in ("lattice", "interaction", "start"):
        keys = table_of(type(getattr(config.system, section))).keys.keys() - {"hamiltonian"}
        assert {f"{section}.{key}" for key in keys} <= {setting.path for setting in settings}
    for path, text, _ in settings:
        assert not text or config.updated({path: text}) == config, path


def test_a_step_is_previewed_from_zero():
    assert preview.drives(preset("bethe")).series[0].y[[0, -1]].tolist() == [0, 2]
