"""What a method must offer: a `Method` describes it, and a `TimeStepper` carries it out."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from kbesolver.memory.error import MemoryErrors
from kbesolver.model import Memory, System, checks
from kbesolver.observables import Observables
from kbesolver.parallel import Communicator, SingleRank
from kbesolver.quadrature import MIN_POINTS
from kbesolver.snapshot import Cut, Record, Triangle

STEP_SECONDS = 7e-4  # that any step takes, however small the model


class Settings(NamedTuple):
    """What controls a solve's error and size. A method uses those that it names.

    The first three are as `Solver` takes them, and the last is as for `Propagator`.
    """

    dt: float
    compression: float = 0.0
    memory: Memory | None = None
    states: int | None = None


@dataclass(frozen=True)
class Cost:
    """Sizes are in bytes. `memory` is the RAM of all ranks together."""

    seconds: float
    memory: float
    rank_memory: float
    disk: float = 0.0


class TimeStepper(ABC):
    """Call `begin` or `restore`, then `step`; all three are collective over `comm`.

    Attributes
    ----------
    system : what is solved. In the Nambu form, `begin` puts in it the mu of a given filling.
    points : how many time points are solved so far, of `capacity` at most.
    equilibrium : the start, once it is known, if it took any work to find.
    """

    def __init__(self, system: System, dt: float, capacity: int, comm: Communicator | None) -> None:
        self.system = checks.instance("system", system, System)
        self.dt = checks.positive("dt", dt)
        self.capacity = checks.whole("capacity", capacity, low=MIN_POINTS)
        self.comm: Communicator = comm or SingleRank()
        self.points, self.compression = 0, 0.0
        self.equilibrium: Any = None

    @abstractmethod
    def begin(self, progress: Callable[[float], None] = ..., equilibrium: Any = None) -> None:
        """Solve the first `MIN_POINTS` times.

        Parameters
        ----------
        progress : hears how far a thermal start has converged, from 0 to 1.
        equilibrium : that of another solve of this system, to save finding it again.

        Raises
        ------
        EquilibriumError, DivergenceError
        """

    def _require_new(self) -> None:
        if self.points:
            raise ValueError("this solver has begun already; make a new one")

    def step(self) -> None:
        """Add one time point. It raises a `DivergenceError` if the step is far too long."""
        if not (n := self.points):
            raise ValueError("call begin or restore before step")
        if n == self.capacity:
            raise ValueError(f"cannot step from {n} points with room for {self.capacity}")
        self._advance(n)

    @abstractmethod
    def _advance(self, n: int) -> None:
        """Solve the time with the index n, and count it."""

    @abstractmethod
    def save(self, finished: bool = False) -> Iterator[Record | Triangle]:
        """This rank's part of the solution and of what `restore` needs.

        If it is `finished`, that may leave out what `restore` can rebuild.
        """

    @abstractmethod
    def restore(self, saved: Any) -> None:
        """Continue what was saved, with any number of ranks and any settings but the step."""

    @property
    @abstractmethod
    def saved_bytes(self) -> int:
        """About what this rank's part of `save` takes."""

    @abstractmethod
    def observables(self) -> Observables:
        """Occupations, energy, current and double occupancy at the times solved so far."""

    @property
    @abstractmethod
    def newest_density(self) -> np.ndarray:
        """rho at the last solved time, as (distinct k, n, n)."""

    @property
    def cuts(self) -> list[Cut]:
        """The cuts of the memory so far."""
        return []

    @property
    def memory_errors(self) -> MemoryErrors:
        """The errors that the cuts of the memory have caused."""
        return MemoryErrors()

    @property
    def horizon(self) -> int:
        """The first time point that is remembered."""
        return 0

    @property
    def remembered(self) -> int:
        """How many time points are solved from the horizon on."""
        return self.points - self.horizon

    def follow(self, cuts: list[Cut], errors: MemoryErrors) -> None:  # noqa: B027
        """Cut the memory just as another solve did, so that the errors cancel between the two."""


class Method(ABC):
    """One way to solve this system. Asking it anything but for a `stepper` loads no Numba.

    Attributes
    ----------
    gives : the form in which it saves G, by which a reader is chosen.
    settings : the names of the `Settings` that control its error.
    order : the power of the step by which its error falls, under smooth drives.
    safe_phase : the radians a step up to which its error is small, however long the run.
    resumes : it can `restore` what it has saved.
    first_stage : what `begin` does, if that can take long.
    coldest : the limit of beta times the largest energy.
    """

    gives: ClassVar[str]
    settings: ClassVar[Sequence[str]] = ("dt",)
    order: ClassVar[int] = 6
    safe_phase: ClassVar[float] = 0.0
    resumes: ClassVar[bool] = True
    coldest: ClassVar[float] = math.inf

    def __init__(self, system: System) -> None:
        self.system = system

    @property
    def first_stage(self) -> str:
        return "equilibrating" if self.system.branch_beta else ""

    def require_in_reach(self) -> None:  # noqa: B027
        """Raise a `ModelError` if the system is too large for it."""

    @abstractmethod
    def stepper(self, settings: Settings, capacity: int, comm: Communicator) -> TimeStepper:
        """For up to `capacity` time points."""

    @abstractmethod
    def cost(self, compression: float, done: int, points: int, ranks: int, kept: float) -> Cost:
        """What it takes from `done` time points to `points`, remembering `kept` at most."""

    def equilibrium_from(self, state: Mapping[str, np.ndarray]) -> Any:
        """For `TimeStepper.begin`, from what a saved solution's ranks share; or else None."""
        return None

    @property
    def useful_ranks(self) -> int:
        """The most that can share a solve."""
        return self.system.frame.kinds * self.system.kspace.distinct

    @property
    def largest_step(self) -> float:
        """Beyond which the steps are likely to be unstable."""
        return math.inf

    def needs_compiling(self, compression: float) -> bool:
        """Whether a solve must first compile its kernels."""
        return False
