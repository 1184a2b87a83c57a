"""Kernels that advance a rank's momenta by one row: exponential Adams-Bashforth-Moulton.

Apart from the static h, which the weights `adams` take exactly, the *rate* of G^X(t, t') in t is
-i (field G^X + I^X), where I = S * G. `rates` and `sigma` are rings of the last PAST rows,
continued across the diagonal. The layout and the letters are those of `contour.sums`, and
all arrays lead with k.

The predictor's error is the corrected row less its prediction. It changes slowly along the
diagonal, however fast G turns along a row, so the last row's error at the same lag is added to each
prediction. In `errors`, the new row begins at `first_error`, which moves back one place a step.
"""

from typing import Any

import numpy as np

from kbesolver.adams import CORRECTOR, INSTANT, ON_INTEGRAL, ON_KNOWN, PHASE, PREDICTOR
from kbesolver.contour.sums import (
    ONE_SIDED,
    WHOLE,
    continue_past,
    copy_subdiagonals,
    end_weight,
    last_column_integral,
    matrix_times,
    own_tiles,
    pick_both,
    retarded_of,
    stream,
    tiles,
)
from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.planes import LANES, Tile
from kbesolver.kernels.simd import (
    constant,
    flip,
    load,
    mul_add,
    pick,
    prefetch,
    put,
    scale_add,
    store,
    zero,
)
from kbesolver.kernels.threads import Share
from kbesolver.quadrature import HALF_STENCIL, PAST, STENCIL
from kbesolver.snapshot import GREATER

_SPAN = 384  # entries of a row, of which four stay in the L1 cache together


@kernel
def continue_rows(
    tile: Tile, n: int, continuation: np.ndarray, rows: np.ndarray, subdiagonals: np.ndarray
) -> None:
    """Past the diagonal, for rows that have their own."""
    for k in range(len(rows)):
        copy_subdiagonals(n, rows[k], subdiagonals[k])
        continue_past(tile, n, continuation[k], rows[k], subdiagonals[k])


@kernel
def finish_rows(
    tile: Tile,
    n: int,
    pauli: float,
    rho: np.ndarray,
    continuation: np.ndarray,
    rows: np.ndarray,
    subdiagonals: np.ndarray,
) -> None:
    """G^<(t, t) = i rho and G^>(t, t) = i (pauli rho - 1), and the points beyond."""
    for k, kind, a, b in np.ndindex(rows.shape[:4]):
        value = pauli * rho[k, a, b] - (a == b) if kind == GREATER else rho[k, a, b]
        rows[k, kind, a, b, 0, n], rows[k, kind, a, b, 1, n] = -value.imag, value.real
    continue_rows(tile, n, continuation, rows, subdiagonals)


@helper
def _add_product(
    tile: Tile,
    matrix: np.ndarray,
    row: np.ndarray,
    a: int,
    b: int,
    columns: range,
    sums: np.ndarray,
) -> None:
    for c in tiles(tile, row):
        weight = constant(tile, matrix, a, c)
        for j in columns:
            store(
                sums, a, b, j, mul_add(weight, load(tile, row, c, b, j), load(tile, sums, a, b, j))
            )


@kernel
def predict(
    tile: Tile,
    n: int,
    adams: np.ndarray,
    predictor_points: int,
    rates: np.ndarray,
    errors: np.ndarray,
    first_error: int,
    rows: np.ndarray,
    known: np.ndarray,
    share: Share,
) -> None:
    """Turn `rows` into the prediction for row n, before its diagonal.

    The corrector's past terms come from the same pass over the rates, and are left in `known`.
    """
    span = _SPAN // len(tile) ** 2
    for k, kind in np.ndindex(rows.shape[:2]):
        predicted, corrected, weights, ring = rows[k, kind], known[k, kind], adams[k], rates[k]
        for b in own_tiles(tile, rows, share):
            for begin in range(0, n, span):
                columns = range(begin, min(begin + span, n), LANES)
                for a in tiles(tile, rows):
                    for j in columns:
                        turned = matrix_times(tile, weights[PHASE, 0], predicted, a, b, j)
                        store(corrected, a, b, j, turned)
                for a in tiles(tile, rows):
                    for j in columns:
                        prefetch(tile, ring[(n - 1) % PAST, kind], a, b, j)
                        last_error = load(tile, errors[k, kind], a, b, first_error + j)
                        store(predicted, a, b, j, load(tile, corrected, a, b, j) + last_error)
                for back in range(1, PAST + 1):
                    rate = ring[(n - back) % PAST, kind]
                    following = ring[(n - back - 1) % PAST, kind]
                    predictor, corrector = weights[PREDICTOR, back], weights[CORRECTOR, back]
                    for a in tiles(tile, rows):
                        for j in range(begin, columns.stop if back < PAST else 0, 2 * LANES):
                            prefetch(tile, following, a, b, j)
                        _add_product(tile, corrector, rate, a, b, columns, corrected)
                        if back <= predictor_points:
                            _add_product(tile, predictor, rate, a, b, columns, predicted)


