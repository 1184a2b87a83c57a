"""The sections [[drive]]: a coupling and a shape. Once read, they need no other file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import MISSING, dataclass
from typing import Annotated, Any, ClassVar, Self, cast

import numpy as np

from kbesolver import Drive, Lattice, Waveform
from kbesolver.model.checks import inside
from kbetui.common.limits import MAX_CONFIG_BYTES, MAX_TABLE_ROWS
from kbetui.common.text import read_table, user_path
from kbetui.common.units import Measured, measured
from kbetui.config.laser import LEAD_IN, jones_vector, vector_potential
from kbetui.config.matrix_elements import (
    Elements,
    GreenElements,
    MatrixElement,
    PerDirectionList,
    as_matrix,
)
from kbetui.config.sections import SHORTEST, Scope, TaggedSection, Variant, key
from kbetui.config.structure import TaggedTable, table_of, written
from kbetui.errors import InputError


class Coupling(Variant):
    def arguments(self, scope: Scope) -> dict[str, Any]:
        """For the solver's `Drive`."""
        return {"coupling": self.tag, **written(self)}


@dataclass(frozen=True, kw_only=True)
class Dipole(Coupling):
    tag = "dipole"
    summary = "adds f(t) sum d_ab c+_a c_b"

    matrix: Elements[MatrixElement] = key(
        "Dipole", "The dipole's d, listed as `{a, b, value}`, partners implied."
    )

    def arguments(self, scope: Scope) -> dict[str, Any]:
        return {"coupling": "dipole", "matrix": as_matrix(self.matrix, scope.names)}


@dataclass(frozen=True, kw_only=True)
class SpinorField(Coupling):
    tag = "spinor"
    summary = "the same in the indices of G: a magnetic field, or in the Nambu form a pair field"

    elements: GreenElements[MatrixElement] = key(
        "Field", "A spinor field, listed as `{a, b, value}` in the indices of G."
    )

    def checked(self, path: str, scope: Scope) -> Self:
        if not scope.has_spinors:
            hint = 'set lattice.spin = "resolved" or "nambu"'
            raise InputError("needs a G that has an index for the spin", path, hint=hint)
        return self

    def arguments(self, scope: Scope) -> dict[str, Any]:
        return {"coupling": "dipole", "matrix": as_matrix(self.elements, scope.of_green.names)}


class _Direction(PerDirectionList):
    def count(self, scope: Scope) -> int | None:
        return scope.dimensions or None  # the solver tells a cluster that it has none


@dataclass(frozen=True, kw_only=True)
class Peierls(Coupling):
    tag = "peierls"
    summary = "multiplies h_ab(R) by exp(i f(t) e.(R + r_b - r_a)), with no 2 pi"

    direction: Annotated[tuple[float, ...], _Direction] | None = key(
        "Direction", "The e of a Peierls phase, in reduced coordinates.", None, needed=True
    )


@dataclass(frozen=True, kw_only=True)
class Laser(Coupling):
    tag = "laser"
    summary = "an electric field in space, through the Peierls phase and `lattice.dipoles`"
    implies = {"shape": "pulse"}

    polarisation: tuple[float, ...] = key(
        "Polarisation",
        "The Cartesian direction of a laser's field, or of its ellipse's long axis.",
        aliases=("polarization",),
    )
    ellipticity: float | None = key(
        "Ellipticity",
        "The short axis over the long: 0 is linear, and 1 turns anticlockwise around the beam.",
        None,
        implied=0,
        low=-1,
        high=1,
    )
    propagation: tuple[float, ...] | None = key(
        "Beam", "The Cartesian direction in which a laser travels.", None, implied="z"
    )


@dataclass(frozen=True, kw_only=True)
class InteractionScaling(Coupling):
    tag = "interaction"
    summary = "scales U and V by 1 + f(t)"


@dataclass(frozen=True, kw_only=True)
class Bias(Coupling):
    tag = "bias"
    summary = "raises every level of a lead by f(t), and so its chemical potential too"

    bath: int = key("Lead", "The lead of a bias, by its place among the baths, from 0.", low=0)

    def arguments(self, scope: Scope) -> dict[str, Any]:
        return {"coupling": "bias", "term": self.bath}


@dataclass(frozen=True, kw_only=True)
class PhononScaling(Coupling):
    tag = "phonon"
    summary = "scales the coupling of all phonons by 1 + f(t)"


