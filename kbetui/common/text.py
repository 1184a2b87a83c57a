"""Text as people save and type it: encodings, numbers, paths and tables."""

from __future__ import annotations

import codecs
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from kbetui.errors import InputError

if TYPE_CHECKING:
    import numpy as np

_NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([ed][+-]?\d+)?|[+-]?(nan|inf(inity)?)")
_HIDDEN_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})$")  # Fortran drops the E before three digits
_NO_VALUE = re.compile(r"n/?a|null|none|[-?*#]+.*|.*\d.*", re.IGNORECASE)
# A string or a comment, which stays; or else a number that TOML does not take.
_ODD_NUMBER = re.compile(
    r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\#.*|(?<![\w.+-])(?P<odd>
        [+-]?(?:\.\d+(?:[eEdD][+-]?\d+)?|\d+\.(?:[eEdD][+-]?\d+)?|\d+\.?\d*[dD][+-]?\d+)
      | [+-]?\d+\ ?/\ ?\d+
      | (?:[+-]?[\d.]+(?:[eE][+-]?\d+)?)?[+-]?[\d.]+(?:[eE][+-]?\d+)?[ij]
    )(?=\s*(?:[,\]}]|\#|$))""",
    re.VERBOSE | re.MULTILINE,
)
_ROW = re.compile(r"""^[ \t"|]*[-+.\d]""", re.MULTILINE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)")
_COMMENT = re.compile(r"#|%|!|//")
_COMPLEX = re.compile(r"(?<=[\d.])\s*([+-])\s*([\d.]+(?:[eE][+-]?\d+)?)\s*\*?(?:im|[ijI])\b")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decoded(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw.count(0) > len(raw) // 3:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    text = raw.decode(encoding, errors="replace")
    if encoding == "utf-8" and "\ufffd" in text and text.replace("\ufffd", "").isascii():
        text = raw.decode("cp1252", errors="replace")  # as Windows saves a micro or a degree sign
    text = re.sub("[\ufeff\u200b\x1a]", "", text)
    return re.sub(
        "[\u00a0\u202f\u3000]", " ", re.sub("\r+\n|\r", "\n", text) if "\r" in text else text
    )


def parse_number(text: str) -> float | None:
    """A float, or None. Fortran's 1d-3 and 0.5-100, and a typographic minus, are taken too."""
    text = _HIDDEN_EXPONENT.sub(r"\1e\2", text.strip().casefold().replace("\u2212", "-"))
    return float(text.replace("d", "e")) if _NUMBER.fullmatch(text) else None


def parse_ratio(text: str) -> float | None:
    """As `parse_number`, and also a fraction such as 1/3."""
    above, stroke, below = text.partition("/")
    numerator, denominator = parse_number(above), parse_number(below) if stroke else 1
    return numerator / denominator if numerator is not None and denominator else None


def with_odd_numbers_quoted(toml: str) -> str:
    """TOML text with -.5, 1d-3, 1/3 and 1+2j in quotes, for each key's own parser to judge."""
    return _ODD_NUMBER.sub(lambda found: f'"{found[0]}"' if found["odd"] else found[0], toml)


def user_path(path: str | os.PathLike[str]) -> Path:
    """The path with ~ expanded, as a shell would."""
    return Path(os.path.expanduser(path))


@dataclass(frozen=True)
class Table:
    titles: list[str]  # empty unless there is one for each column
    rows: np.ndarray
    lines: list[int]  # where each row stands in the file
    words: list[str]  # the file's lines, with those of numbers left empty or out


def _cells(line: str, commas_part: bool) -> list[str]:
    """The cells of a line. Complex numbers, as (re,im) or as re+imj, give two."""
    line = re.sub(r"\(([^(),]*\d[^(),]*),([^(),]*)\)", r" \1 \2 ", line) if "(" in line else line
    line = _COMPLEX.sub(r" \1\2", re.sub(r"\(([^()]*[ij])\)", r" \1 ", line))
    if commas_part:
        line = re.sub(r'"([^"]*)"', lambda quoted: quoted[1].replace(",", "."), line)
    line = line.replace(",", " " if commas_part else ".")
    return re.sub(r"""[;|"']""", " ", line).split()


def _numbers(line: str, commas_part: bool) -> list[float] | None:
    cells = _cells(_COMMENT.split(line, 1)[0], commas_part)
    try:
        return list(map(float, cells))
    except ValueError:
        numbers = [number for cell in cells if (number := parse_number(cell)) is not None]
        return numbers if len(numbers) == len(cells) else None


def _commas_part(lines: list[str]) -> bool:
    """Whether commas stand between numbers, not inside them."""
    sample = [re.sub(r'"[^"]*"|\([^()]*\)', "0", _COMMENT.split(x, 1)[0]) for x in lines[-200:]]
    sample = [line.strip() for line in sample if "," in line and _numbers(line, True)]
    apart = re.compile(r"[\d.][;|\s]+[+\-\u2212]?[\d.]")
    return 2 * sum(bool(apart.search(line)) for line in sample) <= len(sample)


def _titles(line: str, count: int) -> list[str]:
    line = line.strip().lstrip("#%!/ ").replace('"', "")
    splits = (
        re.split(pattern, line) for pattern in (r"[;|\t]", r",(?![^()]*\))", r"\s{2,}", r"\s+")
    )
    titles = ([title.strip() for title in split if title.strip()] for split in splits)
    return next((found for found in titles if len(found) == count), [])


def _is_bad_row(line: str, commas_part: bool, following: list[float]) -> bool:
    """Whether the line above the first row is a row with a bad value, and not a title."""
    cells = _cells(line, commas_part)
    numbers = [parse_number(cell) for cell in cells]
    as_wide = len(following) in (len(cells), 1 + len(re.findall("[,;]", line)))
    if not (cells and len(following) > 1):
        return False
    if not as_wide:  # a count or a step may stand there, but not the time that comes before
        return numbers[0] is not None and numbers[0] < following[0]
    if numbers == list(range(len(cells))) and line.startswith(","):  # as pandas numbers its columns
        return False
    is_parted = len(following) == len(re.split("[,;\t]" if commas_part else "[;\t]", line))
    if numbers[0] is not None:
        return is_parted or numbers[0] <= following[0]
    if None in numbers[1:] or len(cells) < 2:
        return bool(re.match(r"[+-]?\.?\d", cells[0])) and is_parted
    return bool(_NO_VALUE.fullmatch(cells[0])) or (is_parted and not cells[-1].isdecimal())


def _require_one_decimal_mark(path: Path, lines: list[str], rows: list[int]) -> None:
    """Beside a point, a comma may part the thousands, and the other way round."""
    plain = [re.sub(r"\(.*\)", "", _COMMENT.split(lines[row], 1)[0]) for row in rows]
    if all(any(re.search(rf"\d\{mark}\d", line) for line in plain) for mark in ",."):
        for row, line in zip(rows, plain, strict=True):
            if found := re.search(r"(?<![\d.,])[1-9]\d{0,2}[.,]\d{3}(?![\deE])", line):
                text = f"{found[0]} is ambiguous, as the file has both decimal points and commas"
                raise InputError(f"{path}, line {row + 1}: {text}")


def read_table(path: Path, most_rows: int | None = None) -> Table:
    """Columns of numbers with any separator, below any titles and among any comments."""
    import numpy as np  # the command line starts without it

    text = _SPREADSHEET_ERROR.sub("n/a", decoded(path.read_bytes()))  # or it would be a comment
    lines = text.split("\n")
    if most_rows and len(lines) > most_rows and (count := len(_ROW.findall(text))) > most_rows:
        raise InputError(f"{path} has {count} rows; the limit is {most_rows}")
    commas_part = _commas_part(lines)
    parsed = [_numbers(line, commas_part) for line in lines]
    widths = np.bincount([len(row) for row in parsed if row], minlength=1)
    if not widths.any():
        last = next((line for line in reversed(lines) if line.strip()), "")
        raise InputError(f"{path} has no line of numbers alone; it ends with {last[:60]!r}")
    width = int(widths.argmax())
    first = next(place for place, row in enumerate(parsed) if row and len(row) == width)
    top = next((place for place in reversed(range(first)) if parsed[place] != []), first)
    if top < first and _is_bad_row(
        _COMMENT.split(lines[top], 1)[0], commas_part, parsed[first] or []
    ):
        first = top
    for place, row in list(enumerate(parsed))[first:]:
        if (row is None or len(row) not in (0, width)) and lines[place] not in lines[:first]:
            raise InputError(
                f"{path}, line {place + 1}: expected {width} numbers, not {lines[place][:60]!r}"
            )
    kept = [place for place, row in enumerate(parsed) if row and len(row) == width]
    above = (_titles(line, width) for line in reversed(lines[:first]))
    titles = next(filter(None, above), [])
    rows = np.array([parsed[place] for place in kept])
    if not commas_part:
        _require_one_decimal_mark(path, lines, kept)
    footer = lines[kept[-1] + 1 :]
    words = lines[:first] + [""] * (kept[-1] + 1 - first) * any(footer) + footer
    return Table(titles, rows, [place + 1 for place in kept], words)
