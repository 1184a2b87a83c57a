"""The process that owns a run: it starts the ranks, keeps the heartbeat and names the outcome.

The ranks report how they ended on their standard output, which works on a full disk too.
"""

import os
import re
import secrets
import shlex
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

import psutil

from kbetui.events import Checkpointed, Emit, Ended, Notice, Started, decode
from kbetui.jobs import launcher, machine, slurm_queue
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.follower import EventLog, Follower, once_visible
from kbetui.jobs.job import OUTCOME_MARK, STOP_SIGNALS, Job
from kbetui.jobs.liveness import ENDED, HEARTBEAT_SECONDS, RUNNING

_WORKER = "kbetui.worker"
_LAUNCHES = 3  # MPICH fails in MPI_Init on shared memory that a killed namesake has left
_SLOW_START_SECONDS = 10
_STOP_PATIENCE = 60  # seconds without an event or a write, after which the ranks are killed
_SLOWEST_SYNC = 1e6  # bytes a second; a sync of the disk shows no progress
_LOST_NODE = re.compile("node.fail", re.IGNORECASE)
_TRACEBACK = "Traceback (most recent call last)"


def _with_advice(message: str, advice: str) -> str:
    """The message with advice on its first line; the others quote the launcher."""
    first, newline, quoted = message.partition("\n")
    return f"{first}; {advice}{newline}{quoted}"


def _with_log(ended: Ended, session: Path, output: str) -> Ended:
    """Add `output` to FILE.log, or on a full disk to a temporary file, and name that."""
    for path in (
        session.with_name(f"{session.name}.log"),
        Path(tempfile.gettempdir()) / f"kbetui-{secrets.token_hex(6)}.log",
    ):
        with suppress(OSError):
            with path.open("a", errors="backslashreplace") as log:
                log.write(f"--- {time.ctime()}: {ended.message}\n{output}\n")
            return replace(ended, message=_with_advice(ended.message, f"the details are in {path}"))
        with suppress(OSError):
            if not path.stat().st_size:
                path.unlink()
    return ended


def _until_closed(pipe: IO[bytes] | None) -> Iterator[bytes]:
    if pipe:
        with pipe:
            yield from pipe


