"""Seeded random lattices through the solver, the fit, the session file and back."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from kbesolver.parallel import SingleRank
from kbetui import open_session
from kbetui.config.schema import Config
from kbetui.extrapolation.paper.schemes import with_step_2
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.jobs.folder import RunFolder
from kbetui.jobs.job import Launch
from kbetui.jobs.planning import plan_run
from kbetui.storage.layout import COMPLETE
from kbetui.worker import fitting, stages
from kbetui.worker.reporter import Reporter
from kbetui.worker.writer import SessionWriter

DT, BETA = 0.1, 2.0
# A large case has so many k, entries and time points that a pencil keeps only some of its lags.
CASES = [
    *((method, True) for method in ("auto", "pencil")),
    *((method, False) for method in 2 * ("auto", "pencil", "ft", "fk", "direct")),
]


def hermitian(random, size):
    matrix = random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))
    return (matrix + matrix.conj().T) / (2 * np.sqrt(size))


class RandomModel:
    """A kicked lattice without any symmetry, so that every k is solved and fitted."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.method, large = CASES[seed % len(CASES)]
        self.free = random.random() < 0.5
        self.orbitals = int(random.integers(2 if large else 1, 5))
        cells = (200 if large else random.integers(8, 40)) / self.orbitals**2
        self.grid = []
        for directions in range(random.integers(1 if large else 0, 4), 0, -1):
            self.grid.append(max(round(cells ** (1 / directions) * random.uniform(0.8, 1.2)), 1))
            cells /= self.grid[-1]
        short = random.choice([20, *random.integers(21, 70, 3)])
        self.solved = int(random.integers(96, 120) if large else short)
        self.target = self.solved + int(random.choice([1, *random.integers(2, 60, 3)]))
        self.compression = float(random.choice([0, 0, 1e-8]))
        self.onsite, self.kick = hermitian(random, self.orbitals), hermitian(random, self.orbitals)
        self.hoppings = [
            0.3 * (hermitian(random, self.orbitals) + 1j * hermitian(random, self.orbitals))
            for _ in self.grid
        ]

    def config(self):
        cells = map(tuple, np.eye(len(self.grid), dtype=int).tolist())
        blocks = {(0,) * len(self.grid): self.onsite} | dict(zip(cells, self.hoppings, strict=True))
        values = {
            "lattice": {"grid": self.grid, "spin": 2, "hamiltonian": blocks},
            "interaction": {"self_energy": "none"} if self.free else {"U": 1.0},
            "start": {"beta": BETA},
            "drive": [
                {"coupling": "dipole", "matrix": self.kick, "shape": "delta", "amplitude": 1.0}
            ],
            "solver": {"dt": DT, "t_max": DT * (self.solved - 1), "compression": self.compression},
            "extrapolation": {"method": self.method, "t_max": DT * (self.target - 1)},
        }
        return Config().updated(values)

    def free_lines(self, momentum):
        """B(t', l) of both kinds without the interaction, as (kind, t', l, n, n)."""
        h = self.onsite.copy()
        for phase, hopping in zip(np.exp(1j * momentum), self.hoppings, strict=False):
            h += phase * hopping + (phase * hopping).conj().T
        one, kick = np.eye(self.orbitals), expm(-1j * self.kick)
        density = kick @ np.linalg.inv(one + expm(BETA * h)) @ kick.conj().T
        steps = np.array([expm(-1j * h * DT * step) for step in range(self.target)])
        equal_times = 1j * steps @ np.array([[density], [density - one]]) @ steps.conj().mT
        return steps @ equal_times[:, :, None]


def some_lines(green):
    """At three momenta, as (k, kind, t', l, n, n), zero past the window."""
    indices, ks = np.arange(green.points), some_momenta(green.grid)
    return np.array([[green.lines(kind, k, indices, indices) for kind in (0, 1)] for k in ks])


def some_momenta(grid):
    return [0, grid.distinct // 2, grid.distinct - 1]


@pytest.fixture
def run_here(monkeypatch):
    """What a rank does, in this process.

    Gives the session, the lines that were solved, and those that were fitted before any saving.
    """
    seen, extrapolate = {}, fitting.extrapolate

    def recording(source, settings, target, *others):
        seen["solved"] = some_lines(ExtendedGreen(source))
        fit = extrapolate(source, settings, target, *others)
        unsaved = [with_step_2(one, source, target) for one in fit.extrapolants]
        seen["fitted"] = some_lines(ExtendedGreen(source, unsaved, target))
        return fit

    def run(config):
        job, comm = plan_run(config, Path("a.h5"), Launch(ranks=1)), SingleRank()
        folder = RunFolder.claim(job)
        stages.Stages(job, SessionWriter(job, folder, comm), Reporter(folder, comm)).run(COMPLETE)
        return open_session(job.path), seen["solved"], seen["fitted"]

    monkeypatch.setattr("kbetui.worker.reporter.STOP_SIGNALS", ())  # they stay pytest's
    monkeypatch.setattr(fitting, "extrapolate", recording)
    return run


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_a_random_model_is_solved_fitted_saved_and_read(run_here, seed):
    model = RandomModel(seed)
    session, solved, fitted = run_here(model.config())
    with session:
        assert (session.solved_points, session.points) == (model.solved, model.target)
        lines, ks = some_lines(session.extended), some_momenta(session.grid)
        errors = session.report.estimate
        for values in (lines, session.spectrum("total")[1], errors.by_time, errors.decisive):
            assert np.isfinite(values).all()

        times = np.add.outer(np.arange(model.target), np.arange(model.target))
        in_window = times < model.solved
        in_square = in_window[: model.solved, : model.solved]
        assert np.array_equal(lines[:, :, in_window], solved[:, :, in_square])
        assert np.abs(lines - fitted).max() < 1e-10

        # The saved spectrum is summed in closed form, and must be that of the values that are read.
        weights = np.exp(-0.5 * ((np.arange(2 * model.target) - model.target / 2) / 1000) ** 2)
        sums = np.einsum("kslaa,sl->kl", lines[:, 0], weights[times] * weights[times[:, :1]])
        sums *= np.exp(1j * session.grid.energy_zero * session.times)
        assert np.allclose(sums[:, 1:], session.lag_sums[0, ks, 1:], atol=1e-6)

        if model.free:
            new = ~in_window & (times < model.target)
            momenta = session.momenta[[session.grid.unfolding.index(k) for k in ks]]
            exact = np.array([model.free_lines(k) for k in momenta])[:, :, new]
            error = np.linalg.norm(lines[:, :, new] - exact) / np.linalg.norm(exact)
            assert error < max(3 * errors.decisive, 1e-6)
            if model.method == "auto":  # free levels are a short sum of products
                assert error < 1e-6
