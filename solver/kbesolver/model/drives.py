"""What acts on the system for t > 0: a shape f(t), and how it couples."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from kbesolver.model import checks
from kbesolver.model.checks import ModelError
from kbesolver.model.lattice import Lattice
from kbesolver.model.waveform import Waveform

if TYPE_CHECKING:
    from kbesolver.model.system import System

_NEARLY_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class Drive:
    """A waveform f(t) and its coupling:

    dipole       adds f(t) sum_ab matrix_ab c+_a c_b in each cell
    peierls      multiplies h_ab(R) by exp(i f(t) direction.(R + r_b - r_a)), and so the matrices of
                 baths and dipole drives too; E = -dA/dt adds E.r for the lattice's `dipoles` r
    interaction  scales U and V by 1 + f(t)
    bias         raises every level of a lead by f(t), and so its chemical potential too
    phonon       scales the coupling of all phonons by 1 + f(t)
    hopping      scales all hoppings, and the Bethe lattice's v, by 1 + f(t)

    Parameters
    ----------
    matrix : of a dipole, Hermitian, as (n, n). With spinors it may be in the indices of G.
    direction : of Peierls phases, in reduced coordinates, as (direction,).
    term : of a bias, the place of its lead among the system's terms.
    polarisation : see `laser`.
    """

    coupling: Literal["dipole", "peierls", "interaction", "bias", "phonon", "hopping"]
    waveform: Waveform
    matrix: ArrayLike = 0.0
    direction: ArrayLike = 0.0
    term: int | None = None
    polarisation: ArrayLike | None = None

    @classmethod
    def laser(cls, lattice: Lattice, waveform: Waveform, polarisation: ArrayLike) -> Drive:
        """The Cartesian A = Re(polarisation f), for the f of `Waveform.complex_at`.

        In a cluster it acts through `Lattice.dipoles` alone, and `matrix` is their moment along it.
        """
        jones = checks.array("polarisation", [*np.ravel(polarisation), 0, 0][:3], complex)
        direction = lattice.cartesian @ jones[: lattice.cartesian.shape[1]]
        matrix = 0.0 if lattice.dimensions else np.tensordot(jones.real, lattice.cell_moments, 1)
        return cls("peierls", waveform, matrix, direction, polarisation=jones)

    @property
    def turns(self) -> bool:
        """Whether what the current or the moment sees of it is not linearly polarised."""
        seen = self.direction if np.size(self.direction) else self.polarisation
        return bool(np.imag(np.asarray(seen)).any())

    def __post_init__(self) -> None:
        checks.choice("coupling", self.coupling, tuple(_ACTIONS))
        checks.instance("waveform", self.waveform, Waveform)
        matrix = checks.array("matrix", self.matrix, complex)
        direction = checks.array(
            "direction", self.direction, float if self.polarisation is None else complex
        )
        direction = direction if direction.imag.any() else direction.real
        if self.polarisation is not None and self.waveform.shape not in ("gaussian", "table"):
            raise ModelError("waveform.shape", "must be gaussian or table for a laser")
        if self.coupling == "dipole":
            if not (matrix.ndim or matrix):
                raise ModelError("matrix", "is missing")
            matrix = np.atleast_2d(matrix)
            checks.require_hermitian("matrix", matrix)
        elif self.waveform.shape == "delta":
            raise ModelError("waveform.shape", "a delta needs the dipole coupling", "use a step")
        checks.settle(self, matrix=matrix, direction=direction)

    def on(self, system: System) -> Action:
        """What this drive does to a system. It raises a `ModelError` if they do not suit."""
        return _ACTIONS[self.coupling](self, system)


@dataclass
class Fields:
    """The sum of the drives that act on the system itself, at some times.

    Attributes
    ----------
    dipole : what is added to h, as (t, n, n), before its Peierls phases.
    potential : the vector potential A, as (t, direction).
    interaction : f in the interaction's strength 1 + f, as (t,).
    electric : the Cartesian E = -dA/dt, as (t, 3).
    phonon, hopping : f in the phonons' coupling and in the hoppings, as (t,).
    """

    dipole: np.ndarray
    potential: np.ndarray
    interaction: np.ndarray
    electric: np.ndarray
    phonon: np.ndarray
    hopping: np.ndarray

    def __getitem__(self, times: slice | np.ndarray) -> Fields:
        return Fields(*[part[times] for part in vars(self).values()])

    @property
    def hopping_scale(self) -> np.ndarray:
        """1 + f. It never quite vanishes, so that the energy which it scales tells the work."""
        return np.where(np.abs(1 + self.hopping) < _NEARLY_OFF, _NEARLY_OFF, 1 + self.hopping)

    def changes(self) -> np.ndarray:
        """How often any drive has changed up to each time."""
        moves = [np.diff(part, axis=0).reshape(len(part) - 1, -1) for part in vars(self).values()]
        return np.append(0, np.cumsum(np.column_stack(moves).any(axis=1)))

    @classmethod
    def of(cls, system: System, strengths: Sequence[np.ndarray] | np.ndarray) -> Fields:
        """`strengths` is each drive's f and df/dt, or the next two, as (drive, 2, time)."""
        count, size = np.shape(strengths)[2], system.orbitals
        potential, electric = np.zeros((count, system.lattice.dimensions)), np.zeros((count, 3))
        dipole = np.zeros((count, size, size), complex)
        fields = cls(dipole, potential, np.zeros(count), electric, np.zeros(count), np.zeros(count))
        for action, (values, slopes) in zip(system.actions, strengths, strict=True):
            action.add_to(fields, values, slopes)
        return fields


