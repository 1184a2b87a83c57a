"""G as a short sum of products f(t) g(t'), which it is in a small system or at weak drive.

One set of exponents in t and one in t' are fitted to the solved square.
"""

from collections.abc import Callable

import numpy as np

from kbetui.extrapolation.auto.fitter import LINES, SeparableFitter, amplitudes
from kbetui.extrapolation.auto.separable import ENDLESS, Axis, Expansion, SeparableExtrapolant
from kbetui.extrapolation.spread import spread

Rectangle = Callable[[np.ndarray, np.ndarray], np.ndarray]


class ProductFitter(SeparableFitter):
    def fit(self, adjoint: Rectangle, max_residual: float = np.inf) -> SeparableExtrapolant | None:
        """The extrapolant, or None if the modes in t have a residual above `max_residual`.

        `adjoint` is `Samples.rectangle` for the entries with a and b swapped.
        """
        params = self._params
        origin, window = params.origin, params.window
        times = np.arange(origin, window)
        some = spread(LINES, origin, window)
        in_t = self._exponents(self._square(adjoint, some, times), params.d1, params.cutoff)
        if (in_t.growing or in_t).residual > max_residual:
            return None

        square = self._square(adjoint, np.arange(window), times)
        columns = square[:, origin:, some - origin].swapaxes(1, 2)
        in_start = self._exponents(columns, params.d2, params.cutoff)
        by_line = amplitudes(square, in_t)
        core = amplitudes(by_line[:, origin:].swapaxes(1, 2), in_start).swapaxes(1, 2)

        across = Axis(origin, ENDLESS, origin, in_t)
        early = Expansion(Axis(0, window), across, by_line, in_time=True)
        late = Expansion(Axis(window, ENDLESS, origin, in_start), across, core, in_time=True)
        return self._extrapolant([early, late])

    def _square(self, adjoint: Rectangle, starts: np.ndarray, times: np.ndarray) -> np.ndarray:
        """G(t, t') on both sides of the diagonal, as (entries, starts, times)."""
        square = np.array(self._samples.rectangle(starts, times))
        crossing = starts[starts > times[0]]  # the lines that begin before their diagonal
        upper = adjoint(times, crossing).swapaxes(1, 2).conj()
        square[:, len(starts) - len(crossing) :] -= upper * (crossing[:, None] > times)
        return square
