"""The solves by which a run's errors are measured. Each changes one setting of the run."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kbesolver import MIN_POINTS
from kbesolver.calibration import (
    FEWEST_STEPS,
    LONGER_MEMORY,
    LONGEST_INTERVAL,
    LONGEST_TRIAL,
    TRIAL_SHARE,
)
from kbesolver.methods import Cost
from kbesolver.snapshot import LEAF, Cut
from kbetui.analysis.doubts import GKBA_CELLS
from kbetui.config.problem import physics_of, step_of, system_of
from kbetui.config.schema import KEYS, Config
from kbetui.config.time_step import order_of
from kbetui.errors import InputError
from kbetui.jobs.costs import solve_forecast

STRIDE = 3  # the run's steps between the times that a rerun with another step has too
_SMALLER_GRID = 0.7  # share of the cells in each direction: half the cost in a plane
_TWO_TIME_POINTS = 601  # that judge the GKBA, unless the drives take longer
_BEYOND_HARTREE_FOCK = "second-born", "gw", "t-matrix"
_EXACT_REACH = Cost(seconds=3600, memory=8e9, rank_memory=8e9)  # of a check, on one core


class Rerun(NamedTuple):
    """`label` says what it changes, and the run's error is `factor` times its distance.

    If it `shares_the_start`, the run's equilibrium serves for it. Without `cuts`, it chooses its
    own memory.
    """

    label: str
    config: Config
    points: int
    cuts: Sequence[Cut] | None = None
    factor: float = 1.0
    shares_the_start: bool = False


def _rerun(label: str, config: Config, points: int, changes: Mapping[str, Any]) -> Rerun:
    dt = changes.get("solver.dt", step_of(config))
    config = config.updated({**changes, "solver.dt": dt, "solver.t_max": dt * (points - 1)})
    return Rerun(label, config, points)


def _longer_memory(cuts: Sequence[Cut], points: int, ratio: float) -> list[Cut]:
    """Cuts that always leave more than these do, for a solve with `ratio` times their step.

    They lie at the same times for every ratio, so two reruns differ by their steps alone.
    """
    ends, horizons = np.array(
        [(cut.row, cut.first) for cut in cuts] + [(points, cuts[-1].horizon)]
    ).T
    latest = np.minimum.accumulate((ends - LONGER_MEMORY * (ends - horizons))[::-1])[::-1]
    grain, found, first, tail_from = STRIDE * LEAF, [], 0, 0
    for row in range(grain, points - 1, grain):
        wanted = latest[np.searchsorted(ends, row, "right")] - first
        advance = int(min(wanted, (row - first) // 2, row - tail_from)) // grain * grain
        if advance >= max(min((row - first) // 3, LONGEST_INTERVAL), grain):
            own = [round(time / ratio) for time in (row, first, first + advance)]
            found.append(Cut(own[0], own[1], own[2], own[0] - own[2] + 1))
            first, tail_from = first + advance, row - advance
    return found


def step_rerun(
    config: Config,
    points: int,
    ratio: float,
    compression: float,
    cuts: Sequence[Cut] = (),
    scales_compression: bool = True,
) -> Rerun:
    """With `ratio` times the step, and a longer memory than these `cuts` leave.

    The compression changes as the step's error does, so that one factor serves for both.
    """
    dt = step_of(config)
    growth = ratio ** order_of(system_of(config), dt * points)
    compression *= growth if scales_compression else 1
    changes = {
        "solver.dt": ratio * dt,
        "solver.compression": min(compression, KEYS["solver.compression"].high),
    }
    label = f"dt = {ratio * dt:.4g}" + f", compression = {compression:.1g}" * bool(compression)
    own = max(math.ceil((points - 1) / ratio) + 1, MIN_POINTS)
    return _rerun(label + ", longer memory" * bool(cuts), config, own, changes)._replace(
        cuts=_longer_memory(cuts, points, ratio) if cuts else [],
        factor=1 / abs(growth - 1) if ratio != 1 else 1,
        shares_the_start=True,
    )


def grid_rerun(config: Config, points: int) -> Rerun:
    """On a smaller grid. If the model allows none, on a larger one."""
    system = system_of(config)
    sides = list(zip(system.lattice.grid, system.joined_directions, strict=True))

    def scaled(share: float) -> Rerun:
        grid = [max(round(share * n), 2) if joined else n for n, joined in sides]
        rerun = _rerun(
            f"grid = {grid}", replace(config, mirrors=True), points, {"lattice.grid": grid}
        )
        physics_of(rerun.config).warnings()  # which refuses what has no meaning
        return rerun

    if all(n > 2 for n, joined in sides if joined):
        with suppress(InputError):
            return scaled(_SMALLER_GRID)
    return scaled(1 / _SMALLER_GRID)


def _self_energies(config: Config, points: int, names: Sequence[str]) -> Iterator[Rerun]:
    """Those that apply to this model."""
    own = system_of(config).interaction.self_energy
    lattice = replace(config, mirrors=True).updated(physics_of(config).as_lattice)
    for name in (name for name in names if name != own):
        changes: dict[str, Any] = {"interaction.self_energy": name}
        changes |= {"interaction.local": None} if name == "exact" else {}
        with suppress(InputError):
            yield _rerun(name, lattice, points, changes)


def _ansatz_reruns(config: Config, points: int) -> list[Rerun]:
    """The two-time solve, after the GKBA on the same grid unless that is the run's own."""
    system, place, changes = system_of(config), "", {}
    driven = system.acts_until(step_of(config) * points) / step_of(config)
    points = min(points, max(_TWO_TIME_POINTS, min(round(2 * driven), 3 * _TWO_TIME_POINTS)))
    if system.nk > GKBA_CELLS:
        share = (GKBA_CELLS / system.nk) ** (1 / max(system.joined_directions.sum(), 1))
        sides = zip(system.lattice.grid, system.joined_directions, strict=True)
        grid = [min(max(round(share * n), 2), n) if joined else n for n, joined in sides]
        place, changes = (
            f" on {' x '.join(map(str, grid))}",
            {physics_of(config).size_key: grid if config.system else grid[0]},
        )
    two_time = {"method": "two-time", "memory": "all", "compression": None, "states": "auto"}
    try:
        theirs = _rerun(f"two-time solve{place}", config, points, changes | {"solver": two_time})
    except InputError:
        return []
    return [_rerun(f"GKBA{place}", config, points, changes), theirs] if changes else [theirs]


def approximation_reruns(config: Config, points: int) -> list[Rerun]:
    """The exact solution where it is in reach, and else the other self-energies."""
    if system_of(config).gkba:
        return _ansatz_reruns(config, points)
    if not system_of(config).interaction.is_given:
        return []
    for exact in _self_energies(config, points, ["exact"]):
        cost = solve_forecast(exact.config, 0, points, 1)
        if cost.seconds < _EXACT_REACH.seconds and cost.memory < _EXACT_REACH.memory:
            return [exact]
    if system_of(config).interaction.is_nca:  # weak coupling says nothing of its error
        return []
    others = list(_self_energies(config, points, _BEYOND_HARTREE_FOCK))
    return others or list(_self_energies(config, points, ["hartree-fock"]))


def trial_points(points: int) -> int:
    """Of a run that tries a step for so many points; 0 if the run itself costs little more."""
    trial = max(min(math.ceil(TRIAL_SHARE * points), LONGEST_TRIAL), FEWEST_STEPS)
    return trial if 2 * trial < points else 0
