"""The choices that the generalised Kadanoff-Baym ansatz leaves, and the models that it takes."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from kbesolver.model import checks
from kbesolver.model.checks import ModelError

if TYPE_CHECKING:
    from kbesolver.model.system import System

MEMORY_CUTOFF = 4.5  # widths of the window; it has fallen to 4e-5 there
_RESOLVED_LEVELS = 80  # of the bands' width, which the usual window's delta function tells apart
# The window heats like a phonon bath of beta = 2 W tau^2, which must be colder than the real one.
_COLDER, _FROZEN = 1.5, 20  # times that bath's beta; and the beta W that counts as T = 0
_SAMPLED_SIDE = 6  # momenta in each direction; they hold the corners of the usual zones


def phonon_frequencies(system: System) -> list[float]:
    """Those of the fixed baths."""
    return [modes[0] for term in system.terms if (modes := term.fixed_modes(system.lattice))]


def usual_fading(system: System) -> float:
    """It depends neither on the grid nor on the form of the spin."""
    lattice, frequencies = system.lattice, phonon_frequencies(system)
    momenta = np.array(list(np.ndindex((_SAMPLED_SIDE,) * lattice.dimensions))) / _SAMPLED_SIDE
    electrons = slice(None, None, 1 + lattice.has_holes)
    bands = np.linalg.eigvalsh(lattice.hamiltonian(lattice.waves(momenta))[:, electrons, electrons])
    width = max(np.ptp(bands), np.abs(system.couplings).max(), *frequencies)
    beta = system.start.beta or math.inf
    coldest = [math.sqrt(_COLDER * min(beta, _FROZEN / W) / (2 * W)) for W in frequencies]
    return float(f"{max([_RESOLVED_LEVELS / width, *coldest]):.2g}")


def drives_end(system: System) -> float:
    """From when on h is constant for good; infinite if it never is."""
    end = system.acts_until(sys.float_info.max)
    return math.inf if end == sys.float_info.max else end


def has_stationary_past(system: System) -> bool:
    return bool(system.thermal and system.gkba and system.gkba.fading)


@dataclass(frozen=True)
class Gkba:
    """G^<(t, t') = i P(t, t') rho(t') for t >= t', where P is Hartree-Fock's propagator.

    Parameters
    ----------
    fading : tau in the window exp(-(t - t')^2 / 2 tau^2) on the memory. None keeps all of it.
    boltzmann : the time from which only the bands' occupations are kept, or None for never. With
        "auto", that is once the drives are over and the coherences have died.

    References
    ----------
    Lipavsky, Spicka and Velicky, Phys. Rev. B 34, 6933.
    """

    fading: float | Literal["auto"] | None = "auto"
    boltzmann: float | Literal["auto"] | None = "auto"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value not in (None, "auto"):
                checks.positive(name, value)
        if self.fading is None and self.boltzmann not in (None, "auto"):
            raise ModelError("gkba.boltzmann", "needs a fading memory, which gives its rates")

    @property
    def width(self) -> float:
        """Of the window, in a `System`; infinite without one."""
        return math.inf if self.fading is None else float(self.fading)

    def window(self, lags: np.ndarray) -> np.ndarray:
        """At these times t - t'."""
        widths = np.abs(lags) / self.width
        return np.asarray(np.exp(-(widths**2) / 2) * (widths < MEMORY_CUTOFF))

    def checked_for(self, system: System) -> Gkba:
        """Raise a `ModelError` unless it can solve this system."""
        if system.correlated and (name := system.interaction.self_energy) != "second-born":
            text = f"the GKBA takes second-born or hartree-fock, not {name}"
            raise ModelError("interaction.self_energy", text)
        for place, term in enumerate(system.terms):
            if term.scatters and not term.fixed_modes(system.lattice):
                text = "the GKBA takes only fixed or classical phonons, and relaxation times"
                raise ModelError(f"terms.{place}", text)
        fading = usual_fading(system) if self.fading == "auto" else self.fading
        if self.boltzmann is None or self.boltzmann == "auto":
            freezes = fading and drives_end(system) < math.inf
            moves = system.modes or system.start.seed is not None  # which a frozen h would stop
            return Gkba(fading, self.boltzmann if freezes and not moves else None)
        if system.modes:
            raise ModelError("gkba.boltzmann", "would stop the classical phonons", "take never")
        if system.lattice.has_holes and system.start.seed is not None:
            text = "would freeze the pair field, which then changes the number of particles"
            raise ModelError("gkba.boltzmann", text, "take never")
        if self.boltzmann < (end := drives_end(system)):
            until = f"until t = {end:.4g}" if end < math.inf else "for ever"
            raise ModelError("gkba.boltzmann", f"must follow the drives, which act {until}")
        return Gkba(fading, self.boltzmann)
