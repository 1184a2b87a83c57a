"""The sections [[drive]]: a coupling and a shape. Once read, they need no other file."""

import math
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, replace
from typing import Annotated, Any, Literal, Self, cast

import numpy as np

from kbesolver import Drive, Lattice, ModelError, Waveform
from kbesolver.model.checks import inside
from kbetui.common.limits import MAX_TABLE_ROWS
from kbetui.common.units import INTENSITY, Measured, split_unit
from kbetui.config.drive_file import read_samples, read_trace
from kbetui.config.laser import LEAD_IN, fluence_of, jones_vector, traced, vector_potential
from kbetui.config.matrix_elements import (
    Elements,
    GreenElements,
    MatrixElement,
    PerDirectionUnlessCluster,
    as_matrix,
)
from kbetui.config.sections import SHORTEST, Scope, TaggedSection, Variant, key
from kbetui.config.structure import TaggedTable, table_of, written
from kbetui.errors import InputError

STRENGTHS = "field", "intensity", "fluence"  # of a laser; each takes the place of the others
_BRIGHTEST = 1e20  # W/cm^2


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


@dataclass(frozen=True, kw_only=True)
class Peierls(Coupling):
    tag = "peierls"
    summary = "multiplies h_ab(R) by exp(i f(t) e.(R + r_b - r_a)), with no 2 pi"

    # The solver tells a cluster that it has no direction.
    direction: Annotated[tuple[float, ...], PerDirectionUnlessCluster] | None = key(
        "Direction",
        "The e of a Peierls phase, in reduced coordinates.",
        None,
        needed=True,
        details="The Bethe lattice has one, which is [1] by default.",
    )


