"""What a config gives: solved in this process, or read from a session."""

from dataclasses import dataclass, replace

import numpy as np

from kbesolver.methods import Settings, method_for
from kbesolver.parallel import SingleRank
from kbetui.config import problem
from kbetui.config.schema import Config
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.storage.checkpoint import stored_green
from solving import advance, saved

OF_ORBITALS = "occupations", "double_occupancy"
OF_MODES = "displacement", "phonon_number"
OF_CELLS = "energy", "work", "current", "lead_current"
_MOST_KEPT = 12
_kept = {}


@dataclass(frozen=True)
class Result:
    """`values` has G as (kind, k, t, t', n, n) for t >= t', and observables that lead with t.

    Those of the phonons are summed over the modes. `mu` is the one that the Nambu form takes off.
    """

    values: dict
    times: np.ndarray
    system: object
    mu: float = 0.0

    def __getitem__(self, name):
        return self.values[name]

    def changed(self, **values):
        return replace(self, values=self.values | values)

    @property
    def density(self):
        """rho as (t, k, n, n)."""
        return -1j * np.einsum("kttab->tkab", self["green"][0])

    @property
    def number(self):
        """Of the particles in a cell."""
        return self.system.lattice.degeneracy * self["occupations"].sum(axis=1)

    @property
    def potential(self):
        """A and dA/dt, each as (t, direction)."""
        return [fields.potential for fields in self.system.fields(self.times)]

    def gauged(self, angles):
        """With exp(-i angle) on each annihilator, for angles that broadcast to (k, t, n)."""
        green = self["green"]
        phases = np.exp(-1j * np.broadcast_to(angles, green[0, :, :, 0, 0].shape))
        return self.changed(green=np.einsum("kta,xktsab,ksb->xktsab", phases, green, phases.conj()))

    def minus(self, other, but=()):
        """The differences by name. A quantity that has another shape is infinitely far."""
        return {
            name: own - other[name] if own.shape == other[name].shape else np.inf
            for name, own in self.values.items()
            if name not in but
        }


def _result(green, observables, system, mu):
    points = np.arange(green.points)
    lines = np.array(
        [
            [green.lines(kind, k, points, points) for k in range(green.grid.distinct)]
            for kind in (0, 1)
        ]
    )
    later, earlier = np.tril_indices(green.points)
    triangle = np.zeros_like(lines)
    triangle[:, :, later, earlier] = lines[:, :, earlier, later - earlier]
    values = {"green": triangle[:, list(green.grid.unfolding)]}
    values |= {name: np.array(getattr(observables, name)) for name in OF_ORBITALS + OF_CELLS}
    values |= {name: getattr(observables, name).sum(axis=1) for name in OF_MODES}
    return Result(values, green.grid.dt * points, system, mu)


def solve_afresh(mapping, **options):
    """`options` are those of the solver's `System`."""
    config = Config().updated(mapping)
    system, points = problem.system_of(config), problem.solver_points(config)
    system = replace(system, **options) if options else system
    history = problem.compression_for(config, points), problem.memory_for(config, points)
    solver = method_for(system).stepper(
        Settings(problem.step_of(config), *history, problem.states_for(config, points)),
        points,
        SingleRank(),
    )
    solver.begin()
    group = saved(advance(solver))
    with group.file:
        stored = stored_green(group)
        stored.system = lambda: solver.system
        green = ExtendedGreen(stored)
        return _result(green, solver.observables(), system, solver.system.start.mu)


def solve(mapping):
    """Most laws ask for the same solve, so the latest are kept."""
    key = repr(mapping)
    _kept[key] = _kept.pop(key, None) or solve_afresh(mapping)
    if len(_kept) > _MOST_KEPT:
        del _kept[next(iter(_kept))]
    return _kept[key]


def of_session(session):
    return _result(session.extended, session.observables, session.system, 0.0)
