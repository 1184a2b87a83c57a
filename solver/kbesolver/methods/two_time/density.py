"""The time diagonal: d rho/dt = -i [h, rho] - (I + I+), with I = I^<(t, t).

Stepping this equation, and not the two-time one, conserves the particle number to round-off.
Every rank has the newest rho at all k, so that sums over k have one order on any number of ranks.
The static h is integrated exactly, in its eigenbasis; the *field* is the rest of h.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kbesolver.adams import CORRECTOR, PHASE, PREDICTOR, adams_weights
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.model import DivergenceError, System
from kbesolver.parallel import Communicator, gathered, own_share
from kbesolver.quadrature import PAST

_INTO, _OUT_OF = 1, 0  # the eigenbasis of the static h, as the first index of `bases`
# Each iteration gains a factor of about the field times dt, so one that needs more diverges.
_MOST_ITERATIONS = 100
_ROUND_OFF = 3e-16  # the mean change of an entry at which iterating stops
_CONVERGED = 1e-11  # and that which still passes, if round-off keeps it from stopping
_WORTH_SHARING = 20_000  # k times orbitals^3; for less, a message takes longer than an iteration
_UNPHYSICAL = 1.5  # no entry of rho exceeds 1; the rest is room for the error of a coarse step


class FieldParts(NamedTuple):
    """What makes the field at one time: `Frame.external_field`, and the `MeanField`."""

    external: np.ndarray
    hartree: np.ndarray
    exchange: np.ndarray
    to_cells: np.ndarray
    to_momenta: np.ndarray


@helper
def _rotate(basis: np.ndarray, matrix: np.ndarray, out: np.ndarray, half: np.ndarray) -> None:
    """out = basis matrix basis+."""
    size = len(basis)
    for a in range(size):
        for b in range(size):
            half[a, b] = 0
            for c in range(size):
                half[a, b] += basis[a, c] * matrix[c, b]
    for a in range(size):
        for b in range(size):
            out[a, b] = 0
            for c in range(size):
                out[a, b] += half[a, c] * basis[b, c].conjugate()


@kernel
def _predict(
    n: int,
    adams: np.ndarray,
    bases: np.ndarray,
    rho: np.ndarray,
    rates: np.ndarray,
    known: np.ndarray,
    scratch: np.ndarray,
    momenta: tuple[int, int],
) -> None:
    """Turn rho into its prediction. `known` gets the corrector's past terms, in the eigenbasis."""
    turned, predicted, half = scratch[0], scratch[1], scratch[2]
    for k in range(*momenta):
        predicted[:], known[k] = 0, 0
        for back in range(PAST + 1):
            if back == 0:
                past, predictor, corrector = rho[k], PHASE, PHASE
            else:
                past, predictor, corrector = rates[(n - back) % PAST, k], PREDICTOR, CORRECTOR
            _rotate(bases[_INTO, k], past, turned, half)
            for a in range(len(half)):
                for b in range(len(half)):
                    predicted[a, b] += adams[k - momenta[0], a, b, predictor, back] * turned[a, b]
                    known[k, a, b] += adams[k - momenta[0], a, b, corrector, back] * turned[a, b]
        _rotate(bases[_OUT_OF, k], predicted, rho[k], half)


@kernel
def _set_field(rho: np.ndarray, parts: FieldParts, field: np.ndarray) -> None:
    """The external field plus the linear map of rho that `MeanField` defines."""
    for k, a, b in np.ndindex(field.shape):
        field[k, a, b] = parts.external[k, a, b]
    for cell, a, b in np.ndindex(parts.exchange.shape):
        on_site = cell == 0 and a == b
        if not (on_site or parts.exchange[cell, a, b]):
            continue
        mean = 0j
        for k in range(len(rho)):
            mean += parts.to_cells[cell, k] * rho[k, a, b]
        for k in range(len(rho)):
            field[k, a, b] += parts.to_momenta[k, cell] * parts.exchange[cell, a, b] * mean
            for c in range(len(parts.hartree) if on_site else 0):
                field[k, c, c] += parts.hartree[c, a] * mean.real


