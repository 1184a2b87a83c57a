"""What the rest of kbetui asks of a config's model, be it the paper's ring or a lattice."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from kbesolver import System
from kbetui.common.units import spoken
from kbetui.config.sections import Section
from kbetui.config.values import Key

_MOST_NUMBERS = 4  # of a list that a one-line description spells out


class Part(NamedTuple):
    """A section of the model, or one of its drives or baths."""

    title: str
    path: str
    section: Section


class Idle(NamedTuple):
    """Keys that have no effect, and the setting that makes them so."""

    paths: list[str]
    cause: str


class Physics(Protocol):
    @property
    def built(self) -> System:
        """The model as the solver takes it."""

    @property
    def names(self) -> list[str]:
        """The orbitals' names. Empty where the usual ones serve."""

    @property
    def momenta(self) -> np.ndarray:
        """k in radians, as a session stores it."""

    @property
    def zone_centre(self) -> int:
        """The index of k = 0, or of the momentum next to it."""

    @property
    def levels(self) -> np.ndarray:
        """The energies that a time step must resolve."""

    @property
    def undriven_signal(self) -> float:
        """How far G moves without a drive, from 0 to 1."""

    @property
    def size_key(self) -> str:
        """The key that sets the number of k-points."""

    @property
    def is_finite(self) -> bool:
        """Whether the grid is the model itself, and not a stand-in for an infinite crystal."""

    @property
    def as_lattice(self) -> Mapping[str, Any]:
        """The sections to set so that the model is a [lattice]; none if it is one."""

    @property
    def label(self) -> str:
        """For a list of sessions."""

    def drive_names(self, place: int) -> tuple[str, str]:
        """A drive's path, and what a sentence calls it."""

    def parts(self) -> list[Part]: ...

    def rows(self) -> dict[str, str]:
        """A line on each part, for a summary."""

    def idle(self) -> list[Idle]:
        """The keys that it holds in vain."""

    def unused(self, words: Mapping[str, str]) -> set[str]:
        """The paths that would have no use if each shape were the word at its path."""

    def warnings(self) -> list[str]:
        """About what is hardly meant. It raises an `InputError` if no run would have a meaning.

        Reading a saved config does not ask for these, so that every session opens.
        """


def in_words(values: Mapping[str, Any], keys: Mapping[str, Key] | None = None) -> str:
    """Words as they are, and numbers and short lists with their names. `keys` give them units."""
    words = []
    for name, value in values.items():
        if isinstance(value, str):
            words.append(value)
            continue
        numbers = np.ravel(value)
        if 0 < len(numbers) <= _MOST_NUMBERS and numbers.dtype.kind in "fi":
            quantity = keys[name].spoken_as if keys and name in keys else None
            texts = (spoken(x, quantity, 4) if quantity else f"{x:.4g}" for x in numbers)
            words.append(f"{name}={','.join(texts).replace(' ', '')}")
    return " ".join(words)
