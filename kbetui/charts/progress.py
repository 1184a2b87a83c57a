"""Charts of a run while it goes, from its steps so far."""

import math

import numpy as np

from kbetui.charts.chart import Chart, Heat, Series
from kbetui.events import Stepped

_COLUMNS = 200


def _end(steps: list[Stepped]) -> float:
    return steps[-1].t / steps[-1].fraction


def _curve(steps: list[Stepped], label: str, name: str) -> Series:
    values = np.array([getattr(step, name) for step in steps], float)
    return Series(label, np.array([step.t for step in steps]), values)


def occupations(steps: list[Stepped]) -> Chart:
    named = zip(steps[-1].occupations(), ("valence", "conduction"), strict=False)
    series = [_curve(steps, *pair) for pair in named]
    return Chart("Occupations", "t", "n", series, x_range=(0, _end(steps)), y_range=(0, 1))


def spread(steps: list[Stepped]) -> Chart:
    """The occupation profile in time. Its axes hardly change, so that few cells are redrawn."""
    size = len(steps[-1].profile)
    if size < 2:
        return occupations(steps)
    steps = [step for step in steps if len(step.profile) == size]
    times, known = np.linspace(0, _end(steps), _COLUMNS), [step.t for step in steps]
    profiles = np.array([*(step.profile for step in steps), [np.nan] * size])
    top = min(2.0 ** math.ceil(math.log2(max(np.nanmax(profiles), 1e-12))), 1)
    heat = Heat("n", times, np.arange(size), profiles[np.searchsorted(known, times - 1e-9)].T)
    names = tuple((float(place), name) for place, name in steps[-1].places.items())
    across = steps[-1].across
    return Chart(
        f"Occupation n({across}, t)", "t", across, heat=heat, y_range=(0, top), y_names=names
    )


def energy(steps: list[Stepped]) -> Chart:
    return Chart("Energy", "t", "E", [_curve(steps, "energy", "energy")], x_range=(0, _end(steps)))


def drifts(steps: list[Stepped]) -> Chart:
    series = [_curve(steps, law, f"{law}_drift") for law in ("energy", "number")]
    series = [curve for curve in series if np.isfinite(curve.y).any()]
    note = "" if series else "The baths keep neither energy nor number."
    return Chart(
        "Drift",
        "t",
        "drift",
        series,
        log=True,
        x_range=(0, _end(steps)),
        y_range=(-17, 0),
        note=note,
    )
