"""The propagator of one-particle states, under its public path."""

from kbesolver.methods.states.propagator import Propagator

__all__ = ["Propagator"]
