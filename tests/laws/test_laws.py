"""A few dozen models, each held to some of the laws. `laws.survey` holds many to all of them."""

import tomllib
from functools import cache

import pytest

from kbetui.config.schema import FIT_SECTIONS, SECTION_TYPES, Config
from kbetui.config.structure import ListOf, SingleOrList, Table, TaggedTable, table_of
from kbetui.config.system import SystemConfig
from laws.checking import config_for, violation
from laws.laws import LAWS
from laws.models import draw
from laws.notations import NOTATIONS
from laws.rewriting import with_complex_values

SEEDS = range(48)
MODELS_FOR_A_LAW = 5
MANY = range(400)  # which are drawn, and not solved
NO_PHYSICS = dict.fromkeys(FIT_SECTIONS, "it says how a solved G is fitted and shown")


@cache
def seeds_of(name):
    """Each law begins at another seed, so that all models have their turn."""
    first = 7 * list(LAWS).index(name) % len(SEEDS)
    applying = [seed for seed in [*SEEDS[first:], *SEEDS[:first]] if config_for(seed, name)]
    return applying[:MODELS_FOR_A_LAW]


def violations(seed, slow):
    names = [name for name, law in LAWS.items() if law.slow == slow and seed in seeds_of(name)]
    return {name: text for name in names if (text := violation(seed, name))}


@pytest.mark.parametrize("seed", SEEDS)
def test_a_model_obeys_the_laws(seed):
    assert not violations(seed, slow=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[:: LAWS["ranks"].every])
def test_a_model_obeys_the_laws_on_several_ranks(seed):
    assert not violations(seed, slow=True)


def test_every_law_applies_to_a_model():
    assert not [name for name in LAWS if not seeds_of(name)]


def test_a_seed_gives_one_model_and_its_toml():
    for seed in SEEDS:
        config = Config().updated(draw(seed))
        assert Config().updated(tomllib.loads(config.to_toml())) == Config().updated(draw(seed))


def offered(member, path):
    """The keys and words of the schema below this path."""
    if isinstance(member, TaggedTable):
        for name, tag in member.tags.items():
            for word, variant in tag.variants.items():
                yield f"{path}.{name}={word}"
                yield from offered(variant, f"{path}[{name}={word}]")
    elif isinstance(member, Table):
        for name, inner in member.members.items():
            yield f"{path}.{name}"
            yield from offered(inner, f"{path}.{name}")
    elif isinstance(member, ListOf):
        yield from offered(member.entry, path)
    else:
        key = member.key
        is_a_choice = key.kind is int and key.words and key.high - key.low < 10
        counts = range(key.low, key.high + 1) if is_a_choice else ()
        truths = [True] * (key.kind is bool)
        yield from (f"{path}={word}" for word in (*key.choices, *key.words, *counts, *truths))
        if isinstance(member, SingleOrList):
            yield f"{path}[]"
            yield from offered(member._list, path)


def used(value, path):
    """The same, of a config."""
    if isinstance(value, dict):
        variants = [f"[{name}={word}]" for name, word in value.items() if isinstance(word, str)]
        for name, inner in value.items():
            for variant in "", *variants:
                yield f"{path}{variant}.{name}"
                yield from used(inner, f"{path}{variant}.{name}")
    elif isinstance(value, list):
        yield f"{path}[]"
        for inner in value:
            yield from used(inner, path)
    elif isinstance(value, str | int):
        yield f"{path}={value}"


def test_all_of_the_schema_is_drawn():
    sections = table_of(SystemConfig).members
    sections = sections | {name: table_of(section) for name, section in SECTION_TYPES.items()}
    wanted = {
        entry
        for name, member in sections.items()
        if name not in NO_PHYSICS
        for entry in offered(member, name)
    }
    assert {"lattice.spin=nambu", "lattice.spin=2", "drive[shape=sine].phase"} < wanted
    configs = [draw(seed) for seed in MANY]
    lattices = [with_complex_values(c) for c in configs[: len(SEEDS)] if "lattice" in c]
    configs += [notation(config) for config in lattices for notation in NOTATIONS]
    drawn = {entry for config in configs for name in config for entry in used(config[name], name)}
    assert not sorted(wanted - drawn), "add a row to a table of laws/models.py"


@pytest.mark.slow
def test_a_seed_keeps_its_sign_where_the_way_from_the_normal_state_swings_over():
    assert not violation(582, "grid_and_supercell")


def test_relaxation_gives_one_current_for_positions_and_for_dipoles():
    bonds = [{"a": 0, "b": 1, "value": 0.6 - 0.2j}, {"a": 1, "b": 0, "cell": [1], "value": 0.4}]
    lattice = {"grid": [3], "orbitals": 2, "spin": 2, "onsite": [-0.6, 0.2], "hoppings": bonds}
    pulse = {"shape": "gaussian", "amplitude": 0.8, "center": 1, "width": 0.2, "frequency": 2}
    config = {
        "lattice": lattice | {"positions": [[0.1], [0.45]]},
        "interaction": {"self_energy": "none", "V": []},
        "start": {"state": "thermal", "beta": 2, "mu": 0},
        "bath": [{"kind": "relaxation", "T1": 3, "T2": 1}],
        "drive": [{"coupling": "peierls", "direction": [1], **pulse}],
        "solver": {"dt": 0.01, "t_max": 2},
        "extrapolation": {"method": "none"},
    }
    assert abs(LAWS["position_moved_into_the_dipole"].violations(config)["current"]).max() < 1e-6
