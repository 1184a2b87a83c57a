"""The rows of a Green's function at one rank's momenta, and all that they remember."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kbesolver.adams import INSTANT, ON_KNOWN, Adams
from kbesolver.contour.branch import Branch
from kbesolver.contour.continuation import Continuation, around_the_diagonal
from kbesolver.contour.row import Convolution, Workspace
from kbesolver.contour.square import Square
from kbesolver.history.remote import share_out
from kbesolver.history.store import HistoryStore
from kbesolver.kernels.compiling import Kernel
from kbesolver.kernels.planes import aligned_zeros, from_planes, to_planes
from kbesolver.kernels.threads import in_threads
from kbesolver.memory.forgotten import Forgotten
from kbesolver.methods.two_time import stepping
from kbesolver.methods.two_time.mixed import MixedGreen
from kbesolver.methods.two_time.stability import Orders
from kbesolver.parallel import Communicator, own_share
from kbesolver.quadrature import PAST
from kbesolver.row import Row
from kbesolver.snapshot import GREATER, Cut, SavedSolution

_COHERENT = 0.1  # the share of the memory over which such an error adds up; by trial


class Corrector(NamedTuple):
    """What the new rows need besides their histories.

    Attributes
    ----------
    late : from `Continuation.end_correction`.
    fields : from `DensityStepper.recent_fields`.
    implicit : from `Adams.implicit`.
    """

    late: np.ndarray
    fields: np.ndarray
    implicit: np.ndarray


class Rows:
    """G at this rank's `own` momenta, of those whose `static` h is given as (k, n, n).

    Arrays lead with the own momenta, each of which has a `slot`. Rows count from the horizon.

    Attributes
    ----------
    forgotten : what each slot keeps of its forgotten lines. If it is left empty, they are dropped.
    """

    def __init__(
        self,
        static: np.ndarray,
        work: Workspace,
        store: HistoryStore,
        orders: Orders,
        comm: Communicator,
    ) -> None:
        self.own, self.work, self.store = own_share(len(static), comm), work, store
        self._static, self._orders = static[self.own], orders
        self._adams = Adams(self._static, work.dt, orders.predictor - 1)
        self.continuation = Continuation(self._static, work.dt, orders.continuation)
        histories, self._keeper = share_out(store, len(static), work.row_shape[0], comm)
        self._past = Convolution(histories, work)
        self.forgotten: list[Forgotten] = []
        self._mixed: MixedGreen | None = None
        self._early_mixed: dict[int, np.ndarray] = {}  # until the first cut; only exports need it
        self._rows, self._known, self._integrals, self._errors = (self._blank() for _ in range(4))
        self._rates, self._sigma = self._blank(PAST), self._blank(PAST)

    def _blank(self, *ring: int) -> np.ndarray:
        return aligned_zeros((len(self.own), *ring, *self.work.row_shape))

    def add_branch(self, branch: Branch) -> None:
        """The imaginary one, at the own momenta."""
        adams = Adams(self._static, self.work.dt, self._orders.predictor)
        self._mixed = MixedGreen(branch, adams, self.work)

    def begin(self, green: Square, sigma: Square, rates: Square) -> None:
        """Take over the starting square."""
        if self._mixed:
            self._mixed.begin(green.mixed, sigma.mixed, rates.mixed)
        self._sigma[..., :PAST] = to_planes(sigma.real.swapaxes(1, 2))
        self._rates[..., :PAST] = to_planes(rates.real.swapaxes(1, 2))
        self._past.begin(green.real, self._rows)
        if self._keeper:
            for _ in range(PAST):
                self._keeper.append(self.work.vectors[GREATER])

    def _first_error(self, n: int) -> int:
        return self.work.room - n

    def green(self, n: int) -> np.ndarray:
        """Row n as it stands, as planes."""
        return self._rows[..., : n + 1]

    def sigma(self, n: int) -> np.ndarray:
        """Row n of S as planes, if that is one of the last PAST rows."""
        return self._sigma[:, n % PAST, ..., : n + 1]

    def predictor_errors(self, n: int) -> np.ndarray:
        """Row n as it stands, less its prediction before that was mended, as planes."""
        return self._errors[..., self._first_error(n) : self.work.room]

    def _in_threads(self, kernel: Kernel, n: int, *arguments: Any) -> None:
        work = self.work
        in_threads(n * len(self.own) * work.per_column, kernel, work.tile, n, *arguments)

    def _finish(self, n: int, rho: np.ndarray) -> None:
        given = self.work.pauli, rho, self.continuation.matrices
        stepping.finish_rows(self.work.tile, n, *given, self._rows, self._past.subdiagonals)

    def predict(self, n: int, rho: np.ndarray) -> None:
        formulas = self._adams.matrices, self._adams.predictor_points
        errors, written = (self._errors, self._first_error(n)), (self._rows, self._known)
        self._in_threads(stepping.predict, n, *formulas, self._rates, *errors, *written)
        self._finish(n, rho)
        if self._mixed:
            self._mixed.predict(n)

    def give_row(self, n: int, green: Row) -> None:
        stepping.give_rows(self.work.tile, n, self._rows, green.real)
        if self._mixed:
            self._mixed.give_row(green)

    def take_sigma(self, n: int, sigma: Row) -> None:
        stepping.take_sigma(self.work.tile, n, sigma.real, self._sigma)
        if self._mixed:
            self._mixed.take_sigma(n, sigma)

    def collisions(self, n: int) -> np.ndarray:
        """I^<(t, t) as (k, n, n)."""
        work, planes = self.work, np.zeros((*self._static.shape, 2, 1))
        stepping.collision_integrals(work.tile, n, work.weights, self._sigma, self._rows, planes)
        real = planes[..., 0].view(complex)[..., 0]
        return np.asarray(real + self._mixed.collisions if self._mixed else real)

    def corrector(self, n: int, sigma: Row, fields: np.ndarray) -> Corrector:
        late = self.continuation.end_correction(around_the_diagonal(sigma, n))
        return Corrector(late, fields, self._adams.implicit(fields[:, n % PAST] + late[:, 0]))

    def integrate(self, n: int, corrector: Corrector) -> None:
        """I = S * G on row n. Without this, it is zero."""
        for slot, late in enumerate(corrector.late):
            self._past.integrate(slot, n, self._sigma[slot, n % PAST], late, self._integrals[slot])
        if self._keeper:
            self._keeper.multiply(self.work.vectors[GREATER])
        if self._mixed:
            self._mixed.integrate(n, self._sigma, corrector.late, self._integrals)

    def _solve(self, n: int, implicit: np.ndarray, rho: np.ndarray) -> None:
        given = implicit, self._integrals, self._known
        errors = self._errors, self._first_error(n)
        self._in_threads(stepping.correct, n, *given, self._rows, self._rates, *errors)
        self._finish(n, rho)

    def correct(self, n: int, corrector: Corrector, rho: np.ndarray) -> None:
        """Solve for row n."""
        self._solve(n, corrector.implicit, rho)
        if self._mixed:
            self._mixed.correct(n, corrector.implicit)

    def open_columns(self, n: int, corrector: Corrector) -> None:
        work = self.work
        given = work.dt, work.pauli, work.weights, corrector.fields, self._sigma
        self._in_threads(stepping.open_columns, n, *given, self._rows, self._rates)
        if self._mixed:
            self._rates[..., n] += self._mixed.column_rates

    def keep(self, n: int, corrector: Corrector) -> None:
        """Open the columns of row n, and add that row to the histories and the tails."""
        self.open_columns(n, corrector)
        self._past.append(self._rows)
        if self._keeper:
            self._keeper.append(self.work.vectors[GREATER])
        for slot, forgotten in enumerate(self.forgotten):
            if forgotten.tail.rank:
                given = self._sigma[slot, n % PAST], corrector.late[slot]
                forgotten.tail.step(n, *given, self._adams.matrices[slot], corrector.implicit[slot])

    def _move(self, times: int) -> None:
        moved = self.work.moved
        self._rows, self._known = moved(self._rows, times), moved(self._known, times)
        self._rates, self._sigma = moved(self._rates, times), moved(self._sigma, times)

    def make_room(self, room: int) -> None:
        """For so many times, where there has been room for fewer."""
        errors = self._errors[..., : self.work.room]
        self.work.make_room(room)
        self.store.make_room(room)
        self._errors, self._integrals = self._blank(), self._blank()
        self._errors[..., room - errors.shape[-1] : room] = errors
        self._move(0)
        self._past.make_room()
        for forgotten in self.forgotten:
            forgotten.tail.make_room()
        if self._mixed:
            self._mixed.make_room()

    def forget(self, cuts: Sequence[Cut], error: float) -> None:
        """Make the last of the `cuts`, as in `Forgotten.add`. The first takes the mixed G too."""
        count, points = cuts[-1].lines, cuts[-1].row - cuts[-1].first

        def keep_lines(slot: int, columns: np.ndarray) -> None:
            rates = from_planes(self._rates[slot, ..., :count]).transpose(0, 3, 1, 2, 4)
            # An error in the past acts through the part of S that is still to come.
            sigma = np.abs(self.sigma(points - 1)[slot, ..., count:]).sum(axis=(0, 1, 2, 3))
            influence = np.minimum(_COHERENT * points * self.work.dt**2 * np.cumsum(sigma), 1)
            mixed = self._mixed.lines(slot, points) if self._mixed else None
            self.forgotten[slot].add(cuts, columns, rates, influence, mixed, error)
            if mixed:
                self._early_mixed[slot] = mixed[0].copy()

        self._past.forget(points, count, keep_lines if self.forgotten else None)
        if self._keeper:
            size = self.work.row_shape[1]
            self._keeper.forget(np.zeros((points, size, count, size), complex))
        self._errors[..., : self._first_error(points - count - 1)] = 0
        self._mixed = None
        self._move(count)

    def _restart_planes(self, slot: int, points: int) -> dict[str, np.ndarray]:
        """By their names in session files."""
        arrays = self._rows, self._rates, self._sigma, self._past.subdiagonals
        named = zip(("row", "rates", "sigma", "near"), arrays, strict=True)
        planes = {name: array[slot, ..., :points] for name, array in named}
        return planes | {"misses": self.predictor_errors(points - 1)[slot]}

    def restart_arrays(
        self, points: int, slim: bool
    ) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
        """For each k, what the next step needs besides G. If `slim`, less what `recall` gives."""
        for slot, k in enumerate(self.own):
            state = self._mixed.state(slot, points, slim) if self._mixed else {}
            state |= {"mixed": self._early_mixed[slot]} if slot in self._early_mixed else {}
            state |= self.forgotten[slot].tail.state(points) if self.forgotten else {}
            planes = {} if slim else self._restart_planes(slot, points)
            yield k, state | {name: from_planes(values) for name, values in planes.items()}

    def _load_state(self, slot: int, state: Mapping[str, Any], points: int) -> None:
        if self._mixed:
            self._mixed.load_state(slot, state)
        elif "mixed" in state:
            self._early_mixed[slot] = state["mixed"][()]
        for name, planes in self._restart_planes(slot, points).items() if "rates" in state else ():
            planes[:] = to_planes(state[name][()])

    def restore(self, saved: SavedSolution, horizon: int, points: int) -> bool:
        """Load so many rows from the `horizon` on. True if their state was slim."""
        slim = False
        for slot, k in enumerate(self.own):
            self._load_state(slot, state := saved.restart(k), points)
            if slim := "rates" not in state:
                self._past.load_subdiagonals(slot, saved, k, points)
            if horizon and self.forgotten:
                self.forgotten[slot].load(saved.forgotten(k), state)
        self.store.load(saved, horizon, points)
        return slim

    def unchanging(self, implicit: np.ndarray) -> np.ndarray:
        """Like these matrices of a corrector, but they leave the row that was recalled as it is."""
        result = implicit.copy()
        result[:, :INSTANT] = 0
        result[:, ON_KNOWN] = np.eye(implicit.shape[-1])
        return result

    def recall(self, n: int, saved: SavedSolution, rho: np.ndarray) -> None:
        """In place of `predict`, take the row that is saved."""
        time, kinds = saved.horizon + n, range(self.work.row_shape[0])
        for slot, k in enumerate(self.own):
            row = np.array([saved.channel(x, k).row(time, saved.horizon, time) for x in kinds])
            self._known[slot, ..., :n] = self._rows[slot, ..., :n] = to_planes(row)
        self._solve(n, self.unchanging(np.zeros((len(rho), 3, *rho.shape[1:]), complex)), rho)
        if self._mixed:
            self._mixed.recall(n)
