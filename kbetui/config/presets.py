"""Named starting points, read from the files in `preset_files`."""

import tomllib
from itertools import takewhile
from typing import Any

from kbetui.config.preset_files import PRESET_FILES
from kbetui.config.schema import Config
from kbetui.errors import InputError

_TEXTS = {name: path.read_text("utf-8") for name, path in PRESET_FILES.items()}
PRESETS: dict[str, dict[str, Any]] = {name: tomllib.loads(text) for name, text in _TEXTS.items()}


def preset(name: str) -> Config:
    if name.casefold() not in PRESETS:
        raise InputError(f"unknown preset {name!r}", hint=f"choose from {', '.join(PRESETS)}")
    return Config().updated(PRESETS[name.casefold()])


def preset_help(name: str) -> str:
    """The comment at the top of its file."""
    comment = takewhile(lambda line: line.startswith("#"), _TEXTS[name.casefold()].splitlines())
    return " ".join(line.lstrip("# ") for line in comment)