@kernel
def _improve(
    adams: np.ndarray,
    bases: np.ndarray,
    collisions: np.ndarray,
    known: np.ndarray,
    rho: np.ndarray,
    field: np.ndarray,
    improved: np.ndarray,
    rate: np.ndarray,
    scratch: np.ndarray,
    momenta: tuple[int, int],
) -> None:
    """One iteration of the implicit step."""
    turned, value, half = scratch[0], scratch[1], scratch[2]
    size = rho.shape[1]
    for k in range(*momenta):
        for a in range(size):
            for b in range(size):
                half[a, b] = -collisions[k, a, b]
                for c in range(size):
                    half[a, b] -= 1j * field[k, a, c] * rho[k, c, b]
        for a in range(size):
            for b in range(size):
                rate[k, a, b] = half[a, b] + half[b, a].conjugate()
        _rotate(bases[_INTO, k], rate[k], turned, half)
        for a in range(size):
            for b in range(size):
                turned[a, b] = (
                    known[k, a, b] + adams[k - momenta[0], a, b, CORRECTOR, 0] * turned[a, b]
                )
        _rotate(bases[_OUT_OF, k], turned, value, half)
        for a in range(size):
            for b in range(size):
                improved[k, a, b] = (value[a, b] + value[b, a].conjugate()) / 2


@kernel
def _adopt(improved: np.ndarray, parts: FieldParts, rho: np.ndarray, field: np.ndarray) -> float:
    """Make that rho, with its field. Returns the mean change of an entry; NaN if unphysical."""
    change = largest = 0.0
    for k, a, b in np.ndindex(rho.shape):
        entry, moved = improved[k, a, b], improved[k, a, b] - rho[k, a, b]
        change += abs(moved.real) + abs(moved.imag)
        largest = max(largest, abs(float(entry.real)), abs(float(entry.imag)))
        rho[k, a, b] = entry
    _set_field(rho, parts, field)
    return change / rho.size if largest < _UNPHYSICAL else np.nan


@kernel
def _correct(
    adams: np.ndarray,
    bases: np.ndarray,
    collisions: np.ndarray,
    known: np.ndarray,
    rho: np.ndarray,
    field: np.ndarray,
    improved: np.ndarray,
    rate: np.ndarray,
    scratch: np.ndarray,
    parts: FieldParts,
) -> float:
    """All iterations at all k, without the calls in between. Returns the last `_adopt`."""
    _set_field(rho, parts, field)
    change = 0.0
    for _ in range(_MOST_ITERATIONS):
        _improve(
            adams, bases, collisions, known, rho, field, improved, rate, scratch, (0, len(rho))
        )
        change = _adopt(improved, parts, rho, field)
        if change < _ROUND_OFF:
            break
    return change


class MeanFields:
    """The `FieldParts` of a system at each time.

    Attributes
    ----------
    displacements : <X> of the dynamic phonons as (t, mode), for the caller to fill in.
    """

    def __init__(self, system: System, dt: float, capacity: int) -> None:
        self._system, self._drives = system, system.fields(dt * np.arange(capacity))[0]
        self._changes = self._drives.changes()
        self.displacements = np.zeros((capacity, len(system.modes)))
        self._of_no_density = system.kspace.mean_field.of(0 * system.kspace.bare)  # that of holes
        self._parts = 0, self._new_parts(0)

    def __call__(self, n: int) -> FieldParts:
        """At the time n. The last ones serve again while no drive changes."""
        if self._parts[0] != self._changes[n]:
            self._parts = self._changes[n], self._new_parts(n)
        parts = self._parts[1]
        if not self.displacements.size:
            return parts
        displacements = (1 + self._drives.phonon[n]) * self.displacements[n]
        field = self._system.modes.field(displacements, self._drives.potential[n])
        return parts._replace(external=parts.external + field)

    def _new_parts(self, n: int) -> FieldParts:
        mean, strength = self._system.kspace.mean_field, 1 + self._drives.interaction[n]
        return FieldParts(
            external=self._system.frame.external_field(self._drives, n)
            + strength * self._of_no_density,
            hartree=mean.hartree * strength,
            exchange=mean.exchange * strength,
            to_cells=mean.to_cells,
            to_momenta=mean.to_momenta,
        )

    def phonon_forces(self, n: int, rho: np.ndarray) -> np.ndarray:
        """The forces of rho at the time n on the phonons, as (mode,)."""
        mean = self._system.kspace.mean_field.in_cells(rho)[0]
        forces = self._system.modes.forces(mean, self._drives.potential[n])
        return np.asarray((1 + self._drives.phonon[n]) * forces)


