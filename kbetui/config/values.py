"""Reading one config value, however it was typed."""

import difflib
import math
import numbers
import re
from dataclasses import dataclass
from typing import Any

from kbetui.common.text import parse_ratio
from kbetui.common.units import Measured, Quantity, measured, split_unit, units_of
from kbetui.errors import InputError

_TRUTH = {
    **dict.fromkeys(("true", "yes", "on", "1", ".true."), True),
    **dict.fromkeys(("false", "no", "off", "0", ".false."), False),
}
_QUOTES = "\"'\u201c\u201d\u2018\u2019"
_UNSET_WORDS = ("auto", "none", "")
SHOWN_LETTERS = 60  # of a bad value, so that its error stays on one line


@dataclass(frozen=True)
class Key:
    """What is declared about a key. For a list, `kind` and the range are those of its entries."""

    section: str
    name: str
    default: Any  # dataclasses.MISSING if the key must be given
    kind: type
    help: str
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    words: tuple[str, ...] = ()  # that may stand in a number's place
    unset: str = "auto"  # the word for None, where that is the default
    label: str = ""  # in the form
    details: str = ""  # follow the help in the docs and the JSON Schema
    implied: Any = None  # what holds while the key is unset. Unlike a default, it is not stored
    needed: bool = False  # though it may be read as unset, for the solver to say that it is missing
    aliases: tuple[str, ...] = ()
    in_form: bool = True
    quantity: Quantity | None = None  # whose units its numbers may be written in
    most: float = math.inf  # entries of its list

    @property
    def path(self) -> str:
        return f"{self.section}.{self.name}".strip(".")

    @property
    def spoken_as(self) -> Quantity | None:
        """The quantity in whose unit it is shown. That of an amplitude depends on the coupling."""
        return None if self.name.endswith("amplitude") or self.is_angle else self.quantity

    @property
    def is_angle(self) -> bool:
        """Its units serve in any model."""
        return self.quantity == "angle"

    @property
    def description(self) -> str:
        return f"{self.help} {self.details}".strip()

    @property
    def plain_help(self) -> str:
        """The help without its Markdown, for a screen."""
        return re.sub(r"\[([^][]*)\]\([^()]*\)", r"\1", self.help).replace("`", "")

    def format(self, value: Any) -> str:
        if isinstance(value, Measured):
            return value.text.replace(" ", "").replace("/", "_per_")  # it may name a file
        if self.kind is tuple:
            return value if isinstance(value, str) else "+".join(value) or "none"
        return self.unset if value is None else str(value).lower()

    def parse(self, value: Any, path: str = "") -> Any:
        """One value. An error names `path`, or else the key's own."""
        path = path or self.path
        if isinstance(value, str):
            value = value.strip().strip(_QUOTES).strip()
        word = str(value).casefold()
        if self.default is None and word in _UNSET_WORDS:
            return None
        if self.kind is tuple:  # whose list type reads it
            return value
        if word in self.words:
            return word
        if self.kind is str:
            if value is None or word not in self.choices:
                close = difflib.get_close_matches(word, self.choices, 1)
                hint = f"did you mean {close[0]}?" if close else ""
                raise _refusal(f"must be one of {', '.join(self.choices)}", value, path, hint)
            return word
        if self.kind is bool:
            if word not in _TRUTH:
                raise _refusal("must be true or false", value, path)
            return _TRUTH[word]
        return self._parse_numeric(value, path)

    def _parse_numeric(self, value: Any, path: str) -> float | None:
        number: Any = parse_ratio(value) if isinstance(value, str) else value
        if isinstance(value, str) and self.quantity and (parts := split_unit(value)):
            if (number := measured(*parts, self.quantity)) is None:
                units = ", ".join(units_of(self.quantity))
                raise _refusal(f"takes a plain number or one in {units}", value, path)
            if math.isinf(number) and self.quantity == "beta":
                if self.implied is None:  # so that leaving it out means zero temperature
                    return None
                raise InputError("must be above 0 K; take a low temperature such as 1 K", path)
        if isinstance(number, bool) or not issubclass(type(number), numbers.Real):
            if re.fullmatch(r"[+-]?[\d.]+,\d+", str(value)):
                raise _refusal("a comma is ambiguous; write the number with a point", value, path)
            wanted = "a whole number" if self.kind is int else "a number"
            raise _refusal(f"must be {' or '.join([wanted, *self.words])}", value, path)
        if not -math.inf < number < math.inf:  # math.isfinite overflows on a huge integer
            raise _refusal("must be a finite number", value, path)
        if number <= 0 < self.low < 1:
            raise _refusal("must be positive", value, path)
        if number < self.low:
            raise _refusal(f"must be at least {self.low:g}", value, path)
        if number > self.high:
            raise _refusal(f"must be at most {self.high:g}", value, path)
        if self.kind is int and float(number) % 1:
            raise _refusal("must be a whole number", value, path)
        return number if isinstance(number, Measured) else self.kind(number)


def _refusal(rule: str, value: Any, path: str, hint: str = "") -> InputError:
    return InputError(f"{rule}, not {repr(value)[:SHOWN_LETTERS]}", path, hint=hint)


def argument(name: str, value: Any, kind: type = float, low: float = -math.inf) -> Any:
    """A number given to a function, read as a config value is."""
    return Key("", name, 0, kind, "", low=low).parse(value)


def require_one_spelling(seen: dict[str, str], path: str, spelt: str) -> None:
    """Keys that differ only in their letter case would overwrite each other."""
    if seen.setdefault(path, spelt) != spelt:
        raise InputError(f"is set twice, as {seen[path]} and as {spelt}", path)
