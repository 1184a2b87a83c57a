"""A laser as the experiment knows it: a Cartesian polarisation, a peak field and a duration."""

from __future__ import annotations

import math

import numpy as np

from kbesolver import Lattice, ModelError, Waveform

FWHM = 2 * math.sqrt(math.log(2))  # of the intensity, over the width of the field's envelope
LEAD_IN = 2.5  # durations before a pulse's peak, where its field is 2e-4 of that
_PARALLEL = 1e-6


def _unit(vector: np.ndarray, path: str, fault: str) -> np.ndarray:
    if (norm := np.linalg.norm(vector)) < _PARALLEL:
        raise ModelError(path, fault)
    return np.asarray(vector / norm)


def _in_space(vector: tuple[float, ...], path: str) -> np.ndarray:
    if not 1 <= len(vector) <= 3:
        raise ModelError(path, f"needs up to 3 Cartesian components, not {len(vector)}")
    scale = max(map(abs, vector)) or 1
    return _unit(np.array([*vector, 0, 0][:3]) / scale, path, "must not be zero")


def jones_vector(
    lattice: Lattice, major: tuple[float, ...], ellipticity: float, travel: tuple[float, ...] | None
) -> np.ndarray:
    """p of unit norm in E = Re p exp(i w t), in space."""
    if lattice.vectors is None:
        hint = "give lattice.vectors" if lattice.dimensions else "use a dipole in a cluster"
        raise ModelError("coupling", "a laser needs a lattice in space", hint)
    first = _in_space(major, "polarisation")
    normal = _in_space(travel or (0, 0, 1), "propagation")
    if abs(first @ normal) > 1e-3 and (travel or ellipticity):
        raise ModelError("propagation", "must be at right angles to the polarisation")
    if not ellipticity:
        return first
    second = np.cross(normal, first)
    return np.asarray((first - 1j * ellipticity * second) / math.hypot(1, ellipticity))


def vector_potential(
    field: float, frequency: float, duration: float, peak: float, phase: float
) -> Waveform:
    """-(field / frequency) sin(frequency (t - peak) + phase) under a Gaussian.

    A is the pulse, and E = -dA/dt follows, so that no static field is left behind.
    """
    width, turned = duration / FWHM, phase + math.pi / 2
    return Waveform("gaussian", field / frequency, peak, width, frequency, turned)
