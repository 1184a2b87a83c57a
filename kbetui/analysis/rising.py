"""A small part of rho that is still growing when the solved window ends.

No norm of G sees an order of 1e-4, yet it may end by changing everything. So each order parameter
and each entry of rho is looked at on its own scale.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from kbesolver import System
from kbesolver.parallel import Communicator, gathered, own_share
from kbesolver.snapshot import LESSER
from kbetui.common.limits import RELIABLE_BELOW, UNRELIABLE_FROM
from kbetui.common.twotime import Grid, TwoTime, component_name
from kbetui.extrapolation.mode_fits.dmd import FitOptions, fit_modes

_STRETCHES, _SAMPLES = 8, 24  # of the window's second half, and at most so many times in each
_FORESEEN = 0.02  # of its change, within which modes that do not grow must predict a series
_ABOVE_NOISE = 100
_FAINTEST = 1e-6  # below it, what compression leaves of a symmetry can seem to grow


class Rising(NamedTuple):
    """`sizes` are what it may grow to, at the times that were asked for."""

    name: str
    size: float
    sizes: np.ndarray


def _parts(
    density: np.ndarray, grid: Grid, system: System | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Names and sizes as (t,), for rho as (t, stored k, n, n)."""
    if system:
        for name, weights in system.ordering.parameters.items():
            yield f"the {name} order", np.abs(system.ordering.value_of(weights, density))
    weights, names = grid.multiplicity / len(grid.unfolding), grid.orbital_names
    filled = density.diagonal(0, 2, 3).real.swapaxes(1, 2) @ weights
    for a, name in enumerate(names):
        yield f"n_{name}", np.abs(filled[:, a])
        yield f"1 - n_{name}", np.abs(1 - filled[:, a])
    for a, b in combinations(range(grid.orbitals), 2):
        yield (
            f"rho_{component_name(a, b, grid)}",
            np.sqrt(np.abs(density[:, :, a, b]) ** 2 @ weights),
        )
        yield f"n_{names[a]} - n_{names[b]}", np.abs(filled[:, a] - filled[:, b])


def _is_foreseen(sizes: np.ndarray) -> bool:
    """Whether its last fifth follows from the rest, as in a slow beat."""
    squares, known = (sizes / sizes.max()) ** 2, round(0.8 * len(sizes))
    options = FitOptions(known // 2, overlap=True, cutoff=1e-9)
    later = fit_modes(squares[None, :known].astype(complex), options, 0).evaluate(
        np.arange(known, len(sizes))
    )
    return bool(np.abs(later.real[0] - squares[known:]).max() < _FORESEEN * np.ptp(squares[known:]))


def _continued(levels: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """From the last three `levels`, so many stretches `ahead`.

    A rate that rises goes on rising, and one that falls does so as that of a power law.
    """
    before, rate = np.diff(np.log(levels[-3:]))
    if (change := rate - before) >= 0:
        exponent = rate * ahead + change * ahead**2 / 2
    else:
        exponent = rate**2 / -change * np.log1p(ahead * -change / rate)
    return np.asarray(np.exp(np.minimum(np.log(levels[-1]) + exponent, 0)))


def find_rising(
    source: TwoTime,
    fitted: np.ndarray,
    system: System | None,
    driven: int,
    later: np.ndarray,
    comm: Communicator,
) -> Rising | None:
    """The part that may outgrow its fit the most by the `later` time indices. Collective.

    `fitted` is the fit's rho at some times past the window. Drives act on `driven` points.
    """
    grid, last = source.grid, source.points - 1
    stretch = (last - max(driven, last // 2)) // _STRETCHES
    if stretch < 2:
        return None
    stride = -(-stretch // _SAMPLES)
    times = last - stride * np.arange(_STRETCHES * (stretch // stride))[::-1]
    source.fetch(mine := own_share(grid.distinct, comm))
    own = [-1j * source.channel(LESSER, k).diagonal[times] for k in mine]
    shape = -1, len(times), grid.orbitals, grid.orbitals
    density = gathered(np.reshape(own, shape).astype(complex), grid.distinct, comm).swapaxes(0, 1)
    found, floor = [], max(_ABOVE_NOISE * source.diagonal_noise, _FAINTEST)
    both = zip(_parts(density, grid, system), _parts(fitted, grid, system), strict=True)
    for (name, sizes), (_, of_fit) in both:
        levels = np.sqrt((sizes**2).reshape(_STRETCHES, -1).mean(axis=1))
        rises = np.diff(levels) > 0
        is_small = floor < levels[-3:].min() and levels[-1] < UNRELIABLE_FROM
        if is_small and rises[-1] and (np.sort(rises) == rises).all():  # no swing came before
            ahead = _continued(levels, (later - last) * _STRETCHES / (stride * len(times)))
            if ahead[-1] > max(RELIABLE_BELOW, 2 * of_fit.max()) and not _is_foreseen(sizes):
                found.append(Rising(name, float(sizes[-1]), ahead))
    return max(found, key=lambda one: one.sizes[-1], default=None)
