"""What a term of the self-energy is given, and what it must do."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kbesolver.kernels.planes import add_to_chunks, from_chunks, to_chunks
from kbesolver.model import ModelError, System, checks
from kbesolver.model.terms import TermPhysics
from kbesolver.snapshot import GREATER, LESSER

IMAGINARY = -1  # in the place of a time's index


@dataclass(frozen=True)
class Times:
    """Pairs of times, each array as (chunk, pair in the chunk).

    Attributes
    ----------
    rows, columns : the indices of t and t'. The column of t' = -i tau is IMAGINARY.
    t, t_prime : the times themselves.
    scales : the interaction's strength at t times that at t'.
    weights : of an integral over t' along the contour, up to t.
    phonon_scales : the phonons' coupling at t times that at t'.
    """

    rows: np.ndarray
    columns: np.ndarray
    t: np.ndarray
    t_prime: np.ndarray
    scales: np.ndarray
    weights: np.ndarray
    phonon_scales: np.ndarray

    def __getitem__(self, chunks: slice) -> Times:
        if chunks.start == 0 and chunks.stop >= len(self.rows):
            return self
        return Times(*[values[chunks] for values in vars(self).values()])

    @classmethod
    def joined(cls, parts: Sequence[Times]) -> Times:
        names = vars(parts[0])
        return cls(**{name: np.concatenate([vars(one)[name] for one in parts]) for name in names})


def checked_orbitals(chosen: Sequence[int] | None, count: int) -> tuple[int, ...] | None:
    if chosen is None:
        return None
    places = enumerate(checks.sequence("orbitals", chosen))
    return tuple(checks.whole(f"orbitals.{place}", a, 0, count - 1) for place, a in places)


def on_orbitals(chosen: Sequence[int] | None, count: int) -> np.ndarray:
    """The diagonal matrix that has 1 on these orbitals, or on all."""
    return np.diag([float(chosen is None or a in chosen) for a in range(count)])


@dataclass(frozen=True)
class Pairs:
    """A function G(R; t, t') at some pairs of times, as a `Term` is given it.

    Its arrays are (R, pair, n, n), with R = 0 first. Where t' is imaginary, `lesser` is the mixed
    function G(t, -i tau), and `greater_reversed` is G(-i tau, t). Only the lesser result counts
    there, so one formula serves both branches. A few pairs may only fill up the arrays; what is
    returned for them must be finite, and is not used.

    `planes` and `times` hold the same in the kernels' layout, which `evaluate` need not know.
    """

    planes: np.ndarray
    times: Times

    @property
    def t(self) -> np.ndarray:
        """The first time, as (pair, 1, 1)."""
        return self.times.t.reshape(-1, 1, 1)

    @property
    def t_prime(self) -> np.ndarray:
        """The second time, as (pair, 1, 1). It is complex, and -i tau on the imaginary branch."""
        return self.times.t_prime.reshape(-1, 1, 1)

    @cached_property
    def is_real(self) -> np.ndarray:
        """Whether t' is a real time, as (pair,)."""
        return self.times.columns.ravel() != IMAGINARY

    @cached_property
    def lags(self) -> np.ndarray:
        """t - t' in steps, as (pair,); 0 where t' is imaginary."""
        return np.where(self.is_real, (self.times.rows - self.times.columns).ravel(), 0)

    @cached_property
    def lesser(self) -> np.ndarray:
        """G^<_ab(R; t, t') = i <b+(t') a(t)>."""
        return from_chunks(self.planes[:, :, LESSER, None])[:, 0]

    @cached_property
    def greater(self) -> np.ndarray:
        """G^>_ab(R; t, t') = -i <a(t) b+(t')>."""
        return from_chunks(self.planes[:, :, GREATER, None])[:, 0]

    @property
    def lesser_reversed(self) -> np.ndarray:
        """G^<_ba(-R; t', t), at the place of the entry (a, b)."""
        return -self.lesser.conj()

    @property
    def greater_reversed(self) -> np.ndarray:
        """G^>_ba(-R; t', t), at the place of the entry (a, b)."""
        return -self.greater.conj()

    def masked(self, kept: np.ndarray) -> Pairs:
        """With zeros in the entries (a, b) that are not `kept`."""
        return Pairs(self.planes * kept[:, :, None, None], self.times)

    def times_phases(self, phases: np.ndarray) -> Pairs:
        """With each entry multiplied by its phase, as (pair, n, n)."""
        return Pairs(to_chunks(from_chunks(self.planes) * phases), self.times)

    def in_one_cell(self) -> Pairs:
        """G at R = 0 alone."""
        return Pairs(self.planes[:, :1], self.times)


class Term(TermPhysics):
    """A self-energy whose S(R; t, t') needs G at that R and those times alone.

        S^X(R; t, t') = F^X[G^<(R; t, t'), G^>(R; t, t'); t, t']

    Write F as `evaluate`, and give the term to a `System`. It must have the lattice's symmetries.
    `TermPhysics` lists what else a term can state of itself.
    """

    def frozen_for(self, system: System) -> Self:
        if type(self).evaluate is Term.evaluate and type(self).add_to is Term.add_to:
            raise ModelError("", f"{type(self).__name__} has no method `evaluate` of its own")
        return super().frozen_for(system)

    def prepare(self, system: System, times: np.ndarray) -> None:
        """Called before any `evaluate`, with all the real times that will be met, as (t,).

        Each solver prepares a copy of its own, so this may keep whatever depends on dt.
        """

    def prepared(self, system: System, times: np.ndarray) -> Self:
        """The term for one solver to evaluate. This one stays as it is."""
        if type(self).prepare is Term.prepare:
            return copy.copy(self).thawed()
        try:
            own = copy.deepcopy(self)
        except TypeError:  # it holds something like an open file, which can only be shared
            own = copy.copy(self)
        own.thawed().prepare(system, times)
        return own

    def evaluate(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """S^< and S^>, shaped as `green.lesser`."""
        raise NotImplementedError

    def checked_values(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """`evaluate`, if it gives two finite arrays of the right shape. Later R may be left out."""
        result, wanted = self.evaluate(green), green.lesser.shape
        shapes = [np.shape(values) for values in result] if np.iterable(result) else []
        fitting = [shape[1:] == wanted[1:] and shape[0] <= wanted[0] for shape in shapes]
        name = f"{type(self).__name__}.evaluate"
        if fitting != [True, True]:
            found = ", ".join(map(str, shapes[:3])) or repr(result)
            raise ModelError(name, f"must return two arrays of the shape {wanted}, not {found}")
        lesser, greater = map(np.asarray, result)
        if not np.isfinite(lesser.sum() + greater.sum()) and np.isfinite(green.planes).all():
            raise ModelError(name, "returned NaN or infinity")
        return lesser, greater

    def add_to(self, sigma: np.ndarray, green: Pairs) -> None:
        """For a term with a kernel of its own: `sigma` is laid out as `green.planes`."""
        add_to_chunks(sigma, *self.checked_values(green))


class ScreenedTerm:
    """A sum of ladders or bubbles: chi = P + P w * chi at each q, and S from w chi w and G.

    Attributes
    ----------
    sums_momenta : q is the sum of two momenta, not their difference.
    """

    sums_momenta: bool

    def pairs(self, excess: np.ndarray) -> np.ndarray:
        """`Columns.pairs` as (..., n), from the mean of i (chi - P)^<(t, t) as (..., n, n)."""
        raise NotImplementedError

    def source(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """P^< and P^>."""
        raise NotImplementedError

    def evaluate(self, green: Pairs, screened: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """S^< and S^>, given w chi w."""
        raise NotImplementedError
