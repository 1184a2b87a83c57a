"""What the pencil and the products have in common: finding exponents, then their amplitudes."""

from dataclasses import replace

import numpy as np

from kbetui.extrapolation.auto.exponents import Exponents, fit_exponents
from kbetui.extrapolation.auto.separable import Expansion, SeparableExtrapolant
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.mode_fits.modes import AmplitudeFit
from kbetui.extrapolation.samples import Samples

LINES = 24  # that stand for all in a fit of exponents
_MOST_DELAYS = 80  # that such a fit keeps, which bounds its eigenproblem


def amplitudes(values: np.ndarray, exponents: Exponents) -> np.ndarray:
    """Turns the last axis from snapshots into modes."""
    fit = AmplitudeFit(exponents.eigenvalues, values.shape[-1])
    return values @ fit.projector(exponents.damping)


class SeparableFitter:
    """Fits one candidate to one group of entries at one k."""

    def __init__(self, samples: Samples, params: Hyperparameters) -> None:
        self._samples, self._params = samples, params
        self.saw_growth = False
        """Whether some mode fit would explain its data much better with growing modes."""

    def _chosen(self, exponents: Exponents) -> Exponents:
        """The growing exponents if there are any and `growth` is set, else the stable ones."""
        if exponents.growing is None:
            return exponents
        self.saw_growth = True
        return exponents.growing if self._params.growth else exponents

    def _exponents(self, values: np.ndarray, order: int, cutoff: float) -> Exponents:
        """The exponents that all series along the last axis share."""
        options = self._params.options(order, values.shape[-1], self._samples.noise)
        rows = values.reshape(-1, values.shape[-1])
        return self._chosen(fit_exponents(rows, replace(options, cutoff=cutoff), _MOST_DELAYS))

    def _extrapolant(self, expansions: list[Expansion]) -> SeparableExtrapolant:
        return SeparableExtrapolant(
            self._samples.k, self._samples.entries, self._params, expansions
        )
