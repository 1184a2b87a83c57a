"""Weights of the multistep and quadrature rules, derived in exact arithmetic."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

PAST = 8  # past points of the Adams formulas, and the side of the starting square
MIN_POINTS = PAST
"""The fewest time points of a solve: those that `Solver.begin` solves together."""
STENCIL = 7  # points that estimate one Euler-Maclaurin correction; odd, so that it has a centre
HALF_STENCIL = STENCIL // 2
_DIFFERENCE_POINTS = 11
_BERNOULLI = ["-1/2", "1/6", "0", "-1/30", "0", "1/42", "0"]  # B_1 .. B_7


def _rule(nodes: Sequence[int], moments: Sequence[Fraction]) -> list[float]:
    """Weights on the nodes that map x^m to moments[m]."""
    weights = []
    for node in nodes:
        lagrange, scale = [1], 1  # the coefficients of x^m, and their common denominator
        for other in nodes:
            if other != node:
                times_x, padded = [0, *lagrange], [*lagrange, 0]
                lagrange = [a - other * b for a, b in zip(times_x, padded, strict=True)]
                scale *= node - other
        weights.append(float(sum(c * m for c, m in zip(lagrange, moments, strict=True)) / scale))
    return weights


def _integral(nodes: Sequence[int], upper: int) -> list[float]:
    return _rule(nodes, [Fraction(upper ** (m + 1), m + 1) for m in range(len(nodes))])


# Entry m weighs the right-hand side m steps before the new point.
MOULTON = np.array(_integral([1 - m for m in range(PAST + 1)], 1))

# Row u integrates over [0, u] from the values at 0..PAST-1.
STARTING = np.array([_integral(range(PAST), upper) for upper in range(PAST)])

# int_0^u f = sum_{s<u} f(s) + e_u[f] - e_0[f]. Row p is e_u when u is point p of its stencil;
# rows 0 and STENCIL-1 make up Gregory's rule.
END_CORRECTION = np.array(
    [
        _rule(
            range(-place, STENCIL - place),
            [-Fraction(b) / (m + 1) for m, b in enumerate(_BERNOULLI)],
        )
        for place in range(STENCIL)
    ]
)
CENTRED = END_CORRECTION[HALF_STENCIL]


def extrapolation(points: int) -> np.ndarray:
    """Row d gives f at d + 1 steps ahead, from up to STENCIL values 0, 1, ... steps back."""
    weights = np.zeros((HALF_STENCIL, STENCIL))
    for ahead, row in enumerate(weights, 1):
        row[:points] = _rule(range(0, -points, -1), [Fraction(ahead**m) for m in range(points)])
    return weights


def derivative(values: np.ndarray) -> np.ndarray:
    """Along the first axis and per step, by polynomials through up to 11 of the nearest points."""
    count = min(len(values), _DIFFERENCE_POINTS)
    slope = [Fraction(m == 1) for m in range(count)]
    rules = np.array([_rule(range(-place, count - place), slope) for place in range(count)])
    firsts = np.clip(np.arange(len(values)) - count // 2, 0, len(values) - count)
    weights = rules[np.arange(len(values)) - firsts]
    return np.asarray(
        np.einsum("tp,tp...->t...", weights, values[firsts[:, None] + np.arange(count)])
    )


def interpolation(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The weights, as (place, node), of the polynomial through a few nodes."""
    apart = (places[:, None, None] - nodes) / (nodes[:, None] - nodes + np.eye(len(nodes)))
    return np.asarray(np.where(np.eye(len(nodes), dtype=bool), 1, apart).prod(axis=2))
