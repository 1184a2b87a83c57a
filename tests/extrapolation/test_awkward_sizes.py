"""Sizes and settings at which a fit is left with less data than it might expect."""

import numpy as np
import pytest

import kbetui
from kbetui.common.twotime import Grid
from kbetui.config.schema import ExtrapolationSection
from kbetui.extrapolation.auto.shared import exponent_rows, shared_exponents
from kbetui.extrapolation.candidates import fit_candidates
from kbetui.extrapolation.hyperparameters import Hyperparameters
from support import free_green

DENSITY = np.array([[0.7, 0.2 + 0.1j], [0.2 - 0.1j, 0.4]])


class Beating:
    """G(t, t') = exp(-0.3 i t + 0.1 i t') as solved data, which turns by -0.2 along t = t'."""

    grid, points = Grid(1.0, 1, (0,), 1), 120
    noise = diagonal_noise = 1e-14

    def channel(self, kind, k):
        return self

    def rectangle(self, entries, starts, times):
        solved = (times >= starts[:, None]) & (times < self.points)
        return (solved * np.exp(-0.3j * times + 0.1j * starts[:, None]))[None]


@pytest.mark.parametrize("momenta", [138, 140])
def test_many_momenta_share_the_right_exponent_from_fewer_lags(momenta):
    """With 138, rows that are cut too short would still fill a matrix of the expected width."""
    rows = np.stack([exponent_rows(Beating(), 0)] * momenta)
    params = Hyperparameters("pencil", 61, 60, 40, 10, skip=0.2, overlap=True)
    found = shared_exponents(rows, params, Beating.noise, settling=False)
    assert found.eigenvalues == pytest.approx([np.exp(-0.2j)], abs=1e-9)


def two_levels(points):
    return free_green([-1.0, 0.6], DENSITY, 0.1 * np.arange(points))[0]


def test_an_envelope_that_misses_every_time_point_gives_a_zero_spectrum(run):
    kbetui.extrapolate(two_levels(30), 0.1, 6, output="a.h5").close()
    run("extrapolate", "a.h5", "--set=spectrum.sigma=1e-4", "--ranks=1")
    with kbetui.open_session("a.h5") as s:
        assert not s.spectrum()[1].any()
        assert np.allclose(s.green("lesser", 60, 7), two_levels(61)[60, 7])


@pytest.mark.parametrize(
    ("solved", "settings"),
    [
        (20, {"method": "ft", "d1": 2, "d2": 5, "overlap": True}),
        (260, {"method": "pencil", "m1": 3, "m2": 21, "overlap": False}),
    ],
)
def test_a_validation_fit_may_have_fewer_snapshots_than_its_order_needs(solved, settings):
    level = two_levels(solved + 5)[..., 0, 0]
    with kbetui.extrapolate(level[:solved, :solved], 0.1, 0.1 * (solved + 4), **settings) as s:
        assert np.allclose(s.green("lesser", solved + 4, solved), level[-1, solved])


def test_an_order_that_was_accepted_before_the_run_survives_a_long_drive():
    settings = ExtrapolationSection("pencil", d1=40)
    assert fit_candidates(settings, 100)[0].d1 == 40
    assert fit_candidates(settings, 100, driven=50)[0].d1 == 40
    assert fit_candidates(ExtrapolationSection("pencil"), 100, driven=50)[0].skip == 0.4
