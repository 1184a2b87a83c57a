"""Order parameters in time, and what to tell of a start that is unstable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbesolver import System
from kbesolver.model.order import Ordering
from kbetui.analysis.spectrum import polarisation_spectrum

SEEDED = "seeded"  # the order of a seed that has no other name
_FINER = 8  # frequencies of a spectrum for each time
_FAINT = 0.05  # entries of a field, whose largest is 1, that are not worth naming
_MOST_NAMED = 12


@dataclass(frozen=True)
class OrderParameter:
    """On the whole window.

    Attributes
    ----------
    name : that of the order.
    times, values : as (t,). The values are complex.
    errors : the true value is expected within that distance.
    settled : the index of the first time after the drives.
    grid_errors : the part of `errors` that the grid causes; None unless that was checked.
    """

    name: str
    times: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    settled: int = 0
    grid_errors: np.ndarray | None = None

    @property
    def amplitude(self) -> np.ndarray:
        return np.asarray(np.abs(self.values))

    @property
    def phase(self) -> np.ndarray:
        """In radians, without jumps of 2 pi. It is NaN where the amplitude is within its error."""
        known = self.amplitude > np.maximum(self.errors, 1e-12)
        phase = np.full(len(known), np.nan)
        phase[known] = np.unwrap(np.angle(self.values[known]))
        return phase

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """omega, and the size of the transform of the amplitude's swing after the drives."""
        late = self.amplitude[self.settled :]
        swing = late - np.average(late, weights=np.hanning(len(late) + 2)[1:-1])
        return polarisation_spectrum(swing, self.times[1] - self.times[0], _FINER * len(self.times))


def parameters_of(system: System) -> dict[str, np.ndarray]:
    """As `Ordering.parameters`, with that of the seed first."""
    ordering = system.ordering
    named, seed = ordering.parameters, ordering.seed
    if seed is None or not seed.any():
        return named
    if name := ordering.name_of(seed):
        return {name: named[name]} | named
    own = -ordering.each_bond_once(seed).conj()
    return {SEEDED: own / np.abs(own).sum()} | named


def _as_seed(ordering: Ordering, field: np.ndarray) -> str:
    """In the words of a config."""
    once = ordering.each_bond_once(ordering.on_cells(field))
    places = np.argwhere(np.abs(once) > _FAINT).tolist()
    entries = []
    for cell, a, b in sorted(sorted(places, key=lambda at: -abs(once[tuple(at)]))[:_MOST_NAMED]):
        value = once[cell, a, b] / 2
        real, imaginary = np.round([value.real, value.imag], 2) + 0
        number = f"[{real:g}, {imaginary:g}]" if imaginary else f"{real:g}"
        step = "" if cell == ordering.middle else f"cell = {ordering.cells[cell].tolist()}, "
        entries.append(f"{{a = {a}, b = {b}, {step}value = {number}}}")
    return f"[{', '.join(entries)}]"


def instability_warnings(system: System, field: np.ndarray | None) -> Sequence[str]:
    """For a start that this `field` would lead away from."""
    if field is None:
        return []
    name = system.ordering.name_of(field)
    seed = f'"{name}"' if name else _as_seed(system.ordering, field)
    text = f"The thermal start is unstable; for the ordered state, set start.seed = {seed}."
    if (present := system.ordering.seed) is None or not present.any():
        return [text]
    both = present / np.abs(present).max() + system.ordering.on_cells(field)
    return [f"{text} If the two orders coexist, take both: {_as_seed(system.ordering, both)}."]
