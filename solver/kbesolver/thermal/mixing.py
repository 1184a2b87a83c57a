"""Iterating a thermal start to its fixed point."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from kbesolver.model import EquilibriumError
from kbesolver.thermal.sums import SharedMomenta

TOLERANCE = 1e-10  # of G, which is the accuracy of the basis
_RUNAWAY = 1e3  # a change of G, whose entries stay below 1
_MOST_ITERATIONS = 250  # for one strength; then the gentler attempt takes over
_MOST_WIDENINGS = 16
_REMEMBERED = 8  # iterates that Anderson's mixing combines
_LINEAR_BELOW = 0.05  # the change of G from which that starts, as it takes the map to be linear


def converge(
    iterate: Callable[[np.ndarray], np.ndarray],
    momenta: SharedMomenta,
    green: np.ndarray,
    mixing: float,
    progress: Callable[[float], None],
    tolerance: float = TOLERANCE,
) -> tuple[np.ndarray, float]:
    """Anderson's mixing, of G or of rho. Returns that and its last change."""
    past: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_REMEMBERED)
    for _ in range(_MOST_ITERATIONS):
        change = iterate(green) - green
        size = momenta.largest(change)
        if not tolerance < size < _RUNAWAY:
            break
        progress(max(math.log(size) / math.log(tolerance), 0))
        green = mixed = green + mixing * change
        if past and size < _LINEAR_BELOW:
            weights = momenta.least_squares([earlier - change for _, earlier in past], change)
            for weight, (earlier, _) in zip(weights, past, strict=True):
                green = green - weight * (earlier - mixed)
        past.append((mixed, change))
    return green, size


def chemical_potential(excess: Callable[[float], float], guess: float, margin: float) -> float:
    """The mu at which the `excess` of the filling vanishes, first sought within this `margin`.

    Pairs let the filling near 0 or 1 only as a power of mu, so the search may have to widen.
    """
    from scipy.optimize import brentq

    for width in margin * 4.0 ** np.arange(_MOST_WIDENINGS):
        if excess(guess - width) * excess(guess + width) <= 0:
            return float(brentq(excess, guess - width, guess + width, xtol=1e-14))
    raise EquilibriumError("no chemical potential gives the thermal start this filling")
