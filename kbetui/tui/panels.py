"""A config as the panels of a form, and back."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from kbetui.config.building import bond_name
from kbetui.config.matrix_elements import ElementList
from kbetui.config.physics import Part
from kbetui.config.problem import physics_of
from kbetui.config.schema import KEYS, Config
from kbetui.config.structure import Table, table_of
from kbetui.config.system import is_system_key
from kbetui.config.values import Key
from kbetui.tui.fields import Field, Panel

_MOST_BONDS = 12  # a longer list is edited in its TOML file
USUAL = (
    "solver.dt",
    "solver.t_max",
    "extrapolation.t_max",
    "extrapolation.method",
    "extrapolation.tolerance",
    "extrapolation.reference",
)


def fields_for(paths: Iterable[str], values: Mapping[str, Any]) -> Iterator[Field]:
    return (Field(KEYS[path], values[path], "lattice.units" in values) for path in paths)


def paths_in(*sections: str) -> list[str]:
    return [path for path, key in KEYS.items() if key.section in sections]


def _bond_fields(key: Key, bonds: list[dict[str, Any]], in_units: bool) -> Iterator[Field]:
    """A field for the value of each entry in the list that `key` names."""
    for place, bond in enumerate(bonds):
        label = f"{key.label} {bond_name(bond)}" + ", eV" * in_units
        yield Field(replace(key, name=f"{key.name}.{place}.value", label=label), bond["value"])


def _part_fields(part: Part, in_units: bool) -> list[Field]:
    table = table_of(type(part.section))
    values = table.values_of(part.section)
    fields: list[Field] = []
    bonds: list[Field] = []
    for name, declared in table.keys.items():
        if not declared.in_form:
            continue
        key = replace(declared, section=part.path)
        member = table.members[name]
        value = values.get(name)
        if key.choices and isinstance(value, tuple):  # a list in the place of a word
            continue
        if isinstance(member, Table):
            inner = Part(key.label, key.path, value) if value else None
            fields += _part_fields(inner, in_units) if inner else []
            continue
        if isinstance(member, ElementList):
            if value and len(value) <= _MOST_BONDS:
                bonds += _bond_fields(key, member.write(value), in_units)
            continue
        if in_units and key.quantity == "energy" and isinstance(value, tuple):
            key = replace(key, label=f"{key.label}, eV")
        if in_units and key.quantity == "beta":  # which is then shown in kelvin
            key = replace(key, label="Temperature")
        if key.kind is bool:
            key, value = replace(key, default=False), bool(value)
        elif part.section.omits_unset and not key.choices:
            implied = key.implied if key.default is None else key.default
            unset = f"{implied:g}" if isinstance(implied, int | float) else "none"
            unset = implied if isinstance(implied, str) else unset
            key = replace(key, default=None, unset=unset)  # an empty field leaves the key out
        fields.append(
            Field(
                key,
                None if value is None else member.write(value),
                in_units and bool(key.spoken_as),
            )
        )
    return fields + bonds


def model_panels(config: Config, choice: Field) -> Iterator[Panel]:
    """The panels of the model. `choice` picks the model, and comes first."""
    first, *others = physics_of(config).parts()
    yield Panel(first.title, choice, *_part_fields(first, config.has_units))
    for part in others:
        yield Panel(part.title, *_part_fields(part, config.has_units))


def hide_idle_fields(config: Config, fields: Mapping[str, Field]) -> None:
    """Hide the fields that a drive's shape has no use for."""
    physics = physics_of(config)
    unused = physics.unused({path: field.value for path, field in fields.items()})
    in_model = tuple(f"{part.path}." for part in physics.parts())
    for path, field in fields.items():
        if path.startswith(in_model):
            field.display = path not in unused


def config_values(
    fields: Mapping[str, Field], unedited: Mapping[str, str]
) -> dict[str, str | None]:
    """The form's values, without an untouched lattice, as checking a large one is slow."""
    values: dict[str, str | None] = {}
    for path, field in fields.items():
        if path in KEYS and field.display:
            values[path] = field.value
        elif is_system_key(path) and not (
            path.startswith("lattice") and field.value == unedited[path]
        ):
            values[path] = (field.unswept or None) if field.display else None
    return values
