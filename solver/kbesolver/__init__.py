"""An MPI solver for the two-time Kadanoff-Baym equations of a two-band ring.

`kbesolver.solver.Solver` is imported from its own module, because importing it loads Numba.
"""

from kbesolver.model import DivergenceError, Model, Pulse

__all__ = ["DivergenceError", "Model", "Pulse"]
