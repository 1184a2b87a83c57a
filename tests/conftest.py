import gc
import os
import shutil

import pytest
from threadpoolctl import threadpool_limits

import in_process
from kbetui.cli.dispatch import GC_THRESHOLD
from kbetui.cli.main import main
from kbetui.jobs.machine import cap_threads, keep_freed_memory
from support import SMALL, make_session
from warming import warm_up

gc.set_threshold(GC_THRESHOLD)
cap_threads()  # for libraries that load later
threadpool_limits(1)
keep_freed_memory()  # as a rank does
in_process.install()
os.environ["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # tests run side by side, so ranks must not spin


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A hook, as it must come before the fixtures of every scope."""
    in_process.enabled = not any(map(item.get_closest_marker, ("processes", "slow")))


@pytest.fixture(scope="session", autouse=True)
def kernels(tmp_path_factory):
    """A lone process compiles each kernel when it needs it, and no other does."""
    if "PYTEST_XDIST_WORKER" in os.environ:
        warm_up(tmp_path_factory.getbasetemp().parent)
    gc.collect()
    gc.freeze()  # or each full collection walks through all modules, tests and kernels


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
    for name in (
        "NO_COLOR",
        "KBETUI_LAUNCHER",
        "KBETUI_ASCII",
        "SLURM_JOB_ID",
        "SLURM_NTASKS",
        "SLURM_TASKS_PER_NODE",
    ):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def fitted_file(tmp_path_factory):
    """A small run with a reference and scans. Tests must not change it."""
    path = tmp_path_factory.mktemp("sessions") / "fitted.h5"
    return make_session(
        path, {**SMALL, "extrapolation.reference": True, "extrapolation.scan": True}
    )


@pytest.fixture
def own_copy(fitted_file, tmp_path):
    (tmp_path / "sessions").mkdir()
    return shutil.copy(fitted_file, tmp_path / "sessions" / "copy.h5")


@pytest.fixture
def run(capsys):
    """The command line, in this process."""

    def call(*arguments, code=0):
        assert main(list(map(str, arguments))) == code, capsys.readouterr()
        return "".join(capsys.readouterr())

    return call
