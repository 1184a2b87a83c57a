"""Dynamic phonons, by their equations of motion. With I = Pi * D, for each mode:

    d/dt D_XX(t, t') = W D_PX,      d/dt D_PX(t, t') = -W D_XX - I

Dyson's equation has the same solution, but its D0 never fades, so its memory could not be cut.
The *waves* D_XX + i D_PX and D_XX - i D_PX turn with W and -W, which the steps take exactly.
"""

from collections.abc import Mapping

import numpy as np

from kbesolver.adams import CORRECTOR, PREDICTOR, adams_weights, explicit_parts
from kbesolver.contour.continuation import weighted_past
from kbesolver.contour.row import Workspace
from kbesolver.contour.sums import WHOLE
from kbesolver.history.store import HistoryStore
from kbesolver.kernels.compiling import kernel
from kbesolver.kernels.planes import LANES, aligned_zeros, chunks_for
from kbesolver.kernels.threads import ALONE
from kbesolver.methods.two_time import stepping
from kbesolver.methods.two_time.convolved import Convolved
from kbesolver.methods.two_time.equilibrium import Equilibrium
from kbesolver.methods.two_time.stability import Orders
from kbesolver.methods.two_time.starting_phonons import PhononSquare, moment_rates, moments_of
from kbesolver.model import DivergenceError, System
from kbesolver.quadrature import HALF_STENCIL, PAST, STENCIL, extrapolation
from kbesolver.snapshot import GREATER, LESSER

_AHEAD = extrapolation(STENCIL)
_SIGNS = np.array([1, -1])[:, None, None]
_QUANTA, _SQUEEZING, _SHIFT = range(3)  # the moments: <X^2 + P^2> / 2, <b b> and <X + i P>
_RUNAWAY = 1e8  # quanta


@kernel
def _collide(
    n: int, weights: np.ndarray, source: np.ndarray, waves: np.ndarray, sums: np.ndarray
) -> None:
    """Add the real-time part of (Pi * D)^<(t, t) for both waves, at one mode."""
    for sign, kind in np.ndindex(2, 2):
        wave, other, total = waves[sign, kind], source[1 - kind], 0j
        for s in range(n + 1):
            total += weights[s] * other[s] * wave[s].conjugate()
        for ahead, back in np.ndindex(HALF_STENCIL, STENCIL):
            s = n + 1 + ahead
            total += weights[s] * other[s] * _AHEAD[ahead, back] * wave[n - back].conjugate()
        sums[sign] += total if kind == GREATER else -total


def _as_complex(planes: np.ndarray) -> np.ndarray:
    return np.asarray(planes[..., 0, 0, 0, :] + 1j * planes[..., 0, 0, 1, :])


def _set_planes(planes: np.ndarray, values: np.ndarray) -> None:
    count = values.shape[-1]
    planes[..., 0, 0, 0, :count], planes[..., 0, 0, 1, :count] = values.real, values.imag


