"""How much of the past a solver is to remember."""

from dataclasses import dataclass

from kbesolver.model import checks
from kbesolver.model.checks import ModelError


@dataclass(frozen=True)
class Memory:
    """How far back the self-energy reaches. Give a `time`, a `tolerance`, or both.

    Parameters
    ----------
    time : the least that is remembered, rounded up to a multiple of 32 steps. Up to twice as much
        is, but at most 256 steps more, as the memory is cut only from time to time.
    tolerance : the relative error of G within which the solver chooses the memory as it goes.
    until : the time up to which the tolerance must hold, if that lies past the solver's capacity.
    """

    time: float = 0.0
    tolerance: float = 0.0
    until: float = 0.0

    def __post_init__(self) -> None:
        for name in ("time", "tolerance", "until"):
            checks.settle(self, **{name: checks.number(name, getattr(self, name), low=0)})
        if not (self.time or self.tolerance):
            raise ModelError("memory", "needs a time or a tolerance")
