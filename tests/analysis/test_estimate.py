"""The pieces of the choice, the estimate and the checks, against values worked out by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from kbesolver.parallel import SingleRank
from kbetui import open_session
from kbetui.analysis.checks import physics_checks
from kbetui.analysis.report import Errors, Report, summarise_errors
from kbetui.analysis.result import analyse
from kbetui.analysis.scans import run_scans
from kbetui.common.twotime import Grid, inside
from kbetui.config.problem import solver_points
from kbetui.config.schema import Config, ExtrapolationSection
from kbetui.extrapolation.accuracy.mesh import ErrorMesh
from kbetui.extrapolation.accuracy.sums import ErrorSums, time_bins
from kbetui.extrapolation.auto.exponents import fit_exponents
from kbetui.extrapolation.auto.validation import Validator
from kbetui.extrapolation.driver import extrapolate
from kbetui.extrapolation.hyperparameters import Hyperparameters
from kbetui.extrapolation.lag_sums import LagSummer
from kbetui.extrapolation.mode_fits.dmd import FitOptions, fit_modes
from kbetui.extrapolation.mode_fits.modes import AmplitudeFit
from kbetui.extrapolation.samples import Samples
from kbetui.jobs.forecast import forecast
from kbetui.jobs.windows import next_window
from support import SMALL, make_session

SOLVED, TARGET = 100, 400
ONE_LEVEL = Grid(0.1, 1, (0,), 1)
ENTRY = ((0, 0, 0),)


class Constant:
    """G = 1 as solved data."""

    grid, points = ONE_LEVEL, SOLVED
    noise = diagonal_noise = 1e-14

    def channel(self, kind, k):
        return self

    def rectangle(self, entries, starts, times):
        return ((times >= starts[:, None]) & (times < SOLVED))[None] + 0j


def choose(values):
    """Each candidate's fit and validation fit are the constants values[params]."""

    class Scripted(Validator):
        def _attempt(self, params, max_residual):
            whole = next(r for r in values if (r.skip, r.growth) == (params.skip, params.growth))
            value = values[whole][params != whole]
            lines = lambda k, _, starts, lags: np.full((1, len(starts), len(lags)), value + 0j)  # noqa: E731
            return SimpleNamespace(
                params=params, entries=ENTRY, lines=lines
            ), not params.growth and (replace(whole, growth=True) in values)

    mesh = ErrorMesh(SOLVED, TARGET, np.ones(TARGET))
    candidates = [params for params in values if not params.growth]
    extrapolant, _, estimate = Scripted(
        Constant(), Samples(Constant(), 0, ENTRY), mesh, None
    ).choose(candidates, candidates)
    return extrapolant.params, np.sqrt(estimate.error.sum() / estimate.norm.sum()), estimate


A, B, C = (Hyperparameters("pencil", 51, 50, 10, 10, skip=skip) for skip in (0.1, 0.2, 0.3))


def test_the_finalist_with_the_least_error_and_sensitivity_wins():
    assert choose({A: (1.2, 1.5), B: (1.0, 1.01), C: (1.0, 1.02)})[0] == B
    assert choose({A: (1.0, 1.5), B: (0.9, 1.01), C: (1.021, 1.02)})[0] == C


def test_the_estimate_is_the_sensitivity_and_the_runner_ups_distance_with_a_margin():
    _, error, estimate = choose({A: (1.0, 1.03), B: (1.04, 0.96)})
    assert error == pytest.approx(1.8 * np.sqrt((0.03**2 + 0.04**2) / 2))
    per_lag = np.minimum(TARGET - np.arange(TARGET), TARGET - SOLVED)
    assert estimate.spectrum_error == pytest.approx(error**2 * (per_lag**2).sum(), rel=0.15)


def test_a_much_worse_runner_up_counts_for_less():
    _, error, _ = choose({A: (1.0, 1.001), B: (1.5, 1.1)})
    assert error == pytest.approx(1.8 * np.hypot(0.001, 4 * 0.01 * 0.5) / np.sqrt(2))


