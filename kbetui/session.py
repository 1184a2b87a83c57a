"""A saved run, and the physical quantities that follow from its G."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from kbesolver import Drive
from kbetui.analysis import response, time_series
from kbetui.analysis import spectrum as spectra
from kbetui.analysis.distribution import Distribution, distribution
from kbetui.analysis.step_error import OBSERVABLES, Observable
from kbetui.analysis.time_series import Span, TimeSeries
from kbetui.common.text import user_path
from kbetui.config.matrix_elements import orbital as orbital_index
from kbetui.config.problem import driven_points
from kbetui.config.schema import FitConfig
from kbetui.config.values import argument
from kbetui.errors import InputError
from kbetui.saved_run import SavedRun


class Session(SavedRun):
    """Use `open_session`."""

    def __init__(self, path: Path, fit: int | None = None, refitting: bool = False) -> None:
        super().__init__(path, fit, refitting)
        self._orbital_sums: dict[int, np.ndarray] = {}
        self._observables: dict[str, TimeSeries] = {}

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
