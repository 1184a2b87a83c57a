"""What can be said of a good time step before anything is solved."""

from __future__ import annotations

import math

import numpy as np

from kbesolver import Drive, System
from kbesolver.stability import largest_stable_step
from kbetui.config.physics import Physics
from kbetui.config.schema import SolverSection

# The power of dt by which the error falls near the usual steps, and where a kink adds to it.
_ORDER, _ORDER_WITH_KINK = 7, 3
_AIM = 0.5  # share of the tolerance
_UNRESOLVED_PHASE = 2  # radians a step, from which a grid may miss a drive altogether
# So many radians a step give about this error, over so many radians in all.
_USUAL_PHASE, _USUAL_ERROR, _USUAL_TURN = 0.6, 1e-3, 300
_COARSEST_PHASE = 1.0  # a step that is exact must still resolve the spectrum
_FEWEST_STEPS = 64  # that a fit needs


def _dipole_norm(drive: Drive) -> float:
    return float(np.linalg.norm(np.atleast_2d(drive.matrix), 2))


def _drive_rate(drive: Drive, system: System, t_max: float) -> float:
    form = drive.waveform
    if drive.coupling == "peierls":
        spans = np.abs(system.lattice.bonds.spans)
        largest_phase = form.peak * (spans @ np.abs(drive.direction)).max(initial=0)
        if drive.polarisation is not None:
            largest_phase += form.peak * system.lattice.largest_dipole
        return largest_phase if form.shape == "linear" else form.rate * max(largest_phase, 1)
    if drive.coupling == "dipole" and form.shape != "step":  # a step is part of the levels
        return form.rate + form.peak_until(t_max) * _dipole_norm(drive)
    if drive.term is not None and drive.coupling == "bias":
        return form.rate + form.peak_until(t_max) + system.terms[drive.term].fastest_rate(system)
    if form.shape == "linear" and drive.coupling == "interaction":
        return 2 * system.strongest_coupling * (1 + form.peak_until(t_max)) / (1 + form.peak)
    return form.rate


def rates_of(physics: Physics, t_max: float) -> dict[str, float]:
    """How fast each part of the model turns a phase, as angular frequencies, by its name."""
    system = physics.built
    rates = {"the bands": float(np.abs(physics.levels).max()), "U": 2 * system.strongest_coupling}
    for place, term in enumerate(system.terms):
        rates[f"bath.{place}"] = term.fastest_rate(system)
    for place, drive in enumerate(system.drives):
        if drive.waveform.shape != "delta":
            rates[physics.drive_names(place)[1]] = _drive_rate(drive, system, t_max)
    return rates


def allowed_phase(rate: float, solver: SolverSection) -> float:
    """The radians a step that are likely to meet the tolerance. The error adds up with time."""
    length = max(rate * solver.t_max / _USUAL_TURN, 1)
    return float(_USUAL_PHASE * (solver.tolerance / _USUAL_ERROR / length) ** (1 / _ORDER))


def warned_phase(physics: Physics, rate: float, solver: SolverSection) -> float:
    """From which a step that was given is too coarse. The propagator's own error is small."""
    allowed = allowed_phase(rate, solver)
    return allowed if physics.built.scatters else max(allowed, _COARSEST_PHASE)


def has_kink(system: System, t_max: float) -> bool:
    return any(drive.waveform.has_kink_before(t_max) for drive in system.drives)


def are_smooth(drives: list[Drive], dt: float) -> bool:
    """Whether the error at a coarser step is a known multiple, which holds for resolved pulses."""
    forms = [drive.waveform for drive in drives]
    return all(form.shape == "gaussian" and form.rate * dt <= _USUAL_PHASE for form in forms)


def unresolved_angle(system: System, dt: float, t_max: float) -> float:
    """By how much the drives that are too fast for this step can turn a state."""
    angle = 0.0
    for drive in system.drives:
        if drive.waveform.rate * dt > _UNRESOLVED_PHASE and drive.waveform.acts_until(t_max):
            if drive.coupling == "dipole":
                energy = _dipole_norm(drive)
            elif drive.coupling == "peierls":
                energy = float(np.abs(system.bare).sum(axis=-1).max())
            else:
                energy = 1 if drive.coupling == "bias" else system.strongest_coupling
            angle += math.sqrt(2 * math.pi) * energy * drive.waveform.peak / drive.waveform.rate
    return angle


def step_for(physics: Physics, solver: SolverSection, dt: float, error: float) -> float:
    """The step that is safely within the tolerance, given the `error` at `dt`."""
    system = physics.built
    order = _ORDER_WITH_KINK if has_kink(system, solver.t_max) else _ORDER
    scaled = dt * (_AIM * solver.tolerance / error) ** (1 / order)
    fastest = max((drive.waveform.rate for drive in system.drives), default=0)
    return float(min(scaled, _USUAL_PHASE / fastest) if fastest else scaled)  # no law holds above


def dividing(t_max: float, dt: float) -> float:
    """The longest step up to `dt` that ends at `t_max`."""
    return t_max / math.ceil(t_max / dt - 1e-9)


def coarsest_step(physics: Physics, solver: SolverSection) -> float:
    """What "auto" never exceeds, however small the error."""
    rate = max(rates_of(physics, solver.t_max).values())
    resolved = _COARSEST_PHASE / rate if rate else math.inf
    return min(resolved, largest_stable_step(physics.built), solver.t_max / _FEWEST_STEPS)


def guessed_step(physics: Physics, solver: SolverSection) -> float:
    """Where the search of "auto" begins, and what a forecast goes by."""
    rate = max(rates_of(physics, solver.t_max).values())
    likely = allowed_phase(rate, solver) / rate if rate else math.inf
    return dividing(solver.t_max, min(likely, coarsest_step(physics, solver)))
