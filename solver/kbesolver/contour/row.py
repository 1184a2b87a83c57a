"""The real-time integrals of A * C for one new row, and all of C that they need."""

import numpy as np

from kbesolver.contour import sums
from kbesolver.history.interface import VECTORS, History
from kbesolver.kernels.planes import aligned_zeros, padded, tile_for, to_planes
from kbesolver.kernels.threads import in_threads
from kbesolver.quadrature import HALF_STENCIL, PAST, STENCIL
from kbesolver.snapshot import SavedSolution


class Workspace:
    """What the momenta of a rank share. They take turns with the scratch, to stay in cache.

    Attributes
    ----------
    room : the most times from the horizon on that a row can hold.
    row_shape : of a row, as planes that lead with the kind.
    weights : of the quadrature for the present row; see `sums`.
    vectors, integral : scratch for `Convolution.integrate`, and for other kernels after it.
    per_column : about how many multiplications a kernel takes for each column of a row.
    """

    def __init__(self, orbitals: int, kinds: int, dt: float, room: int) -> None:
        self.dt, self.tile, self._orbitals, self._kinds = dt, tile_for(orbitals), orbitals, kinds
        self.per_column = PAST * kinds * orbitals**3
        self.make_room(room)

    def make_room(self, room: int) -> None:
        planes = self._orbitals, self._orbitals, 2, padded(room)
        self.room, self.row_shape = room, (self._kinds, *planes)
        self.weights = aligned_zeros((sums.PLAIN + 1, padded(room)))
        self.vectors = aligned_zeros((self._kinds, VECTORS, *planes))
        self.vectors_by_kind = list(self.vectors)  # views are slow to make
        self.integral = aligned_zeros(self.row_shape)

    def moved(self, planes: np.ndarray, times: int) -> np.ndarray:
        """Without their first `times`, and as long as a row is now."""
        kept = planes[..., times:]
        if planes.shape[-1] != self.row_shape[-1]:
            planes = aligned_zeros((*planes.shape[:-1], self.row_shape[-1]))
        planes[..., : kept.shape[-1]] = kept
        planes[..., kept.shape[-1] :] = 0
        return planes

    def set_weights(self, n: int) -> np.ndarray:
        """For row n. Returns those of an integral from 0 to t, which reach past t."""
        sums.set_weights(n, self.dt, self.weights)
        return self.weights[sums.WHOLE, : n + HALF_STENCIL + 1]

    @property
    def early_weights(self) -> np.ndarray:
        """The weights of an integral along the row, without the correction at s = t."""
        return self.weights[sums.EARLY]


class Convolution:
    """The past of C at one momentum: a history for each kind, and the first `subdiagonals`.

    Whoever computes a row of C copies its end to the subdiagonals, and then calls `append`.
    """

    def __init__(self, histories: list[History], work: Workspace) -> None:
        self._histories, self._work = histories, work
        self.subdiagonals = aligned_zeros((STENCIL, *work.row_shape))

    def begin(self, square: np.ndarray, row: np.ndarray) -> None:
        """Take over the starting square, (kind, t, t', n, n). `row` is left with its last row."""
        for distance in range(STENCIL):
            columns = np.arange(PAST - distance)
            values = square[:, columns + distance, columns]
            self.subdiagonals[distance][..., columns] = to_planes(values)
        for n in range(PAST):
            row[..., :PAST] = to_planes(square[:, n])
            self.append(row)

    def integrate(self, n: int, factor: np.ndarray, late: np.ndarray) -> np.ndarray:
        """(A * C)(n, j) for j < n, given that row of A. It lasts until the next call.

        `late` is from `Continuation.end_correction`. The product of late[0] with the new row is
        left out, for the caller to take implicitly.
        """
        work = self._work
        sums.fill_vectors(work.tile, n, work.weights, factor, late, work.vectors)
        self._histories[-1].announce(work.vectors_by_kind[-1])  # only it can be on another rank
        for history, vectors in zip(self._histories, work.vectors_by_kind, strict=False):
            history.multiply(vectors)
        given = factor, late, work.vectors, self.subdiagonals
        in_threads(
            n * work.per_column, sums.finish_integral, work.tile, n, work.dt, *given, work.integral
        )
        return work.integral

    def append(self, row: np.ndarray) -> None:
        for kind, history in enumerate(self._histories):
            history.append(row[kind])

    def load_subdiagonals(self, saved: SavedSolution, k: int, points: int) -> None:
        """From the saved function itself, of which so many `points` are remembered."""
        starts, lags = saved.horizon + np.arange(points), np.arange(STENCIL)
        for kind in range(len(self._histories)):
            lines = saved.channel(kind, k).lines(starts, lags)
            self.subdiagonals[:, kind, ..., :points] = to_planes(lines.swapaxes(0, 1))

    def make_room(self) -> None:
        self.subdiagonals = self._work.moved(self.subdiagonals, 0)

    def forget(self, rows: int, count: int) -> np.ndarray:
        """Give up the first `count` of so many rows, and return them as (kind, t, a, t', b)."""
        kinds, size = self._work.row_shape[:2]
        columns = np.zeros((kinds, rows, size, count, size), complex)
        for history, own in zip(self._histories, columns, strict=True):
            history.forget(own)
        self.subdiagonals = self._work.moved(self.subdiagonals, count)
        return columns
