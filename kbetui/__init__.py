"""A terminal workbench for the Kadanoff-Baym equations.

The names below load on first use, so that the command line starts quickly.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kbetui.errors import InputError, KbetuiError

if TYPE_CHECKING:
    from kbetui.api import extrapolate, hodmd, run
    from kbetui.session import Session, open_session

__version__ = "1.0.0"
__all__ = ["InputError", "KbetuiError", "Session", "extrapolate", "hodmd", "open_session", "run"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'kbetui' has no attribute {name!r}")
    module = "session" if name in ("Session", "open_session") else "api"
    return getattr(import_module(f"kbetui.{module}"), name)
