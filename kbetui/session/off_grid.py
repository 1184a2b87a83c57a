"""G at any momenta, as far as the spectra need it."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from kbesolver import System
from kbesolver.imaginary import Basis
from kbesolver.methods.interface import STEP_SECONDS
from kbesolver.observables import time_blocks
from kbesolver.offgrid import ansatz, two_time
from kbesolver.offgrid.mesh import felt_range
from kbesolver.offgrid.states import StatesPath
from kbesolver.snapshot import GREATER, LESSER
from kbetui.analysis.spectrum import Spectrum, combine
from kbetui.common.twotime import Grid
from kbetui.common.waiting import announce
from kbetui.common.wording import plural
from kbetui.errors import InputError
from kbetui.extrapolation.view import ExtendedGreen
from kbetui.session.series import SeriesOfRun
from kbetui.storage.propagated import Propagated
from kbetui.storage.states import StoredStates
from kbetui.storage.triangle import StoredTriangle

_SAMPLES_PER_WIDTH = 1.5  # of a probe, that the mesh has at least
_GROWN = 1.05  # of |G^R|, which cannot exceed 1
_ALIVE = 1e-2  # of a lag sum against the first, from which cutting the lags would ring
_FELT = 1e-6  # of the largest weight
_ENTRY_SECONDS, _STATES_AT_ONCE = 2e-6, 1 << 24  # per entry of the states and step; and in RAM


class OffGridGreen(ExtendedGreen, ABC):
    """At these reduced `places`, as (k, direction), for a spectrum under these `weights`.

    Its `grid` has the longest step that resolves G, and its k are the places.

    Attributes
    ----------
    weights : those that were given, on that grid and with their norm.
    warnings : why the `sums` may mislead, once they are known.
    """

    def __init__(
        self, run: SeriesOfRun, system: System, places: np.ndarray, weights: np.ndarray
    ) -> None:
        self._run, self._system, self._places = run, system, places
        width = weights.sum() / weights.max() / math.sqrt(2 * math.pi)
        self._stride = max(min(self._longest_stride(), int(width / _SAMPLES_PER_WIDTH)), 1)
        some, self.warnings = weights[:: self._stride], list[str]()
        self.weights = some * math.sqrt(weights @ weights / (self._stride * some @ some))
        own = {"unfolding": tuple(range(len(places))), "kinds": 2, "mirrored": False}
        self.grid: Grid = replace(run.grid, dt=run.dt * self._stride, **own)  # type: ignore[arg-type]
        self.points, self.has_grown = len(self.weights), False

    def _longest_stride(self) -> int:
        return 1

    @property
    @abstractmethod
    def seconds(self) -> float:
        """About how long the `sums` take; infinite if they are out of reach."""

    @abstractmethod
    def _batch_size(self) -> int: ...

    @abstractmethod
    def _sums_at(self, places: np.ndarray) -> np.ndarray:
        """As (kind, place, orbital, lag)."""

    @cached_property
    def sums(self) -> np.ndarray:
        """The lag sums of each orbital, as (kind, place, orbital, lag)."""
        if self.seconds == math.inf:
            hint = "take photoemission with a narrower probe, or lower spectrum.sigma"
            raise InputError("the GKBA has no spectrum of so long a stretch of time", hint=hint)
        announce(
            f"Solving Dyson's equation at {plural(len(self._places), 'k-point')}", self.seconds
        )
        count = math.ceil(len(self._places) / self._batch_size())
        return np.concatenate(list(map(self._sums_at, np.array_split(self._places, count))), axis=1)

    def _warn(self, text: str) -> None:
        self.warnings += [text] * (text not in self.warnings)

    def _note_growth(self, largest: float) -> None:
        if not largest < _GROWN:
            self.has_grown = True
            self._warn(
                "The grid is too coarse to interpolate its self-energy: G grows between its k."
            )

    def _stored_lag_sums(
        self, kind: int, weights: np.ndarray, orbital: int | None, stored: np.ndarray | None
    ) -> np.ndarray:
        sums = self.sums[kind].sum(axis=1) if orbital is None else self.sums[kind, :, orbital]
        return sums if stored is None else sums[stored]

    def spectral_sums(self, which: Spectrum, orbital: int | None) -> np.ndarray:
        """The lag sums of one spectrum, as (place, lag)."""
        both = [self.lag_sums(kind, self.weights, orbital) for kind in (LESSER, GREATER)]
        return combine(np.array(both), self.grid, which)


class _GridOfRun:
    """The `Solved` of `kbesolver.offgrid.two_time`."""

    def __init__(self, run: SeriesOfRun, solved: StoredTriangle) -> None:
        self._green, self.branch = run.extended, solved.branch
        self.basis: Basis | None = solved.basis
        self.first_density = -1j * solved.extended().between(LESSER, 0, 0)

    def triangle(self, k: int, times: np.ndarray) -> np.ndarray:
        grid, lags = self._green.grid, times - times[0]
        later, earlier = np.tril_indices(len(times))
        turns = np.exp(1j * grid.energy_zero * grid.dt * lags)[:, None, None]
        values = np.zeros((2, *2 * (len(times), grid.orbitals)), np.complex64)
        for kind in LESSER, GREATER:
            lines = self._green.lines(kind, k, times, lags)
            values[kind, later, :, earlier] = (turns * lines)[earlier, later - earlier]
        return values


class _FromTwoTimes(OffGridGreen):
    def _longest_stride(self) -> int:
        return two_time.mesh_stride(self._system, self._run.dt)

    @cached_property
    def _spans(self) -> two_time.Spans:
        return two_time.Spans.of(self.weights, self.grid.orbitals)

    @property
    def seconds(self) -> float:
        return self._spans.seconds(self._system, len(self._places))

    def _batch_size(self) -> int:
        return self._spans.batch(self.grid.orbitals)

    def _sums_at(self, places: np.ndarray) -> np.ndarray:
        run = self._run
        assert isinstance(run.solved, StoredTriangle)
        path = two_time.TwoTimePath(
            self._system, _GridOfRun(run, run.solved), run.dt, self._stride, places
        )
        sums = path.lag_sums(self.weights, self._spans)
        self._note_growth(path.largest)
        return sums

    @cached_property
    def sums(self) -> np.ndarray:
        """Lags beyond the spans' overlap are lost, so what lives that long is faded out."""
        sums = super().sums
        if not self._spans.overlap or np.abs(sums[..., -1]).max() < _ALIVE * np.abs(sums).max():
            return sums
        x, longest = np.linspace(0, 1, sums.shape[-1]), self._spans.overlap * self.grid.dt
        self._warn(
            f"Off the grid, G is faded out by the lag {longest:.3g}, which widens sharp lines."
        )
        return np.asarray(sums * ((1 - x) * np.cos(np.pi * x) + np.sin(np.pi * x) / np.pi))


