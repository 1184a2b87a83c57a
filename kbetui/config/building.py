"""Changing what a lattice model consists of: its orbitals, bonds, drives and baths."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from kbetui.config.schema import Config, as_toml
from kbetui.config.structure import TaggedTable, table_of
from kbetui.config.system import SystemConfig
from kbetui.errors import InputError

BOND_LISTS = {
    "lattice.hoppings": "hopping",
    "interaction.V": "V",
    "lattice.dipoles": "dipole element",
    "lattice.spin_terms": "spin term",
}
_MOST_LISTED = 200  # entries of one list
_PULSE = {"shape": "gaussian", "amplitude": 0.5, "center": 6, "width": 1.5, "frequency": 2}
_STEP = {"shape": "step", "amplitude": 0.5}
_PER_ORBITAL = "lattice.onsite", "lattice.positions", "interaction.U", "start.occupations"


class Setting(NamedTuple):
    """`text` is its value as TOML, and empty if it is not set."""

    path: str
    text: str
    help: str


def _system(config: Config) -> SystemConfig:
    if config.system is None:
        raise InputError("the paper's ring has a fixed form", hint="begin with a new lattice")
    return config.system


def value_at(config: Config, path: str) -> Any:
    """As plain data; None if it is not set."""
    value: Any = _system(config).tables
    for part in path.split("."):
        value = value[int(part)] if isinstance(value, list) else value.get(part)
    return value


def appended(config: Config, path: str, entry: Mapping[str, Any]) -> Config:
    return config.updated({path: [*(value_at(config, path) or ()), entry]})


def without(config: Config, path: str, place: int) -> Config:
    changes = {path: [entry for n, entry in enumerate(value_at(config, path)) if n != place]}
    if path == "bath":  # a bias names its lead by its place
        changes["drive"] = [
            drive | ({"bath": drive["bath"] - 1} if drive.get("bath", 0) > place else {})
            for drive in value_at(config, "drive")
            if drive.get("bath") != place
        ]
    return config.updated(changes)


def new_drives(config: Config) -> dict[str, dict[str, Any]]:
    """By their couplings, with values to begin from."""
    system = _system(config)
    along = [float(axis == 0) for axis in range(len(system.lattice.grid))]
    element = [{"a": 0, "b": min(len(system.lattice.scope.names) - 1, 1), "value": 1}]
    drives: dict[str, dict[str, Any]] = {
        "peierls": {"direction": along, **_PULSE},
        "dipole": {"matrix": element, **_PULSE},
        "laser": {"polarisation": [1], "field": 0.1, "frequency": 2, "duration": 3},
        "interaction": _STEP,
        "bias": {"bath": next(iter(system.built.leads), 0), **_STEP},
        "phonon": _STEP,
        "hopping": _PULSE,
        "spinor": {"elements": [{"a": 0, "b": 1, "value": 1}], **_PULSE},
    }
    return {name: {"coupling": name, **drive} for name, drive in drives.items()}


def new_baths() -> dict[str, dict[str, Any]]:
    """A bath of each kind to begin with."""
    baths: dict[str, dict[str, Any]] = {
        "phonon": {"coupling": 0.3, "frequency": 0.5},
        "lead": {"coupling": 0.3, "mu": 0},
        "bethe": {"coupling": 1},
        "relaxation": {"T2": 10},
    }
    found = {name: {"kind": name, **bath} for name, bath in baths.items()}
    return found | {
        f"{word} phonon": found["phonon"] | {word: True} for word in ("dynamic", "classical")
    }


def _orbitals(names: list[str]) -> int | list[str]:
    return len(names) if all(map(str.isdecimal, names)) else names


def _per_orbital(config: Config, count: int) -> Iterator[tuple[str, list[Any], int]]:
    """The lists that have entries for each orbital, and how many for one."""
    for path in _PER_ORBITAL:
        if isinstance(values := value_at(config, path), list):
            yield path, values, len(values) // count


def with_orbital(config: Config, name: str) -> Config:
    """It begins as a copy of the last one, without any bond."""
    names = list(_system(config).lattice.scope.names)
    changes = {
        path: values + values[-each:] for path, values, each in _per_orbital(config, len(names))
    }
    return config.updated({"lattice.orbitals": _orbitals([*names, name]), **changes})


def without_orbital(config: Config, gone: int) -> Config:
    """All that names it goes too."""
    system = _system(config)
    old = system.lattice.scope.names
    if len(old) == 1:
        raise InputError("a lattice needs an orbital")
    kept = [name for name in old if name != old[gone]]
    renamed = {name: str(place) if name.isdecimal() else name for place, name in enumerate(kept)}
    spun = {f"{a}:{spin}": f"{b}:{spin}" for a, b in renamed.items() for spin in ("up", "down")}
    known = spun | renamed

    def remaining(value: Any, name: str) -> Any:
        if name == "orbitals":
            return [a - (a > gone) for a in value if a != gone]
        return [
            entry | {"a": known[str(entry["a"])], "b": known[str(entry["b"])]}
            for entry in value
            if {str(entry["a"]), str(entry["b"])} <= known.keys()
        ]

    changes: dict[str, Any] = {"lattice.orbitals": _orbitals(list(renamed.values()))}
    for path, values, each in _per_orbital(config, len(old)):
        changes[path] = values[: each * gone] + values[each * (gone + 1) :]
    for part in system.parts():
        for name, value in value_at(config, part.path).items():
            is_bonds = isinstance(value, list) and value and isinstance(value[0], dict)
            if is_bonds or (name == "orbitals" and part.path != "lattice"):
                changes[f"{part.path}.{name}"] = remaining(value, name)
    return config.updated(changes)


def _one_line(value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    return " ".join(as_toml(value).split())


def bond_name(bond: Mapping[str, Any]) -> str:
    cell = f" ({','.join(map(str, bond['cell']))})" if any(bond.get("cell", ())) else ""
    return f"{bond['a']}-{bond['b']}{cell}"


def bonds(config: Config) -> Iterator[tuple[str, int, str]]:
    """The list that each is in, its place there, and what to call it."""
    for path, word in BOND_LISTS.items():
        for place, bond in enumerate((value_at(config, path) or [])[:_MOST_LISTED]):
            yield path, place, f"{word} {bond_name(bond)}"


def free_cell(config: Config, path: str, a: str, b: str) -> list[int]:
    """The nearest one along the first axis in which these orbitals have no bond yet."""
    dimensions = _system(config).lattice.scope.dimensions
    taken = {
        tuple(sign * step for step in bond.get("cell") or [0] * dimensions)
        for bond in value_at(config, path) or []
        for sign, ends in ((1, (a, b)), (-1, (b, a)))
        if (str(bond["a"]), str(bond["b"])) == ends
    }
    cells = ((n, *[0] * dimensions)[:dimensions] for n in range(a == b, len(taken) + 2))
    return list(next((cell for cell in cells if cell not in taken), ()))


def settings(config: Config) -> Iterator[Setting]:
    """Every key that the schema has for this model, and each of its bonds."""
    for part in _system(config).parts():
        table, values = table_of(type(part.section)), value_at(config, part.path)
        unused = table.unused(values) if isinstance(table, TaggedTable) else ()
        for name, key in table.keys.items():
            value = values.get(name)
            is_long = isinstance(value, list) and len(value) > _MOST_LISTED
            if name not in unused and name != "hamiltonian" and not is_long:
                yield Setting(f"{part.path}.{name}", _one_line(value), key.plain_help)
    for path, place, name in bonds(config):
        yield Setting(f"{path}.{place}", _one_line(value_at(config, path)[place]), f"The {name}.")