class _Supervisor:
    def __init__(self, job: Job, folder: RunFolder, emit: Emit) -> None:
        self.job, self.folder, self.emit = job, folder, emit
        self.outcome: Ended | None = None
        self.started: Started | None = None
        self.saved = job.action != "run"
        self._output: list[str] = []
        self._last_sign = time.monotonic()
        self._log, self._time = EventLog(folder.events), 0.0
        self._signals: list[int] = []
        self._written: list[tuple[int, int]] = []
        self.was_asked_to_stop = self._gave_up = False

    @contextmanager
    def _catching_signals(self) -> Iterator[None]:
        previous = {}
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                previous[number] = signal.signal(number, lambda n, _: self._signals.append(n))
            # A dropped connection does not end the work.
            previous[signal.SIGHUP] = signal.signal(signal.SIGHUP, lambda *_: None)
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _collect(self, process: subprocess.Popen[bytes]) -> None:
        for raw in _until_closed(process.stdout):
            line = raw.decode(errors="replace").rstrip()
            event = decode(line.partition(OUTCOME_MARK)[2])
            if isinstance(event, Ended):
                self.outcome = self.outcome or event
            elif line.strip("=- "):
                self._output.append(line)
                del self._output[1000:-1000]

    def _relay(self) -> None:
        for event in self._log.read():
            self._time = max(event.time, self._time)
            self._last_sign = time.monotonic()
            self.started = event if isinstance(event, Started) else self.started
            self.saved |= isinstance(event, Checkpointed)
            self.emit(event)

    def _is_stuck(self) -> bool:
        """Whether a stop request would go unanswered."""
        with suppress(OSError):
            files = (path.stat() for path in self.folder.temporaries())
            if (written := [(file.st_size, file.st_mtime_ns) for file in files]) != self._written:
                self._written, self._last_sign = written, time.monotonic()
        patience = _STOP_PATIENCE + sum(size for size, _ in self._written) / _SLOWEST_SYNC
        return time.monotonic() - self._last_sign > (patience if self.started else 2)

    def _ask_to_stop(self, process: subprocess.Popen[bytes]) -> None:
        self._last_sign = time.monotonic()
        if self._signals:
            self.emit(Notice("stopping after a checkpoint", time=self._time))
            try:
                self.folder.request_stop()
            except OSError:
                process.terminate()

    def _watch(self, process: subprocess.Popen[bytes], command: str) -> None:
        began, beat, asked, shown = time.monotonic(), 0.0, False, -1
        while process.poll() is None and self._signals.count(signal.SIGINT) < 2:
            beating = time.monotonic() > beat + HEARTBEAT_SECONDS
            if beating:
                beat = time.monotonic()
                self.folder.beat()
            if not asked and (self._signals or (beating and self.folder.stop_requested())):
                asked = True
                self._ask_to_stop(process)
            if asked and self._is_stuck():
                self._gave_up = self.started is not None
                return
            if not self.started and time.monotonic() > began + _SLOW_START_SECONDS:
                waiting = [f"the ranks have not started yet; still waiting for {command}"]
                news = waiting * (shown < 0) + self._output[max(shown, 0) :]
                shown = max(shown, 0) + len(news) - (shown < 0)
                for line in news[:20]:
                    self.folder.log(Notice(line, "warning"))
            self._relay()
            time.sleep(0.03)

    def _kill_leftovers(self, process: subprocess.Popen[bytes]) -> None:
        """End the launcher and the ranks, which have their own sessions and are found by token."""
        with suppress(OSError, subprocess.TimeoutExpired):
            process.terminate()  # lets it end the ranks on other nodes
            process.wait(1)
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        ranks = [
            other
            for other in psutil.process_iter(["cmdline"])
            if {_WORKER, self.folder.token} <= set(other.info["cmdline"] or ())
        ]
        for other in ranks:
            with suppress(psutil.Error):
                other.kill()
        process.wait()

    def _unexplained(self, code: int) -> Ended:
        job = slurm_queue.own_job()  # Slurm ends one that has lost a node by the usual signal
        if job and _LOST_NODE.search(" ".join([*self._output, slurm_queue.last_state(job)])):
            return Ended("failed", "a node of the job was lost", 1)
        if self._gave_up:
            text = "the ranks did not answer the stop and were killed, with no new checkpoint"
            return Ended("stopped", text, 1)
        if self.was_asked_to_stop:
            return Ended("stopped", "stopped on request", 1)
        killed = launcher.was_killed(code, self._output)
        cause = (
            "was killed (signal 9), perhaps for lack of memory"
            if killed
            else f"exited with code {code}"
        )
        output = (
            "" if killed else "".join(f"\n  {line}" for line in launcher.cause_in(self._output))
        )
        cause += "" if self.started else " before the run began"
        cause += f", under {limits}" if (limits := machine.limits_in_force()) else ""
        return Ended("failed", f"a rank or its launcher {cause}{output}", 1)

    def _launch(self, command: list[str], prefix: list[str], environment: dict[str, str]) -> int:
        self._output.clear()
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=environment,
                start_new_session=True,
            )
        except OSError as error:
            self.outcome = Ended("failed", f"cannot start {command[0]}: {error.strerror}", 1)
            return 1
        reader = threading.Thread(target=self._collect, args=(process,), daemon=True)
        reader.start()
        try:
            self._watch(process, shlex.join(prefix or command[:1]))
        finally:
            if process.poll() != 0:
                self._kill_leftovers(process)
        reader.join(5)
        self._relay()
        return process.returncode

    def _failed_in_mpi_init(self) -> bool:
        settled = self.started or self.outcome or self._signals or self.folder.stop_requested()
        return not settled and any("MPI_Init" in line for line in self._output)

    def run(self) -> Ended:
        ranks = self.job.launch.ranks or 1
        custom = launcher.custom_launcher(self.job.launch.launcher)
        prefix, session = launcher.launch_prefix(ranks, custom), self.folder.session.absolute()
        command = prefix + launcher.python_command(
            _WORKER, str(session), self.folder.token, str(ranks)
        )
        self._relay()
        with self._catching_signals():
            for _ in range(_LAUNCHES):
                code = self._launch(command, prefix, launcher.rank_environment(ranks, custom))
                if not self._failed_in_mpi_init():
                    break
        self._log.close()
        self.was_asked_to_stop = bool(self._signals) or self.folder.stop_requested()
        ended = self.outcome or self._unexplained(code)
        if ended.status == "stopped" and signal.SIGUSR1 in self._signals and slurm_queue.own_job():
            ended = replace(ended, message=f"{ended.message}, as the job's time limit is near")
        crashed = self.outcome is None or any(_TRACEBACK in line for line in self._output)
        if ended.status == "failed" and crashed and self._output:
            ended = _with_log(ended, self.folder.session, "\n".join(self._output))
        over = time.monotonic()
        while not (
            seen := once_visible(ended, self.started, self.folder.session, time.monotonic() - over)
        ):
            time.sleep(0.5)
        moved = self.folder.session.absolute() != session
        moved_to = str(self.folder.session) if moved else ""
        return replace(seen, time=max(seen.time, self._time), moved_to=moved_to)