class Action:
    """What a drive does to one system. Each coupling has a subclass.

    Attributes
    ----------
    form : the drive's f(t).
    is_field : it is an applied field, to which the system has an optical response.
    is_potential : f is a vector potential, so the field is -df/dt.
    drives_current : that field couples to the current, and not to a dipole moment.
    lead : the place among the system's terms of the lead that it biases.
    keeps_number : it conserves the number of particles.
    """

    is_field = is_potential = drives_current = False
    keeps_number = True
    lead: int | None = None

    def __init__(self, drive: Drive, system: System) -> None:
        self.drive, self.form, self._system = drive, drive.waveform, system

    def add_to(self, fields: Fields, values: np.ndarray, slopes: np.ndarray) -> None:
        """Given f and df/dt at the times of `fields`."""

    @property
    def label(self) -> str:
        """A word for it in a legend."""
        return self.drive.coupling

    @property
    def strength(self) -> float:
        """The energy that f = 1 adds to a state, at most."""
        return 1.0

    @property
    def size(self) -> float:
        """The phase or the energy for f = 1, by which a field is weak or strong."""
        return self.strength

    @property
    def spans(self) -> np.ndarray:
        """The radians by which f = 1 turns each hopping, if it acts through phases."""
        return np.zeros(0)

    @property
    def idle_with(self) -> str:
        """What leaves it without any effect; empty if it has one."""
        return ""

    def rate(self, t_max: float) -> float:
        """The highest angular frequency that it brings in up to `t_max`."""
        return self.form.rate

    def doubts(self) -> Iterator[str]:
        """Why it may not do what was meant. Each text follows the drive's name."""
        yield from ()


class _Dipole(Action):
    is_field = True

    def __init__(self, drive: Drive, system: System) -> None:
        super().__init__(drive, system)
        self._matrix, charges = np.asarray(drive.matrix), system.lattice.charges
        checks.require_shape("matrix", self._matrix, (system.orbitals,) * 2, "the orbitals")
        self.keeps_number = not self._matrix[np.not_equal.outer(charges, charges)].any()

    def add_to(self, fields: Fields, values: np.ndarray, slopes: np.ndarray) -> None:
        fields.dipole += values.real[:, None, None] * self._matrix

    @property
    def strength(self) -> float:
        return float(np.linalg.norm(self._matrix, 2))

    def rate(self, t_max: float) -> float:
        if self.form.constant or self.form.kick:  # these are taken exactly
            return 0.0
        return self.form.rate + self.form.peak_until(t_max) * self.strength


