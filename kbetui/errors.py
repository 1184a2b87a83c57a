"""Errors whose message is meant for the user."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Option:
    """An argument that would mend an error. Each front end spells it in its own way."""

    name: str
    value: str = ""  # empty for a switch
    purpose: str = ""

    def as_keyword(self) -> str:
        return f"{self.name}={self.value or True}"

    def as_flag(self) -> str:
        return f"--{self.name.replace('_', '-')} {self.value}".strip()


class KbetuiError(Exception):
    """A failure with a known cause. The command line exits with `exit_code`.

    `text` is what went wrong; `hint` and `option` are what to do about it.
    """

    exit_code = 1

    def __init__(self, text: str = "", *, hint: str = "", option: Option | None = None) -> None:
        self.text, self.hint, self.option = text, hint, option
        super().__init__(self.describe(Option.as_keyword))

    def describe(self, spell: Callable[[Option], str] | None = None) -> str:
        """The text and its remedies. Without a way to `spell` it, the option is left out."""
        remedies = [self.hint] if self.hint else []
        if self.option and spell:
            remedies.append(f"pass {spell(self.option)} {self.option.purpose}".strip())
        return f"{self.text}; {', or '.join(remedies)}" if remedies else self.text


class InputError(KbetuiError, ValueError):
    """Bad input. `field` is the config key at fault, if there is one."""

    exit_code = 2

    def __init__(
        self,
        message: str,
        field: str | None = None,
        *,
        hint: str = "",
        option: Option | None = None,
    ) -> None:
        super().__init__(f"{field}: {message}" if field else message, hint=hint, option=option)
        self.field = field


def causes_of(error: BaseException | None) -> Iterator[BaseException]:
    """The error, then the one during which it arose, and so on."""
    while error is not None:
        yield error
        error = error.__context__
