"""A saved run, opened for reading."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from kbesolver import Drive, System
from kbesolver.observables import Observables
from kbetui.analysis import response, time_series
from kbetui.analysis import spectrum as spectra
from kbetui.analysis.accuracy import Accuracy, assess
from kbetui.analysis.distribution import Distribution, distribution
from kbetui.analysis.report import Report
from kbetui.analysis.route import Route
from kbetui.analysis.step_error import OBSERVABLES, Observable, StepError
from kbetui.analysis.time_series import Span, TimeSeries
from kbetui.common.text import user_path
from kbetui.common.twotime import GREATER, KINDS, LESSER, Entry, flip
from kbetui.config.matrix_elements import orbital as orbital_index
from kbetui.config.problem import driven_points, is_solvable, solver_points, system_of
from kbetui.config.schema import Config, FitConfig
from kbetui.config.values import argument
from kbetui.errors import InputError
from kbetui.events import Event
from kbetui.extrapolation.accuracy.agreement import Direction
from kbetui.extrapolation.paper.schemes import with_step_2
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.storage.layout import COMPLETE
from kbetui.storage.reader import SessionFile, reading

_KEPT_BYTES = 32 << 20  # a larger solved window is read in place


class Session:
    """Use `open_session`. Arrays have one entry per momentum, in the order of `momenta`."""

    def __init__(self, path: Path, fit: int | None = None, refitting: bool = False) -> None:
        """When `refitting`, the fit on show need not be whole."""
        self.path, self.stored = path, SessionFile(path)
        self._orbital_sums: dict[int, np.ndarray] = {}
        self._observables: dict[str, TimeSeries] = {}
        try:
            with reading(path):
                self._read_header(fit)
                if self.fit and not refitting:
                    self.stored.require_whole_fit(self.fit)
        except BaseException:
            self.close()
            raise

    def _read_header(self, fit: int | None) -> None:
        stored = self.stored
        stored.require_known_format()
        self.status, self.fits = stored.status, stored.fits
        self.source = stored.source
        """What was imported; None if the solver made this session."""
        self.solved = stored.green(room=_KEPT_BYTES)
        self.grid = self.solved.grid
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

    def __enter__(self) -> Session:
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
            return ExtendedGreen(self.solved, extrapolants, points)

    @cached_property
    def extended(self) -> ExtendedGreen:
        return self.extended_by(self.fit) if self.fit else ExtendedGreen(self.solved)

    @cached_property
    def reference(self) -> ExtendedGreen | None:
        """The full solve that `extrapolation.reference` asks for, if it covers the window."""
        if self.stored.points("reference") < self.points:
            return None
        return ExtendedGreen(self.stored.green("reference"))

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
    def step_error(self) -> StepError | None:
        """None if it was not measured: in imports, unfinished runs and older sessions."""
        with reading(self.path):
            return self.solved.step_error()

    @cached_property
    def accuracy(self) -> Accuracy:
        """The error budget of G on the whole window, and the verdict."""
        config, obstacle = self.run_config, self.result.obstacle if self.result else ""
        return assess(config, self.solved, self.step_error, self.report, self.points, obstacle)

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

    def observable(self, name: Observable) -> TimeSeries:
        """The values on the whole window, with their errors.

        Parameters
        ----------
        name : "occupations" (for one spin) and "double_occupancy" have a column for each orbital,
            "current" has one for each direction, and "energy" has one. All are per cell.
        """
        if name not in OBSERVABLES:
            raise InputError(
                f"the observable must be one of {', '.join(OBSERVABLES)}, not {name!r}"
            )
        if name not in self._observables:
            self._observables[name] = self._find_observable(name)
        return self._observables[name]

    def _find_observable(self, name: Observable) -> TimeSeries:
        if not (values := self._values_of(name)).size:
            needs = "a lattice" if name == "current" else "spin, and no V beyond Hartree-Fock"
            raise InputError(f"{self.path} has no {name}, which needs {needs}")
        if name == "double_occupancy" and not self._require_system().correlated:
            n = self.observable("occupations")
            return replace(n, values=n.values**2, errors=n.errors * (2 * abs(n.values) + n.errors))
        return self.with_errors(values, name)

    def _values_of(self, name: Observable) -> np.ndarray:
        """The energy and the double occupancy need S, which is not extrapolated."""
        if name == "occupations":
            return np.asarray(self.density.diagonal(0, 2, 3).real.mean(axis=1))
        if name == "current":
            return self.current
        self._require_system()
        return np.column_stack([getattr(self.observables, name)])

    def with_errors(self, values: np.ndarray, name: Observable | None = None) -> TimeSeries:
        """For entries of `density`, or the observable `name`, as real (t, column)."""
        driven = driven_points(self.config, self.grid)
        values, errors = time_series.extended(values, Span(self.solved_points, self.points, driven))
        lost = (self.accuracy.compression or 0) * np.abs(values).max(axis=0, initial=0)
        lost = lost + time_series.memory_errors(values, self.solved.memory_errors)
        step = time_series.step_errors(values, self.step_error, name) if self.step_error else 0
        return TimeSeries(self.times, values, errors + step + lost, self.step_error is not None)

    def correlation(self, entry: Entry, along: Direction) -> np.ndarray:
        """|c| of a stored entry (kind, a, b) as (stored k, position); NaN where G is noise."""
        assert self.result is not None and self.result.agreement is not None
        truth = self.stored.green("reference" if self.stored.has("reference") else "green")
        return self.result.agreement.correlation(entry, along, 10 * truth.compression)

    def _unfolded(self, values: np.ndarray) -> np.ndarray:
        return values[list(self.grid.unfolding)]

    def green(
        self, component: Literal["lesser", "greater", "retarded"], i: int, j: int
    ) -> np.ndarray:
        """G(t_i, t_j) as (nk, n, n): solved where it was solved, else extrapolated.

            G^<_ab(t, t') = i <b+(t') a(t)>,   G^>_ab(t, t') = -i <a(t) b+(t')>,
            G^R = G^> - G^< for t >= t', so that G^R(t, t) = -i.

        Parameters
        ----------
        component : which of the three.
        i, j : time indices from 0, in either order.
        """
        if component not in (*KINDS, "retarded"):
            raise InputError(
                f"the component must be lesser, greater or retarded, not {component!r}"
            )
        if not self.stored.is_open:
            raise InputError(f"{self.path}: the session is closed")
        i, j = argument("i", i, int), argument("j", j, int)
        if not (0 <= i < self.points and 0 <= j < self.points):
            raise IndexError(f"time indices run from 0 to {self.points - 1}, not ({i}, {j})")
        if component == "retarded":
            difference = self.green("greater", i, j) - self.green("lesser", i, j)
            return difference if i >= j else np.zeros_like(difference)
        kind = KINDS.index(component)
        if kind == GREATER:
            spectra.require_greater(self.grid)
        start, lag = np.array([min(i, j)]), np.array([abs(i - j)])
        with reading(self.path):
            ks = range(self.grid.distinct)
            values = np.stack([self.extended.lines(kind, k, start, lag)[0, 0] for k in ks])
        return self._unfolded(values if i >= j else flip(values))

    @cached_property
    def _stored_density(self) -> np.ndarray:
        return -1j * self.extended.diagonal(LESSER)

    @cached_property
    def density(self) -> np.ndarray:
        """rho = -i G^<(t, t) on the whole window, as (t, nk, n, n)."""
        return self._stored_density[:, list(self.grid.unfolding)]

    @cached_property
    def system(self) -> System | None:
        """What was solved, as the solver takes it; None for imported data."""
        return system_of(self.run_config) if is_solvable(self.run_config) else None

    def _require_system(self) -> System:
        if self.system is None:
            raise InputError(f"{self.path} holds imported data, whose Hamiltonian is unknown")
        return self.system

    @cached_property
    def current(self) -> np.ndarray:
        """-dH/dA per cell on the whole window, as (t, direction), in reduced coordinates."""
        return response.current(self._require_system(), self.times, self._stored_density)

    def driven_signal(self, drive: Drive) -> np.ndarray:
        """The current or the moment that this drive couples to, on the whole window."""
        return response.driven_signal(
            self._require_system(), drive, self.times, self._stored_density
        )

    probed_signal = driven_signal  # its released name

    def response(self, without: Session | None = None) -> tuple[np.ndarray, np.ndarray]:
        """omega, and the complex response to the last dipole or Peierls drive, taken as weak.

            Peierls:  sigma(w) = j(w) / E(w), with E = -dA/dt
            dipole:   chi(w) = -P(w) / f(w)

        Parameters
        ----------
        without : the same run with that drive's amplitude 0. It takes out what a pump does alone.
        """
        if (drive := response.find_probing_drive(self._require_system())) is None:
            raise InputError(f"{self.path} has no dipole or Peierls drive")
        if without and (without.points, without.dt) != (self.points, self.dt):
            hint = f"run it with solver.dt = {self.dt!r} and the same window"
            raise InputError(f"{without.path} has other times than {self.path}", hint=hint)
        signal = self.driven_signal(drive) - (without.driven_signal(drive) if without else 0)
        return response.response(drive, self.times, signal)

    def _compute_lag_sums(self, config: FitConfig, orbital: int | None = None) -> np.ndarray:
        weights = spectra.envelope(config.spectrum, self.grid, self.points)
        return np.stack(
            [self.extended.lag_sums(kind, weights, orbital) for kind in range(self.grid.kinds)]
        )

    def spectral_sums(
        self, which: spectra.Spectrum, orbital: int | None = None, config: FitConfig | None = None
    ) -> np.ndarray:
        """The lag sums of one spectrum at each stored k."""

        def of(index: int | None) -> np.ndarray:
            if config is not None:
                return self._compute_lag_sums(config, index)
            if index is not None and index not in self._orbital_sums:
                self._orbital_sums[index] = self._compute_lag_sums(self.fit_config, index)
            return self.lag_sums if index is None else self._orbital_sums[index]

        sums = of(orbital)
        if self.grid.mirrored:  # G^>_aa is the conjugate of the other orbital's G^<
            other = sums if orbital is None or which == "occupied" else of(1 - orbital)
            sums = np.concatenate([sums, other.conj()])
        return spectra.combine(sums, self.grid, which)

    def _orbital(self, orbital: int | str | None) -> int | None:
        return (
            None if orbital is None else orbital_index("orbital", orbital, self.grid.orbital_names)
        )

    @cached_property
    def lag_sums(self) -> np.ndarray:
        if self.result and self.result.solved_points == self.solved_points:
            return self.result.lag_sums
        return self._compute_lag_sums(self.fit_config)

    def spectrum(
        self,
        which: spectra.Spectrum = "occupied",
        t_max: float | None = None,
        sigma: float | None = None,
        orbital: int | str | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """omega, and A(k, omega) as (nk, len(omega)).

            A(k, w) = Im int_0^T int_0^T s(t1) s(t2) exp(i w (t1 - t2)) tr G(k; t1, t2) dt1 dt2

        Parameters
        ----------
        which : "occupied" takes G = G^<, "empty" takes -G^>, and "total" is their sum.
        t_max, sigma : T, and the width of the Gaussian s. They default to the config's; other
            values cost a new sum over G.
        orbital : its diagonal entry in place of the trace, by name or index.
        """
        given = {"spectrum.t_max": t_max, "spectrum.sigma": sigma}
        changes = {key: value for key, value in given.items() if value is not None}
        config = self.fit_config.updated(changes) if changes else None
        omega, values = spectra.transform(
            self.spectral_sums(which, self._orbital(orbital), config), self.grid
        )
        return omega, self._unfolded(values)

    def photoemission(
        self, time: float, width: float, orbital: int | str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `spectrum`, with a probe pulse s(t) ~ exp(-(t - time)^2 / 2 width^2) of unit norm.

        Parameters
        ----------
        time, width : the probe's centre and width, in units of time.
        """
        time, width = argument("time", time), argument("width", width)
        omega, values = spectra.photoemission(
            self.extended, time, width, 1024, self._orbital(orbital)
        )
        return omega, self._unfolded(values)

    def distribution(self, time: float, width: float) -> Distribution:
        """G^< / A over all k and orbitals, with the `beta` and `mu` that fit it.

        Parameters
        ----------
        time, width : as in `photoemission`. The probe is moved or narrowed to fit the window.
        """
        return distribution(self.extended, argument("time", time), argument("width", width))


def open_session(path: str | os.PathLike[str], fit: int | None = None) -> Session:
    """Open a session file, best in a `with` block.

    Parameters
    ----------
    path : the file.
    fit : which of its fits to show, counted from 1; the latest by default.
    """
    return Session(user_path(path), None if fit is None else argument("fit", fit, int))
