import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rich.color import Color, ColorSystem

import kbetui
from kbetui import open_session
from kbetui.charts.axes import Viewport, thinned, ticks
from kbetui.charts.catalogue import available, find_chart
from kbetui.charts.chart import Chart, Heat, Series
from kbetui.charts.look import Look
from kbetui.charts.notation import symbols, typeset
from kbetui.charts.plots import shades
from kbetui.charts.selection import Selection, entries
from kbetui.charts.terminal import draw, render
from kbetui.studies.compare import differences_text
from support import SMALL, TINY, chart_of, make_session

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


def test_correlations_are_drawn_as_their_distance_from_one():
    chart = Chart("t", "l", "|c|", [Series("|c|", np.arange(3), 1 - np.array([1e-2, 1e-6, 0]))])
    drawn = replace(chart, near_one=True).as_drawn()
    assert drawn.log and drawn.series[0].y == pytest.approx([1e-2, 1e-6, 1e-16], rel=1e-6)


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [
        (3e-9, 0.2, ["1e-7", "1e-5", "1e-3", "1e-1"]),
        (3.3e-5, 7.1e-4, ["5e-5", "1e-4", "2e-4", "5e-4"]),
        (0.213, 0.387, ["0.25", "0.3", "0.35"]),
    ],
)
def test_log_ticks_are_round(low, high, labels):
    places, found = ticks((np.log10(low), np.log10(high)), 5, log=True)
    assert found == labels and 10 ** np.array(places) == pytest.approx(list(map(float, labels)))


def test_symbols_where_the_terminal_has_them(fitted_file):
    with open_session(fitted_file) as s:
        fine, plain = (render(chart_of("bands", [s]), 80, 24, look).plain for look in LOOKS[::3])
    assert "-\u03c0/2" in fine and "\u03c9" in fine and "-pi/2" in plain
    assert symbols("two pieces, n_w") == "two pieces, n_w"
    assert typeset("G<vc at w costs $1") == r"$G^{<}_{vc}$ at $\omega$ costs \$1"


def test_the_scale_of_a_spectrum_does_not_depend_on_the_window(fitted_file):
    short = make_session("a.h5", {**SMALL, "extrapolation.method": "none"})
    with open_session(fitted_file) as long, open_session(short) as s:
        for session in (long, s):
            curve = chart_of("spectrum", [session], "v=2").series[-1]
            assert curve.y.sum() * (curve.x[1] - curve.x[0]) == pytest.approx(2, abs=1e-3)


def test_a_residual_is_the_difference_from_the_reference(fitted_file):
    with open_session(fitted_file) as s:
        residual = chart_of("line", [s], "t=5", "k=1", "v=1", "d=1").series[0].y
        true = s.reference.lines(0, s.grid.unfolding[1], np.array([50]), np.array([200]))[0, 0]
        assert residual[200] == pytest.approx((s.green("lesser", 250, 50)[1] - true)[0, 0].imag)
        assert residual[200] and "Residual" not in chart_of("occupations", [s], "d=1").title


def test_round_off_and_zeros_fill_no_scale():
    with open_session(make_session("a.h5", {**TINY, "model.U": 0, "pulse.intensity": 0})) as s:
        for name, place, words in (
            ("map", "c=vv", "|G| = 1 "),
            ("map", "c=vc", "|G| = 0 "),
            ("n-k-t", "v=1", "n_v = 1 "),
        ):
            lines = render(chart_of(name, [s], place), 70, 20, Look(16)).plain.split("\n")
            assert f"{words}everywhere" in lines[1]
            assert len({c for line in lines[3:-3] for c in line[8:-1]}) == 1
        assert "-1" not in render(chart_of("line", [s], "c=vc"), 70, 20, Look()).plain


def test_the_ramp_of_256_colours_has_no_grey():
    for shade in shades(Look(true_colour=False)):
        colour = Color.parse(shade).downgrade(ColorSystem.EIGHT_BIT).get_truecolor()
        assert max(colour) - min(colour) > 80


def test_a_cell_is_a_place_and_the_wheel_keeps_it():
    x = np.linspace(0, 100, 101)
    drawing = draw(
        Chart("t", "x", "y", [Series("c", x, 1.0 * (x == 70))]), 80, 20, Look(ascii=True)
    )
    spot = drawing.spot(drawing.text.plain.split("\n")[3].index("*"), 3)
    assert spot[0] == pytest.approx(0.7, abs=0.015) and drawing.spot(1, 3) is None
    assert Viewport().zoomed(4, spot).pointing(spot).cursor == pytest.approx(spot)


def test_an_overlay_keeps_peaks_and_verdicts_and_mixes_nothing(fitted_file):
    times = 0.1 * np.arange(60)
    level = 0.5j * np.exp(-1j * (times[:, None] - times))
    with (
        kbetui.extrapolate(level, 0.1, 12, output="bare.h5") as bare,
        open_session(fitted_file) as s,
    ):
        chart = chart_of("spectrum", [bare, s])
        assert (
            chart.table.labels[:2] == ["bare", "fitted"]
            and "bare: numerics reliable, grid and" in chart.note
        )
        assert chart.table.rows[0][0] == pytest.approx(1, abs=0.01)
        for name, place, order in (("spectrum", "v=1", [bare, s]), ("line", "c=G>vc", [s, bare])):
            chart = chart_of(name, order, place)
            assert [curve.label for curve in chart.series] == ["fitted"]
            assert "quantity: bare" in chart.warning and "Occupied" not in chart.title


