"""A tight-binding Hamiltonian: h(k) = sum_R h(R) exp(2 pi i k.R), in reduced coordinates."""

import cmath
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from kbesolver.model import checks
from kbesolver.model.checks import ModelError, cached_array, read_only

MAX_DIMENSIONS = 3
Spinors = Literal["resolved", "nambu"]


class Hopping(NamedTuple):
    """The bond <0 a|H|cell b> = value. Its Hermitian partner is implied.

    Parameters
    ----------
    a, b : orbitals, counted from 0.
    cell : the cell R of b, one whole number for each direction; () in a cluster.
    value : a real or complex energy.
    """

    a: int
    b: int
    cell: tuple[int, ...]
    value: complex


def checked_hoppings(path: str, given: Any, on_site: str) -> tuple[Hopping, ...]:
    """Each bond once, as it would count twice otherwise. `on_site` names what takes a = b.

    Without that, they may join an orbital to itself.
    """
    hoppings, seen = [], dict[tuple[int, int, tuple[int, ...]], int]()
    for place, hopping in enumerate(checks.sequence(path, given)):
        try:
            a, b, cell, value = hopping
            cell = tuple(map(operator.index, cell))
            hoppings.append(Hopping(operator.index(a), operator.index(b), cell, value))
            finite = cmath.isfinite(value)
        except TypeError, ValueError:
            raise ModelError(
                f"{path}.{place}",
                f"must be two orbitals, a cell of whole numbers and a value, not {hopping!r}",
            ) from None
        if not finite:
            raise ModelError(f"{path}.{place}.value", f"must be finite, not {value!r}")
        partner = b, a, tuple([-step for step in cell])
        if (a, b, cell) == partner and not on_site and complex(value).imag:
            raise ModelError(f"{path}.{place}.value", "must be real")
        if (a, b, cell) == partner and on_site:
            hint = f"give a cell, or use {on_site}"
            raise ModelError(f"{path}.{place}", "joins an orbital to itself", hint)
        if partner in seen and partner != (a, b, cell):
            text = f"is the Hermitian partner of {path}.{seen[partner]}, which implies it"
            raise ModelError(f"{path}.{place}", text)
        if seen.setdefault((a, b, cell), place) != place:
            raise ModelError(f"{path}.{place}", f"repeats {path}.{seen[a, b, cell]}")
    return tuple(hoppings)


@dataclass(frozen=True)
class Bonds:
    """All hoppings with their partners.

    Attributes
    ----------
    a, b, values : as in `Hopping`, each as (bond,).
    cell, cells : `cells[cell]` is R, as (bond, direction).
    spans : R + r_b - r_a times the charge, as (bond, direction).
    """

    a: np.ndarray
    b: np.ndarray
    cell: np.ndarray
    values: np.ndarray
    spans: np.ndarray
    cells: np.ndarray

    def __post_init__(self) -> None:
        for values in vars(self).values():
            read_only(values)

    def with_phases(self, potential: np.ndarray) -> np.ndarray:
        """value exp(i A.span) as (..., bond), for the vector potential A as (..., direction)."""
        return np.asarray(self.values * np.exp(1j * potential @ self.spans.T))


