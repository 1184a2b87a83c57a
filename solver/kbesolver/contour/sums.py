"""Kernels for the real-time integrals of A * C on row n, where `factor` is that row of A.

Each integral is a plain sum plus Euler-Maclaurin corrections at its ends. For s < t' both kinds
share the integrand A^> C^< - A^< C^>. C is smooth across t = t', and both functions are continued
HALF_STENCIL steps past t, so the corrections at s = t' and s = t take a centred stencil. The latter
comes as `late`, from `Continuation.end_correction`.

`pauli` is the weight of the lesser kind in a retarded function, C^> - pauli C^<. It is 1, except
for pseudo-particles, which are so rare that they block nothing. The integrand that both kinds share
counts by that weight in the greater one.

Rows are planes that lead with the kind; where they have only one, the other is its mirror image.
`subdiagonals[d]` holds C(j + d, j) at column j. The letters a, b and c are the first orbitals of
tiles, and j is the first of the LANES columns that a `simd.Block` holds.
"""

from typing import Any

import numpy as np

from kbesolver.history.interface import LEFT, LEFT_PRODUCT, RIGHT, RIGHT_PRODUCT
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import LANES, Tile
from kbesolver.kernels.simd import (
    constant,
    flip,
    load,
    mirror,
    mul_add,
    pick,
    prefetch,
    put,
    scale_add,
    store,
    total,
    weigh,
    zero,
)
from kbesolver.kernels.threads import Share
from kbesolver.quadrature import CENTRED, END_CORRECTION, HALF_STENCIL, STENCIL
from kbesolver.snapshot import GREATER, LESSER

AHEAD = 4 * LANES  # a row is 8 streams, too many for the hardware to prefetch on its own
# Rows of `weights`, for s from 0 to t: corrected at both ends; the same without the times past t;
# corrected at s = 0 only; and not at all.
WHOLE, ONE_SIDED, EARLY, PLAIN = range(4)


@helper
def tiles(tile: Tile, row: np.ndarray) -> Any:
    return range(0, row.shape[-3], len(tile))


@helper
def own_tiles(tile: Tile, row: np.ndarray, share: Share) -> Any:
    """Those that one thread takes."""
    return range(share[0] * len(tile), row.shape[-3], share[1] * len(tile))


@helper
def stream(tile: Tile, row: np.ndarray, a: int, b: int, j: int) -> Any:
    """`load`, in a loop that runs along the row."""
    prefetch(tile, row, a, b, j + AHEAD)
    return load(tile, row, a, b, j)


@helper
def load_both(tile: Tile, row: np.ndarray, a: int, b: int, j: int) -> Any:
    lesser = load(tile, row[LESSER], a, b, j)
    return lesser, load(tile, row[GREATER], a, b, j) if len(row) == 2 else mirror(lesser)


@helper
def pick_both(tile: Tile, row: np.ndarray, a: int, b: int, j: int) -> Any:
    lesser = pick(tile, row[LESSER], a, b, j)
    return lesser, pick(tile, row[GREATER], a, b, j) if len(row) == 2 else mirror(lesser)


@helper
def retarded_of(pauli: float, lesser: Any, greater: Any) -> Any:
    return scale_add(-pauli, lesser, greater)


@helper
def _by_the_diagonal(tile: Tile, subdiagonals: np.ndarray, a: int, b: int, s: int, j: int) -> Any:
    """Both kinds of C(s, j), on either side of the diagonal."""
    if s >= j:
        return pick_both(tile, subdiagonals[s - j], a, b, j)
    lesser, greater = pick_both(tile, subdiagonals[j - s], b, a, s)
    return flip(lesser), flip(greater)


