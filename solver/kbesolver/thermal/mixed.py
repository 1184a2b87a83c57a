"""The mixed Green's function, which carries the equilibrium's correlations into real time.

    i d/dt G(t, -i tau) = h G + int_0^t S^R(t, s) G(s, -i tau) ds
                              + int_0^beta S(t, -i tau') G^M(tau' - tau) dtau'

Both I^< and I^> gain -i int_0^beta S(t, -i tau) G(-i tau, t') dtau.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from kbesolver.adams import CORRECTOR, PHASE, PREDICTOR
from kbesolver.quadrature import PAST
from kbesolver.selfenergy.evaluation import chunked, unchunked
from kbesolver.thermal.branch import Branch, as_components, through_real_times


class MixedGreen:
    """For the k of this rank, stepped with the same formulas as the real-time rows."""

    def __init__(self, branch: Branch, adams: np.ndarray, capacity: int) -> None:
        self._branch, (count, size, self._nodes, _) = branch, branch.start.shape
        self.values = np.zeros((count, capacity, size, self._nodes, size), complex)
        self._rates, self._sigma = np.zeros((2, count, PAST, size, self._nodes, size), complex)
        formulas = adams[:, [PREDICTOR, CORRECTOR]]
        formulas[:, :, 0] = adams[:, None, PHASE, 0]
        self._formulas = formulas.swapaxes(2, 3).reshape(count, 2, size, (PAST + 1) * size)

    def begin(self, values: np.ndarray, sigma: np.ndarray, rates: np.ndarray) -> None:
        self.values[:, :PAST], self._sigma[:], self._rates[:] = values, sigma, rates

    def _times(self, matrices: np.ndarray, row: np.ndarray) -> np.ndarray:
        return np.asarray(np.einsum("kac,kclb->kalb", matrices, row))

    def predict(self, n: int, outgoing: np.ndarray) -> None:
        """Writes the prediction into the imaginary chunks of the exchange."""
        count, _, size, nodes, _ = self.values.shape
        past = np.concatenate(
            [self.values[:, n - 1 : n], self._rates[:, (n - 1 - np.arange(PAST)) % PAST]], axis=1
        )
        both = self._formulas @ past.reshape(count, 1, (PAST + 1) * size, nodes * size)
        self.values[:, n], self._known = both.reshape(count, 2, size, nodes, size).swapaxes(0, 1)
        outgoing[:] = chunked(as_components(self.values[:, n].swapaxes(1, 2)))

    def receive_sigma(self, n: int, incoming: np.ndarray) -> np.ndarray:
        """Returns what I(t, t') gains on row n, as (k, t', n, n)."""
        self._sigma[:, n % PAST] = unchunked(incoming)[:, 0, : self._nodes].swapaxes(1, 2)
        return self._branch.into_real(self._sigma[:, n % PAST, None], self.values[:, : n + 1])[:, 0]

    def correct(
        self, n: int, real: np.ndarray, weights: np.ndarray, implicit: np.ndarray
    ) -> np.ndarray:
        """`real` are the other chunks of S. Returns what I gains in column n, by ring row."""
        retarded = unchunked(real[:, :, 1:] - real[:, :, :1])[:, :, :n] * weights[:n, None, None]
        rest = through_real_times(retarded.swapaxes(2, 3), self.values[:, :n])
        rest = (rest + self._branch.into_mixed(self._sigma[:, n % PAST, None]))[:, 0]
        row = self._times(implicit[:, 0], self._known) + self._times(implicit[:, 1], rest)
        self.values[:, n], self._rates[:, n % PAST] = (
            row,
            -1j * (self._times(implicit[:, 2], row) + rest),
        )
        return self._branch.into_real(self._sigma, self.values[:, n : n + 1])[:, :, 0]

    def state(self, slot: int, points: int) -> dict[str, np.ndarray]:
        return {
            "mixed": self.values[slot, :points],
            "mixed_rates": self._rates[slot],
            "mixed_sigma": self._sigma[slot],
        }

    def load_state(self, slot: int, state: Mapping[str, np.ndarray], points: int) -> None:
        for name, array in self.state(slot, points).items():
            array[...] = state[name]
