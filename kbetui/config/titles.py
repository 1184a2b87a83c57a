"""The units that the lines above a table give its columns. None of them may go unseen."""

import re
from typing import NamedTuple

from kbetui.errors import InputError

_SHORT_TIME = r"[fpnu\u00b5\u03bc]s|(?:femto|pico|atto|nano)-?sec(?:ond)?s?|seconds|sec"
_ATOMIC = r"a\. ?u\.?|au|atomic(?: units?)?"
_OF_VALUES = r"m?eV|Ha|hartrees?|Ry|rydbergs?|[kMG]?V ?/ ?(?:[cnu\u00b5\u03bc]?m|A|\u00c5|ang\w*)"
_TIME_UNIT = re.compile(rf"{_SHORT_TIME}|{_ATOMIC}|s|as", re.IGNORECASE)
# In any other line, a unit that follows no number, as in "times are in fs".
_MENTIONS = [
    re.compile(rf"(?<![^\W_])(?<!\d[ -])(?:{units})(?![^\W_])", re.IGNORECASE)
    for units in (
        rf"{_SHORT_TIME}|{_ATOMIC}|(?<=in )a?s|(?<=[(\[])a?s(?=[)\]])",
        rf"{_OF_VALUES}|{_ATOMIC}",
    )
]
# In a name, a unit without its stroke or its separator, as in E_kVcm and timeFs, or a factor.
_HIDDEN = re.compile(
    r"(?i:[kmg]?v(?:per|p|_)?[cnu]?m(?![a-z]))|[a-z_](?:[Mm]?eV|[FP]s)$|[*(\[{]|\d[eE]-?\d|\d{3}"
)
_TIME_NAME = re.compile(r"t|times?|tau|delay|zeit|temps|x", re.IGNORECASE)
_BRACKETS = r"[(\[{<]\s*((?:[^()\[\]{}<>]|\([^()]*\))*?)\s*[)\]}>]"
_NO_UNIT = re.compile(r"|[-1]|none|arb.*|norm.*|rel.*|dimensionless|unitless", re.IGNORECASE)
_HINT = "title each column as name (unit), with commas between the titles"
_SEPARATORS = r"[;|\t]", r",(?![^()\[\]]*[)\]])", r"\s{2,}"


class Title(NamedTuple):
    """Either may be empty."""

    name: str = ""
    unit: str = ""


def _is_unit(word: str) -> bool:
    return any(pattern.fullmatch(word) for pattern in (_TIME_UNIT, _MENTIONS[1]))


def _are_bracketed(cells: list[str]) -> bool:
    return all(re.fullmatch(_BRACKETS, cell) for cell in cells)


def _by_spaces(line: str) -> list[str]:
    """A unit stays with the name before it, unless the line has units alone."""
    words = re.findall(r"(?:[(\[{<][^)\]}>]*[)\]}>]|\S)+", re.sub(r"\s*/\s*", "/", line))
    if words and (_TIME_UNIT.fullmatch(_bare(words[0])) or _are_bracketed(words)):
        return words
    cells: list[str] = []
    for word in words:
        belongs = word[0] in "([{<" or word.lower() == "in" or _is_unit(word.rstrip(",;"))
        if cells and (belongs or cells[-1].lower().endswith(" in")):
            cells[-1] += " " + word
        else:
            cells.append(word)
    return cells


def _cells(line: str, counts: tuple[int, ...]) -> list[str]:
    """Empty unless the line has one of these numbers of them."""
    line = re.sub(r"\^\{(-?\d)\}", r"^\1", line.replace("$", ""))  # as TeX writes a power
    quoted = re.findall('"([^"]*)"', line)
    line = re.sub(r"^[\s#%!/@]+(columns?\s*[:=])?|[\"']", "", line, flags=re.IGNORECASE).strip()
    splits = [re.split(separator, line) for separator in _SEPARATORS]
    filled = [[cell for cell in split if cell.strip()] for split in splits]
    found = (
        cells for cells in (*splits, *filled, quoted, _by_spaces(line)) if len(cells) in counts
    )
    return [re.sub(r"^\d[:.)]\s*", "", cell.strip()) for cell in next(found, [])]


