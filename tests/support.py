"""Helpers that several test modules share."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import kbetui
from kbetui.events import decode
from kbetui.jobs.folder import RunFolder

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
COMMAND = [sys.executable, "-m", "kbetui"]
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


def sets(values):
    return [f"--set={key}={value}" for key, value in values.items()]


def make_session(path, values, ranks=1):
    kbetui.run(values, output=path, ranks=ranks, on_event=lambda _: None).close()
    return Path(path)


def cli(*arguments, code=0, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )
    assert "Traceback" not in done.stdout + done.stderr, done.stdout + done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done


def start(*arguments):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def info(path):
    return json.loads(cli("info", path, "--json").stdout)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return result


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


def free_green(energies, density, times):
    """G^< and G^> of independent levels, as (t, t', n, n)."""
    turn = np.exp(-1j * np.outer(times, energies))
    frame = turn[:, None, :, None] * turn.conj()[None, :, None, :]
    return 1j * frame * density, 1j * frame * (density - np.eye(len(energies)))