@pytest.mark.parametrize(("validation", "wins"), [(1.03, False), (1.01, True)])
def test_growth_must_predict_held_out_data_much_better(validation, wins):
    values = {A: (1.0, 1.1), replace(A, growth=True): (1.0, validation), B: (1.0, 1.5)}
    assert choose(values)[0].growth == wins


def test_the_mesh_integrates_a_smooth_error_by_time():
    def error(starts, lags):
        return (starts[:, None] + lags) * np.exp(-lags / 30) * (1 + 0j)

    mesh, times = ErrorMesh(SOLVED, TARGET, np.ones(TARGET)), np.arange(TARGET)
    rows = times**2 * np.cumsum(np.exp(-2 * times / 30))
    exact = np.add.reduceat(rows, time_bins(SOLVED, TARGET)[:-1])
    found = mesh.by_time(mesh.masked(error(mesh.starts, mesh.lags))[None])[0]
    assert np.allclose(found, exact, rtol=0.2)


def test_damping_forbids_amplitudes_that_cancel_only_inside_the_window():
    data = 1 + 0.01 * np.random.default_rng(0).normal(size=(1, 100)).view(complex)
    values = np.exp(1j * np.linspace(-0.02, 0.02, 6))
    fit = AmplitudeFit(values, 50)
    residual, damping = fit.damping(data)
    assert np.abs(fit.amplitudes(data, 0)).max() > 100
    assert np.abs(fit.amplitudes(data, residual)).max() < 5
    assert np.abs(data @ fit.projector(damping)).max() < 5


def test_a_settling_series_gets_an_exact_constant_and_noise_gets_no_modes():
    times, random = np.arange(200), np.random.default_rng(1)
    rows = 0.5 + np.exp(-0.02 * times) * np.cos(0.3 * times + random.random((4, 1))) + 0j
    rows += 1e-4 * random.normal(size=rows.shape)
    found = fit_exponents(rows, FitOptions(60, overlap=True, cutoff=1e-7), 80, settling=True)
    assert found.eigenvalues[-1] == 1 and len(found.eigenvalues) < 10
    assert np.abs(found.eigenvalues - np.exp(-0.02 + 0.3j)).min() < 1e-4


def diagonal(occupation):
    return np.full((1, 3, 1, 1, 1), 1j * occupation)


def test_the_checks_measure_violations_of_the_laws_that_held():
    assert physics_checks(diagonal(0.9), diagonal(1.1), ONE_LEVEL, 4) == pytest.approx(
        {"number": 0.2, "occupations": 0.1, "hermiticity": 0}
    )
    assert physics_checks(diagonal(0.9), diagonal(0.9 + 0.1j), ONE_LEVEL, 4)[
        "hermiticity"
    ] == pytest.approx(0.1)
    solved, later = (np.concatenate([diagonal(0.9), diagonal(n - 1)]) for n in (0.9, 0.6))
    assert physics_checks(solved, later, replace(ONE_LEVEL, kinds=2), 4)[
        "sum_rule"
    ] == pytest.approx(0.3)


def test_the_verdict_takes_the_worst_that_is_known():
    good = Errors(1e-4, {"lesser_vv": 1e-4}, 1e-4, [], [], {"lesser": 1e-4})
    report = Report(good, {"number": 1e-4}, {}, 0, 0, 0.0)
    assert report.verdict == "reliable"
    for change, verdict in [
        ({"checks": {"number": 0.02}}, "rough"),
        ({"estimate": replace(good, extrapolated={"lesser": 0.1})}, "unreliable"),
        ({"estimate": replace(good, components={"lesser_cc": 0.1})}, "rough"),
        ({"true_error": replace(good, overall=0.03)}, "rough"),
        ({"estimate": replace(good, overall=0.5), "true_error": good}, "reliable"),
        ({"drive_ends": 20.0, "true_error": good}, "unreliable"),
    ]:
        assert replace(report, **change).verdict == verdict


