"""The program that each rank runs: python -m kbetui.worker SESSION TOKEN."""

from __future__ import annotations

import os
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from kbesolver import DivergenceError
from kbesolver.parallel import Communicator, SingleRank
from kbetui.errors import KbetuiError
from kbetui.events import Ended, Notice, Started, encode
from kbetui.jobs import launcher
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import OUTCOME_MARK
from kbetui.storage.layout import COMPLETE, Status
from kbetui.storage.reader import SessionFile, reading
from kbetui.worker.reporter import Reporter, Stopped
from kbetui.worker.stages import Stages
from kbetui.worker.writer import SessionWriter


def _tell_supervisor(text: str) -> None:
    """In one write, or the lines of ranks that fail together run into each other."""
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


def _work(folder: RunFolder, comm: Communicator) -> None:
    job, reporter = folder.job(), Reporter(folder, comm)
    if comm.size != job.launch.ranks:
        raise KbetuiError(launcher.size_mismatch(comm.size, job.launch.ranks or 1))
    run = job.config
    status: Status = COMPLETE
    if job.base is not None:
        with SessionFile(job.base) as base, reading(job.base):
            reporter.continue_after([e for e in base.events() if not isinstance(e, Ended)])
            if job.action == "extrapolate":
                run, status = base.run_config, base.status
    library = launcher.loaded_mpi_library() if comm.size > 1 else ""
    reporter.emit(Started(comm.size, library))
    for warning in job.warnings:
        reporter.emit(Notice(warning, "warning"))
    Stages(job, SessionWriter(job, run, folder, comm), reporter).run(status)


def main(session: str, token: str) -> NoReturn:
    folder = RunFolder(Path(session), token)
    comm: Communicator = SingleRank()
    try:
        if folder.job().launch.ranks != 1:
            from mpi4py import MPI

            comm = MPI.COMM_WORLD
        _work(folder, comm)
    except Stopped as stop:
        _leave(Ended("stopped", str(stop), 1), comm, stop.together)
    except DivergenceError as error:
        _leave(Ended("failed", f"{error}; lower solver.dt", 1), comm, together=False)
    except KbetuiError as error:
        _leave(Ended("failed", error.describe(), error.exit_code), comm, together=False)
    except Exception as error:
        _tell_supervisor(traceback.format_exc())  # which keeps it in a log
        cause = f"failed: {type(error).__name__}: {error}"
        cause = "ran out of memory" if isinstance(error, MemoryError) else cause
        _leave(Ended("failed", f"rank {comm.rank} {cause}", 1), comm, together=False)
    _leave(Ended("complete"), comm, together=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