class Shape(Variant):
    size_key: ClassVar[str] = "amplitude"  # the key that f is proportional to

    def arguments(self) -> dict[str, Any]:
        """For the solver's `Waveform`."""
        return written(self)


def _amplitude(default: Any = MISSING, **rules: Any) -> Any:
    meaning = "The peak of f, the slope of a linear f, or the weight of a delta."
    return key("Amplitude", meaning, default, quantity="energy", **rules)


def _center(default: Any = MISSING, **rules: Any) -> Any:
    return key(
        "Centre",
        "The time of a pulse's peak, or of a ramp's middle.",
        default,
        quantity="time",
        **rules,
    )


def _width() -> Any:
    return key(
        "Width", "A pulse's standard deviation, or a ramp's length.", low=SHORTEST, quantity="time"
    )


def _frequency(default: Any = MISSING, **rules: Any) -> Any:
    return key(
        "Frequency", "The carrier's angular frequency.", default, quantity="frequency", **rules
    )


def _phase() -> Any:
    meaning = "The carrier's phase at a pulse's center, or for a sine at t = 0."
    return key("Phase", meaning, None, implied=Waveform.phase)


@dataclass(frozen=True, kw_only=True)
class Step(Shape):
    tag = "step"
    summary = "1"

    amplitude: float = _amplitude()


@dataclass(frozen=True, kw_only=True)
class Ramp(Shape):
    tag = "ramp"
    summary = "a smooth rise from 0 to 1 that takes the time `width`, from t = 0 or around `center`"

    amplitude: float = _amplitude()
    center: float | None = _center(None, implied="`width` / 2")
    width: float = _width()

    def arguments(self) -> dict[str, Any]:
        return {"center": self.width / 2} | written(self)


@dataclass(frozen=True, kw_only=True)
class Gaussian(Shape):
    tag = "gaussian"
    summary = "exp(-(t - `center`)^2 / 2 `width`^2) cos(`frequency` (t - `center`) + `phase`)"

    amplitude: float = _amplitude()
    center: float = _center()
    width: float = _width()
    frequency: float | None = _frequency(None, implied=Waveform.frequency)
    phase: float | None = _phase()


@dataclass(frozen=True, kw_only=True)
class Sine(Ramp):
    tag = "sine"
    summary = "cos(`frequency` t + `phase`), switched on by the ramp"

    frequency: float = _frequency()
    phase: float | None = _phase()


@dataclass(frozen=True, kw_only=True)
class Linear(Shape):
    tag = "linear"
    summary = "t, which as a Peierls phase is the DC field E = -`amplitude`"

    amplitude: float = _amplitude()


@dataclass(frozen=True, kw_only=True)
class Tabulated(Shape):
    tag = "table"
    summary = (
        "a cubic spline through a `file`, or through the lists `times` and `values`, which is "
        "kept from overshooting where they are coarse; constant beyond them"
    )

    amplitude: float | None = _amplitude(None, implied=Waveform.amplitude)
    # `DriveSection.expanded` puts the file's two columns in its place.
    file: str | None = key(
        "File",
        "A table with the columns t and f, relative to the config.",
        None,
        aliases=("table",),
        in_form=False,
    )
    times: tuple[float, ...] | None = key(
        "Times",
        "The times of a table, which increase.",
        None,
        in_form=False,
        most=MAX_TABLE_ROWS,
        quantity="time",
    )
    values: tuple[float, ...] | None = key(
        "Values", "f at those times.", None, in_form=False, most=MAX_TABLE_ROWS
    )

    def checked(self, path: str, scope: Scope) -> Tabulated:
        if self.times is None or self.values is None:
            raise InputError("a table needs a file of t and f, or the lists times and values", path)
        return self


@dataclass(frozen=True, kw_only=True)
class Delta(Shape):
    tag = "delta"
    summary = "delta(t), for a dipole only: exp(-i amplitude d) at t = 0+"

    amplitude: float = _amplitude()


@dataclass(frozen=True, kw_only=True)
class LaserPulse(Shape):
    tag = "pulse"
    summary = "for a laser only, which has no `amplitude`: see [the laser](materials.md#the-laser)"
    size_key = "field"

    field: float = key("Peak field", "A laser's peak electric field.", quantity="field")
    frequency: float = _frequency(low=SHORTEST)
    duration: float = key(
        "Duration",
        "The full width at half maximum of a laser's intensity.",
        low=SHORTEST,
        quantity="time",
    )
    center: float | None = _center(None, implied="the same for all lasers")
    delay: float | None = key(
        "Delay", "Of a laser's peak after `center`.", None, implied=0, quantity="time"
    )
    phase: float | None = _phase()