@dataclass(frozen=True, eq=False)
class Lattice:
    """A cluster, or a crystal of up to three dimensions.

        h(k) = diag(onsite) + sum_R h(R) exp(2 pi i k.R),      k_i = (m_i + shift_i) / grid_i

    Parameters
    ----------
    grid : the cells in each direction; () is a cluster.
    onsite : one real energy for each orbital.
    hoppings : each bond once.
    spin : 1 for spinless fermions, 2 for two equal spins. Under "resolved" and "nambu", G has an
        index for the spin: see `kbesolver.model.spinors`.
    shift : of the momenta, in steps of the grid, for each direction.
    positions : of the orbitals in the cell, as (orbital, direction). Peierls phases use them.
    vectors : the Cartesian lattice vectors, as (direction, axis). They leave G as it is.
    dipoles : the position operator beyond `positions`, as `Hopping`s whose values are Cartesian
        vectors. An orbital may be joined to itself. Every Peierls drive couples to them.
    spin_terms : under "resolved", what is added to the hoppings, in the indices of G. An index may
        be joined to itself.
    spinors : what `spin` was, in the doubled lattice that a `System` makes of it.
    spin_dipoles : under "resolved", what is added to the `dipoles`, in the indices of G.
    """

    grid: tuple[int, ...]
    onsite: Sequence[float]
    hoppings: Sequence[Hopping] = ()
    spin: int | Spinors = 1
    shift: Sequence[float] | None = None
    positions: ArrayLike | None = None
    vectors: ArrayLike | None = None
    dipoles: Sequence[Any] = ()
    spin_terms: Sequence[Hopping] = ()
    spinors: Spinors | None = None
    spin_dipoles: Sequence[Any] = ()

    def __post_init__(self) -> None:
        sides = enumerate(checks.sequence("grid", self.grid))
        checks.settle(
            self,
            grid=tuple(checks.whole(f"grid.{place}", side, low=1) for place, side in sides),
            onsite=checks.reals("onsite", self.onsite),
            hoppings=checked_hoppings("hoppings", self.hoppings, "lattice.onsite"),
        )
        if isinstance(self.spin, str):
            checks.choice("spin", self.spin, get_args(Spinors))
        else:
            checks.settle(self, spin=checks.whole("spin", self.spin, low=1, high=2))
        self._check_spin_terms()
        if self.dimensions > MAX_DIMENSIONS:
            raise ModelError(
                "grid", f"has {self.dimensions} directions; the limit is {MAX_DIMENSIONS}"
            )
        if not self.orbitals:
            raise ModelError("onsite", "needs one energy for each orbital, and has none")
        self.require_bonds("hoppings", self.hoppings)
        if self.shift is not None:
            shift = checks.array("shift", self.shift)
            checks.require_shape("shift", shift, (self.dimensions,), "the directions")
            checks.settle(self, shift=tuple(shift.ravel().tolist()))
        if self.positions is not None:
            positions = checks.array("positions", self.positions)
            shape = self.orbitals, self.dimensions
            if positions.ndim == 1 and positions.size == self.orbitals * self.dimensions:
                positions = positions.reshape(shape)
            checks.require_shape("positions", positions, shape, "the orbitals and directions")
            checks.settle(self, positions=positions.reshape(shape))
        if self.vectors is not None:
            vectors = np.atleast_2d(checks.array("vectors", self.vectors))
            if not len(vectors) == self.dimensions == np.linalg.matrix_rank(vectors):
                raise ModelError("vectors", "must be independent, and one for each direction")
            if vectors.shape[1] > MAX_DIMENSIONS:
                raise ModelError("vectors", f"must have at most {MAX_DIMENSIONS} Cartesian axes")
            checks.settle(self, vectors=vectors)
        checks.settle(self, dipoles=checks.sequence("dipoles", self.dipoles))
        if self.dipoles:
            self.moments  # noqa: B018  (building them checks them)

    def _check_spin_terms(self) -> None:
        terms = checked_hoppings("spin_terms", self.spin_terms, "")
        checks.settle(
            self, spin_terms=terms, spin_dipoles=checks.sequence("spin_dipoles", self.spin_dipoles)
        )
        for path in "spin_terms", "spin_dipoles":
            if getattr(self, path) and self.spin != "resolved":
                raise ModelError(path, "tell the spins apart", 'set lattice.spin = "resolved"')
            self.require_bonds(path, getattr(self, path), 2 * self.orbitals)

    @cached_property
    def moments(self) -> list[Lattice]:
        """The `dipoles` along x, y and z, each as the energies and hoppings of a lattice."""
        onsite, bonds, places = np.zeros((3, self.orbitals)), [], []
        self.require_bonds("dipoles", self.dipoles)
        for place, (a, b, cell, value) in enumerate(self.dipoles):
            vector = checks.array(f"dipoles.{place}.value", [*np.ravel(value), 0, 0][:3], complex)
            if a != b or any(cell):
                bonds.append((a, b, cell, vector))
                places.append(place)
            elif vector.imag.any() or onsite[:, a].any():
                raise ModelError(f"dipoles.{place}", "must be real, and given once")
            else:
                onsite[:, a] = vector.real
        try:
            return [
                replace(
                    self,
                    onsite=own.tolist(),
                    hoppings=[Hopping(a, b, cell, vector[axis]) for a, b, cell, vector in bonds],
                    dipoles=(),
                )
                for axis, own in enumerate(onsite)
            ]
        except ModelError as error:
            place = places[int(error.path.split(".")[1])]
            raise ModelError(f"dipoles.{place}", "repeats a bond, or its partner") from None

    @cached_array
    def cell_moments(self) -> np.ndarray:
        """The `moments` at k = 0, as (axis, n, n). In a cluster, they are the position operator."""
        origin = np.zeros((1, self.dimensions))
        return np.array([moment.hamiltonian(moment.waves(origin))[0] for moment in self.moments])

    @cached_property
    def largest_dipole(self) -> float:
        """A bound on how far they move or mix the orbitals."""
        return max(
            float(np.ptp(m.onsite) + np.abs(m.bonds.values).max(initial=0)) for m in self.moments
        )

    def require_bonds(self, path: str, bonds: Sequence[Hopping], count: int = 0) -> None:
        """Raise unless these join cells of this lattice, and its orbitals or so many."""
        orbitals, dimensions = range(count or self.orbitals), self.dimensions
        for place, (a, b, cell, _) in enumerate(bonds):
            if a not in orbitals or b not in orbitals:
                raise ModelError(
                    f"{path}.{place}",
                    f"joins the orbitals {a} and {b}, but they run from 0 to {orbitals[-1]}",
                )
            if len(cell) != dimensions:
                raise ModelError(
                    f"{path}.{place}.cell",
                    f"needs {dimensions} entries, one for each direction, not {len(cell)}",
                )

    @property
    def orbitals(self) -> int:
        """How many there are in a cell, the n of every matrix."""
        return len(self.onsite)

    @property
    def sites(self) -> int:
        """The orbitals as they were given, before any doubling."""
        return self.orbitals // 2 if self.spinors else self.orbitals

    @property
    def degeneracy(self) -> int:
        """For how many spins G stands."""
        return 2 if self.spin == 2 else 1

    @property
    def has_spin(self) -> bool:
        """In any of its forms."""
        return self.spin != 1 or self.spinors is not None

    @property
    def has_holes(self) -> bool:
        """Whether it is the doubled lattice of the Nambu form."""
        return self.spinors == "nambu"

    @cached_array
    def charges(self) -> np.ndarray:
        """The charge of each orbital: 1, or -1 for a hole."""
        return np.where(self.has_holes & (np.arange(self.orbitals) % 2 == 1), -1.0, 1.0)

    @cached_array
    def holes(self) -> np.ndarray:
        """The rho that has no electron, as (n, n). The mean of an operator is taken from there."""
        return np.diag((1 - self.charges) / 2)

    @property
    def dimensions(self) -> int:
        """The directions of the grid; 0 for a cluster."""
        return len(self.grid)

    @cached_array
    def cartesian(self) -> np.ndarray:
        """The `vectors`, or else those of a cubic lattice."""
        return np.eye(self.dimensions) if self.vectors is None else np.asarray(self.vectors)

    @property
    def volume(self) -> float:
        """The length, the area or the volume of a cell."""
        return float(np.sqrt(np.linalg.det(self.cartesian @ self.cartesian.T)))

    @cached_array
    def indices(self) -> np.ndarray:
        """(m_1, m_2, ...) of every cell or momentum in C order, as (k, direction)."""
        count = int(np.prod(self.grid))
        return np.indices(self.grid).reshape(self.dimensions, count).T

    @cached_array
    def momenta(self) -> np.ndarray:
        """Every k in reduced coordinates, as (k, direction)."""
        shift = np.zeros(self.dimensions) if self.shift is None else np.asarray(self.shift)
        return np.asarray((self.indices + shift) / np.array(self.grid))

    @cached_array
    def charged_positions(self) -> np.ndarray:
        """Each orbital's position times its charge, as (n, direction)."""
        if self.positions is None:
            return np.zeros((self.orbitals, self.dimensions))
        return np.asarray(self.charges[:, None] * np.asarray(self.positions))

    @cached_array
    def own_dipoles(self) -> np.ndarray:
        """The `dipoles` of each orbital with itself, along the lattice, as (n, direction)."""
        if not (self.dipoles and self.dimensions):
            return np.zeros((self.orbitals, self.dimensions))
        vectors = np.column_stack([moment.onsite for moment in self.moments])
        return np.asarray(vectors[:, : self.cartesian.shape[1]] @ np.linalg.pinv(self.cartesian))

    @cached_array
    def inner_spans(self) -> np.ndarray:
        """`Bonds.spans` for the entries of a matrix inside one cell, as (n, n, direction).

        A pair field comes from outside, and sits between the true centres of its two orbitals.
        """
        positions, dipoles = self.charged_positions, self.own_dipoles
        alike = np.equal.outer(self.charges, self.charges)[..., None]
        return np.where(alike, positions - positions[:, None], dipoles[:, None] - dipoles)

    def phased(self, matrix: np.ndarray, potential: np.ndarray) -> np.ndarray:
        """A matrix inside one cell as (..., n, n), under the vector potential (..., direction)."""
        if not (potential.any() and self.inner_spans.any()):
            return matrix
        return np.asarray(matrix * np.exp(1j * np.tensordot(potential, self.inner_spans, (-1, 2))))

    def current_of(self, phased: np.ndarray, density: np.ndarray) -> np.ndarray:
        """-d/dA of a `phased` matrix's mean for all spins, as (t, direction), for the mean rho."""
        terms = (phased * density.swapaxes(1, 2)).imag
        return np.asarray(self.degeneracy * np.tensordot(terms, self.inner_spans))

    def positions_for(self, matrix: np.ndarray) -> np.ndarray | None:
        """The `charged_positions`, unless Peierls phases leave this matrix as it is."""
        return self.charged_positions if self.inner_spans[matrix != 0].any() else None

    @cached_property
    def bonds(self) -> Bonds:
        """The hoppings and their Hermitian partners, as arrays."""
        a = np.array([hopping.a for hopping in self.hoppings], int)
        b = np.array([hopping.b for hopping in self.hoppings], int)
        values = np.array([hopping.value for hopping in self.hoppings], complex)
        steps = np.array([hopping.cell for hopping in self.hoppings], int)
        steps = steps.reshape(len(self.hoppings), self.dimensions)

        a, b = np.append(a, b), np.append(b, a)
        steps = np.concatenate([steps, -steps])
        places: dict[tuple[int, ...], int] = {}
        cell = [places.setdefault(tuple(step), len(places)) for step in steps.tolist()]
        return Bonds(
            a=a,
            b=b,
            cell=np.array(cell, int),
            values=np.append(values, values.conj()),
            spans=self.charges[a, None] * steps + self.inner_spans[a, b],
            cells=np.array(list(places), int).reshape(len(places), self.dimensions),
        )

    def waves(self, momenta: np.ndarray) -> np.ndarray:
        """exp(2 pi i k.R) as (k, cell of a bond), for `momenta` as (k, direction)."""
        return np.exp(2j * np.pi * momenta @ self.bonds.cells.T)

    def hamiltonian(self, waves: np.ndarray, potential: np.ndarray | None = None) -> np.ndarray:
        """h(k) as (k, n, n) at the momenta of `waves`, under the vector potential (direction,)."""
        return self.assembled(waves @ self.blocks(potential))

    def blocks(self, potential: np.ndarray | None = None) -> np.ndarray:
        """The hoppings under a vector potential, as (cell of a bond, entry of the matrix)."""
        bonds, size = self.bonds, self.orbitals
        by_cell = np.zeros((len(bonds.cells), size * size), complex)
        values = bonds.values if potential is None else bonds.with_phases(potential)
        by_cell[bonds.cell, size * bonds.a + bonds.b] = values
        return by_cell

    def assembled(self, hopping: np.ndarray) -> np.ndarray:
        """h(k) as (k, n, n), from the sum of the `blocks` at each k."""
        return np.asarray(hopping.reshape(-1, self.orbitals, self.orbitals) + np.diag(self.onsite))
