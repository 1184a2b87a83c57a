"""What a fitted extrapolant of G offers, whichever scheme made it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kbetui.common.twotime import Entry
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.lag_sums import LagSummer
from kbetui.extrapolation.mode_fits.modes import Modes


@dataclass(frozen=True)
class FitView:
    """One mode fit, for a chart. `controls` are the letters of the selection that pick it."""

    modes: Modes
    controls: str
    snapshots: int


class Extrapolant(Protocol):
    """Some entries of G at some stored k, past the window that they were fitted to."""

    @property
    def entries(self) -> tuple[Entry, ...]: ...

    @property
    def momenta(self) -> range: ...

    @property
    def params(self) -> Hyperparameters: ...

    def lines(
        self, k: int, entries: Sequence[Entry], starts: np.ndarray, lags: np.ndarray
    ) -> np.ndarray:
        """B(t', l) at these ascending t' and l, as (entries, starts, lags)."""

    def lag_sums(self, kind: int, summer: LagSummer) -> np.ndarray:
        """This extrapolant's part of the lag sums of tr G, as (momenta, lags)."""

    def mode_counts(self) -> tuple[int, int]:
        """The eigenvalues that were moved onto the unit circle, and all of them."""

    def view(self, entry: Entry, k: int, second: bool, start: int, lag: int) -> FitView:
        """The fit of the first or the second step that covers this point."""
