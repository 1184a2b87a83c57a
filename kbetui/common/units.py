"""The experiment's units, for a model in eV and angstrom. Its unit of time is then hbar / eV."""

import math
import re
import unicodedata
from functools import cache
from typing import Any, Literal

from kbetui.common.text import parse_ratio

Quantity = Literal[
    "energy", "frequency", "time", "beta", "field", "potential", "length", "angle", "intensity",
    "fluence",
]  # fmt: skip
FEMTOSECONDS = 0.6582119569  # in hbar / eV
KELVIN = 11604.51812  # in eV / k_B
BOHR, _HARTREE = 0.529177210903, 27.211386246  # in angstrom and in eV
INTENSITY = 1.327209365e13  # W/cm^2, of a wave in vacuum whose peak field is 1 V/angstrom
_PLANCK_C = 1239.841984  # eV nm
_ENERGIES = {"eV": 1, "meV": 1e-3, "Ha": _HARTREE, "Ry": 13.605693123}
# The usual units, which need no library. A number times its unit's factor is the model's. A
# negative factor stands for factor / number.
_FACTORS: dict[str, dict[str, float]] = {
    "energy": {**_ENERGIES, "a.u.": _HARTREE},
    "frequency": {
        **_ENERGIES,
        "THz": 4.135667697e-3,
        "nm": -_PLANCK_C,
        **dict.fromkeys(("um", "\u03bcm"), -_PLANCK_C / 1000),
        **dict.fromkeys(("/cm", "cm^-1", "cm-1"), _PLANCK_C / 1e7),
        "a.u.": _HARTREE,
    },
    "time": {
        "fs": 1 / FEMTOSECONDS,
        "ps": 1e3 / FEMTOSECONDS,
        "as": 1e-3 / FEMTOSECONDS,
        "a.u.": 1 / _HARTREE,
    },
    "beta": {"K": -KELVIN, "/eV": 1},
    "field": {
        "MV/cm": 1e-2,
        "kV/cm": 1e-5,
        "V/nm": 0.1,
        "V/m": 1e-10,
        "V/A": 1,
        "V/\u00c5": 1,
        "a.u.": _HARTREE / BOHR,
    },
    "potential": {"V fs/A": 1 / FEMTOSECONDS, "a.u.": 1 / BOHR},
    "length": {"angstrom": 1, "A": 1, "\u00c5": 1, "nm": 10, "bohr": BOHR, "a.u.": BOHR},
    "angle": {"rad": 1, "deg": math.pi / 180, "\u00b0": math.pi / 180, "pi": math.pi},
    "intensity": {"W/cm^2": 1},
    "fluence": {"mJ/cm^2": 1},
}
# Any other unit is converted into one of these, as Pint spells it, which has this factor.
_CONVERTED_TO: dict[str, dict[str, float]] = {
    "energy": {"eV": 1},
    "frequency": {"eV": 1, "Hz": 4.135667697e-15, "rad/fs": FEMTOSECONDS, "nm": -_PLANCK_C}
    | {"1/cm": _PLANCK_C / 1e7},
    "time": {"fs": 1 / FEMTOSECONDS},
    "beta": {"K": -KELVIN, "1/eV": 1},
    "field": {"V/angstrom": 1, "eV/angstrom": 1},
    "potential": {"V*fs/angstrom": 1 / FEMTOSECONDS, "1/angstrom": 1},
    "length": {"angstrom": 1},
    "angle": {"rad": 1},
    "intensity": {"W/cm^2": 1},
    "fluence": {"mJ/cm^2": 1},
}
_WITH_UNIT = re.compile(
    r"([+\-\u2212]?[\d.]+(?:[eEdD][+-]?\d+)?(?:/\d+)?)(?:\s*\*?\s*([^\d\s.,*+-].*)|\s+(1/.+))"
)
_PART_OF_PI = re.compile(r"([+\-\u2212]?)([\d.]*)\s*\*?\s*(?:pi|\u03c0)(\s*/\s*\d+)?", re.I)
_ATOMIC = re.compile(r"a\.? ?u\.?|at\.? ?u\.?|atomic( units?)?", re.IGNORECASE)
# Pint evaluates what it is given, so that has names and small powers alone.
_PRODUCT = re.compile(r"1?([ /*]?\(?[^\W\d]{1,20}(\^-?\d)?\)?){1,4}")
_MEGA_FOR_MILLI = "MeV", "mV/cm", "MJ/cm^2"  # slips of the shift key, by a factor of 1e9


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
    """The number and the words after it, if the text is written so."""
    if found := _PART_OF_PI.fullmatch(text := text.strip()):
        number, unit = parse_ratio(found[1] + (found[2] or "1") + (found[3] or "")), "pi"
    elif parse_ratio(text) is None and (found := _WITH_UNIT.fullmatch(text)):
        number, unit = parse_ratio(found[1]), found[2] or found[3]
    else:
        return None
    return None if number is None else (number, unit)


