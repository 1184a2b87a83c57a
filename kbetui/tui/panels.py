"""A config as the panels of a form, and back."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from kbetui.config.baths import bath_numbers
from kbetui.config.drives import DRIVE_KEYS, idle_entries
from kbetui.config.schema import KEYS, Config, find_key
from kbetui.config.system import is_system_key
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
    for path in paths:
        key = find_key(path)
        if is_system_key(path) and not key.choices:
            key = replace(key, default=None, unset="none")
        yield Field(key, values.get(path))


def paths_in(*sections: str) -> list[str]:
    return [path for path, key in KEYS.items() if key.section in sections]


def _bond_fields(path: str, word: str, bonds: list[dict[str, Any]]) -> Iterator[Field]:
    for place, bond in enumerate(bonds if len(bonds) <= _MOST_BONDS else ()):
        cell = ",".join(map(str, bond.get("cell", ())))
        label = f"{word} {bond['a']}-{bond['b']}" + f" ({cell})" * any(bond.get("cell", ()))
        yield Field(find_key(f"{path}.{place}.value"), bond["value"], label)


def model_panels(config: Config, choice: Field) -> Iterator[Panel]:
    """`choice` picks the model, and comes first."""
    values = config.flat()

    def fields(section: str, names: Iterable[str]) -> Iterator[Field]:
        return fields_for((f"{section}.{name}" for name in names), values)

    if config.system is None:
        yield Panel("Two bands on a ring", choice, *fields_for(paths_in("model"), values))
        yield Panel("Pulse", *fields_for(paths_in("pulse"), values))
        return
    tables = config.system.tables
    hoppings = _bond_fields("lattice.hoppings", "Hop", tables["lattice"]["hoppings"])
    pairs = _bond_fields("interaction.V", "V", tables["interaction"]["V"])
    yield Panel("Lattice", choice, *fields("lattice", ("grid", "spin", "onsite")), *hoppings)
    yield Panel("Interaction", *fields("interaction", ("U", "self_energy")), *pairs)
    yield Panel("Start", *fields("start", ("state", "beta", "mu", "filling", "occupations")))
    for place, drive in enumerate(tables["drive"]):
        names = [name for name in DRIVE_KEYS if name != "coupling"] + ["direction"]
        matrix = _bond_fields(f"drive.{place}.matrix", "Dipole", drive.get("matrix", []))
        yield Panel(
            f"Drive {place}: {drive['coupling']}", *fields(f"drive.{place}", names), *matrix
        )
    for place, bath in enumerate(tables["bath"]):
        yield Panel(
            f"Bath {place}: {bath['kind']}", *fields(f"bath.{place}", bath_numbers(bath["kind"]))
        )


def hide_idle_fields(config: Config, fields: Mapping[str, Field]) -> None:
    """Those that a drive's shape has no use for."""
    if config.system is None:
        delta = fields["pulse.shape"].value == "delta"
        for path in paths_in("pulse")[1:]:
            fields[path].display = delta == (path == "pulse.intensity")
        return
    for place, drive in enumerate(config.system.tables["drive"]):
        names = [name for name in (*DRIVE_KEYS, "direction") if f"drive.{place}.{name}" in fields]
        idle = idle_entries(
            dict.fromkeys(names) | drive | {"shape": fields[f"drive.{place}.shape"].value}
        )
        for name in names:
            fields[f"drive.{place}.{name}"].display = name not in idle


def config_values(
    fields: Mapping[str, Field], unedited: Mapping[str, str]
) -> dict[str, str | None]:
    """An untouched lattice is left out, as checking a large one takes time."""
    values: dict[str, str | None] = {}
    for path, field in fields.items():
        if path in KEYS and field.display:
            values[path] = field.value
        elif is_system_key(path) and not (
            path.startswith("lattice") and field.value == unedited[path]
        ):
            values[path] = (field.value or None) if field.display else None
    return values
