"""How kernels are compiled, and kept on disk.

Three of Numba's private names are used: the option `_nrt`, `_cache` and `_load_overload`. So
pyproject.toml has an upper bound on it, and their absence is an error, not a slow start.
"""

import hashlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from llvmlite import binding
from numba.core import codegen, event
from numba.core.caching import FunctionCache

from kbesolver.kernels.planes import VECTOR_BYTES, tile_for
from kbesolver.snapshot import SINGLE_PRECISION_FROM

Kernel = Callable[..., Any]

# Kernels never allocate; without reference counting, array views in inner loops cost nothing.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def helper(function: Kernel) -> Kernel:
    """Compile a function that is only called from kernels, and stands above them."""
    compiled: Kernel = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    return compiled


class _ForgivingCache(FunctionCache):
    """A damaged cache means compiling again, and a full disk means running without one."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method first loads all of its compiler, which cached kernels never use.
        load = self._load_overload
        try:
            found = load(signature, context)
        except Exception:  # unpickling half a file can raise anything
            with suppress(OSError):
                self.flush()
            return None
        # Files are numbered in order of compilation, so jobs that compile at once can mix them up.
        return found if found and found.signature.args == tuple(signature) else None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:8]


@cache
def _file_digest(path: str) -> bytes:
    with suppress(OSError):  # code that was typed in has no file
        return hashlib.sha256(Path(path).read_bytes()).digest()
    return b""


def _ingredients(function: Any) -> Iterator[bytes]:
    """The files of a function and of the compiled code that it calls, and their constants."""
    yield _file_digest(function.__code__.co_filename)
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        if hasattr(value, "py_func"):
            yield from _ingredients(value.py_func)
        elif isinstance(value, np.ndarray):
            yield value.tobytes()
        elif isinstance(value, int | float | tuple):
            yield repr(value).encode()
        elif callable(value):  # an operation of `simd`
            yield _file_digest(getattr(sys.modules[value.__module__], "__file__", ""))


@cache
def _cpu() -> bytes:
    """Jobs on two kinds of CPU would number their files alike, and could swap them for good."""
    name: Any = vars(numba.config)["CPU_NAME"] or binding.get_host_cpu_name()
    features = vars(numba.config)["CPU_FEATURES"]
    return f"{name} {codegen.get_host_cpu_features() if features is None else features}".encode()


def kernel(function: Kernel) -> Kernel:
    """Compile a function, cached on disk if the install or the user's cache folder allows."""
    # Numba's cache watches only a kernel's own file, not the helpers and constants built into it.
    function.__qualname__ += "_" + _digest(
        [repr((_OPTIONS, VECTOR_BYTES)).encode(), _cpu(), *_ingredients(function)]
    )
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    if not hasattr(compiled, "_cache"):
        raise ImportError(f"kbesolver cannot cache its kernels with Numba {numba.__version__}")
    with suppress(RuntimeError, OSError):  # no folder can be written to
        compiled._cache = _ForgivingCache(function)
    return cast(Kernel, compiled)


class _CompileListener(event.Listener):
    def __init__(self, tell: Callable[[bool], None]) -> None:
        self._tell, self._depth = tell, 0

    def on_start(self, _: event.Event) -> None:
        self._depth += 1
        if self._depth == 1:
            self._tell(True)

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if self._depth == 0:
            self._tell(False)


def watching_compilation(tell: Callable[[bool], None]) -> AbstractContextManager[object]:
    """Kernels compile on first use. Inside this block, `tell` hears each begin (True) and end."""
    return cast(
        AbstractContextManager[object],
        event.install_listener("numba:compile", _CompileListener(tell)),
    )


def cache_folder() -> Path | None:
    """Where kernels are kept; None if no such folder can be written to."""
    any_kernel: Any = kernel(lambda: None)
    folder = any_kernel.stats.cache_path
    return Path(folder) if folder else None


@cache
def _all_kernels() -> str:
    """Changes with the CPU, and with any file that holds compiled code."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    compiled = (text for text in sources if re.search(rb"\n@(kernel|helper|intrinsic)\n", text))
    return _digest([_cpu(), *compiled])


def _marker(orbitals: int, compression: float, kernels: str) -> Path | None:
    """A file that says that a solve of this kind has had all its kernels."""
    if (folder := cache_folder()) is None:
        return None
    if not compression:
        history = "dense"
    elif compression >= SINGLE_PRECISION_FROM:
        history = "single"
    else:
        history = "double"
    return folder / f"compiled-{_all_kernels()}-{len(tile_for(orbitals))}-{history}{kernels}"


def needs_compiling(compressed: float, orbitals: int = 2, kernels: str = "") -> bool:
    """Whether a solve must first compile, as no earlier one has left its kernels on disk.

    Parameters
    ----------
    compressed : the tolerance of its history; 0 is dense.
    orbitals : how many its model has.
    kernels : the name of those that its method needs besides the usual ones.
    """
    marker = _marker(orbitals, compressed, kernels)
    return marker is None or not marker.exists()


def note_compiled(compression: float, orbitals: int, kernels: str) -> None:
    with suppress(OSError):
        if marker := _marker(orbitals, compression, kernels):
            marker.touch()
