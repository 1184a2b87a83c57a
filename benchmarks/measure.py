"""Running kbetui as a user does, and measuring the whole process tree."""

import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory: float  # the peak of all processes' resident sets together, in bytes


def kbetui(*arguments, **settings):
    """Keyword arguments are config keys, with __ for the dot."""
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


def report(name, value, target=""):
    print(f"{name:<58}{value:<28}{target}", flush=True)
