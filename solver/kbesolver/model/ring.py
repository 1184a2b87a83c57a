"""The paper's model: two bands on a ring, and its pulse."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from kbesolver.aliases import renamed
from kbesolver.model import checks
from kbesolver.model.drives import Drive
from kbesolver.model.interaction import Interaction
from kbesolver.model.lattice import Hopping, Lattice
from kbesolver.model.start import Start
from kbesolver.model.system import System
from kbesolver.model.waveform import Waveform

Shape = Literal["delta", "gaussian"]


@dataclass(frozen=True)
class Model:
    """H = sum_k [e_v n_vk + (e_c - U) n_ck] + U sum_sites n_v n_c on a ring of nk sites.

    G(-k) = G(k), so the arrays here cover only the distinct points s = 0..nk // 2.

    Parameters
    ----------
    nk : sites, and momenta k = -pi + 2 pi s / nk.
    U : the interaction between the bands on one site.
    gap, hopping_v, hopping_c : e_v = -2 hopping_v (1 - cos k) - gap / 2, and
        e_c = 2 hopping_c (1 - cos k) + gap / 2.

    References
    ----------
    Yin, Chan, da Jornada, Qiu, Louie and Yang, arXiv:2203.14892.
    """

    nk: int = 20
    U: float = 1.0
    gap: float = 1.0
    hopping_v: float = 1.0
    hopping_c: float = 1.0

    components = renamed("kinds")

    def __post_init__(self) -> None:
        checks.settle(self, nk=checks.whole("nk", self.nk, low=1))
        for name in ("U", "gap", "hopping_v", "hopping_c"):
            checks.number(name, getattr(self, name))

    @property
    def distinct(self) -> int:
        """How many momenta are solved."""
        return self.nk // 2 + 1

    @property
    def kinds(self) -> int:
        """1 if G^> = sigma_y conj(G^<) sigma_y, so that G^< is enough; else 2."""
        return 1 if self.hopping_v == self.hopping_c else 2

    @property
    def momenta(self) -> np.ndarray:
        """The distinct k, in radians."""
        return -np.pi + 2 * np.pi * np.arange(self.distinct) / self.nk

    @property
    def unfolding(self) -> np.ndarray:
        """The distinct point that stands for each of the nk momenta."""
        index = np.arange(self.nk)
        return np.minimum(index, self.nk - index)

    @property
    def multiplicity(self) -> np.ndarray:
        """For how many momenta each distinct one stands."""
        return np.bincount(self.unfolding)

    @property
    def bands(self) -> np.ndarray:
        """(e_v, e_c), as (distinct k, 2)."""
        dispersion = 2 * (1 - np.cos(self.momenta))
        valence = -self.hopping_v * dispersion - self.gap / 2
        return np.stack([valence, self.hopping_c * dispersion + self.gap / 2], axis=1)

    def system(self, pulse: Pulse) -> System:
        """This ring as a spinless lattice with V = U, from a full valence band."""
        onsite = -2 * self.hopping_v - self.gap / 2, 2 * self.hopping_c + self.gap / 2 - self.U
        hoppings = Hopping(0, 0, (1,), self.hopping_v), Hopping(1, 1, (1,), -self.hopping_c)
        between = np.array([[0.0, 1], [1, 0]])
        return System(
            Lattice((self.nk,), onsite, hoppings, shift=(-self.nk / 2,)),
            Interaction(V=self.U * between),
            Start(occupations=(1, 0)),
            [Drive("dipole", pulse.waveform, between)],
            recentre=False,
        )


@dataclass(frozen=True)
class Pulse:
    """The field E(t) that couples the bands: H gains E(t) sum_k (c+_k v_k + v+_k c_k).

    Parameters
    ----------
    shape : "delta" is E = intensity delta(t), which acts with half its weight. "gaussian" is
        E = amplitude exp(-(t - center)^2 / 2 width^2) cos(frequency (t - center)).

    References
    ----------
    Yin, Chan, da Jornada, Qiu, Louie and Yang, arXiv:2203.14892. The half weight is our choice.
    """

    shape: Shape = "delta"
    intensity: float = 0.5
    amplitude: float = 0.3
    center: float = 4.0
    width: float = 1.0
    frequency: float = 1.2

    def __post_init__(self) -> None:
        checks.choice("shape", self.shape, get_args(Shape))
        for name in ("intensity", "amplitude", "center", "width", "frequency"):
            checks.number(name, getattr(self, name))
        if self.shape == "gaussian":
            checks.positive("width", self.width)

    @property
    def waveform(self) -> Waveform:
        """E(t) as the shape of a dipole drive."""
        if self.shape == "delta":
            return Waveform("delta", self.intensity / 2)
        return Waveform("gaussian", self.amplitude, self.center, self.width, self.frequency)

    def field(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """E and dE/dt for t > 0, each shaped as `times`."""
        return self.waveform.at(times)

    def initial_density(self) -> np.ndarray:
        """rho(0+) = R diag(1, 0) R+ with R = exp(-i I sigma_x / 2): the delta has half weight."""
        return np.array(Model(nk=1).system(self).kspace.initial_density[0])
