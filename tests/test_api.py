"""The functions and the data for scripts and notebooks."""

from pathlib import Path

import numpy as np
import pytest

import kbetui
from kbetui import InputError, open_session
from kbetui.common import waiting
from kbetui.common.units import FEMTOSECONDS
from kbetui.config.presets import preset
from support import FIXTURES, ROOT, TINY, chart_of, make_session, pumped_chain

BONDS = [(0, 1, 0, [-0.6, 0.2]), (1, 0, 1, -0.35), (0, 0, 1, [0.1, 0.15])]
FREE = {
    "lattice": {
        "grid": [5],
        "orbitals": ["s", "p"],
        "onsite": [2.3, 1.8],
        "hoppings": [{"a": a, "b": b, "cell": [cell], "value": t} for a, b, cell, t in BONDS],
    },
    "start.occupations": [0.9, 0.2],
    "solver": {"t_max": 10, "checks": []},
    "extrapolation.method": "none",
}
OF_EVERY_FORM = [ROOT / "sessions" / "example.h5", *sorted(FIXTURES.glob("format-*.h5"))]


@pytest.mark.parametrize(
    "changes",
    [{}, {"solver.states": 16}, {"extrapolation.method": "auto", "solver.t_max": 6}],
    ids=["states", "sparse", "fitted"],
)
def test_a_block_of_g_is_that_of_the_free_bands(changes):
    config = preset("quick").updated(FREE).updated({"extrapolation.t_max": 10} | changes)
    with open_session(make_session("a.h5", config)) as s:
        lattice = s.system.lattice
        levels, states = np.linalg.eigh(lattice.hamiltonian(lattice.waves(lattice.momenta)))
        turns = np.einsum(
            "kaj,tkj,kbj->tkab",
            states,
            np.exp(-1j * s.times[:, None, None] * levels),
            states.conj(),
        )
        rows, columns = [90, 3, 41, 3], slice(None, None, -7)
        exact = 1j * np.einsum("ikac,c,jkbc->ijkab", turns[rows], [0.9, 0.2], turns[columns].conj())
        assert s.green("lesser", rows, columns) == pytest.approx(exact, abs=1e-6)
        assert s.green("lesser", 41, columns, k=[4, 1]) == pytest.approx(
            exact[2][:, [4, 1]], abs=1e-6
        )
        assert s.green("lesser", rows, 100, 3) == pytest.approx(exact[:, 0, 3], abs=1e-6)
        later = (np.arange(101) >= 41)[:, None, None, None]
        retarded = -1j * later * (turns @ turns[41].conj().mT)
        assert s.green("retarded", slice(None), s.index_of(4.1)) == pytest.approx(
            retarded, abs=1e-6
        )


@pytest.mark.parametrize("path", OF_EVERY_FORM, ids=lambda path: path.stem)
def test_a_block_of_g_has_the_lines_of_every_form_of_storage(path):
    with open_session(path) as s:
        times, k = np.arange(s.points), len(s.momenta) - 1
        for kind, name in enumerate(("lesser", "greater")):
            block = s.green(name, times, times, k)
            assert block == pytest.approx(-block.conj().transpose(1, 0, 3, 2), abs=1e-6)
            for start in 0, s.solved_points // 2, s.points - 70:
                lags = np.arange(s.points - max(start, 0))
                line = s.extended.lines(kind, s.grid.unfolding[k], np.array([max(start, 0)]), lags)
                assert block[max(start, 0) :, max(start, 0)] == pytest.approx(line[0], abs=1e-7)


def test_bad_indices_of_g_are_named(monkeypatch):
    with open_session(OF_EVERY_FORM[0]) as s:
        assert s.green("lesser", [], slice(3)).shape == (0, 3, 6, 2, 2)
        for bad in [0.5], [[1]], "x", None, slice(0.5), [True]:
            with pytest.raises(InputError, match="i"):
                s.green("lesser", bad, 0)
        for bad in -1, [3, s.points], 10**30:
            with pytest.raises((IndexError, InputError), match=r"j"):
                s.green("lesser", 0, bad)
        with pytest.raises(InputError, match="outside"):
            s.index_of(41)
        monkeypatch.setattr("kbetui.session.green._COPIES", 1e9)
        with pytest.raises(InputError, match="too much for the RAM"):
            s.green("lesser", slice(None), slice(None))


