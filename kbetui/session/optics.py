"""The response of a saved run to its fields, and what it radiates."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from kbesolver import Drive
from kbetui.analysis import emission, response, time_series
from kbetui.analysis.emission import Emission, axis_names
from kbetui.analysis.response import Response
from kbetui.config import probing
from kbetui.config.problem import system_of
from kbetui.errors import InputError
from kbetui.session.series import SeriesOfRun
from kbetui.storage.reader import reading


class OpticsOfRun(SeriesOfRun):
    def driven_signal(self, drive: Drive) -> np.ndarray:
        """The current or the moment that this drive couples to, on the whole window."""
        return response.driven_signal(
            self._require_system(), drive, self.times, self._stored_density
        )

    probed_signal = driven_signal  # its released name

    def _unprobed_signals(self, drive: Drive, without: OpticsOfRun | None) -> np.ndarray | None:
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
        self, without: OpticsOfRun | None = None, broadening: float | None = None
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
        self, without: OpticsOfRun | None = None, broadening: float | None = None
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
