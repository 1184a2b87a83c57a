"""Compiling the solver's kernels in the background, while the user fills in a form."""

import atexit
import os
import subprocess
import sys

from kbesolver import Hopping, Interaction, Lattice, System
from kbesolver.methods import Settings, method_for
from kbesolver.parallel import SingleRank
from kbesolver.snapshot import LEAF, SINGLE_PRECISION_FROM
from kbetui.config.problem import compression_for, method_of, solver_points
from kbetui.config.schema import Config
from kbetui.jobs import launcher

_POINTS = 4 * LEAF  # by which a solve has used all its kernels
_LOWEST_PRIORITY = 19


class Warmer:
    """It runs one process at a time, and none twice for the same kernels."""

    def __init__(self) -> None:
        self._tried: set[tuple[int, float]] = set()
        self.process: subprocess.Popen[bytes] | None = None

    def prepare(self, config: Config) -> None:
        method, compression = method_of(config), compression_for(config, solver_points(config))
        # Kernels differ by the parity of the orbitals, and by the precision of the history.
        like = SINGLE_PRECISION_FROM / (10 if compression < SINGLE_PRECISION_FROM else 1)
        kernels = 2 - method.system.orbitals % 2, like if compression else 0.0
        is_busy = self.process and self.process.poll() is None
        if "compression" in method.settings and kernels not in self._tried and not is_busy:
            self._tried.add(kernels)
            self.process = launcher.start_detached(__name__, *map(str, kernels))
            atexit.register(self.process.kill)


def _compile(orbitals: int, compression: float) -> None:
    chain = Lattice((3,), [0.1, -0.2][:orbitals], [Hopping(0, orbitals - 1, (1,), -1)], spin=2)
    if (method := method_for(System(chain, Interaction(1)))).needs_compiling(compression):
        solver = method.stepper(Settings(0.1, compression, None), _POINTS, SingleRank())
        solver.begin()
        while solver.points < _POINTS:
            solver.step()


if __name__ == "__main__":
    os.nice(_LOWEST_PRIORITY)
    _compile(int(sys.argv[1]), float(sys.argv[2]))