def supervise(job: Job, folder: RunFolder, emit: Emit, watched: bool = True) -> Ended:
    """Run a claimed job to its end.

    The folder stays after a kill or a very early stop, as its job may be all there is to resume
    from, and after a failure that nobody `watched`, to tell the cause.
    """
    supervisor = _Supervisor(job, folder.anchored(), emit)
    try:
        ended = supervisor.run()
    except Exception as error:
        if watched:
            folder.remove()
            raise
        failure = Ended("failed", f"the supervisor failed: {type(error).__name__}: {error}", 1)
        ended = _with_log(failure, job.path, traceback.format_exc())
    except BaseException:
        folder.remove()
        raise
    finally:
        folder.remove_temporaries(folder.token)
    killed = supervisor.outcome is None and job.action != "extrapolate"
    command = "check" if job.action == "check" else "resume"
    if killed or (job.action != "extrapolate" and ended.status == "stopped"):
        ended = replace(
            ended, message=_with_advice(ended.message, f"`kbetui {command}` continues it")
        )
    if folder.is_mine():
        folder.log(ended)
    unsaved = ended.status == "stopped" and not supervisor.saved
    if killed or unsaved or (ended.status == "failed" and not watched):
        folder.hand_over(os.getpid(), ENDED)
    else:
        folder.remove()
    emit(ended)
    if ended.status == "complete" and supervisor.was_asked_to_stop:  # so nothing may follow it
        text = f"stopped on request, when {job.path} was complete already"
        return replace(ended, status="stopped", message=text, exit_code=1)
    return ended


def run_here(job: Job, emit: Emit) -> Ended:
    return supervise(job, RunFolder.claim(job), emit, watched=not slurm_queue.own_job())


def run_detached(job: Job) -> Follower:
    """Start a supervisor that outlives this process and its terminal."""
    folder = RunFolder.claim(job)
    follower = Follower(job.path)
    process = launcher.start_detached(__name__, str(job.path.absolute()), folder.token)
    folder.hand_over(process.pid, RUNNING, slurm_queue.own_job())
    threading.Thread(target=process.wait, daemon=True).start()  # leaves no zombie
    return follower


if __name__ == "__main__":
    claimed = RunFolder(Path(sys.argv[1]), sys.argv[2])
    supervise(claimed.job(), claimed, lambda _: None, watched=False)