class _FromStates(OffGridGreen):
    @property
    def _solved(self) -> StoredStates:
        assert isinstance(self._run.solved, StoredStates)
        return self._run.solved

    @cached_property
    def _felt(self) -> range:
        return felt_range(self.weights, _FELT)

    def _in_cells(self, times: np.ndarray) -> np.ndarray:
        run, mean_field = self._run, self._system.kspace.mean_field
        if len(mean_field.cells) == 1:
            return run.mean_density[times, None]
        density = run.extended.density_on(times)
        blocks = time_blocks(len(times), self._system.kspace.bare.size)
        return np.concatenate([mean_field.in_cells(density[some]) for some in blocks])

    def _path(self, places: np.ndarray) -> StatesPath:
        run, modes = self._run, self._system.modes
        shifts = run.observable("displacement").values if modes else np.zeros((run.points, 0))
        return StatesPath(self._system, self._solved.start, run.dt, places, self._in_cells, shifts)

    @property
    def seconds(self) -> float:
        system = self._system
        reads_all = len(system.kspace.mean_field.cells) > 1 or self._run.report
        entries = system.orbitals**2 * (
            len(self._places) + system.kspace.distinct * bool(reads_all)
        )
        return self._felt.stop * (STEP_SECONDS + _ENTRY_SECONDS * entries)

    def _batch_size(self) -> int:
        return max(_STATES_AT_ONCE // (len(self._felt) * self.grid.orbitals**2), 1)

    def _sums_at(self, places: np.ndarray) -> np.ndarray:
        path, felt = self._path(places), self._felt
        following = islice(path.following(0, path.first_state(), felt.stop), felt.start, None)
        states, filled, _ = (np.array(part).swapaxes(0, 1) for part in zip(*following, strict=True))
        green = Propagated.of(states, filled if self._system.dissipates else filled[:, 0])
        weights, orbitals = self.weights[felt.start : felt.stop], range(self.grid.orbitals)
        sums = [[green.lag_sums(kind, weights, a) for a in orbitals] for kind in (LESSER, GREATER)]
        return np.swapaxes(sums, 1, 2)


class _FromAnsatz(_FromStates):
    def _longest_stride(self) -> int:
        return ansatz.mesh_stride(self._system, self._run.dt)

    @cached_property
    def _span(self) -> ansatz.Span:
        handover = self._solved.handover and self._solved.handover * self._run.dt
        return ansatz.Span.of(self._system, self.weights, self.grid.dt, handover)

    @property
    def seconds(self) -> float:
        return self._span.seconds(self._system, len(self._places))

    def _batch_size(self) -> int:
        return self._span.batch(self.grid.orbitals)

    def _sums_at(self, places: np.ndarray) -> np.ndarray:
        solved = self._solved
        grid = solved.start, solved.whole.read, solved.handover
        path = ansatz.AnsatzPath(
            self._system, *grid, self._path(places), self._run.dt, self._stride
        )
        sums = path.lag_sums(self.weights, self._span)
        self._note_growth(path.largest)
        return sums


def off_grid(
    run: SeriesOfRun, system: System, places: np.ndarray, weights: np.ndarray
) -> OffGridGreen:
    """By the way that suits the run's method. Nothing is worked out until it is asked for."""
    if system.gkba:
        return _FromAnsatz(run, system, places, weights)
    return (_FromStates if run.solved.holds == "states" else _FromTwoTimes)(
        run, system, places, weights
    )
