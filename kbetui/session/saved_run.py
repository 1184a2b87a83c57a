"""What a session file holds: its configs, its fits and their errors."""

from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from kbesolver import System
from kbesolver.observables import Observables
from kbetui.analysis.accuracy import Accuracy, assess
from kbetui.analysis.corrections import correction_warnings
from kbetui.analysis.doubts import excess_warnings, interpolation_warnings
from kbetui.analysis.measured_error import MeasuredError
from kbetui.analysis.order import instability_warnings
from kbetui.analysis.report import Report
from kbetui.analysis.route import Route
from kbetui.common.twotime import Entry
from kbetui.common.units import Quantity
from kbetui.config.probing import background_of
from kbetui.config.problem import is_solvable, solver_points, system_of
from kbetui.config.schema import Config
from kbetui.config.values import Key
from kbetui.errors import InputError
from kbetui.events import Event
from kbetui.extrapolation.accuracy.agreement import Direction
from kbetui.extrapolation.paper.schemes import with_step_2
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.storage.layout import COMPLETE, Window, background_window
from kbetui.storage.reader import SessionFile, reading

_KEPT_BYTES = 32 << 20  # a larger solved window is read in place
_COMPARED_BYTES = 256 << 20  # likewise for a check, which goes through it many times


class SavedRun:
    """The open file, with one of its fits on show."""

    _window: Window = "green"

    def __init__(self, path: Path, fit: int | None = None, refitting: bool = False) -> None:
        """When `refitting`, the fit on show need not be whole."""
        self.path, self.stored = path, SessionFile(path)
        try:
            with reading(path):
                self._read_header(fit)
                if self.fit and not refitting:
                    self.stored.require_whole_fit(self.fit)
        except BaseException:
            self.close()
            raise

    @classmethod
    def of_solve(cls, stored: SessionFile, window: Window, config: Config) -> Self:
        """One solved window of an open file, without any fit."""
        run = cls.__new__(cls)
        run.path, run.stored, run._window = stored.path, stored, window
        run.solved, run.result, run.fit, run.fits = (
            stored.green(window, _COMPARED_BYTES),
            None,
            0,
            0,
        )
        run.grid, run.run_config, run.fit_config = run.solved.grid, config, config.fit
        run.solved.system = run._require_system
        return run

    def _read_header(self, fit: int | None) -> None:
        stored = self.stored
        stored.require_known_format()
        self.status, self.fits = stored.status, stored.fits
        self.source = stored.source
        """What was imported; None if the solver made this session."""
        self.solved = stored.green(room=_KEPT_BYTES)
        self.grid, self.solved.system = self.solved.grid, self._require_system
        if fit is not None and not 1 <= fit <= self.fits:
            raise InputError(f"{self.path} has {self.fits} fits, so there is no fit {fit}")
        self.fit = fit or self.fits
        """The fit on show, counted from 1; 0 if there is none."""
        self.result = stored.result(self.fit) if self.fit else None
        self.run_config = stored.run_config
        """What the latest run or resume was asked to do. A refit leaves it alone."""
        self.fit_config = self.result.config if self.result else self.run_config.fit

    @cached_property
    def config(self) -> Config:
        """The config that reproduces what is on show: the solved window, and this fit of it."""
        run, result = self.run_config, self.result
        if result is None or (self.status != COMPLETE and self.fit == self.fits):
            return run
        if (result.config, result.solved_points) == (run.fit, self.solved_points):
            return run
        config = run.with_fit(result.config)
        if solver_points(config) == result.solved_points:
            return config
        return config.updated({"solver.t_max": f"{self.dt * (result.solved_points - 1):.12g}"})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.stored.close()

    def extended_by(self, fit: int) -> ExtendedGreen:
        with reading(self.path):
            if fit != self.fit:
                self.stored.require_whole_fit(fit)
            points = self.stored.result(fit).points
            extrapolants = [
                with_step_2(extrapolant, self.solved, points)
                for extrapolant in self.stored.extrapolants(fit)
            ]
            return self.solved.extended(extrapolants, points)

    @cached_property
    def extended(self) -> ExtendedGreen:
        return self.extended_by(self.fit) if self.fit else self.solved.extended()

    @cached_property
    def reference(self) -> ExtendedGreen | None:
        """The full solve that `extrapolation.reference` asks for, if it covers the window."""
        if self.stored.points("reference") < self.points:
            return None
        return self.stored.green("reference").extended()

    @cached_property
    def background(self) -> ExtendedGreen | None:
        """The solve without the probing drive, if it covers the solved window."""
        if (
            self.stored.points_at(window := background_window(self._window), self.dt)
            < self.solved_points
        ):
            return None
        solved, config = self.stored.green(window), self.run_config
        solved.system = lambda: system_of(background_of(config)).at_mu(solved.mu)
        return solved.extended()

    @property
    def has_units(self) -> bool:
        """Whether the model is in eV and angstrom. Arrays are then still in hbar = 1."""
        return self.run_config.has_units

    def time_of(self, value: float | str, name: str = "time") -> float:
        """In the model's own unit, from a number or, with units, from text such as "50 fs"."""
        quantity: Quantity | None = "time" if self.has_units else None
        return float(Key("", name, 0, float, "", quantity=quantity).parse(value))

    @property
    def dt(self) -> float:
        return self.grid.dt

    @property
    def solved_points(self) -> int:
        return self.solved.points

    @property
    def points(self) -> int:
        return max(self.solved.points, self.result.points if self.result else 0)

    @property
    def times(self) -> np.ndarray:
        return self.grid.times(self.points)

    @cached_property
    def momenta(self) -> np.ndarray:
        """k of each momentum index, as (k, direction) on a lattice; for imports, the indices."""
        stored = self.solved.momenta()
        return np.arange(len(self.grid.unfolding), dtype=float) if stored is None else stored

    @property
    def report(self) -> Report | None:
        return self.result.report if self.result and self.points > self.solved_points else None

    @property
    def error_estimate(self) -> float | None:
        """The fit's estimated relative L2 error of G, or None. `accuracy` has all errors."""
        return self.report.estimate.overall if self.report else None

    @cached_property
    def measured_errors(self) -> dict[str, MeasuredError]:
        """What the checks have found, by the part of the error budget."""
        with reading(self.path):
            return self.solved.measured_errors()

    @property
    def step_error(self) -> MeasuredError | None:
        """None if it was not measured: in imports, unfinished runs and older sessions."""
        return self.measured_errors.get("step")

    @cached_property
    def accuracy(self) -> Accuracy:
        """The error budget of G on the whole window, and the verdict of its numerics."""
        config, obstacle = self.run_config, self.result.obstacle if self.result else ""
        return assess(config, self.solved, self.measured_errors, self.report, self.points, obstacle)

    @property
    def route(self) -> Route:
        """How the last time was reached: what was solved, with what memory, and what was fitted."""
        return Route.of(self.grid, self.solved.cuts, self.solved_points, self.points)

    def reports(self) -> list[Report | None]:
        return [self.stored.report(fit) for fit in range(1, self.fits + 1)]

    @cached_property
    def best_fit(self) -> int:
        """The most trustworthy of the fits that reach as far as the one on show."""
        errors = {
            fit: report.judged_error
            for fit, report in enumerate(self.reports(), 1)
            if report and self.stored.fitted_points(fit) >= self.points
        }
        return (
            min(errors, key=lambda fit: (errors[fit], fit != self.fit)) if self.report else self.fit
        )

    @cached_property
    def events(self) -> list[Event]:
        with reading(self.path):
            return self.stored.events()

    @cached_property
    def observables(self) -> Observables | None:
        """As solved, without errors; imported data has none. `observable` has the whole window."""
        return self.solved.observables()

    def correlation(self, entry: Entry, along: Direction) -> np.ndarray:
        """|c| of a stored entry (kind, a, b) as (stored k, position); NaN where G is noise."""
        assert self.result is not None and self.result.agreement is not None
        truth = self.stored.green("reference" if self.stored.has("reference") else "green")
        return self.result.agreement.correlation(entry, along, 10 * truth.compression)

    def _unfolded(self, values: np.ndarray) -> np.ndarray:
        return values[list(self.grid.unfolding)]

    @cached_property
    def system(self) -> System | None:
        """What was solved, as the solver takes it; None for imported data."""
        return (
            system_of(self.run_config).at_mu(self.solved.mu)
            if is_solvable(self.run_config)
            else None
        )

    @property
    def warnings(self) -> list[str]:
        """For all that follows from G."""
        with reading(self.path):
            return [*self.solve_warnings, *self.accuracy.warnings()]

    @property
    def solve_warnings(self) -> list[str]:
        """Why the solved window may not be what was asked for, however small its error."""
        if self.system is None:
            return []
        return [
            *correction_warnings(self.system, self.solved.format_version),
            *instability_warnings(self.system, self.solved.instability),
            *excess_warnings(self.solved.excess),
            *interpolation_warnings(self.solved.interpolation_error),
        ]

    def _require_system(self) -> System:
        if self.system is None:
            raise InputError(f"{self.path} holds imported data, whose Hamiltonian is unknown")
        return self.system