def test_a_conductivity_is_not_overlaid_on_an_absorption():
    chain = {"grid": [2], "orbitals": 1, "hoppings": [{"a": 0, "b": 0, "cell": [1], "value": -1}]}
    short = {"lattice": chain, "solver.t_max": 3, "extrapolation.method": "none"}
    step = {"shape": "step", "amplitude": 1e-3}
    make_session("a.h5", {**short, "drive": [{**step, "coupling": "dipole", "matrix": [[1]]}]})
    make_session("b.h5", {**short, "drive": [{**step, "coupling": "peierls", "direction": [1]}]})
    with open_session("a.h5") as a, open_session("b.h5") as b:
        chart = chart_of("absorption", [b, a])
    assert (chart.y_label, [curve.label for curve in chart.series]) == ("Re sigma", ["b"])
    assert "quantity: a (it has " in chart.warning


def test_a_comparison_reports_the_window_that_was_solved(fitted_file):
    longer = make_session("a.h5", {**SMALL, "solver.t_max": 5, "extrapolation.tolerance": 1e-2})
    with open_session(longer) as a, open_session(fitted_file) as b:
        assert a.solved_points > 51
        assert f" {0.1 * (a.solved_points - 1):g} " in differences_text([a, b]).split("\n")[1]


def test_figures_for_a_journal(fitted_file, run):
    run("export", fitted_file, "--chart=line", "--at=d=1", "--width=single", "-o", "a.pdf")
    pdf = Path("a.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert float(re.search(rb"MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == pytest.approx(86 / 25.4 * 72)
    run("export", fitted_file, "--chart=singular-values", "--no-title", "-o", "a.svg")
    run("export", fitted_file, "--chart=energy", "--at=v=1", "--unit=eV", "-o", "b.svg")
    labels = [re.findall("<!-- (.*) -->", Path(name).read_text()) for name in ("a.svg", "b.svg")]
    assert r"$\sigma$" in labels[0] and not any("Singular" in label for label in labels[0])
    assert r"$t$ ($\hbar$/eV)" in labels[1] and not any(
        re.match("1e", label) for label in labels[1]
    )
    assert "50 to 600" in run("export", fitted_file, "--width=3", "-o", "c.png", code=2)


def test_every_chart_exports_as_a_figure(fitted_file, run):
    with open_session(fitted_file) as s:
        for kind in available([s]):
            run("export", fitted_file, "--chart", kind.name, "--width=60", "-o", f"{kind.name}.svg")


def test_orbital_names_stay_as_they_are_written(run):
    names = ["d_x2-y2", "d_z^2", "Fe 3d", "w", "a$b{%"]
    cluster = {"grid": [], "orbitals": names, "onsite": [-1, -0.3, 0.4, 1, 2]}
    make_session("a.h5", {"lattice": cluster, "solver.t_max": 2, "extrapolation.method": "none"})
    assert (
        typeset("n_Fe 3d at w, orbital w", names) == r"$n_{\mathrm{Fe\ 3d}}$ at $\omega$, orbital w"
    )
    assert symbols("orbital w, G<w,w") == "orbital w, G<w,w"
    for chart in ("occupations", "line", "bands"):
        run("export", "a.h5", f"--chart={chart}", "--at=c=d_z^2,w", "-o", f"{chart}.svg")
    assert {"d_x2-y2", "Fe 3d", "w"} <= set(
        re.findall("<!-- (.*) -->", Path("bands.svg").read_text())
    )
    assert "$n_{\\mathrm{d\\_x2\u2010y2}}$" in Path("occupations.svg").read_text()


def test_a_gap_in_a_banded_curve_leaves_its_scale_alone():
    curve = Series("c", np.arange(3), np.array([np.nan, 40, 80]), error=np.array([np.nan, 1, 1]))
    assert sorted(curve.extremes(0, 2)) == [39, 41, 79, 81]


@pytest.mark.parametrize("height", range(6, 12))
def test_ticks_that_share_a_row_do_not_mix_their_labels(height):
    chart = Chart("a", "x", "y", [Series("s", np.arange(2.0), np.array([-4.5, 4.5]))])
    text = render(chart, 40, height, Look()).plain
    labels = [float(label) for label in re.findall(r"(\S+)┤", text)]
    assert "-0┤" not in text and labels == sorted(set(labels), reverse=True)


def test_a_trend_joins_only_sessions_that_are_otherwise_alike():
    other = {"model.U": 2, "model.gap": 2, "model.hopping_c": 0.5, "model.hopping_v": 0.5}
    with (
        open_session(make_session("a.h5", TINY)) as first,
        open_session(make_session("b.h5", TINY | other)) as second,
        open_session(
            make_session("c.h5", TINY | other | {"model.U": 3, "pulse.intensity": 1})
        ) as c,
    ):
        chart = chart_of("trend", [first, second, c])
    assert len(chart.series) == 3 and "not in U alone" in chart.warning
