"""A laser as the experiment knows it: a Cartesian polarisation, a peak field and a duration."""

import math

import numpy as np

from kbesolver import ModelError, Waveform
from kbesolver.model.spline import spline_through
from kbetui.common.units import FEMTOSECONDS, INTENSITY

FWHM = 2 * math.sqrt(math.log(2))  # of the intensity, over the width of the field's envelope
LEAD_IN = 2.5  # durations before a pulse's peak, where its field is 2e-4 of that
_PARALLEL = 1e-6
_FLUENCE = 2e-12 * INTENSITY * FEMTOSECONDS  # mJ/cm^2, where E^2 has the integral 1
_ROUNDED, _STRAY = 1e-5, 1e-2  # shares of a table's field: as good as none, and noise off its plane
_FINER, _MOST_REFINED = 4, 50_000  # a spline through A is less exact than that through E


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
    major: tuple[float, ...], ellipticity: float, travel: tuple[float, ...] | None
) -> np.ndarray:
    """p of unit norm in E = Re p exp(i w t), in space."""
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


def fluence_of(pulse: Waveform, jones: np.ndarray) -> float:
    """In mJ/cm^2, for a `vector_potential`. Within a few cycles, it depends on the phase."""
    turns = (pulse.frequency * pulse.width) ** 2
    of_phase = (jones @ jones * np.exp(2j * pulse.phase)).real * math.exp(-turns)
    squares = pulse.amplitude**2 * math.sqrt(math.pi) * (2 * turns + 1 + of_phase) / 4 / pulse.width
    return float(_FLUENCE * squares)


def _in_a_plane(vectors: np.ndarray) -> np.ndarray:
    """One or two axes that hold (t, 3), as (axis, 3)."""
    _, sizes, axes = np.linalg.svd(np.vstack([vectors, np.zeros(3)]), full_matrices=False)
    if sizes[2] > _STRAY * sizes[0]:
        text = "the field does not lie in one plane, as that of one beam does"
        raise ModelError("components", text, "give each beam a drive of its own")
    axes = axes[: 1 + (sizes[1] > _ROUNDED * sizes[0])]
    return np.asarray(axes * np.sign(axes[range(len(axes)), np.abs(axes).argmax(axis=1)])[:, None])


def traced(
    times: np.ndarray,
    vectors: np.ndarray,
    is_potential: bool,
    field: float | None,
    fluence: float | None,
) -> tuple[Waveform, np.ndarray]:
    """f and p in A = Re p f, for a table of E or A as (t, 3), scaled to a `field` or `fluence`."""
    axes, count = _in_a_plane(vectors), len(times)
    curves = [spline_through(times, values)[0] for values in axes @ vectors.T]
    places = np.linspace(0, count - 1, (count - 1) * (_FINER if count < _MOST_REFINED else 1) + 1)
    fine = np.interp(places, range(count), times)
    squares = np.sum([curve(fine, int(is_potential)) ** 2 for curve in curves], axis=0)
    if is_potential:
        parts = axes @ vectors.T
    else:
        times, areas = fine, [curve.antiderivative() for curve in curves]
        parts = np.array([area(np.clip(0, fine[0], fine[-1])) - area(fine) for area in areas])
    if field is not None and squares.any():
        parts *= field / math.sqrt(squares.max())
    elif fluence is not None and squares.any():
        parts *= math.sqrt(fluence / (_FLUENCE * np.trapezoid(squares, fine)))
    parts *= math.sqrt(len(axes))  # as p has the norm 1
    quadrature = parts[1:].ravel().tolist()
    form = Waveform("table", times=times.tolist(), values=parts[0].tolist(), quadrature=quadrature)
    return form, np.array([1, -1j])[: len(axes)] @ axes / math.sqrt(len(axes))
