"""NCA in whole runs: sessions, charts, exports, the step's error and ranks."""

from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from kbetui import InputError, open_session
from kbetui.charts.offer import offered
from kbetui.config.presets import preset
from support import chart_of, cli, difference, finer_solve, make_session, notices, true_error

SHORT = {"solver.t_max": 3.2, "extrapolation.method": "none"}
EARLY_PUMP = {"drive.0.center": 1.6, "drive.0.width": 0.4}
BOND = {"a": 0, "b": 0, "cell": [1], "value": -0.7}
KANAMORI = {
    "lattice": {"orbitals": 2, "onsite": [-5, -4.6]},
    "interaction": {"U": 4, "form": "kanamori", "J": 0.6},
}


def on_a_chain(cells):
    chain = {"grid": [cells], "shift": [0.1], "hoppings": [BOND]}
    return {"lattice": chain, "bath": []}


@pytest.fixture(scope="module")
def pumped(tmp_path_factory):
    config = preset("mott").updated(SHORT | EARLY_PUMP)
    with open_session(make_session(tmp_path_factory.mktemp("mott") / "a.h5", config)) as session:
        yield session


def test_the_local_states_agree_with_the_physical_g(pumped):
    empty, up, down, double = pumped.observable("populations").values.T
    assert pumped.local_states == ["0", "up", "dn", "2"]
    assert double[0] == pytest.approx(0.0139797, abs=1e-6) and double[-1] > 2 * double[0]
    assert empty + up + down + double == pytest.approx(1)
    assert up + double == pytest.approx(pumped.density[:, 0, 0, 0].real)
    assert pumped.observable("double_occupancy").values[:, 0] == pytest.approx(double)
    assert pumped.observable("local_moment").values[:, 0] == pytest.approx(0.75 * (up + down))


def test_the_charts_show_the_local_states_and_no_momenta(pumped):
    names = {kind.name for kind in offered([pumped])}
    assert {"populations", "local-moment", "current", "photoemission"} <= names
    assert not names & {"n-k", "n-k-t"}
    assert not any(chart_of(name, [pumped]).is_empty for name in ("spectrum", "local-moment"))
    assert [one.label for one in chart_of("populations", [pumped]).series] == ["0 = 2", "up = dn"]
    by_number = chart_of("populations", [pumped], "v=1").series
    assert by_number[1].y[0] == pytest.approx(1 - 2 * 0.0139797, abs=1e-6)
    cli("export", pumped.path, "--chart=populations", "-o", "p.csv")
    assert "up = dn" in Path("p.csv").read_text()


def test_the_map_of_a_single_site_fills_its_figure(pumped):
    cli("export", pumped.path, "--chart=photoemission", "-o", "p.png")
    pixels = imread("p.png")[..., :3]
    assert (np.ptp(pixels, axis=2) > 0.1).mean() > 0.3


def test_an_automatic_step_meets_its_tolerance_and_states_its_error():
    config = preset("mott").updated(SHORT | EARLY_PUMP | {"solver.dt": "auto"})
    with open_session(make_session("a.h5", config)) as s:
        stated, fixed = s.accuracy.total, config.updated({"solver.dt": s.dt})
    found = true_error("a.h5", finer_solve(fixed, 3.2))
    assert found < 1e-3 and stated / 10 < found < 3 * stated


def test_a_lattice_has_hubbard_bands_that_disperse():
    still = on_a_chain(8) | {"drive.0.amplitude": 0, "solver.t_max": 8, "solver.checks": []}
    with open_session(make_session("a.h5", preset("mott").updated(SHORT | still))) as s:
        (omega, occupied), (_, empty) = s.spectrum("occupied"), s.spectrum("empty")
        whole = occupied + empty
        centres = (whole * omega)[:, abs(omega) < 12].sum(axis=1) / whole.sum(axis=1)
        band = -1.4 * np.cos(s.momenta[:, 0])
    gap = omega[empty.argmax(axis=1)].min() - omega[occupied.argmax(axis=1)].max()
    assert 6 - 2.8 < gap < 6  # U, less at most the band's width
    assert centres == pytest.approx(band, abs=0.05)  # the first moment is the bare band's


def test_each_approximation_says_where_it_is_poor():
    tiny = SHORT | {"solver.t_max": 0.8, "solver.checks": []}
    for changes, words in (
        ({"interaction.U": 3}, "NCA is poor"),
        ({"interaction.self_energy": "second-born"}, "nca is made for that"),
    ):
        with open_session(
            make_session(f"{len(words)}.h5", preset("mott").updated(tiny | changes))
        ) as s:
            assert words in notices(s) + " ".join(s.accuracy.doubts)


def test_a_memory_that_is_too_short_is_in_the_headline_without_any_check():
    cut = {"solver": {"t_max": 10, "memory": 2, "checks": []}, "drive.0.amplitude": 0}
    with open_session(make_session("a.h5", preset("mott").updated(SHORT).updated(cut))) as s:
        words = f"not checked, but the memory's error alone is {s.accuracy.memory:.1e}"
        assert words in s.accuracy.headline() and words in s.warnings[0]


@pytest.mark.parametrize(("J", "warns"), [(1.1, True), (0.9, False)])
def test_a_hund_coupling_that_makes_equal_spins_attract_is_warned_of(J, warns):
    config = preset("mott").updated(KANAMORI).updated({"interaction": {"U": 3, "J": J}})
    assert any("U / 3" in text for text in config.system.warnings()) == warns


def test_crossed_lasers_on_the_bethe_lattice_are_refused():
    laser = {"coupling": "laser", "field": 0.5, "frequency": 6, "duration": 1}
    along, against, across = (laser | {"polarisation": e} for e in ([1, 1], [-2, -2], [0, 1]))
    first, second = preset("mott").updated({"drive": [along, against]}).system.built.drives
    assert first.direction == pytest.approx(-second.direction)
    with pytest.raises(InputError, match=r"drive\.1\.polarisation.*only one direction"):
        preset("mott").updated({"drive": [along, across]})


@pytest.mark.slow
@pytest.mark.parametrize("changes", [KANAMORI, on_a_chain(5)], ids=["blocks", "momenta"])
def test_three_ranks_go_on_from_a_cut_run_of_two_as_one_does(changes):
    cut = {"solver": {"memory": 2.5, "compression": 1e-8, "checks": [], "t_max": 6.4}}
    config = preset("mott").updated(SHORT | EARLY_PUMP).updated(changes).updated(cut)
    make_session("part.h5", config.updated({"solver.t_max": 5.6}), ranks=2)
    cli("resume", "part.h5", "--set=solver.t_max=6.4", "--ranks=3")
    assert difference(make_session("whole.h5", config), "part.h5") < 1e-6