class DensityStepper:
    """Steps rho, and keeps its past at the `kept` k. The ranks share the work if that pays.

    `static` is the static h as (k, n, n), and `field_parts` gives the rest of h at each time.

    Attributes
    ----------
    newest : rho at the newest time, as (k, n, n).
    density : rho as (t, kept k, n, n).
    rates : a ring of its rates at the last PAST times and all k, apart from the static h.
    """

    def __init__(
        self,
        static: np.ndarray,
        field_parts: Callable[[int], FieldParts],
        dt: float,
        capacity: int,
        predictor_points: int,
        kept: range,
        comm: Communicator,
    ) -> None:
        self._field_parts, self._dt, self._comm, self.kept = field_parts, dt, comm, kept
        levels, states = np.linalg.eigh(static)
        self._bases = np.array([states, states.conj().swapaxes(1, 2)])
        shape = count, size, _ = static.shape
        self._is_shared = count >= comm.size > 1 and count * size**3 > _WORTH_SHARING
        own = own_share(count, comm) if self._is_shared else range(count)
        self._own, self._momenta = slice(own.start, own.stop), (own.start, own.stop)
        gaps = levels[self._own, :, None] - levels[self._own, None, :]
        self._adams = adams_weights(gaps, dt, predictor_points)
        self.density = np.zeros((capacity, len(kept), size, size), complex)
        self.rates, self._fields = np.zeros((2, PAST, *shape), complex)
        self.newest, self._improved, self._known = np.zeros((3, *shape), complex)
        self._scratch = np.zeros((3, size, size), complex)

    def begin(self, density: np.ndarray, rates: np.ndarray) -> None:
        """Take over the starting square."""
        self.rates[:] = rates
        for n, rho in enumerate(density):
            self.load(n, rho, PAST)

    def at(self, momenta: range) -> np.ndarray:
        """`density` at some of the kept k."""
        first = momenta.start - self.kept.start if momenta else 0
        return self.density[:, first : first + len(momenta)]

    def load(self, n: int, rho: np.ndarray, points: int) -> None:
        """Take over rho at the time n, the next of so many `points`. The caller sets `rates`."""
        self.newest[:], self.density[n] = rho, rho[self.kept.start : self.kept.stop]
        if n >= points - PAST:
            _set_field(self.newest, self._field_parts(n), self._fields[n % PAST])

    def recent_fields(self, momenta: range) -> np.ndarray:
        """The ring of h less its static part at the last PAST times, as (k, PAST, n, n)."""
        return self._fields[:, momenta.start : momenta.stop].swapaxes(0, 1).copy()

    def _complete(self, values: np.ndarray) -> None:
        """Fill in the k of the other ranks."""
        if self._is_shared:
            values[:] = gathered(values[self._own], len(values), self._comm)

    def predict(self, n: int) -> None:
        given = self._adams, self._bases, self.newest, self.rates
        _predict(n, *given, self._known, self._scratch, self._momenta)
        self._complete(self.newest)

    def correct(self, n: int, collisions: np.ndarray) -> None:
        """Solve the implicit step for rho, its rate and the field, given I^<(t, t) as (k, n, n)."""
        parts, rho, field = self._field_parts(n), self.newest, self._fields[n % PAST]
        given = self._adams, self._bases, collisions, self._known, rho, field
        written = self._improved, self.rates[n % PAST], self._scratch
        if self._is_shared:
            _set_field(rho, parts, field)
            for _ in range(_MOST_ITERATIONS):
                _improve(*given, *written, self._momenta)
                self._complete(self._improved)
                if (change := _adopt(self._improved, parts, rho, field)) < _ROUND_OFF:
                    break
            self._complete(self.rates[n % PAST])
        else:
            change = _correct(*given, *written, parts)
        if not change < _CONVERGED:
            raise DivergenceError(f"the solution diverges at t = {n * self._dt:g}")
        self.density[n] = rho[self.kept.start : self.kept.stop]