def is_usual_unit(unit: str) -> bool:
    return any(unit in units for units in _FACTORS.values())


def _for_pint(unit: str) -> str:
    unit = re.sub(r"[\u00b7\u22c5]", "*", unit.replace("**", "^").replace("\u2212", "-"))
    unit = re.sub(r"(?<=[^\W\d])\^?\{?(-?\d)\}?", r"^\1", re.sub(r"\s*/\s*", "/", unit))
    unit = re.sub(r"\b(A|\u00c5|[Aa]ng(str\w+)?)\b", "angstrom", unit.replace("\u00b0", "deg"))
    unit = re.sub(r"\b[A-Z]([a-z]{3,}|[A-Z]{3,})\b", lambda name: name[0].lower(), unit)
    unit = re.sub(r"\bH\b(/b\b)?", lambda x: "Ha/a0" if x[1] else "Ha", unit)  # as Octopus has it
    for usual, name in {"Ha": "hartree", "Ry": "rydberg", "a0": "bohr", "S": "s"}.items():
        unit = re.sub(rf"\b(m?){usual}\b", rf"\1{name}", unit)
    return re.sub("^/", "1/", unit)


@cache
def _registry() -> Any:
    import pint  # it takes half a second

    return pint.UnitRegistry()


def _converted(number: float, unit: str, quantity: str) -> tuple[float, float] | None:
    """The number in one of `_CONVERTED_TO`, and that one's factor."""
    if unit in _MEGA_FOR_MILLI or not _PRODUCT.fullmatch(unit):
        return None
    try:
        given = _registry().Quantity(number, _registry().parse_units(unit))
    except Exception:  # its parser raises many kinds
        return None
    if "elementary_charge" in (spelt := str(given.units)):  # Me V is no unit that anyone means
        return None
    for target, factor in _CONVERTED_TO[quantity].items():
        # Pint has Hz and rad/s for the same, and a percent for an angle.
        kind = {"Hz": "hertz", "rad/fs": "radian", "rad": "radian|degree"}.get(target, "")
        if given.is_compatible_with(target) and re.search(kind, spelt):
            return float(given.to(target).magnitude), factor
    return None


def measured(number: float, unit: str, quantity: str) -> Measured | None:
    """The number in the model's units, or None for a wrong unit. mev is meV, but MeV is refused."""
    unit = unicodedata.normalize("NFKC", unit.strip())  # such as the angstrom sign, and a raised 2
    unit = "a.u." if _ATOMIC.fullmatch(unit) else unit
    usual = _FACTORS[quantity]
    name = next((n for n in usual if unit in (n, n.lower(), n.upper(), n.capitalize())), None)
    found = (number, usual[name]) if name else _converted(number, _for_pint(unit), quantity)
    if found is None:
        return None
    value, factor = found
    inverse = -factor / value if value else float("inf")
    return Measured(factor * value if factor > 0 else inverse, f"{number:.12g} {name or unit}")


def in_usual_unit(value: float, quantity: str) -> tuple[float, str]:
    """A value in its quantity's first unit, and that unit. A beta becomes a temperature."""
    unit, factor = next(iter(_FACTORS[quantity].items()))
    return value / factor if factor > 0 else -factor / value if value else float("inf"), unit


def spoken(value: float, quantity: str, digits: int = 6) -> str:
    number, unit = in_usual_unit(value, quantity)
    return "0" if number == float("inf") else f"{number:.{digits}g} {unit}"
