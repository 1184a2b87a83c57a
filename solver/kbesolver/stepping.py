"""Kernels that advance one k-point by one row: exponential Adams-Bashforth-Moulton.

Apart from the constant energies eps, the rate of G^X(t, t') in t is -i (field G^X + I^X), with

    I^X(t, t') = int_0^t (S^> - S^<)(t, s) G^X(s, t') ds + int_0^t' S^X(t, s) D(s, t') ds,

with D = G^< - G^>. For s < t' both X share the integrand S^> G^< - S^< G^>. Each integral is a
plain sum plus Euler-Maclaurin end terms; G is smooth across t = t', so the term at s = t' takes a
centred stencil. The first axis of a row is the component X; where it has length 1, G^> and S^>
are mirror images. `near[d]` holds the subdiagonal G(j + d, j) at column j. `rates` and `sigma`
are rings of the last PAST rows, continued across the diagonal.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kbesolver.adams import CORRECTOR, PHASE, PREDICTOR
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.simd import (
    flip,
    inverse,
    load,
    matrix,
    mirror,
    mul_add,
    pick,
    prefetch,
    put,
    scale_rows_add,
    store,
    total,
    weigh,
    zero,
)
from kbesolver.quadrature import END_TERM, PAST, STENCIL
from kbesolver.selfenergy import LANES

_AHEAD = 2 * LANES  # a row is 8 streams, too many for the hardware to prefetch on its own
REACH = STENCIL // 2
# Rows of the weights array: both end terms, the one at s = t only, the one at s = 0 only.
WHOLE, LATE, EARLY = 0, 1, 2
# Rows of the vectors that pass through the history, per component.
LEFT, RIGHT, LEFT_PRODUCT, RIGHT_PRODUCT, ROW_SUMS = range(5)


@helper
def _stream(row: np.ndarray, j: int) -> Any:
    prefetch(row, j + _AHEAD)
    return load(row, j)


@helper
def _load_both(row: np.ndarray, j: int) -> Any:
    lesser = load(row[0], j)
    return lesser, load(row[1], j) if len(row) == 2 else mirror(lesser)


@helper
def _pick_both(row: np.ndarray, j: int) -> Any:
    lesser = pick(row[0], j)
    return lesser, pick(row[1], j) if len(row) == 2 else mirror(lesser)


@helper
def _near_diagonal(near: np.ndarray, s: int, j: int) -> Any:
    lesser, greater = _pick_both(near[abs(s - j)], min(s, j))
    return (lesser, greater) if s >= j else (flip(lesser), flip(greater))


@helper
def _add_scaled(factor: Any, block: Any, plus: Any) -> Any:
    return scale_rows_add(factor, factor, block, plus)


@helper
def _add_weighted(adams: np.ndarray, formula: int, back: int, block: Any, plus: Any) -> Any:
    return scale_rows_add(adams[0, formula, back], adams[1, formula, back], block, plus)


@helper
def _end_term(upper: int, n: int, s: int) -> Any:
    """The weight of point s in the end term at `upper`, with data up to n."""
    first = min(max(upper - REACH, 0), n + 1 - STENCIL)
    return END_TERM[upper - first, s - first] if first <= s < first + STENCIL else 0.0


@helper
def _set_diagonal(n: int, rho: np.ndarray, row: np.ndarray, near: np.ndarray) -> None:
    for x in range(len(row)):
        value = matrix(1j * (rho[0, 0] - x), 1j * rho[0, 1], 1j * rho[1, 0], 1j * (rho[1, 1] - x))
        put(row[x], n, value)
        for distance in range(STENCIL):
            put(near[distance, x], n - distance, pick(row[x], n - distance))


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
    n: int,
    local_k: int,
    rho: np.ndarray,
    adams: np.ndarray,
    rates: np.ndarray,
    row: np.ndarray,
    known: np.ndarray,
    near: np.ndarray,
    exchange: np.ndarray,
) -> None:
    """Overwrite `row` with the prediction for row n; keep the corrector's past terms in `known`."""
    for x in range(len(row)):
        for j in range(0, n, LANES):
            predicted = corrected = _add_weighted(adams, PHASE, 0, _stream(row[x], j), zero(row))
            prefetch(known[x], j + _AHEAD)
            for back in range(1, PAST + 1):
                rate = _stream(rates[(n - back) % PAST, x], j)
                predicted = _add_weighted(adams, PREDICTOR, back, rate, predicted)
                corrected = _add_weighted(adams, CORRECTOR, back, rate, corrected)
            store(row[x], j, predicted)
            store(known[x], j, corrected)
            store(exchange[j // LANES, local_k, x], 0, predicted)
    _set_diagonal(n, rho, row, near)
    for x in range(len(row)):
        put(exchange[n // LANES, local_k, x], n % LANES, pick(row[x], n))


@helper
def _shared_integral(n: int, weights: np.ndarray, sigma: np.ndarray, row: np.ndarray) -> Any:
    """int_0^t [S^> G^< - S^< G^>](s, t) ds for one row of S."""
    gain = loss = zero(row)
    if len(row) == 1:
        for s in range(0, n + 1, LANES):
            column = flip(weigh(weights, s, load(row[0], s)))
            gain = mul_add(mirror(_stream(sigma[0], s)), column, gain)
        return total(gain - mirror(gain))
    for s in range(0, n + 1, LANES):
        gain = mul_add(_stream(sigma[1], s), flip(weigh(weights, s, load(row[0], s))), gain)
    for s in range(0, n + 1, LANES):
        loss = mul_add(_stream(sigma[0], s), flip(weigh(weights, s, load(row[1], s))), loss)
    return total(gain - loss)


@kernel
def receive_sigma(
    n: int,
    local_k: int,
    exchange: np.ndarray,
    weights: np.ndarray,
    row: np.ndarray,
    sigma: np.ndarray,
    collision: np.ndarray,
) -> None:
    """Put row n of S in the ring, and I^<(t, t) in `collision`, of shape (8, 1)."""
    newest = sigma[n % PAST]
    for x in range(len(row)):
        for j in range(0, n + 1, LANES):
            store(newest[x], j, load(exchange[j // LANES, local_k, x], 0))
        for m in range(n - PAST + 1, n):
            put(sigma[m % PAST, x], n, flip(pick(newest[x], m)))
    put(collision, 0, _shared_integral(n, weights[WHOLE], newest, row))


@kernel
def prepare_history(n: int, weights: np.ndarray, sigma: np.ndarray, vectors: np.ndarray) -> None:
    """Fill the vectors that multiply the stored triangle from the left and from the right."""
    for j in range(0, n + 1, LANES):
        both = _load_both(sigma, j)
        retarded = weigh(weights[LATE], j, both[1] - both[0])
        for x in range(len(sigma)):
            store(vectors[x, LEFT], j, retarded)
            store(vectors[x, RIGHT], j, flip(weigh(weights[EARLY], j, both[0] if x else both[1])))


@helper
def _edge_terms(n: int, j: int, x: int, sigma: np.ndarray, near: np.ndarray) -> Any:
    """For a column near 0 or n: its end term, and the parts of the other two that overhang it."""
    result = zero(near)
    for s in range(max(j - STENCIL + 1, 0), min(j + STENCIL, n + 1)):
        lesser, greater = _near_diagonal(near, s, j)
        sigma_lesser, sigma_greater = _pick_both(sigma, s)
        early = _end_term(0, n, s) if s >= j else 0.0
        late = _end_term(n, n, s) if s < j else 0.0
        first = mul_add(sigma_greater - sigma_lesser, greater if x else lesser, zero(near))
        second = mul_add(sigma_greater if x else sigma_lesser, lesser - greater, zero(near))
        result = _add_scaled(late - early, first, result)
        result = _add_scaled(_end_term(j, n, s) - early, second, result)
    return result


@kernel
def add_end_terms(n: int, sigma: np.ndarray, near: np.ndarray, ends: np.ndarray) -> None:
    """ends[X, j]: what the sums through the history lack at column j, in units of dt."""
    for x in range(len(sigma)):
        for j in range(LANES, n, LANES):
            result = _add_scaled(0.5j, load(sigma[x], j), zero(near))  # D(t, t) = i
            for distance in range(1, REACH + 1):
                prefetch(near[distance, x], j + 2 * _AHEAD)
                lesser, greater = _load_both(near[distance], j)
                term = mul_add(load(sigma[x], j + distance), lesser - greater, zero(near))
                lesser, greater = _load_both(near[distance], j - distance)
                term = mul_add(load(sigma[x], j - distance), flip(greater - lesser), term)
                result = _add_scaled(END_TERM[REACH, REACH + distance], term, result)
            store(ends[x], j, result)
        for edge in range(LANES + STENCIL - 1):
            j = edge if edge < LANES else n - 1 - (edge - LANES)
            put(ends[x], j, _edge_terms(n, j, x, sigma, near))


@helper
def _field_at(field: np.ndarray, n: int) -> Any:
    return matrix(field[n, 0, 0], field[n, 0, 1], field[n, 1, 0], field[n, 1, 1])


@kernel
def correct(
    n: int,
    dt: float,
    adams: np.ndarray,
    rho: np.ndarray,
    field: np.ndarray,
    vectors: np.ndarray,
    ends: np.ndarray,
    known: np.ndarray,
    row: np.ndarray,
    rates: np.ndarray,
    near: np.ndarray,
) -> None:
    """Solve for row n. The terms that hold the new row itself are linear, and taken implicitly."""
    top, bottom = -1j * adams[0, CORRECTOR, 0], -1j * adams[1, CORRECTOR, 0]
    instant = _field_at(field, n) + pick(vectors[0, LEFT], n)
    solve = inverse(scale_rows_add(-top, -bottom, instant, matrix(1.0, 0.0, 0.0, 1.0)))
    for x in range(len(row)):
        for j in range(0, n, LANES):
            gain = load(vectors[0, RIGHT_PRODUCT], j)
            loss = load(vectors[1, RIGHT_PRODUCT], j) if len(row) == 2 else mirror(gain)
            integral = flip(loss - gain) + load(vectors[x, LEFT_PRODUCT], j)
            integral = mul_add(load(vectors[x, LEFT], j), _stream(near[0, x], j), integral)
            integral = _add_scaled(dt, load(ends[x], j), integral)
            explicit = scale_rows_add(top, bottom, integral, _stream(known[x], j))
            green = mul_add(solve, explicit, zero(row))
            store(row[x], j, green)
            store(rates[x], j, _add_scaled(-1j, mul_add(instant, green, integral), zero(row)))
    _set_diagonal(n, rho, row, near)


@kernel
def open_column(
    n: int,
    dt: float,
    weights: np.ndarray,
    field: np.ndarray,
    sigma: np.ndarray,
    row: np.ndarray,
    rates: np.ndarray,
) -> None:
    """Give the new column t' = n the past rates that it needs, from the equation at t <= t'."""
    for m in range(n - PAST + 1, n + 1):
        sigma_m = sigma[m % PAST]
        shared = _shared_integral(n, weights[WHOLE], sigma_m, row)
        for x in range(len(row)):
            integral = shared
            for s in range(max(min(m - REACH, n + 1 - STENCIL), 0), n + 1):
                # The retarded term runs to m only: take back its integral from m to n.
                excess = (1.0 if m <= s < n else 0.0) + _end_term(n, n, s) - _end_term(m, n, s)
                lesser, greater = _pick_both(sigma_m, s)
                term = mul_add(greater - lesser, flip(pick(row[x], s)), zero(row))
                integral = _add_scaled(-dt * excess, term, integral)
            integral = mul_add(_field_at(field, m), flip(pick(row[x], m)), integral)
            put(rates[m % PAST, x], n, _add_scaled(-1j, integral, zero(row)))