class _Peierls(Action):
    is_field = is_potential = True

    def __init__(self, drive: Drive, system: System) -> None:
        super().__init__(drive, system)
        self._lattice, self._direction = system.lattice, np.asarray(drive.direction)
        self._is_laser, dimensions = drive.polarisation is not None, system.lattice.dimensions
        self.drives_current = dimensions > 0
        if not (dimensions or self._is_laser):
            raise ModelError("", "a cluster has no direction for Peierls phases", "use a dipole")
        if not (self._direction.ndim or self._direction):
            raise ModelError("direction", "is missing")
        axes = "the lattice's directions"
        checks.require_shape("direction", self._direction, (dimensions,), axes)
        self._direction = self._direction.reshape(dimensions)
        self._along = np.linalg.pinv(self._lattice.cartesian) @ self._direction
        in_space = np.append(self._along, [0, 0, 0])[:3]
        self._polarisation = np.asarray(drive.polarisation) if self._is_laser else in_space

    def add_to(self, fields: Fields, values: np.ndarray, slopes: np.ndarray) -> None:
        fields.potential += np.outer(values, self._direction).real
        if self._is_laser or self._lattice.dipoles:
            fields.electric -= np.outer(slopes, self._polarisation).real

    @property
    def label(self) -> str:
        return "laser" if self._is_laser else "peierls"

    @property
    def strength(self) -> float:
        if not self.drives_current:
            return self.size
        system = self._system
        return float(np.abs(system.kspace.bare).sum(axis=-1).max()) + system.bethe_half_width

    @property
    def _dipole(self) -> float:
        return self._lattice.largest_dipole * float(np.linalg.norm(self._polarisation))

    @property
    def size(self) -> float:
        field = self.form.rate or 1  # E is about rate A, and the jump of a step has the area A
        return max(self.spans.max(initial=0), field * self._dipole)

    @property
    def spans(self) -> np.ndarray:
        return np.asarray(np.abs(self._system.spans @ self._direction))

    @property
    def idle_with(self) -> str:
        return "" if self._direction.any() or self._is_laser else "a direction of zero"

    def rate(self, t_max: float) -> float:
        longest = (np.abs(self._system.spans) @ np.abs(self._direction)).max(initial=0)
        phase = self.form.peak * (longest + self._dipole)
        return phase if self.form.slope else self.form.rate * max(phase, 1)

    def doubts(self) -> Iterator[str]:
        lattice = self._lattice
        if self._is_laser and not lattice.dipoles and np.linalg.norm(self._along) < 0.999:
            yield " has a part across the lattice, which does nothing without lattice.dipoles"
        placed = lattice.positions is not None or self._dipole
        if self.form.peak and (lattice.bonds.a != lattice.bonds.b).any() and not placed:
            yield (
                " takes all orbitals to lie at the cell's origin; "
                "set lattice.positions, also if they are 0"
            )


class _InteractionScaling(Action):
    def add_to(self, fields: Fields, values: np.ndarray, slopes: np.ndarray) -> None:
        fields.interaction += values.real

    @property
    def strength(self) -> float:
        return self._system.strongest_coupling

    @property
    def idle_with(self) -> str:
        return "" if self.strength else "no interaction to scale"

    def rate(self, t_max: float) -> float:
        form = self.form
        if form.slope:
            return 2 * self.strength * (1 + form.peak_until(t_max)) / (1 + form.peak)
        return form.rate


class _PhononScaling(Action):
    def add_to(self, fields: Fields, values: np.ndarray, slopes: np.ndarray) -> None:
        fields.phonon += values.real

    @property
    def strength(self) -> float:
        return sum(term.binding(self._system) for term in self._system.terms)

    @property
    def idle_with(self) -> str:
        return "" if self.strength else "no phonon to scale"


class _HoppingScaling(Action):
    def add_to(self, fields: Fields, values: np.ndarray, slopes: np.ndarray) -> None:
        fields.hopping += values.real

    @property
    def strength(self) -> float:
        system = self._system
        hoppings = system.kspace.bare - np.diag(system.lattice.onsite)
        return float(np.abs(hoppings).sum(axis=-1).max()) + system.bethe_half_width

    @property
    def idle_with(self) -> str:
        return "" if self.strength else "no hopping to scale"

    def rate(self, t_max: float) -> float:
        return self.form.rate + (1 + self.form.peak_until(t_max)) * self.strength


class _Bias(Action):
    def __init__(self, drive: Drive, system: System) -> None:
        super().__init__(drive, system)
        if drive.term is None or drive.term not in system.leads:
            hint = f"choose from {', '.join(map(str, system.leads))}" if system.leads else "add one"
            raise ModelError("term", "must be the index of a lead", hint)
        self.lead, self._term = drive.term, system.terms[drive.term]

    def rate(self, t_max: float) -> float:
        return self.form.rate + self.form.peak_until(t_max) + self._term.fastest_rate(self._system)


_ACTIONS: dict[str, type[Action]] = {
    "dipole": _Dipole,
    "peierls": _Peierls,
    "interaction": _InteractionScaling,
    "bias": _Bias,
    "phonon": _PhononScaling,
    "hopping": _HoppingScaling,
}
