"""Charts of occupations, energy and current."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from kbetui.analysis.emission import axis_names
from kbetui.analysis.time_series import TimeSeries
from kbetui.charts.chart import Chart, Heat, Label, Series
from kbetui.charts.dynamics import solved_shade
from kbetui.charts.momenta import (
    HALF_TURNS,
    in_zone,
    is_cluster,
    lattice_of,
    momentum_axis,
    site_axis,
)
from kbetui.charts.notation import momentum_text
from kbetui.charts.selection import Selection
from kbetui.charts.units import (
    CARTESIAN_CURRENT,
    ENERGY,
    K_AXIS,
    MOMENTUM,
    RATE,
    T_AXIS,
    time_text,
)
from kbetui.session import Session

OCCUPATION_VIEWS = ("orbitals", "orbitals at one k", "bands", "bands at one k")
IN_TIME_VIEWS = ("upper band", "lower band", "band of c", "orbital of c")
MAP_VIEWS = ("orbital", "its change", "band", "its change")
POPULATION_VIEWS = ("states", "particle numbers")
_MOST_STATES = 6  # curves in one chart
_SAME_POPULATION = 1e-9
_BELOW_ZERO = 1e-4  # which round-off and an unchecked step do not reach


def _orbital_names(session: Session) -> list[str]:
    return [f"n_{name}" for name in session.grid.orbital_names]


def _occupations(
    session: Session, of_bands: bool, times: np.ndarray | None = None
) -> tuple[np.ndarray, list[str], str]:
    """Occupations as (t, stored k, band or orbital), their names, and which of the two."""
    names, of_bands = _orbital_names(session), of_bands and bool(session.system)
    values = (
        session.stored_occupations(of_bands)
        if times is None
        else session.occupations_on(times, of_bands)
    )
    if session.grid.has_holes:
        names[1::2] = [f"{name} at -k" for name in names[1::2]]
    if not of_bands:
        return values, names, "orbital"
    word, order = "level" if is_cluster(session) else "band", session.band_orbitals
    names = [f"{word} {n}" if order is None else names[order[n]] for n in range(len(names))]
    return values, names, word


def _rounded(occupations: np.ndarray) -> np.ndarray:
    """The values without round-off, which would fill a colour scale."""
    return occupations.round(12)


def _moved_by_a_field(session: Session, index: int) -> str:
    if session.system is None:
        return ""
    potential = session.system.fields(session.times[[index]])[0].potential[0].round(3)
    moved = f"A = ({momentum_text(potential)}) at t={time_text(session, session.times[index])}"
    return f"{moved}, so each k has the momentum k + A there." if potential.any() else ""


def _unit(session: Session) -> str:
    return "cell" if lattice_of(session) else "site"


def _banded(labels: Iterable[str], series: TimeSeries) -> list[Series]:
    columns = zip(labels, series.values.T, series.errors.T, strict=True)
    return [Series(label, series.times, y, error=error) for label, y, error in columns]


def _band_note(series: TimeSeries) -> str:
    largest = series.errors.max(initial=0)
    if np.isinf(largest):
        return "Nothing can be said past the solved window: too little of it follows the drive."
    without = "" if series.counts_step else ", without the step's, which is unknown"
    of_grid = (
        ""
        if series.grid_errors is None
        else f", of which {series.grid_errors.max():.1e} is the grid's"
    )
    kind = "estimated" if of_grid else "numerical"
    return f"The band is the {kind} error{without}: at most {largest:.1e}{of_grid}."


def _sparse_note(session: Session) -> str:
    return f" Lines join the {len(session.shown_times)} stored times." * session.solved.is_sparse


def occupations(session: Session, selection: Selection) -> Chart:
    of_bands, at_k = not selection.view.startswith("orbitals"), selection.view.endswith("one k")
    if at_k or (of_bands and session.system):
        values, names, word = _occupations(session, of_bands)
        weights = session.grid.multiplicity / len(session.grid.unfolding)
        values = values[:, selection.stored_k(session)] if at_k else weights @ values
        seen = session.with_errors(
            _rounded(session.at_all_times(values)), *["bands"] * (not at_k), "momenta"
        )
    else:
        names, word = _orbital_names(session), "orbital"
        seen = session.observable("occupations")
    series = _banded(names, seen)
    if len(names) == 2 and word == "orbital" and not (at_k and session.solved.is_sparse):
        density = session.density_at([selection.k])[:, 0] if at_k else session.mean_density
        coherence = density[:, 0, 1]
        reals = np.column_stack([coherence.real, coherence.imag])
        parts = session.with_errors(reals, "momenta" if at_k else "density")
        size, error = np.hypot(*parts.values.T), np.hypot(*parts.errors.T)
        series.append(Series("|coherence|", session.times, size, error=error))
    where = f"at {selection.describe(session, 'k')}" if at_k else f"per {_unit(session)}"
    return Chart(
        f"Occupations of the {word}s {where}",
        T_AXIS,
        "n",
        series,
        shade=solved_shade(session),
        note=_band_note(seen) + _sparse_note(session) * (at_k or word != "orbital"),
        lead=len(names) - 1,
        lead_name=names[-1],
    )


def energy(session: Session, selection: Selection) -> Chart:
    seen = session.observables
    assert seen is not None
    times, drift = session.times[: len(seen.energy)], seen.energy_drift
    note = (
        "A bath exchanges energy with the system."
        if drift is None
        else f"Largest drift: {drift:.1e}."
    )
    if drift is not None and session.system and session.system.gkba and session.system.gkba.fading:
        note += " A fading memory does not conserve the energy."
    if selection.variant:
        series = [Series("E(t) - E(0) - work", times, seen.energy - seen.energy[0] - seen.work)]
        title = "Energy from the baths" if drift is None else "Energy drift"
        return Chart(
            f"{title} in the solved window", T_AXIS, Label.of("E", ENERGY), series, note=note
        )
    whole = session.observable("energy")
    series = _banded(["energy"], whole)
    if seen.work.any():
        series.append(Series("E(0) + work", times, seen.energy[0] + seen.work))
    low, high = float(whole.values.min()), float(whole.values.max())
    margin = max(0.05 * (high - low), 0.01)
    return Chart(
        f"Energy{' H - mu N' * session.grid.has_holes} per {_unit(session)}",
        T_AXIS,
        Label.of("E", ENERGY),
        series,
        shade=solved_shade(session),
        y_range=(low - margin, high + margin),
        coincide=True,
        note=f"{note} {_band_note(whole)}",
    )


def excitation_map(session: Session, selection: Selection) -> Chart:
    view, axis = selection.variant, momentum_axis(session, selection.path)
    occupied, names, word = _occupations(session, view < 3 and not is_cluster(session))
    which = (len(names) - 1, 0, selection.entry[1], selection.entry[1])[view]
    stored = np.array(session.grid.unfolding)[axis.indices]
    name, values = names[which], occupied[:, stored, which].T
    title = f"Occupation {name}(k, t) of the {word}"
    if not name.startswith("n_"):
        name, title = "n", f"Occupation n(k, t) of {name}"
    if is_cluster(session):
        axis, name, values = site_axis(session), "n", occupied[:, 0].T
        title = "Occupation n(site, t)"
    times = session.times
    if session.solved.is_sparse:  # a map needs even columns
        even = np.linspace(0, session.points - 1, values.shape[1])
        times, values = (
            session.dt * even,
            np.array([np.interp(even, session.shown_times, row) for row in values]),
        )
    solved = session.grid.time(session.solved_points - 1), "end of the solved window"
    return Chart(
        title,
        T_AXIS,
        "site" if is_cluster(session) else K_AXIS,
        heat=Heat(name, times, axis.x, _rounded(values)),
        mark=solved if session.report else None,
        note=_moved_by_a_field(session, session.points - 1),
        y_names=axis.names,
        warning=axis.warning,
        momenta=axis.momenta,
    )


def momentum_map(session: Session, selection: Selection) -> Chart:
    """An occupation over the zone; in three dimensions, on the plane through the selected k."""
    lattice, which = lattice_of(session), selection.entry[1]
    assert lattice is not None
    of_bands, change = divmod(selection.variant, 2)
    occupied, names, word = _occupations(session, bool(of_bands), np.unique([0, selection.start]))
    values = _rounded(occupied[-1, :, which] - change * occupied[0, :, which])
    values = values[list(session.grid.unfolding)]
    name, of = (
        (names[which], f"the {word}") if names[which].startswith("n_") else ("n", names[which])
    )
    title = f"{('Occupation', 'Change of')[change]} {name}(k) of {of}"
    title += f" at t={time_text(session, session.times[selection.start])}"
    note = _moved_by_a_field(session, selection.start)
    if lattice.dimensions == 1:
        axis = momentum_axis(session)
        series, limits = (
            [Series(name, axis.x, values[axis.indices])],
            None if change else (-0.05, 1.05),
        )
        return Chart(title, K_AXIS, "n", series, y_range=limits, note=note, x_names=axis.names)
    in_plane = (lattice.indices[:, 2:] == lattice.indices[selection.k, 2:]).all(axis=1)
    k = in_zone(session.momenta[in_plane]).reshape(*lattice.grid[:2], -1)
    x, y = np.argsort(k[:, 0, 0]), np.argsort(k[0, :, 1])
    heat = Heat(
        name,
        k[x, 0, 0],
        k[0, y, 1],
        values[in_plane].reshape(lattice.grid[:2])[x][:, y].T,
        signed=bool(change),
    )
    title += "".join(f", k3={momentum_text(k3)}" for k3 in k[0, 0, 2:])
    k1, k2 = Label.of("k1", MOMENTUM), Label.of("k2", MOMENTUM)
    return Chart(title, k1, k2, heat=heat, note=note, x_names=HALF_TURNS, y_names=HALF_TURNS)


def observable_chart(
    session: Session, series: TimeSeries, title: str, symbol: str, labels: list[str]
) -> Chart:
    return Chart(
        title,
        T_AXIS,
        symbol,
        _banded(labels, series),
        shade=solved_shade(session),
        note=_band_note(series),
        lead_name=labels[0],
    )


def current(session: Session, selection: Selection) -> Chart:
    lattice = lattice_of(session)
    assert lattice is not None
    if selection.variant:
        labels = [f"j{name}" for name in axis_names(lattice)]
        title = "Current per cell, along each Cartesian axis"
        symbol = Label.of("j", CARTESIAN_CURRENT)
        return observable_chart(session, session.cartesian_current, title, symbol, labels)
    labels = [f"j{axis + 1}" for axis in range(lattice.dimensions)]
    title = "Current per cell, in units of each lattice vector"
    return observable_chart(
        session, session.observable("current"), title, Label.of("j", RATE), labels
    )


def lead_current(session: Session, _: Selection) -> Chart:
    assert session.system is not None
    labels, series = [f"bath {n}" for n in session.system.leads], session.observable("lead_current")
    symbol = Label.of("particles per time", RATE)
    return observable_chart(session, series, "Current into each lead", symbol, labels)


def double_occupancy(session: Session, _: Selection) -> Chart:
    series, names = session.observable("double_occupancy"), session.grid.orbital_names
    if series.values.shape[1] < len(names):
        names = tuple(name.removesuffix(":up") for name in names[::2])
    labels = [f"d_{name}" for name in names]
    chart = observable_chart(session, series, "Double occupancy", "d", labels)
    if np.isinf(series.errors[: session.solved_points]).any():
        return replace(
            chart, note="", warning="An earlier release took n^2 where U is 0; run anew."
        )
    if (series.values + series.errors).min() < -_BELOW_ZERO:
        return chart.warned("A probability has fallen below 0: this approximation fails here.")
    return chart


def _as_one_curve(names: list[str]) -> str:
    return " = ".join(names) if len(names) < 3 else f"{names[0]} and {len(names) - 1} like it"


def populations(session: Session, selection: Selection) -> Chart:
    """States that symmetry keeps equal share a curve, and the rarest are left out."""
    assert session.system is not None
    series, names = session.observable("populations"), session.local_states
    if selection.variant:
        numbers = session.system.impurities.particle_numbers
        sums = np.array([[one == wanted for wanted in dict.fromkeys(numbers)] for one in numbers])
        summed = series.mapped(
            series.values @ sums, lambda errors: np.where(sums, errors[..., None], 0).sum(axis=1)
        )
        return observable_chart(
            session, summed, "Particle numbers", "p", list(dict.fromkeys(numbers))
        )
    solved = series.values[: session.solved_points].T
    firsts = [int(np.argmax(np.abs(solved - own).max(axis=1) < _SAME_POPULATION)) for own in solved]
    shown = sorted(sorted(set(firsts), key=lambda state: -solved[state].max())[:_MOST_STATES])
    labels = [
        _as_one_curve([n for n, own in zip(names, firsts, strict=True) if own == s]) for s in shown
    ]
    title = "Populations of the local states" + ", the likeliest" * (len(shown) < len(set(firsts)))
    some = series.mapped(series.values[:, shown], lambda errors: errors[:, shown])
    return observable_chart(session, some, title, "p", labels)


def local_moment(session: Session, _: Selection) -> Chart:
    series = session.observable("local_moment")
    count = series.values.shape[1]
    labels = [f"impurity {number}" for number in range(count)] if count > 1 else ["<S^2>"]
    return observable_chart(session, series, "Local moment", "<S^2>", labels)
