"""What can be said of a good time step before anything is solved."""

from __future__ import annotations

import math

import numpy as np

from kbesolver import System, Waveform
from kbesolver.methods import method_for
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


def rates_of(physics: Physics, t_max: float) -> dict[str, float]:
    """How fast each part of the model turns a phase, as angular frequencies, by its name."""
    system = physics.built
    rates = {"the bands": float(np.abs(physics.levels).max()), "U": 2 * system.strongest_coupling}
    for place, term in enumerate(system.terms):
        rates[f"bath.{place}"] = term.fastest_rate(system)
    for place, action in enumerate(system.actions):
        rates[physics.drive_names(place)[1]] = action.rate(t_max)
    return rates


def allowed_phase(rate: float, solver: SolverSection) -> float:
    """The radians a step that are likely to meet the tolerance. The error adds up with time."""
    length = max(rate * solver.t_max / _USUAL_TURN, 1)
    return float(_USUAL_PHASE * (solver.tolerance / _USUAL_ERROR / length) ** (1 / _ORDER))


def warned_phase(physics: Physics, rate: float, solver: SolverSection) -> float:
    """The radians a step from which a step that was given is too coarse."""
    return max(allowed_phase(rate, solver), method_for(physics.built).safe_phase)


def has_kink(system: System, t_max: float) -> bool:
    return any(drive.waveform.has_kink_before(t_max) for drive in system.drives)


def are_smooth(forms: list[Waveform], dt: float) -> bool:
    """Whether the error at a coarser step is a known multiple, which holds for resolved pulses."""
    return all(form.is_pulse and form.rate * dt <= _USUAL_PHASE for form in forms)


def unresolved_angle(system: System, dt: float, t_max: float) -> float:
    """By how much the drives that are too fast for this step can turn a state."""
    return sum(
        math.sqrt(2 * math.pi) * action.strength * action.form.peak / action.form.rate
        for action in system.actions
        if action.form.rate * dt > _UNRESOLVED_PHASE and action.form.acts_until(t_max)
    )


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
    return min(resolved, method_for(physics.built).largest_step, solver.t_max / _FEWEST_STEPS)


def guessed_step(physics: Physics, solver: SolverSection) -> float:
    """Where the search of "auto" begins, and what a forecast goes by."""
    rate = max(rates_of(physics, solver.t_max).values())
    likely = allowed_phase(rate, solver) / rate if rate else math.inf
    return dividing(solver.t_max, min(likely, coarsest_step(physics, solver)))
