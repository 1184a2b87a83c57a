"""Charts of a config, before it is run."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kbesolver import Bethe, Lattice, System
from kbetui.charts.chart import Chart, Label, Series
from kbetui.charts.momenta import smooth_path
from kbetui.charts.units import (
    ENERGY,
    K_AXIS,
    SPECTRAL_DENSITY,
    T_AXIS,
    W_AXIS,
    in_units,
)
from kbetui.config.problem import grid_of, system_of
from kbetui.config.schema import Config

_ENERGY_AXIS = Label.of("energy", ENERGY)
_SIDES = 1, 5, 3, 2  # the cells that are drawn in each direction, by the number of those
_ON_PAPER = np.array([[1, 0], [0, 1], [0.35, 0.3]])
_APART, _MARGIN = 0.15, 0.3  # of orbitals that lie at one place; and around the drawing
_MOST_BONDS, _MOST_NAMED, _DOTS = 12, 5, 16
_PATH_POINTS, _LEVEL = 121, np.array([-0.35, 0.35])
_NO_GAP = 1e-4  # of the bands' width
_FUNNEL, _LEAD_IN_A_CELL = np.array([0.1, 0.6, 1.2 + 0.4j, 1.2 - 0.4j, 0.6]), 0.3
_FAINT = 0.2  # of the largest drive; a smaller one is magnified
_BLUR, _ITERATIONS = 0.005, 60  # of the Bethe lattice's band, as a share of its half-width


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


def _pieces(label: str, x: np.ndarray, y: np.ndarray) -> Series:
    """One curve of several lines, which are the rows."""
    x, y = (
        np.pad(one, ((0, 0), (0, 1)), constant_values=np.nan) for one in np.broadcast_arrays(x, y)
    )
    x[:, -1] = x[:, -2]
    return Series(label, x.ravel(), y.ravel())


def _levels(config: Config, hamiltonian: np.ndarray) -> np.ndarray:
    """Those of the electrons, as (k, band)."""
    system = system_of(config)
    if config.model:  # whose bands count the mean field of the full valence band
        full = np.diag([1.0, 0]) + 0 * system.kspace.bare
        hamiltonian = hamiltonian + system.kspace.hartree(full)
    if not system.lattice.has_holes:
        return np.linalg.eigvalsh(hamiltonian)
    return np.asarray(np.linalg.eigvalsh(hamiltonian[:, ::2, ::2]) + system.start.mu)


def _marked(config: Config, x: np.ndarray, hamiltonian: np.ndarray) -> list[Series]:
    """The bands of h(k) over x, which is (k,) or (band, k), with the gap and mu."""
    system, unit = system_of(config), " eV" * config.has_units
    levels, on_grid = _levels(config, hamiltonian), _levels(config, system.kspace.bare)
    everywhere, x = np.concatenate([levels, on_grid]), np.broadcast_to(x, levels.T.shape)
    if (occupations := system.start.occupations) is None:
        mu = system.start.chemical_potential(on_grid, system.kspace.weights)
        filled = float((everywhere < mu).sum(axis=1).mean())
    else:
        mu, filled = None, sum(occupations) * (not system.lattice.has_holes)
    series = [_pieces("bare", x, levels.T)]
    if 0 < (count := round(filled)) == filled < levels.shape[1]:
        edges = np.array([everywhere[:, count - 1].max(), everywhere[:, count].min()])
        if (gap := edges[1] - edges[0]) > _NO_GAP * np.ptp(levels):
            place = np.full(2, x[count, levels[:, count].argmin()])
            series.append(Series(f"gap {gap:.3g}{unit}", place, edges))
    if mu is not None:
        across = np.linspace(x.min(), x.max(), _DOTS)
        label = f"mu = {round(mu, 6) + 0:.3g}{unit}"
        series.append(Series(label, across, np.full(_DOTS, mu), dots=True))
    return series


def bands(config: Config) -> Chart:
    """Without the interaction, and between the grid's k too."""
    system = system_of(config)
    if config.system and config.system.is_bethe:
        chart = _bethe_band(system)
    elif system.has_momenta:
        axis = smooth_path(lattice := system.lattice, "", _PATH_POINTS)
        assert axis.momenta is not None
        along = lattice.hamiltonian(lattice.waves(axis.momenta / (2 * np.pi)))
        series = _marked(config, axis.x, along)
        chart = Chart("Bands", K_AXIS, _ENERGY_AXIS, series, x_names=axis.names)
    else:
        count = system.orbitals // (1 + system.lattice.has_holes)
        series = _marked(config, np.arange(count)[:, None] + _LEVEL, system.kspace.bare[[0, 0]])
        names = tuple((float(n), str(n)) for n in range(0, count, count // 9 + 1))
        chart = Chart("Levels", "level", _ENERGY_AXIS, series, x_names=names)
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


def _leads(system: System, cells: np.ndarray) -> Iterator[Series]:
    """Each is a funnel that opens away from its sites, the first two to the left and the right."""
    given = system.lattice
    sites = np.arange(0, given.orbitals, given.orbitals // given.sites)
    size = np.linalg.norm(given.cartesian[0]) * _LEAD_IN_A_CELL if given.dimensions else 1
    for number, place in enumerate(system.leads):
        chosen = getattr(system.terms[place], "orbitals", None)
        joined = sites if chosen is None else sites[list(chosen)]
        at = _places(given, np.tile(cells, (len(joined), 1)), joined.repeat(len(cells))) @ [1, 1j]
        away = -((-1) ** number) * 1j ** (number // 2 + given.dimensions / 2)
        if not given.dimensions and given.sites > 1:
            away = at * 1j ** (number / len(system.leads) / 2)
        corners = np.linspace(_FUNNEL[:-1], _FUNNEL[1:], _DOTS).ravel()
        dots = (at[:, None] + size * np.reshape(away, (-1, 1)) * corners).ravel()
        yield Series(f"lead {place}", dots.real, dots.imag, dots=True)


def lattice(config: Config) -> Chart:
    """A few cells, with their strongest hoppings and their leads."""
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
    series += _leads(system_of(config), cells)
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
    end = min(t_max, 1.5 * system.acts_until(t_max) or t_max)
    rate = max((action.form.rate for action in system.actions), default=0)
    times = np.linspace(0, end, int(np.clip(3 * rate * end, 400, 4000)))
    values = {  # a step is seen to rise from 0
        f"{place}: {action.label}": (times > 0) * action.form.at(times)[0]
        for place, action in enumerate(system.actions)
        if not action.form.kick
    }
    series, largest = [], max((np.abs(y).max() for y in values.values()), default=0)
    for label, y in values.items():
        if 0 < (peak := np.abs(y).max()) < _FAINT * largest:
            factor = float(f"{largest / peak:.0e}")
            label, y = f"{label} x {factor:g}", factor * y
        series.append(Series(label, times, y))
    chart = Chart(
        "Drive", T_AXIS, "f(t)", series, note="" if series else "Nothing acts after t = 0."
    )
    return in_units(chart) if config.has_units else chart
