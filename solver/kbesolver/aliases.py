"""Released names: the old paths of modules that have moved, and of renamed attributes."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType
from typing import Any


def renamed(new_name: str) -> property:
    """For a class's body: the released name of the attribute that is now called so."""
    return property(attrgetter(new_name), doc=f"The released name of `{new_name}`.")


def forward(owner: type, part: str, names: str) -> None:
    """Keep these released attributes of a class, which have moved to one of its parts."""
    for name in names.split():
        setattr(owner, name, renamed(f"{part}.{name}"))


def first_attribute(name: str, modules: Sequence[str]) -> Any:
    """For a module's `__getattr__`: imports `modules` one by one until one has this name."""
    if not name.startswith("__"):  # tools ask for such names, which must not load anything
        for module in map(import_module, modules):
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"the module has no attribute {name!r}")


class _Aliases:
    def __init__(self, moved: Mapping[str, Sequence[str]]) -> None:
        self._moved = moved

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in self._moved else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes = self._moved[module.__name__]
        if len(homes) == 1:
            sys.modules[module.__name__] = import_module(homes[0])
        else:
            vars(module)["__getattr__"] = lambda name: first_attribute(name, homes)


def keep_importable(package: str, moved: Mapping[str, str]) -> None:
    """`moved` maps a module's old path to the one or more that hold its names now."""
    table = {
        f"{package}.{old}": [f"{package}.{home}" for home in homes.split()]
        for old, homes in moved.items()
    }
    sys.meta_path.append(_Aliases(table))
