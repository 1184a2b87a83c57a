"""FILE.run/: where a live run shows itself, on any node that shares the file system.

It holds the job, an append-only event log, a stop request, the increments of a large session, and
numbered claims. Whoever creates the next claim exclusively owns the session file, so no file locks
are needed. The owner touches its claim as a heartbeat.
"""

import json
import os
import secrets
import shutil
import socket
import time
import weakref
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

from kbetui.errors import InputError
from kbetui.events import Event, encode
from kbetui.jobs import register, slurm_queue
from kbetui.jobs.job import Job
from kbetui.jobs.liveness import (
    ABSENT,
    QUEUED,
    RUNNING,
    Heartbeat,
    Liveness,
    Owner,
    State,
    age_of_process,
    judge,
    process_space,
)
from kbetui.storage.atomic import fingerprint, same_file, through_link

SUFFIX = ".run"
_TEMPORARY = "draft"  # as in earlier releases, so that what their killed runs left is removed
_LOOK_SECONDS = 0.25


class Anchor:
    """Finds a folder again if it, or one above it, is moved."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.steady: Path | None = None
        """A name that holds in the midst of a move; None if there is no such folder."""
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY)
            weakref.finalize(self, os.close, descriptor)
            self.steady = Path(f"/proc/self/fd/{descriptor}")

    def path(self, suffix: str | None = None) -> Path:
        """Where the folder is now. With a `suffix`, a name that lacks it does not count."""
        if self.steady and not same_file(self.steady, self._path):
            with suppress(OSError):
                moved = self.steady.readlink()
                if moved.suffix == suffix or (suffix is None and moved.exists()):
                    self._path = moved
        return self._path


class RunFolder:
    def __init__(self, session: Path, token: str = "") -> None:
        self.token = token
        self._anchor: Anchor | None = None
        self._superseded: Job | None = None
        target = through_link(session)
        self._path = target.with_name(target.name + SUFFIX)

    def anchored(self) -> RunFolder:
        """From now on the folder is found again if it, or one above it, is moved."""
        self._anchor = Anchor(self._path)
        return self

    @property
    def path(self) -> Path:
        return self._anchor.path(SUFFIX) if self._anchor else self._path

    @property
    def _steady(self) -> Path:
        """`path` by a name that holds in the midst of a move. It means nothing to a user."""
        path, anchor = self.path, self._anchor and self._anchor.steady
        if anchor and os.path.exists(steady := anchor / ".." / path.name):
            return steady
        return path

    @property
    def steady_session(self) -> Path:
        return self._steady.with_suffix("")

    @property
    def session(self) -> Path:
        return self.path.with_suffix("")

    @property
    def events(self) -> Path:
        return self._steady / "events.jsonl"

    def temporary(self, number: int) -> Path:
        """The path of a temporary session file. None recurs, as a file system may cache it."""
        return self._steady / f"{_TEMPORARY}-{self.token}-{number}.h5"

    def temporaries(self, token: str = "") -> list[Path]:
        return list(self._steady.glob(f"{_TEMPORARY}-{token}*"))

    def remove_temporaries(self, token: str = "") -> None:
        for temporary in self.temporaries(token):
            temporary.unlink(missing_ok=True)

    def increment(self, number: int) -> Path:
        return self._steady / f"increment-{self.token}-{number:09}"

    def increments(self) -> list[Path]:
        """Of the session file, since it was last written whole; the oldest first."""
        return sorted(self._steady.glob("increment-*"))

    def _claims(self) -> list[Path]:
        claims = [path for path in self._steady.glob("claim-*") if path.name[6:].isdigit()]
        return sorted(claims, key=lambda claim: int(claim.name[6:]))

    def owner(self) -> Owner | None:
        try:
            return Owner(**json.loads(self._claims()[-1].read_text()))
        except IndexError, OSError:
            return None
        except ValueError, TypeError:  # it is being written
            return Owner("")

    def is_mine(self) -> bool:
        owner = self.owner()
        return owner is not None and owner.token == self.token

    def heartbeat(self, owner: Owner) -> Heartbeat | None:
        """The owner's heartbeat; None if the folder has just gone."""
        try:
            return Heartbeat(self._claims()[-1], owner.token, self.session)
        except IndexError, OSError:
            return None

    def liveness(self) -> Liveness:
        """Whether the run is alive, without waiting. It counts as running while it is watched."""
        owner = self.owner()
        heartbeat = owner and self.heartbeat(owner)
        return judge(owner, heartbeat) if owner and heartbeat else Liveness(ABSENT)

    def state(self) -> State:
        """The run's certain state. It takes seconds to tell that one on another node is dead."""
        while not (liveness := self.liveness()).certain:
            time.sleep(_LOOK_SECONDS)
        return liveness.state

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

    def _owner_text(self, pid: int, phase: State, slurm_job: str, cluster: str) -> str:
        born = age_of_process(pid) or 0.0
        host = socket.gethostname()
        return json.dumps(
            asdict(Owner(self.token, host, pid, born, slurm_job, phase, cluster, process_space()))
        )

    def _replace_text(self, path: Path, text: str) -> None:
        temporary = self._steady / f"{_TEMPORARY}-{self.token}.json"
        try:
            temporary.write_text(text)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    @classmethod
    def claim(cls, job: Job, phase: State = RUNNING) -> RunFolder:
        """Take the job's session file for this process. If that fails, the folder is as it was."""
        folder = cls(job.path, secrets.token_hex(8))
        earlier, queued = folder._claims(), folder.owner()
        folder.require_free()
        folder._superseded = folder.left_over_job()
        slurm_job = slurm_queue.own_job() if phase == RUNNING else ""
        cluster = queued.cluster if queued and queued.slurm_job == slurm_job else ""
        claim = folder.path / f"claim-{int(earlier[-1].name[6:]) + 1 if earlier else 1}"
        try:
            folder.path.mkdir(exist_ok=True)
            claim.touch(exist_ok=False)
        except FileExistsError:
            raise InputError(f"{job.path} has just been claimed by another run") from None
        except OSError as error:
            raise folder._refusal(error) from None
        try:
            folder.remove_temporaries()  # first, as they may be what fills the disk
            claim.write_text(folder._owner_text(os.getpid(), phase, slurm_job, cluster))
            described = replace(job, found=fingerprint(job.path)).to_json()
            folder._replace_text(folder.path / "job.json", described)
            (folder.path / "stop").unlink(missing_ok=True)
            # The empty log of a queued job stays, as its followers have it open.
            if folder.events.exists() and folder.events.stat().st_size:
                folder.events.unlink()
            folder.events.touch()
        except OSError as error:
            claim.unlink(missing_ok=True)
            raise folder._refusal(error) from None
        register.note_run(folder.session)
        return folder

    def withdraw(self) -> None:
        """Undo a claim whose job never started. A dead run's request may be all that it left."""
        if self._superseded is None:
            self.remove()
        elif self.is_mine():
            with suppress(OSError):
                self._replace_text(self._steady / "job.json", self._superseded.to_json())
                self._claims()[-1].unlink()

    def _refusal(self, error: OSError) -> InputError:
        with suppress(OSError):
            self.path.rmdir()
        return InputError(f"cannot write {self.path}: {error.strerror}")

    def hand_over(self, pid: int, phase: State, slurm_job: str = "", cluster: str = "") -> None:
        claims = self._claims()
        with suppress(OSError):  # on a full disk the old claim still expires with its process
            if self.is_mine():
                self._replace_text(claims[-1], self._owner_text(pid, phase, slurm_job, cluster))

    def beat(self) -> None:
        with suppress(OSError, IndexError):
            os.utime(self._claims()[-1])

    def job(self) -> Job:
        try:
            return Job.from_json((self._steady / "job.json").read_text())
        except OSError, ValueError:
            raise InputError(f"{self.path} holds no readable job") from None

    def left_over_job(self) -> Job | None:
        with suppress(InputError):
            return self.job() if self.owner() else None
        return None

    def log(self, event: Event) -> None:
        with suppress(OSError), self.events.open("a") as log:  # progress is not worth a failure
            log.write(encode(event) + "\n")

    def request_stop(self) -> None:
        (self._steady / "stop").touch()

    def stop_requested(self) -> bool:
        return (self._steady / "stop").exists()

    def remove(self) -> None:
        """Delete the folder. It is renamed first, so that a new run never sees half of one."""
        if self.is_mine():
            register.forget_run(self.session)
            folder = self._steady
            doomed = folder.with_name(f".kbetui-{self.token}")
            with suppress(OSError):
                folder.rename(doomed)
            shutil.rmtree(doomed, ignore_errors=True)
