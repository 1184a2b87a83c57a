"""Whether a thermal start is stable, and the way from one that is not to one that is.

A fixed point is unstable if the iteration's linear part has an eigenvalue above 1, as a
susceptibility has then passed through its pole. Anderson's mixing finds such points too.
"""

from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from kbesolver.model import System
from kbesolver.thermal.mixing import TOLERANCE, converge
from kbesolver.thermal.sums import SharedMomenta

_NUDGE = 1e-5  # of a finite difference; the iteration is good to 1e-10
# How well an eigenvalue is known at a first look, and at a close one. A Goldstone mode has 1.
_ROUGH, _FINE = 2e-3, 2e-5
_FEWEST_VECTORS, _MOST_VECTORS = 8, 30  # of Arnoldi's iteration
_KICK, _MIXING, _MOST_ESCAPE_STEPS = 0.03, 0.5, 200
_GENTLE = 0.2  # a mixing that does not swing
_MOST_ESCAPES = 4
_EQUAL = 1e-6  # the distances to two solutions that a symmetry makes of one another
_ALONG = 0.3  # the cosine from which a field counts as seeding a mode
_APART = 1e-4  # two solutions that are not the same


class Iteration(Protocol):
    """The map from G^M, or from rho, to the next one. Both lead with this rank's `momenta`."""

    system: System
    momenta: SharedMomenta
    strength: float  # by which the interaction is scaled

    def __call__(self, green: np.ndarray, field: np.ndarray | float = 0.0, /) -> np.ndarray:
        """With a `field` added to h."""

    def density(self, green: np.ndarray, /) -> np.ndarray:
        """Its rho at all distinct k, as (k, n, n)."""

    def guess(self, field: np.ndarray, /) -> np.ndarray:
        """Where to begin, with this field added to h."""

    def is_physical(self, green: np.ndarray, /) -> bool:
        """Whether a fixed point may serve. It leaves in the iteration what belongs to that."""

    def unfolded(self) -> Iteration:
        """The same map on all momenta."""


class Settled(NamedTuple):
    """`instability` is None if `green` is stable, and else a field that seeds a better state.

    That field is (n, n) inside one cell, or else (R, n, n) on `Ordering.cells`.
    """

    green: np.ndarray
    instability: np.ndarray | None = None


def _growing_mode(
    iterate: Iteration, green: np.ndarray, first: np.ndarray, accuracy: float = _ROUGH
) -> np.ndarray | None:
    """The fastest that grows out of the change `first`, with a largest entry of 1."""
    momenta = iterate.momenta
    if not (size := momenta.norm(first)):
        return None
    base, basis = iterate(green), [first / size]
    matrix = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    for count in range(1, _MOST_VECTORS + 1):
        nudge = _NUDGE / momenta.largest(basis[-1])
        step = nudge * basis[-1]
        if accuracy == _ROUGH:
            image = (iterate(green + step) - base) / nudge
        else:
            image = (iterate(green + step) - iterate(green - step)) / (2 * nudge)
        for row, vector in enumerate(basis):
            matrix[row, count - 1] = momenta.dot(vector, image)
            image -= matrix[row, count - 1] * vector
        matrix[count, count - 1] = rest = momenta.norm(image)
        values, vectors = np.linalg.eig(matrix[:count, :count])
        value, mode = values.real.max(), vectors[:, values.real.argmax()]
        residual = rest * abs(mode[-1])
        settled = residual < max(accuracy / 2, (1 - value) / 5)
        if rest < accuracy / 20 or (settled and count >= _FEWEST_VECTORS):
            break
        basis.append(image / rest)
    if accuracy == _ROUGH and abs(value - 1) < _ROUGH:
        return _growing_mode(iterate, green, first, _FINE)
    if value < 1 + accuracy + min(residual, _ROUGH - accuracy):
        return None
    found = np.asarray(sum(x * vector for x, vector in zip(mode.real, basis, strict=False)))
    return np.asarray(found / momenta.largest(found))


def _escaped(iterate: Iteration, green: np.ndarray, mode: np.ndarray) -> np.ndarray | None:
    """Where plain iteration leads. Anderson's takes over once that slows down."""
    moved, before = green + _KICK * mode, 0.0
    with suppress(np.linalg.LinAlgError, ValueError):
        for count in range(_MOST_ESCAPE_STEPS):
            change = iterate(moved) - moved
            moved, size = moved + _MIXING * change, iterate.momenta.largest(change)
            before = max(before, size) if count > 2 else 0.0
            if size < before / 3:
                break
        moved, size = converge(iterate, iterate.momenta, moved, _MIXING, lambda _: None)
        if size <= TOLERANCE and iterate.momenta.largest(moved - green) > _APART:
            return moved
    return None