def _bare(unit: str) -> str:
    found = re.fullmatch(_BRACKETS, unit := unit.strip())
    return re.sub(r"^(in )?(units? of )?", "", found[1] if found else unit, flags=re.IGNORECASE)


def _title(cell: str) -> Title:
    cell = re.sub(r"\((?:t|time|tau)\)", "", re.sub(r"\(([xyz123])\)", r"_\1", cell), flags=re.I)
    if found := re.search(rf"{_BRACKETS}\s*$|\sin\s.*", cell, re.IGNORECASE):
        name, unit = cell[: found.start()], found[0]
        # What stands in brackets must not hide a unit before it, as in t/fs (shifted).
        if not (before := _title(name)).unit:
            return Title(name.strip(), _bare(unit))
        return Title(before.name, f"{before.unit} {unit}")
    for stroke in re.finditer(r"\s*[/_,:\s-]\s*", cell):
        name, unit = cell[: stroke.start()], cell[stroke.end() :].replace("_per_", "/")
        if "/" in stroke[0] or _is_unit(unit := re.sub("(?<=V)_", "/", unit)):
            return Title(name, _bare(unit))
    return Title(cell.strip())


def _titles_in(line: str, counts: tuple[int, ...]) -> list[Title]:
    """Empty if the line is neither a row of titles nor one of units."""
    if not (line and (cells := _cells(line, counts)[-min(counts) :])):
        return []
    first, *others = units = list(map(_bare, cells))
    # A comment may have a word that is a unit, as "as measured" and "all in atomic units" do.
    may_be_prose = not re.search(r"[,;|\t(\[{/_]", line)
    if _TIME_UNIT.fullmatch(first) or _are_bracketed(cells):
        is_row = not may_be_prose or all(_is_unit(x) or _NO_UNIT.fullmatch(x) for x in others)
        return [Title(unit=unit) for unit in units] if is_row else []
    time, *_ = titles = list(map(_title, cells))
    if _TIME_NAME.fullmatch(time.name) or (_TIME_UNIT.fullmatch(time.unit) and not may_be_prose):
        return titles
    names = {one.name.lower() for one in titles}
    if "t" in names or ("time" in names and not (may_be_prose and "#" in line)):
        raise InputError(f"its first column must be the time, but that is {cells[0]!r}")
    return titles if _HIDDEN.search(time.name) and time.name.lower().startswith("t") else []


def column_titles(heading: list[str], count: int, skipped: int = 0) -> list[Title]:
    """For a table whose first column, after the `skipped` ones, is the time."""
    by_line = [_titles_in(line, (count, count + skipped)) for line in heading]
    found = []
    for column in range(count):
        given = [titles[column] for titles in by_line if titles]
        units = list(dict.fromkeys(one.unit for one in given if one.unit))
        if len({unit.casefold() for unit in units}) > 1:
            raise InputError(f"its titles give column {column + 1} the units {' and '.join(units)}")
        name = next((one.name for one in reversed(given) if one.name), "")
        found.append(Title(name, "".join(units[:1])))
    for column, title in enumerate(found):
        if _HIDDEN.search(title.name):
            raise InputError(
                f"the title {title.name!r} seems to hold a unit or a factor", hint=_HINT
            )
        for number, (line, titles) in enumerate(zip(heading, by_line, strict=True), 1):
            rest = titles[column].name if titles else line
            if not title.unit and (mention := _MENTIONS[column > 0].search(rest)):
                text = f"line {number} names the unit {mention[0]}, but for no clear column"
                raise InputError(text, hint=_HINT)
    if not found[0].unit and any(re.fullmatch(_ATOMIC, one.unit, re.I) for one in found):
        raise InputError("its values are in atomic units, but its time has no unit", hint=_HINT)
    return [one._replace(unit="") if _NO_UNIT.fullmatch(one.unit) else one for one in found]