@helper
def copy_subdiagonals(n: int, row: np.ndarray, subdiagonals: np.ndarray) -> float:
    """From the end of row n. Returns by how much they changed."""
    change = 0.0
    for distance in range(STENCIL):
        j = n - distance
        for kind in range(len(row)):
            for a in range(row.shape[1]):
                for b in range(row.shape[1]):
                    for part in range(2):
                        new, old = row[kind, a, b, part], subdiagonals[distance, kind, a, b, part]
                        change = max(change, abs(new[j] - old[j]))
                        old[j] = new[j]
    return change


@helper
def continue_past(
    tile: Tile, n: int, continuation: np.ndarray, row: np.ndarray, subdiagonals: np.ndarray
) -> None:
    """Extrapolate C past row n, as far as centred stencils reach: `row` and the subdiagonals."""
    for ahead in range(1, HALF_STENCIL + 1):
        for j in range(n + ahead - HALF_STENCIL, n + 1):
            for kind in range(len(row)):
                for a in tiles(tile, row):
                    for b in tiles(tile, row):
                        value = zero(tile, row)
                        for back in range(STENCIL):
                            for c in tiles(tile, row):
                                weight = constant(tile, continuation[ahead - 1, back], a, c)
                                both = _by_the_diagonal(tile, subdiagonals, c, b, n - back, j)
                                value = mul_add(weight, both[1] if kind else both[0], value)
                        put(subdiagonals[n + ahead - j, kind], a, b, j, value)
                        if j == n:
                            put(row[kind], b, a, n + ahead, flip(value))


@helper
def end_weight(end: int, last: int, s: int) -> Any:
    """The weight of point s in the correction at `end`, with data up to `last`."""
    first = min(max(end - HALF_STENCIL, 0), last + 1 - STENCIL)
    return END_CORRECTION[end - first, s - first] if first <= s < first + STENCIL else 0.0


@kernel
def set_weights(n: int, dt: float, weights: np.ndarray) -> None:
    last = n + HALF_STENCIL
    for s in range(last + LANES):
        plain = 1.0 if s < n else 0.0
        early = plain - end_weight(0, n, s)
        weights[WHOLE, s] = dt * (early + end_weight(n, last, s))
        weights[ONE_SIDED, s] = dt * (early + end_weight(n, n, s))
        weights[EARLY, s] = dt * early
        weights[PLAIN, s] = dt * plain


@helper
def last_column_integral(
    tile: Tile, n: int, weights: np.ndarray, factor: np.ndarray, row: np.ndarray, a: int, b: int
) -> Any:
    """int_0^t [A^>(., s) C^<(s, t) - A^<(., s) C^>(s, t)] ds, from `row`, which is C(t, s)."""
    gain = loss = zero(tile, row)
    times = range(0, n + HALF_STENCIL + 1, LANES)
    if len(row) == 1:
        for s in times:
            column = flip(weigh(weights, s, load(tile, row[LESSER], 0, 0, s)))
            gain = mul_add(mirror(stream(tile, factor[LESSER], 0, 0, s)), column, gain)
        return total(gain - mirror(gain))
    for c in tiles(tile, row):
        for s in times:
            column = flip(weigh(weights, s, load(tile, row[LESSER], b, c, s)))
            gain = mul_add(stream(tile, factor[GREATER], a, c, s), column, gain)
        for s in times:
            column = flip(weigh(weights, s, load(tile, row[GREATER], b, c, s)))
            loss = mul_add(stream(tile, factor[LESSER], a, c, s), column, loss)
    return total(gain - loss)


