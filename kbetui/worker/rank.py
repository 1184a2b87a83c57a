"""What a rank does from its start to its exit, and how it tells the outcome."""

import os
import socket
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from kbesolver import DivergenceError, EquilibriumError, use_threads
from kbesolver.parallel import Communicator, SingleRank
from kbetui.config.schema import Config
from kbetui.errors import InputError, KbetuiError, causes_of
from kbetui.events import Ended, Event, Notice, Started, encode
from kbetui.jobs import launcher
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import OUTCOME_MARK, Job
from kbetui.storage.layout import COMPLETE, Status
from kbetui.worker.reporter import Reporter, Stopped
from kbetui.worker.stages import Stages
from kbetui.worker.writer import SessionWriter

_LAUNCHER_PATIENCE = 10  # seconds; a killed rank is reported only once its memory is freed


def _tell_supervisor(text: str) -> None:
    """Print in one write, so that the lines of ranks that fail together stay apart."""
    with suppress(OSError):
        os.write(1, f"\n{text}\n".encode(errors="backslashreplace"))


def _leave(ended: Ended, comm: Communicator, together: bool) -> NoReturn:
    """Exits without the interpreter's clean-up, in which HDF5 can crash after a failed write."""
    if comm.rank == 0 or not together:
        _tell_supervisor(OUTCOME_MARK + encode(ended))
    if "mpi4py.MPI" in sys.modules:
        if comm.size > 1 and not together:
            time.sleep(0.2)  # lets the launcher pass the outcome on
            sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(1)  # or the other ranks would wait for ever
        sys.modules["mpi4py.MPI"].Finalize()
    os._exit(0 if together else 1)


@contextmanager
def _waiting_after_mpi_errors() -> Iterator[None]:
    """Wait after an MPI error, so that the launcher can name the rank that was killed."""
    try:
        yield
    except Exception as error:
        # MPI's error is a RuntimeError like HDF5's, so it may lie behind a failure to write.
        mpi = sys.modules.get("mpi4py.MPI")
        cause = next((e for e in causes_of(error) if mpi and isinstance(e, mpi.Exception)), None)
        if not (mpi and cause):
            raise
        _tell_supervisor("".join(traceback.format_exception(cause)))
        time.sleep(_LAUNCHER_PATIENCE)
        raise KbetuiError(f"MPI failed on rank {mpi.COMM_WORLD.rank}: {cause}") from None


def _require_same_run(job: Job, saved: Config) -> None:
    """Refuse a session file that was replaced while the job waited."""
    if name := saved.physics_difference(job.config):
        raise InputError(f"{job.base} has changed since this job was planned: its {name} differs")


def _work(folder: RunFolder, comm: Communicator) -> None:
    job: Job = comm.bcast(None if comm.rank else folder.anchored().job())
    use_threads(job.launch.threads)
    reporter, writer = Reporter(folder, comm), SessionWriter(job, folder, comm)
    status: Status = COMPLETE
    if job.base is not None:
        run, saved = writer.ask(lambda base: (base.run_config, base.status), (job.config, status))
        _require_same_run(job, run)
        if job.action == "resume":
            writer.take_in_increments()
        events: list[Event] = writer.ask(lambda base: base.events(), [])
        job = replace(job, config=replace(job.config, chosen_dt=run.chosen_dt, mirrors=run.mirrors))
        reporter.continue_after([event for event in events if not isinstance(event, Ended)])
        if job.action in ("extrapolate", "check"):
            writer.run, status = run, saved
    library = launcher.loaded_mpi_library() if comm.size > 1 else ""
    reporter.emit(Started(comm.size, library, job.identity, socket.gethostname()))
    for warning in job.warnings:
        reporter.emit(Notice(warning, "warning"))
    Stages(job, writer, reporter).run(status)


def main(session: str, token: str, ranks: str) -> NoReturn:
    comm: Communicator = SingleRank()
    try:
        if int(ranks) != 1:
            from mpi4py import MPI
            from mpi4py.util import pkl5  # sends arrays of any size, without a copy

            comm = pkl5.Intracomm(MPI.COMM_WORLD)
            MPI.COMM_WORLD.Barrier()
            launcher.unlink_shared_memory()
        if comm.size != int(ranks):
            raise KbetuiError(launcher.size_mismatch(comm.size, int(ranks)))
        with _waiting_after_mpi_errors():
            _work(RunFolder(Path(session), token), comm)
    except Stopped as stop:
        _leave(Ended("stopped", str(stop), 1), comm, stop.together)
    except DivergenceError as error:
        advice = f"{'raise' if error.setting == 'memory' else 'lower'} solver.{error.setting}"
        _leave(Ended("failed", f"{error}; {advice}", 1), comm, together=False)
    except EquilibriumError as error:
        advice = "lower start.beta or the interaction, or try another self-energy"
        _leave(Ended("failed", f"{error}; {advice}", 1), comm, together=False)
    except KbetuiError as error:
        _leave(Ended("failed", error.describe(), error.exit_code), comm, together=False)
    except Exception as error:
        _tell_supervisor(traceback.format_exc())  # which keeps it in a log
        cause = f"failed: {type(error).__name__}: {error}"
        cause = "ran out of memory" if isinstance(error, MemoryError) else cause
        _leave(Ended("failed", f"rank {comm.rank} {cause}", 1), comm, together=False)
    _leave(Ended("complete"), comm, together=True)
