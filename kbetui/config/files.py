"""Config files as people save them: TOML, read leniently where the meaning is certain."""

import json
import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from kbetui.common.limits import MAX_CONFIG_BYTES, MAX_HOPPINGS
from kbetui.common.text import decoded, user_path, with_odd_numbers_quoted
from kbetui.config.presets import preset
from kbetui.config.schema import Config, find_key, flatten
from kbetui.config.structure import file_keys, table_of
from kbetui.config.system import SYSTEM_PATHS, SystemConfig, is_system_key
from kbetui.errors import InputError

_HEADER = re.compile(r"\s*\[\s*[\"']?([^\]\"']*?)[\"']?\s*\]\s*(#.*)?")
_ASSIGNMENT = re.compile(r"\s*([^#=\[\s][^#=]*?)\s*=(.*)")
_FILE_KEYS = set(file_keys(table_of(SystemConfig)))
_MOST_MENDED_LINES = 200  # each costs another parse of the whole file


def _quote_bare_value(line: str) -> str:
    """Make `dt = 1d-1` or `shape = Delta` valid TOML; the key's own parser judges the text."""
    match = _ASSIGNMENT.fullmatch(line)
    if match is None or match[2].lstrip().startswith(("[", "{", '"', "'")):
        return line
    return f"{match[1]} = {json.dumps(match[2].split('#')[0].strip(), ensure_ascii=False)}"


def _parse(raw: bytes) -> dict[str, Any]:
    """Valid TOML is taken as it is. Otherwise only the lines that it stumbles over are mended."""
    with suppress(UnicodeDecodeError, tomllib.TOMLDecodeError):
        return tomllib.loads(raw.decode())
    lines = [*with_odd_numbers_quoted(decoded(raw)).split("\n"), ""]
    mended = 0
    while True:
        try:
            return tomllib.loads("\n".join(lines))
        except tomllib.TOMLDecodeError as error:
            place = re.search(r"at line (\d+)", str(error))
            index = int(place[1]) - 1 if place else -1
            quoted = _quote_bare_value(lines[index])
            mended += 1
            if quoted == lines[index] or mended > _MOST_MENDED_LINES:
                raise
            lines[index] = quoted


def _count_of_hoppings(raw: bytes) -> int:
    """Without parsing, which takes seconds at the limit."""
    if raw.count(b"=") <= MAX_HOPPINGS:
        return 0
    text = re.sub(rb"#.*", b"", raw).lower()
    inline = re.search(rb"hoppings\s*=\s*\[(.*?\})[\s,]*\]", text, re.DOTALL)
    return inline[1].count(b"{") if inline else text.count(b"hoppings]]")


def _line_numbers(raw: bytes, name: str) -> list[int]:
    found, section = [], ""
    for number, line in enumerate(decoded(raw).split("\n"), 1):
        if header := _HEADER.fullmatch(line):
            section = header[1] + "."
        elif (match := _ASSIGNMENT.fullmatch(line)) and (
            section + match[1].strip("\"'")
        ).casefold() == name.casefold():
            found.append(number)
    return found


def _anchor_files(values: Any, folder: Path) -> None:
    """The files that a config names lie relative to it."""
    for name, value in values.items() if isinstance(values, dict) else enumerate(values):
        if str(name).casefold() in _FILE_KEYS and isinstance(value, str):
            values[name] = str(folder / user_path(value))
        elif isinstance(value, dict | list) and name != "hoppings":  # too many, and no files
            _anchor_files(value, folder)


def read_config_file(path: Path) -> dict[str, Any]:
    """The values that the file sets, by dotted key; a lattice model's sections stay whole."""
    try:
        with user_path(path).open("rb") as file:
            raw = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if raw.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 file, not a config", hint="try `kbetui replay`")
    if len(raw) > MAX_CONFIG_BYTES:
        raise InputError(f"{path}: a config file may have at most {MAX_CONFIG_BYTES} bytes")
    if (count := _count_of_hoppings(raw)) > MAX_HOPPINGS:
        text = f"has {count} entries; the limit is {MAX_HOPPINGS}"
        raise InputError(f"{path}: lattice.hoppings: {text}")
    try:
        document = _parse(raw)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        cause = str(error).replace("Cannot overwrite a value", "a key is set twice")
        raise InputError(f"{path}: {cause}") from None
    values = {name: document.pop(name) for name in list(document) if is_system_key(name)}
    _anchor_files(values, user_path(path).parent)
    for name, value in document.items():
        lists = [path for path in SYSTEM_PATHS if path.casefold().endswith(f".{name.casefold()}")]
        if lists and isinstance(value, list) and value and isinstance(value[0], dict):
            raise InputError(f"{path}: there is no [[{name}]]", hint=f"write [[{lists[0]}]]")
    for name, value in flatten(document).items():
        try:
            key = find_key(name)
            if key.path in values:
                raise InputError("is set twice", key.path)
            values[key.path] = key.parse(value)
        except InputError as error:
            where = "".join(f", line {number}" for number in _line_numbers(raw, name))
            raise InputError(f"{path}{where}: {error.text}", hint=error.hint) from None
    if not values:
        raise InputError(f"{path}: the file sets no keys")
    return values


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """The arguments of --set, by dotted key."""
    values = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"expected section.key=value, not {assignment!r}")
        values[find_key(name).path] = value
    return values


def load_config(path: Path | None, preset_name: str | None, assignments: Iterable[str]) -> Config:
    """Defaults, then the preset, then the file, then the assignments."""
    config = preset(preset_name) if preset_name else Config()
    if path is not None:
        values = read_config_file(path)
        try:
            config = config.updated(values)
        except InputError as error:
            raise InputError(f"{path}: {error.text}", hint=error.hint) from None
    return config.updated(parse_assignments(assignments))