class _Response:
    """How one fixed point answers to fields, which are given on `Ordering.cells`."""

    def __init__(self, iterate: Iteration, green: np.ndarray) -> None:
        self._iterate, self._green, system = iterate, green, iterate.system
        self._ordering, self._kspace = system.ordering, system.kspace
        cells, size = self._ordering.cells, system.orbitals
        sizes = 1 / (1 + (cells**2).sum(axis=1))
        is_other_cell = (np.abs(cells) < system.lattice.grid).all(axis=1)
        self._used = sizes == 1 if system.has_local_self_energy else is_other_cell
        random = np.random.default_rng(0).normal(size=(self._used.sum(), size, 2 * size))
        generic = np.zeros((len(cells), size, size), complex)
        generic[self._used] = sizes[self._used, None, None] * random.view(complex)
        self._generic = generic + generic[::-1].conj().swapaxes(1, 2)

    def mode(self, field: np.ndarray | None = None) -> np.ndarray | None:
        """What grows out of this field, or out of one that has no symmetry."""
        iterate, green = self._iterate, self._green
        at_k = self._ordering.at(self._generic if field is None else field, self._kspace.points)
        return _growing_mode(iterate, green, iterate(green, _NUDGE * at_k) - iterate(green))

    def field_of(self, mode: np.ndarray) -> np.ndarray:
        """The field that pushes rho along this mode."""
        field = np.zeros_like(self._generic)
        to_cells = self._ordering.to_cells(self._kspace, self._used)
        field[self._used] = -np.tensordot(to_cells, self._iterate.density(mode), 1)
        return field

    def alignment(self, field: np.ndarray, mode: np.ndarray) -> complex:
        """The cosine between a field and a mode, on the cells that the field has.

        An order spreads beyond them, but they must hold some of it.
        """
        own = self.field_of(mode)
        size = max(np.linalg.norm(own[field.any(axis=(1, 2))]), _ALONG * np.linalg.norm(own))
        return complex(np.vdot(field, own) / (np.linalg.norm(field) * size or 1))

    def advice(self, mode: np.ndarray) -> np.ndarray:
        """A seed for what grows: that of a named order, or else the field of this mode."""
        ordering = self._ordering
        for named in map(ordering.field_for, ordering.parameters.values()):
            if (own := self.mode(named)) is not None and abs(self.alignment(named, own)) > _ALONG:
                return ordering.shortened(named.astype(complex))
        field = self.field_of(mode)
        if np.linalg.norm(field[ordering.middle]) > _ALONG * np.linalg.norm(field):
            field = field[ordering.middle]
        return np.asarray(field / np.abs(field).max())


def _along_the_seed(
    iterate: Iteration, response: _Response, seed: np.ndarray, green: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """The way from `green` can swing over to the opposite order. Its mirror image is then tried."""
    if response.alignment(seed, end - green).real > -_ALONG:
        return end
    mirrored, size = converge(iterate, iterate.momenta, 2 * green - end, _GENTLE, lambda _: None)
    return (
        mirrored
        if size <= TOLERANCE and response.alignment(seed, mirrored - green).real > _ALONG
        else end
    )


def _against_the_point_group(iterate: Iteration, green: np.ndarray) -> np.ndarray | None:
    """The seed of an order that tells apart some k which are solved as one."""
    system = iterate.system
    if system.has_local_self_energy or system.kspace.distinct == system.nk:
        return None
    unfolded = iterate.unfolded()
    own = system.kspace.unfolding[unfolded.momenta.own]
    response = _Response(unfolded, iterate.momenta.whole(green)[own])
    return None if (mode := response.mode()) is None else response.advice(mode)


def settle(iterate: Iteration, green: np.ndarray, guess: np.ndarray) -> Settled:
    """From a fixed point to a stable one, unless a symmetry that the seed keeps holds it there.

    The way from the iteration's first `guess` tells where a small field in the model points.
    """
    seed = iterate.system.ordering.seed
    for _ in range(_MOST_ESCAPES):
        response = _Response(iterate, green)
        if (mode := response.mode()) is None:
            return Settled(green, _against_the_point_group(iterate, green))
        # Among modes that grow alike, take the one that the seed or the model points to.
        pointed = (
            _growing_mode(iterate, green, green - guess) if seed is None else response.mode(seed)
        )
        mode = mode if pointed is None else pointed
        ahead, back = _escaped(iterate, green, mode), _escaped(iterate, green, -mode)
        along = 0.0 if seed is None else response.alignment(seed, mode).real
        distances = [
            0 if end is None else iterate.momenta.norm(end - green) for end in (ahead, back)
        ]
        if abs(along) > _ALONG:
            chosen = ahead if along > 0 else back
            if chosen is not None and seed is not None:
                chosen = _along_the_seed(iterate, response, seed, green, chosen)
        elif abs(distances[0] - distances[1]) > _EQUAL * max(distances):
            chosen = ahead if distances[0] > distances[1] else back  # the deeper one lies farther
        else:
            chosen = None
        if chosen is None:
            break
        green = chosen
    assert mode is not None
    return Settled(green, response.advice(mode))
