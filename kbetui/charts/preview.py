"""Charts of a config, before it is run."""

from __future__ import annotations

import numpy as np

from kbetui.charts.chart import Chart, Series
from kbetui.charts.momenta import HALF_TURNS, along_path
from kbetui.charts.units import in_units
from kbetui.config.problem import model_of, momenta_of, system_of
from kbetui.config.schema import Config


def _ring_bands(config: Config) -> Chart:
    """They have names, and the paper's k from -pi to pi."""
    model = model_of(config)
    levels = model.bands[model.unfolding]
    series = [
        Series(name, momenta_of(config), levels[:, b], True)
        for b, name in enumerate(("valence", "conduction"))
    ]
    return Chart("Bands", "k", "energy", series, x_names=HALF_TURNS)


def bands(config: Config) -> Chart:
    if config.model:
        return _ring_bands(config)
    system = system_of(config)
    axis = along_path(system.lattice)
    levels = np.linalg.eigvalsh(system.bare)[system.unfolding[axis.indices]]
    if not system.lattice.dimensions:
        return Chart(
            "Levels",
            "level",
            "energy",
            [Series("bare", np.arange(system.orbitals), levels[0], True)],
        )
    series = [Series("bare", np.repeat(axis.x, system.orbitals), levels.ravel(), True)]
    chart = Chart("Bands", "k", "energy", series, x_names=axis.names, momenta=axis.momenta)
    return in_units(chart) if config.has_units else chart


def drives(config: Config) -> Chart:
    if config.pulse and config.pulse.shape == "delta":
        intensity = abs(config.pulse.intensity)
        weights = np.linspace(0, max(np.pi, intensity), 100)
        excited = [Series("n_c = sin^2(I/2)", weights, np.sin(weights / 2) ** 2)]
        return Chart(
            "Excitation by the delta pulse", "I", "n_c", excited, mark=(intensity, "this run")
        )
    system, t_max = system_of(config), config.solver.t_max
    times = np.linspace(0, min(t_max, 1.5 * system.acts_until(t_max) or t_max), 400)
    series = [
        Series(
            f"{place}: {drive.coupling if drive.polarisation is None else 'laser'}",
            times,
            drive.waveform.at(times)[0],
        )
        for place, drive in enumerate(system.drives)
        if drive.waveform.shape != "delta"
    ]
    chart = Chart("Drive", "t", "f(t)", series, note="" if series else "Nothing acts after t = 0.")
    return in_units(chart) if config.has_units else chart
