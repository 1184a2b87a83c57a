"""The types of a model's keys that depend on its lattice: orbitals, amplitudes and bonds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import numpy as np

from kbesolver import Hopping
from kbetui.common.limits import MAX_HOPPINGS
from kbetui.config.sections import Scope, Section, key
from kbetui.config.structure import Json, ListOf, Single, ValueType, listed, plain, table_of
from kbetui.config.values import Key
from kbetui.errors import InputError

HERMITIAN_WITHIN = 1e-9  # allows for the rounding of a matrix that was computed
FARTHEST_CELL = 1000  # in each direction, as in a Wannier90 file
Entry = TypeVar("Entry")


def orbital(path: str, value: Any, names: Sequence[str]) -> int:
    """By its name, or by its index from 0."""
    if isinstance(value, str) and value in names:
        return names.index(value)
    if not isinstance(value, bool) and str(value).isdecimal() and int(value) < len(names):
        return int(value)
    raise InputError(f"there is no orbital {value!r}", path, hint=f"choose from {', '.join(names)}")


class _OrbitalIndex(ValueType):
    def read(self, value: Any, path: str, scope: Scope) -> Any:
        if type(value) is int and 0 <= value < len(scope.names):
            return value
        return orbital(path, plain(value), scope.names)

    def json_schema(self) -> Json:
        return {"type": ["integer", "string"], "minimum": 0}


class _Orbital(_OrbitalIndex):
    """Kept by its name, if it has one."""

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        index = super().read(value, path, scope)
        name = scope.names[index]
        return index if name.isdecimal() else name


class _Amplitude(ValueType):
    """A number, or [re, im]."""

    def __init__(self, key: Key, hint: Any) -> None:
        self.key = key
        self._part = Single(key, float)

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        value = plain(value)
        if isinstance(value, str) and value.strip("() ").endswith(("i", "j")):
            try:
                value = complex(value.replace(" ", "").replace("i", "j"))
            except ValueError:
                raise InputError(f"must be a number or [re, im], not {value!r}", path) from None
        if isinstance(value, complex):
            value = [value.real, value.imag]
        if not isinstance(value, list):
            return complex(self._part.read(value, path, scope))
        real, imaginary = listed(value, path, 2, "of re and im")
        return complex(
            self._part.read(real, f"{path}.0", scope),
            self._part.read(imaginary, f"{path}.1", scope),
        )

    def write(self, value: Any) -> Any:
        return [value.real, value.imag] if value.imag else value.real

    def json_schema(self) -> Json:
        part = self._part.json_schema()
        return {"anyOf": [part, {"type": "array", "items": part, "minItems": 2, "maxItems": 2}]}

    def child(self, part: str, path: str) -> tuple[str, ValueType]:
        return part, self._part


def _require_real(energy: complex, path: str) -> None:
    if energy.imag:
        raise InputError(f"an on-site energy must be real, not {energy:g}", path)


class _OnsiteEnergy(_Amplitude):
    """The diagonal of a complex matrix will do."""

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        energy = super().read(value, path, scope)
        _require_real(energy, path)
        return energy.real


class _PerOrbital(ListOf):
    counted = "orbital"

    def count(self, scope: Scope) -> int:
        return len(scope.names)


class PerDirectionList(ListOf):
    counted = "direction of lattice.grid"

    def count(self, scope: Scope) -> int | None:
        return scope.dimensions


class PerDirectionUnlessCluster(PerDirectionList):
    """In a cluster, it may have any number of entries."""

    def count(self, scope: Scope) -> int | None:
        return scope.dimensions or None


class InIndicesOfGreen(ListOf):
    def read(self, value: Any, path: str, scope: Scope) -> Any:
        return super().read(value, path, scope.of_green)


OrbitalIndex = Annotated[int, _OrbitalIndex]
Orbital = Annotated[int | str, _Orbital]
Amplitude = Annotated[complex, _Amplitude]
OnsiteEnergy = Annotated[float, _OnsiteEnergy]
PerOrbital = Annotated[tuple[Entry, ...], _PerOrbital]
PerDirection = Annotated[tuple[Entry, ...], PerDirectionList]


@dataclass(frozen=True, kw_only=True)
class _Ends(Section):
    a: Orbital = key("From", "An orbital, by its name or its index from 0.")
    b: Orbital = key("To", "An orbital, by its name or its index from 0.")


@dataclass(frozen=True, kw_only=True)
class MatrixElement(_Ends):
    """Inside one cell. Its Hermitian partner is implied."""

    value: Amplitude = key("Value", "A number, or [re, im].")

    @property
    def step(self) -> tuple[int, ...]:
        return ()


@dataclass(frozen=True, kw_only=True)
class Bond(_Ends):
    """A matrix element that may lead into another cell."""

    cell: PerDirection[int] | None = key(
        "Cell", "The cell of b, seen from that of a.", None, low=-FARTHEST_CELL, high=FARTHEST_CELL
    )
    value: Amplitude = key("Value", "A number, or [re, im].", quantity="energy")

    @property
    def step(self) -> tuple[int, ...]:
        """The cell, or nothing for a bond inside one."""
        return self.cell if self.cell and any(self.cell) else ()


_AMPLITUDE = table_of(MatrixElement).members["value"]


class ElementList(ListOf):
    """The elements of a Hermitian matrix, each once. The whole matrix may be given instead."""

    def read(self, value: Any, path: str, scope: Scope) -> Any:
        entries = listed(value, path)
        if entries and isinstance(entries[0], list | tuple | np.ndarray):
            entries = _upper_triangle(read_matrix(entries, path, len(scope.names)), path)
        if len(entries) > MAX_HOPPINGS:
            raise InputError(f"has {len(entries)} entries; the limit is {MAX_HOPPINGS}", path)
        elements = super().read(entries, path, scope)
        _require_each_once(elements, path)
        return elements

    def json_schema(self) -> Json:
        row = {"type": "array", "items": _AMPLITUDE.json_schema()}
        return {"anyOf": [super().json_schema(), {"type": "array", "items": row}]}


class _GreenElementList(InIndicesOfGreen, ElementList):
    pass


class _PerOrbitalOrSpin(_PerOrbital):
    def read(self, value: Any, path: str, scope: Scope) -> Any:
        by_spin = len(listed(value, path)) == len(scope.of_green.names)
        return super().read(value, path, scope.of_green if by_spin else scope)


Elements = Annotated[tuple[Entry, ...], ElementList]
GreenElements = Annotated[tuple[Entry, ...], _GreenElementList]  # in the indices of G
PerOrbitalOrSpin = Annotated[tuple[Entry, ...], _PerOrbitalOrSpin]


def _require_each_once(elements: Sequence[MatrixElement | Bond], path: str) -> None:
    seen: dict[tuple[Any, ...], int] = {}
    for place, element in enumerate(elements):
        step = element.step
        bond = (element.a, element.b, step)
        partner = (element.b, element.a, tuple([-x for x in step]))
        if bond in seen:
            raise InputError(f"repeats {path}.{seen[bond]}", f"{path}.{place}")
        if partner in seen:
            raise InputError(
                f"is the Hermitian partner of {path}.{seen[partner]}, which implies it",
                f"{path}.{place}",
            )
        if bond == partner:
            _require_real(element.value, f"{path}.{place}.value")
        seen[bond] = place


def read_matrix(value: Any, path: str, size: int) -> np.ndarray:
    """A square complex matrix over the orbitals."""
    matrix = np.zeros((size, size), complex)
    for a, row in enumerate(listed(value, path, size, "orbital")):
        for b, entry in enumerate(listed(row, f"{path}.{a}", size, "orbital")):
            matrix[a, b] = _AMPLITUDE.read(entry, f"{path}.{a}.{b}", Scope())
    return matrix


def _upper_triangle(matrix: np.ndarray, path: str) -> list[dict[str, Any]]:
    if np.abs(matrix - matrix.conj().T).max() > HERMITIAN_WITHIN:
        raise InputError("the matrix must be Hermitian", path)
    hermitian = (matrix + matrix.conj().T) / 2
    pairs = np.argwhere(np.triu(matrix)).tolist()
    return [{"a": a, "b": b, "value": complex(hermitian[a, b])} for a, b in pairs]


def _indices(names: Sequence[str]) -> dict[int | str, int]:
    """The index of each `Orbital`."""
    return {index if name.isdecimal() else name: index for index, name in enumerate(names)}


def as_hoppings(bonds: Sequence[Bond], names: Sequence[str]) -> list[Hopping]:
    index = _indices(names)
    return [Hopping(index[bond.a], index[bond.b], bond.cell or (), bond.value) for bond in bonds]


def as_matrix(elements: Sequence[MatrixElement | Bond], names: Sequence[str]) -> np.ndarray:
    index = _indices(names)
    matrix = np.zeros((len(names), len(names)), complex)
    for element in elements:
        a, b = index[element.a], index[element.b]
        matrix[a, b] = element.value
        matrix[b, a] = element.value.conjugate()
    return matrix
