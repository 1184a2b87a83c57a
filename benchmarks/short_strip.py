"""A step with a short memory, against this machine's limit: python benchmarks/short_strip.py.

The limit is the time that one core takes to read as many bytes as a step must: the histories, and
the 26 rows that the scheme keeps of G, its rates and S.
"""

import time

import numpy as np

from kbesolver import Memory
from kbesolver.calibration import DEFAULT_COMPRESSION
from kbesolver.snapshot import LEAF
from kbesolver.solver import Solver
from kbetui.common.wording import text_table
from kbetui.config.problem import step_of, system_of
from kbetui.config.schema import Config
from long_models import MODELS

MEMORY, SETTLED, POINTS = 256, 768, 1280
CASES = {"medium": {}} | {
    name: MODELS[name] for name in ("prethermal", "dc_field", "cooling_square", "excitonic")
}


def reading_time(size):
    values, times = np.ones(size // 8), []
    for _ in range(20):
        began = time.perf_counter()
        values @ values
        times.append(time.perf_counter() - began)
    return np.median(times)


def measure(name, tables):
    config = Config().updated(tables)
    system, dt = system_of(config), step_of(config)
    solver = Solver(system, None, dt, POINTS, DEFAULT_COMPRESSION, memory=Memory(MEMORY * dt))
    solver.begin()
    spent, sizes = {"plain": 0.0, "compressing": 0.0, "cutting": 0.0}, []
    while solver.points < POINTS:
        cuts, began = len(solver.cuts), time.perf_counter()
        solver.step()
        seconds = time.perf_counter() - began
        if solver.points > SETTLED:
            usual = "plain" if solver.points % LEAF else "compressing"
            spent["cutting" if len(solver.cuts) > cuts else usual] += seconds
            sizes.append(solver.saved_bytes - solver.forgotten_bytes)
    step, limit = sum(spent.values()) / len(sizes), reading_time(int(np.mean(sizes)))
    shares = (f"{spent[part] / sum(spent.values()):.0%}" for part in ("compressing", "cutting"))
    figures = f"{1e3 * step:.2f}", f"{1e3 * limit:.3f}", f"{step / limit:.0f}"
    return [name, str(system.kspace.distinct), *figures, *shares]


if __name__ == "__main__":
    header = ["model", "k", "step, ms", "limit, ms", "ratio", "compressing", "cutting"]
    print(text_table(header, [measure(name, tables) for name, tables in CASES.items()]))