def test_the_solved_part_does_not_dilute_the_error_of_the_new_times():
    sums = ErrorSums.empty(ONE_LEVEL, SOLVED, TARGET)
    sums.add(ENTRY, np.full((1, 40), 0.01), np.ones((1, 40)), np.array([3960.0]))
    errors = summarise_errors(sums, 0.0, Constant(), SOLVED, TARGET)
    assert (errors.overall, errors.extrapolated["lesser"]) == pytest.approx((0.01, 0.1))


@pytest.mark.parametrize("method", ["pencil", "ft", "fk", "direct"])
def test_closed_form_lag_sums_equal_a_plain_sum(fitted_file, method):
    with open_session(fitted_file) as s:
        times, solved = np.arange(s.points), s.solved_points
        weights = np.exp(-(((times - 170) / 60) ** 2))
        settings = ExtrapolationSection(method)
        fitted = extrapolate(s.solved, settings, s.points, weights, SingleRank(), lambda _: None)
        new = inside(times, times, s.points) & ~inside(times, times, solved)
        pairs = new * weights[:, None] * weights.take(times[:, None] + times, mode="clip")
        extrapolant = fitted.extrapolants[0]
        k, traced = (
            extrapolant.momenta[0],
            [entry for entry in extrapolant.entries if entry[1] == entry[2]],
        )
        plain = (extrapolant.lines(k, traced, times, times) * pairs).sum(axis=(0, 1))
        assert np.allclose(extrapolant.lag_sums(0, LagSummer(weights, solved))[0], plain, atol=1e-9)

        report = analyse(s.solved, s.fit_config, weights, fitted, SingleRank()).report
        assert report.estimate.spectrum > report.estimate.overall / 10


def test_the_scans_are_root_mean_squares():
    fit = {"method": "ft", "m1": 35, "m2": 21, "d1": 2, "d2": 2}
    flat = {**SMALL, "spectrum.sigma": 1e9, "extrapolation.t_max": 14, "extrapolation": fit}
    paths = [make_session(f"{t}.h5", {**flat, "solver.t_max": t}) for t in (5.4, 14)]
    with open_session(paths[1]) as s:
        truth, settings = s.solved, ExtrapolationSection("ft", d1=2, d2=2)
        scans = run_scans(truth, settings, np.ones(s.points), SingleRank(), lambda _: None)
        lag, m1 = scans.sizes[:1], scans.m1[-1]
        starts = np.arange(s.points - lag[0])
        lines = [truth.channel(0, k).lines(starts, lag)[:, 0] for k in range(s.grid.distinct)]
        rows = [np.array(lines)[..., a, a] for a in (0, 1)]
        error = sum(fit_modes(r[:, :m1], FitOptions(2)).evaluate(starts) - r for r in rows)
        by_hand = np.sqrt(np.mean(np.abs(error[list(s.grid.unfolding), m1:]) ** 2))
    assert scans.rms_m1[-1] == pytest.approx(by_hand, rel=1e-6)

    spectra = []
    for path in paths:
        with open_session(path) as s:
            spectra.append(s.spectrum()[1])
    by_hand = 2 * np.pi / 14.1 * np.linalg.norm(np.subtract(*spectra)) / np.sqrt(6)
    assert scans.rms_m1_m2[4, 2] == pytest.approx(by_hand, rel=1e-6)


def test_tolerance_stops_refitting_once_solving_is_cheaper():
    config = Config().updated({"extrapolation.t_max": 200, "extrapolation.tolerance": 1e-6})
    assert next_window(config, 500) == 700
    assert next_window(config, 1400) == 2001


def test_the_memory_check_covers_the_growth_of_a_tolerance():
    config = Config().updated({"extrapolation.t_max": 2000})
    whole = config.updated({"solver.t_max": 2000})
    grown = forecast(config.updated({"extrapolation.tolerance": 1e-6}), 2)
    assert solver_points(config) == 501
    assert grown.memory >= forecast(whole, 2).memory > 3 * forecast(config, 2).memory
