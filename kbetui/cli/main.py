"""The entry point. It imports next to nothing, so that it catches the earliest Ctrl-C."""

import sys
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    try:
        from kbetui.cli.dispatch import dispatch

        return dispatch(argv)
    except KeyboardInterrupt:
        print("kbetui: interrupted", file=sys.stderr)
        return 1
