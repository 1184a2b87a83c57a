"""Whole extrapolations, against closed forms and full solves."""

import json

import h5py
import numpy as np
import pytest

import kbetui
from kbetui import InputError, open_session
from kbetui.extrapolation.accuracy.agreement import correlation
from kbetui.extrapolation.momentum_ranges import momentum_ranges
from support import FIXTURES, SMALL, cli, free_green, info, make_session, sets, triangle

DENSITY = np.array([[0.7, 0.2 + 0.1j, 0.1], [0.2 - 0.1j, 0.4, -0.2j], [0.1, 0.2j, 0.5]])


def levels(times, momenta=2):
    """Three damped orbitals with no symmetry of our model."""
    damping = np.exp(-0.03 * np.abs(times[:, None] - times))[..., None, None]
    both = [
        free_green(np.array([-2.0, 0.4, 1.3]) * (1 + k), DENSITY, times) for k in range(momenta)
    ]
    return np.array(both).swapaxes(0, 1) * damping


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "auto"},
        {"method": "ft"},
        {"method": "fk"},
        {"method": "pencil"},
        {"method": "pencil", "overlap": False, "d1": 8, "d2": 4},
        {"method": "ft", "d1": 1, "d2": 1, "amplitudes": "first", "reconstruction": "paper"},
        {"method": "fk", "m1": 30, "m2": 20, "strip": 7, "overlap": True},
    ],
)
@pytest.mark.slow
def test_schemes_continue_a_closed_form(settings):
    times = 1.5 + 0.07 * np.arange(150)
    lesser, greater = levels(times)
    window = np.s_[:, :60, :60]
    with kbetui.extrapolate(
        lesser[window], 0.07, times[-1], greater=greater[window], t_start=1.5, **settings
    ) as s:
        assert np.allclose(s.times, times)
        for i, j in [(149, 149), (149, 0), (3, 120), (70, 50), (100, 90), (59, 10)]:
            assert np.allclose(s.green("lesser", i, j), lesser[:, i, j], atol=1e-7)
            assert np.allclose(
                s.green("retarded", i, j), (greater - lesser)[:, i, j] * (i >= j), atol=1e-7
            )
        assert s.error_estimate < 1e-6
        assert s.report.verdict == "reliable"
        assert max(s.report.checks.values()) < 1e-6


@pytest.mark.parametrize("rows", ["k", "t"])
def test_direct_scheme_continues_free_levels(rows):
    times = 0.1 * np.arange(120)
    lesser = np.array([free_green([-1.0 - k, 0.6], DENSITY[:2, :2], times)[0] for k in range(2)])
    with kbetui.extrapolate(lesser[:, :50, :50], 0.1, 11.9, method="direct", direct_rows=rows) as s:
        for i, j in [(119, 119), (119, 5), (60, 100), (50, 49)]:
            assert np.allclose(s.green("lesser", i, j), lesser[:, i, j], atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "ft", "fk", "direct"])
@pytest.mark.parametrize("value", [0j, 0.3j])
@pytest.mark.slow
def test_zero_and_constant_data_at_one_k(method, value):
    with kbetui.extrapolate(np.full((24, 24), value), 0.1, 8, method=method) as s:
        assert np.allclose(s.green("lesser", 80, 31), value, atol=1e-10)
        assert s.error_estimate < 1e-9


def test_rank_zero_is_reported_as_unreliable():
    with kbetui.extrapolate(np.full((30, 30), 0.3j), 0.1, 8, rank=0) as s:
        assert not s.green("lesser", 70, 60).any()
        assert s.report.verdict == "unreliable"


def test_noise_is_reported_as_unreliable():
    noise = np.random.default_rng(0).normal(size=(50, 100)).view(complex)
    with kbetui.extrapolate(0.1 * (noise - noise.conj().T), 0.1, 15) as s:
        assert s.report.verdict == "unreliable"


def test_runaway_modes_are_reported_and_not_raised():
    times = 0.1 * np.arange(40)
    growing = 1e-3j * np.exp(3 * (times[:, None] + times))
    with kbetui.extrapolate(growing, 0.1, 150, method="fk", stabilize=False) as s:
        assert s.report.verdict == "unreliable"
        assert "Violated" in s.report.advice()


