"""Everything that one k-point remembers, and the kernels that advance it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kbesolver.adams import Adams
from kbesolver.contour.continuation import Continuation
from kbesolver.contour.row import Convolution, Workspace
from kbesolver.history.interface import History
from kbesolver.kernels.compiling import Kernel
from kbesolver.kernels.planes import aligned_zeros, from_planes, to_planes
from kbesolver.kernels.threads import in_threads
from kbesolver.memory.forgotten import Forgotten
from kbesolver.methods.two_time import stepping
from kbesolver.methods.two_time.mixed import MixedGreen
from kbesolver.quadrature import PAST
from kbesolver.row import Row
from kbesolver.snapshot import Cut, SavedSolution

_COHERENT = 0.1  # the share of the memory over which such an error adds up; by trial


class Formulas(NamedTuple):
    """The weights that step the k-points of a rank."""

    adams: Adams
    continuation: Continuation


class Corrector(NamedTuple):
    """What the new row of each k of a rank needs besides its history. Each leads with k.

    Attributes
    ----------
    late : from `Continuation.end_correction`.
    fields : from `DensityStepper.recent_fields`.
    implicit : from `Adams.implicit`.
    """

    late: np.ndarray
    fields: np.ndarray
    implicit: np.ndarray


class KPoint:
    """The distinct momentum `index`, which is number `slot` among those of its rank.

    Arguments that lead with k cover all the rank's k. Rows are counted from the horizon.
    """

    def __init__(
        self,
        index: int,
        slot: int,
        formulas: Formulas,
        histories: list[History],
        work: Workspace,
        mixed: MixedGreen | None,
        forgotten: Forgotten,
    ) -> None:
        self.index, self.slot, self._work, self._mixed = index, slot, work, mixed
        self.forgotten = forgotten
        self._early_mixed: dict[str, np.ndarray] = {}  # until the first cut; only exports need it
        self._adams = formulas.adams.matrices[slot]
        self._predictor_points = formulas.adams.predictor_points
        self._continuation = formulas.continuation
        self._predictor_errors = aligned_zeros(work.row_shape)
        self._past = Convolution(histories, work)
        self._row = aligned_zeros(work.row_shape)
        self._known = aligned_zeros(work.row_shape)
        self._rates = aligned_zeros((PAST, *work.row_shape))
        self._sigma = aligned_zeros((PAST, *work.row_shape))

    def begin(self, green: np.ndarray, sigma: np.ndarray, rates: np.ndarray) -> None:
        """Take over the starting square; each argument has the axes (kind, t, t', n, n)."""
        self._sigma[..., :PAST] = to_planes(sigma.swapaxes(0, 1))
        self._rates[..., :PAST] = to_planes(rates.swapaxes(0, 1))
        self._past.begin(green, self._row)

    def _first_error(self, n: int) -> int:
        return self._work.room - n

    def row(self, n: int) -> np.ndarray:
        """Row n as it stands, as planes."""
        return self._row[..., : n + 1]

    def sigma(self, n: int) -> np.ndarray:
        """Row n of S as planes, if that is one of the last PAST rows."""
        return self._sigma[n % PAST, ..., : n + 1]

    def predictor_errors(self, n: int) -> np.ndarray:
        """Row n as it stands, less its prediction before that was mended, as planes."""
        return self._predictor_errors[..., self._first_error(n) : self._work.room]

    def _in_threads(self, kernel: Kernel, n: int, *arguments: Any) -> None:
        in_threads(n * self._work.per_column, kernel, self._work.tile, n, *arguments)

    def _finish_row(self, n: int, rho: np.ndarray) -> None:
        continuation, near = self._continuation.matrices[self.slot], self._past.subdiagonals
        stepping.finish_row(self._work.tile, n, rho[self.slot], continuation, self._row, near)

    def predict(self, n: int, rho: np.ndarray) -> None:
        formulas = self._adams, self._predictor_points
        errors = self._predictor_errors, self._first_error(n)
        self._in_threads(
            stepping.predict, n, *formulas, self._rates, *errors, self._row, self._known
        )
        self._finish_row(n, rho)

    def give_row(self, n: int, green: Row) -> None:
        stepping.give_row(self._work.tile, n, self._row, green.real, self.slot)

    def take_sigma(self, n: int, sigma: Row) -> None:
        stepping.take_sigma(self._work.tile, n, sigma.real, self.slot, self._sigma)

    def integrate_collisions(self, n: int, collisions: np.ndarray) -> None:
        """Write the real-time part of I^<(t, t) into `collisions`, as planes of one time."""
        work, newest = self._work, self._sigma[n % PAST]
        result = collisions[self.slot]
        stepping.collision_integral(work.tile, n, work.weights, newest, self._row, result)

    def integrate_history(self, n: int, corrector: Corrector) -> np.ndarray:
        """I = S * G on row n, as in `Convolution.integrate`."""
        sigma, late = self._sigma[n % PAST], corrector.late[self.slot]
        integral = self._past.integrate(n, sigma, late)
        if self._mixed:
            self._mixed.integrate(self.slot, n, sigma, late, integral)
        return integral

    def correct(self, n: int, integral: np.ndarray, rho: np.ndarray, implicit: np.ndarray) -> None:
        """Solve for row n."""
        given = implicit[self.slot], integral, self._known
        errors = self._predictor_errors, self._first_error(n)
        self._in_threads(stepping.correct, n, *given, self._row, self._rates[n % PAST], *errors)
        self._finish_row(n, rho)

    def recall(self, n: int, row: np.ndarray, rho: np.ndarray, implicit: np.ndarray) -> None:
        """In place of `predict`, take this solved row, given as (kind, t', n, n).

        `implicit` must leave it as it is.
        """
        self._known[..., :n] = self._row[..., :n] = to_planes(row)
        self.correct(n, self._work.integral, rho, implicit)

    def open_column(self, n: int, corrector: Corrector) -> None:
        given = self._work.dt, self._work.weights, corrector.fields[self.slot], self._sigma
        self._in_threads(stepping.open_column, n, *given, self._row, self._rates)

    def add_to_column(self, n: int, rates: np.ndarray) -> None:
        """Complete `open_column` by the `MixedGreen.column_rates`."""
        self._rates[..., n] += rates[self.slot]

    def keep_row(self, n: int, corrector: Corrector) -> None:
        """Open the column of row n, and add that row to the histories and the tail."""
        self.open_column(n, corrector)
        self._past.append(self._row)
        if (tail := self.forgotten.tail).rank:
            late, implicit = corrector.late[self.slot], corrector.implicit[self.slot]
            tail.step(n, self._sigma[n % PAST], late, self._adams, implicit)

    def _move_rows(self, times: int) -> None:
        moved = self._work.moved
        self._row, self._known = moved(self._row, times), moved(self._known, times)
        self._rates, self._sigma = moved(self._rates, times), moved(self._sigma, times)

    def make_room(self, points: int) -> None:
        """Follow the workspace, whose room these `points` had filled."""
        errors = self._predictor_errors[..., 1:points]
        self._predictor_errors = aligned_zeros(self._work.row_shape)
        self.predictor_errors(points - 1)[:] = errors
        self._move_rows(0)
        self._past.make_room()
        self.forgotten.tail.make_room()

    def forget(self, cuts: Sequence[Cut], error: float) -> None:
        """Make the last of the `cuts`, as in `Forgotten.add`. The first takes the mixed G too."""
        count, points = cuts[-1].lines, cuts[-1].row - cuts[-1].first
        columns = self._past.forget(points, count).transpose(1, 2, 0, 3, 4)
        rates = from_planes(self._rates[..., :count]).transpose(0, 3, 1, 2, 4)
        # An error in the past acts through the part of S that is still to come.
        dt, sigma = self._work.dt, np.abs(self.sigma(points - 1)[..., count:])
        influence = np.minimum(
            _COHERENT * points * dt**2 * np.cumsum(sigma.sum(axis=(0, 1, 2, 3))), 1
        )
        mixed = self._mixed.lines(self.slot, points) if self._mixed else None
        self.forgotten.add(cuts, columns, rates, influence, mixed, error)
        if mixed:
            self._early_mixed, self._mixed = {"mixed": mixed[0].copy()}, None
        self._predictor_errors[..., : self._first_error(points - count - 1)] = 0
        self._move_rows(count)

    def _restart_arrays(self) -> dict[str, np.ndarray]:
        """By their names in session files."""
        return {
            "row": self._row,
            "rates": self._rates,
            "sigma": self._sigma,
            "near": self._past.subdiagonals,
        }

    def state(self, points: int, slim: bool) -> dict[str, np.ndarray]:
        """What the next step needs besides G. A `slim` state lacks what `recall` rebuilds."""
        state = self._mixed.state(self.slot, points, slim) if self._mixed else self._early_mixed
        state = state | self.forgotten.tail.state(points)
        if slim:
            return state
        arrays = self._restart_arrays().items()
        state |= {name: from_planes(planes[..., :points]) for name, planes in arrays}
        return state | {"misses": from_planes(self.predictor_errors(points - 1))}

    def load_state(self, state: Mapping[str, Any], points: int) -> None:
        if self._mixed:
            self._mixed.load_state(self.slot, state)
        elif "mixed" in state:
            self._early_mixed = {"mixed": state["mixed"][()]}
        if "rates" in state:
            for name, planes in self._restart_arrays().items():
                planes[..., :points] = to_planes(state[name][()])
            self.predictor_errors(points - 1)[:] = to_planes(state["misses"][()])

    def load_subdiagonals(self, saved: SavedSolution, points: int) -> None:
        self._past.load_subdiagonals(saved, self.index, points)
