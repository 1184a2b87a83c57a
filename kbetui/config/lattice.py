"""The section [lattice]. Once it is read, it needs no other file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np

from kbesolver import Lattice
from kbesolver.model.lattice import Spinors
from kbesolver.model.spinors import merged
from kbetui.common.limits import (
    MAX_FREE_MOMENTA,
    MAX_HOPPINGS,
    MAX_MOMENTA,
    MAX_ORBITALS,
    MAX_SCATTERING_ORBITALS,
)
from kbetui.common.text import user_path
from kbetui.common.units import Measured
from kbetui.config.matrix_elements import (
    HERMITIAN_WITHIN,
    Amplitude,
    Bond,
    Elements,
    GreenElements,
    InIndicesOfGreen,
    OnsiteEnergy,
    PerDirection,
    PerDirectionUnlessCluster,
    PerOrbital,
    as_hoppings,
    read_matrix,
)
from kbetui.config.model_objects import read_model_object
from kbetui.config.sections import Scope, Section, key
from kbetui.config.spinor_files import spin_order, with_sites
from kbetui.config.structure import Json, ListOf, Note, ValueType, listed, plain, table_of, written
from kbetui.config.wannier import TRANSLATED, Cell, WannierModel, read_wannier90
from kbetui.errors import InputError

EXPLICIT = (
    "orbitals",
    "onsite",
    "hoppings",
    "spin_terms",
    "source",
)  # what a Wannier90 file or a mapping of h(R) gives
GEOMETRY = ("vectors", "positions", "dipoles", "spin_dipoles")  # and what the file may give too
FOLDED = (  # a warning that only a laser calls for
    "the file has hoppings along a direction that lattice.grid lacks, and the laser does not act "
    "on that part of them; give the grid a 1 there"
)
_UNPLACED = "the orbitals' centres are not used without a .win file or lattice.vectors"
_DIGITS = 10  # of a length in angstrom that are not round-off
_MOST_DIMENSIONS = 3
_LONGEST_NAME = 20  # letters of an orbital's name, which legends and labels must hold


class _Name(ValueType):
    def read(self, value: Any, path: str, scope: Scope) -> Any:
        name = plain(value)
        if not (isinstance(name, str) and 0 < len(name) <= _LONGEST_NAME and name.isprintable()):
            rule = f"a name must be text of up to {_LONGEST_NAME} letters"
            raise InputError(f"{rule}, not {name!r}", path)
        return name

    def json_schema(self) -> Json:
        return {"type": "string", "minLength": 1, "maxLength": _LONGEST_NAME}


class _Names(ListOf):
    def read(self, value: Any, path: str, scope: Scope) -> Any:
        replace(self.key, kind=int).parse(len(value), path)
        names = super().read(value, path, scope)
        for place, name in enumerate(names):
            if name in names[:place]:
                raise InputError(f"the name {name!r} is given twice", f"{path}.{place}")
            if name.isdecimal() and name != str(place):
                raise InputError(
                    f"the name {name!r} would be taken for an index", f"{path}.{place}"
                )
        return names


class _Grid(ListOf):
    def read(self, value: Any, path: str, scope: Scope) -> Any:
        grid = super().read(value, path, scope)
        if len(grid) > _MOST_DIMENSIONS or math.prod(grid) > MAX_FREE_MOMENTA:
            raise InputError(
                f"has {len(grid)} directions and {math.prod(grid)} k-points; "
                f"the limits are {_MOST_DIMENSIONS} and {MAX_FREE_MOMENTA}",
                path,
            )
        return grid

    def json_schema(self) -> Json:
        return super().json_schema() | {"maxItems": _MOST_DIMENSIONS}


class _Position(PerDirectionUnlessCluster):
    """Reduced coordinates, or in a cluster Cartesian ones."""

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        position = super().read(value, path, scope)
        if len(position) > _MOST_DIMENSIONS:
            raise InputError(f"needs up to 3 Cartesian components, not {len(position)}", path)
        if scope.dimensions and any(isinstance(x, Measured) for x in position):
            raise InputError("is in reduced coordinates, which have no unit", path)
        return position


class _Model(ValueType):
    """Another package's model, or a mapping from each cell R to h(R). Only Python can write it."""

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        if model := read_model_object(value):
            return model
        if not (isinstance(value, Mapping) and value):
            hint = "or be a model of PythTB or TBmodels"
            raise InputError("must map each cell R to the matrix h(R)", path, hint=hint)
        cell_type = table_of(Hopping).members["cell"]
        by_cell: dict[Cell, np.ndarray] = {}
        size = None
        for given, matrix in value.items():
            place = f"{path}[{given}]"
            cell = cell_type.read(given if isinstance(given, tuple) else [given], place, scope)
            matrix = plain(matrix)
            rows = matrix if isinstance(matrix, list) else [[matrix]]
            size = size or len(rows)
            by_cell[cell] = read_matrix(rows, place, size)
        for cell, matrix in list(by_cell.items()):
            partner = by_cell.setdefault(tuple(-x for x in cell), matrix.conj().T)
            if np.abs(partner - matrix.conj().T).max(initial=0) > HERMITIAN_WITHIN:
                raise InputError("is not the adjoint of h(-R)", f"{path}[{cell}]")
        return WannierModel(by_cell)

    def json_schema(self) -> Json:
        return {"type": "object"}