def test_an_order_too_large_for_the_data():
    with pytest.raises(InputError, match=r"extrapolation\.d1: .* not 50"):
        kbetui.extrapolate(np.full((30, 30), 1j), 0.1, 8, method="ft", d1=50)


def test_solved_values_are_never_replaced(fitted_file):
    plain = make_session("plain.h5", {**SMALL, "extrapolation.method": "none"})
    with open_session(fitted_file) as fitted, open_session(plain) as solved:
        assert solved.error_estimate is None
        assert np.array_equal(triangle(fitted, points=solved.points), triangle(solved))


def test_reported_errors_match_a_comparison_by_hand(fitted_file):
    full = make_session("full.h5", {**SMALL, "solver.t_max": 30})
    with open_session(fitted_file) as fitted, open_session(full) as solved:
        unfolding = list(solved.grid.unfolding)
        ours, truth = triangle(fitted)[unfolding], triangle(solved)[unfolding]
        error = np.linalg.norm(ours - truth) / np.linalg.norm(truth)
        report = fitted.report
        assert report.true_error.overall == pytest.approx(error, rel=1e-6)
        cv = np.linalg.norm((ours - truth)[..., 1, 0]) / np.linalg.norm(truth[..., 1, 0])
        assert report.true_error.components["lesser_cv"] == pytest.approx(cv, rel=1e-6)
        spectra = fitted.spectrum()[1], solved.spectrum()[1]
        assert report.true_error.spectrum == pytest.approx(
            np.linalg.norm(np.subtract(*spectra)) / np.linalg.norm(spectra[1])
        )
        assert error / 3 < fitted.error_estimate < 30 * error

        beyond = slice(fitted.solved_points - 20, None)
        a, b = ours[2, beyond, 20, 0, 0], truth[2, beyond, 20, 0, 0]
        stored = correlation(fitted.result.agreement.by_lag[0, 0, 0], 0)[2, 20]
        assert stored == pytest.approx(
            abs(np.vdot(a, b)) / np.linalg.norm(a) / np.linalg.norm(b), abs=1e-12
        )


def test_weak_drive_gets_every_component_right():
    values = {
        "model.nk": 6,
        "pulse.intensity": 0.001,
        "solver.t_max": 25,
        "extrapolation.t_max": 70,
    }
    with open_session(make_session("weak.h5", {**values, "extrapolation.reference": True})) as s:
        assert max(s.report.true_error.components.values()) < 1e-3


def test_an_inverted_state_is_reported_as_unreliable():
    values = {"model.nk": 12, "pulse.intensity": 3, "solver.t_max": 15, "extrapolation.t_max": 60}
    assert "Do not use" in cli("run", *sets(values), "--ranks=1").stdout


def test_no_drive_at_all():
    with open_session(make_session("zero.h5", {**SMALL, "pulse.intensity": 0})) as s:
        assert np.allclose(
            s.green("lesser", 300, 100)[3], [[1j * np.exp(0.5j * 20), 0], [0, 0]], atol=1e-9
        )
        assert max(s.report.estimate.components.values()) < 1e-8


def test_auto_keeps_what_the_user_set():
    with kbetui.extrapolate(levels(0.1 * np.arange(60), 1)[0], 0.1, 12, m2=21, d2=4) as s:
        assert all("m2=21" in text or "direct" in text for text in s.report.choices.values())
        assert all("d2=4" in text for text in s.report.choices.values())


def test_the_products_of_auto_and_the_direct_scheme_share_only_their_label():
    lesser = free_green([-1.0, 0.6], DENSITY[:2, :2], 0.1 * np.arange(40))[0]
    found = {}
    for method in ("auto", "direct"):
        # The pencils cannot take so high an order in their 5 lags.
        settings = {"m2": 5, "d2": 10, "overlap": True, "output": f"{method}.h5"}
        with kbetui.extrapolate(lesser, 0.1, 8, method=method, **settings) as s:
            found[method] = {one.params.scheme for one in s.extended.extrapolants}
            assert all(text.startswith("direct pencil") for text in s.report.choices.values())
        with h5py.File(f"{method}.h5") as file:
            stored = [group.attrs["recipe"] for group in file["results/1/models"].values()]
        assert {json.loads(params)["scheme"] for params in stored} == {"direct"}
    assert found == {"auto": {"products"}, "direct": {"direct"}}


