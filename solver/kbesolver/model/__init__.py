"""What is solved: a lattice, its interaction, its drives and its start. None of it needs Numba."""

from kbesolver.model.checks import ModelError
from kbesolver.model.coulomb import Coulomb
from kbesolver.model.drives import Drive
from kbesolver.model.gkba import Gkba
from kbesolver.model.interaction import Interaction
from kbesolver.model.lattice import Hopping, Lattice
from kbesolver.model.memory import Memory
from kbesolver.model.relaxation import Relaxation
from kbesolver.model.ring import Model, Pulse, Shape
from kbesolver.model.start import Start
from kbesolver.model.system import DivergenceError, EquilibriumError, System
from kbesolver.model.waveform import Waveform

__all__ = [
    "Coulomb",
    "DivergenceError",
    "Drive",
    "EquilibriumError",
    "Gkba",
    "Hopping",
    "Interaction",
    "Lattice",
    "Memory",
    "Model",
    "ModelError",
    "Pulse",
    "Relaxation",
    "Shape",
    "Start",
    "System",
    "Waveform",
]
