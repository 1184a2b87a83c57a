"""The mixed Green's function, which carries the equilibrium's correlations into real time.

    i d/dt G(t, -i tau) = h G + int_0^t S^R(t, s) G(s, -i tau) ds
                              + int_0^beta S(t, -i tau') G^M(tau' - tau) dtau'

Both I^< and I^> gain -i int_0^beta S(t, -i tau) G(-i tau, t') dtau.
"""

from collections.abc import Mapping

import numpy as np

from kbesolver.adams import CORRECTOR, INSTANT, ON_INTEGRAL, ON_KNOWN, PHASE, PREDICTOR, Adams
from kbesolver.contour.branch import Branch, as_kinds, from_left, with_room
from kbesolver.contour.continuation import weighted_past
from kbesolver.kernels.planes import to_planes
from kbesolver.quadrature import PAST
from kbesolver.row import Row


class MixedGreen:
    """For the k of this rank, stepped with the same formulas as the real-time rows.

    Attributes
    ----------
    values : G(t, -i tau) as (k, t, a, tau, b).
    in_row, in_row_planes : after `take_sigma`, what I(t, t') gains on the new row, as
        (k, t', n, n) and as planes.
    column_rates : after `correct`, what the rates gain in the new column, as
        (k, row of the ring, 1, n, n, part).
    """

    def __init__(self, branch: Branch, adams: Adams, room: int) -> None:
        self._branch = branch
        count, size, nodes, _ = branch.start.shape
        self.values = np.zeros((count, room, size, nodes, size), complex)
        self._rates, self._sigma = np.zeros((2, count, PAST, size, nodes, size), complex)
        # Both formulas as one matrix, which acts on the last value and the PAST rates.
        formulas = adams.matrices[:, [PREDICTOR, CORRECTOR]]
        formulas[:, :, 0] = adams.matrices[:, None, PHASE, 0]
        self._formulas = formulas.swapaxes(2, 3).reshape(count, 2, size, (PAST + 1) * size)

    def begin(self, values: np.ndarray, sigma: np.ndarray, rates: np.ndarray) -> None:
        """Take over the starting square."""
        self.values[:, :PAST] = values
        self._sigma[:] = sigma
        self._rates[:] = rates

    def make_room(self, room: int) -> None:
        self.values = with_room(self.values, room)

    def lines(self, slot: int, points: int) -> tuple[np.ndarray, np.ndarray]:
        """The values at one k, and the ring of their rates."""
        return self.values[slot, :points], self._rates[slot]

    def predict(self, n: int) -> None:
        count, _, size, nodes, _ = self.values.shape
        newest_first = (n - 1 - np.arange(PAST)) % PAST
        past = np.concatenate([self.values[:, n - 1 : n], self._rates[:, newest_first]], axis=1)
        both = self._formulas @ past.reshape(count, 1, (PAST + 1) * size, nodes * size)
        self.values[:, n], self._known = both.reshape(count, 2, size, nodes, size).swapaxes(0, 1)

    def give_row(self, n: int, green: Row) -> None:
        green.set_mixed(as_kinds(self.values[:, n].swapaxes(1, 2)))

    def take_sigma(self, n: int, sigma: Row) -> None:
        self._sigma[:, n % PAST] = sigma.mixed()
        newest = self._sigma[:, n % PAST, None]
        self.in_row = self._branch.real_integral(newest, self.values[:, : n + 1])[:, 0]
        self.in_row_planes = to_planes(self.in_row)

    def correct(
        self, n: int, sigma: Row, weights: np.ndarray, late: np.ndarray, implicit: np.ndarray
    ) -> None:
        """`weights` and `late` are as in `weighted_past`; `implicit` is from `Adams.implicit`."""
        retarded = weighted_past(sigma.retarded(0, n), weights, late)
        newest = self._sigma[:, n % PAST, None]
        integral = self._branch.mixed_integral(retarded[:, None], newest, self.values[:, :n])[:, 0]
        row = from_left(implicit[:, ON_KNOWN], self._known)
        row += from_left(implicit[:, ON_INTEGRAL], integral)
        self.values[:, n] = row
        self._rates[:, n % PAST] = -1j * (from_left(implicit[:, INSTANT], row) + integral)
        in_column = self._branch.real_integral(self._sigma, row[:, None])
        self.column_rates = to_planes(-1j * in_column[:, :, None])[..., 0]

    def recall(self, n: int) -> None:
        """In place of `predict`, where row n is solved already."""
        self._known = self.values[:, n]

    def state(self, slot: int, points: int, slim: bool = False) -> dict[str, np.ndarray]:
        if slim:
            return {"mixed": self.values[slot, :points]}
        rings = {"mixed_rates": self._rates[slot], "mixed_sigma": self._sigma[slot]}
        return self.state(slot, points, slim=True) | rings

    def load_state(self, slot: int, state: Mapping[str, np.ndarray], points: int) -> None:
        for name, array in self.state(slot, points, "mixed_rates" not in state).items():
            array[...] = state[name]
