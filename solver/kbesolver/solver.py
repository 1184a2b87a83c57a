"""The two-time solver, under its public path. Importing it loads Numba."""

from kbesolver.methods.two_time.solver import Solver

__all__ = ["Solver"]
