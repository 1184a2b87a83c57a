"""FILE.run/: where a live run shows itself, on any node that shares the file system.

It holds the job, an append-only event log, a stop request, and numbered claims. Whoever creates
the next claim exclusively owns the session file, so no file locks are needed. The owner touches
its claim as a heartbeat.
"""

from __future__ import annotations

import json
import os
import secrets
import shutil
import socket
import time
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Final, Literal

import psutil

from kbetui.errors import InputError
from kbetui.events import Event, encode
from kbetui.jobs import slurm_queue
from kbetui.jobs.job import Job

SUFFIX = ".run"
HEARTBEAT_SECONDS = 2.0
DEAD_AFTER_SECONDS = 90.0  # above the time for which NFS clients cache file attributes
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


def _age_of_process(pid: int) -> float | None:
    """Its start in seconds after boot, which clock changes do not move; None if it is gone."""
    try:
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return float(process.create_time() - psutil.boot_time())
    except psutil.Error:
        pass
    return None


class RunFolder:
    def __init__(self, session: Path, token: str = "") -> None:
        self.session, self.token = session, token
        self.path = session.with_name(session.name + SUFFIX)
        self.events = self.path / "events.jsonl"
        self.draft = self.path / f"draft-{token}.h5"

    def _claims(self) -> list[Path]:
        claims = [path for path in self.path.glob("claim-*") if path.name[6:].isdigit()]
        return sorted(claims, key=lambda claim: int(claim.name[6:]))

    def owner(self) -> Owner | None:
        try:
            return Owner(**json.loads(self._claims()[-1].read_text()))
        except (IndexError, OSError):
            return None
        except (ValueError, TypeError):  # it is being written
            return Owner("")

    def is_mine(self) -> bool:
        owner = self.owner()
        return owner is not None and owner.token == self.token

    def silence(self) -> float:
        """Seconds since the last heartbeat."""
        try:
            with self._claims()[-1].open() as claim:  # opening makes NFS look again
                return max(time.time() - os.fstat(claim.fileno()).st_mtime, 0)
        except (IndexError, OSError):
            return float("inf")

    def state(self) -> State:
        owner = self.owner()
        if owner is None:
            return ABSENT
        if owner.phase == ENDED:
            return ENDED
        if owner.phase == QUEUED and owner.slurm_job:
            return DEAD if slurm_queue.state(owner.slurm_job) is None else QUEUED
        if owner.host == socket.gethostname():
            born = _age_of_process(owner.pid)
            return RUNNING if born is not None and abs(born - owner.born) < 2 else DEAD
        if owner.slurm_job and self.silence() > 10 and slurm_queue.state(owner.slurm_job) is None:
            return DEAD
        return RUNNING if self.silence() < DEAD_AFTER_SECONDS else DEAD

    def require_free(self) -> None:
        owner, mine = self.owner(), slurm_queue.own_job()
        for _ in range(100):  # a Slurm job can start before its submitter has noted its number
            if not (mine and owner and owner.phase == QUEUED and not owner.slurm_job):
                break
            time.sleep(0.1)
            owner = self.owner()
        if owner is None or (owner.phase == QUEUED and mine and owner.slurm_job == mine):
            return
        if self.state() in (RUNNING, QUEUED):
            who = (
                f"Slurm job {owner.slurm_job}"
                if owner.slurm_job
                else f"process {owner.pid} on {owner.host}"
            )
            raise InputError(
                f"{self.session} is being written by {who}", hint="`kbetui attach` follows it"
            )

    def _owner_text(self, pid: int, phase: State, slurm_job: str) -> str:
        born = _age_of_process(pid) or 0.0
        return json.dumps(
            asdict(Owner(self.token, socket.gethostname(), pid, born, slurm_job, phase))
        )

    @classmethod
    def claim(cls, job: Job, phase: State = RUNNING) -> RunFolder:
        folder = cls(job.path, secrets.token_hex(8))
        earlier = folder._claims()
        folder.require_free()
        number = int(earlier[-1].name[6:]) + 1 if earlier else 1
        try:
            folder.path.mkdir(exist_ok=True)
            with (folder.path / f"claim-{number}").open("x") as claim:
                slurm_job = slurm_queue.own_job() if phase == RUNNING else ""
                claim.write(folder._owner_text(os.getpid(), phase, slurm_job))
            for leftover in (folder.path / "stop", *folder.path.glob("draft-*")):
                leftover.unlink(missing_ok=True)
            # The empty log of a queued job stays, as its followers have it open.
            if folder.events.exists() and folder.events.stat().st_size:
                folder.events.unlink()
            folder.events.touch()
            (folder.path / "job.json").write_text(job.to_json())
        except FileExistsError:
            raise InputError(f"{job.path} has just been claimed by another run") from None
        except OSError as error:
            raise InputError(f"cannot write {folder.path}: {error.strerror}") from None
        return folder

    def hand_over(self, pid: int, phase: State, slurm_job: str = "") -> None:
        claims = self._claims()
        with suppress(OSError):  # on a full disk the old claim still expires with its process
            if self.is_mine():
                draft = self.path / f"owner-{self.token}"
                draft.write_text(self._owner_text(pid, phase, slurm_job))
                draft.replace(claims[-1])

    def beat(self) -> None:
        with suppress(OSError, IndexError):
            os.utime(self._claims()[-1])

    def job(self) -> Job:
        try:
            return Job.from_json((self.path / "job.json").read_text())
        except (OSError, ValueError):
            raise InputError(f"{self.path} holds no readable job") from None

    def log(self, event: Event) -> None:
        with suppress(OSError), self.events.open("a") as log:  # progress is not worth a failure
            log.write(encode(event) + "\n")

    def request_stop(self) -> None:
        (self.path / "stop").touch()

    def stop_requested(self) -> bool:
        return (self.path / "stop").exists()

    def remove(self) -> None:
        """Renamed first, so that a new run never sees half a folder."""
        if self.is_mine():
            doomed = self.path.with_name(f".kbetui-{self.token}")
            with suppress(OSError):
                self.path.rename(doomed)
            shutil.rmtree(doomed, ignore_errors=True)
