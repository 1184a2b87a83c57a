"""Running kbetui as a user does, and measuring the whole process tree and the error of G."""

import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import psutil

_LINES = 60  # of fixed t', that an error is taken over


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory: float  # the peak of all processes' resident sets together, in bytes


def kbetui(*arguments, **settings):
    """Run the command. Keyword arguments are config keys, with __ for the dot."""
    assignments = [f"--set={key.replace('__', '.')}={value}" for key, value in settings.items()]
    command = [sys.executable, "-m", "kbetui", *map(str, arguments), *assignments]
    began, peak, sampled = time.perf_counter(), 0, 0.0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        if time.perf_counter() > sampled + 0.2:
            sampled = time.perf_counter()
            with suppress(psutil.Error):
                tree = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in tree))
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"failed: {' '.join(command)}")
    return Cost(time.perf_counter() - began, peak)


def squared_errors(session, truth):
    """G's squared errors and norms, as (2, kind). The truth's step divides the session's."""
    stride, grid = round(session.dt / truth.dt), session.grid
    points = min(session.points, (truth.points - 1) // stride + 1)
    lags, starts = np.arange(points), np.arange(0, points, max(points // _LINES, 1))
    inside, sums = starts[:, None] + lags < points, np.zeros((2, grid.kinds))
    for kind, k in np.ndindex(grid.kinds, grid.distinct):
        exact = truth.extended.lines(kind, k, stride * starts, stride * lags)[inside]
        apart = session.extended.lines(kind, k, starts, lags)[inside] - exact
        sums[:, kind] += [grid.multiplicity[k] * np.vdot(x, x).real for x in (apart, exact)]
    return sums


def report(name, value, target=""):
    print(f"{name:<58}{value:<28}{target}", flush=True)
