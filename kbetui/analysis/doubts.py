"""Why the grid or the approximation is likely to be poor, where that is plain without a rerun."""

import math
from dataclasses import replace

import numpy as np

from kbesolver import System
from kbetui.analysis.persistence import ALIVE, crossing_time, retarded_row
from kbetui.common.limits import RELIABLE_BELOW
from kbetui.common.twotime import TwoTime
from kbetui.config.problem import never_forgets

GKBA_CELLS = 144  # from which it is good in a plane, and a two-time solve is still in reach
_WEAK = 0.6  # U over the width of the bands; the Mott transition lies between 1.1 and 1.5
_COLD_METAL = 100  # the width of the bands over the temperature
_MOST_FINER, _MOST_ENTRIES = 64, 1 << 18  # times the cells of a grid, and entries of its rho
_SAMPLED_MOMENTA, _SAMPLED_TIMES = 8, 1000


def recurrence(system: System, source: TwoTime, until: float) -> tuple[float, float]:
    """When particles have gone round the grid, and the lag up to which G lives on or is shown."""
    last, lives = source.points - 1, until
    if system.gkba:  # whose own G never decays, while its collisions forget
        lives = system.gkba.width / 2
    elif dephasing := system.relaxation_rates[1]:
        lives = -math.log(ALIVE) / dephasing
    elif system.scatters:
        momenta = np.unique(np.linspace(0, source.grid.distinct - 1, _SAMPLED_MOMENTA).astype(int))
        lags = np.unique(np.linspace(0, last, 65).astype(int))
        sizes = np.sqrt(np.mean([retarded_row(source, k, lags) for k in momenta.tolist()], axis=0))
        lives = source.grid.dt * lags[sizes > ALIVE].max(initial=0)
        if sizes[-1] > ALIVE:  # it is taken to decay on as it has
            lives *= math.log(ALIVE) / math.log(min(sizes[-1], 1 - 1e-9))
    return 2 * crossing_time(system), min(lives, until)


def start_error(system: System) -> float:
    """How far the local rho of the bare bands is from that on a much finer grid.

    Two coarse grids can cut a cold Fermi sea alike by chance, and then agree with each other.
    """
    lattice, joined = system.lattice, system.joined_directions
    room = _MOST_ENTRIES / system.nk / system.orbitals**2
    gain = min(room ** (1 / max(joined.sum(), 1)), _MOST_FINER)
    grid = [int(gain * n) + 1 if join else n for n, join in zip(lattice.grid, joined, strict=True)]
    if gain < 1:
        return 0.0
    start = replace(system.start, state="uncorrelated", seed=None)
    bare = replace(lattice, dipoles=())
    both = (
        System(replace(bare, grid=tuple(n)), start=start, symmetries=False)
        for n in (lattice.grid, grid)
    )
    ours, finer = (one.kspace.uncorrelated_density.mean(axis=0) for one in both)
    return float(np.abs(ours - finer).max())


def _closed_cluster_doubts(system: System, t_max: float) -> list[str]:
    if (
        system.interaction.is_exact
        or not never_forgets(system)
        or system.strongest_coupling * t_max < 1
    ):
        return []
    return [
        "The system is small and closed, and a self-energy damps what does not decay in it: "
        "errors of 10 % and more are usual."
    ]


def _strength_and_width(system: System, t_max: float) -> tuple[np.ndarray, float]:
    """The interaction at the start and at later times, and the width of the bands."""
    electrons = slice(None, None, 1 + system.lattice.has_holes)
    bands = system.kspace.bare
    bands = system.impurities.split(bands)[1] if system.impurities else bands
    levels = np.linalg.eigvalsh(bands[:, electrons, electrons])
    width = np.ptp(levels) + sum(term.band_width for term in system.terms)
    raised = system.fields(np.linspace(0, t_max, _SAMPLED_TIMES))[0].interaction
    scales = np.abs(np.append(1 + raised, [1] * system.thermal))
    return scales * np.abs(system.couplings_by_cell).max(), float(width)


def _strong_coupling_doubts(system: System, t_max: float) -> list[str]:
    strengths, width = _strength_and_width(system, t_max)
    if system.interaction.is_exact or strengths.max() <= _WEAK * width:
        return []
    missed = "such as a Mott gap. The self-energy nca is made for that"
    if system.couplings_by_cell.max() <= 0:
        missed = "such as pairs that form above the transition"
    return [
        f"An interaction of {strengths.max():.3g} is beyond weak coupling for bands of width "
        f"{width:.3g}, so {system.interaction.self_energy} may miss the physics, {missed}."
    ]


def _nca_doubts(system: System, t_max: float) -> list[str]:
    (strengths, width), doubts = _strength_and_width(system, t_max), []
    if strengths.min() < width:
        doubts.append(
            f"NCA is poor at an interaction of {strengths.min():.3g} for bands of width "
            f"{width:.3g}. It is wrong without any, and its double occupancy is 30 % too low where "
            "U is 3/4 of the width."
        )
    start, flavours = system.start, len(system.impurities.flavours(0))
    is_doped = start.filling is not None and not math.isclose(
        start.filling * flavours, round(start.filling * flavours), abs_tol=1e-3
    )
    if system.thermal and (system.leads or is_doped) and (start.beta or 0) * width > _COLD_METAL:
        doubts.append("NCA fails in a cold metal, and well below the Kondo temperature of a dot.")
    return doubts


def _gkba_doubts(system: System) -> list[str]:
    sides = np.array(system.lattice.grid)[system.joined_directions]
    if len(sides) > 1 and sides.prod() >= GKBA_CELLS:
        return []
    return [
        "The GKBA is poor on chains, clusters and grids below 12 x 12, whose levels lie farther "
        "apart than its lines are wide: errors of 30 % and more are usual."
    ]


def excess_warnings(excess: float) -> list[str]:
    """For occupations of the GKBA that have left [0, 1] by so much."""
    text = f"The GKBA has taken an occupation {excess:.2g} outside [0, 1]"
    return [f"{text}; a shorter solver.fading helps."] * (excess > RELIABLE_BELOW)


def interpolation_warnings(error: float) -> list[str]:
    """For the GKBA's rho between the stored times. No other error counts this one."""
    text = f"Between the stored times, rho(k) and the spectra may be off by {error:.2g}"
    return [f"{text}; raise solver.states. The observables are not affected."] * (
        error > RELIABLE_BELOW / 10
    )


def approximation_doubts(system: System, t_max: float) -> list[str]:
    if system.gkba:
        return _gkba_doubts(system) + _strong_coupling_doubts(system, t_max)
    if system.interaction.is_nca:
        return _nca_doubts(system, t_max)
    return _closed_cluster_doubts(system, t_max) + _strong_coupling_doubts(system, t_max)
