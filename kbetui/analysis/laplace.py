"""int_0^T f(t) exp(i z t) dt of a sampled f, accurate up to the highest frequency of the grid."""

import numpy as np
from numpy.polynomial import polynomial

_OVERSAMPLING = 8  # frequencies for each time, so that a peak is drawn with several points
_END_POINTS = 8  # through which a polynomial stands for f at t = 0
_TERMS = 60  # of a series that converges at least as 1 / 2^n


def frequencies(points: int, dt: float) -> np.ndarray:
    """The frequencies w >= 0 at which `laplace` gives the transform."""
    return 2 * np.pi * np.fft.rfftfreq(_OVERSAMPLING * points, dt)


def laplace(values: np.ndarray, dt: float, damping: float = 0.0) -> np.ndarray:
    """The transform at z = w + i damping as (w, column), of (t, column) that fade by the end.

    The plain sum is corrected at t = 0 by Euler and Maclaurin's formula, in which the wave is
    taken exactly. A rule of fixed weights fails once the wave turns a radian a step.
    """
    from scipy.special import bernoulli, factorial

    steps = np.arange(len(values))
    damped = values * np.exp(-damping * dt * steps)[:, None]
    sums = np.fft.rfft(damped, _OVERSAMPLING * len(values), axis=0).conj()
    count = min(_END_POINTS, len(values))
    taylor = np.linalg.solve(polynomial.polyvander(steps[:count], count - 1), damped[:count])
    series = (bernoulli(_TERMS) / factorial(np.arange(_TERMS + 1)))[1:]  # of 1 / (e^u - 1) - 1 / u
    turns = 1j * dt * frequencies(len(values), dt)
    for order, coefficients in enumerate(taylor):
        sums += np.outer(polynomial.polyval(turns, polynomial.polyder(series, order)), coefficients)
    return np.asarray(dt * sums)
