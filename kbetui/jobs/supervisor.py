"""The process that owns a run: it starts the ranks, keeps the heartbeat and names the outcome.

The ranks report how they ended on their standard output, which works on a full disk too.
"""

from __future__ import annotations

import os
import secrets
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import psutil

from kbetui.events import Emit, Ended, Notice, Stepped, decode
from kbetui.jobs import launcher, slurm_queue
from kbetui.jobs.folder import ENDED, HEARTBEAT_SECONDS, RUNNING, RunFolder
from kbetui.jobs.follower import EventLog, Follower
from kbetui.jobs.job import OUTCOME_MARK, STOP_SIGNALS, Job

_WORKER = "kbetui.worker"
_TRACEBACK = "Traceback (most recent call last)"


def _with_log(ended: Ended, session: Path, output: str) -> Ended:
    """Add `output` to FILE.log, or on a full disk to a temporary file, and name that."""
    for path in (
        session.with_name(f"{session.name}.log"),
        Path(tempfile.gettempdir()) / f"kbetui-{secrets.token_hex(6)}.log",
    ):
        with suppress(OSError):
            with path.open("a", errors="backslashreplace") as log:
                log.write(f"--- {time.ctime()}: {ended.message}\n{output}\n")
            return replace(ended, message=f"{ended.message}; the details are in {path}")
    return ended


class _Supervisor:
    def __init__(self, job: Job, folder: RunFolder, emit: Emit) -> None:
        self.job, self.folder, self.emit = job, folder, emit
        self.outcome: Ended | None = None
        self.has_stepped = False
        self._output: deque[str] = deque(maxlen=2000)
        self._log, self._time = EventLog(folder.events), 0.0
        self._signals: list[int] = []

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
        for raw in process.stdout or ():
            line = raw.decode(errors="replace").rstrip()
            event = decode(line.partition(OUTCOME_MARK)[2])
            if isinstance(event, Ended):
                self.outcome = self.outcome or event
            elif line.strip("=- "):
                self._output.append(line)

    def _relay(self) -> None:
        for event in self._log.read():
            self._time = max(event.time, self._time)
            self.has_stepped |= isinstance(event, Stepped)
            self.emit(event)

    def _watch(self, process: subprocess.Popen[bytes]) -> None:
        beat, asked = 0.0, False
        while process.poll() is None and self._signals.count(signal.SIGINT) < 2:
            if self._signals and not asked:
                asked = True
                self.emit(Notice("stopping after a checkpoint", time=self._time))
                try:
                    self.folder.request_stop()
                except OSError:
                    process.terminate()
            if time.monotonic() > beat + HEARTBEAT_SECONDS:
                beat = time.monotonic()
                self.folder.beat()
            self._relay()
            time.sleep(0.03)

    def _kill_leftovers(self, process: subprocess.Popen[bytes]) -> None:
        """Launchers put ranks in sessions of their own, so they are found by their token."""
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
        if self._signals or self.folder.stop_requested():
            return Ended("stopped", "stopped on request", 1)
        killed = code in (-9, 9, 137) or any("signal 9" in line for line in self._output)
        cause = (
            "was killed (signal 9), perhaps for lack of memory"
            if killed
            else f"exited with code {code}"
        )
        output = "" if killed else "".join(f"\n  {line}" for line in list(self._output)[-8:])
        return Ended("failed", f"a rank or its launcher {cause}{output}", 1)

    def run(self) -> Ended:
        ranks = self.job.launch.ranks or 1
        command = launcher.launch_prefix(ranks, launcher.custom_launcher(self.job.launch.launcher))
        command += launcher.python_command(
            _WORKER, str(self.job.path.absolute()), self.folder.token
        )
        self._relay()
        with self._catching_signals():
            try:
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.STDOUT,
                    env=launcher.rank_environment(ranks),
                    start_new_session=True,
                )
            except OSError as error:
                self.outcome = Ended("failed", f"cannot start {command[0]}: {error.strerror}", 1)
                return self.outcome
            reader = threading.Thread(target=self._collect, args=(process,), daemon=True)
            reader.start()
            try:
                self._watch(process)
            finally:
                if process.poll() != 0:
                    self._kill_leftovers(process)
            reader.join(5)
            self._relay()
        self._log.close()
        ended = self.outcome or self._unexplained(process.returncode)
        crashed = self.outcome is None or any(_TRACEBACK in line for line in self._output)
        if ended.status == "failed" and crashed and self._output:
            ended = _with_log(ended, self.job.path, "\n".join(self._output))
        return replace(ended, time=max(ended.time, self._time))


def supervise(job: Job, folder: RunFolder, emit: Emit, watched: bool = True) -> Ended:
    """Run a claimed job to its end.

    The folder stays after a kill, as its job may be all there is to resume from, and after a
    failure that nobody `watched`, to tell the cause.
    """
    supervisor = _Supervisor(job, folder, emit)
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
        folder.draft.unlink(missing_ok=True)
    killed = supervisor.outcome is None and supervisor.has_stepped
    if job.action != "extrapolate" and (
        killed or (ended.status == "stopped" and job.path.exists())
    ):
        ended = replace(ended, message=f"{ended.message}; `kbetui resume` continues it")
    if folder.is_mine():
        folder.log(ended)
    if killed or (ended.status == "failed" and not watched):
        folder.hand_over(os.getpid(), ENDED)
    else:
        folder.remove()
    emit(ended)
    return ended


def run_here(job: Job, emit: Emit) -> Ended:
    return supervise(job, RunFolder.claim(job), emit, watched=not slurm_queue.own_job())


def run_detached(job: Job) -> Follower:
    """Start a supervisor that outlives this process and its terminal."""
    folder = RunFolder.claim(job)
    follower = Follower(job.path)
    command = launcher.python_command(__name__, str(job.path.absolute()), folder.token)
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(
        command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True
    )
    folder.hand_over(process.pid, RUNNING, slurm_queue.own_job())
    threading.Thread(target=process.wait, daemon=True).start()  # leaves no zombie
    return follower


if __name__ == "__main__":
    claimed = RunFolder(Path(sys.argv[1]), sys.argv[2])
    supervise(claimed.job(), claimed, lambda _: None, watched=False)
