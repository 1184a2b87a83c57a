"""Holding the model of a seed to a law."""

import tempfile
from contextlib import chdir

import numpy as np

from laws import rewriting, traits
from laws.laws import LAWS, STEP_ERROR
from laws.models import DT, T_MAX, draw

_OF_THE_MODEL = "method", "fading", "boltzmann"
# Divisors of the step, and the least by which they divide its error, whose order falls at a kink.
_SHRINKS, _SHRINKS_WITH_KINK = [(2, 16)], [(2, 4), (4, 16), (8, 32)]


def config_for(seed, name):
    """As this law takes it. None if the law does not apply."""
    config, law = draw(seed), LAWS[name]
    if not law.as_drawn:
        config = rewriting.ring_as_lattice(config) if "model" in config else config
        solver = {key: value for key, value in config["solver"].items() if key in _OF_THE_MODEL}
        config = rewriting.with_v_as_pairs(rewriting.with_complex_values(config))
        config |= {"solver": solver | {"dt": DT, "t_max": T_MAX}}
        if solver.get("fading") == "auto":  # which depends on how the model is written
            config["solver"]["fading"] = 0.5
    return config if seed % law.every == 0 and law.applies(config) else None


def _sizes(law, config):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        found = law.violations(config)
    sizes = {name: np.abs(values).max(initial=0) for name, values in found.items()}
    return {name: size for name, size in sizes.items() if not size <= law.tolerance}


def violation(seed, name):
    """In words, and empty if the law holds."""
    config, law = config_for(seed, name), LAWS[name]
    sizes = _sizes(law, config)
    if not sizes or law.tolerance != STEP_ERROR or law.as_drawn:
        return ", ".join(f"{what} {size:.1e}" for what, size in sizes.items())
    # The error of a kink depends on where it lies between two steps, so it may take more halvings.
    for divisor, shrinks in _SHRINKS_WITH_KINK if traits.has_kink(config) else _SHRINKS:
        finer = _sizes(law, rewriting.changed(config, solver={"dt": DT / divisor}))
        text = ", ".join(
            f"{what} {sizes.get(what, 0):.1e} ({size:.1e} at 1/{divisor} of the step)"
            for what, size in finer.items()
            if not size < sizes.get(what, 0) / shrinks
        )
        if not text:
            break
    return text
