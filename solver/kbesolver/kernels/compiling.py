"""How kernels are compiled, and the aligned arrays that they work on."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numpy.typing import DTypeLike

from kbesolver.snapshot import SINGLE_PRECISION_FROM

Kernel = Callable[..., Any]
Tile = tuple[int, ...]

# Kernels never allocate; without reference counting, array views in inner loops cost nothing.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_PACKAGE = Path(__file__).parents[1]
# Numba's cache watches only a kernel's own file, not the helpers and constants built into it.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))
).hexdigest()[:8]


def helper(function: Kernel) -> Kernel:
    """Compile a function that is only called from kernels."""
    compiled: Kernel = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
    return compiled


class _ForgivingCache(FunctionCache):
    """A damaged cache means compiling again, and a full disk means running without one."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # Numba's own method first loads all of its compiler, which cached kernels never use.
            found = self._load_overload(signature, context)
        except Exception:  # unpickling half a file can raise anything
            with suppress(OSError):
                self.flush()
            return None
        # Files are numbered in order of compilation, so jobs that compile at once can mix them up.
        return found if found and found.signature.args == tuple(signature) else None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Kernel) -> Kernel:
    """Compile a function, cached on disk if the install or the user's cache folder allows."""
    function.__qualname__ += f"_{_SOURCES}"
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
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


def tile_for(orbitals: int) -> Tile:
    """See `simd`."""
    return (0,) * (2 - orbitals % 2)


def cache_folder() -> Path | None:
    folder = getattr(kernel(lambda: None), "stats").cache_path  # noqa: B009
    return Path(folder) if folder else None


def _marker(orbitals: int, compression: float) -> Path | None:
    folder = cache_folder()
    form = (
        "dense"
        if not compression
        else "single"
        if compression >= SINGLE_PRECISION_FROM
        else "double"
    )
    return folder and folder / f"compiled-{_SOURCES}-{len(tile_for(orbitals))}-{form}"


def needs_compiling(compressed: float, orbitals: int = 2) -> bool:
    """Whether no earlier run has left the kernels for this tolerance, or 0 for dense, on disk."""
    marker = _marker(orbitals, compressed)
    return marker is None or not marker.exists()


def note_compiled(compression: float, orbitals: int) -> None:
    with suppress(OSError):
        if marker := _marker(orbitals, compression):
            marker.touch()


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line. Pages take memory only once they are written."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def padded(points: int) -> int:
    """A row length with room for overhanging vector loads, whose planes miss each other in L1."""
    return 16 * (max(points // 16 + 2, 8) | 1)


def to_planes(matrices: np.ndarray) -> np.ndarray:
    """(..., points, n, n) complex to the kernels' (..., n, n, 2, points) real layout."""
    reals = np.ascontiguousarray(matrices, np.complex128).view(np.float64)
    return np.moveaxis(reals.reshape(*matrices.shape, 2), -4, -1)


def from_planes(planes: np.ndarray) -> np.ndarray:
    """The inverse of `to_planes`."""
    return np.ascontiguousarray(np.moveaxis(planes, -1, -4)).view(complex)[..., 0]
