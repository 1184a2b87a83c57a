"""The ways to solve a system. Each has a folder, and `interface` says what each must offer."""

from kbesolver.methods.interface import Cost, Method, Settings, TimeStepper
from kbesolver.methods.states.method import StatesMethod
from kbesolver.methods.two_time.method import TwoTimeMethod
from kbesolver.model import System

__all__ = ["Cost", "Method", "Settings", "TimeStepper", "method_for"]


def method_for(system: System) -> Method:
    """The cheapest method that solves this system."""
    return TwoTimeMethod(system) if system.scatters else StatesMethod(system)
