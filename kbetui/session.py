"""A saved run, and the physical quantities that follow from its G."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from kbesolver import Drive
from kbesolver.observables import Meter, Observables, pair_share, uncorrelated_doubles
from kbetui.analysis import bands, emission, measured_momenta, response, time_series
from kbetui.analysis import spectrum as spectra
from kbetui.analysis.distribution import Distribution, distribution, temperatures
from kbetui.analysis.emission import Emission, axis_names
from kbetui.analysis.order import OrderParameter, parameters_of
from kbetui.analysis.report import RELIABLE
from kbetui.analysis.response import Response
from kbetui.analysis.step_error import OBSERVABLES, Observable, StepError
from kbetui.analysis.time_series import Span, TimeSeries
from kbetui.common.text import user_path
from kbetui.common.twotime import LESSER
from kbetui.config import probing
from kbetui.config.matrix_elements import orbital as orbital_index
from kbetui.config.problem import driven_points, system_of
from kbetui.config.schema import FitConfig
from kbetui.config.values import argument
from kbetui.errors import InputError
from kbetui.saved_run import SavedRun
from kbetui.storage.reader import reading

_EQUAL_TIMES = 10  # times the relative error of G, that one of its entries there may have
_ACTING = 0.01  # of the steepest slope of the drives
_NEEDS = {
    "current": "a lattice",
    "double_occupancy": "spin, and with V a run of this release",
    "lead_current": "a lead, and a run of this release",
    "displacement": "a dynamic phonon",
    "phonon_number": "a dynamic phonon",
}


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
            "current" has one for each direction, "lead_current" one for each lead, "displacement"
            and "phonon_number" one for each dynamic phonon, and "energy" has one. All are per cell.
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
            raise InputError(f"{self.path} has no {name}, which needs {_NEEDS[name]}")
        if name != "double_occupancy":
            return self.with_errors(values, name)
        system, n = self._require_system(), self.observable("occupations")
        if system.lattice.spinors:
            if system.correlated:
                return self.with_errors(values, name)
            return self.with_errors(uncorrelated_doubles(system.lattice, self.mean_density))
        if not system.correlated:
            return replace(n, values=n.values**2, errors=n.errors * (2 * abs(n.values) + n.errors))
        if self.solved.format_version > 2:
            return self.with_errors(values, name)
        # These formats had it from the energy alone.
        squares, strengths = (
            n.values[: len(values)] ** 2,
            1 + system.fields(self.times)[0].interaction,
        )
        series = self.with_errors(squares + pair_share(system) * (values - squares), name)
        unknown = np.outer(strengths, system.couplings.diagonal()) == 0
        return replace(series, errors=np.where(unknown, np.inf, series.errors))

    @property
    def _measured_throughout(self) -> Observables | None:
        """What the solver measured, if that covers the window. It spares a pass through G."""
        is_whole = self.points == self.solved_points and self.solved.format_version > 2
        return self.observables if is_whole else None

    def _of_electrons(self, density: np.ndarray) -> np.ndarray:
        """The diagonal of rho, with the electron's occupation in the place of each hole's."""
        occupations = density.diagonal(0, -2, -1).real.copy()
        if self.grid.has_holes:
            occupations[..., 1::2] = 1 - occupations[..., 1::2]
        return occupations

    def _values_of(self, name: Observable) -> np.ndarray:
        """The others need S, which is not extrapolated."""
        if name == "occupations":
            if seen := self._measured_throughout:
                return seen.occupations
            return self._of_electrons(self.mean_density)
        if name == "current":
            return self.current
        self._require_system()
        return np.column_stack([getattr(self.observables, name)])

    def with_errors(self, values: np.ndarray, name: Observable | None = None) -> TimeSeries:
        """For entries of `density`, or the observable `name`, as real (t, column)."""
        most = np.inf
        if len(values) == self.points and self.report and self.report.verdict == RELIABLE:
            # They come from the fit of G, whose error bounds theirs if their own fits fail.
            most = _EQUAL_TIMES * self.report.errors.decisive * np.abs(values).max(initial=1)
        return self._extended(values, partial(time_series.step_errors, name=name), most)

    def _extended(
        self,
        values: np.ndarray,
        step_errors: Callable[[np.ndarray, StepError], np.ndarray],
        most: float = np.inf,
    ) -> TimeSeries:
        """`most` bounds the fit's part of the errors."""
        solved, driven = min(len(values), self.solved_points), driven_points(self.config, self.grid)
        values, errors = time_series.extended(values, Span(solved, self.points, driven))
        lost = (self.accuracy.compression or 0) * np.abs(values).max(axis=0, initial=0)
        lost = lost + time_series.memory_errors(values, self.solved.memory_errors)
        step = step_errors(values, self.step_error) if self.step_error else 0
        return TimeSeries(
            self.times, values, np.minimum(errors, most) + step + lost, self.step_error is not None
        )

    @property
    def orders(self) -> list[str]:
        """The names of the order parameters that the model has; that of its seed comes first."""
        return list(parameters_of(self.system)) if self.system else []

    def order(self, name: str | None = None) -> OrderParameter:
        """One of the `orders`: by default that of the seed, or without one the largest."""
        system = self._require_system()
        parameters, filled = parameters_of(system), self.mean_density - system.lattice.holes
        if not parameters or name not in (None, *parameters):
            hint = f"choose from {', '.join(parameters)}" if parameters else "give a start.seed"
            raise InputError(f"{self.path} has no order parameter {name or ''}".strip(), hint=hint)
        found = {own: np.tensordot(filled, weights) for own, weights in parameters.items()}
        if name is None and system.seed is None:
            name = max(found, key=lambda own: np.abs(found[own]).max().round(9))
        name = name or next(iter(found))
        series = self.with_errors(np.column_stack([found[name].real, found[name].imag]))
        errors = np.hypot(*series.errors.T) * max(np.abs(parameters[name]).sum() / 2, 1)
        settled = math.ceil(system.periodicity(self.times[-1]).since / self.dt)
        return OrderParameter(name, self.times, found[name], errors, min(settled, self.points // 2))

    @cached_property
    def band_occupations(self) -> np.ndarray:
        """As (t, nk, band), from the lowest. See `analysis.bands` for what a band is."""
        return self._stored_band_occupations[:, self.grid.unfolding]

    @cached_property
    def _stored_band_occupations(self) -> np.ndarray:
        system = self._require_system()
        displacements = self.observable("displacement").values if system.modes else None
        return bands.band_occupations(system, self.times, self._stored_density, displacements)

    def stored_occupations(self, of_bands: bool) -> np.ndarray:
        """Of the bands or the orbitals, as (t, stored k, n)."""
        return self._stored_band_occupations if of_bands else self._stored_orbital_occupations

    @cached_property
    def _stored_orbital_occupations(self) -> np.ndarray:
        return self._of_density(self._of_electrons)

    @cached_property
    def band_orbitals(self) -> np.ndarray | None:
        """Where nothing mixes the orbitals, the one that each band is."""
        with reading(self.path):
            first = -1j * self.solved.extended().between(LESSER, 0, 0)
        return bands.orbitals_as_bands(self._require_system(), first)

    @cached_property
    def current(self) -> np.ndarray:
        """-dH/dA per cell on the whole window, as (t, direction), in reduced coordinates."""
        if seen := self._measured_throughout:
            return seen.current
        return Meter(self._require_system(), self.dt).current(self.times, self._stored_density)

    @cached_property
    def cartesian_current(self) -> TimeSeries:
        """The current per cell along the Cartesian axes of `lattice.vectors`."""
        reduced, vectors = self.observable("current"), self._require_system().lattice.cartesian
        with np.errstate(invalid="ignore"):
            errors = np.nan_to_num(reduced.errors @ np.abs(vectors), nan=np.inf, posinf=np.inf)
        return replace(reduced, values=reduced.values @ vectors, errors=errors)

    def driven_signal(self, drive: Drive) -> np.ndarray:
        """The current or the moment that this drive couples to, on the whole window."""
        return response.driven_signal(
            self._require_system(), drive, self.times, self._stored_density
        )

    probed_signal = driven_signal  # its released name

    def _unprobed_signals(self, drive: Drive, without: Session | None) -> np.ndarray | None:
        """On the solved times of the background. None if there is none."""
        if without:
            if (without.points, without.dt) != (self.points, self.dt):
                hint = f"run it with solver.dt = {self.dt!r} and the same window"
                raise InputError(f"{without.path} has other times than {self.path}", hint=hint)
            system, density = without._require_system(), without._stored_density
            count = min(without.solved_points, self.solved_points)
        elif self.background:
            system = system_of(probing.background_of(self.run_config))
            with reading(self.path):
                density, count = self.background.density, self.solved_points
        else:
            return None
        return response.probed_signals(system, drive, self.times[:count], density)

    def linear_response(
        self, without: Session | None = None, broadening: float | None = None
    ) -> Response:
        """The response to the last dipole or Peierls drive, taken as weak, with all components.

        Parameters
        ----------
        without : the same run with that drive's amplitude 0, in place of this one's background.
        broadening : eta, in place of `spectrum.broadening`.
        """
        system, config = self._require_system(), self.run_config
        if (drive := probing.find_probing_drive(system)) is None:
            raise InputError(f"{self.path} has no dipole or Peierls drive")
        fit = self.fit_config.updated(
            {"spectrum.broadening": broadening} if broadening is not None else {}
        )
        signals = response.probed_signals(system, drive, self.times, self._stored_density)
        doubts = []
        if not probing.is_weak(drive, system, config.solver.t_max):
            doubts.append("The last drive is too strong for a linear response.")
        if (unprobed := self._unprobed_signals(drive, without)) is not None:
            # The difference is fitted on its own, as the errors of two fits of G would not cancel.
            signals = signals[: len(unprobed)] - unprobed
        else:
            still = system_of(probing.background_of(config))
            first = self._stored_density[:1][
                :, system.kspace.unfolding[still.kspace.representatives]
            ]
            signals = signals - response.probed_signals(still, drive, self.times[:1], first)
            if probing.moves_unprobed(config, drive):
                doubts.append(
                    "What moves without the last drive is included; "
                    "resume with solver.background = true."
                )
        series = self._extended(signals, time_series.errors_like_green)
        found = response.response(system, drive, series, fit.spectrum.broadening)
        return replace(found, warnings=[*doubts, *found.warnings, *self.warnings])

    def response(
        self, without: Session | None = None, broadening: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """omega, and the first component of `linear_response`, whose warnings become Python's.

        Peierls:  sigma(w) = J(w) / E(w) along the field, with E = -dA/dt
        dipole:   chi(w) = -P(w) / f(w)
        """
        found = self.linear_response(without, broadening)
        for text in found.warnings:
            warnings.warn(text, stacklevel=2)
        return found.omega, found.values[:, 0]

    def emission(self) -> Emission:
        """The spectrum that the driven system radiates, with its high harmonics."""
        system, currents, moments = self._require_system(), {}, {}
        if any(drive.on(system).drives_current for drive in probing.field_drives(system)):
            whole = self.cartesian_current
            for axis, name in enumerate(axis_names(system.lattice)):
                column = slice(axis, axis + 1)
                own = replace(whole, values=whole.values[:, column], errors=whole.errors[:, column])
                currents[f"j{name}"] = own
        for drive in emission.dipoles(system):
            moment = self.driven_signal(drive)[:, None]
            moments[f"dipole {system.drives.index(drive)}"] = self.with_errors(moment)
        if not (currents or moments):
            raise InputError(f"{self.path} has no dipole or Peierls drive")
        return emission.emission(system, currents, moments)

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
        result = self.result
        stored = result and result.lag_sums.size and not self.grid.has_holes  # theirs has the holes
        if result and stored and result.solved_points == self.solved_points:
            return result.lag_sums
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

    def momentum_shift(self, time: float, width: float) -> np.ndarray:
        """A / 2 pi along each direction, averaged over a probe. Imports have none."""
        if self.system is None:
            return np.zeros(0)
        probe = spectra.probe(
            self.extended, self.time_of(time, "time"), self.time_of(width, "width")
        )
        return measured_momenta.mean_shift(self.system, self.times, probe)

    def _measured(self, time: float, width: float) -> tuple[np.ndarray, np.ndarray]:
        if not (shift := self.momentum_shift(time, width)).any():
            return np.arange(len(self.momenta)), self.momenta
        sources, places = measured_momenta.measured_at(self._require_system().lattice, shift)
        return sources, 2 * np.pi * places

    def measured_momenta(self, time: float, width: float) -> np.ndarray:
        """k + A of each row of `photoemission(measured=True)`, within half a step of `momenta`."""
        return self._measured(time, width)[1]

    def photoemission(
        self, time: float, width: float, orbital: int | str | None = None, measured: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `spectrum`, with a probe pulse s(t) ~ exp(-(t - time)^2 / 2 width^2) of unit norm.

        Parameters
        ----------
        time, width : the probe's centre and width, in units of time. It warns if they cut it.
        measured : order the rows by the gauge-invariant `measured_momenta`, and not by k.
        """
        time, width = self.time_of(time, "time"), self.time_of(width, "width")
        omega, values = spectra.photoemission(
            self.extended, time, width, 1024, self._orbital(orbital)
        )
        if cut := spectra.cut_probe_warning(self.extended, time, width):
            warnings.warn(cut, stacklevel=2)
        values = self._unfolded(values)
        return omega, values[self._measured(time, width)[0]] if measured else values

    def distribution(self, time: float, width: float) -> Distribution:
        """G^< / A over all k and orbitals, with the `beta` and `mu` that fit it.

        Parameters
        ----------
        time, width : as in `photoemission`. The probe is moved or narrowed to fit the window.
        """
        return distribution(self.extended, self.time_of(time, "time"), self.time_of(width, "width"))

    def temperatures(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Times that resolve the drives, and 1 / beta of the `distribution` at each."""
        slopes = np.zeros(self.points)
        for drive in self.system.drives if self.system else ():
            slopes += np.abs(drive.waveform.at(self.times)[1])
        driven = self.times[slopes > _ACTING * slopes.max()]
        return temperatures(self.extended, self.time_of(width, "width"), driven)


def open_session(path: str | os.PathLike[str], fit: int | None = None) -> Session:
    """Open a session file, best in a `with` block.

    Parameters
    ----------
    path : the file.
    fit : which of its fits to show, counted from 1; the latest by default.
    """
    return Session(user_path(path), None if fit is None else argument("fit", fit, int))
