"""The earlier times t' that the collision integral needs, and their weights in it.

Each has a *slot*, which holds q W+ and (1 - q) W+. A slot is freed once its weight has vanished.
The slots lie in *chunks*, which the ranks share out, so that each sums some t' at all k.

The integrand has no high frequencies. So away from its ends, every `stride`-th t' is enough, and a
smooth step passes from that sum to the one over all times.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from kbesolver.kernels.planes import aligned_zeros, to_planes
from kbesolver.methods.gkba.collisions import Collisions, Lags
from kbesolver.methods.gkba.layout import EDGE, Layout
from kbesolver.methods.gkba.rows import lanes_of
from kbesolver.model import System
from kbesolver.model.gkba import MEMORY_CUTOFF, has_stationary_past
from kbesolver.parallel import Communicator, summed
from kbesolver.quadrature import CENTRED, END_CORRECTION, HALF_STENCIL, PAST, STARTING
from kbesolver.snapshot import Record, SavedStates
from kbesolver.stacks import adjoint, product

FREE, BEFORE, AFTER = range(3)  # what a slot holds: nothing, the stationary past, or a solved time
_EDGE_WIDTH = 5.6  # steps
_SETTING_IN = np.array(
    [0, *(math.erfc((EDGE / 2 - n) / _EDGE_WIDTH / 2**0.5) / 2 for n in range(1, EDGE)), 1]
)
_SUDDEN = 1e-3  # what a drive does at t = 0+, from which the integrand has an edge there


def _begins_suddenly(system: System, dt: float) -> bool:
    first = [np.abs(one.form.at(np.array([0, dt]))[0]).max() * one.size for one in system.actions]
    kicks = any(drive.waveform.kick for drive in system.drives)
    return kicks or max(first, default=0) > _SUDDEN or not has_stationary_past(system)


def _looked_up(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Zero outside it."""
    return np.asarray(table.take(places, mode="clip") * ((places >= 0) & (places < len(table))))


