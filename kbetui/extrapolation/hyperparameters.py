"""The hyperparameters of a fit: its scheme, sizes, orders and cutoffs."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from kbetui.config.schema import Amplitudes, DirectRows, Reconstruction, Scheme
from kbetui.extrapolation.mode_fits.dmd import MIN_COLUMNS, FitOptions, largest_order

TRAINING_SHARE = 0.8  # of the window, that a validation fit sees; the rest is held out


def steady_lines(turn: float) -> int:
    """The number of lines that fix a steady state: a period, and a few more."""
    return 2 * MIN_COLUMNS + (round(2 * math.pi / turn) if turn else 0)


@dataclass(frozen=True)
class Hyperparameters:
    """All that decides a fit. It sees m1 + m2 - 1 time points; step 1 drops a share `skip`."""

    scheme: Scheme | Literal["products"]  # the last is a candidate of `auto` alone
    m1: int
    m2: int
    d1: int
    d2: int
    strip: int = 30
    skip: float = 0.0
    cutoff: float = 1e-6
    rank: int | None = None
    amplitudes: Amplitudes = "all"
    reconstruction: Reconstruction = "blocks"
    stabilize: bool = True
    direct_rows: DirectRows = "k"
    overlap: bool = False  # fit by matrix pencil, with overlapping columns
    growth: bool = False  # keep the growing modes that the data calls for
    # For a steady state, the radians a step of its period; 0 at rest. Step 1 then knows its modes.
    turn: float | None = None

    @property
    def window(self) -> int:
        return self.m1 + self.m2 - 1

    @property
    def label(self) -> Scheme:
        """The scheme's name in reports and files, where the products were released as direct."""
        return "direct" if self.scheme == "products" else self.scheme

    @property
    def joins_momenta(self) -> bool:
        """Whether a mode fit's rows run over k."""
        return self.scheme == "ft" or (self.scheme, self.direct_rows) == ("direct", "k")

    @property
    def lags_seen(self) -> int:
        return self.window if self.scheme == "direct" else self.m2

    @property
    def origin(self) -> int:
        """The first t' that a `SeparableExtrapolant` is fitted to."""
        latest = self.window - self.m2 if self.scheme == "pencil" else self.window
        if self.turn is not None:
            return max(latest - steady_lines(self.turn), 0)
        return max(min(int(self.skip * self.window), latest - MIN_COLUMNS - 1), 0)

    def options(self, order: int, snapshots: int, noise: float) -> FitOptions:
        """The options of one mode fit. Only a short series needs a smaller order."""
        return FitOptions(
            order=min(order, largest_order(snapshots, self.overlap)),
            overlap=self.overlap,
            cutoff=self.cutoff,
            rank=self.rank,
            noise=noise,
            amplitudes=self.amplitudes,
            reconstruction=self.reconstruction,
            stabilize=self.stabilize,
        )

    def for_validation(self) -> Hyperparameters:
        """These hyperparameters, scaled to the training part of the window."""
        m2 = max(round(TRAINING_SHARE * self.m2), min(self.m2, MIN_COLUMNS))
        shorter = replace(self, m1=round(TRAINING_SHARE * self.window) - m2 + 1, m2=m2)
        if self.overlap or self.scheme == "pencil":
            d1, d2 = (max(int(TRAINING_SHARE * order + 0.2), 1) for order in (self.d1, self.d2))
            return replace(shorter, d1=d1, d2=d2)
        return shorter

    def describe(self) -> str:
        words: list[str] = [self.label]
        if self.label == "direct":
            if self.overlap:
                words.append("pencil")
            words.append(f"rows={self.direct_rows} m={self.window}")
        else:
            words.append(f"m1={self.m1} m2={self.m2}")
        words.append(f"d1={self.d1} d2={self.d2}")
        if self.rank is not None:
            words.append(f"rank<={self.rank}")
        words.append(f"cutoff={self.cutoff:g} skip={self.skip:.2g}")
        if self.turn is not None:
            words.append("periodic" if self.turn else "at rest")
        if self.growth:
            words.append("growing")
        return " ".join(words)