@dataclass(frozen=True, kw_only=True)
class Laser(Coupling):
    tag = "laser"
    summary = "an electric field in space, through the Peierls phase and `lattice.dipoles`"
    implies = {"shape": "pulse"}

    polarisation: tuple[float, ...] | None = key(
        "Polarisation",
        "The Cartesian direction of a laser's field, or of its ellipse's long axis.",
        None,
        details="It must be given, unless a table has a column for each direction.",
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

    @property
    def jones_vector(self) -> np.ndarray:
        return jones_vector(self.polarisation or (), self.ellipticity or 0, self.propagation)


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


@dataclass(frozen=True, kw_only=True)
class HoppingScaling(Coupling):
    tag = "hopping"
    summary = "scales all hoppings, and the Bethe lattice's v, by 1 + f(t)"


_OF_ENERGIES = Dipole, Bias, SpinorField  # the couplings whose f is an energy


class Shape(Variant):
    @property
    def size_key(self) -> str:
        """The key whose 0 turns f off."""
        return "amplitude"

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
    return key("Phase", meaning, None, implied=Waveform.phase, quantity="angle")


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

    def checked(self, path: str, scope: Scope) -> Self:
        if self.times is None or self.values is None:
            raise InputError("a table needs a file of t and f, or the lists times and values", path)
        return self


@dataclass(frozen=True, kw_only=True)
class Delta(Shape):
    tag = "delta"
    summary = "delta(t), for a dipole only: exp(-i amplitude d) at t = 0+"

    amplitude: float = _amplitude()


def _field() -> Any:
    return key("Peak field", "A laser's peak electric field.", None, quantity="field")


def _fluence() -> Any:
    meaning = "A laser's energy per area, in place of `field`. A plain number is in mJ/cm^2."
    return key("Fluence", meaning, None, low=0, quantity="fluence")


def _delay() -> Any:
    meaning = "Of a laser's peak after `center`, or of its table."
    return key("Delay", meaning, None, implied=0, quantity="time")


def _require_one_strength(shape: Shape, path: str, scope: Scope) -> bool:
    """At most. Whether there is one."""
    given = [name for name in STRENGTHS if vars(shape).get(name) is not None]
    if len(given) > 1:
        raise InputError(f"takes the place of {given[0]}", f"{path}.{given[1]}")
    if given and given != ["field"] and not scope.has_units:
        hint = 'set lattice.units = "ev-angstrom"'
        raise InputError("needs a model that declares its units", f"{path}.{given[0]}", hint=hint)
    return bool(given)


@dataclass(frozen=True, kw_only=True)
class LaserPulse(Shape):
    tag = "pulse"
    summary = "for a laser only, which has no `amplitude`: see [the laser](materials.md#the-laser)"

    field: float | None = _field()
    intensity: float | None = key(
        "Intensity",
        "A laser's peak intensity, in place of `field`. A plain number is in W/cm^2.",
        None,
        low=0,
        high=_BRIGHTEST,
        quantity="intensity",
    )
    fluence: float | None = _fluence()
    frequency: float = _frequency(low=SHORTEST)
    duration: float = key(
        "Duration",
        "The full width at half maximum of a laser's intensity.",
        low=SHORTEST,
        quantity="time",
    )
    center: float | None = _center(None, implied="the same for all lasers")
    delay: float | None = _delay()
    phase: float | None = _phase()

    @property
    def size_key(self) -> str:
        return next(name for name in STRENGTHS if getattr(self, name) is not None)

    def checked(self, path: str, scope: Scope) -> Self:
        if not _require_one_strength(self, path, scope):
            raise InputError(
                "is missing", f"{path}.field", hint="or give an intensity or a fluence"
            )
        return self

    def light(self, laser: Laser, time_zero: float) -> tuple[Waveform, np.ndarray]:
        peak = (time_zero if self.center is None else self.center) + (self.delay or 0)
        jones, field = (
            laser.jones_vector,
            self.field or math.sqrt((self.intensity or 0) / INTENSITY),
        )
        pulse = self.frequency, self.duration, peak, self.phase or 0
        if self.fluence:
            field = math.sqrt(self.fluence / fluence_of(vector_potential(1, *pulse), jones))
        return vector_potential(field, *pulse), jones


@dataclass(frozen=True, kw_only=True)
class LaserTrace(Tabulated):
    tag = "trace"
    summary = "a laser's table of E or A: see [a measured pulse](materials.md#a-measured-pulse)"

    components: tuple[tuple[float, ...], ...] | None = key(
        "Components",
        "The Cartesian E or A at each time, in place of `values` and `polarisation`.",
        None,
        in_form=False,
        most=MAX_TABLE_ROWS,
    )
    holds: Literal["field", "potential"] | None = key(
        "Table holds",
        "Whether a laser's table is E or A, unless its titles tell.",
        None,
        implied="field",
        unset="none",
    )
    field: float | None = _field()
    fluence: float | None = _fluence()
    delay: float | None = _delay()

    def checked(self, path: str, scope: Scope) -> Self:
        given = [values for values in (self.values, self.components) if values is not None]
        if self.times is None or len(given) != 1:
            raise InputError("needs a file, or the list times with values or components", path)
        if not len(given[0]) == len(self.times) > 1 or (np.diff(self.times) <= 0).any():
            raise InputError(
                "needs two or more, which increase, with a value for each", f"{path}.times"
            )
        if any(not 1 <= len(vector) <= 3 for vector in self.components or ()):
            raise InputError("needs up to 3 Cartesian components at a time", f"{path}.components")
        _require_one_strength(self, path, scope)
        return self

    def light(self, laser: Laser) -> tuple[Waveform, np.ndarray]:
        if self.components is None:
            vectors = np.outer(self.values or (), laser.jones_vector.real)
        else:
            vectors = np.array([[*vector, 0, 0][:3] for vector in self.components])
        times = np.array(self.times)
        times = times - min(times[0], 0) + (self.delay or 0)
        form, jones = traced(times, vectors, self.holds == "potential", self.field, self.fluence)
        return replace(form, amplitude=1 if self.amplitude is None else self.amplitude), jones


def _with_file(given: dict[str, Any], path: str, scope: Scope) -> dict[str, Any]:
    """The file's columns in its place."""
    given, coupling = given.copy(), str(given.get("coupling")).strip().casefold()
    name, is_energy = str(given.pop("file")), coupling in (kind.tag for kind in _OF_ENERGIES)
    if coupling == Laser.tag and "holds" in given:
        holds = table_of(LaserTrace).members["holds"]
        given["holds"] = holds.read(given["holds"], f"{path}.holds", scope)
    try:
        if coupling == Laser.tag:
            found = given | read_trace(
                name, given.get("holds"), "polarisation" in given, scope.has_units
            )
            return {key: value for key, value in found.items() if value is not None}
        samples, unit = read_samples(name, "energy" if is_energy else None, scope.has_units)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}", f"{path}.file") from None
    except InputError as error:
        raise InputError(error.text, f"{path}.file", hint=error.hint) from None
    if unit and split_unit(str(given.get("amplitude"))):
        raise InputError(f"is a pure factor, as the table is in {unit}", f"{path}.amplitude")
    return given | samples


