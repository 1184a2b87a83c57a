"""The time diagonal: d rho/dt = -i [h, rho] - (I + I+), with I = I^<(t, t).

Stepping this equation, and not the two-time one, conserves the particle number to round-off.
It costs O(nk) a step, so every rank solves it for all k and the mean field needs no messages.
The static h is integrated exactly, in its eigenbasis; the *field* is the rest of h.
"""

from typing import NamedTuple

import numpy as np

from kbesolver.adams import CORRECTOR, PHASE, PREDICTOR, adams_weights
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.model import DivergenceError, System
from kbesolver.quadrature import PAST

_INTO, _OUT_OF = 1, 0  # the eigenbasis of the static h, as the first index of `bases`
# Each iteration gains a factor of about the field times dt, so one that needs more diverges.
_MOST_ITERATIONS = 100
_ROUND_OFF = 3e-16  # the mean change of an entry at which iterating stops
_CONVERGED = 1e-11  # and that which still passes, if round-off keeps it from stopping
_UNPHYSICAL = 1.5  # no entry of rho exceeds 1; the rest is room for the error of a coarse step


class _FieldParts(NamedTuple):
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
    density: np.ndarray,
    rates: np.ndarray,
    known: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Predict density[n], and leave in `known` the corrector's past terms, in the eigenbasis."""
    turned, predicted, half = scratch[0], scratch[1], scratch[2]
    for k in range(len(known)):
        predicted[:], known[k] = 0, 0
        for back in range(PAST + 1):
            if back == 0:
                past, predictor, corrector = density[n - 1, k], PHASE, PHASE
            else:
                past, predictor, corrector = rates[(n - back) % PAST, k], PREDICTOR, CORRECTOR
            _rotate(bases[_INTO, k], past, turned, half)
            for a in range(len(half)):
                for b in range(len(half)):
                    predicted[a, b] += adams[k, a, b, predictor, back] * turned[a, b]
                    known[k, a, b] += adams[k, a, b, corrector, back] * turned[a, b]
        _rotate(bases[_OUT_OF, k], predicted, density[n, k], half)


@kernel
def _set_field(rho: np.ndarray, parts: _FieldParts, field: np.ndarray) -> None:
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
def _correct(
    adams: np.ndarray,
    bases: np.ndarray,
    parts: _FieldParts,
    collisions: np.ndarray,
    known: np.ndarray,
    rho: np.ndarray,
    rate: np.ndarray,
    field: np.ndarray,
    scratch: np.ndarray,
) -> bool:
    """Solve the implicit step for rho, its rate and the field. False if it is not physical."""
    turned, value, half = scratch[0], scratch[1], scratch[2]
    size = rho.shape[1]
    change = largest = 0.0
    for _ in range(_MOST_ITERATIONS):
        _set_field(rho, parts, field)
        change = largest = 0.0
        for k in range(len(rho)):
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
                    turned[a, b] = known[k, a, b] + adams[k, a, b, CORRECTOR, 0] * turned[a, b]
            _rotate(bases[_OUT_OF, k], turned, value, half)
            for a in range(size):
                for b in range(size):
                    entry = (value[a, b] + value[b, a].conjugate()) / 2
                    moved = entry - rho[k, a, b]
                    change += abs(moved.real) + abs(moved.imag)
                    largest = max(largest, abs(entry.real), abs(entry.imag))
                    rho[k, a, b] = entry
        if change < _ROUND_OFF * rho.size:
            break
    _set_field(rho, parts, field)
    return change < _CONVERGED * rho.size and largest < _UNPHYSICAL


class DensityStepper:
    """Steps rho at all distinct k.

    Attributes
    ----------
    density : rho as (t, k, n, n).
    rates : a ring of its rates at the last PAST times, apart from the static h.
    displacements : <X> of the dynamic phonons as (t, mode), for the caller to fill in.
    """

    def __init__(self, system: System, dt: float, capacity: int, predictor_points: int) -> None:
        self._system, self._dt = system, dt
        self._drives = system.fields(dt * np.arange(capacity))[0]
        self._changes = self._drives.changes()
        self.displacements = np.zeros((capacity, len(system.modes)))
        self._of_no_density = system.kspace.mean_field.of(
            0 * system.kspace.bare
        )  # which holes have
        self._parts = 0, self._new_field_parts(0)
        levels, states = np.linalg.eigh(system.frame.static_hamiltonian)
        self._bases = np.array([states, states.conj().swapaxes(1, 2)])
        self._adams = adams_weights(levels[:, :, None] - levels[:, None, :], dt, predictor_points)
        shape = system.frame.static_hamiltonian.shape
        self.density = np.zeros((capacity, *shape), complex)
        self.rates, self._fields = np.zeros((2, PAST, *shape), complex)
        self._known = np.zeros(shape, complex)
        self._scratch = np.zeros((3, *shape[1:]), complex)

    def _field_parts(self, n: int) -> _FieldParts:
        """At the time n. The last ones serve again while no drive changes."""
        if self._parts[0] != self._changes[n]:
            self._parts = self._changes[n], self._new_field_parts(n)
        parts = self._parts[1]
        if not self.displacements.size:
            return parts
        displacements = (1 + self._drives.phonon[n]) * self.displacements[n]
        field = self._system.modes.field(displacements, self._drives.potential[n])
        return parts._replace(external=parts.external + field)

    def _new_field_parts(self, n: int) -> _FieldParts:
        mean, strength = self._system.kspace.mean_field, 1 + self._drives.interaction[n]
        return _FieldParts(
            external=self._system.frame.external_field(self._drives, n)
            + strength * self._of_no_density,
            hartree=mean.hartree * strength,
            exchange=mean.exchange * strength,
            to_cells=mean.to_cells,
            to_momenta=mean.to_momenta,
        )

    def load(self, density: np.ndarray, rates: np.ndarray) -> None:
        """Go on from these first times."""
        self.density[: len(density)], self.rates[:] = density, rates
        for n in range(len(density) - PAST, len(density)):
            _set_field(self.density[n], self._field_parts(n), self._fields[n % PAST])

    def phonon_forces(self, n: int) -> np.ndarray:
        """The forces of rho at the time n on the phonons, as (mode,)."""
        mean = self._system.kspace.mean_field.in_cells(self.density[n])[0]
        forces = self._system.modes.forces(mean, self._drives.potential[n])
        return np.asarray((1 + self._drives.phonon[n]) * forces)

    def recent_fields(self, momenta: range) -> np.ndarray:
        """The ring of h less its static part at the last PAST times, as (k, PAST, n, n)."""
        return self._fields[:, momenta.start : momenta.stop].swapaxes(0, 1).copy()

    def predict(self, n: int) -> None:
        _predict(n, self._adams, self._bases, self.density, self.rates, self._known, self._scratch)

    def correct(self, n: int, collisions: np.ndarray) -> None:
        """Given I^<(t, t) as (k, n, n)."""
        physical = _correct(
            self._adams,
            self._bases,
            self._field_parts(n),
            collisions,
            self._known,
            self.density[n],
            self.rates[n % PAST],
            self._fields[n % PAST],
            self._scratch,
        )
        if not physical:
            raise DivergenceError(f"the solution diverges at t = {n * self._dt:g}")
