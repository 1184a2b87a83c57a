"""What `kbetui schema` tells an editor."""

import json
import tomllib

import pytest
from jsonschema import Draft7Validator

from kbetui import InputError
from kbetui.config.files import load_config
from kbetui.config.json_schema import config_schema
from kbetui.config.preset_files import PRESET_FILES
from kbetui.config.schema import Config
from support import FIXTURES, ROOT

VALIDATOR = Draft7Validator(config_schema())
FILES = [
    *PRESET_FILES.values(),
    *sorted((ROOT / "sessions").glob("*.toml")),
    *sorted(FIXTURES.glob("*/*.toml")),
]
SITE = {"lattice": {"grid": [], "orbitals": 1}}
CHAIN = {"lattice": {"grid": [4], "orbitals": 1}}
QUENCH = {"coupling": "interaction", "shape": "step", "amplitude": 1}


def test_the_command_prints_a_schema(run):
    schema = json.loads(run("schema"))
    Draft7Validator.check_schema(schema)
    dt = schema["properties"]["solver"]["properties"]["dt"]
    assert (dt["title"], dt["default"]) == ("Time step", 0.1) and "auto" in dt["description"]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_example_and_its_export_are_valid(path):
    document = tomllib.loads(path.read_text())
    VALIDATOR.validate(document)
    VALIDATOR.validate(tomllib.loads(load_config(path, None, []).to_toml()))


@pytest.mark.parametrize(
    "document",
    [
        {"solver": {"compression": "auto"}, "extrapolation": {"tolerance": "none"}},
        {**SITE, "bath": [{"kind": "bethe", "v": 1}]},
        {**SITE, "drive": [{**QUENCH, "width": 2}]},
        {**SITE, "drive": [{**QUENCH, "coupling": "dipole", "matrix": [[1]]}]},
    ],
)
def test_other_documented_forms_are_valid(document):
    Config().updated(document)
    VALIDATOR.validate(document)


@pytest.mark.parametrize(
    "document",
    [
        {"solvr": {"dt": 0.1}},
        {"solver": {"step": 0.1}},
        {"solver": {"dt": 0}},
        {"solver": {"dt": "fine"}},
        {"model": {"nk": 2.5}},
        {"extrapolation": {"method": "best"}},
        {**SITE, "model": {"nk": 4}},
        {"lattice": {"orbitals": 1}},
        {"lattice": {"grid": [2, 2, 2, 2], "orbitals": 1}},
        {"lattice": {"grid": [], "orbitals": 65}},
        {"lattice": {"grid": [], "orbitals": 2, "hoppings": [{"a": 0, "b": 1}]}},
        {"lattice": {"grid": [], "orbitals": 1, "onsite": [[1, 0, 0]]}},
        {**SITE, "start": {"filling": 2}},
        {**SITE, "drive": [{"shape": "step", "amplitude": 1}]},
        {**SITE, "drive": [{**QUENCH, "shape": "gaussian"}]},
        {**SITE, "drive": [{**QUENCH, "coupling": "dipole"}]},
        {**CHAIN, "drive": [{**QUENCH, "coupling": "peierls"}]},
        {**SITE, "bath": [{"kind": "phonon", "coupling": 1}]},
        {**SITE, "bath": [{"kind": "bethe"}]},
        {**SITE, "bath": [{"kind": "bethe", "coupling": 1, "frequency": 1}]},
        {**SITE, "bath": [{"kind": "lead", "v": 1}]},
    ],
)
def test_what_kbetui_refuses_is_marked(document):
    with pytest.raises(InputError):
        Config().updated(document)
    assert not VALIDATOR.is_valid(document)