def _read_samples(name: object, path: str, has_units: bool) -> dict[str, list[float]]:
    file = user_path(str(name))
    try:
        if file.stat().st_size > MAX_CONFIG_BYTES:
            raise InputError(f"{name} is larger than the limit of {MAX_CONFIG_BYTES} bytes")
        table = read_table(file)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}", path) from None
    except InputError as error:
        raise InputError(error.text, path) from None
    rows, steps = table.rows, np.diff(table.rows, axis=0)
    if (
        rows.shape[1] == 3
        and rows[0, 0] in (0, 1)
        and (steps[:, 0] == 1).all()
        and (steps[:, 1] > 0).all()
    ):
        rows = rows[:, 1:]  # the first column only counts the rows
    if rows.shape[1] != 2:
        raise InputError(f"needs two columns, t and f, not {rows.shape[1]}", path)
    faults = {
        "a number is not finite": ~np.isfinite(rows).all(axis=1),
        "the time is no later than the one before": np.diff(rows[:, 0], prepend=-np.inf) <= 0,
    }
    for fault, found in faults.items():
        if found.any():
            raise InputError(f"{name}, line {table.lines[found.argmax()]}: {fault}", path)
    words = re.findall("[a-z]+", table.titles[-2]) if has_units and table.titles else []
    unit = next(filter(None, (measured(1, word, "time") for word in words[1:])), 1.0)
    return {"times": (unit * rows[:, 0]).tolist(), "values": rows[:, 1].tolist()}


@dataclass(frozen=True, kw_only=True)
class DriveSection(TaggedSection):
    # The form names the coupling in the panel's title.
    coupling: Dipole | Peierls | Laser | InteractionScaling | Bias | PhononScaling | SpinorField = (
        key("Coupling", "What f(t) multiplies.", in_form=False)
    )
    shape: Step | Ramp | Gaussian | Sine | Linear | Tabulated | Delta | LaserPulse = key(
        "Shape", "The form of f(t)."
    )
    idle: tuple[tuple[str, Any], ...] = ()  # so that another shape can be tried, and undone

    @classmethod
    def expanded(cls, given: dict[str, Any], path: str, scope: Scope) -> dict[str, Any]:
        if "file" not in given:
            return given
        others = {name: value for name, value in given.items() if name != "file"}
        return others | _read_samples(given["file"], f"{path}.file", scope.has_units)

    def checked(self, path: str, scope: Scope) -> Self:
        if isinstance(self.coupling, Laser) != isinstance(self.shape, LaserPulse):
            text = "the coupling laser and the shape pulse go only with each other"
            raise InputError(text, f"{path}.shape")
        is_energy = isinstance(self.coupling, Dipole | Bias | SpinorField)
        is_energy = is_energy and not isinstance(self.shape, Delta | Linear)
        if isinstance(vars(self.shape).get("amplitude"), Measured) and not is_energy:
            raise InputError("has no unit with this coupling and shape", f"{path}.amplitude")
        return self

    def unused_with(self, shape: str) -> list[str]:
        """The keys that would have no use with this shape."""
        table = cast(TaggedTable, table_of(DriveSection))
        return table.unused({"coupling": self.coupling.tag, "shape": shape})

    def built(self, scope: Scope, lattice: Lattice, time_zero: float) -> Drive:
        """`time_zero` is the `center` of a laser that names none."""
        if isinstance(laser := self.coupling, Laser) and isinstance(
            pulse := self.shape, LaserPulse
        ):
            jones = jones_vector(
                lattice, laser.polarisation, laser.ellipticity or 0, laser.propagation
            )
            peak = (time_zero if pulse.center is None else pulse.center) + (pulse.delay or 0)
            form = vector_potential(
                pulse.field, pulse.frequency, pulse.duration, peak, pulse.phase or 0
            )
            return Drive.laser(lattice, form, jones)
        shape: Any = self.shape.tag  # which the solver checks against its own words
        with inside("waveform"):
            waveform = Waveform(shape, **self.shape.arguments())
        return Drive(waveform=waveform, **self.coupling.arguments(scope))


def time_zero(drives: Sequence[DriveSection]) -> float:
    """At which every laser fits after t = 0. It does not depend on their delays."""
    pulses = [drive.shape for drive in drives if isinstance(drive.shape, LaserPulse)]
    return LEAD_IN * max((pulse.duration for pulse in pulses), default=0)