@dataclass(frozen=True, kw_only=True)
class Hopping(Bond):
    def checked(self, path: str, scope: Scope) -> Self:
        """It is stored with its cell, except in a cluster."""
        if self.cell:
            return self
        return replace(self, cell=(0,) * scope.dimensions or None)


@dataclass(frozen=True, kw_only=True)
class DipoleElement(Hopping):
    value: tuple[Amplitude, ...] = key(  # type: ignore[assignment]
        "Value",
        "Up to three Cartesian components, each a number or [re, im].",
        quantity="length",
        most=3,
    )


@dataclass(frozen=True, kw_only=True)
class LatticeSection(Section):
    grid: Annotated[tuple[int, ...], _Grid] = key(
        "Cells",
        "Cells, and k-points, N_i in each of 0 to 3 directions; `[]` is a cluster.",
        details=f"Up to {MAX_FREE_MOMENTA:,} in all, or {MAX_MOMENTA} with a bath or beyond "
        "Hartree-Fock.",
        low=1,
        high=MAX_FREE_MOMENTA,
    )
    finite: bool | None = key(
        "Finite lattice",
        "The model is this ring or torus itself, and the grid stands for no infinite crystal.",
        None,
        implied="false",
        details="It then has no [error of the grid](errors.md#the-grid).",
    )
    orbitals: int | Annotated[tuple[Annotated[str, _Name], ...], _Names] = key(
        "Orbitals",
        "Their count, or their names.",
        (),
        details="Every `a` and `b` takes a name or an index. It must be given, unless "
        f"`wannier90` or `hamiltonian` is. A bath or a self-energy beyond Hartree-Fock allows "
        f"{MAX_SCATTERING_ORBITALS}.",
        low=1,
        high=MAX_ORBITALS,
        in_form=False,
    )
    spin: int | Spinors = key(
        "Spin states",
        "1 for spinless fermions, 2 for two equal spins, resolved, or nambu.",
        1,
        details="G is that of one spin, unless it has [an index for the spin](order.md#spinors).",
        low=1,
        high=2,
    )
    units: Literal["ev-angstrom"] | None = key(
        "Units",
        "That plain energies are in eV and lengths in angstrom.",
        None,
        details="Values may then be written [with units](materials.md#units).",
        unset="none",
    )
    onsite: PerOrbital[OnsiteEnergy] = key(
        "On-site energies", "One real energy for each orbital.", (), implied=0, quantity="energy"
    )
    shift: PerDirection[float] | None = key(
        "Shift", "Of the k-grid, in steps.", None, implied=0, in_form=False
    )
    positions: PerOrbital[Annotated[tuple[float, ...], _Position]] | None = key(
        "Positions",
        "Of the orbitals, in reduced coordinates. Peierls phases and the current use them.",
        None,
        details="In a cluster they are Cartesian, and serve a laser.",
        quantity="length",
        implied=0,
        in_form=False,
    )
    vectors: PerDirection[tuple[float, ...]] | None = key(
        "Vectors",
        "The Cartesian lattice vectors.",
        None,
        details="They leave G alone. The conductivity, the emitted spectrum and the names of the "
        "k-points follow them.",
        quantity="length",
        in_form=False,
    )
    hoppings: Elements[Hopping] = key(
        "Hop",
        "`{a, b, cell, value}` is <0 a|H|cell b>, a number or `[re, im]`.",
        (),
        details="Give each bond once: its Hermitian partner is implied.",
    )
    spin_terms: GreenElements[Hopping] | None = key(
        "Spin term",
        "With resolved spins, what is added to `onsite` and `hoppings`, in the indices of G.",
        None,
        details='An index is 2 a + spin, or a name such as `"A:up"`. It may be joined to itself.',
    )
    dipoles: tuple[DipoleElement, ...] | None = key(
        "Dipoles",
        "`{a, b, cell, value}` is the Cartesian <0 a|r|cell b> = [x, y, z], beyond `positions`.",
        None,
        details="Partners are implied. Lasers and Peierls drives couple to them.",
        most=MAX_HOPPINGS,
        in_form=False,
    )
    spin_dipoles: Annotated[tuple[DipoleElement, ...], InIndicesOfGreen] | None = key(
        "Spin dipoles",
        "With resolved spins, what is added to `dipoles`, in the indices of G.",
        None,
        most=MAX_HOPPINGS,
        in_form=False,
    )
    source: Annotated[str, Note] | None = key(
        "Source", "A note of what the model was read from. kbetui writes it.", None, in_form=False
    )
    # `read_lattice` puts what these three stand for in their place.
    spinors: Literal["interleaved", "blocks"] | None = key(
        "Spinors",
        "That `wannier90` or `hamiltonian` has both spins: up and down in turn, or all up first.",
        None,
        details="It needs resolved spins.",
        unset="none",
        in_form=False,
    )
    wannier90: str | None = key(
        "Wannier90 file",
        "An `_hr.dat` or `_tb.dat`, relative to the config, in place of `onsite` and `hoppings`.",
        None,
        in_form=False,
    )
    hamiltonian: Annotated[WannierModel, _Model] | None = key(
        "Hamiltonian",
        "From Python: a mapping of each R to h(R), or a model of PythTB or TBmodels, in place of "
        "`onsite` and `hoppings`.",
        None,
        in_form=False,
    )
    # These are no keys: which of `GEOMETRY` a file gave, what was odd about that file, and whether
    # each of its spinors is an orbital here.
    from_file: tuple[str, ...] = field(default=(), compare=False)
    file_warnings: tuple[str, ...] = field(default=(), compare=False)
    whole_spinors: bool = field(default=False, compare=False)

    def checked(self, path: str, scope: Scope) -> Self:
        if self.vectors:
            axes = max(len(self.vectors[0]), scope.dimensions)
            for place, vector in enumerate(self.vectors):
                listed(vector, f"{path}.vectors.{place}", axes, "Cartesian axis")
        onsite = self.onsite or (0.0,) * len(scope.names)
        shift = self.shift or (0.0,) * scope.dimensions
        return replace(self, onsite=onsite, shift=shift or None, finite=self.finite or None)

    @property
    def scope(self) -> Scope:
        return Scope(
            _names(self.orbitals),
            len(self.grid),
            self.units is not None,
            isinstance(self.spin, str),
        )

    # These two are kept, as a large lattice outlives many edits of the other sections.
    @cached_property
    def table(self) -> dict[str, Any]:
        return written(self)

    @cached_property
    def built(self) -> Lattice:
        names, indices = self.scope.names, self.scope.of_green.names
        lattice = Lattice(
            self.grid,
            self.onsite,
            as_hoppings(self.hoppings, names),
            self.spin,
            self.shift,
            self.positions if self.grid else None,
            self.vectors or None,
            as_hoppings(self.dipoles or (), names),
            as_hoppings(self.spin_terms or (), indices),
            spin_dipoles=as_hoppings(self.spin_dipoles or (), indices),
        )
        if self.grid or not any(self.positions or ()):
            return lattice
        places = [(a, a, (), r or (0,)) for a, r in enumerate(self.positions or ())]
        return replace(lattice, dipoles=merged([*lattice.dipoles, *places]))