def test_labelled_data_has_the_units_of_the_charts():
    short = {"lattice.grid": [6, 6], "solver": {"t_max": "60 fs", "checks": []}}
    with open_session(make_session("a.h5", preset("mos2").updated(short))) as s:
        data = s.to_xarray()
        assert data.t.units == "fs" and data.t[-1] == pytest.approx(60)
        assert data.energy.units == "eV" and data.current.units == "1/fs"
        assert data.current.values == pytest.approx(s.current / FEMTOSECONDS)
        assert data.occupations.sel(orbital="d_xy").values == pytest.approx(
            s.mean_density[:, 1, 1].real
        )
        more = s.to_xarray(
            "response", "spectrum", "density", "band_occupations", "emission", "cartesian_current"
        )
        curve = chart_of("absorption", [s]).series[0]
        assert more.response.units == "mS"
        assert more.response.real[: len(curve.y), 0].values == pytest.approx(curve.y, nan_ok=True)
        assert more.spectrum.sel(part="total").integrate("omega").values == pytest.approx(
            3, rel=1e-3
        )
        assert more.density.dims == ("t", "k", "a", "b") and more.k2[1] == pytest.approx(np.pi / 3)
        more.density[:] = 0
        assert s.density.any()
        with pytest.raises(InputError, match="choose from occupations"):
            s.to_xarray("ocupations")
    with open_session(OF_EVERY_FORM[0]) as s:
        assert s.to_xarray().t.units == "hbar/J" and s.to_xarray().energy_error.max() > 0


def test_a_session_draws_its_charts_and_shows_its_summary():
    with open_session(OF_EVERY_FORM[0]) as s:
        figure = s.plot("spectrum", "total", k=2, width="single")
        expected = chart_of("spectrum", [s], "v=2", "k=2").series[-1]
        assert figure.axes[0].lines[-1].get_ydata() == pytest.approx(expected.y)
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert "numerics reliable" in s._repr_html_() and "t &lt;= 16" in s._repr_html_()
        for arguments, words in (("spectra",), "did you mean"), (("map", "x"), "only one"):
            with pytest.raises(InputError, match=words):
                s.plot(*arguments)
    assert "closed" in s._repr_html_()
    with pytest.raises(InputError, match="closed"):
        s.plot("energy")


def test_a_sweep_of_a_gap_resumes_and_draws_its_points(capsys, monkeypatch):
    monkeypatch.setattr(waiting, "_FIRST_SECONDS", 0)
    gaps = np.array([[1, -1], [0.5, -0.5], [2, -2]])
    sweep = {"vary": {"lattice.onsite": gaps}, "output": "scan", "ranks": 1}
    sessions = kbetui.run_sweep(FREE, **sweep, progress=True)
    assert "point 1 of 3" in (shown := capsys.readouterr().err) and shown.endswith("\r")
    (curve,) = kbetui.plot(sessions, "trend").axes[0].lines
    assert curve.get_xdata().tolist() == [0.5, 1, 2] and curve.get_marker() == "o"
    assert curve.get_ydata() == pytest.approx(0.7 * curve.get_xdata(), abs=1e-9)
    written = [s.path.stat().st_mtime_ns for s in sessions]
    assert [s.path.stat().st_mtime_ns for s in kbetui.run_sweep(FREE, **sweep)] == written
    with kbetui.resume(sessions[0].path, {"solver": {"t_max": 12}}, ranks=1) as longer:
        assert longer.points == 121 and capsys.readouterr().err == ""
    for bad in {}, {"lattice.onsite.0": 3}, {"lattice.onsit": [1]}:
        with pytest.raises(InputError):
            kbetui.run_sweep(FREE, vary=bad)


def test_a_session_is_named_after_its_model():
    Path("mine.toml").write_text(preset("quick").updated(TINY).to_toml())
    for config, name in (FREE, "chain-5"), ("mine.toml", "mine"), (TINY, "ring"):
        with kbetui.run(config, ranks=1) as session:
            assert session.path.name.startswith(f"{name}-2")
    (point, _) = kbetui.run_sweep(TINY, vary={"model.U": [2, 1]}, ranks=1)
    assert point.path.parent.name.startswith("ring-sweep-") and point.config.model.U == 2


def test_a_long_calculation_says_how_long_it_takes(capsys, monkeypatch):
    monkeypatch.setattr(waiting, "_WORTH_SAYING", 0)
    with open_session(make_session("a.h5", pumped_chain(2, **{"solver.t_max": 4}))) as s:
        s.spectrum(momenta=[0.1, 0.2])
    assert "at 2 k-points takes about" in capsys.readouterr().err


def test_a_trend_has_units_and_an_overlay_names_what_it_leaves_out():
    short = {"lattice.grid": [3, 3], "solver": {"t_max": "25 fs", "checks": []}}
    config, vary = preset("mos2").updated(short), {"drive.0.field": ["3 MV/cm", "6 MV/cm"]}
    sessions = kbetui.run_sweep(config, vary=vary, ranks=1, on_event=lambda _: None)
    axes, data = kbetui.plot(sessions, "trend", "current").axes[0], sessions[1].to_xarray()
    assert "1/fs" in axes.get_ylabel().replace("$", "")
    assert axes.lines[0].get_ydata()[1] == pytest.approx(float(data.current[-1, 0]))
    assert data.current_error.isnull().all()  # as the step was not checked
    assert sessions[0].plot("n-k", t="25 fs").axes
    with open_session(OF_EVERY_FORM[0]) as ring:
        assert "Left out" in chart_of("energy", [sessions[0], ring]).warning
