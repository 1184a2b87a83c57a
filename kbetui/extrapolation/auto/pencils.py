"""The pencil: B(t', l) = sum_m f_m(l) lambda_m^t', on three regions.

Step 1 takes the group's shared exponents in t', and fits their amplitudes f_m(l) for l < m2.
Step 2 continues each f_m in l, which covers all later lines at once. The earlier lines are long
enough to be continued in t from their own solved values.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np

from kbetui.common.twotime import line_blocks
from kbetui.extrapolation.auto.exponents import Exponents
from kbetui.extrapolation.auto.fitter import LINES, SeparableFitter, amplitudes
from kbetui.extrapolation.auto.separable import ENDLESS, Axis, Expansion, SeparableExtrapolant
from kbetui.extrapolation.mode_fits.dmd import MIN_COLUMNS
from kbetui.extrapolation.mode_fits.modes import AmplitudeFit, powers_at
from kbetui.extrapolation.spread import spread

_PIECES = 16  # sets of lags whose amplitudes are fitted on the same snapshots
_SKIPPED_LAGS = 0.2  # the part of a line that step 2 leaves out, to fit its slow modes
_STEP_2_CUTOFF = 100  # step 2 fits extrapolated values, and trusts them this much less,
_LOOSEST_CUTOFF = 1e-3  # but cuts no more than this unless the user does
_SAMPLED_WINDOWS = 3  # the late lines that give step 2 its exponents start within so many windows,
_SAMPLED_WINDOWS_IF_GROWING = 2  # or fewer, where the latest line would drown the others


@lru_cache(maxsize=64)
def _shared_projector(exponents: Exponents, count: int) -> np.ndarray:
    """`AmplitudeFit.projector`, cached because the k-points of a group share it."""
    return AmplitudeFit(exponents.eigenvalues, count).projector(exponents.damping)


class PencilFitter(SeparableFitter):
    def fit(self, shared: Exponents) -> SeparableExtrapolant:
        first_late = self._params.m1 - 1
        edges = [*range(0, first_late, self._params.strip), first_late]
        small_lags = self._late_small_lags(first_late, self._chosen(shared))
        early = [self._early_lines(begin, end) for begin, end in pairwise(edges)]
        return self._extrapolant([*early, small_lags, self._late_large_lags(small_lags)])

    def _step_2_exponents(self, values: np.ndarray) -> Exponents:
        params = self._params
        cutoff = min(_STEP_2_CUTOFF * params.cutoff, max(params.cutoff, _LOOSEST_CUTOFF))
        return self._exponents(values, params.d2, cutoff)

    def _early_lines(self, begin: int, end: int) -> Expansion:
        """The lines with begin <= t' < end, continued in t."""
        samples, window = self._samples, self._params.window
        origin = min(end + int(_SKIPPED_LAGS * (window - end)), window - MIN_COLUMNS)
        times = np.arange(origin, window)
        exponents = self._step_2_exponents(samples.rectangle(spread(LINES, begin, end), times))
        blocks = line_blocks(end - begin, len(samples.entries) * len(times))
        core = [amplitudes(samples.rectangle(begin + lines, times), exponents) for lines in blocks]
        across = Axis(origin, ENDLESS, origin, exponents)
        return Expansion(Axis(begin, end), across, np.concatenate(core, axis=1), in_time=True)

    def _late_small_lags(self, first_late: int, shared: Exponents) -> Expansion:
        """Step 1: the table f_m(l) for l < m2."""
        params = self._params
        pieces = []
        for lags in np.array_split(np.arange(params.m2), min(_PIECES, params.m2)):
            lines = self._samples.lines(np.arange(params.origin, params.window - lags[-1]), lags)
            pieces.append(_shared_projector(shared, lines.shape[1]).T @ lines)
        advance = powers_at(shared.eigenvalues, np.array([first_late - params.origin]))
        core = np.concatenate(pieces, axis=2) * advance
        return Expansion(Axis(first_late, ENDLESS, first_late, shared), Axis(0, params.m2), core)

    def _late_large_lags(self, small_lags: Expansion) -> Expansion:
        """Step 2: each f_m(l) as a sum of modes in l, from l = m2 on."""
        params = self._params
        origin = min(int(_SKIPPED_LAGS * params.m2), params.m2 - MIN_COLUMNS)
        table = small_lags.core[..., origin:]
        may_grow = params.growth or not params.stabilize
        windows = _SAMPLED_WINDOWS_IF_GROWING if may_grow else _SAMPLED_WINDOWS
        starts = spread(LINES, small_lags.starts.begin, windows * params.window)
        exponents = self._step_2_exponents(small_lags.by_line(table, starts))
        across = Axis(params.m2, ENDLESS, origin, exponents)
        return Expansion(small_lags.starts, across, amplitudes(table, exponents))