@kernel
def give_rows(tile: Tile, n: int, rows: np.ndarray, chunks: np.ndarray) -> None:
    """Copy row n of G to `chunks`."""
    for k, kind in np.ndindex(rows.shape[:2]):
        row = rows[k, kind]
        for j in range(0, n + HALF_STENCIL + 1, LANES):
            for a in tiles(tile, row):
                for b in tiles(tile, row):
                    store(chunks[j // LANES, k, kind], a, b, 0, load(tile, row, a, b, j))


@kernel
def take_sigma(tile: Tile, n: int, chunks: np.ndarray, sigma: np.ndarray) -> None:
    """Put row n of S, from `chunks`, in the ring, along with column n."""
    for k, kind in np.ndindex(chunks.shape[1:3]):
        newest = sigma[k, n % PAST, kind]
        for a in tiles(tile, newest):
            for b in tiles(tile, newest):
                for j in range(0, n + HALF_STENCIL + 1, LANES):
                    store(newest, a, b, j, load(tile, chunks[j // LANES, k, kind], a, b, 0))
                for m in range(n - PAST + 1, n):
                    put(sigma[k, m % PAST, kind], b, a, n, flip(pick(tile, newest, a, b, m)))


@kernel
def collision_integrals(
    tile: Tile, n: int, weights: np.ndarray, sigma: np.ndarray, rows: np.ndarray, result: np.ndarray
) -> None:
    """The real-time part of I^<(t, t), as planes of one time. `sigma` is a ring of any length."""
    for k in range(len(rows)):
        newest = sigma[k, n % sigma.shape[1]]
        for a in tiles(tile, rows):
            for b in tiles(tile, rows):
                integral = last_column_integral(tile, n, weights[WHOLE], newest, rows[k], a, b)
                put(result[k], a, b, 0, integral)


@kernel
def correct(
    tile: Tile,
    n: int,
    implicit: np.ndarray,
    integrals: np.ndarray,
    known: np.ndarray,
    rows: np.ndarray,
    rates: np.ndarray,
    errors: np.ndarray,
    first_error: int,
    share: Share,
) -> None:
    """Solve for row n and its rates. What holds the new row itself is linear, and implicit."""
    for k, kind in np.ndindex(rows.shape[:2]):
        row, integral, past, own_errors = (
            rows[k, kind],
            integrals[k, kind],
            known[k, kind],
            errors[k, kind],
        )
        newest, matrices = rates[k, n % PAST, kind], implicit[k]
        for j in range(0, n, LANES):
            for b in own_tiles(tile, row, share):
                for a in tiles(tile, row):
                    green = zero(tile, row)
                    for c in tiles(tile, row):
                        weight = constant(tile, matrices[ON_KNOWN], a, c)
                        green = mul_add(weight, stream(tile, past, c, b, j), green)
                        weight = constant(tile, matrices[ON_INTEGRAL], a, c)
                        green = mul_add(weight, load(tile, integral, c, b, j), green)
                    error = load(tile, own_errors, a, b, first_error + j)
                    error = error + (green - load(tile, row, a, b, j))
                    store(own_errors, a, b, first_error + j, error)
                    store(row, a, b, j, green)
                for a in tiles(tile, row):
                    rate = matrix_times(tile, matrices[INSTANT], row, a, b, j)
                    rate = rate + load(tile, integral, a, b, j)
                    store(newest, a, b, j, scale_add(-1j, rate, zero(tile, row)))
        for a in tiles(tile, row):
            for b in own_tiles(tile, row, share):  # lanes past the row's end have no meaning
                store(own_errors, a, b, first_error + n, zero(tile, row))


@helper
def _excess(
    tile: Tile, n: int, m: int, pauli: float, a: int, b: int, sigma: np.ndarray, row: np.ndarray
) -> Any:
    """The retarded part of I runs to m only: this is its integral from m to n, in units of dt."""
    result = zero(tile, row)
    for s in range(max(min(m - HALF_STENCIL, n + 1 - STENCIL), 0), n + 1):
        weight = (1.0 if m <= s < n else 0.0) + end_weight(n, n, s) - end_weight(m, n, s)
        for c in tiles(tile, row):
            lesser, greater = pick_both(tile, sigma, a, c, s)
            retarded = scale_add(weight, retarded_of(pauli, lesser, greater), zero(tile, row))
            result = mul_add(retarded, flip(pick(tile, row, b, c, s)), result)
    return result


@kernel
def open_columns(
    tile: Tile,
    n: int,
    dt: float,
    pauli: float,
    weights: np.ndarray,
    fields: np.ndarray,
    sigma: np.ndarray,
    rows: np.ndarray,
    rates: np.ndarray,
    share: Share,
) -> None:
    """Give the new column t' = n the past rates that it needs, from the equation at t <= t'."""
    for k, back in np.ndindex(len(rows), PAST):
        row, m = rows[k], n - back
        sigma_m, field = sigma[k, m % PAST], fields[k, m % PAST]
        rule = weights[WHOLE if m == n else ONE_SIDED]  # only the newest S reaches past t
        for a in tiles(tile, row):
            for b in own_tiles(tile, row, share):
                shared = last_column_integral(tile, n, rule, sigma_m, row, a, b)
                for kind in range(len(row)):
                    rate = scale_add(pauli if kind == GREATER else 1.0, shared, zero(tile, row))
                    rate = scale_add(
                        -dt, _excess(tile, n, m, pauli, a, b, sigma_m, row[kind]), rate
                    )
                    for c in tiles(tile, row):
                        green = flip(pick(tile, row[kind], b, c, m))
                        rate = mul_add(constant(tile, field, a, c), green, rate)
                    put(rates[k, m % PAST, kind], a, b, n, scale_add(-1j, rate, zero(tile, row)))
