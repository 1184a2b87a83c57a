"""G off the grid from a two-time G on it, whichever self-energy that has.

Inverting the grid's G gives its L and Q. So no self-energy need be evaluated again, a fitted G will
do, and a momentum of the grid gets its own G back however coarse the mesh is. What is not smooth in
k is taken out before interpolating, and put in again at each point: the steps of h, and the start.

A long solve is cut into overlapping *spans*. Each takes its start from the one before.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import batched
from typing import NamedTuple, Protocol

import numpy as np

from kbesolver.contour.branch import Branch, transformed
from kbesolver.imaginary import FERMION, Basis
from kbesolver.model import System
from kbesolver.model.kspace import KSpace, OffGrid
from kbesolver.model.starting_bands import StartingBands
from kbesolver.offgrid.interpolation import Interpolation
from kbesolver.offgrid.mesh import (
    BATCH_BYTES,
    SINGLE,
    as_blocks,
    as_matrix,
    free_inverse,
    hermitian,
    inverted,
    lag_sums,
    on_rows,
    sandwiched,
)
from kbesolver.stacks import adjoint, eigenstates, from_states

_TURN = 1.4  # radians a step of the mesh at the bands' edges, which leaves room for satellites
_USUAL_SIDE, _LARGEST_SIDE, _FEWEST_TIMES = 400, 900, 60  # of a span's matrices, and its times
_FELT = 1e-3  # of a weight, or of the weights' autocorrelation
_MOMENTA_AT_ONCE = 16
_SECONDS = 2.5e-10, 6e-8, 2e-3  # at one k and span: per side cubed, per side squared, and besides


class Solved(Protocol):
    """G on the grid, in the frame of `Frame.energy_zero`."""

    @property
    def basis(self) -> Basis | None:
        """That of the imaginary branch, if there is one."""

    @property
    def first_density(self) -> np.ndarray:
        """rho at t = 0+, as (distinct k, n, n)."""

    def triangle(self, k: int, times: np.ndarray) -> np.ndarray:
        """Both kinds at these even time indices, as (kind, t, a, t', b); zero for t < t'."""

    def branch(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """G^M as (tau, n, n), and the mixed G as (t, a, tau, b) at the first times."""


def mesh_stride(system: System, dt: float) -> int:
    """The time steps in one step of the mesh."""
    rate = np.abs(system.frame.reached_levels).max()
    rate += max([system.strongest_coupling, *(term.fastest_rate(system) for term in system.terms)])
    rate += max((drive.waveform.rate for drive in system.drives), default=0) / 4
    return max(int(_TURN / (rate * dt)), 1)


class Spans(NamedTuple):
    """Up to the `end` of the weights, each has so many `times`, of which some `overlap`."""

    end: int
    times: int
    overlap: int

    @classmethod
    def of(cls, weights: np.ndarray, orbitals: int) -> Spans:
        felt = np.flatnonzero(weights > _FELT**2 * weights.max())
        end, usual = int(felt[-1]) + 1, max(_USUAL_SIDE // orbitals, _FEWEST_TIMES)
        if end <= 1.5 * usual:
            return cls(end, end, 0)
        likeness = np.fft.irfft(np.abs(np.fft.rfft(weights[felt], 2 * len(felt))) ** 2)
        reach = int(np.argmax(likeness < _FELT * likeness[0]))
        if 2 * reach > max(_LARGEST_SIDE // orbitals, usual):  # the longer lags are then lost
            return cls(end, usual, usual // 2)
        times = max(usual, 2 * reach)
        return cls(end, end, 0) if end <= times else cls(end, times, max(reach, usual // 3))

    @property
    def firsts(self) -> range:
        return range(0, self.end - self.overlap, self.times - self.overlap)

    def seconds(self, system: System, points: int) -> float:
        side = self.times * system.orbitals
        each = _SECONDS[0] * side**3 + _SECONDS[1] * side**2 + _SECONDS[2]
        batches = math.ceil(points / self.batch(system.orbitals))
        return len(self.firsts) * (batches * system.kspace.distinct + points) * each

    def batch(self, orbitals: int) -> int:
        """How many points are solved together."""
        return max(int(BATCH_BYTES / 32 / (self.times * orbitals) ** 2), 1)


def _thermal_part(
    branch: Branch,
    basis: Basis,
    factor: np.ndarray,
    integral: np.ndarray,
    first: np.ndarray,
    kick: np.ndarray,
) -> np.ndarray:
    """What the imaginary branch adds to Q, from the mixed S as (t, a, tau, b) and its `integral`
    with G^M. `first` is the mixed G at t = 0+."""
    both = np.concatenate([first[None], integral[1:]])
    part = -1j * branch.real_integral(both[None], factor[None])[0].swapaxes(1, 2)
    part[:, :, 0] = -1j * np.einsum("l,talb->tab", basis.evenly[0], both) @ adjoint(kick)
    return hermitian(as_matrix(part), len(kick))


class TwoTimePath:
    """G at some `points`, on a mesh that takes every `stride`-th time.

    Attributes
    ----------
    largest : the largest entry of R so far. Beyond 1, the grid is too coarse for its self-energy.
    """

    def __init__(
        self, system: System, solved: Solved, dt: float, stride: int, points: np.ndarray
    ) -> None:
        self._system, self._solved, self._dt, self._stride = system, solved, dt, stride
        self._size, self._off_grid = system.orbitals, OffGrid(system, points)
        self._interpolate, self.largest = Interpolation(system, points), 0.0
        self._density = system.kspace.before_kick(solved.first_density)

    def _steps(self, kspace: KSpace, times: np.ndarray) -> np.ndarray:
        """Of h with the start's mean field, as (k, t, n, n). What they miss is interpolated."""
        system = self._system
        field = StartingBands(system, self._density, None, kspace).field
        shares = 0.5 + np.array([-1, 1]) / math.sqrt(12)
        drives = system.fields(self._dt * (times[:, None] - self._stride * shares).clip(0).ravel())[
            0
        ]
        changes = drives.changes()
        firsts = np.unique(changes, return_index=True)[1].tolist()
        h = np.array([kspace.driven(drives, n) + field(drives.potential[n]) for n in firsts])
        levels, states = eigenstates((h[changes[::2]] + h[changes[1::2]]).swapaxes(0, 1) / 2)
        turns = np.exp(-1j * self._dt * self._stride * (levels - system.frame.energy_zero))
        return from_states(states, turns)

    def _halfway(self, steps: np.ndarray) -> np.ndarray:
        """The self-energy acts in the midst of a step, from where these lead to its end."""
        means = (np.eye(self._size) + steps) / 2
        means[0] = np.eye(self._size)
        return np.asarray(means)

    def _kicks(self, kspace: KSpace) -> np.ndarray:
        return np.broadcast_to(kspace.kick, kspace.bare.shape)

    def _uncorrelated_start(self, kspace: KSpace) -> np.ndarray:
        """rho at t = 0+, as far as it is known without a branch."""
        kicks, start = self._kicks(kspace), self._system.kspace.uncorrelated_rule()(kspace.bare)
        return np.asarray(kicks @ start @ adjoint(kicks) * (not self._solved.basis))

    @cached_property
    def _matsubara(self) -> np.ndarray:
        """G^M at the points."""
        basis, grid = self._solved.basis, self._system.kspace
        assert basis is not None
        given = np.array([self._solved.branch(k)[0] for k in range(grid.distinct)])
        smooth = np.linalg.inv(transformed(basis.to_fermionic, given)) + grid.undriven[:, None]
        inverse = np.moveaxis(self._interpolate(np.moveaxis(smooth, 1, 3)), 3, 1)
        return transformed(
            basis.from_fermionic, np.linalg.inv(inverse - self._off_grid.undriven[:, None])
        )

    def _on_the_grid(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """At each k, the smooth parts of L and Q as (n, n, 2, t, t'), and the mixed S."""
        grid, size, basis = self._system.kspace, self._size, self._solved.basis
        starts, kicks = self._uncorrelated_start(grid), self._kicks(grid)
        for k, steps in enumerate(self._steps(grid, times)):
            lesser, greater = map(as_matrix, self._solved.triangle(k, times).astype(SINGLE))
            retarded = np.tril(1j * (greater - lesser), -1) + np.eye(len(lesser), dtype=SINGLE)
            inverse, back = inverted(retarded), np.linalg.inv(self._halfway(steps))
            noise, factor = (
                sandwiched(inverse, hermitian(-1j * lesser, size)),
                np.zeros((1, size, 1, size)),
            )
            if times[0] == 0:
                noise[:size, :size] -= starts[k]
            if times[0] == 0 and basis:
                matsubara, mixed = self._solved.branch(k)
                mixed, branch = (
                    mixed[times[times < len(mixed)]],
                    Branch(basis, FERMION, matsubara[None]),
                )
                known = slice(size * len(mixed))
                integral = (inverse[known, known] @ as_matrix(mixed)).reshape(mixed.shape)
                factor = branch.factor_of(integral[None])[0]
                noise[known, known] -= _thermal_part(
                    branch, basis, factor, branch.over_tau(factor[None])[0], mixed[0], kicks[k]
                )
                factor = on_rows(back[: len(factor)], as_matrix(factor)).reshape(factor.shape)
            parts = (
                on_rows(back, inverse - free_inverse(steps)),
                on_rows(back, on_rows(back, noise).conj().T),
            )
            yield (
                np.array([as_blocks(one, size) for one in parts]).transpose(2, 4, 0, 1, 3),
                factor.transpose(1, 3, 0, 2),
            )

    def _interpolated(self, times: np.ndarray) -> list[np.ndarray]:
        """What `_on_the_grid` gives, at the points."""
        totals: list[np.ndarray] = []
        for number, some in enumerate(
            batched(self._on_the_grid(times), _MOMENTA_AT_ONCE, strict=False)
        ):
            momenta = slice(number * _MOMENTA_AT_ONCE, number * _MOMENTA_AT_ONCE + len(some))
            parts = [self._interpolate(np.array(part), momenta) for part in zip(*some, strict=True)]
            totals = (
                [np.add(x, y, out=x) for x, y in zip(totals, parts, strict=True)]
                if totals
                else parts
            )
        return totals

    def _start_at(self, point: int, factor: np.ndarray, noise: np.ndarray) -> None:
        """Add it to Q, given the mixed S."""
        if not (basis := self._solved.basis):
            return
        branch, kick = (
            Branch(basis, FERMION, self._matsubara[point, None]),
            self._kicks(self._off_grid)[point],
        )
        first, known = np.tensordot(kick, branch.start[0], 1), slice(self._size * len(factor))
        noise[known, known] += _thermal_part(
            branch, basis, factor, branch.over_tau(factor[None])[0], first, kick
        )

    def lag_sums(self, weights: np.ndarray, spans: Spans) -> np.ndarray:
        """As (kind, point, orbital, lag), for these weights on the mesh."""
        size, lags = self._size, spans.overlap + 1 if spans.overlap else spans.end
        sums = np.zeros((2, self._off_grid.distinct, size, lags), complex)
        shared, known = slice(size * spans.overlap), dict[int, np.ndarray]()
        starts = self._uncorrelated_start(self._off_grid)
        for first in spans.firsts:
            mesh = np.arange(first, min(first + spans.times, spans.end))
            smooth, factors = self._interpolated(self._stride * mesh)
            for point, steps in enumerate(self._steps(self._off_grid, self._stride * mesh)):
                onwards = self._halfway(steps)
                inverse, noise = (
                    on_rows(onwards, as_matrix(x)) for x in smooth[point].transpose(2, 3, 0, 4, 1)
                )
                inverse, noise = inverse + free_inverse(steps), on_rows(onwards, noise.conj().T)
                if first:
                    noise[shared, shared] = sandwiched(inverse[shared, shared], known[point])
                else:
                    factor = factors[point].transpose(2, 0, 3, 1)
                    noise[:size, :size] += starts[point]
                    self._start_at(
                        point, np.einsum("tac,tclb->talb", onwards[: len(factor)], factor), noise
                    )
                retarded = inverted(inverse)
                filled = sandwiched(retarded, noise)
                self.largest = max(self.largest, float(np.abs(retarded).max()))
                known[point] = filled[
                    len(filled) - shared.stop :, len(filled) - shared.stop :
                ].copy()
                sums[:, point] += lag_sums(
                    retarded, filled, weights[mesh], lags, spans.overlap * bool(first)
                )
        return sums
