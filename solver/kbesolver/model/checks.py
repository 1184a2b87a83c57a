"""Checks of what a model is made from. Each returns a value that cannot be changed afterwards."""

import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, wraps
from typing import Any

import numpy as np

_SHOWN_LETTERS = 60  # of a bad value, so that a message stays one line


class ModelError(ValueError):
    """An argument that makes no model, or no solve.

    Attributes
    ----------
    path : the argument, as a dotted place such as "drives.0.matrix".
    text, hint : what is wrong with it, and what to do instead; the hint may be empty.
    """

    def __init__(self, path: str, text: str, hint: str = "") -> None:
        super().__init__(path, text, hint)
        self.path, self.text, self.hint = path, text, hint

    def __str__(self) -> str:
        message = f"{self.path}: {self.text}" if self.path else self.text
        return f"{message}; {self.hint}" if self.hint else message


@contextmanager
def inside(parent: str) -> Iterator[None]:
    """Errors in this block concern a part of `parent`."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{parent}.{error.path}".rstrip("."), error.text, error.hint) from None


def _broken(path: str, rule: str, value: Any, hint: str = "") -> ModelError:
    return ModelError(path, f"{rule}, not {repr(value)[:_SHOWN_LETTERS]}", hint)


def choice(path: str, value: Any, choices: Sequence[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value).casefold(), choices, 1)
    hint = f"did you mean {close[0]!r}?" if close else ""
    raise _broken(path, f"must be one of {', '.join(choices)}", value, hint)


def instance[Checked](path: str, value: Any, kind: type[Checked]) -> Checked:
    if not isinstance(value, kind):
        raise _broken(path, f"must be of the class {kind.__name__}", value)
    return value


def sequence(path: str, values: Any) -> tuple[Any, ...]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise _broken(path, "must be a sequence", values)
    return tuple(values)


def number(path: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise _broken(path, "must be a finite real number", value)
    if float(value) < low:
        raise _broken(path, f"must be at least {low:g}", value)
    if float(value) > high:
        raise _broken(path, f"must be at most {high:g}", value)
    return float(value)


def positive(path: str, value: Any) -> float:
    if number(path, value) <= 0:
        raise _broken(path, "must be positive", value)
    return float(value)


def whole(path: str, value: Any, low: float = -math.inf, high: float = math.inf) -> int:
    if number(path, value, low, high) % 1:
        raise _broken(path, "must be a whole number", value)
    return int(value)


def array(path: str, values: Any, dtype: type = float) -> np.ndarray:
    """A copy of finite numbers, which are real unless `dtype` is complex."""
    try:
        given = np.array(values, complex)
    except TypeError, ValueError:
        raise _broken(path, "must be an array of numbers", values) from None
    if not np.isfinite(given).all():
        raise _broken(path, "must hold finite numbers", values)
    if dtype is complex:
        return read_only(given)
    if given.imag.any():
        raise _broken(path, "must be real", values)
    return read_only(given.real.copy())


def reals(path: str, values: Any) -> tuple[float, ...]:
    given = array(path, values)
    if given.ndim != 1:
        raise _broken(path, "must be a sequence of numbers", values)
    return tuple(given.tolist())


def require_shape(path: str, values: Any, shape: tuple[int, ...], axes: str) -> None:
    """A single number passes for an array that has one entry."""
    found = np.shape(values)
    if found != shape and not (found == () and math.prod(shape) == 1):
        raise ModelError(path, f"must have the shape {shape}, for {axes}, not {found}")


def require_hermitian(path: str, matrix: np.ndarray) -> None:
    """Up to the round-off of a matrix that was computed, or typed with nine digits."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(path, f"must be a square matrix, not of the shape {matrix.shape}")
    if not np.allclose(matrix, matrix.conj().T, rtol=1e-9, atol=1e-9):
        raise ModelError(path, "must be Hermitian" if matrix.imag.any() else "must be symmetric")


def operator(path: str, values: Any, orbitals: int) -> np.ndarray:
    """A Hermitian matrix over so many orbitals."""
    matrix = np.atleast_2d(array(path, values, complex))
    require_shape(path, matrix, (orbitals, orbitals), "the orbitals")
    require_hermitian(path, matrix)
    return matrix


def settle(frozen: object, **values: Any) -> None:
    """Put checked values in the place of a frozen dataclass's arguments."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def read_only(values: np.ndarray) -> np.ndarray:
    values.flags.writeable = False
    return values


def cached_array(compute: Callable[[Any], np.ndarray]) -> cached_property[np.ndarray]:
    """A `cached_property` that its readers cannot change for each other."""
    return cached_property(wraps(compute)(lambda owner: read_only(np.array(compute(owner)))))
