"""A row on its way from the ranks that own its momenta to real space, and back.

S couples all k at one pair of times, while a rank owns all times of a few k. So each new row
is transposed among the ranks, and every rank works on its share of t'.
"""

import math

import numpy as np

from kbesolver.kernels.compiling import kernel
from kbesolver.kernels.planes import aligned_zeros
from kbesolver.parallel import Communicator, shares
from kbesolver.selfenergy.transforms import Transform

_BATCH_BYTES = 200_000  # of the chunks that pass through all stages together, inside the cache


@kernel
def _transfer(
    data: np.ndarray,
    starts: np.ndarray,
    strides: np.ndarray,
    first: int,
    batch: np.ndarray,
    back: bool,
) -> None:
    """Copy between `batch` and `data`, which has chunk c of k at starts[k] + c strides[k]."""
    for chunk in range(len(batch)):
        for k in range(len(starts)):
            there, here = data[starts[k] + (first + chunk) * strides[k] :], batch[chunk, k]
            source, target = (here, there) if back else (there, here)
            for at in range(len(here)):
                target[at] = source[at]


class Transposer:
    """Takes one function to real space with `gather` and `read`, and another back with `write`
    and `scatter`.

    Attributes
    ----------
    to_cells, from_cells : these two functions at this rank's k, as chunks.
    batch : the most chunks that one `read` or `write` takes.
    cell_weights : for how many cells each one in real space stands.
    """

    def __init__(
        self,
        count: int,
        transform: Transform,
        shape: tuple[int, ...],
        chunks: int,
        comm: Communicator,
    ) -> None:
        """For `count` distinct momenta. `shape` is that of one chunk at one k."""
        self._comm, self._transform, cells = comm, transform, transform.cells
        self.cell_weights = self._transform.cell_weights
        per_point = math.prod(shape)
        self.batch = max(_BATCH_BYTES // (8 * per_point * cells), 1)
        self._by_momentum = aligned_zeros((self.batch, count, *shape))
        self._given, self._result = aligned_zeros((2, self.batch, cells, *shape))

        # A transposed row has the ranks' messages one after another, each as (chunk, its k).
        bounds = shares(count, comm.size)
        loads = np.diff(bounds)
        self._widths = loads * per_point
        self._owner_start = np.repeat(bounds[:-1], loads) * per_point
        self._within_owner = np.arange(count) * per_point - self._owner_start
        self._strides = np.repeat(self._widths, loads)

        self.to_cells, self.from_cells = aligned_zeros((2, chunks, int(loads[comm.rank]), *shape))
        if comm.size == 1:
            self._incoming, self._outgoing = self.to_cells.reshape(-1), self.from_cells.reshape(-1)
        else:  # each batch is read before it is written, so one array serves both ways
            transposed = (chunks // comm.size + 1) * count * per_point
            self._incoming = self._outgoing = aligned_zeros((transposed,))
        self._planned = 0

    def plan(self, chunks: int) -> None:
        """Share out a row of this many chunks."""
        if chunks == self._planned:
            return
        rank, bounds = self._comm.rank, shares(chunks, self._comm.size)
        portions = np.diff(bounds)
        self._planned = chunks
        self._mine = slice(bounds[rank], bounds[rank + 1])
        self._starts = self._owner_start * portions[rank] + self._within_owner
        self._sizes_by_k = (portions * self._widths[rank]).tolist()
        self._sizes_by_time = (self._widths * portions[rank]).tolist()

    def gather(self, chunks: int) -> slice:
        """Fetch this rank's share of the first chunks of `to_cells`, at all k, and return it."""
        self.plan(chunks)
        if self._comm.size > 1:
            sent = [self.to_cells.reshape(-1), self._sizes_by_k]
            self._comm.Alltoallv(sent, [self._incoming, self._sizes_by_time])
        return self._mine

    def scatter(self) -> None:
        """Bring what all ranks have written into `from_cells`."""
        if self._comm.size > 1:
            received = [self.from_cells.reshape(-1), self._sizes_by_k]
            self._comm.Alltoallv([self._outgoing, self._sizes_by_time], received)

    def _copy(self, data: np.ndarray, first: int, count: int, back: bool) -> None:
        batch = self._by_momentum[:count].reshape(count, len(self._starts), -1)
        _transfer(data, self._starts, self._strides, first, batch, back)

    def read(self, first: int, count: int) -> np.ndarray:
        """Some chunks of this rank's share, in real space."""
        self._copy(self._incoming, first, count, back=False)
        self._transform.to_cells(self._by_momentum[:count], self._given[:count])
        return self._given[:count]

    def blank(self, count: int) -> np.ndarray:
        """Zeros in real space, for `write`."""
        self._result[:count] = 0
        return self._result[:count]

    def write(self, first: int, values: np.ndarray) -> None:
        self._transform.to_momenta(values, self._by_momentum[: len(values)])
        self._copy(self._outgoing, first, len(values), back=True)
