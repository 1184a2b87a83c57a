"""A session's quantities as xarray data, with named axes and the units of its charts."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kbetui.analysis.emission import axis_names
from kbetui.analysis.spectrum import SPECTRA
from kbetui.analysis.time_series import OBSERVABLES, Observable, TimeSeries
from kbetui.charts import units
from kbetui.charts.chart import AxisQuantity
from kbetui.charts.order import may_have_order
from kbetui.charts.spectra import envelope_of
from kbetui.errors import InputError
from kbetui.session import Session

if TYPE_CHECKING:
    from xarray import Dataset

Variable = tuple[tuple[str, ...], np.ndarray, dict[str, str]]  # as xarray takes it
_COLUMNS: dict[Observable, str] = {
    "occupations": "orbital",
    "current": "direction",
    "energy": "",
    "double_occupancy": "site",
    "lead_current": "lead",
    "displacement": "mode",
    "phonon_number": "mode",
    "local_moment": "impurity",
    "populations": "state",
}


class _Labelled:
    """Collects the variables and the coordinates of one dataset."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.variables: dict[str, Variable] = {}
        self.coordinates: dict[str, Any] = {}

    def _variable(self, axes: str, values: np.ndarray, quantity: AxisQuantity) -> Variable:
        if self.session.has_units and quantity.lab_unit:
            values = values if quantity.factor == 1 else quantity.factor * values
            return tuple(axes.split()), values, {"units": quantity.lab_unit}
        return tuple(axes.split()), values, {"units": quantity.plain_unit or "1"}

    def _labels(self, axis: str, count: int) -> dict[str, Any]:
        """The coordinates along an axis that is not a frequency."""
        session, names = self.session, list(self.session.grid.orbital_names)
        if axis == "t":
            return {"t": self._variable("t", session.times, units.TIME)}
        if axis == "k" and not session.source:
            components = enumerate(session.momenta.reshape(count, -1).T, 1)
            return {f"k{n}": (("k",), values, {"units": "rad"}) for n, values in components}
        labels: dict[str, Sequence[object]] = {
            **dict.fromkeys(("orbital", "a", "b"), names),
            "site": [name.removesuffix(":up") for name in names[:: len(names) // count or 1]],
            "direction": range(1, count + 1),
            "lead": session.system.leads if session.system else (),
            "state": session.local_states,
        }
        return {axis: list(labels.get(axis, range(count)))}

    def _add(self, name: str, axes: str, values: np.ndarray, quantity: AxisQuantity) -> None:
        if name.endswith("_error") and not self.session.step_error:  # whose part is then unknown
            values = np.full(values.shape, np.nan)
        self.variables[name] = self._variable(axes, values, quantity)
        for axis, count in zip(axes.split(), values.shape, strict=True):
            if axis not in self.coordinates:
                self.coordinates |= self._labels(axis, count)

    def _add_frequencies(self, name: str, omega: np.ndarray) -> None:
        self.coordinates[name] = self._variable(name, omega, units.W_AXIS.quantity)

    def _add_series(self, name: str, axis: str, found: TimeSeries, quantity: AxisQuantity) -> None:
        for suffix, values in ("", found.values), ("_error", found.errors):
            self._add(name + suffix, f"t {axis}", values if axis else values[:, 0], quantity)

    def observable(self, name: Observable) -> None:
        quantity = units.OF_OBSERVABLES.get(name, units.NUMBER)
        self._add_series(name, _COLUMNS[name], self.session.observable(name), quantity)
        if name == "energy" and self.session.grid.has_holes:
            self.variables[name][2]["long_name"] = "H - mu N"

    def cartesian_current(self) -> None:
        series = self.session.cartesian_current
        assert self.session.system is not None
        self.coordinates["axis"] = list(axis_names(self.session.system.lattice))
        quantity = units.CARTESIAN_CURRENT._replace(natural_unit="$a$ " + units.RATE.natural_unit)
        self._add_series("cartesian_current", "axis", series, quantity)

    def order(self) -> None:
        found = self.session.order()
        self._add("order", "t", found.values, units.NUMBER)
        self._add("order_error", "t", found.errors, units.NUMBER)
        self.variables["order"][2]["long_name"] = f"{found.name} order"

    def density(self) -> None:
        self._add("density", "t k a b", self.session.density, units.NUMBER)

    def band_occupations(self) -> None:
        self._add("band_occupations", "t k band", self.session.band_occupations, units.NUMBER)

    def spectrum(self) -> None:
        session = self.session
        kinds = SPECTRA if session.grid.has_greater else SPECTRA[:1]
        omegas, spectra = zip(*map(session.spectrum, kinds), strict=True)
        self._add_frequencies("omega", omegas[0])
        self.coordinates["part"] = list(kinds)
        area = 2 * np.pi * session.dt * (envelope_of(session) ** 2).sum()
        self._add("spectrum", "part k omega", np.array(spectra) / area, units.SPECTRAL_DENSITY)

    def response(self) -> None:
        found = self.session.linear_response()
        for text in found.warnings:
            warnings.warn(text, stacklevel=4)
        self._add_frequencies("omega_probe", found.omega)
        power = {"length": " $a$", "area": "", "volume": "/$a$"}.get(found.per, "")
        quantity = units.CONDUCTIVITY_PER.get(found.per, AxisQuantity())
        quantity = quantity._replace(natural_unit=rf"$e^2$/$\hbar${power}")
        if not len(found.axes):
            quantity = AxisQuantity("1/{J}", "1/eV")
        for name, values in ("response", found.values), ("response_error", found.errors):
            self._add(name, "omega_probe component", values, quantity)

    def emission(self) -> None:
        found, quantity = self.session.emission(), AxisQuantity("arbitrary")
        self._add_frequencies("omega_emitted", found.omega)
        self._add("emission", "omega_emitted", found.total, quantity)
        self._add("emission_error", "omega_emitted", found.floor, quantity)


_QUANTITIES: dict[str, Callable[[_Labelled], None]] = {
    **{name: partial(_Labelled.observable, name=name) for name in OBSERVABLES},
    "cartesian_current": _Labelled.cartesian_current,
    "order": _Labelled.order,
    "density": _Labelled.density,
    "band_occupations": _Labelled.band_occupations,
    "spectrum": _Labelled.spectrum,
    "response": _Labelled.response,
    "emission": _Labelled.emission,
}


def _usual_names(session: Session) -> list[str]:
    seen = session.observables
    names = [name for name in OBSERVABLES if seen and getattr(seen, name).size]
    return [*(names or ["occupations"]), *["order"] * may_have_order(session)]


def dataset(session: Session, names: Sequence[str]) -> Dataset:
    """See `Session.to_xarray`."""
    try:
        from xarray import Dataset
    except ImportError:
        hint = "install kbetui's `xarray` extra"
        raise InputError("labelled data needs xarray", hint=hint) from None
    if not session.stored.is_open:
        raise InputError(f"{session.path}: the session is closed")
    labelled = _Labelled(session)
    for name in names or _usual_names(session):
        if not (isinstance(name, str) and name in _QUANTITIES):
            hint = f"choose from {', '.join(_QUANTITIES)}"
            raise InputError(f"there is no quantity {name!r}", hint=hint)
        _QUANTITIES[name](labelled)
    about = {"session": str(session.path), "accuracy": session.accuracy.headline()}
    about["warnings"] = " ".join(session.warnings)
    return Dataset(labelled.variables, labelled.coordinates, about).copy(deep=True)
