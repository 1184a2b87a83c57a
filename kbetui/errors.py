"""Errors whose message is meant for the user."""


class KbetuiError(Exception):
    """A failure with a known cause. The command line exits with `exit_code`."""

    exit_code = 1


class InputError(KbetuiError, ValueError):
    """Bad input. `field` is the config key at fault, if there is one."""

    exit_code = 2

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(f"{field}: {message}" if field else message)
        self.field = field