@dataclass(frozen=True, kw_only=True)
class DriveSection(TaggedSection):
    # The form names the coupling in the panel's title.
    coupling: (
        Dipole
        | Peierls
        | Laser
        | InteractionScaling
        | Bias
        | PhononScaling
        | SpinorField
        | HoppingScaling
    ) = key("Coupling", "What f(t) multiplies.", in_form=False)
    shape: Step | Ramp | Gaussian | Sine | Linear | Tabulated | Delta | LaserPulse | LaserTrace = (
        key("Shape", "The form of f(t).")
    )
    idle: tuple[tuple[str, Any], ...] = ()  # so that another shape can be tried, and undone

    @classmethod
    def expanded(cls, given: dict[str, Any], path: str, scope: Scope) -> dict[str, Any]:
        words = [str(given.get(name, "")).strip().casefold() for name in ("coupling", "shape")]
        is_table = words[1] == Tabulated.tag or (not words[1] and given.keys() & {"file", "times"})
        if words[0] == Laser.tag and is_table:
            given = given | {"shape": LaserTrace.tag}
        return _with_file(given, path, scope) if "file" in given else given

    def _check_laser(self, laser: Laser, path: str) -> None:
        is_trace, idle = isinstance(self.shape, LaserTrace), ["ellipticity"]
        if vars(self.shape).get("components"):
            idle.append("polarisation")
        elif laser.polarisation is None:
            raise InputError("is missing", f"{path}.polarisation")
        for name in (name for name in idle if is_trace and getattr(laser, name)):
            text = "has no place here: a table has either one column, along the polarisation, "
            raise InputError(text + "or one for each direction", f"{path}.{name}")

    def checked(self, path: str, scope: Scope) -> Self:
        if isinstance(self.coupling, Laser) != isinstance(self.shape, LaserPulse | LaserTrace):
            text = "the coupling laser and the shapes pulse and trace go only with each other"
            raise InputError(text, f"{path}.shape")
        if isinstance(self.coupling, Laser):
            self._check_laser(self.coupling, path)
        is_energy = isinstance(self.coupling, _OF_ENERGIES)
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
        if isinstance(laser := self.coupling, Laser):
            if lattice.vectors is None and not (lattice.dipoles and not lattice.dimensions):
                hint = "give lattice." + ("vectors" if lattice.dimensions else "positions")
                raise ModelError("coupling", "a laser needs a lattice in space", hint)
            if isinstance(self.shape, LaserPulse):
                return Drive.laser(lattice, *self.shape.light(laser, time_zero))
            return Drive.laser(lattice, *cast(LaserTrace, self.shape).light(laser))
        shape: Any = self.shape.tag  # which the solver checks against its own words
        with inside("waveform"):
            waveform = Waveform(shape, **self.shape.arguments())
        arguments = self.coupling.arguments(scope)
        if isinstance(self.coupling, Peierls) and lattice.dimensions > (scope.dimensions or 0):
            arguments.setdefault("direction", [1])  # along the bonds of a Bethe lattice
        return Drive(waveform=waveform, **arguments)


def time_zero(drives: Sequence[DriveSection]) -> float:
    """At which every laser fits after t = 0. It does not depend on their delays."""
    pulses = [drive.shape for drive in drives if isinstance(drive.shape, LaserPulse)]
    return LEAD_IN * max((pulse.duration for pulse in pulses), default=0)
