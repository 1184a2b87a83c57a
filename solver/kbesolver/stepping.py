"""Kernels that advance one k-point by one row: exponential Adams-Bashforth-Moulton.

Apart from the constant matrix eps, the rate of G^X(t, t') in t is -i (field G^X + I^X), with

    I^X(t, t') = int_0^t (S^> - S^<)(t, s) G^X(s, t') ds + int_0^t' S^X(t, s) D(s, t') ds,

with D = G^< - G^>. For s < t' both X share the integrand S^> G^< - S^< G^>. Each integral is a
plain sum plus Euler-Maclaurin end terms; G is smooth across t = t', so the term at s = t' takes a
centred stencil. The first axis of a row is the component X; where it has length 1, G^> and S^>
are mirror images. `near[d]` holds the subdiagonal G(j + d, j) at column j. `rates` and `sigma`
are rings of the last PAST rows, continued across the diagonal. The letters a, b and c are the
first orbitals of tiles.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kbesolver.adams import CORRECTOR, PHASE, PREDICTOR
from kbesolver.kernels.compiling import Tile, helper, kernel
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
from kbesolver.quadrature import END_TERM, PAST, STENCIL

LANES = 8
_AHEAD = 2 * LANES  # a row is 8 streams, too many for the hardware to prefetch on its own
REACH = STENCIL // 2
# Rows of the weights array: both end terms, the one at s = t only, the one at s = 0 only.
WHOLE, LATE, EARLY = 0, 1, 2
# Rows of the vectors that pass through the history, per component.
LEFT, RIGHT, LEFT_PRODUCT, RIGHT_PRODUCT, ROW_SUMS = range(5)


@helper
def _stream(tile: Tile, row: np.ndarray, a: int, b: int, j: int) -> Any:
    prefetch(tile, row, a, b, j + _AHEAD)
    return load(tile, row, a, b, j)


@helper
def _load_both(tile: Tile, row: np.ndarray, a: int, b: int, j: int) -> Any:
    lesser = load(tile, row[0], a, b, j)
    return lesser, load(tile, row[1], a, b, j) if len(row) == 2 else mirror(lesser)


@helper
def _pick_both(tile: Tile, row: np.ndarray, a: int, b: int, j: int) -> Any:
    lesser = pick(tile, row[0], a, b, j)
    return lesser, pick(tile, row[1], a, b, j) if len(row) == 2 else mirror(lesser)


@helper
def _near_diagonal(tile: Tile, near: np.ndarray, a: int, b: int, s: int, j: int) -> Any:
    if s >= j:
        return _pick_both(tile, near[s - j], a, b, j)
    lesser, greater = _pick_both(tile, near[j - s], b, a, s)
    return flip(lesser), flip(greater)


@helper
def tiles(tile: Tile, row: np.ndarray) -> Any:
    return range(0, row.shape[-3], len(tile))


@helper
def _end_term(upper: int, n: int, s: int) -> Any:
    """The weight of point s in the end term at `upper`, with data up to n."""
    first = min(max(upper - REACH, 0), n + 1 - STENCIL)
    return END_TERM[upper - first, s - first] if first <= s < first + STENCIL else 0.0


@helper
def _set_diagonal(n: int, rho: np.ndarray, row: np.ndarray, near: np.ndarray) -> None:
    for x in range(len(row)):
        for a in range(len(rho)):
            for b in range(len(rho)):
                planes = row[x, a, b]
                planes[0, n], planes[1, n] = -rho[a, b].imag, rho[a, b].real - x * (a == b)
                for distance in range(STENCIL):
                    for part in range(2):
                        near[distance, x, a, b, part, n - distance] = planes[part, n - distance]


@kernel
def set_weights(n: int, dt: float, weights: np.ndarray) -> None:
    for s in range(n + LANES + 1):
        plain = 1.0 if s < n else 0.0
        early, late = _end_term(0, n, s), _end_term(n, n, s)
        weights[WHOLE, s] = dt * (plain + late - early)
        weights[LATE, s] = dt * (plain + late)
        weights[EARLY, s] = dt * (plain - early)


@kernel
def predict(
    tile: Tile,
    n: int,
    local_k: int,
    rho: np.ndarray,
    adams: np.ndarray,
    predictor_points: int,
    rates: np.ndarray,
    row: np.ndarray,
    known: np.ndarray,
    near: np.ndarray,
    exchange: np.ndarray,
) -> None:
    """Overwrite `row` with the prediction for row n; keep the corrector's past terms in `known`."""
    for x in range(len(row)):
        for j in range(0, n, LANES):
            outgoing = exchange[j // LANES, local_k, x]
            for b in tiles(tile, row):
                for a in tiles(tile, row):
                    predicted = zero(tile, row)
                    for c in tiles(tile, row):
                        turn = constant(tile, adams[PHASE, 0], a, c)
                        predicted = mul_add(turn, _stream(tile, row[x], c, b, j), predicted)
                    corrected = predicted
                    prefetch(tile, known[x], a, b, j + _AHEAD)
                    for back in range(1, PAST + 1):
                        for c in tiles(tile, row):
                            rate = _stream(tile, rates[(n - back) % PAST, x], c, b, j)
                            corrected = mul_add(
                                constant(tile, adams[CORRECTOR, back], a, c), rate, corrected
                            )
                    store(known[x], a, b, j, corrected)
                    for back in range(1, predictor_points + 1):
                        for c in tiles(tile, row):
                            rate = load(tile, rates[(n - back) % PAST, x], c, b, j)
                            predicted = mul_add(
                                constant(tile, adams[PREDICTOR, back], a, c), rate, predicted
                            )
                    store(outgoing, a, b, 0, predicted)
                for a in tiles(tile, row):
                    store(row[x], a, b, j, load(tile, outgoing, a, b, 0))
    _set_diagonal(n, rho, row, near)
    for x in range(len(row)):
        for a in tiles(tile, row):
            for b in tiles(tile, row):
                put(exchange[n // LANES, local_k, x], a, b, n % LANES, pick(tile, row[x], a, b, n))


@helper
def shared_integral(
    tile: Tile, n: int, weights: np.ndarray, sigma: np.ndarray, row: np.ndarray, a: int, b: int
) -> Any:
    """int_0^t [S^> G^< - S^< G^>](s, t) ds for one row of S."""
    gain = loss = zero(tile, row)
    if len(row) == 1:
        for s in range(0, n + 1, LANES):
            column = flip(weigh(weights, s, load(tile, row[0], 0, 0, s)))
            gain = mul_add(mirror(_stream(tile, sigma[0], 0, 0, s)), column, gain)
        return total(gain - mirror(gain))
    for c in tiles(tile, row):
        for s in range(0, n + 1, LANES):
            column = flip(weigh(weights, s, load(tile, row[0], b, c, s)))
            gain = mul_add(_stream(tile, sigma[1], a, c, s), column, gain)
        for s in range(0, n + 1, LANES):
            column = flip(weigh(weights, s, load(tile, row[1], b, c, s)))
            loss = mul_add(_stream(tile, sigma[0], a, c, s), column, loss)
    return total(gain - loss)


@kernel
def receive_sigma(
    tile: Tile,
    n: int,
    local_k: int,
    exchange: np.ndarray,
    weights: np.ndarray,
    row: np.ndarray,
    sigma: np.ndarray,
    collision: np.ndarray,
    instant: np.ndarray,
) -> None:
    """Put row n of S in the ring.

    `collision` gets I^<(t, t), and `instant` what multiplies the new row of G in I. Both are
    planes of one point.
    """
    newest = sigma[n % PAST]
    for x in range(len(row)):
        for a in tiles(tile, row):
            for b in tiles(tile, row):
                for j in range(0, n + 1, LANES):
                    store(newest[x], a, b, j, load(tile, exchange[j // LANES, local_k, x], a, b, 0))
                for m in range(n - PAST + 1, n):
                    put(sigma[m % PAST, x], b, a, n, flip(pick(tile, newest[x], a, b, m)))
    for a in tiles(tile, row):
        for b in tiles(tile, row):
            put(collision, a, b, 0, shared_integral(tile, n, weights[WHOLE], newest, row, a, b))
            lesser, greater = _pick_both(tile, newest, a, b, n)
            put(instant, a, b, 0, scale_add(weights[LATE, n], greater - lesser, zero(tile, row)))


@kernel
def prepare_history(
    tile: Tile, n: int, weights: np.ndarray, sigma: np.ndarray, vectors: np.ndarray
) -> None:
    """Fill the vectors that multiply the stored triangle from the left and from the right."""
    for a in tiles(tile, sigma):
        for b in tiles(tile, sigma):
            for j in range(0, n + 1, LANES):
                both = _load_both(tile, sigma, a, b, j)
                retarded = weigh(weights[LATE], j, both[1] - both[0])
                for x in range(len(sigma)):
                    store(vectors[x, LEFT], a, b, j, retarded)
                    other = weigh(weights[EARLY], j, both[0] if x else both[1])
                    store(vectors[x, RIGHT], b, a, j, flip(other))


@helper
def edge_terms(
    tile: Tile, n: int, j: int, x: int, a: int, b: int, sigma: np.ndarray, near: np.ndarray
) -> Any:
    """For a column near 0 or n: its end term, and the parts of the other two that overhang it."""
    result = nothing = zero(tile, near)
    for s in range(max(j - STENCIL + 1, 0), min(j + STENCIL, n + 1)):
        early = _end_term(0, n, s) if s >= j else 0.0
        late = _end_term(n, n, s) if s < j else 0.0
        for c in tiles(tile, near):
            lesser, greater = _near_diagonal(tile, near, c, b, s, j)
            sigma_lesser, sigma_greater = _pick_both(tile, sigma, a, c, s)
            first = mul_add(sigma_greater - sigma_lesser, greater if x else lesser, nothing)
            second = mul_add(sigma_greater if x else sigma_lesser, lesser - greater, nothing)
            result = scale_add(late - early, first, result)
            result = scale_add(_end_term(j, n, s) - early, second, result)
    return result


@helper
def inner_terms(
    tile: Tile, j: int, x: int, a: int, b: int, sigma: np.ndarray, near: np.ndarray
) -> Any:
    result = zero(tile, near)
    for c in tiles(tile, near):
        lesser, greater = _load_both(tile, near[0], c, b, j)
        result = mul_add(load(tile, sigma[x], a, c, j), lesser - greater, result)
    result = scale_add(0.5, result, zero(tile, near))
    for distance in range(1, REACH + 1):
        prefetch(tile, near[distance, x], a, b, j + 2 * _AHEAD)
        term = zero(tile, near)
        for c in tiles(tile, near):
            lesser, greater = _load_both(tile, near[distance], c, b, j)
            term = mul_add(load(tile, sigma[x], a, c, j + distance), lesser - greater, term)
            lesser, greater = _load_both(tile, near[distance], b, c, j - distance)
            term = mul_add(load(tile, sigma[x], a, c, j - distance), flip(greater - lesser), term)
        result = scale_add(END_TERM[REACH, REACH + distance], term, result)
    return result


@kernel
def add_end_terms(
    tile: Tile, n: int, sigma: np.ndarray, near: np.ndarray, ends: np.ndarray
) -> None:
    """ends[X, j]: what the sums through the history lack at column j, in units of dt."""
    for x in range(len(sigma)):
        for a in tiles(tile, near):
            for b in tiles(tile, near):
                for j in range(LANES, n, LANES):
                    store(ends[x], a, b, j, inner_terms(tile, j, x, a, b, sigma, near))
                for edge in range(LANES + STENCIL - 1):
                    j = edge if edge < LANES else n - 1 - (edge - LANES)
                    put(ends[x], a, b, j, edge_terms(tile, n, j, x, a, b, sigma, near))


@helper
def history_integral(
    tile: Tile, j: int, x: int, a: int, b: int, vectors: np.ndarray, near: np.ndarray
) -> Any:
    gain = load(tile, vectors[0, RIGHT_PRODUCT], b, a, j)
    loss = load(tile, vectors[1, RIGHT_PRODUCT], b, a, j) if len(vectors) == 2 else mirror(gain)
    integral = flip(loss - gain) + load(tile, vectors[x, LEFT_PRODUCT], a, b, j)
    for c in tiles(tile, near):
        diagonal = _stream(tile, near[0, x], c, b, j)
        integral = mul_add(load(tile, vectors[x, LEFT], a, c, j), diagonal, integral)
    return integral


@kernel
def correct(
    tile: Tile,
    n: int,
    dt: float,
    rho: np.ndarray,
    implicit: np.ndarray,
    vectors: np.ndarray,
    ends: np.ndarray,
    known: np.ndarray,
    row: np.ndarray,
    rates: np.ndarray,
    near: np.ndarray,
) -> None:
    """Solve for row n. The terms that hold the new row itself are linear, and taken implicitly.

    With J for the rest of I, the row is implicit[0] known + implicit[1] J, and its rate is
    -i (implicit[2] G + J).
    """
    for x in range(len(row)):
        for j in range(0, n, LANES):
            for b in tiles(tile, row):
                for a in tiles(tile, row):
                    sums = history_integral(tile, j, x, a, b, vectors, near)
                    store(ends[x], a, b, j, scale_add(dt, load(tile, ends[x], a, b, j), sums))
                for a in tiles(tile, row):
                    green = zero(tile, row)
                    for c in tiles(tile, row):
                        past = _stream(tile, known[x], c, b, j)
                        green = mul_add(constant(tile, implicit[0], a, c), past, green)
                        rest = load(tile, ends[x], c, b, j)
                        green = mul_add(constant(tile, implicit[1], a, c), rest, green)
                    store(row[x], a, b, j, green)
                for a in tiles(tile, row):
                    rate = load(tile, ends[x], a, b, j)
                    for c in tiles(tile, row):
                        green = load(tile, row[x], c, b, j)
                        rate = mul_add(constant(tile, implicit[2], a, c), green, rate)
                    store(rates[x], a, b, j, scale_add(-1j, rate, zero(tile, row)))
    _set_diagonal(n, rho, row, near)


@helper
def _excess(tile: Tile, n: int, m: int, a: int, b: int, sigma: np.ndarray, row: np.ndarray) -> Any:
    """The retarded term runs to m only: this is its integral from m to n, in units of dt."""
    result = zero(tile, row)
    for s in range(max(min(m - REACH, n + 1 - STENCIL), 0), n + 1):
        weight = (1.0 if m <= s < n else 0.0) + _end_term(n, n, s) - _end_term(m, n, s)
        for c in tiles(tile, row):
            lesser, greater = _pick_both(tile, sigma, a, c, s)
            term = mul_add(greater - lesser, flip(pick(tile, row, b, c, s)), zero(tile, row))
            result = scale_add(weight, term, result)
    return result


@kernel
def open_column(
    tile: Tile,
    n: int,
    dt: float,
    weights: np.ndarray,
    fields: np.ndarray,
    sigma: np.ndarray,
    row: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Give the new column t' = n the past rates that it needs, from the equation at t <= t'."""
    for m in range(n - PAST + 1, n + 1):
        sigma_m, field = sigma[m % PAST], fields[m % PAST]
        for a in tiles(tile, row):
            for b in tiles(tile, row):
                shared = shared_integral(tile, n, weights[WHOLE], sigma_m, row, a, b)
                for x in range(len(row)):
                    integral = scale_add(-dt, _excess(tile, n, m, a, b, sigma_m, row[x]), shared)
                    for c in tiles(tile, row):
                        green = flip(pick(tile, row[x], b, c, m))
                        integral = mul_add(constant(tile, field, a, c), green, integral)
                    put(rates[m % PAST, x], a, b, n, scale_add(-1j, integral, zero(tile, row)))