class Phonons(Convolved):
    """Every rank steps all modes, which need only the local G. C is D_XX.

    A row's columns are the imaginary times, as `Row` has them, and then the real ones.

    Attributes
    ----------
    measured : after a `step`, the `PHONON_COLUMNS` of each mode.
    """

    name = "phonons"

    def __init__(
        self,
        system: System,
        work: Workspace,
        store: HistoryStore,
        rank: int,
        equilibrium: Equilibrium | None,
        orders: Orders,
    ) -> None:
        self._modes, self._rank, count = system.modes, rank, len(system.modes)
        basis = equilibrium.basis if equilibrium else None
        matsubara = equilibrium.phonons[..., :1, :1] if equilibrium else None
        super().__init__(range(count), work, store, orders.continuation, basis, matsubara)
        self.unfolding, self._nodes = np.arange(count), basis.size if basis else 0
        turning = self._modes.frequencies[:, None]
        self._wave_weights = adams_weights(turning * [1, -1], work.dt, orders.predictor)
        self._wave_weights[:, 1, [PREDICTOR, CORRECTOR]] *= -1  # that wave's rate is +i I
        self._moment_weights = adams_weights(turning * [0, 2, 1], work.dt, orders.predictor)
        self._moments, self._new_moments = np.zeros((2, count, 3), complex)
        self._moment_rates = np.zeros((count, PAST, 3), complex)
        self._mixed_source = np.zeros((count, PAST, 1, self._nodes, 1), complex)
        self._source = aligned_zeros((count, PAST, *work.row_shape))
        self._waves = np.zeros((count, 2, 2, self._first + work.room), complex)
        self._rates = np.zeros((count, PAST, 2, self._first + work.room), complex)  # -i I
        self._column = aligned_zeros((count, PAST, *work.row_shape))
        self._no_field = np.zeros((count, PAST, 1, 1), complex)

    @property
    def saves(self) -> bool:
        return self._rank == 0

    @property
    def _first(self) -> int:
        """The column of the first real time."""
        return LANES * chunks_for(self._nodes)

    def _move(self, columns: int, times: int) -> None:
        """Drop the first `columns`, of which so many are real `times`, and fit the room."""
        width = self._first + self._work.room
        for name in ("_waves", "_rates"):
            kept = getattr(self, name)[..., columns:]
            moved = np.zeros((*kept.shape[:-1], width), complex)
            moved[..., : kept.shape[-1]] = kept[..., :width]
            setattr(self, name, moved)
        self._source = self._work.moved(self._source, times)
        self._column = aligned_zeros(self._source.shape)

    def set_horizon(self, horizon: int) -> None:
        first, lines = self._first, horizon - self._horizon
        super().set_horizon(horizon)
        if horizon:
            self._nodes, self._mixed_source = 0, self._mixed_source[:, :, :, :0]
            self._move(first + lines, lines)

    def make_room(self, room: int) -> None:
        self._work.make_room(room)
        super().make_room(room)
        self._move(0, 0)

    def begin(self, square: PhononSquare) -> None:
        """Take over the starting square."""
        first, nodes, green, integral = self._first, self._nodes, square.green, square.integral
        self._mixed[:, :PAST] = green.mixed[:, :, :1, :, :1]
        self._mixed_source[:] = square.source.mixed[:, :, :1, :, :1]
        _set_planes(self._source, square.source.real[..., 0, 0].swapaxes(1, 2))
        real, mixed = green.real[:, None, :, -1, :, :, 0], green.mixed[:, None, None, -1, :, :, 0]
        self._waves[..., first : first + PAST] = real[..., 0] + 1j * _SIGNS * real[..., 1]
        self._waves[..., :nodes] = mixed[..., 0, :] + 1j * _SIGNS * mixed[..., 1, :]
        self._rates[..., first : first + PAST] = -1j * integral.real[..., 0, 0].swapaxes(1, 2)
        self._rates[..., :nodes] = -1j * integral.mixed[:, :, None, 0, :, 0]
        self._moments[:], self._moment_rates[:] = square.moments[:, -1], square.moment_rates
        self._past.begin(green.real[..., :1, :1], self._rows)

    def displace(self, n: int, forces: np.ndarray) -> np.ndarray:
        """<X> at row n, where the electrons exert these `forces`. Call it after `step`."""
        self._new_rates[:, _SHIFT] = 1j * forces
        newest = self._moment_weights[:, :, CORRECTOR, 0]
        self._new_moments = self._known + newest * self._new_rates
        return np.asarray(self._new_moments[:, _SHIFT].real)

    def _set_row(self, n: int, waves: np.ndarray, moments: np.ndarray) -> None:
        """Complete the `waves` by their diagonal, and make them row n."""
        first, squeezing = self._first, moments[:, _SQUEEZING, None, None]
        variance = moments[:, _QUANTA, None, None].real + squeezing.real
        mixed_moment = -1j * squeezing.imag + np.array([0.5, -0.5])  # D_PX^< and D_PX^>
        waves[..., -1] = -1j * variance + 1j * _SIGNS[..., 0] * mixed_moment
        values = (waves[:, 0] + waves[:, 1]) / 2
        self._mixed[:, n, 0, :, 0] = values[:, LESSER, : self._nodes] if self._branch else 0
        _set_planes(self._rows, values[..., first:])
        matrices, near = self.continuation.matrices, self._past.subdiagonals
        stepping.continue_rows(self._work.tile, n, matrices, self._rows, near)

    def _take_source(self, n: int, source: np.ndarray) -> None:
        """Put row n of Pi in the ring, along with column n."""
        real = source[..., self._first :][..., : n + HALF_STENCIL + 1]
        _set_planes(self._source[:, n % PAST], real)
        earlier = np.arange(n - PAST + 1, n)
        column = np.moveaxis(real[:, :, earlier], 2, 0)
        self._source[:, earlier % PAST, :, 0, 0, 0, n] = -column.real
        self._source[:, earlier % PAST, :, 0, 0, 1, n] = column.imag
        self._mixed_source[:, n % PAST, 0, :, 0] = source[:, LESSER, : self._nodes]

    def _integral(self, n: int, source: np.ndarray, values: np.ndarray) -> np.ndarray:
        """I before the diagonal as (mode, kind, column), where row n of D has these `values`."""
        first, nodes = self._first, self._nodes
        retarded = (source[:, GREATER] - source[:, LESSER])[:, first:, None, None]
        late = self.continuation.end_correction(
            retarded[:, n - HALF_STENCIL : n + HALF_STENCIL + 1]
        )
        integral = late[:, 0] * values
        for mode in self.own:
            planes = self._work.integral
            self._past.integrate(mode, n, self._source[mode, n % PAST], late[mode], planes)
            integral[mode, :, first:] += _as_complex(planes[..., :n])
        if self._branch:
            newest, mixed = self._mixed_source[:, n % PAST, None], self._mixed[:, :n]
            integral[..., first:] += self._branch.real_integral(newest, mixed)[..., 0, 0]
            weighted = weighted_past(retarded[:, :n], self._work.early_weights, late)[:, None]
            integral[..., :nodes] += self._branch.mixed_integral(weighted, newest, mixed)[
                :, 0, ..., 0
            ]
        return np.asarray(integral)

    def _collisions(self, n: int, source: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """(Pi * D_XX)^<(t, t) and (Pi * D_XP)^<(t, t), as (mode, 2)."""
        first, weights = self._first, self._work.weights[WHOLE]
        real = np.ascontiguousarray(source[..., first:]), np.ascontiguousarray(waves[..., first:])
        sums = np.zeros((len(source), 2), complex)
        for mode in self.own:
            _collide(n, weights, real[0][mode], real[1][mode], sums[mode])
        if self._branch:
            newest, mixed = (
                self._mixed_source[:, n % PAST, None],
                waves[:, :, :1, : self._nodes, None],
            )
            sums += self._branch.real_integral(newest, mixed)[:, 0, :, 0, 0]
        return np.asarray(sums @ np.array([[0.5, 0.5j], [0.5, -0.5j]]))

    def step(self, n: int, source: np.ndarray) -> np.ndarray:
        """Row n of D from that of Pi, both as (mode, kind, column). It lasts until `keep_rows`."""
        end = self._first + n
        self._work.set_weights(n)
        self._take_source(n, source)
        last, ring = self._waves[..., : end + 1], self._rates[:, None, ..., : end + 1]
        predicted, waves = explicit_parts(n, self._wave_weights, last, ring)
        ring = self._moment_rates.swapaxes(1, 2)
        moments, self._known = explicit_parts(n, self._moment_weights, self._moments, ring)
        self._set_row(n, predicted, moments)

        rates = -1j * self._integral(n, source, predicted[..., :end].mean(axis=1))
        newest = self._wave_weights[:, :, CORRECTOR, :1, None]
        waves[..., :end] += newest * rates[:, None]
        waves[..., end] = predicted[..., end]
        self._collided = self._collisions(n, source, waves)
        self._new_rates = moment_rates(self._collided)
        self.displace(n, np.zeros(len(source)))
        if not np.abs(self._new_moments).max() < _RUNAWAY:
            time = (self._horizon + n) * self._work.dt
            raise DivergenceError(f"the phonons diverge at t = {time:g}")
        self._set_row(n, waves, self._new_moments)
        self._newest = n, waves, rates

        result = np.zeros_like(source)
        result[..., : self._first] = waves[..., : self._first].mean(axis=1)
        result[..., self._first : end + HALF_STENCIL + 1] = _as_complex(
            self._rows[..., : n + HALF_STENCIL + 1]
        )
        return result

    @property
    def measured(self) -> np.ndarray:
        return moments_of(self._new_moments, self._collided)

    def keep_rows(self) -> None:
        (n, waves, rates), work = self._newest, self._work
        end = self._first + n
        self._waves[..., : end + 1], self._rates[:, n % PAST, :, :end] = waves, rates
        self._moments[:], self._moment_rates[:, n % PAST] = self._new_moments, self._new_rates
        given = work.dt, work.pauli, work.weights, self._no_field, self._source
        stepping.open_columns(work.tile, n, *given, self._rows, self._column, ALONE)
        self._rates[..., end] = _as_complex(self._column[..., n : n + 1])[..., 0]
        if self._branch:
            in_column = self._branch.real_integral(self._mixed_source, self._mixed[:, n : n + 1])
            self._rates[..., end] -= 1j * in_column[..., 0, 0]
        super().keep_rows()

    def _further_state(self, slot: int, points: int) -> Mapping[str, np.ndarray]:
        end = self._first + points
        return {
            "waves": self._waves[slot, ..., :end],
            "rates": self._rates[slot, ..., :end],
            "source": self._source[slot, ..., :points],
            "mixed_source": self._mixed_source[slot],
            "moments": self._moments[slot],
            "moment_rates": self._moment_rates[slot],
        }

    def _load_further_state(self, slot: int, points: int, state: Mapping[str, np.ndarray]) -> None:
        """A file may have more padding after the nodes, from a release with wider vectors."""
        columns = np.r_[: self._first, -points:0]
        padded = {name: state[name][..., columns] for name in ("waves", "rates")}
        super()._load_further_state(slot, points, {**state, **padded})
