"""The spectra, photoemission and distribution function of a saved run."""

import warnings
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kbesolver import ModelError
from kbesolver.model import checks
from kbetui.analysis import measured_momenta
from kbetui.analysis import spectrum as spectra
from kbetui.analysis.accuracy import PARTS
from kbetui.analysis.distribution import (
    Distribution,
    distribution,
    quasiparticle_distribution,
    temperatures,
)
from kbetui.analysis.time_series import TimeSeries
from kbetui.config.matrix_elements import orbital as orbital_index
from kbetui.config.schema import FitConfig
from kbetui.errors import InputError
from kbetui.session.off_grid import OffGridGreen, off_grid
from kbetui.session.series import SeriesOfRun
from kbetui.storage.reader import reading

_MOST_PATHS = 8  # whose spectra are kept
_FREQUENCIES = 1024  # of a probe's spectrum, at least
_ACTING = 0.01  # of the steepest slope of the drives


class SpectraOfRun(SeriesOfRun):
    @cached_property
    def _orbital_sums(self) -> dict[int, np.ndarray]:
        return {}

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

    @property
    def is_ansatz(self) -> bool:
        """Whether the GKBA has solved it. Its spectra are then those of `off_grid`."""
        return bool(self.system and self.system.gkba)

    @cached_property
    def _paths(self) -> dict[tuple[bytes, bytes], OffGridGreen]:
        return {}

    def off_grid(self, places: np.ndarray, weights: np.ndarray) -> OffGridGreen:
        """G at these reduced momenta, for a spectrum under these weights. The latest are kept."""
        key = places.tobytes(), weights.tobytes()
        if key not in self._paths:
            self._paths[key] = off_grid(self, self._require_system(), places, weights)
        if len(self._paths) > _MOST_PATHS:
            del self._paths[next(iter(self._paths))]
        return self._paths[key]

    def _reduced(self, momenta: ArrayLike) -> np.ndarray:
        """From radians, in the shape of `momenta`."""
        system = self._require_system()
        if not system.has_momenta:
            raise InputError(f"{self.path} has no momenta")
        try:
            given, count = checks.array("momenta", momenta), system.lattice.dimensions
        except ModelError as error:
            raise InputError(str(error)) from None
        if (
            not given.size
            or given.ndim > 2
            or (given.shape[-1:] != (count,) and (count > 1 or given.ndim > 1))
        ):
            raise InputError(f"momenta must have the shape (k, {count}), not {given.shape}")
        return np.asarray(given.reshape(-1, count) / (2 * np.pi))

    def _interpolated(
        self,
        places: np.ndarray | None,
        weights: np.ndarray,
        which: spectra.Spectrum,
        orbital: int | str | None,
        count: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A spectrum at these reduced momenta, or at all of the grid, on the usual frequencies."""
        green = self.off_grid(
            self._require_system().kspace.points if places is None else places, weights
        )
        with reading(self.path):
            sums = green.spectral_sums(which, self._orbital(orbital))
        for text in green.warnings:
            warnings.warn(text, stacklevel=3)
        omega, values = spectra.transform_onto(
            self.grid, max(count, int(np.count_nonzero(weights))), sums, green.grid
        )
        return omega, self._unfolded(values) if places is None else values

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
        momenta: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """omega, and A(k, omega) as (nk, len(omega)).

            A(k, w) = Im int_0^T int_0^T s(t1) s(t2) exp(i w (t1 - t2)) tr G(k; t1, t2) dt1 dt2

        Parameters
        ----------
        which : "occupied" takes G = G^<, "empty" takes -G^>, and "total" is their sum.
        t_max, sigma : T, and the width of the Gaussian s. They default to the config's; other
            values cost a new sum over G.
        orbital : its diagonal entry in place of the trace, by name or index.
        momenta : any k in radians, in the place of the grid's `momenta`.
        """
        given = {"spectrum.t_max": t_max, "spectrum.sigma": sigma}
        changes = {key: value for key, value in given.items() if value is not None}
        config = self.fit_config.updated(changes) if changes else None
        if momenta is not None or self.is_ansatz:
            weights = spectra.envelope((config or self.fit_config).spectrum, self.grid, self.points)
            places = None if momenta is None else self._reduced(momenta)
            return self._interpolated(places, weights, which, orbital, len(weights))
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
        self,
        time: float,
        width: float,
        orbital: int | str | None = None,
        measured: bool = False,
        momenta: ArrayLike | None = None,
        which: spectra.Spectrum = "occupied",
    ) -> tuple[np.ndarray, np.ndarray]:
        """The occupied `spectrum` under a probe s(t) ~ exp(-(t - time)^2 / 2 width^2) of norm 1.

        Parameters
        ----------
        time, width : the probe's centre and width, in units of time. It warns if they cut it.
        measured : order the rows by the gauge-invariant `measured_momenta`, and not by k.
        momenta : any k in radians, in the place of the grid's. If `measured`, they are k + A.
        which : as for `spectrum`.
        """
        time, width = self.time_of(time, "time"), self.time_of(width, "width")
        probe = spectra.probe(self.extended, time, width)
        if cut := spectra.cut_probe_warning(self.extended, time, width):
            warnings.warn(cut, stacklevel=2)
        if momenta is not None:
            places = self._reduced(momenta) - measured * self.momentum_shift(time, width)
            return self._interpolated(places, probe, which, orbital, _FREQUENCIES)
        if self.is_ansatz:
            omega, values = self._interpolated(None, probe, which, orbital, _FREQUENCIES)
        else:
            omega, values = spectra.photoemission(
                self.extended, time, width, _FREQUENCIES, self._orbital(orbital), which=which
            )
            values = self._unfolded(values)
        return omega, values[self._measured(time, width)[0]] if measured else values

    def distribution(self, time: float, width: float) -> Distribution:
        """G^< / A over all k and orbitals, with the `beta` and `mu` that fit it.

        Parameters
        ----------
        time, width : as in `photoemission`. The probe is moved or narrowed to fit the window.
        """
        return self.distribution_of(self.time_of(time, "time"), self.time_of(width, "width"))

    def distribution_of(
        self, time: float, width: float, stored: np.ndarray | None = None
    ) -> Distribution:
        """The `distribution` of some `stored` k. That of the GKBA has all, and needs no probe."""
        if not self.is_ansatz:
            return distribution(self.extended, time, width, stored)
        system, index = self._require_system(), min(max(round(time / self.dt), 0), self.points - 1)
        density = self.extended.density[index : index + 1][0]
        fields = system.fields(self.times[[index]])[0]
        hamiltonian = system.kspace.hartree_fock(fields, density)
        if system.modes:
            shifts = (1 + fields.phonon) * self.observable("displacement").values[index]
            hamiltonian += system.modes.field(shifts, fields.potential[0])
        return quasiparticle_distribution(
            self.grid.time(index), hamiltonian, density, system.kspace.weights
        )

    def temperatures(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        """Times that resolve the drives, and 1 / beta of the `distribution` at each."""
        slopes = np.zeros(self.points)
        for drive in self.system.drives if self.system else ():
            slopes += np.abs(drive.waveform.at(self.times)[1])
        driven = self.times[slopes > _ACTING * slopes.max()]
        return temperatures(
            self.distribution_of, self.times[[0, -1]], self.time_of(width, "width"), driven
        )

    def temperature(self, width: float) -> TimeSeries:
        """The `temperatures`, with the errors that the checks have found in them.

        Those are from the solved window at one width, and leave out how well a Fermi function fits.
        """
        times, values = self.temperatures(width)
        bands = {
            part: error.band("temperature", times / self.dt)
            for part, error in self.measured_errors.items()
            if part in (*PARTS, "grid") and "temperature" in error.series
        }
        fitted = (
            (times > self.grid.time(self.solved_points - 1)) * self.accuracy.fit * np.abs(values)
        )
        errors = sum(bands.values(), fitted[:, None])
        return TimeSeries(times, values[:, None], errors, "step" in bands, bands.get("grid"))
