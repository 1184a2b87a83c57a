"""The sections [model] and [pulse]: a shorthand for the paper's two bands on a ring."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from kbesolver import Model, Pulse, System
from kbesolver.model import Shape
from kbetui.common.limits import MAX_MOMENTA
from kbetui.config.physics import Idle, Part, in_words
from kbetui.config.sections import SHORTEST, PlainSection, key
from kbetui.config.structure import written

_UNUSED_BY = {"delta": ("amplitude", "center", "width", "frequency"), "gaussian": ("intensity",)}


@dataclass(frozen=True)
class ModelSection(PlainSection):
    nk: int = key("k-points", "Sites of the ring, and k-points.", 20, low=1, high=MAX_MOMENTA)
    U: float = key("Interaction U", "Interaction between the two bands on one site.", 1.0)
    gap: float = key("Band gap", "Band gap at k = 0.", 1.0)
    hopping_v: float = key("Valence hopping", "Hopping in the valence band.", 1.0)
    hopping_c: float = key(
        "Conduct. hopping", "Hopping in the conduction band. Unequal hoppings cost double.", 1.0
    )

    def built(self) -> Model:
        return Model(**written(self))


@dataclass(frozen=True)
class PulseSection(PlainSection):
    shape: Shape = key("Shape", "A kick at t = 0, or a wave packet.", "delta")
    intensity: float = key(
        "Weight I", "Delta pulse: its weight I. It excites n_c = sin^2(I/2).", 0.5
    )
    amplitude: float = key("Amplitude", "Gaussian pulse: the peak field.", 0.3)
    center: float = key("Centre", "Gaussian pulse: the time of the peak.", 4.0)
    width: float = key(
        "Width", "Gaussian pulse: its standard deviation in time.", 1.0, low=SHORTEST, high=1e9
    )
    frequency: float = key("Frequency", "Gaussian pulse: the carrier's angular frequency.", 1.2)

    def built(self) -> Pulse:
        return Pulse(**written(self))


@lru_cache(maxsize=8)  # a System keeps what it has computed, and many configs share one ring
def _system(model: ModelSection, pulse: PulseSection) -> System:
    return model.built().system(pulse.built())


@dataclass(frozen=True)
class Ring:
    """The `Physics` of these two sections."""

    model: ModelSection
    pulse: PulseSection

    size_key = "model.nk"
    undriven_signal = 0.0  # a full band and an empty one stay as they are
    is_finite = True  # the paper's model is this ring

    @property
    def built(self) -> System:
        return _system(self.model, self.pulse)

    @property
    def names(self) -> list[str]:
        return []

    @property
    def momenta(self) -> np.ndarray:
        return 2 * np.pi * self.built.lattice.momenta[:, 0]

    @property
    def zone_centre(self) -> int:
        return self.model.nk // 2  # the momenta start at -pi

    @property
    def levels(self) -> np.ndarray:
        return self.model.built().bands

    @property
    def label(self) -> str:
        drive = f"I={self.pulse.intensity:g}" if self.pulse.shape == "delta" else "gaussian"
        return f"{drive} U={self.model.U:g}"

    @property
    def as_lattice(self) -> Mapping[str, Any]:
        def element(a: int, b: int, value: float, *cell: int) -> dict[str, Any]:
            return {"a": a, "b": b, "value": value} | ({"cell": cell} if cell else {})

        lattice, (drive,) = self.built.lattice, self.built.drives
        hoppings = [element(a, b, value.real, *cell) for a, b, cell, value in lattice.hoppings]
        given = {name: getattr(lattice, name) for name in ("grid", "shift", "onsite")}
        used = ("amplitude",) if self.pulse.shape == "delta" else _UNUSED_BY["delta"]
        pulse = {name: getattr(drive.waveform, name) for name in ("shape", *used)}
        return {
            "lattice": {**given, "finite": True, "orbitals": ["v", "c"], "hoppings": hoppings},
            "interaction": {"V": [element(0, 1, self.model.U)]},
            "start": {"occupations": [1, 0]},
            "drive": [{"coupling": "dipole", "matrix": [element(0, 1, 1)], **pulse}],
        }

    def drive_names(self, place: int) -> tuple[str, str]:
        return "pulse", "the pulse"

    def parts(self) -> list[Part]:
        return [
            Part("Two bands on a ring", "model", self.model),
            Part("Pulse", "pulse", self.pulse),
        ]

    def rows(self) -> dict[str, str]:
        unused = _UNUSED_BY[self.pulse.shape]
        pulse = {name: value for name, value in written(self.pulse).items() if name not in unused}
        return {"model": in_words(written(self.model)), "pulse": in_words(pulse)}

    def idle(self) -> list[Idle]:
        paths = [f"pulse.{name}" for name in _UNUSED_BY[self.pulse.shape]]
        return [Idle(paths, f"pulse.shape = {self.pulse.shape}")]

    def unused(self, words: Mapping[str, str]) -> set[str]:
        return {f"pulse.{name}" for name in _UNUSED_BY[words["pulse.shape"]]}

    def warnings(self) -> list[str]:
        model = self.model
        bandwidth = 2 * (model.hopping_v + model.hopping_c)
        # The lowest exciton lies at gap + w - sqrt(w^2 + U^2), with the bandwidth w.
        if model.gap + bandwidth >= math.hypot(bandwidth, max(model.U, 0)):
            return []
        return [
            f"at model.U = {model.U:g} and this gap, the full valence band that the run starts "
            "from is not the ground state"
        ]
