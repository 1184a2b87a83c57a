"""Reading one config value, however it was typed."""

from __future__ import annotations

import math
import numbers
import re
from dataclasses import dataclass
from typing import Any

from kbetui.common.text import parse_number
from kbetui.errors import InputError

_TRUTH = {
    **dict.fromkeys(("true", "yes", "on", "1", ".true."), True),
    **dict.fromkeys(("false", "no", "off", "0", ".false."), False),
}
_QUOTES = "\"'\u201c\u201d\u2018\u2019"


@dataclass(frozen=True)
class Key:
    section: str
    name: str
    default: Any
    kind: type
    help: str
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    unset: str = "auto"  # the word for None, where that is the default

    @property
    def path(self) -> str:
        return f"{self.section}.{self.name}".strip(".")

    def format(self, value: Any) -> str:
        return self.unset if value is None else str(value).lower()

    def parse(self, value: Any) -> Any:
        if isinstance(value, str):
            value = value.strip().strip(_QUOTES).strip()
        word = str(value).casefold()
        if self.default is None and word in ("auto", "none", ""):
            return None
        if self.kind is str:
            if value is None or word not in self.choices:
                raise self._error(f"must be one of {', '.join(self.choices)}", value)
            return word
        if self.kind is bool:
            if word not in _TRUTH:
                raise self._error("must be true or false", value)
            return _TRUTH[word]
        return self._parse_numeric(value)

    def _parse_numeric(self, value: Any) -> float:
        number: Any = parse_number(value) if isinstance(value, str) else value
        if isinstance(number, bool) or not issubclass(type(number), numbers.Real):
            if re.fullmatch(r"[+-]?[\d.]+,\d+", str(value)):
                raise self._error("a comma is ambiguous; write the number with a point", value)
            raise self._error(f"must be a {'whole ' * (self.kind is int)}number", value)
        if number != number or number in (math.inf, -math.inf):
            raise self._error("must be a finite number", value)
        if number < self.low:
            positive = 0 < self.low < 1 and number <= 0
            raise self._error(
                "must be positive" if positive else f"must be at least {self.low:g}", value
            )
        if number > self.high:
            raise self._error(f"must be at most {self.high:g}", value)
        if self.kind is int and float(number) % 1:
            raise self._error("must be a whole number", value)
        return self.kind(number)

    def _error(self, rule: str, value: Any) -> InputError:
        return InputError(f"{rule}, not {repr(value)[:60]}", self.path)


def argument(name: str, value: Any, kind: type = float, low: float = -math.inf) -> Any:
    """A number given to a function, read as a config value is."""
    return Key("", name, 0, kind, "", low=low).parse(value)
