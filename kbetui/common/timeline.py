"""Where a job's time went, from its events."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import get_args

from kbetui.events import Ended, Entered, Event, Progress, Stage, Started, Stepped

STAGES: tuple[Stage, ...] = get_args(Stage)


@dataclass
class Spent:
    seconds: float = 0.0
    memory: int = 0


def latest_job(events: list[Event]) -> list[Event]:
    starts = [index for index, event in enumerate(events) if isinstance(event, Started)]
    return events[starts[-1] :] if starts else []


def _with_stages(events: list[Event]) -> Iterator[tuple[Event, Stage | None]]:
    """Each event with the stage that follows it. Release 1 named none, so others must tell."""
    stage: Stage | None = None
    for event in events:
        if isinstance(event, Entered):
            stage = event.stage
        elif isinstance(event, Started | Ended):
            stage = "start" if isinstance(event, Started) else None
        elif isinstance(event, Stepped):
            stage = "solve"
        elif isinstance(event, Progress) and event.stage == "extrapolating":
            stage = "fit"
        yield event, stage


def stages(events: list[Event], now: float) -> tuple[dict[Stage, Spent], Stage | None]:
    """What the latest job has spent in each stage that it entered, and its present one."""
    spent: dict[Stage, Spent] = {}
    marked = [*_with_stages(latest_job(events)), (Event(time=now), None)]
    for (event, stage), (following, _) in pairwise(marked):
        if stage:
            total = spent.setdefault(stage, Spent())
            total.seconds += max(following.time - event.time, 0)
            total.memory = max(total.memory, event.memory, following.memory)
    return spent, marked[-2][1] if len(marked) > 1 else None


def interrupted(events: list[Event]) -> set[Stage]:
    """The stages that the latest job has entered and left, but not finished."""
    marked = list(_with_stages(latest_job(events)))
    entered = [stage for _, stage in marked if stage and stage != "compile"]
    waiting: set[Stage] = set(entered[-1:]) if marked and marked[-1][1] == "compile" else set()
    steps = [event for event, _ in marked if isinstance(event, Stepped)]
    return waiting if steps and steps[-1].step == steps[-1].steps else waiting | {"solve"}


def past_waiting(events: list[Event], time: float) -> float:
    """The `time`, or the end of the start or the compilation that it falls in."""
    for (event, stage), (following, _) in pairwise(_with_stages(events)):
        if stage in ("start", "compile") and event.time <= time < following.time:
            time = following.time
    return time
