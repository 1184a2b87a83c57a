"""Compiling the kernels once, before test processes and their ranks would all do so at once."""

import fcntl
from contextlib import ExitStack, suppress

from kbesolver import (
    Hopping,
    Interaction,
    Lattice,
    Memory,
    Phonon,
    Start,
    System,
    needs_compiling,
)

# Kernels are compiled for an odd and for an even number of orbitals, and for each kind of history.
ORBITALS = 1, 2
COMPRESSIONS = 0, 1e-5, 1e-7


def solve_with_every_kernel(orbitals):
    from kbesolver.solver import Solver

    hoppings = [Hopping(0, orbitals - 1, (1,), -1)]
    chain = Lattice((3,), [0.1, -0.2][:orbitals], hoppings, spin=2)
    plain = System(chain, Interaction(1))
    screened = System(
        chain,
        Interaction(1, self_energy="gw"),
        Start(beta=1, state="thermal"),
        terms=[Phonon(0.3, 1, dynamic=True)] if orbitals == 1 else [],  # which have one orbital
    )
    # Where a cut may come, short rows are never compressed.
    cases = [
        (plain, 130, tolerance, None if tolerance else Memory(6)) for tolerance in COMPRESSIONS
    ]
    # The two sets have kernels in common, so they do not begin alike.
    cases.insert(0 if orbitals == 2 else len(cases), (screened, 12, 0, None))
    for system, points, compression, memory in cases:
        solver = Solver(system, None, 0.1, points, compression, memory=memory)
        solver.begin()
        while solver.points < points:
            solver.step()


def warm_up(folder):
    """Each set of kernels goes to the first process that is free for it; the others leave it."""
    for orbitals in ORBITALS:
        with ExitStack() as stack, suppress(BlockingIOError):
            lock = stack.enter_context((folder / f"compiling-{orbitals}").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if any(needs_compiling(compression, orbitals) for compression in COMPRESSIONS):
                solve_with_every_kernel(orbitals)
