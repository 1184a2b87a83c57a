"""The distribution G^< / A that a Gaussian probe sees, and the temperature that fits it.

The probe blurs both spectra with the variance v = 1 / (2 width^2). In equilibrium they still obey

    empty(w - beta v / 2) / occupied(w + beta v / 2) = exp(beta (w - mu)),

so the fitted temperature does not depend on the width.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from kbetui.analysis import spectrum
from kbetui.analysis.bands import projected
from kbetui.extrapolation.view import ExtendedGreen

_FLOOR = 2e-3  # of the highest peak; the probe's cut tails ring below it
_LARGEST_SHIFT = 4.0  # in units of the blur
_INFINITELY_HOT = 1e-6  # beta over the probe's width; no mu gives the filling there
_FIRST_TIMES, _MOST_TIMES = 12, 90
_BINS, _MOST_NEWTON_STEPS, _SINGULAR = 400, 60, 1e13
_VISIBLE = 0.04  # of the range of the temperature


@dataclass(frozen=True)
class Distribution:
    """G^< / A and the Fermi function that fits it. NaN marks no states, or no fit.

    `time` and `width` are those of the probe that was used, which lies wholly inside the window.
    The GKBA needs none, and has the width 0.
    """

    time: float
    width: float
    omega: np.ndarray
    occupation: np.ndarray
    beta: float
    mu: float

    @property
    def fermi(self) -> np.ndarray:
        return 0.5 - 0.5 * np.tanh(self.beta * (self.omega - self.mu) / 2)


def usual_width(dt: float, solved: int) -> float:
    """The probe's width in a chart, until the user changes it."""
    return dt * min(30, solved // 8 + 1)


def distribution(
    green: ExtendedGreen, time: float, width: float, stored: np.ndarray | None = None
) -> Distribution:
    """The distribution that a probe sees, summed over all orbitals, and these `stored` k or all."""
    grid = green.grid
    counts = grid.multiplicity if stored is None else grid.multiplicity[stored]
    spectrum.require_greater(grid)
    first, last = grid.t_start, grid.time(green.points - 1)
    width = min(width, (last - first) / (2 * spectrum.PROBE_CUTOFF))
    time = min(
        max(time, first + spectrum.PROBE_CUTOFF * width), last - spectrum.PROBE_CUTOFF * width
    )
    sums = np.array(
        [
            counts @ spectrum.probed_sums(green, kind, time, width, stored=stored)
            for kind in range(grid.kinds)
        ]
    )
    both = np.array([spectrum.combine(sums, grid, which) for which in ("occupied", "empty")])
    omega, blurred = spectrum.transform(both, grid, max(2048, 4 * both.shape[1]))
    floor, variance = _FLOOR * blurred.max(), 1 / (2 * width**2)

    def shifted(beta: float) -> np.ndarray:
        turns = np.outer([0.5j, -0.5j], beta * variance * grid.dt * np.arange(both.shape[1]))
        return spectrum.transform(both * np.exp(turns), grid, len(omega))[1]

    def line(beta: float) -> np.ndarray:
        """The slope and the intercept of log(empty / occupied)."""
        spectra = shifted(beta)
        known = spectra.min(axis=0) > floor
        if known.sum() < 4:
            return np.full(2, np.nan)
        occupied, empty = spectra[:, known]
        weights = np.minimum(occupied, empty) - floor
        return np.polyfit(omega[known], np.log(empty / occupied), 1, w=weights)

    @cache
    def excess(beta: float) -> float:
        return float(line(beta)[0] - beta)

    beta = mu = np.nan
    trials = np.sign(excess(0.0)) * np.linspace(0, 2 * _LARGEST_SHIFT / np.sqrt(variance), 33)
    for low, high in pairwise(np.nan_to_num(trials)):
        before, after = excess(low), excess(high)
        # One sharp level fits every beta alike.
        if before * after < 0 and abs(before - after) > 0.02 * abs(high - low):
            for _ in range(10):
                middle = (low + high) / 2
                low, high = (middle, high) if excess(middle) * before > 0 else (low, middle)
            beta = low + (high - low) * excess(low) / (excess(low) - excess(high))
            beta = beta if abs(beta) > _INFINITELY_HOT * width else np.nan
            mu = -line(beta)[1] / beta if np.isfinite(beta) else np.nan
            break
    occupied, empty = shifted(np.nan_to_num(beta))
    total = np.where(occupied + empty > 5 * floor, occupied + empty, np.nan)
    return Distribution(time, width, omega, occupied / total, float(beta), float(mu))


def _fermi_fit(levels: np.ndarray, filled: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """beta and mu of the Fermi function with the same number and energy, by Newton's method."""
    middle, scale = levels.mean(), levels.std()
    features, both = np.array([(levels - middle) / (scale or 1), np.ones_like(levels)]), np.zeros(2)
    for _ in range(_MOST_NEWTON_STEPS):
        fermi = 0.5 - 0.5 * np.tanh(both @ features / 2)
        curvature = (features * weights * fermi * (1 - fermi)) @ features.T
        if np.linalg.cond(curvature) > _SINGULAR:
            break
        both += (step := np.linalg.solve(curvature, features @ (weights * (fermi - filled))))
        if np.abs(step).max() < 1e-9 * np.abs(both).max() and abs(both[0]) > _INFINITELY_HOT:
            return float(both[0] / scale), float(middle - both[1] * scale / both[0])
    return np.nan, np.nan


def quasiparticle_distribution(
    time: float, hamiltonian: np.ndarray, density: np.ndarray, weights: np.ndarray
) -> Distribution:
    """The occupations of the levels of h, given as (k, n, n) like rho, in narrow bins of energy."""
    levels, filled = (
        np.linalg.eigvalsh(hamiltonian).ravel(),
        projected(hamiltonian, density).ravel(),
    )
    weights = np.repeat(weights, hamiltonian.shape[-1])
    counts, edges = np.histogram(levels, _BINS, weights=weights)
    energies, occupied = (
        np.histogram(levels, edges, weights=weights * x)[0][counts > 0] / counts[counts > 0]
        for x in (levels, filled)
    )
    return Distribution(
        time, 0.0, energies, occupied, *_fermi_fit(levels, filled.clip(0, 1), weights)
    )


def temperatures(
    at: Callable[[float, float], Distribution], window: np.ndarray, width: float, driven: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the temperature that fits at each; NaN if none does.

    `at` gives the distribution for a time in the `window` and a width. Each costs a sum over G.
    So they are dense only around the `driven` times, and where the temperature turns out to change.
    """
    ends = [at(time, width) for time in window]
    first, last, width = ends[0].time, ends[1].time, ends[0].width or width
    found = {end.time: 1 / end.beta for end in ends}
    wanted = np.linspace(first, last, _FIRST_TIMES)
    if len(driven):
        around = np.clip(driven[[0, -1]] + [-3 * width, 3 * width], first, last)
        count = min(math.ceil(np.ptp(around) / width), _MOST_TIMES // 3) + 1
        wanted = np.append(wanted, np.linspace(around[0], around[1], count))
    while len(wanted):
        found |= {t: 1 / at(t, width).beta for t in wanted if t not in found}
        times, values = np.array(sorted(found.items())).T
        changes = np.nan_to_num(np.abs(np.diff(values))) * (np.diff(times) > width)
        known = np.abs(values[np.isfinite(values)])
        visible = _VISIBLE * max(np.ptp(known), _VISIBLE * known.max()) if len(known) else 0
        steepest = np.argsort(-changes)[: max(_MOST_TIMES - len(found), 0)]
        steepest = steepest[changes[steepest] > visible]
        wanted = (times[steepest] + times[steepest + 1]) / 2
    return times, values
