"""How the rows of a system are laid out, which also tells their cost. It needs no Numba."""

import math
from typing import Literal, NamedTuple

import numpy as np

from kbesolver.model import System
from kbesolver.model.gkba import MEMORY_CUTOFF, phonon_frequencies
from kbesolver.quadrature import PAST

EDGE = 45  # steps from an end of the integral, over which the stride sets in
# Radians a step between a stride's alias and the integrand's highest frequency, or half of that.
_MARGINS = 0.3, 0.9
_LARGE = (
    1e5  # entries of a row; from here on, the stride and single precision are worth their error
)
_CHUNK_ENTRIES, _FEWEST_SLOTS, _MOST_SLOTS = 1 << 16, 8, 256
_MOST_PRODUCTS = 40  # for each cell of the grid, up to which matrices beat the FFT
_MOST_DISTINCT = 320  # beyond, those matrices take long to find


def highest_frequency(system: System, levels: np.ndarray) -> float:
    """That of the integrand of I, for bands with these levels."""
    span = float(np.ptp(levels))
    return max([2 * span * system.correlated, *(span + one for one in phonon_frequencies(system))])


def transform_of(system: System) -> Literal["mean", "matrix", "fft"]:
    """How the rows get to real space."""
    kspace = system.kspace
    if not system.correlated or system.interaction.local or system.nk == 1:
        return "mean"
    is_small = kspace.distinct**2 < _MOST_PRODUCTS * system.nk and kspace.distinct < _MOST_DISTINCT
    return (
        "matrix" if is_small and kspace.is_even and not system.lattice.momenta[0].any() else "fft"
    )


def _stride(system: System, dt: float) -> int:
    if any(action.form.slope and not action.is_potential for action in system.actions):
        return 1  # the levels part without a bound
    highest = highest_frequency(system, system.frame.reached_levels)
    turn = dt * max([highest, *(drive.waveform.rate for drive in system.drives)])
    return max(int(2 * math.pi / max(turn + _MARGINS[0], turn / 2 + _MARGINS[1])), 1)


class Layout(NamedTuple):
    """A whole window takes so many `slots`, each of so many `entries`, and a `chunk` has some."""

    stride: int
    real: np.dtype
    slots: float
    entries: int
    chunk: int

    @classmethod
    def of(cls, system: System, dt: float) -> Layout:
        assert system.gkba is not None
        memory, each = MEMORY_CUTOFF * system.gkba.width / dt, 2 * system.orbitals**2
        is_large = _LARGE < each * system.nk * memory < math.inf
        stride = _stride(system, dt) if is_large else 1
        slots = min(memory, EDGE) + max(memory - EDGE, 0) / stride + 2 * PAST
        entries = each * (system.nk if transform_of(system) == "fft" else system.kspace.distinct)
        chunk = min(max(_CHUNK_ENTRIES / entries, _FEWEST_SLOTS), _MOST_SLOTS)
        if slots < math.inf:  # none is left half empty
            chunk = slots / math.ceil(slots / chunk)
        chunk = 8 * math.ceil(chunk / 8)
        return cls(stride, np.dtype(np.float32 if is_large else float), slots, entries, chunk)
