"""The ways to solve a system. Each has a folder, and `interface` says what each must offer."""

from kbesolver.methods.exact.method import ExactMethod
from kbesolver.methods.gkba.method import GkbaMethod
from kbesolver.methods.interface import Cost, Method, Settings, TimeStepper
from kbesolver.methods.nca.method import NcaMethod
from kbesolver.methods.states.method import StatesMethod
from kbesolver.methods.two_time.method import TwoTimeMethod
from kbesolver.model import System

__all__ = ["Cost", "Method", "Settings", "TimeStepper", "method_for"]


def method_for(system: System) -> Method:
    """The cheapest method that solves this system."""
    if not system.scatters:
        return StatesMethod(system)
    if system.gkba:
        return GkbaMethod(system)
    if system.interaction.is_nca:
        return NcaMethod(system)
    return ExactMethod(system) if system.interaction.is_exact else TwoTimeMethod(system)
