"""How a section of a config is declared: a frozen dataclass with one `key(...)` for each field.

The field's annotation is the key's type. `structure` derives all else from the two.
"""

from dataclasses import MISSING, dataclass, field, replace
from typing import Any, ClassVar, Self

LARGEST = 1e6  # no energy or time of a model is larger in sensible units, and products stay finite
SHORTEST = 1e-9  # stands for "positive" in a width or an energy that is divided by


def key(label: str, help: str, default: Any = MISSING, **rules: Any) -> Any:
    """Declare a key. Without a default it must be given. `rules` are further fields of `Key`."""
    declared = {"label": label, "help": help, "low": -LARGEST, "high": LARGEST, **rules}
    return field(default=default, metadata=declared)


@dataclass(frozen=True)
class Scope:
    """What the lattice fixes for the lists and indices of a model."""

    names: tuple[str, ...] = ()  # of the orbitals
    dimensions: int = 0
    has_units: bool = False
    has_spinors: bool = False

    @property
    def of_green(self) -> Scope:
        """With the indices of G for the orbitals."""
        if not self.has_spinors:
            return self
        names = tuple(f"{name}:{spin}" for name in self.names for spin in ("up", "down"))
        return replace(self, names=names, has_spinors=False)


class Section:
    """A table of a config."""

    # Whether None stands for a key that is left out, in what is read and what is written.
    omits_unset: ClassVar[bool] = True

    @classmethod
    def expanded(cls, given: dict[str, Any], path: str, scope: Scope) -> dict[str, Any]:
        """Before the keys are read: put what a shorthand or a file stands for in its place."""
        return given

    def checked(self, path: str, scope: Scope) -> Self:
        """After the keys are read: apply the rules that join several, and give the normal form."""
        return self


class PlainSection(Section):
    """Single values that all have a default, and that a session stores in full."""

    omits_unset = False


class Variant(Section):
    """One member of a tagged union. Its keys stand beside the key that chooses it by its `tag`."""

    tag: ClassVar[str]
    summary: ClassVar[str]  # for the docs and the JSON Schema
    implies: ClassVar[dict[str, str]] = {}  # words for the section's other tags, if they are unset


class TaggedSection(Section):
    """A table whose keys are all unions of variants.

    With a field `idle`, it keeps there the keys of the variants that were not chosen. Without one,
    it refuses them.
    """
