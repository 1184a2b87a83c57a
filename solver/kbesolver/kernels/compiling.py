"""How kernels are compiled, and the aligned arrays that they work on."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import DTypeLike

Kernel = Callable[..., Any]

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

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling half a file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Kernel, signatures: Sequence[str] = ()) -> Kernel:
    """Compile a function, cached on disk if the install or the user's cache folder allows."""
    function.__qualname__ += f"_{_SOURCES}"
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = _ForgivingCache(function)
    for signature in signatures:
        compiled.compile(signature)
    if signatures:
        compiled.disable_compile()
    return cast(Kernel, compiled)


def kernel_in_both_precisions(signature: str) -> Callable[[Kernel], Kernel]:
    """Compile for REAL = float64 and float32.

    Numba numbers its cache files in order of compilation, so two jobs that compiled different
    precisions at once would mix them up. A fixed order prevents that.
    """
    signatures = [signature.replace("REAL", real) for real in ("float64", "float32")]
    return lambda function: kernel(function, signatures)


def needs_compiling(compressed: bool) -> bool:
    """Whether no earlier run has left the kernels of a dense or a compressed solve on disk."""
    source, name = (
        ("history/terms", "_multiply_terms") if compressed else ("stepping", "open_column")
    )

    def probe() -> None: ...  # Numba keeps a cache folder for each source folder

    probe.__code__ = probe.__code__.replace(co_filename=str(_PACKAGE / f"{source}.py"))
    folder = getattr(kernel(probe), "stats").cache_path  # noqa: B009
    return folder is None or not any(Path(folder).glob(f"*.{name}_{_SOURCES}-*.nbi"))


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
    """(..., n, 2, 2) complex to the kernels' (..., 8, n) real layout."""
    reals = np.ascontiguousarray(matrices, np.complex128).view(np.float64)
    return reals.reshape(*matrices.shape[:-2], 8).swapaxes(-1, -2)


def from_planes(planes: np.ndarray) -> np.ndarray:
    """The inverse of `to_planes`, in the precision of its argument."""
    reals = np.ascontiguousarray(planes.swapaxes(-1, -2))
    return reals.view(np.result_type(planes, np.complex64)).reshape(*reals.shape[:-1], 2, 2)
