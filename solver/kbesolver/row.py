"""One row of a function on the contour, as it passes between the steppers and the self-energy."""

import numpy as np

from kbesolver.kernels.compiling import kernel
from kbesolver.kernels.planes import LANES, chunks_for, from_chunks, to_chunks
from kbesolver.snapshot import GREATER, LESSER
from kbesolver.stacks import mirror


def both_kinds(kinds: np.ndarray) -> np.ndarray:
    """For (k, kind, ..., n, n). A missing C^> is sigma_y conj(C^<) sigma_y."""
    return kinds if kinds.shape[1] == 2 else np.concatenate([kinds, mirror(kinds)], axis=1)


def retarded_part(kinds: np.ndarray, pauli: float = 1.0) -> np.ndarray:
    """C^> - pauli C^< from (k, kind, ..., n, n)."""
    both = both_kinds(kinds)
    return np.asarray(both[:, GREATER] - pauli * both[:, LESSER])


@kernel
def _take_retarded(chunks: np.ndarray, begin: int, pauli: float, values: np.ndarray) -> None:
    """C^> - pauli C^< of a row's chunks, from the column `begin` on."""
    for k, s, a, b in np.ndindex(values.shape):
        kinds, lane = chunks[(begin + s) // LANES, k], (begin + s) % LANES
        if len(kinds) == 2:
            greater = complex(kinds[GREATER, a, b, 0, lane], kinds[GREATER, a, b, 1, lane])
        else:
            mirrored = kinds[LESSER, 1 - a, 1 - b]
            greater = complex(mirrored[0, lane], -mirrored[1, lane]) * (1 if a == b else -1)
        lesser = complex(kinds[LESSER, a, b, 0, lane], kinds[LESSER, a, b, 1, lane])
        values[k, s, a, b] = greater - pauli * lesser


class Row:
    """C(t, z') at the momenta of one rank: first for `nodes` imaginary z', then for the real ones.

    Attributes
    ----------
    chunks : all of it, as the ranks exchange it.
    real : the chunks of the real times, which kernels read and write.
    """

    def __init__(self, chunks: np.ndarray, nodes: int, pauli: float = 1.0) -> None:
        """`pauli` is as in `contour.sums`."""
        self.chunks, self._nodes, self._pauli = chunks, nodes, pauli
        self._imaginary, self.real = np.split(chunks, [chunks_for(nodes)])

    def mixed(self) -> np.ndarray:
        """C(t, -i tau) as (k, a, tau, b)."""
        return from_chunks(self._imaginary[:, :, :1])[:, 0, : self._nodes].swapaxes(1, 2)

    def set_mixed(self, kinds: np.ndarray) -> None:
        """From `branch.as_kinds`, as (k, kind, tau, a, b)."""
        self._imaginary[:] = to_chunks(kinds)

    def retarded(self, begin: int, end: int) -> np.ndarray:
        """C^R(t, s) for begin <= s < end, as (k, s, n, n)."""
        _, count, _, size = self.real.shape[:4]
        values = np.empty((count, end - begin, size, size), complex)
        _take_retarded(self.real, begin, self._pauli, values)
        return values
