"""The response of a saved run to its fields, and what it radiates."""

import warnings
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from kbesolver import Drive, System
from kbesolver.observables import Densities, Observables
from kbesolver.stacks import adjoint
from kbetui.analysis import emission, response
from kbetui.analysis.emission import Emission, axis_names
from kbetui.analysis.response import Response
from kbetui.config import probing
from kbetui.config.problem import system_of
from kbetui.errors import InputError
from kbetui.session.series import SeriesOfRun
from kbetui.storage.layout import background_window
from kbetui.storage.reader import reading

_SAMPLED_TIMES = 16  # at which to see how far a probe has moved rho


class _Solved(NamedTuple):
    """What a run with or without the probe tells of the response, at its first `times`."""

    system: System
    times: np.ndarray
    density: Densities
    bath_current: np.ndarray | float
    seen: Observables | None = None  # where the states are sparse

    def signals(self, drive: Drive) -> np.ndarray:
        of_baths = self.bath_current
        of_baths = of_baths if isinstance(of_baths, float) else of_baths[: len(self.times)]
        return response.probed_signals(
            self.system, drive, self.times, self.density, of_baths, self.seen
        )

    def kicked(self, drive: Drive) -> np.ndarray | float:
        return response.kicked_signals(self.system, drive, self.density[:1][0])

    def sampled(self, rows: np.ndarray, system: System) -> np.ndarray:
        """rho at these times, or the last that it has, and at the distinct k of that system."""
        momenta = self.system.kspace.unfolding[system.kspace.representatives]
        rows = np.minimum(rows, len(self.times) - 1)
        return np.array([self.density[row : row + 1][0, momenta] for row in rows])


class OpticsOfRun(SeriesOfRun):
    def driven_signal(self, drive: Drive) -> np.ndarray:
        """The current or the moment that this drive couples to, on the whole window."""
        given = self.times, self._stored_density, self._bath_current, self._seen_between_states
        return response.driven_signal(self._require_system(), drive, *given)

    probed_signal = driven_signal  # its released name

    def _as_solved(self) -> _Solved:
        own = self._stored_density, self._bath_current, self._seen_between_states
        return _Solved(self._require_system(), self.times, *own)

    def _unprobed(self, without: OpticsOfRun | None) -> _Solved | None:
        """The run `without` the probe, or else the background, if there is one."""
        if without:
            if (without.points, without.dt) != (self.points, self.dt):
                hint = f"run it with solver.dt = {self.dt!r} and the same window"
                raise InputError(f"{without.path} has other times than {self.path}", hint=hint)
            count = min(without.solved_points, self.solved_points)
            return without._as_solved()._replace(times=self.times[:count])
        if not self.background:
            return None
        with reading(self.path):
            density, solved = (
                self.background.density,
                self.stored.green(background_window(self._window)),
            )
            seen = solved.observables()
        of_baths = seen.bath_current if seen and seen.bath_current.size else 0.0
        system = system_of(probing.background_of(self.run_config))
        return _Solved(
            system,
            self.times[: self.solved_points],
            density,
            of_baths,
            seen if solved.is_sparse else None,
        )

    def _at_rest(self, probed: _Solved) -> _Solved:
        """The first time of the run without the probe."""
        kspace, still = probed.system.kspace, system_of(probing.background_of(self.run_config))
        first = kspace.before_kick(probed.density[:1][0])
        first = first[kspace.unfolding[still.kspace.representatives]]
        kicked = still.kspace.kick @ first @ adjoint(still.kspace.kick)
        return _Solved(still, self.times[:1], kicked[None], 0.0)

    def probed(
        self, drive: Drive, without: OpticsOfRun | None = None
    ) -> tuple[_Solved, _Solved, np.ndarray]:
        """The run with and without this probe, and the signals that the probe causes."""
        probed = self._as_solved()
        signals = probed.signals(drive)
        if unprobed := self._unprobed(without):
            # The difference is fitted on its own, as the errors of two fits of G would not cancel.
            signals = signals[: len(unprobed.times)]
        unprobed = unprobed or self._at_rest(probed)
        return probed, unprobed, signals - unprobed.signals(drive)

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
        probed, unprobed, signals = self.probed(drive, without)
        is_weak, doubts = probing.is_weak(drive, system, config.solver.t_max), []
        if len(unprobed.times) == 1 and probing.moves_unprobed(config, drive):
            doubts.append(
                "What moves without the last drive is included; "
                "resume with solver.background = true."
            )
        if is_weak and not doubts:
            rows = np.linspace(0, self.solved_points - 1, _SAMPLED_TIMES).astype(int)
            moved, still = (one.sampled(rows, system) for one in (probed, unprobed))
            is_weak = not response.saturates(moved, still, system.kspace.weights)
        if not is_weak:
            doubts.insert(0, "The last drive is too strong for a linear response.")
        if (handover := self.solved.handover) is not None:
            text = f"The Boltzmann stage drops the coherences at t = {self.grid.time(handover):.4g}"
            doubts.append(f"{text}; for a response, run with solver.boltzmann = never.")
        series, grid = self._extended(signals, ["response"]), self.measured_errors.get("grid")
        of_grid = grid.series["response"].values if grid and "response" in grid.series else None
        kicked = probed.kicked(drive) - unprobed.kicked(drive)
        found = response.response(system, drive, series, fit.spectrum.broadening, kicked, of_grid)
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
                currents[f"j{name}"] = whole.mapped(
                    whole.values[:, column], itemgetter(np.s_[:, column])
                )
        for name, drive in emission.dipoles(system).items():
            moments[name] = self.with_errors(self.driven_signal(drive)[:, None])
        if not (currents or moments):
            raise InputError(f"{self.path} has no dipole or Peierls drive")
        return emission.emission(system, currents, moments)
