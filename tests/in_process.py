"""Jobs of one rank, and the command line, without the second that a new interpreter takes.

All else is as in a real run: planning, the run's folder, the supervisor and the rank's own code.
Only the events arrive after the job, and a job has one rank unless it asks for more. A test that
is about the processes has the marker `processes`, or `slow`, and then gets real ones.
"""

import io
import subprocess
import threading
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from unittest.mock import patch

import h5py

from kbetui.cli.main import main
from kbetui.jobs import machine, supervisor

enabled = True
_launch_processes = supervisor._Supervisor._launch
_default_ranks = machine.default_ranks


class _Exit(BaseException):
    """In place of the rank's `os._exit`."""


def _open_files():
    return {file.id: file for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)}


@contextmanager
def _closing_new_files():
    """A rank leaves that to its exit. HDF5 would not open one of them for writing."""
    before = _open_files()
    try:
        yield
    finally:
        for number, file in _open_files().items():
            if number not in before:
                h5py.File(file).close()


def _launch(self, command, prefix, environment):
    # A rank sets signal handlers, which only the main thread may. The supervisor restores ours.
    if prefix or not enabled or threading.current_thread() is not threading.main_thread():
        return _launch_processes(self, command, prefix, environment)
    from kbetui.worker import rank

    def leave(ended, *_, **__):
        self.outcome = ended
        raise _Exit

    def tell(text):
        self._output.extend(text.splitlines())

    exiting = patch.multiple(rank, _leave=leave, _tell_supervisor=tell)
    with exiting, _closing_new_files(), suppress(_Exit):
        rank.main(*command[-3:])
    self._relay()
    assert not self._output, "\n".join(self._output)  # the traceback of a crash
    return self.outcome.exit_code


def install():
    supervisor._Supervisor._launch = _launch
    machine.default_ranks = lambda: 1 if enabled else _default_ranks()


def command_line(arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            code = main(arguments)
        except SystemExit as refusal:  # argparse's
            code = refusal.code
    return subprocess.CompletedProcess(arguments, code, out.getvalue(), err.getvalue())
