"""Charts of a config, before it is run."""

from dataclasses import replace

import numpy as np

from kbesolver import Bethe, Lattice, System
from kbetui.charts.chart import Chart, Label, Series
from kbetui.charts.momenta import HALF_TURNS, along_path
from kbetui.charts.units import (
    ENERGY,
    K_AXIS,
    SPECTRAL_DENSITY,
    T_AXIS,
    W_AXIS,
    in_units,
)
from kbetui.config.problem import grid_of, model_of, momenta_of, system_of
from kbetui.config.schema import Config

_ENERGY_AXIS = Label.of("energy", ENERGY)
_SIDES = 1, 5, 3, 2  # the cells that are drawn in each direction, by the number of those
_ON_PAPER = np.array([[1, 0], [0, 1], [0.35, 0.3]])
_APART, _MARGIN = 0.15, 0.3  # of orbitals that lie at one place; and around the drawing
_MOST_BONDS, _MOST_NAMED, _DOTS = 12, 5, 16
_BLUR, _ITERATIONS = 0.005, 60  # of the Bethe lattice's band, as a share of its half-width


def _ring_bands(config: Config) -> Chart:
    """The ring's named bands, over the paper's k from -pi to pi."""
    model = model_of(config)
    levels = model.bands[model.unfolding]
    series = [
        Series(name, momenta_of(config), levels[:, b], True)
        for b, name in enumerate(("valence", "conduction"))
    ]
    return Chart("Bands", K_AXIS, _ENERGY_AXIS, series, x_names=HALF_TURNS)


def _bethe_band(system: System) -> Chart:
    """G = 1 / (w - h - S[G]), iterated just above the real axis."""
    terms = [replace(term) for term in system.terms if isinstance(term, Bethe)]
    for term in terms:
        term.prepare(system, np.zeros(1))
    levels, spread = (
        np.linalg.eigvalsh(system.kspace.bare[0]),
        sum(t.energy_spread for t in terms) or 1,
    )
    omega = np.linspace(levels[0] - 1.2 * spread, levels[-1] + 1.2 * spread, 200)
    free = (omega + _BLUR * spread * 1j)[:, None, None] * np.eye(
        system.orbitals
    ) - system.kspace.bare[0]
    green = np.zeros_like(free)
    for _ in range(_ITERATIONS):
        green = (green + np.linalg.inv(free - sum(term.hopped(green) for term in terms))) / 2
    density, label = -green.trace(0, 1, 2).imag / np.pi, Label.of("A(w)", SPECTRAL_DENSITY)
    return Chart("Density of states", W_AXIS, label, [Series("bare", omega, density)])


def bands(config: Config) -> Chart:
    if config.model:
        return _ring_bands(config)
    system = system_of(config)
    if config.system and config.system.is_bethe:
        chart = _bethe_band(system)
        return in_units(chart) if config.has_units else chart
    axis = along_path(system.lattice)
    levels = np.linalg.eigvalsh(system.kspace.bare)[system.kspace.unfolding[axis.indices]]
    if not system.has_momenta:
        series = [Series("bare", np.arange(system.orbitals), levels[0], True)]
        return Chart("Levels", "level", "energy", series)
    series = [Series("bare", np.repeat(axis.x, system.orbitals), levels.ravel(), True)]
    chart = Chart("Bands", K_AXIS, _ENERGY_AXIS, series, x_names=axis.names, momenta=axis.momenta)
    return in_units(chart) if config.has_units else chart


def _places(lattice: Lattice, cells: np.ndarray, orbitals: np.ndarray) -> np.ndarray:
    """Where orbitals are drawn, as (place, 2). A cluster is a ring; a third axis runs askew."""
    per_site = lattice.orbitals // lattice.sites
    turns = 2 * np.pi * (orbitals // per_site) / lattice.sites
    around = np.column_stack([np.cos(turns), np.sin(turns)])
    if not lattice.dimensions:
        return around
    positions = np.zeros((lattice.orbitals, lattice.dimensions))
    positions = positions if lattice.positions is None else np.asarray(lattice.positions)
    places = (
        (cells + positions[orbitals]) @ lattice.cartesian @ _ON_PAPER[: lattice.cartesian.shape[1]]
    )
    is_stacked = len(np.unique(positions, axis=0)) < lattice.sites
    return np.asarray(
        places + is_stacked * _APART * np.linalg.norm(lattice.cartesian[0]) * around[:, ::-1]
    )


def lattice(config: Config) -> Chart:
    """A few cells, with their strongest hoppings."""
    given = system_of(config).lattice
    bonds, side = given.bonds, _SIDES[given.dimensions]
    cells = (
        np.indices((side,) * given.dimensions).reshape(given.dimensions, side**given.dimensions).T
    )
    per_site, ends = given.orbitals // given.sites, []
    for bond in np.argsort(-np.abs(bonds.values), kind="stable")[: 2 * _MOST_BONDS].tolist():
        step, a, b = bonds.cells[bonds.cell[bond]], bonds.a[bond], bonds.b[bond]
        inside = cells[((cells + step >= 0) & (cells + step < side)).all(axis=1)]
        starts, stops = (
            _places(given, inside + s, np.full(len(inside), o)) for s, o in ((0, a), (step, b))
        )
        ends.append(np.linspace(starts, stops, _DOTS).reshape(-1, 2))
    x, y = np.concatenate([np.zeros((0, 2)), *ends]).T
    series = [Series("hopping", x, y, dots=True)] if len(x) else []
    names = grid_of(config).orbital_names[::per_site]
    for site, name in enumerate(names[:_MOST_NAMED]):
        x, y = _places(given, cells, np.full(len(cells), site * per_site)).T
        series.append(Series(name.removesuffix(":up"), x, y, points=True, verbatim=True))
    everywhere = np.concatenate([np.column_stack([one.x, one.y]) for one in series])
    low, high = everywhere.min(axis=0) - _MARGIN, everywhere.max(axis=0) + _MARGIN
    return Chart("Lattice", "x", "y", series, x_range=(low[0], high[0]), y_range=(low[1], high[1]))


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
    begun = times > 0  # so that a step is seen to rise from 0
    series = [
        Series(f"{place}: {action.label}", times, begun * action.form.at(times)[0])
        for place, action in enumerate(system.actions)
        if not action.form.kick
    ]
    chart = Chart(
        "Drive", T_AXIS, "f(t)", series, note="" if series else "Nothing acts after t = 0."
    )
    return in_units(chart) if config.has_units else chart
