"""The experiment's units, for a model in eV and angstrom. Its unit of time is then hbar / eV."""

from __future__ import annotations

import re
from typing import Literal

from kbetui.common.text import parse_number

Quantity = Literal["energy", "frequency", "time", "beta", "field", "length"]
FEMTOSECONDS = 0.6582119569  # in hbar / eV
KELVIN = 11604.51812  # in eV / k_B
_PLANCK_C = 1239.841984  # eV nm
_ENERGIES = {"eV": 1, "meV": 1e-3, "Ha": 27.211386246, "Ry": 13.605693123}
# A number times its unit's factor is the model's. A negative factor stands for factor / number.
_FACTORS: dict[str, dict[str, float]] = {
    "energy": _ENERGIES,
    "frequency": {
        **_ENERGIES,
        "THz": 4.135667697e-3,
        "nm": -_PLANCK_C,
        **dict.fromkeys(("um", "\u00b5m", "\u03bcm"), -_PLANCK_C / 1000),
        **dict.fromkeys(("/cm", "cm^-1", "cm-1"), _PLANCK_C / 1e7),
    },
    "time": {"fs": 1 / FEMTOSECONDS, "ps": 1e3 / FEMTOSECONDS, "as": 1e-3 / FEMTOSECONDS},
    "beta": {"K": -KELVIN, "/eV": 1},
    "field": {"MV/cm": 1e-2, "kV/cm": 1e-5, "V/nm": 0.1, "V/m": 1e-10, "V/A": 1, "V/\u00c5": 1},
    "length": {"angstrom": 1, "A": 1, "\u00c5": 1, "nm": 10, "bohr": 0.529177210903},
}
_WITH_UNIT = re.compile(r"([+\-\u2212]?[\d.]+(?:[eEdD][+-]?\d+)?)\s*([^\d\s.,+-]\S*)")


class Measured(float):
    """A number in the model's units that was written with a unit, as its `text`."""

    text: str

    def __new__(cls, value: float, text: str = "") -> Measured:
        number = super().__new__(cls, value)
        number.text = text
        return number


def units_of(quantity: str) -> list[str]:
    return [unit for unit in _FACTORS[quantity] if unit.isascii()]


def split_unit(text: str) -> tuple[float, str] | None:
    """The number and the word after it, if the text is written so."""
    found = None if parse_number(text) is not None else _WITH_UNIT.fullmatch(text.strip())
    return (number, found[2]) if found and (number := parse_number(found[1])) is not None else None


def measured(number: float, unit: str, quantity: str) -> Measured | None:
    """The number in the model's units, or None for a wrong unit. mev is meV, but MeV is not."""
    for name, factor in _FACTORS[quantity].items():
        if unit in (name, name.lower()):
            inverse = -factor / number if number else float("inf")
            return Measured(factor * number if factor > 0 else inverse, f"{number:.12g} {name}")
    return None


def in_usual_unit(value: float, quantity: str) -> tuple[float, str]:
    """A value in its quantity's first unit, and that unit. A beta becomes a temperature."""
    unit, factor = next(iter(_FACTORS[quantity].items()))
    return value / factor if factor > 0 else -factor / value if value else float("inf"), unit


def spoken(value: float, quantity: str, digits: int = 6) -> str:
    number, unit = in_usual_unit(value, quantity)
    return "0" if number == float("inf") else f"{number:.{digits}g} {unit}"
