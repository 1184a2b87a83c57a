"""An MPI solver for the two-time Kadanoff-Baym equations of a two-band ring.

`kbesolver.solver.Solver` is imported from its own module, because importing it loads Numba.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from kbesolver.aliases import first_attribute, keep_importable

if TYPE_CHECKING:
    from kbesolver.model import DivergenceError, Model, Pulse

__all__ = ["DivergenceError", "Model", "Pulse"]

keep_importable(
    __name__,
    {
        "compiling": "kernels.compiling",
        "compressed": "history.compressed",
        "lowrank": "history.lowrank",
        "simd": "kernels.simd",
        "terms": "history.terms",
    },
)


def __getattr__(name: str) -> Any:
    """The names load on first use, as NumPy is slow to import."""
    return first_attribute(name, ["kbesolver.model"] * (name in __all__))
