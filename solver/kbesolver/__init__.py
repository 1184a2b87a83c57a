"""An MPI solver for the two-time Kadanoff-Baym equations of tight-binding models.

`kbesolver.solver.Solver` is imported from its own module, because importing it loads Numba.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from kbesolver.aliases import first_attribute, keep_importable

if TYPE_CHECKING:
    from kbesolver.kernels.compiling import needs_compiling, watching_compilation
    from kbesolver.model import (
        DivergenceError,
        Drive,
        EquilibriumError,
        Hopping,
        Interaction,
        Lattice,
        Model,
        Pulse,
        Start,
        System,
        Waveform,
    )
    from kbesolver.quadrature import MIN_POINTS
    from kbesolver.selfenergy.bethe import Bethe
    from kbesolver.selfenergy.lead import Lead
    from kbesolver.selfenergy.phonon import Phonon
    from kbesolver.selfenergy.term import Pairs, Term

__all__ = [
    "MIN_POINTS",
    "Bethe",
    "DivergenceError",
    "Drive",
    "EquilibriumError",
    "Hopping",
    "Interaction",
    "Lattice",
    "Lead",
    "Model",
    "Pairs",
    "Phonon",
    "Pulse",
    "Start",
    "System",
    "Term",
    "Waveform",
    "needs_compiling",
    "watching_compilation",
]
_HOMES = [
    "kbesolver.model",
    "kbesolver.quadrature",
    *(f"kbesolver.selfenergy.{name}" for name in ("term", "bethe", "lead", "phonon")),
    "kbesolver.kernels.compiling",
]

keep_importable(
    __name__,
    {
        "compiling": "kernels.compiling",
        "compressed": "history.compressed",
        "lowrank": "history.lowrank snapshot",
        "simd": "kernels.simd",
        "terms": "history.terms",
    },
)


def __getattr__(name: str) -> Any:
    """The names load on first use, as NumPy is slow to import."""
    return first_attribute(name, _HOMES * (name in __all__))
