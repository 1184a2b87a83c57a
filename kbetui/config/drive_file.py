"""A drive's table in a file, as the keys that stand for it."""

import re
from typing import Any

import numpy as np

from kbetui.common.limits import MAX_CONFIG_BYTES, MAX_TABLE_ROWS
from kbetui.common.text import read_table, user_path
from kbetui.common.units import Quantity, measured, units_of
from kbetui.config.titles import Title, column_titles
from kbetui.errors import InputError

_NAMES = {
    "potential": re.compile(r"a(?!mp|rb).*|.*pot.*", re.IGNORECASE),
    "field": re.compile(r"e|[ef][\W_xyz123].*|f|.*(field|feld|champ).*", re.IGNORECASE),
}
_AXIS = re.compile(r"(.*?)[\W_]*([xyz123])", re.IGNORECASE)


def _columns(name: str, most: int) -> tuple[np.ndarray, list[Title], str]:
    """The times, and up to so many columns of values, with their titles and all other text."""
    if (file := user_path(name)).stat().st_size > MAX_CONFIG_BYTES:
        raise InputError(f"{name} is larger than the limit of {MAX_CONFIG_BYTES} bytes")
    table = read_table(file, MAX_TABLE_ROWS)
    rows, steps = table.rows, np.diff(table.rows, axis=0)
    counts_rows = bool(
        rows.shape[1] > 2
        and rows[0, 0] in (0, 1)
        and (steps[:, 0] == 1).all()
        and (steps[:, 1] > 0).all()
    )
    rows = rows[:, int(counts_rows) :]
    if not 2 <= rows.shape[1] <= 1 + most:
        wanted = "two columns, t and f" if most == 1 else "t and up to three more columns"
        raise InputError(f"needs {wanted}, not {rows.shape[1]}")
    faults = {
        "a number is not finite": ~np.isfinite(rows).all(axis=1),
        "the time is no later than the one before": np.diff(rows[:, 0], prepend=-np.inf) <= 0,
    }
    for fault, found in faults.items():
        if found.any():
            raise InputError(f"{name}, line {table.lines[found.argmax()]}: {fault}")
    try:
        return rows, column_titles(table.words, rows.shape[1], counts_rows), " ".join(table.words)
    except InputError as error:
        raise InputError(f"{name}: {error.text}", hint=error.hint) from None


def _factor(unit: str, quantity: Quantity | None, has_units: bool, name: str) -> float:
    """Without a `quantity`, the column is a pure number."""
    if not unit:
        return 1.0
    factor = measured(1, unit, quantity or "angle")
    if not has_units:  # so whatever is no unit of nature, such as 1/J, is the model's own
        kinds = "time", "energy", "field"
        known = (found for kind in kinds if (found := measured(1, unit, kind)))
        if any(not found.text.endswith("a.u.") for found in known) and "hbar" not in unit:
            hint = 'set lattice.units = "ev-angstrom", or take the unit out of the title'
            raise InputError(f"{name}: {unit} needs a model that declares its units", hint=hint)
        return 1.0 if quantity else factor or 1.0
    if factor is None:
        wanted = f"one in {', '.join(units_of(quantity))}" if quantity else "a pure number"
        hint = 'a field is for coupling = "laser"' if measured(1, unit, "field") else ""
        hint = 'title it "arb. u.", and give the field' if quantity == "field" else hint
        raise InputError(f"{name}: a column is in {unit!r}, but it takes {wanted}", hint=hint)
    return float(factor)


def _holds(titles: list[Title], heading: str, stated: str | None, name: str) -> Quantity:
    """Whether a laser's table is E or A, by its units, or else by the config or its words."""
    kinds: list[Quantity] = ["potential", "field"]
    title, unit = titles[0].name, titles[0].unit
    if re.search("intens|power", title, re.IGNORECASE):
        raise InputError(f"{name}: a laser needs the field or its potential, not the {title}")
    if len(told := [kind for kind in kinds if unit and measured(1, unit, kind)]) == 1:
        if stated not in (None, told[0]):
            raise InputError(f"{name}: {unit} is no unit of a {stated}")
        return told[0]
    named = (
        kind for kind in kinds if kind == stated or (not stated and _NAMES[kind].fullmatch(title))
    )
    if (found := next(named, None)) is None and (told or "potential" in heading.lower()):
        text = f"{name}: its titles leave open whether it holds E or A"
        raise InputError(text, hint='set holds = "field" or "potential"')
    return found or "field"


def _axes(titles: list[Title]) -> list[int] | None:
    """Those that the columns are named for, as Ex and Ez are; None unless all are."""
    named = [found for one in titles if (found := _AXIS.fullmatch(one.name))]
    axes = ["xyz123".index(found[2].lower()) % 3 for found in named]
    return (
        axes if len({found[1] for found in named}) == 1 and len(set(axes)) == len(titles) else None
    )


def read_samples(
    name: str, quantity: Quantity | None, has_units: bool
) -> tuple[dict[str, Any], str]:
    """The keys, and the unit that f had."""
    rows, titles, _ = _columns(name, 1)
    time, value = (
        _factor(title.unit, kind, has_units, name)
        for title, kind in zip(titles, ("time", quantity), strict=True)
    )
    keys = {"times": (time * rows[:, 0]).tolist(), "values": (value * rows[:, 1]).tolist()}
    return keys, titles[1].unit


def read_trace(name: str, holds: str | None, is_polarised: bool, has_units: bool) -> dict[str, Any]:
    """A laser's table. One column lies along the config's polarisation, if it `is_polarised`."""
    rows, (first, *titles), heading = _columns(name, 3)
    quantity, units = _holds(titles, heading, holds, name), [title.unit for title in titles]
    if (axes := _axes(titles)) is None and len(titles) > 1 and any(one.name for one in titles):
        text = (
            f"{name}: {', '.join(one.name for one in titles)} are not the components of one vector"
        )
        raise InputError(text, hint="keep those alone, with titles such as Ex and Ey")
    if any(units) and not all(units):
        raise InputError(f"{name}: some columns of the {quantity} have a unit, and others none")
    values = rows[:, 1:] * [_factor(unit, quantity, has_units, name) for unit in units]
    times = _factor(first.unit, "time", has_units, name) * rows[:, 0]
    found = {"times": times.tolist(), "holds": quantity, "values": None, "components": None}
    if len(titles) == 1 and (is_polarised or axes is None):
        return found | {"values": values[:, 0].tolist()}
    components = np.zeros((len(values), 3))
    components[:, axes or slice(len(titles))] = values
    return found | {"components": components.tolist()}
