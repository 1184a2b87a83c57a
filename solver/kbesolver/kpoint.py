"""Everything that one k-point remembers, and the order of the kernels that advance it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kbesolver import stepping
from kbesolver.history.dense import DenseHistory
from kbesolver.kernels.compiling import aligned_zeros, from_planes, padded, to_planes
from kbesolver.quadrature import PAST, STENCIL


class Workspace:
    """Scratch that the k-points of a rank take turns with, so that it stays in cache."""

    def __init__(self, components: int, points: int) -> None:
        length = padded(points)
        self.weights = aligned_zeros((3, length))
        self.vectors = aligned_zeros((components, 5, 8, length))
        self.ends = aligned_zeros((components, 8, length))


class KPoint:
    def __init__(
        self, index: int, dt: float, adams: np.ndarray, points: int, histories: list[DenseHistory]
    ) -> None:
        self.index, self.histories, self._dt = index, histories, dt
        shape = len(histories), 8, padded(points)
        self._row, self._known = aligned_zeros(shape), aligned_zeros(shape)
        self._rates, self._sigma = aligned_zeros((PAST, *shape)), aligned_zeros((PAST, *shape))
        self._near = aligned_zeros((STENCIL, *shape))
        self._adams = adams

    def begin(self, green: np.ndarray, sigma: np.ndarray, rates: np.ndarray) -> None:
        """Take over the starting square; each argument has the axes (component, t, t', 2, 2)."""
        self._sigma[..., :PAST] = to_planes(sigma.swapaxes(0, 1))
        self._rates[..., :PAST] = to_planes(rates.swapaxes(0, 1))
        for distance in range(STENCIL):
            columns = np.arange(PAST - distance)
            self._near[distance][..., columns] = to_planes(green[:, columns + distance, columns])
        for n in range(PAST):
            self._row[..., :PAST] = to_planes(green[:, n])
            self._remember_row()

    def predict(self, n: int, slot: int, rho: np.ndarray, exchange: np.ndarray) -> None:
        stepping.predict(
            n,
            slot,
            rho,
            self._adams,
            self._rates,
            self._row,
            self._known,
            self._near,
            exchange,
        )

    def receive_sigma(
        self, n: int, slot: int, exchange: np.ndarray, work: Workspace, collision: np.ndarray
    ) -> None:
        stepping.receive_sigma(n, slot, exchange, work.weights, self._row, self._sigma, collision)

    def correct(self, n: int, rho: np.ndarray, field: np.ndarray, work: Workspace) -> None:
        sigma, dt = self._sigma[n % PAST], self._dt
        stepping.prepare_history(n, work.weights, sigma, work.vectors)
        stepping.add_end_terms(n, sigma, self._near, work.ends)
        for component, history in enumerate(self.histories):
            history.multiply(work.vectors[component])
        stepping.correct(
            n,
            dt,
            self._adams,
            rho,
            field,
            work.vectors,
            work.ends,
            self._known,
            self._row,
            self._rates[n % PAST],
            self._near,
        )
        stepping.open_column(n, dt, work.weights, field, self._sigma, self._row, self._rates)
        self._remember_row()

    def _remember_row(self) -> None:
        for component, history in enumerate(self.histories):
            history.append(self._row[component])

    def _restart_arrays(self) -> dict[str, np.ndarray]:
        return {"row": self._row, "rates": self._rates, "sigma": self._sigma, "near": self._near}

    def state(self, points: int) -> dict[str, np.ndarray]:
        """What the next step needs besides the histories, as (..., points, 2, 2) arrays."""
        return {name: from_planes(a[..., :points]) for name, a in self._restart_arrays().items()}

    def load_state(self, state: Mapping[str, Any], points: int) -> None:
        for name, array in self._restart_arrays().items():
            array[..., :points] = to_planes(state[name][()])