class Past:
    """Every method is called on all ranks, with the states at all distinct k."""

    def __init__(self, system: System, dt: float, comm: Communicator) -> None:
        assert system.gkba is not None
        self._system, self._dt, self._comm, self._window = system, dt, comm, system.gkba.window
        self._stride, self.real, _, _, self._size = Layout.of(system, dt)
        self._is_sudden, self.collisions = (
            _begins_suddenly(system, dt),
            Collisions(system, self.real),
        )
        self._holds, self._times = np.zeros((2, 0), int)
        self._drives = system.fields_for([0] * len(system.drives))[:0]
        self._chunks: dict[int, np.ndarray] = {}  # as (k, state, kind, orbital, slot), packed
        self._lanes = lanes_of(self.real)

    def _weights(self, n: int, holds: np.ndarray, times: np.ndarray) -> np.ndarray:
        """In the integral up to the time n, in steps. It has two parts while t = 0 is an end."""
        lags, before = n - times, holds == BEFORE
        weights = (lags > 0) + _looked_up(CENTRED, HALF_STENCIL - lags)
        strided = _SETTING_IN.take(lags, mode="clip")
        if self._is_sudden or n < PAST:
            weights -= _looked_up(END_CORRECTION[0], times)
            after = _looked_up(STARTING[n], times) if n < PAST else weights
            weights = np.where(
                before, (times < 0) + _looked_up(CENTRED, HALF_STENCIL + times), after
            )
            strided *= _SETTING_IN.take(np.where(before, -times, times * (n >= PAST)), mode="clip")
        else:
            weights *= ~before | (times < 0)
            strided *= ~before | (times < 0)
        weights += strided * (self._stride * (times % self._stride == 0) - 1)
        return np.asarray(weights * self._window(self._dt * lags) * (holds != FREE))

    def needed_before(self) -> np.ndarray:
        """The times of the stationary past, and a few that continue it beyond t = 0."""
        assert self._system.gkba is not None
        memory = math.ceil(MEMORY_CUTOFF * self._system.gkba.width / self._dt)
        times = np.arange(HALF_STENCIL, -memory - 1, -1)
        weights = self._weights(0, np.full(len(times), BEFORE), times)
        return np.asarray(times[(weights != 0) | (times > -EDGE)])

    def _add_chunk(self) -> None:
        number, size = len(self._holds) // self._size, self._system.orbitals
        self._holds, self._times = (np.pad(x, (0, self._size)) for x in (self._holds, self._times))
        self._drives = self._system.fields_for([0] * len(self._system.drives))[0 * self._times]
        self._note_drives(np.flatnonzero(self._holds))
        if number % self._comm.size == self._comm.rank:
            shape = (
                self._system.kspace.distinct,
                size,
                2,
                size,
                self._size // self._lanes,
                2,
                self._lanes,
            )
            self._chunks[number] = aligned_zeros(shape, self.real)

    def _note_drives(self, slots: np.ndarray) -> None:
        """None acts in the stationary past."""
        drives = self._system.fields(self._dt * self._times[slots])[0] if len(slots) else None
        for name in ("interaction", "phonon", "potential") if drives else ():
            values = getattr(drives, name)
            getattr(self._drives, name)[slots] = (values.T * (self._holds[slots] == AFTER)).T

    def _slot(self, holds: int, time: int) -> int:
        if not len(found := np.flatnonzero((self._times == time) & (self._holds == holds))):
            if self._holds.all():
                self._add_chunk()
            found = np.flatnonzero(self._holds == FREE)[:1]
            self._holds[found], self._times[found] = holds, time
            self._note_drives(found)
        return int(found[0])

    def write(self, holds: int, first: int, states: np.ndarray, occupations: np.ndarray) -> None:
        """W and q as (time, k, n, n), from the time with the index `first` on."""
        back = adjoint(states)
        filled = product(occupations, back)
        for place, both in enumerate(to_planes(np.array([filled, back - filled]).swapaxes(0, 1))):
            number, slot = divmod(self._slot(holds, first + place), self._size)
            if (chunk := self._chunks.get(number)) is not None:
                block, lane = divmod(slot, self._lanes)
                chunk[..., block, :, lane] = both.transpose(4, 1, 0, 2, 3)

    def integral(self, n: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """I W at the time n as (k, n, n), and what `Collisions` has measured."""
        weights, collisions = self._dt * self._weights(n, self._holds, self._times), self.collisions
        now = self._drives[np.array([self._slot(AFTER, n)])]
        total, measured = np.zeros(states.shape, complex), np.zeros(collisions.columns.count)
        for number, chunk in self._chunks.items():
            slots = slice(number * self._size, (number + 1) * self._size)
            if weights[slots].any():
                lags = Lags(
                    self._dt * (n - self._times[slots]), weights[slots], now, self._drives[slots]
                )
                total += collisions.integral(states, chunk, lags, measured)
        if n >= PAST:
            self._holds[(weights == 0) & ((self._holds == BEFORE) | (self._times < n))] = FREE
        measured = summed(measured, self._comm)
        if not collisions.counts_pairs(now):
            measured[collisions.columns.pairs] = np.nan
        return summed(total, self._comm), measured

    @property
    def nbytes(self) -> int:
        return sum(chunk.nbytes for chunk in self._chunks.values())

    def state(self) -> dict[str, np.ndarray]:
        return {"slots": np.array([self._holds, self._times])}

    def records(self) -> Iterator[Record]:
        for number, chunk in self._chunks.items():
            yield Record(
                "propagator/past", chunk[None], {}, (number, len(self._holds) // self._size)
            )

    def load(self, state: Mapping[str, np.ndarray], saved: SavedStates) -> None:
        while len(self._holds) < state["slots"].shape[1]:
            self._add_chunk()
        self._holds[:], self._times[:] = state["slots"]
        self._note_drives(np.flatnonzero(self._holds))
        for chunk, values in zip(
            self._chunks.values(), saved.rows("past", self._chunks), strict=True
        ):
            chunk[:] = values
