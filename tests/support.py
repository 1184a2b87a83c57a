"""Helpers that several test modules share."""

import io
import json
import os
import subprocess
import sys
import textwrap
import time
from contextlib import redirect_stdout, suppress
from pathlib import Path

import numpy as np
import psutil

import in_process
import kbetui
from kbetui.charts.catalogue import find_chart
from kbetui.charts.selection import Selection
from kbetui.cli.main import main
from kbetui.config.problem import step_of
from kbetui.events import Notice, decode
from kbetui.jobs.folder import RunFolder
from kbetui.studies.compare import build_chart

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
COMMAND = [sys.executable, "-m", "kbetui"]
OPEN_MPI = {
    "MPI4PY_LIBMPI": "libmpi.so.40",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}
SMALL = {
    "model.nk": 6,
    "model.U": 1.5,
    "pulse.intensity": 1.5,
    "solver.t_max": 12,
    "extrapolation.t_max": 30,
}
TINY = {"model.nk": 4, "solver.t_max": 3, "extrapolation.method": "none"}
# Far longer than any test waits.
ENDLESS = {"model.nk": 8, "solver.t_max": 3000, "extrapolation.method": "none"}


def pumped_chain(center, **changes):
    """Doped, with no mirror symmetry, and with phonons, which break the energy law."""
    pulse = {"shape": "gaussian", "amplitude": 0.8, "center": center, "width": 1, "frequency": 3}
    hopping = {"a": 0, "b": 0, "value": -1, "cell": [1]}
    return {
        "lattice": {"grid": [5], "shift": [0.2], "orbitals": 1, "spin": 2, "hoppings": [hopping]},
        "interaction.U": 1.7,
        "start": {"state": "thermal", "beta": 3, "filling": 0.4},
        "drive": [{"coupling": "peierls", "direction": [1], **pulse}],
        "bath": [{"kind": "phonon", "coupling": 0.4, "frequency": 0.7}],
        "extrapolation.method": "none",
        **changes,
    }


def sets(values):
    return [f"--set={key}={value}" for key, value in values.items()]


def make_session(path, values, ranks=1):
    kbetui.run(values, output=path, ranks=ranks, on_event=lambda _: None).close()
    return Path(path)


def cli(*arguments, code=0, **options):
    """In a process of its own if `options` for one are given, or the test's marker asks."""
    words = list(map(str, arguments))
    if in_process.enabled and not options:
        done = in_process.command_line(words)
    else:
        done = subprocess.run(
            [*COMMAND, *words], capture_output=True, text=True, timeout=240, **options
        )
    assert "Traceback" not in done.stdout + done.stderr, done.stdout + done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done


def start(*arguments, **options):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def planted(code):
    """An environment in which every rank first runs this code."""
    Path("sitecustomize.py").write_text(
        f"import sys\nif 'kbetui.worker' in sys.orig_argv:\n{textwrap.indent(code, '    ')}\n"
    )
    return os.environ | {"PYTHONPATH": str(Path.cwd())}


def ranks_of(path):
    return [p for p in processes_of(path) if "python" in Path(p.info["cmdline"][0]).name]


def info(path):
    with redirect_stdout(io.StringIO()) as out:
        assert main(["info", str(path), "--json"]) == 0
    return json.loads(out.getvalue())


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


def chart_of(name, sessions, *places):
    selection = Selection.first(sessions[0]).with_values(sessions[0], places)
    return build_chart(find_chart(name, sessions), sessions, selection)


def notices(session):
    return " ".join(event.text for event in session.events if isinstance(event, Notice))


def logged(path, kind):
    try:
        lines = RunFolder(Path(path)).events.read_text().splitlines()
    except OSError:
        return []
    return [event for event in map(decode, lines) if isinstance(event, kind)]


def processes_of(path):
    """The launcher and the ranks that work on this session."""
    wanted = {"kbetui.worker", str(Path(path).absolute())}
    return [p for p in psutil.process_iter(["cmdline"]) if wanted <= set(p.info["cmdline"] or ())]


def kill_all(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):  # the death of one ends the others
            process.kill()


def triangle(session, kind=0, points=None):
    """B(t', l) at all stored k, zero past the window."""
    indices = np.arange(points or session.points)
    lines = np.stack(
        [session.extended.lines(kind, k, indices, indices) for k in range(session.grid.distinct)]
    )
    return lines * (indices[:, None] + indices < len(indices))[..., None, None]


def difference(first, second):
    with kbetui.open_session(first) as a, kbetui.open_session(second) as b:
        assert a.points == b.points
        return max(np.abs(triangle(a, kind) - triangle(b, kind)).max() for kind in (0, 1))


def finer_solve(config, t_max, path="finer.h5", compression=0):
    """By default dense, and at a third of the step, to stand for the exact solution."""
    solver = {"dt": step_of(config) / 3, "t_max": t_max, "compression": compression}
    solver |= {"background": False, "checks": []}
    return make_session(path, config.updated({"solver": solver, "extrapolation.method": "none"}))


def row_errors(path, finer, fit=None):
    """The squared error and the squared norm of G in each row, as (2, t)."""
    sums = 0
    with kbetui.open_session(path, fit) as s, kbetui.open_session(finer) as truth:
        indices = np.arange(s.points)
        rows = (indices[:, None] + indices).ravel()
        for kind, k in np.ndindex(s.grid.kinds, s.grid.distinct):
            exact = truth.extended.lines(kind, k, 3 * indices, 3 * indices)
            both = np.array([s.extended.lines(kind, k, indices, indices) - exact, exact])
            squares = s.grid.multiplicity[k] * (np.abs(both) ** 2).sum(axis=(3, 4))
            sums += np.array([np.bincount(rows, one.ravel())[: s.points] for one in squares])
    return sums


def true_error(path, finer, rows=slice(None), fit=None):
    error, norm = row_errors(path, finer, fit)[:, rows].sum(axis=1)
    return np.sqrt(error / norm)


def free_green(energies, density, times):
    """G^< and G^> of independent levels, as (t, t', n, n)."""
    turn = np.exp(-1j * np.outer(times, energies))
    frame = turn[:, None, :, None] * turn.conj()[None, :, None, :]
    return 1j * frame * density, 1j * frame * (density - np.eye(len(energies)))
