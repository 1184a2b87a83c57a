"""The spectra, photoemission and distribution function of a saved run."""

import warnings
from functools import cached_property

import numpy as np

from kbetui.analysis import measured_momenta
from kbetui.analysis import spectrum as spectra
from kbetui.analysis.accuracy import PARTS
from kbetui.analysis.distribution import Distribution, distribution, temperatures
from kbetui.analysis.time_series import TimeSeries
from kbetui.config.matrix_elements import orbital as orbital_index
from kbetui.config.schema import FitConfig
from kbetui.session.saved_run import SavedRun

_ACTING = 0.01  # of the steepest slope of the drives


class SpectraOfRun(SavedRun):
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
        """The occupied `spectrum` under a probe s(t) ~ exp(-(t - time)^2 / 2 width^2) of norm 1.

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
