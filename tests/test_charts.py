import numpy as np
import pytest

import kbetui
from kbetui import open_session
from kbetui.charts.axes import Viewport, thinned
from kbetui.charts.catalogue import available, find_chart
from kbetui.charts.chart import Chart, Heat, Series
from kbetui.charts.look import Look
from kbetui.charts.selection import Selection, entries
from kbetui.charts.terminal import render

LOOKS = [Look(), Look(16, light=True), Look(0), Look(256, ascii=True)]


def test_every_chart_fits_every_size_and_look(fitted_file):
    with open_session(fitted_file) as s:
        for kind in available([s]):
            for variant in range(len(kind.variants) or 1):
                chart = kind.build(
                    s, Selection(3, 20, 60, entries(s)[variant * 3 % 8], variant=variant)
                )
                assert not chart.is_empty and chart.x_label and chart.y_label
                for look, size in zip(
                    LOOKS, [(78, 19), (140, 44), (30, 12), (78, 19)], strict=True
                ):
                    lines = render(chart, *size, look).plain.split("\n")
                    assert len(lines) == size[1] and max(map(len, lines)) <= size[0]
                    assert "".join(lines).isascii() == look.ascii
                assert render(chart, 5, 2, Look()).plain.count("\n") <= 1


def test_the_edges_of_the_selection(fitted_file):
    with open_session(fitted_file) as s:
        for kind in available([s]):
            for selection in (Selection(), Selection(5, 299, 299, (1, 1, 0), 7.5, 1)):
                assert render(kind.build(s, selection), 80, 20, Look()).plain


@pytest.mark.parametrize("seed", range(25))
def test_no_data_can_abort_the_plotting_library(seed):
    random = np.random.default_rng(seed)
    count = int(random.choice([1, 2, 5, 3000]))
    pool = random.choice([np.nan, np.inf, -np.inf, 0, 1, 1 + 1e-15, -1e308, 1e308, 1e-320, -3], 3)
    x, log = np.arange(count) * random.choice([1e-9, 1, 1e9]), bool(seed % 2)
    view = (
        Viewport()
        .moved(0, 0)
        .moved(random.random(), -random.random())
        .zoomed(random.choice([1, 4096]))
    )
    for chart in (
        Chart(
            "curves",
            series=[Series("a", x, random.choice(pool, count))],
            log=log,
            shade=(0, 1, "s"),
            mark=(0, "m"),
        ),
        Chart(
            "map",
            heat=Heat("h", x, x[:3], random.choice(pool, (len(x[:3]), count)), (0, "o")),
            log=log,
        ),
    ):
        assert render(
            chart, int(random.integers(20, 120)), 20, LOOKS[seed % 4], view
        ).plain.startswith(chart.title)


def test_a_peak_is_drawn_where_it_is_and_the_cursor_reads_it():
    x = np.linspace(0, 100, 10_001)
    chart = Chart("t", "x", "y", [Series("curve", x, 1.0 * (x == 60))])
    lines = render(chart, 80, 20, Look(ascii=True)).plain.split("\n")
    assert abs(lines[3].index("*") - lines[-2].index("60")) <= 1
    assert "x=60  curve=1" in render(chart, 80, 20, Look(), Viewport(cursor=(0.6, 0))).plain
    assert thinned(x, chart.series[0].y, 50)[1].max() == 1


def test_heatmaps_run_upwards_and_use_glyphs_without_colour():
    chart = Chart(
        "t", "x", "y", heat=Heat("h", np.arange(2), np.arange(2), np.array([[0, 0], [0, 1.0]]))
    )
    lines = render(chart, 60, 16, Look(16)).plain.split("\n")
    assert lines[3].endswith("@│") and "@" not in lines[3][:25] + lines[-4]


def test_correlations_say_what_they_compare_and_mark_noise():
    times = 0.1 * np.arange(60)
    with kbetui.extrapolate(
        0.5j * np.exp(-8 * np.abs(times[:, None] - times)), 0.1, 12, method="fk"
    ) as s:
        chart = find_chart("c-l", [s]).build(s, Selection())
    assert "held-out" in chart.title
    assert chart.series[0].y[0] == pytest.approx(1) and np.isnan(chart.series[0].y[40])
    assert "noise" in chart.series[1].label
