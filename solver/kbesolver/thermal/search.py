"""The search for a thermal start, for any method whose iteration can be written down."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from kbesolver.model import EquilibriumError
from kbesolver.thermal.mixing import TOLERANCE, converge
from kbesolver.thermal.stability import Iteration, Settled, settle

# The interaction's strengths on the way to its own, and the mixing.
_ATTEMPTS = (((1.0,), 0.6), ((0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0), 0.2))
_FREE_ATTEMPTS = ((0.0,), 0.6), ((0.0,), 0.2)
_OPPOSED = 1e-6  # the energy that an order has in the seed's field, if it points the other way


def _opposes_the_seed(iterate: Iteration, green: np.ndarray) -> bool:
    """A swinging iteration can end in the mirror image of the order that was asked for."""
    kspace, seed = iterate.system.kspace, iterate.system.ordering.seed_at(iterate.system.kspace)
    change = iterate.density(green) - kspace.uncorrelated_density
    return bool(np.einsum("k,kab,kba", kspace.weights, seed, change).real > _OPPOSED)


def find_fixed_point(
    iterate: Iteration, progress: Callable[[float], None], tolerance: float = TOLERANCE
) -> Settled:
    """A physical one, and if it can be had a stable one along the seed."""
    system, size, opposed = iterate.system, math.inf, None
    for strengths, mixing in _ATTEMPTS if system.thermal else _FREE_ATTEMPTS:
        with suppress(np.linalg.LinAlgError, ValueError, EquilibriumError):
            iterate.strength = strengths[0]
            green = guess = iterate.guess(system.ordering.seed_at(system.kspace))
            for iterate.strength in strengths:
                green, size = converge(iterate, iterate.momenta, green, mixing, progress, tolerance)
            if not size <= TOLERANCE:
                continue
            may_order = system.thermal and system.may_order
            found = settle(iterate, green, guess) if may_order else Settled(green)
            if iterate.is_physical(found.green):
                if not _opposes_the_seed(iterate, found.green):
                    return found
                opposed = opposed or found
    if opposed:
        iterate.strength = 1.0
        iterate.is_physical(opposed.green)
        return opposed
    cause = f"does not converge (G changes by {size:.1g})"
    cause = "has no stable solution" if size <= TOLERANCE else cause
    raise EquilibriumError(
        f"the thermal start {cause}, as happens near an ordered state; try a start.seed"
    )