def _names(orbitals: int | tuple[str, ...]) -> tuple[str, ...]:
    return orbitals if isinstance(orbitals, tuple) else tuple(map(str, range(orbitals)))


def _elements(
    by_cell: Mapping[Cell, np.ndarray], dimensions: int, path: str
) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """The diagonal and each bond once, of a Hermitian operator given as (n, n, ...) at all R.

    Directions that the grid lacks are taken at k = 0.
    """
    matrices = np.array(list(by_cell.values())) / 2
    steps = np.array([cell[:dimensions] for cell in by_cell], int).reshape(len(by_cell), dimensions)
    both = np.concatenate([0 * steps[:1], steps, -steps])
    cells, which = np.unique(both, axis=0, return_inverse=True)
    sums, size = np.zeros((len(cells), *matrices.shape[1:]), complex), matrices.shape[1]
    np.add.at(sums, which.ravel()[1:], np.concatenate([matrices, matrices.conj().swapaxes(1, 2)]))
    cells, sums = cells[len(cells) // 2 :], sums[len(cells) // 2 :]
    present = np.asarray(sums.reshape(len(cells), size, size, -1).any(axis=-1))
    present[0] = np.triu(present[0], 1)
    if len(bonds := np.argwhere(present)) > MAX_HOPPINGS:
        raise InputError(f"has {len(bonds)} hoppings; the limit is {MAX_HOPPINGS}", path)
    return sums[0, range(size), range(size)].real, [
        {"a": a, "b": b, "cell": cells[cell].tolist(), "value": sums[cell, a, b].tolist()}
        for cell, a, b in bonds.tolist()
    ]


def _from_cells(by_cell: Mapping[Cell, np.ndarray], dimensions: int, path: str) -> dict[str, Any]:
    onsite, hoppings = _elements(by_cell, dimensions, path)
    return {"orbitals": len(onsite), "onsite": onsite.tolist(), "hoppings": hoppings}


def _explicit(
    by_cell: Mapping[Cell, np.ndarray], spinors: str | None, dimensions: int, path: str
) -> dict[str, Any]:
    """The keys that stand for h(R)."""
    if not spinors:
        return _from_cells(by_cell, dimensions, path)
    order = spin_order(len(next(iter(by_cell.values()))), spinors)
    in_order = {cell: block[np.ix_(order, order)] for cell, block in by_cell.items()}
    onsite, terms = _elements(in_order, dimensions, path)
    own = [{"a": a, "b": a, "value": value} for a, value in enumerate(onsite.tolist()) if value]
    return {"orbitals": len(order) // 2, "spin_terms": own + terms}


def _own(vectors: np.ndarray) -> list[dict[str, Any]]:
    """Each orbital's dipole with itself."""
    places = enumerate(vectors.round(_DIGITS).tolist())
    return [{"a": a, "b": a, "value": r} for a, r in places if any(r)]


def _geometry(model: WannierModel, given: Any, dimensions: int) -> dict[str, Any]:
    """The vectors and positions that a file tells. Its centres can use the `given` vectors."""
    found: dict[str, Any] = {}
    vectors, dipoles = model.vectors, []
    if vectors is not None:
        found["vectors"] = vectors[:dimensions].tolist()
    elif given:
        vectors = np.array([[*vector, 0, 0][:3] for vector in given])
    if model.centres is None or (vectors is None and dimensions):
        return found
    if vectors is not None and dimensions:
        positions = (model.centres @ np.linalg.pinv(vectors))[:, :dimensions]
        # What the positions cannot hold, such as a height above a sheet, is a dipole.
        dipoles = _own(model.centres - positions @ vectors[:dimensions])
    else:
        positions = model.centres
    if model.moments:
        dipoles += _elements(model.moments, dimensions, "lattice.wannier90")[1]
    return found | {"positions": positions.tolist()} | ({"dipoles": dipoles} if dipoles else {})


def _stand_ins(
    model: WannierModel, spinors: str | None, vectors: Any, dimensions: int, path: str
) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """The keys for a model's h(R), those for its geometry, and what is odd about it."""
    if model.vectors is not None and len(model.vectors) < dimensions:
        text = f"has {dimensions} directions, but the model has {len(model.vectors)}"
        raise InputError(text, "lattice.grid")
    model, of_spins = with_sites(model, spinors) if spinors else (model, {})
    found, warnings = _geometry(model, vectors, dimensions), list(model.warnings)
    if of_spins and "positions" in found:
        own, between = _elements(of_spins, dimensions, path)
        found |= {"spin_dipoles": terms} if (terms := _own(own) + between) else {}
    hops = (any(cell[dimensions:]) and h.any() for cell, h in model.by_cell.items())
    if model.source and any(hops):
        warnings.append(FOLDED)
    if model.centres is not None and "positions" not in found:
        warnings.append(_UNPLACED)
    explicit = _explicit(model.by_cell, spinors, dimensions, path)
    return explicit | {"source": model.source or None}, found, warnings


def read_lattice(value: Any, before: LatticeSection | None = None) -> LatticeSection:
    """The grid and the orbitals are read first, as they are the scope of the other keys."""
    table = table_of(LatticeSection)
    given = table.given(value, "lattice")
    table.require(given, "lattice")

    def read(name: str, scope: Scope) -> Any:
        return table.members[name].read(given[name], f"lattice.{name}", scope)

    given["grid"] = read("grid", Scope())
    scope = Scope((), len(given["grid"]), "units" in given and read("units", Scope()) is not None)
    from_file, warnings = (before.from_file, before.file_warnings) if before else ((), ())
    whole_spinors = bool(before and before.whole_spinors)
    spin = read("spin", Scope()) if "spin" in given else 1
    scope = replace(scope, has_spinors=isinstance(spin, str))
    spinors = read("spinors", Scope()) if "spinors" in given else None
    given.pop("spinors", None)
    if spinors and not (spin == "resolved" and given.keys() & {"wannier90", "hamiltonian"}):
        text = 'needs lattice.spin = "resolved", and wannier90 or hamiltonian beside it'
        raise InputError(text, "lattice.spinors")
    for name in (name for name in ("wannier90", "hamiltonian") if name in given):
        if clash := given.keys() & {"onsite", "hoppings", *["spin_terms"] * bool(spinors)}:
            raise InputError(f"takes the place of {min(clash)}", f"lattice.{name}")
        model = read(name, scope)
        if name == "wannier90":
            model = read_wannier90(user_path(model), scope.dimensions)
        elif model.has_spinors and spin == "resolved":
            spinors = spinors or "interleaved"
        whole_spinors = model.has_spinors and not spinors
        # The user's own geometry still holds where the new model has none.
        earlier = before.table if before else {}
        own = {key: earlier[key] for key in GEOMETRY if key in earlier and key not in from_file}
        vectors = read("vectors", scope) if "vectors" in given else own.get("vectors")
        explicit, found, odd = _stand_ins(
            model, spinors, vectors, scope.dimensions, f"lattice.{name}"
        )
        from_file, warnings = tuple(found.keys() - given.keys()), tuple(odd)
        del given[name]
        given = own | found | {key: x for key, x in explicit.items() if x is not None} | given
    if whole_spinors and spin != 1:
        hint = 'take spin = 1, or for a U spin = "resolved" with lattice.spinors'
        text = "would count the spin twice, as the orbitals are spinors already"
        raise InputError(text, "lattice.spin", hint=hint)
    if "positions" in given:
        warnings = tuple(text for text in warnings if text not in (TRANSLATED, _UNPLACED))
    if "orbitals" not in given:
        raise InputError("is missing", "lattice.orbitals")
    given["orbitals"] = read("orbitals", Scope())
    lattice = table.read_given(given, "lattice", replace(scope, names=_names(given["orbitals"])))
    return replace(
        lattice, from_file=from_file, file_warnings=warnings, whole_spinors=whole_spinors
    )
