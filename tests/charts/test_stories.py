"""What the screen shows first, the previews of the form, and films."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from kbetui import open_session
from kbetui.charts import preview
from kbetui.charts.catalogue import find_chart
from kbetui.charts.chart import Chart, Series
from kbetui.charts.film import Film, frame_times
from kbetui.charts.look import Look
from kbetui.charts.offer import first_look, first_view, in_overview
from kbetui.charts.selection import Selection
from kbetui.charts.terminal import draw, render
from kbetui.config.presets import preset
from kbetui.config.templates import template
from support import chart_of, make_session

UNCHECKED = {"solver.checks": []}
PUMP = {"coupling": "peierls", "direction": [1], "shape": "gaussian", "amplitude": 0.4}
PUMPED = {
    "lattice": {
        "grid": [24],
        "orbitals": 2,
        "onsite": [1.2, -0.8],
        "hoppings": [{"a": 0, "b": 1, "value": -1}, {"a": 1, "b": 0, "cell": [1], "value": -0.7}],
    },
    "start.mu": 0.2,
    "drive": [PUMP | {"center": 16, "width": 1, "frequency": 3}],
    "solver.t_max": 36,
    "extrapolation.method": "none",
}


def named(chart):
    return {series.label: series for series in chart.series}


def test_the_overview_shows_the_absorption_of_a_probe_and_the_gap_of_a_superconductor():
    short = {"lattice.grid": [6, 6], "solver.t_max": "60 fs"}
    with open_session(make_session("a.h5", preset("mos2").updated(short | UNCHECKED))) as s:
        assert [kind.name for kind in in_overview(s)][:3] == ["bands", "absorption", "n-k-t"]
    still = {"drive": [], "solver.t_max": 60} | UNCHECKED
    with open_session(make_session("b.h5", preset("higgs").updated(still))) as s:
        tiles = {kind.name: kind for kind in in_overview(s)}
        assert "order" in tiles and "current" not in tiles
        look = replace(first_look(s), variant=first_view(tiles["spectrum"], s))
        peaks = sorted(row[0] for row in tiles["spectrum"].build(s, look).table.rows[:2])
        gap = 2.5 * s.order().amplitude[0]
        assert peaks == pytest.approx([-gap, gap], abs=0.01)


def test_a_constant_is_called_so_and_is_neither_magnified_nor_buried():
    t = np.linspace(0, 1, 50)
    still = Series("n", t, 0.5 + 1e-7 * np.sin(9 * t), error=np.full(50, 2e-3))
    text = render(Chart("", "t", "n", [still]), 80, 20, Look()).plain
    assert "n: constant, 0.5" in text and "0.54" in text and text.count("\u2591") < 200
    nothing = replace(still, y=1e-16 * t, error=0 * t)
    assert Chart("", "t", "j", [nothing]).as_drawn().series[0].label == "n: constant, 0"
    assert not replace(still, y=0.3 * t, error=1 + t).is_constant  # it is only uncertain
    moving = replace(still, y=0.5 + 1e-4 * t, error=1e-6 * t)
    both = Chart("", "t", "n", [moving, still]).as_drawn()
    assert [s.label for s in both.series] == ["n", "n: constant, 0.5"] and both.y_range is None


def test_the_form_marks_the_gap_and_mu_between_the_k_of_the_grid():
    config = preset("mos2").updated({"lattice.grid": [4, 4]})  # which lacks K
    assert list(named(preview.bands(config))) == ["bare", "gap 1.66 eV", "mu = 0.8 eV"]
    assert not any(series.points for series in preview.bands(config).series)
    assert list(named(preview.bands(preset("graphene")))) == ["bare", "mu = 0"]
    assert "gap 1" in named(preview.bands(preset("quick")))
    pump, probe = preview.drives(config).series
    assert probe.label == "1: laser x 800" and 0.5 < probe.y.max() / pump.y.max() < 1.5
    drawn = named(preview.lattice(template("quantum dot")))
    assert drawn["lead 0"].x.max() < drawn["A"].x[0] < drawn["lead 1"].x.min()


def test_the_density_of_states_and_the_change_count_the_excited_carriers():
    with open_session(make_session("a.h5", PUMPED | UNCHECKED)) as s:
        total, occupied = chart_of("spectrum", [s], "v=3").series
        areas = [np.trapezoid(one.y, one.x) for one in (total, occupied)]
        assert areas == pytest.approx([2, 1], abs=1e-3)
        change = chart_of("photoemission", [s], "v=4", "t=28", "w=2", "m=0")
        heat, excited = change.heat, s.band_occupations[-1, :, 1].mean()
        gains = [
            np.trapezoid(heat.values * side[:, None], heat.y, axis=0).mean()
            for side in (heat.y > 0.2, heat.y < 0.2)
        ]
        assert excited > 0.01 and gains == pytest.approx([excited, -excited], rel=0.01)
        assert heat.signed and not change.warning
        assert "meets a drive" in chart_of("photoemission", [s], "v=4", "t=22", "w=4").warning


@pytest.mark.parametrize(
    ("name", "view"), [("photoemission", 0), ("photoemission", 1), ("photoemission", 4), ("n-k", 3)]
)
def test_a_film_begins_before_the_pump_and_keeps_its_scales(name, view):
    with open_session(make_session("a.h5", PUMPED | UNCHECKED)) as s:
        kind = find_chart(name, [s])
        selection = replace(Selection.first(s), variant=view, width=1.5, entry=(0, 1, 1))
        times = frame_times(kind, s, selection)
        assert s.times[times[0]] < 5 and sum(13 < t < 19 for t in s.times[times]) > len(times) / 3
        film = Film.of(partial(kind.build, s), kind, s, selection)
        frames = [film.frame(time) for time in times[::8]]
        drawings = [draw(frame, 80, 24, Look(16)) for frame in frames]
        assert len({frame.y_range for frame in frames}) == 1 and frames[0].y_range
        assert len({drawing.plot for drawing in drawings}) == 1
        pictures = [drawing.text.plain.split("\n")[2:] for drawing in drawings]
        assert pictures[0] != pictures[-1] and not any(frame.warning for frame in frames)
