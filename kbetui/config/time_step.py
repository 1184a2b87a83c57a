"""What can be said of a good time step before anything is solved."""

import math

import numpy as np

from kbesolver import System
from kbesolver.calibration import (
    COARSEST_PHASE,
    FEWEST_STEPS,
    STEP_AIM,
    UNRESOLVED_PHASE,
    USUAL_ERROR,
    USUAL_ORDER,
    USUAL_PHASE,
    USUAL_TURN,
)
from kbesolver.methods import method_for
from kbetui.config.physics import Physics
from kbetui.config.schema import SolverSection

_ORDER_WITH_KINK = 3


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
    length = max(rate * solver.t_max / USUAL_TURN, 1)
    return float(USUAL_PHASE * (solver.tolerance / USUAL_ERROR / length) ** (1 / USUAL_ORDER))


def warned_phase(physics: Physics, rate: float, solver: SolverSection) -> float:
    """The radians a step from which a step that was given is too coarse."""
    return max(allowed_phase(rate, solver), method_for(physics.built).safe_phase)


def order_of(system: System, t_max: float) -> int:
    """The power of the step by which the error falls."""
    has_kink = any(drive.waveform.has_kink_before(t_max) for drive in system.drives)
    return _ORDER_WITH_KINK if has_kink else method_for(system).order


def unresolved_angle(system: System, dt: float, t_max: float) -> float:
    """By how much the drives that are too fast for this step can turn a state."""
    return sum(
        math.sqrt(2 * math.pi) * action.strength * action.form.peak / action.form.rate
        for action in system.actions
        if action.form.rate * dt > UNRESOLVED_PHASE and action.form.acts_until(t_max)
    )


def step_for(physics: Physics, solver: SolverSection, dt: float, error: float) -> float:
    """The step that is safely within the tolerance, given the `error` at `dt`."""
    system = physics.built
    scaled = dt * (STEP_AIM * solver.tolerance / error) ** (1 / order_of(system, solver.t_max))
    fastest = max((drive.waveform.rate for drive in system.drives), default=0)
    return float(min(scaled, USUAL_PHASE / fastest) if fastest else scaled)  # no law holds above


def dividing(t_max: float, dt: float) -> float:
    """The longest step up to `dt` that ends at `t_max`."""
    return t_max / math.ceil(t_max / dt - 1e-9)


def coarsest_step(physics: Physics, solver: SolverSection) -> float:
    """What "auto" never exceeds, however small the error."""
    rate = max(rates_of(physics, solver.t_max).values())
    resolved = COARSEST_PHASE / rate if rate else math.inf
    return min(resolved, method_for(physics.built).largest_step, solver.t_max / FEWEST_STEPS)


def guessed_step(physics: Physics, solver: SolverSection) -> float:
    """Where the search of "auto" begins, and what a forecast goes by."""
    rate = max(rates_of(physics, solver.t_max).values())
    likely = allowed_phase(rate, solver) / rate if rate else math.inf
    return dividing(solver.t_max, min(likely, coarsest_step(physics, solver)))
