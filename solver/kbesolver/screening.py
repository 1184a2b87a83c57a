"""chi = P + K * chi with K = P w, solved row by row at the q-points of one rank.

K * chi is the same integral as S * G, so it takes the same histories and end terms. The few end
terms that hold the new row itself are iterated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from kbesolver import stepping
from kbesolver.history.dense import DenseHistory
from kbesolver.imaginary import BOSON
from kbesolver.kernels.compiling import Tile, aligned_zeros, from_planes, helper, kernel, to_planes
from kbesolver.kernels.simd import (
    constant,
    flip,
    load,
    mul_add,
    pick,
    put,
    scale_add,
    store,
    weigh,
    zero,
)
from kbesolver.kpoint import Workspace, start_near_diagonal
from kbesolver.model import DivergenceError, System
from kbesolver.model.symmetry import Momenta
from kbesolver.parallel import Communicator, own_share
from kbesolver.quadrature import PAST, STENCIL
from kbesolver.selfenergy.evaluation import chunked, unchunked
from kbesolver.stepping import (
    LANES,
    LATE,
    WHOLE,
    edge_terms,
    history_integral,
    inner_terms,
    shared_integral,
    tiles,
)
from kbesolver.thermal.branch import Branch, through_real_times
from kbesolver.thermal.equilibrium import Equilibrium

_MOST_ITERATIONS = 80


@kernel
def _receive(
    tile: Tile,
    incoming: np.ndarray,
    slot: int,
    couplings: np.ndarray,
    scales: np.ndarray,
    source: np.ndarray,
    factor: np.ndarray,
) -> None:
    """The rows of P and of K."""
    for chunk in range(len(incoming)):
        for x in range(2):
            given, j = incoming[chunk, slot, x], chunk * LANES
            for a in tiles(tile, source):
                for b in tiles(tile, source):
                    product = zero(tile, source)
                    for c in tiles(tile, source):
                        product = mul_add(
                            load(tile, given, a, c, 0), constant(tile, couplings, c, b), product
                        )
                    store(source[x], a, b, j, load(tile, given, a, b, 0))
                    store(factor[x], a, b, j, weigh(scales, j, product))


@kernel
def _send(
    tile: Tile,
    row: np.ndarray,
    couplings: np.ndarray,
    half: np.ndarray,
    slot: int,
    outgoing: np.ndarray,
) -> None:
    """The row of w chi w."""
    for chunk in range(len(outgoing)):
        for x in range(2):
            for a in tiles(tile, row):
                for b in tiles(tile, row):
                    product = zero(tile, row)
                    for c in tiles(tile, row):
                        right = load(tile, row[x], c, b, chunk * LANES)
                        product = mul_add(constant(tile, couplings, a, c), right, product)
                    store(half, a, b, 0, product)
                for b in tiles(tile, row):
                    product = zero(tile, row)
                    for c in tiles(tile, row):
                        product = mul_add(
                            load(tile, half, a, c, 0), constant(tile, couplings, c, b), product
                        )
                    store(outgoing[chunk, slot, x], a, b, 0, product)


@helper
def _solved(tile: Tile, inverse: np.ndarray, rest: np.ndarray, a: int, b: int, j: int) -> Any:
    value = zero(tile, rest)
    for c in tiles(tile, rest):
        value = mul_add(constant(tile, inverse, a, c), load(tile, rest, c, b, j), value)
    return value


@helper
def _remember(n: int, row: np.ndarray, near: np.ndarray) -> float:
    """Copy the end of the row to the subdiagonals. Returns by how much they changed."""
    change = 0.0
    for distance in range(STENCIL):
        for x in range(2):
            for a in range(row.shape[1]):
                for b in range(row.shape[1]):
                    for part in range(2):
                        new, old = row[x, a, b, part], near[distance, x, a, b, part]
                        change = max(change, abs(new[n - distance] - old[n - distance]))
                        old[n - distance] = new[n - distance]
    return change


@kernel
def _solve_row(
    tile: Tile,
    n: int,
    dt: float,
    weights: np.ndarray,
    inverse: np.ndarray,
    factor: np.ndarray,
    source: np.ndarray,
    vectors: np.ndarray,
    rest: np.ndarray,
    row: np.ndarray,
    near: np.ndarray,
) -> bool:
    for x in range(2):
        for j in range(0, n, LANES):
            for b in tiles(tile, row):
                for a in tiles(tile, row):
                    sums = load(tile, source[x], a, b, j) + history_integral(
                        tile, j, x, a, b, vectors, near
                    )
                    store(source[2 + x], a, b, j, sums)
                    if j:
                        store(
                            rest[x],
                            a,
                            b,
                            j,
                            scale_add(dt, inner_terms(tile, j, x, a, b, factor, near), sums),
                        )
                for a in tiles(tile, row):
                    store(row[x], a, b, j, _solved(tile, inverse, rest[x], a, b, j))
        for a in tiles(tile, row):
            for b in tiles(tile, row):
                put(row[x], a, b, n, pick(tile, near[0, x], a, b, n - 1))
    _remember(n, row, near)
    for iteration in range(_MOST_ITERATIONS):
        first = 0 if iteration == 0 or n < LANES + STENCIL else LANES
        for edge in range(first, LANES + STENCIL - 1):
            j = edge if edge < LANES else n - 1 - (edge - LANES)
            for x in range(2):
                for b in tiles(tile, row):
                    for a in tiles(tile, row):
                        ends = edge_terms(tile, n, j, x, a, b, factor, near)
                        store(
                            rest[x],
                            a,
                            b,
                            0,
                            scale_add(dt, ends, pick(tile, source[2 + x], a, b, j)),
                        )
                    for a in tiles(tile, row):
                        put(row[x], a, b, j, _solved(tile, inverse, rest[x], a, b, 0))
        for a in tiles(tile, row):
            for b in tiles(tile, row):
                store(rest[0], a, b, 0, shared_integral(tile, n, weights, factor, row, a, b))
        for x in range(2):
            for a in tiles(tile, row):
                for b in tiles(tile, row):
                    own = load(tile, rest[0], a, b, 0) + pick(tile, source[x], a, b, n)
                    other = load(tile, rest[0], b, a, 0) + pick(tile, source[x], b, a, n)
                    put(row[x], a, b, n, scale_add(0.5, own + flip(other), zero(tile, row)))
        if _remember(n, row, near) < 1e-13:
            return True
    return False


class Screening:
    """`histories` has the axes (own q, component), and `rows` are the last ones."""

    def __init__(
        self,
        system: System,
        momenta: Momenta,
        work: Workspace,
        comm: Communicator,
        equilibrium: Equilibrium | None,
        new_history: Callable[[], DenseHistory],
    ) -> None:
        self.momenta, self._work, shape = momenta, work, work.ends.shape
        self.own = own_share(len(momenta.representatives), comm)
        self._mine = slice(self.own.start, self.own.stop)
        self._couplings = system.couplings_at(momenta.distinct[self._mine])
        self._scales = 1 + system.fields(work.dt * np.arange(shape[-1]))[0].interaction
        self.histories = [[new_history(), new_history()] for _ in self.own]
        self._near = aligned_zeros((len(self.own), STENCIL, *shape))
        self._row, self._factor = aligned_zeros((2, *shape))
        self._source = aligned_zeros((4, *shape[1:]))  # P, and P with the sums through the history
        self._branch = (
            Branch(equilibrium.basis, BOSON, equilibrium.screened[self._mine])
            if equilibrium
            else None
        )
        nodes = equilibrium.basis.size if equilibrium else 0
        self._mixed = np.zeros(
            (len(self.own), shape[-1], system.orbitals, nodes, system.orbitals), complex
        )

    def begin(self, real: np.ndarray, mixed: np.ndarray) -> None:
        """Take over the starting square, given at all q."""
        self._mixed[:, :PAST] = mixed[self._mine]
        for square, near, histories in zip(
            real[self._mine], self._near, self.histories, strict=True
        ):
            start_near_diagonal(square, near)
            for n, (component, history) in product(range(PAST), enumerate(histories)):
                self._row[component, ..., :PAST] = to_planes(square[component, n])
                history.append(self._row[component])

    def _step_mixed(
        self, n: int, imaginary: np.ndarray, real: np.ndarray, inverses: np.ndarray
    ) -> np.ndarray:
        """Returns what chi gains on row n, as planes."""
        assert self._branch is not None
        couplings, weights = self._couplings, self._work.weights[WHOLE, :n] * self._scales[:n]
        source = unchunked(imaginary)[:, :1, : self._mixed.shape[3]].swapaxes(2, 3)
        factor = np.einsum("ktalc,kcb->ktalb", source, couplings)
        retarded = unchunked(real[:, :, 1:] - real[:, :, :1])[:, :, :n] * weights[:, None, None]
        retarded = np.einsum("ktsac,kcb->ktasb", retarded, couplings)
        rest = (
            source
            + through_real_times(retarded, self._mixed[:, :n])
            + self._branch.into_mixed(factor)
        )
        self._mixed[:, n] = row = np.einsum("kac,kclb->kalb", inverses, rest[:, 0])
        screened = couplings[:, None] @ row.swapaxes(1, 2) @ couplings[:, None]
        imaginary[:] = chunked(np.stack([screened, screened], axis=1))
        return to_planes(self._branch.into_real(factor, self._mixed[:, : n + 1])[:, 0])

    def step(self, n: int, exchange: np.ndarray) -> None:
        """Turns row n of P into that of w chi w."""
        work, tile, row = self._work, self._work.tile, self._row
        imaginary, real = np.split(exchange, [len(exchange) - n // LANES - 1])
        last = from_planes(real[-1, :, 1] - real[-1, :, 0])[:, n % LANES] @ self._couplings
        inverses = np.linalg.inv(
            np.eye(last.shape[-1]) - work.weights[LATE, n] * self._scales[n] * last
        )
        gained = self._step_mixed(n, imaginary, real, inverses) if self._branch else None
        for slot, (couplings, histories) in enumerate(
            zip(self._couplings, self.histories, strict=True)
        ):
            _receive(tile, real, slot, couplings, self._scales, self._source, self._factor)
            if gained is not None:
                self._source[:2, ..., : n + 1] += gained[slot]
            stepping.prepare_history(tile, n, work.weights, self._factor, work.vectors)
            for component, history in enumerate(histories):
                history.multiply(work.vectors[component])
            given = work.weights[WHOLE], inverses[slot], self._factor, self._source, work.vectors
            if not _solve_row(tile, n, work.dt, *given, work.ends, row, self._near[slot]):
                raise DivergenceError(f"the screened interaction diverges at t = {n * work.dt:g}")
            for component, history in enumerate(histories):
                history.append(row[component])
            _send(tile, row, couplings, work.ends[0], slot, real)

    def held(self) -> Iterator[tuple[int, int, DenseHistory]]:
        """Each history, after its component and its q."""
        for q, both in zip(self.own, self.histories, strict=True):
            yield from ((kind, q, history) for kind, history in enumerate(both))

    def diagonal(self, kind: int, q: int, points: int) -> np.ndarray:
        return from_planes(self._near[q - self.own.start, 0, kind, ..., :points])

    def state(self, q: int, points: int) -> dict[str, np.ndarray]:
        slot = q - self.own.start
        return {
            "near": from_planes(self._near[slot, ..., :points]),
            "mixed": self._mixed[slot, :points],
        }

    def load_state(self, q: int, state: Mapping[str, np.ndarray], points: int) -> None:
        slot = q - self.own.start
        self._near[slot, ..., :points], self._mixed[slot, :points] = (
            to_planes(state["near"]),
            state["mixed"],
        )
