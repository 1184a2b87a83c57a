"""Latency and traffic of the TUI on a real pseudo-terminal: python benchmarks/screens.py."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from kbetui import open_session
from kbetui.charts.catalogue import available
from measure import kbetui, report

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from terminal import Terminal

SIZES = (80, 24), (160, 50)
DOWN = b"\x1b[B"


def redraw_seconds(terminal, keys):
    """The time from a key to the last byte that it causes."""
    began = last = time.perf_counter()
    terminal.send(keys)
    while time.perf_counter() < last + 0.7:
        if terminal.read(0.004):
            last = time.perf_counter()
    return last - began


def latency(path, size):
    with open_session(path) as session:
        kinds = available([session])
    began, times = time.perf_counter(), {}
    with Terminal("view", path, size=size, COLORTERM="truecolor") as terminal:
        terminal.read(30, "└".encode())
        report(f"first chart at {size}", f"{time.perf_counter() - began:.2f} s", "<= 1.5 s")
        terminal.settle()
        times["overview k"] = redraw_seconds(terminal, b"k")
        for kind in kinds:
            keys = {"open": DOWN}
            keys |= {letter: letter.encode() for letter in [*kind.controls[:2], "+"]}
            for name, key in keys.items():
                times[f"{kind.name} {name}"] = redraw_seconds(terminal, key)
    slowest = sorted(times, key=times.get, reverse=True)[:3]
    report(
        f"key to redraw at {size}, median of {len(times)}",
        f"{1e3 * np.median(list(times.values())):.0f} ms",
        "<= 150 ms",
    )
    report("  the slowest", ", ".join(f"{name} {1e3 * times[name]:.0f} ms" for name in slowest))


def traffic(path, size):
    with Terminal(
        "run",
        "--preset=medium",
        "--set=solver.t_max=400",
        "-o",
        path,
        "--force",
        size=size,
        COLORTERM="truecolor",
    ) as terminal:
        terminal.read(60, b"ETA")
        report(f"a live run at {size}", f"{len(terminal.read(10)) / 1e4:.1f} kB/s", "< 20 kB/s")
    kbetui("attach", path, "--stop")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        session = Path(folder) / "strong.h5"
        kbetui("run", "--preset=strong", "--headless", "-o", session)
        for size in SIZES:
            latency(session, size)
            traffic(Path(folder) / "live.h5", size)
