"""From the arguments to a command, and its errors without tracebacks."""

import gc
import io
import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from kbetui.cli.parser import build_parser
from kbetui.common.wording import printable
from kbetui.errors import KbetuiError, Option
from kbetui.jobs import machine

_LEAST_ADDRESS_SPACE = 2e8  # below it, OpenBLAS can end the process while it is imported
GC_THRESHOLD = 50_000  # at the usual 700, collecting delays imports and redraws
_MODULES = {
    "running": ("run", "resume", "extrapolate", "check", "attach", "submit", "execute"),
    "batches": ("sweep", "paper"),
    "reading": ("start", "view", "replay", "info", "compare"),
    "files": ("export", "import"),
    "checkup": ("doctor",),
    "schema": ("schema",),
}


def _system_failure(error: Exception) -> str:
    limits = machine.limits_in_force()
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if not (limits or isinstance(error, MemoryError | OSError)):
        raise error
    cause = str(error).strip().rpartition("\n")[2] or "out of memory"
    return f"{limits} is too low for kbetui ({cause}); try `kbetui submit`" if limits else cause


def dispatch(argv: Sequence[str] | None) -> int:
    arguments = build_parser().parse_args(argv)
    machine.cap_threads()
    gc.set_threshold(GC_THRESHOLD)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    name = arguments.command or "start"
    module = next(module for module, names in _MODULES.items() if name in names)
    try:
        if machine.address_space_limit() < _LEAST_ADDRESS_SPACE:
            raise MemoryError("NumPy would not load")
        code: int = getattr(import_module(f"kbetui.cli.{module}"), f"{name}_command")(arguments)
        return code
    except KbetuiError as error:
        message, code = error.describe(Option.as_flag), error.exit_code
    except KeyboardInterrupt:
        message, code = "interrupted", 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (MemoryError, OSError, ImportError, RuntimeError) as error:
        message, code = _system_failure(error), 1
    with suppress(OSError):
        if getattr(arguments, "json", False):
            print(json.dumps({"event": "error", "message": message, "exit_code": code}), flush=True)
        print(f"kbetui: {printable(message)}", file=sys.stderr)
    return code
