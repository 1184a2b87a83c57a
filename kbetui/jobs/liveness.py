"""Whether a run is alive, from all the evidence: its process, Slurm's queue and its heartbeat.

No two clocks need to agree. The age that a heartbeat seems to have only raises the suspicion; a
run is dead once its heartbeat has then been watched to stand still.
"""

import math
import os
import socket
import time
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Final, Literal, NamedTuple

import psutil

from kbetui.jobs import register, slurm_queue

HEARTBEAT_SECONDS = 2.0
DEAD_AFTER_SECONDS = 90.0  # above the time for which NFS clients cache file attributes
WATCH_SECONDS = 3 * HEARTBEAT_SECONDS
_CLAIMING_SECONDS = 5.0  # a claim that is still empty then will never be written
_OFF_THE_QUEUE_SECONDS = 10.0  # the queue may be that of another cluster, so the heartbeat counts
_PAUSED = "SUSPENDED", "STOPPED"
State = Literal["running", "queued", "ended", "dead", "absent"]
RUNNING: Final = "running"
QUEUED: Final = "queued"
ENDED: Final = "ended"
DEAD: Final = "dead"
ABSENT: Final = "absent"


@dataclass(frozen=True)
class Owner:
    token: str
    host: str = ""
    pid: int = 0
    born: float = 0.0  # tells the process from a later one with its number
    slurm_job: str = ""
    phase: State = RUNNING
    cluster: str = ""  # of the Slurm job, if it is not the default one
    space: str = ""  # in which `pid` has its meaning; earlier releases did not say

    def queue_state(self) -> str | None:
        return slurm_queue.state(self.slurm_job, self.cluster)

    @property
    def is_in_sight(self) -> bool:
        """Whether this process can see the owner's."""
        return self.host == socket.gethostname() and self.space in ("", process_space())


@cache
def process_space() -> str:
    """This boot of this machine, and the PID namespace: a container may share the host's name."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return ""


def age_of_process(pid: int) -> float | None:
    """A process's start in seconds after boot, which no clock change moves; None if gone."""
    try:
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return float(process.create_time() - psutil.boot_time())
    except psutil.Error:
        pass
    return None


@dataclass
class _Sighting:
    """What was seen of one heartbeat. The times are on this process's own clock."""

    stamp: int
    since: float
    earliest: float  # when the beat before it was last seen
    looked: float = -math.inf
    suspected: float | None = None


_sightings: dict[str, _Sighting] = {}


class Heartbeat:
    """The last beat of the run that has this token, which is the time stamp of its `claim`."""

    def __init__(self, claim: Path, token: str, session: Path) -> None:
        with claim.open() as file:  # opening makes NFS look again
            stamp = os.fstat(file.fileno()).st_mtime_ns
        key, seeming_age = token or str(session), time.time() - stamp / 1e9
        if (last := _sightings.get(key)) is None or last.stamp != stamp:
            # A stamp from the future never seems old, so its first sight must outlast this process.
            known = register.known_for(session, stamp) if seeming_age < -WATCH_SECONDS else 0
            earliest = last.looked if last else -math.inf
            _sightings[key] = _Sighting(stamp, time.monotonic() - known, earliest)
        self._seen = _sightings[key]
        self._seen.looked = now = time.monotonic()
        self.watched = now - self._seen.since
        """The seconds for which it is known to have stood still."""
        self.silence = max(min(seeming_age, now - self._seen.earliest), self.watched)
        """The seconds for which it seems to have stood still."""

    def has_stopped(self, allowed: float) -> bool | None:
        """Whether it has been silent for too long; None while that is only suspected."""
        seen = self._seen
        if self.silence < allowed:
            seen.suspected = None
            return False
        seen.suspected = seen.suspected or time.monotonic()
        return True if time.monotonic() > seen.suspected + WATCH_SECONDS else None


class Liveness(NamedTuple):
    """A run's state, not `certain` while its heartbeat is watched. `remark` is for a user."""

    state: State
    remark: str = ""
    certain: bool = True


def judge(owner: Owner, heartbeat: Heartbeat) -> Liveness:
    if owner.phase == ENDED:
        return Liveness(ENDED)
    if owner.phase == QUEUED and owner.slurm_job:
        return Liveness(DEAD if owner.queue_state() is None else QUEUED)
    allowed = DEAD_AFTER_SECONDS if owner.token else _CLAIMING_SECONDS
    if owner.is_in_sight:
        born = age_of_process(owner.pid)
        if born is None or abs(born - owner.born) > 2:
            return Liveness(DEAD)
        allowed = math.inf
    if owner.slurm_job and heartbeat.silence > _OFF_THE_QUEUE_SECONDS:
        if (queued := owner.queue_state()) is None and not owner.is_in_sight:
            allowed = _OFF_THE_QUEUE_SECONDS
        elif queued and queued.startswith(_PAUSED):
            heartbeat.has_stopped(math.inf)  # it gets its time to beat once it wakes
            return Liveness(RUNNING, "suspended by Slurm")
    stopped = heartbeat.has_stopped(allowed)
    return Liveness(DEAD if stopped else RUNNING, certain=stopped is not None)