@kernel
def fill_vectors(
    tile: Tile,
    n: int,
    pauli: float,
    weights: np.ndarray,
    factor: np.ndarray,
    late: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """What multiplies each history from the left, for s > t', and from the right, for s < t'."""
    for a in tiles(tile, factor):
        for b in tiles(tile, factor):
            for j in range(0, n + 1, LANES):
                lesser, greater = load_both(tile, factor, a, b, j)
                retarded = weigh(weights[PLAIN], j, retarded_of(pauli, lesser, greater))
                for kind in range(len(factor)):
                    store(vectors[kind, LEFT], a, b, j, retarded)
                    other = weigh(weights[EARLY], j, lesser if kind == GREATER else greater)
                    store(vectors[kind, RIGHT], b, a, j, flip(other))
            for kind in range(len(factor)):
                left = vectors[kind, LEFT]
                for back in range(1, STENCIL):
                    plain = pick(tile, left, a, b, n - back)
                    put(left, a, b, n - back, plain + constant(tile, late[back], a, b))


@helper
def weigh_retarded(
    tile: Tile,
    n: int,
    pauli: float,
    weights: np.ndarray,
    factor: np.ndarray,
    late: np.ndarray,
    result: np.ndarray,
) -> None:
    """A^R(t, s) times the weights of an integral from 0 to t, for s < t."""
    for a in tiles(tile, factor):
        for b in tiles(tile, factor):
            for s in range(0, n, LANES):
                lesser, greater = load_both(tile, factor, a, b, s)
                store(
                    result, a, b, s, weigh(weights[EARLY], s, retarded_of(pauli, lesser, greater))
                )
            for back in range(1, STENCIL):
                plain = pick(tile, result, a, b, n - back)
                put(result, a, b, n - back, plain + constant(tile, late[back], a, b))


@helper
def summed_with(tile: Tile, n: int, left: np.ndarray, right: np.ndarray, a: int, b: int) -> Any:
    """A tile of the sum of left(s) right(s) over s < n, beyond which `left` must vanish."""
    summed = zero(tile, right)
    for c in tiles(tile, right):
        for s in range(0, n, LANES):
            summed = mul_add(load(tile, left, a, c, s), load(tile, right, c, b, s), summed)
    return total(summed)


@helper
def _history_sum(
    tile: Tile,
    pauli: float,
    j: int,
    kind: int,
    a: int,
    b: int,
    vectors: np.ndarray,
    subdiagonals: np.ndarray,
) -> Any:
    """The sum over all s < n: the histories' products, and the point s = t'."""
    gain = load(tile, vectors[LESSER, RIGHT_PRODUCT], b, a, j)
    if len(vectors) == 2:
        loss = load(tile, vectors[GREATER, RIGHT_PRODUCT], b, a, j)
    else:
        loss = mirror(gain)
    result = load(tile, vectors[kind, LEFT_PRODUCT], a, b, j)
    result = scale_add(pauli if kind == GREATER else 1.0, flip(loss - gain), result)
    for c in tiles(tile, subdiagonals):
        diagonal = stream(tile, subdiagonals[0, kind], c, b, j)
        result = mul_add(load(tile, vectors[kind, LEFT], a, c, j), diagonal, result)
    return result


@helper
def _centred_correction(
    tile: Tile,
    pauli: float,
    j: int,
    kind: int,
    a: int,
    b: int,
    factor: np.ndarray,
    subdiagonals: np.ndarray,
) -> Any:
    """At s = t', in units of dt. Its weights are 1/2 at the centre, and odd around that."""
    own = factor[kind]
    result = nothing = zero(tile, factor)
    for c in tiles(tile, factor):
        lesser, greater = load_both(tile, subdiagonals[0], c, b, j)
        result = mul_add(load(tile, own, a, c, j), retarded_of(pauli, lesser, greater), result)
    result = scale_add(-0.5, result, nothing)
    for distance in range(1, HALF_STENCIL + 1):
        prefetch(tile, subdiagonals[distance, kind], a, b, j + 2 * AHEAD)
        pair = nothing
        for c in tiles(tile, factor):
            lesser, greater = load_both(tile, subdiagonals[distance], c, b, j)
            pair = mul_add(
                load(tile, own, a, c, j + distance), retarded_of(pauli, lesser, greater), pair
            )
            lesser, greater = load_both(tile, subdiagonals[distance], b, c, j - distance)
            pair = mul_add(
                load(tile, own, a, c, j - distance),
                nothing - flip(retarded_of(pauli, lesser, greater)),
                pair,
            )
        result = scale_add(-CENTRED[HALF_STENCIL + distance], pair, result)
    return result


@helper
def _early_correction(
    tile: Tile,
    pauli: float,
    j: int,
    kind: int,
    a: int,
    b: int,
    factor: np.ndarray,
    subdiagonals: np.ndarray,
) -> Any:
    """At s = 0, for one column, in units of dt. In the first vector, also that at s = t'."""
    result = nothing = zero(tile, factor)
    for s in range(0 if j < LANES else j, STENCIL):
        early = END_CORRECTION[0, s] if s >= j else 0.0
        at_t_prime = END_CORRECTION[j, s] if j < LANES else 0.0
        for c in tiles(tile, factor):
            lesser, greater = _by_the_diagonal(tile, subdiagonals, c, b, s, j)
            factor_lesser, factor_greater = pick_both(tile, factor, a, c, s)
            retarded = scale_add(-early, retarded_of(pauli, factor_lesser, factor_greater), nothing)
            result = mul_add(retarded, greater if kind == GREATER else lesser, result)
            advanced = scale_add(early - at_t_prime, retarded_of(pauli, lesser, greater), nothing)
            result = mul_add(pick(tile, factor[kind], a, c, s), advanced, result)
    return result


@helper
def _late_correction(
    tile: Tile, n: int, j: int, kind: int, a: int, b: int, late: np.ndarray, near: np.ndarray
) -> Any:
    """The part of that at s = t which lies before s = t', for one column."""
    result = zero(tile, near)
    for s in range(n - STENCIL + 1, j):
        for c in tiles(tile, near):
            green = flip(pick(tile, near[j - s, kind], b, c, s))
            result = mul_add(constant(tile, late[n - s], a, c), green, result)
    return result


@helper
def integrate_columns(
    tile: Tile,
    n: int,
    first: int,
    dt: float,
    pauli: float,
    factor: np.ndarray,
    late: np.ndarray,
    vectors: np.ndarray,
    subdiagonals: np.ndarray,
    integral: np.ndarray,
    share: Share,
) -> None:
    """From the histories' products in `vectors`, and the corrections. `first` begins a vector."""
    for kind in range(len(factor)):
        result = integral[kind]
        for a in tiles(tile, factor):
            for b in own_tiles(tile, factor, share):
                for j in range(first, n, LANES):
                    value = _history_sum(tile, pauli, j, kind, a, b, vectors, subdiagonals)
                    if j:  # the stencils of the first vector are not centred
                        correction = _centred_correction(
                            tile, pauli, j, kind, a, b, factor, subdiagonals
                        )
                        value = scale_add(dt, correction, value)
                    store(result, a, b, j, value)
                for j in range(first, STENCIL):
                    early = _early_correction(tile, pauli, j, kind, a, b, factor, subdiagonals)
                    put(result, a, b, j, scale_add(dt, early, pick(tile, result, a, b, j)))
                for j in range(max(n - STENCIL + 2, first), n):
                    rest = _late_correction(tile, n, j, kind, a, b, late, subdiagonals)
                    put(result, a, b, j, rest + pick(tile, result, a, b, j))


@kernel
def finish_integral(
    tile: Tile,
    n: int,
    dt: float,
    pauli: float,
    factor: np.ndarray,
    late: np.ndarray,
    vectors: np.ndarray,
    subdiagonals: np.ndarray,
    integral: np.ndarray,
    share: Share,
) -> None:
    integrate_columns(tile, n, 0, dt, pauli, factor, late, vectors, subdiagonals, integral, share)


@helper
def matrix_times(tile: Tile, matrix: np.ndarray, row: np.ndarray, a: int, b: int, j: int) -> Any:
    """The tile (a, b) of a constant matrix times a row, at the columns from j."""
    product = zero(tile, row)
    for c in tiles(tile, row):
        product = mul_add(constant(tile, matrix, a, c), load(tile, row, c, b, j), product)
    return product
