"""The typed events of a run. The TUI, the headless printer and replay all consume this stream."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

from kbetui.errors import InputError, KbetuiError

Verdict = Literal["reliable", "rough", "unreliable"]
Stage = Literal["compile", "start", "solve", "check", "fit", "save"]


@dataclass(frozen=True, kw_only=True)
class Event:
    time: float = 0.0  # seconds of run time since the session began
    memory: int = 0  # bytes that all ranks hold, as last measured


@dataclass(frozen=True)
class Started(Event):
    ranks: int
    mpi: str  # the library's name; empty without MPI
    job: str = ""  # tells this job from any other
    host: str = ""  # of the rank that writes the session


@dataclass(frozen=True)
class Entered(Event):
    """The stage lasts until the next is entered. A job can enter each many times."""

    stage: Stage


@dataclass(frozen=True)
class Notice(Event):
    text: str
    level: Literal["info", "warning"] = "info"


@dataclass(frozen=True)
class Stepped(Event):
    stage: Literal["solve", "reference", "background"]
    step: int
    steps: int
    t: float
    eta: float
    valence: float
    conduction: float
    energy: float
    number_drift: float | None  # None where a bath breaks the law
    energy_drift: float | None
    orbitals: list[str] = field(default_factory=lambda: ["v", "c"])  # the first and the last
    profile: list[float] = field(default_factory=list)  # occupations
    across: Literal["k", "site"] = "k"
    places: dict[str, str] = field(default_factory=dict)  # names of some positions in `profile`

    @property
    def fraction(self) -> float:
        return self.step / self.steps

    def occupations(self) -> dict[str, float]:
        values = self.valence, self.conduction
        return {f"n_{name}": value for name, value in zip(self.orbitals, values, strict=False)}


@dataclass(frozen=True)
class Progress(Event):
    stage: str
    fraction: float


@dataclass(frozen=True)
class Checkpointed(Event):
    step: int
    seconds: float


@dataclass(frozen=True)
class Estimated(Event):
    t_solved: float
    error: float
    verdict: Verdict
    text: str = ""  # the verdict with the error that decided it


@dataclass(frozen=True)
class Ended(Event):
    """The last event. A run that has stopped can be resumed."""

    status: Literal["complete", "stopped", "failed"]
    message: str = ""
    exit_code: int = 0
    moved_to: str = ""  # the session's path, if its folder was moved meanwhile

    def require_success(self) -> None:
        if self.status != "complete":
            raise (InputError if self.exit_code == 2 else KbetuiError)(self.message)


Emit = Callable[[Event], None]
_TYPES = {kind.__name__.lower(): kind for kind in Event.__subclasses__()}


def encode(event: Event) -> str:
    return json.dumps({"event": type(event).__name__.lower(), **asdict(event)})


def decode(
    line: str | bytes, upgrade: Callable[[dict[str, Any]], dict[str, Any]] = dict
) -> Event | None:
    """None for a torn line, or an event that this release does not know."""
    try:
        values = upgrade(json.loads(line))
        kind = _TYPES[values["event"]]
        return kind(**{f.name: values[f.name] for f in fields(kind) if f.name in values})
    except ValueError, KeyError, TypeError:
        return None
