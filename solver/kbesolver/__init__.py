"""An MPI solver for the two-time Kadanoff-Baym equations of tight-binding models.

`kbesolver.solver.Solver` is imported from its own module, because importing it loads Numba.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from kbesolver.aliases import first_attribute, keep_importable

if TYPE_CHECKING:
    from kbesolver.kernels.compiling import needs_compiling, watching_compilation
    from kbesolver.kernels.threads import use_threads
    from kbesolver.model import (
        Coulomb,
        DivergenceError,
        Drive,
        EquilibriumError,
        Gkba,
        Hopping,
        Interaction,
        Lattice,
        Memory,
        Model,
        ModelError,
        Pulse,
        Relaxation,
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
    "Coulomb",
    "DivergenceError",
    "Drive",
    "EquilibriumError",
    "Gkba",
    "Hopping",
    "Interaction",
    "Lattice",
    "Lead",
    "Memory",
    "Model",
    "ModelError",
    "Pairs",
    "Phonon",
    "Pulse",
    "Relaxation",
    "Start",
    "System",
    "Term",
    "Waveform",
    "needs_compiling",
    "use_threads",
    "watching_compilation",
]
_HOMES = [
    "kbesolver.model",
    "kbesolver.quadrature",
    "kbesolver.selfenergy.term",
    "kbesolver.selfenergy.bethe",
    "kbesolver.selfenergy.lead",
    "kbesolver.selfenergy.phonon",
    "kbesolver.kernels.threads",
    "kbesolver.kernels.compiling",
]
_TWO_TIME = (
    "density last_row phonons screening stability starting_phonons starting_square "
    "steppers stepping"
)

keep_importable(
    __name__,
    {
        **{name: f"methods.two_time.{name}" for name in _TWO_TIME.split()},
        "bosons": "methods.two_time.convolved",
        "kpoint": "methods.two_time.rows",
        "compiling": "kernels.compiling",
        "compressed": "history.compressed",
        "lowrank": "history.lowrank snapshot",
        "history.terms": "history.blocks",
        "memory.gauge": "memory.estimator",
        "model.rhythm": "model.periodicity",
        "simd": "kernels.simd",
        "start": "methods.two_time.starting_square",
        "terms": "history.blocks",
        "thermal.branch": "contour.branch",
        "thermal.equilibrium": "methods.two_time.equilibrium",
        "thermal.free_start": "methods.states.start",
        "thermal.mixed": "methods.two_time.mixed",
    },
)


def __getattr__(name: str) -> Any:
    """The names load on first use, as NumPy is slow to import."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return first_attribute(name, _HOMES)
