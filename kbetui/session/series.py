"""The observables of a saved run, as series in time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from kbesolver.calibration import STORAGE_LOSS
from kbesolver.observables import Meter, Observables, pair_share, uncorrelated_doubles
from kbesolver.snapshot import LESSER
from kbetui.analysis import bands, time_series
from kbetui.analysis.accuracy import PARTS
from kbetui.analysis.order import OrderParameter, parameters_of
from kbetui.analysis.report import RELIABLE
from kbetui.analysis.time_series import OBSERVABLES, Observable, Span, TimeSeries
from kbetui.config.problem import driven_points
from kbetui.errors import InputError
from kbetui.session.green import GreenOfRun
from kbetui.storage.reader import reading

_EQUAL_TIMES = 10  # times the relative error of G, that one of its entries there may have
_NEEDS = {
    "current": "a lattice",
    "double_occupancy": "spin, and with V a run of this release",
    "lead_current": "a lead, and a run of this release",
    "displacement": "a dynamic or classical phonon",
    "phonon_number": "a dynamic or classical phonon",
    "local_moment": "NCA, and spin",
    "populations": "NCA",
}


class SeriesOfRun(GreenOfRun):
    """Occupations, currents, energy and order parameters in time, with their errors."""

    @cached_property
    def _observables(self) -> dict[str, TimeSeries]:
        return {}

    def observable(self, name: Observable) -> TimeSeries:
        """The values on the whole window, with their errors.

        Parameters
        ----------
        name : "occupations" (for one spin) and "double_occupancy" have a column for each orbital,
            "current" has one for each direction, "lead_current" one for each lead, "displacement"
            and "phonon_number" one for each dynamic phonon, and "energy" has one. All are per cell.
            Under NCA, "local_moment" is <S^2> of each impurity, and "populations" has a column for
            each of the `local_states`.
        """
        if name not in OBSERVABLES:
            raise InputError(
                f"the observable must be one of {', '.join(OBSERVABLES)}, not {name!r}"
            )
        if name not in self._observables:
            self._observables[name] = self._find_observable(name)
        return self._observables[name]

    @property
    def local_states(self) -> list[str]:
        """Under NCA, the names of the impurities' many-body states, such as "up" or "2,dn"."""
        return self.system.impurities.state_names if self.system else []

    def _find_observable(self, name: Observable) -> TimeSeries:
        if not (values := self._values_of(name)).size:
            raise InputError(f"{self.path} has no {name}, which needs {_NEEDS[name]}")
        if name != "double_occupancy":
            return self.with_errors(values, name)
        system, n = self._require_system(), self.observable("occupations")
        if system.lattice.spinors:
            if system.correlated:
                return self.with_errors(values, name)
            return self.with_errors(uncorrelated_doubles(system.lattice, self.mean_density), name)
        if not system.correlated:
            return n.mapped(n.values**2, lambda errors: errors * (2 * abs(n.values) + errors))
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
        """All but the occupations and the current need S, and so end with the solved window."""
        if name == "occupations":
            if seen := self._measured_throughout:
                return seen.occupations
            return self._of_electrons(self.mean_density)
        if name == "current":
            return self.current
        self._require_system()
        return np.column_stack([getattr(self.observables, name)])

    def with_errors(self, values: np.ndarray, *names: str) -> TimeSeries:
        """For real (t, column). `names` are the compared series that tell their error, the best
        first; by default the entries of `mean_density`."""
        most = np.inf
        if len(values) == self.points and self.report and self.report.verdict == RELIABLE:
            # They come from the fit of G, whose error bounds theirs if their own fits fail.
            most = _EQUAL_TIMES * self.report.errors.decisive * np.abs(values).max(initial=1)
        names = names or ("density",)
        series, grid = self._extended(values, names, most), self.measured_errors.get("grid")
        if not (grid and names[0] in grid.series):
            return series
        of_grid = grid.band(names[0], np.arange(self.points)) + np.zeros_like(series.errors)
        return replace(series, errors=series.errors + of_grid, grid_errors=of_grid)

    def _extended(
        self, values: np.ndarray, names: Sequence[str], most: float = np.inf
    ) -> TimeSeries:
        """With the errors of the numerics. `most` bounds the fit's part of them."""
        solved, driven = min(len(values), self.solved_points), driven_points(self.config, self.grid)
        values, errors = time_series.extended(values, Span(solved, self.points, driven))
        bands = {
            part: time_series.band_of(values, error, *names)
            for part, error in self.measured_errors.items()
            if part in PARTS
        }
        stored = STORAGE_LOSS * self.solved.compression * np.abs(values).max(axis=0, initial=0)
        estimated = time_series.memory_errors(values, self.solved.memory_errors)
        bands["memory"] = np.maximum(bands.get("memory", 0), estimated)
        errors = np.minimum(errors, most) + stored + sum(bands.values())
        return TimeSeries(self.times, values, errors, "step" in bands)

    @property
    def orders(self) -> list[str]:
        """The names of the order parameters that the model has; that of its seed comes first."""
        return list(parameters_of(self.system)) if self.system else []

    @cached_property
    def _order_values(self) -> dict[str, np.ndarray]:
        system = self._require_system()
        ordering, values = system.ordering, {}
        for name, weights in parameters_of(system).items():
            if self.solved.is_sparse and (local := ordering.shortened(weights)).ndim == 2:
                values[name] = np.tensordot(self.mean_density - system.lattice.holes, local)
            else:
                values[name] = self._of_density(partial(ordering.value_of, weights))
        return values

    def order(self, name: str | None = None) -> OrderParameter:
        """One of the `orders`: by default that of the seed, or without one the largest."""
        system = self._require_system()
        parameters = parameters_of(system)
        if not parameters or name not in (None, *parameters):
            hint = f"choose from {', '.join(parameters)}" if parameters else "give a start.seed"
            raise InputError(f"{self.path} has no order parameter {name or ''}".strip(), hint=hint)
        found = self._order_values
        if name is None and system.seed is None:
            name = max(found, key=lambda own: np.abs(found[own]).max().round(9))
        name = name or next(iter(found))
        parts = np.column_stack([found[name].real, found[name].imag])
        series = self.with_errors(parts, f"order {name}")
        errors = np.hypot(*series.errors.T)
        of_grid = None if series.grid_errors is None else np.hypot(*series.grid_errors.T)
        settled = math.ceil(system.periodicity(self.times[-1]).since / self.dt)
        return OrderParameter(
            name, self.times, found[name], errors, min(settled, self.points // 2), of_grid
        )

    @cached_property
    def band_occupations(self) -> np.ndarray:
        """As (t, nk, band), from the lowest. See `analysis.bands` for what a band is."""
        if self.solved.is_sparse:
            return self.occupations_on(np.arange(self.points), True)[:, self.grid.unfolding]
        return self.stored_occupations(True)[:, self.grid.unfolding]

    def occupations_on(self, times: np.ndarray, of_bands: bool) -> np.ndarray:
        """Those of the bands or of the orbitals at these time indices, as (t, stored k, n)."""
        if not of_bands:
            return self._of_density(self._of_electrons, times)
        system, density = self._require_system(), self.extended.density_on(times)
        displacements = self.observable("displacement").values[times] if system.modes else None
        return bands.band_occupations(
            system, self.times[times], density, self.band_orbitals, displacements
        )

    @cached_property
    def _shown_occupations(self) -> dict[bool, np.ndarray]:
        return {}

    def stored_occupations(self, of_bands: bool) -> np.ndarray:
        """`occupations_on` the `shown_times`."""
        if of_bands not in self._shown_occupations:
            self._shown_occupations[of_bands] = self.occupations_on(self.shown_times, of_bands)
        return self._shown_occupations[of_bands]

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
        of_density = Meter(self._require_system(), self.dt).current(
            self.times, self._stored_density
        )
        return np.asarray(of_density + self._bath_current)

    @cached_property
    def _bath_current(self) -> np.ndarray | float:
        """`Observables.bath_current` on the whole window."""
        seen = self.observables
        return (
            self.with_errors(seen.bath_current).values if seen and seen.bath_current.size else 0.0
        )

    @cached_property
    def cartesian_current(self) -> TimeSeries:
        """The current per cell along the Cartesian axes of `lattice.vectors`."""
        reduced, vectors = self.observable("current"), self._require_system().lattice.cartesian
        with np.errstate(invalid="ignore"):
            return reduced.mapped(
                reduced.values @ vectors,
                lambda errors: np.nan_to_num(errors @ np.abs(vectors), nan=np.inf, posinf=np.inf),
            )