def test_tolerance_solves_on_without_starting_over():
    out = cli(
        "run",
        *sets(
            {**SMALL, "solver.t_max": 6, "extrapolation.t_max": 50, "extrapolation.tolerance": 3e-3}
        ),
        "-o",
        "a.h5",
    )
    with open_session("a.h5") as s:
        steps = [event.step for event in s.events if hasattr(event, "steps")]
        assert 61 < s.solved_points < s.points
        assert s.error_estimate <= 3e-3
    assert steps == sorted(set(steps))
    assert "0.003 is met" in out.stdout


@pytest.mark.slow
def test_a_tolerance_that_is_never_met_solves_everything():
    out = cli(
        "run",
        *sets({**SMALL, "extrapolation.t_max": 20, "extrapolation.tolerance": 1e-13}),
        "-o",
        "a.h5",
    )
    assert "the whole window was solved" in out.stdout
    assert (info("a.h5")["solved_points"], info("a.h5")["error_estimate"]) == (201, None)


@pytest.mark.slow
def test_a_refit_keeps_the_earlier_fit(own_copy, fitted_file):
    before = own_copy.read_bytes()
    cli("extrapolate", own_copy, "--set=extrapolation.method=ft", "-o", "other.h5")
    assert own_copy.read_bytes() == before
    assert "solve step" not in cli("extrapolate", own_copy, "--set=extrapolation.method=fk").stdout
    with (
        open_session(own_copy) as new,
        open_session(own_copy, fit=1) as old,
        open_session(fitted_file) as original,
    ):
        assert all(text.startswith("fk") for text in new.report.choices.values())
        assert new.report.true_error is not None
        assert np.array_equal(triangle(old), triangle(original))
    assert "model.U" in cli("extrapolate", own_copy, "--set=model.U=2", code=2).stderr


def test_many_momenta_are_fitted_in_groups():
    assert momentum_ranges(101, 1000) == [(0, 25), (25, 50), (50, 75), (75, 101)]
    times = 0.1 * np.arange(60)
    lesser = np.array([free_green([0.05 * k], np.array([[0.5]]), times)[0] for k in range(40)])
    with kbetui.extrapolate(lesser[:, :30, :30], 0.1, 5.9, method="fk") as s:
        assert np.allclose(s.green("lesser", 59, 7), lesser[:, 59, 7], atol=1e-8)


def test_scans_need_no_extrapolation():
    values = {**SMALL, "extrapolation": {"method": "none", "scan": True}}
    with open_session(make_session("a.h5", values)) as s:
        assert s.points == s.solved_points and np.isfinite(s.result.scans.rms_m1[-1])


def test_the_size_of_an_extrapolant_does_not_depend_on_the_target():
    sizes = []
    for t_max in (20, 2000):
        with kbetui.extrapolate(levels(0.1 * np.arange(60), 1)[0], 0.1, t_max) as s:
            sizes.append(
                [
                    expansion.core.shape
                    for m in s.extended.extrapolants
                    for expansion in m.expansions
                ]
            )
            assert abs(s.green("lesser", s.points - 1, s.points - 1)[0, 0, 0] - 0.7j) < 1e-6
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("method", ["ft", "fk", "direct"])
@pytest.mark.slow
def test_the_papers_schemes_give_what_release_1_gave(method):
    expected = np.load(FIXTURES / "release-1-schemes.npz")[method]
    cli(
        "extrapolate",
        FIXTURES / "format-1.h5",
        f"--set=extrapolation.method={method}",
        "-o",
        "a.h5",
    )
    with open_session("a.h5") as s:
        last = s.points - 1
        found = [s.green("lesser", last, j)[1].ravel() for j in (3, last // 2, last - 2)]
    assert np.allclose(found, expected, rtol=0, atol=1e-7)  # single precision, as the window has
