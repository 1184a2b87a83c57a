"""The real-time integrals of A * C for one new row, and all of C that they need."""

from collections.abc import Callable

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
    weights, pauli : of the quadrature for the present row, and of the lesser kind; see `sums`.
    vectors, integral : scratch for `Convolution.integrate`, and for other kernels after it.
    per_column : about how many multiplications a kernel takes for each column of a row.
    """

    def __init__(self, orbitals: int, kinds: int, dt: float, room: int, pauli: float = 1.0) -> None:
        self.pauli = pauli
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
        for moving, own in zip(kept, planes, strict=True):  # or NumPy would copy all at once
            own[..., : kept.shape[-1]] = moving
            own[..., kept.shape[-1] :] = 0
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
    """The past of C at some momenta: each one's histories by kind, and the first `subdiagonals`.

    Whoever computes the rows of C copies their ends to the subdiagonals, and then calls `append`.
    Arrays lead with the momenta, each of which has a `slot` among them.
    """

    def __init__(self, histories: list[list[History]], work: Workspace) -> None:
        self._histories, self._work = histories, work
        self.subdiagonals = aligned_zeros((len(histories), STENCIL, *work.row_shape))

    def begin(self, squares: np.ndarray, rows: np.ndarray) -> None:
        """Take over the starting square, (k, kind, t, t', n, n). `rows` is left with its last."""
        for distance in range(STENCIL):
            columns = np.arange(PAST - distance)
            values = squares[:, :, columns + distance, columns]
            self.subdiagonals[:, distance, ..., : len(columns)] = to_planes(values)
        for n in range(PAST):
            rows[..., :PAST] = to_planes(squares[:, :, n])
            self.append(rows)

    def integrate(
        self, slot: int, n: int, factor: np.ndarray, late: np.ndarray, integral: np.ndarray
    ) -> None:
        """Write (A * C)(n, j) for j < n into `integral`, given that row of A at one momentum.

        `late` is from `Continuation.end_correction`. The product of late[0] with the new row is
        left out, for the caller to take implicitly.
        """
        work, histories = self._work, self._histories[slot]
        sums.fill_vectors(work.tile, n, work.pauli, work.weights, factor, late, work.vectors)
        histories[-1].announce(work.vectors_by_kind[-1])  # only it can be on another rank
        for history, vectors in zip(histories, work.vectors_by_kind, strict=False):
            history.multiply(vectors)
        given = work.dt, work.pauli, factor, late, work.vectors, self.subdiagonals[slot]
        in_threads(n * work.per_column, sums.finish_integral, work.tile, n, *given, integral)

    def append(self, rows: np.ndarray) -> None:
        for slot, histories in enumerate(self._histories):
            for kind, history in enumerate(histories):
                history.append(rows[slot, kind])

    def load_subdiagonals(self, slot: int, saved: SavedSolution, k: int, points: int) -> None:
        """From the saved function itself, of which so many `points` are remembered."""
        starts, lags = saved.horizon + np.arange(points), np.arange(STENCIL)
        for kind in range(len(self._histories[slot])):
            lines = saved.channel(kind, k).lines(starts, lags)
            self.subdiagonals[slot, :, kind, ..., :points] = to_planes(lines.swapaxes(0, 1))

    def make_room(self) -> None:
        self.subdiagonals = self._work.moved(self.subdiagonals, 0)

    def forget(self, rows: int, count: int, take: Callable[[int, np.ndarray], None] | None) -> None:
        """Give up the first `count` of so many rows.

        `take` gets each slot with its columns, as (t, a, kind, t', b).
        """
        kinds, size = self._work.row_shape[:2]
        for slot, histories in enumerate(self._histories):
            columns = np.zeros((kinds, rows, size, count, size), complex)
            for history, own in zip(histories, columns, strict=True):
                history.forget(own)
            if take:
                take(slot, columns.transpose(1, 2, 0, 3, 4))
        self.subdiagonals = self._work.moved(self.subdiagonals, count)
