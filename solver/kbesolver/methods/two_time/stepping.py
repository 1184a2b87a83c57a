"""Kernels that advance one k-point by one row: exponential Adams-Bashforth-Moulton.

Apart from the static h, which the weights `adams` take exactly, the *rate* of G^X(t, t') in t is
-i (field G^X + I^X), where I = S * G. `rates` and `sigma` are rings of the last PAST rows,
continued across the diagonal. The layout and the letters are those of `contour.sums`.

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
def finish_row(
    tile: Tile,
    n: int,
    rho: np.ndarray,
    continuation: np.ndarray,
    row: np.ndarray,
    subdiagonals: np.ndarray,
) -> None:
    """G^<(t, t) = i rho and G^>(t, t) = i (rho - 1), and the points beyond."""
    for kind in range(len(row)):
        for a in range(len(rho)):
            for b in range(len(rho)):
                unit = 1.0 if kind == GREATER and a == b else 0.0
                row[kind, a, b, 0, n] = -rho[a, b].imag
                row[kind, a, b, 1, n] = rho[a, b].real - unit
    copy_subdiagonals(n, row, subdiagonals)
    continue_past(tile, n, continuation, row, subdiagonals)


@kernel
def continue_row(
    tile: Tile, n: int, continuation: np.ndarray, row: np.ndarray, subdiagonals: np.ndarray
) -> None:
    """Past the diagonal, for a row that has its own."""
    copy_subdiagonals(n, row, subdiagonals)
    continue_past(tile, n, continuation, row, subdiagonals)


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
    row: np.ndarray,
    known: np.ndarray,
    share: Share,
) -> None:
    """Turn `row` into the prediction for row n, before its diagonal.

    The corrector's past terms come from the same pass over the rates, and are left in `known`.
    """
    span = _SPAN // len(tile) ** 2
    for kind in range(len(row)):
        predicted, corrected = row[kind], known[kind]
        for b in own_tiles(tile, row, share):
            for begin in range(0, n, span):
                columns = range(begin, min(begin + span, n), LANES)
                for a in tiles(tile, row):
                    for j in columns:
                        turned = matrix_times(tile, adams[PHASE, 0], predicted, a, b, j)
                        store(corrected, a, b, j, turned)
                for a in tiles(tile, row):
                    for j in columns:
                        prefetch(tile, rates[(n - 1) % PAST, kind], a, b, j)
                        last_error = load(tile, errors[kind], a, b, first_error + j)
                        store(predicted, a, b, j, load(tile, corrected, a, b, j) + last_error)
                for back in range(1, PAST + 1):
                    rate, following = (
                        rates[(n - back) % PAST, kind],
                        rates[(n - back - 1) % PAST, kind],
                    )
                    for a in tiles(tile, row):
                        for j in range(begin, columns.stop if back < PAST else 0, 2 * LANES):
                            prefetch(tile, following, a, b, j)
                        _add_product(tile, adams[CORRECTOR, back], rate, a, b, columns, corrected)
                        if back <= predictor_points:
                            _add_product(
                                tile, adams[PREDICTOR, back], rate, a, b, columns, predicted
                            )


@kernel
def give_row(tile: Tile, n: int, row: np.ndarray, chunks: np.ndarray, slot: int) -> None:
    """Copy row n of G to the k `slot` of `chunks`."""
    for j in range(0, n + HALF_STENCIL + 1, LANES):
        for kind in range(len(row)):
            for a in tiles(tile, row):
                for b in tiles(tile, row):
                    store(chunks[j // LANES, slot, kind], a, b, 0, load(tile, row[kind], a, b, j))


@kernel
def take_sigma(tile: Tile, n: int, chunks: np.ndarray, slot: int, sigma: np.ndarray) -> None:
    """Put row n of S, from the k `slot` of `chunks`, in the ring, along with column n."""
    newest = sigma[n % PAST]
    for kind in range(len(newest)):
        for a in tiles(tile, newest):
            for b in tiles(tile, newest):
                for j in range(0, n + HALF_STENCIL + 1, LANES):
                    incoming = chunks[j // LANES, slot, kind]
                    store(newest[kind], a, b, j, load(tile, incoming, a, b, 0))
                for m in range(n - PAST + 1, n):
                    put(sigma[m % PAST, kind], b, a, n, flip(pick(tile, newest[kind], a, b, m)))


@kernel
def collision_integral(
    tile: Tile,
    n: int,
    weights: np.ndarray,
    newest: np.ndarray,
    row: np.ndarray,
    collision: np.ndarray,
) -> None:
    """From the `newest` row of S: I^<(t, t), as planes of one time."""
    for a in tiles(tile, row):
        for b in tiles(tile, row):
            integral = last_column_integral(tile, n, weights[WHOLE], newest, row, a, b)
            put(collision, a, b, 0, integral)


@kernel
def correct(
    tile: Tile,
    n: int,
    implicit: np.ndarray,
    integral: np.ndarray,
    known: np.ndarray,
    row: np.ndarray,
    rates: np.ndarray,
    errors: np.ndarray,
    first_error: int,
    share: Share,
) -> None:
    """Solve for row n and its rates. What holds the new row itself is linear, and implicit."""
    for kind in range(len(row)):
        for j in range(0, n, LANES):
            for b in own_tiles(tile, row, share):
                for a in tiles(tile, row):
                    green = zero(tile, row)
                    for c in tiles(tile, row):
                        past = stream(tile, known[kind], c, b, j)
                        green = mul_add(constant(tile, implicit[ON_KNOWN], a, c), past, green)
                        rest = load(tile, integral[kind], c, b, j)
                        green = mul_add(constant(tile, implicit[ON_INTEGRAL], a, c), rest, green)
                    error = load(tile, errors[kind], a, b, first_error + j)
                    error = error + (green - load(tile, row[kind], a, b, j))
                    store(errors[kind], a, b, first_error + j, error)
                    store(row[kind], a, b, j, green)
                for a in tiles(tile, row):
                    rate = matrix_times(tile, implicit[INSTANT], row[kind], a, b, j)
                    rate = rate + load(tile, integral[kind], a, b, j)
                    store(rates[kind], a, b, j, scale_add(-1j, rate, zero(tile, row)))
        for a in tiles(tile, row):
            for b in own_tiles(tile, row, share):  # lanes past the row's end have no meaning
                store(errors[kind], a, b, first_error + n, zero(tile, row))


@helper
def _excess(tile: Tile, n: int, m: int, a: int, b: int, sigma: np.ndarray, row: np.ndarray) -> Any:
    """The retarded part of I runs to m only: this is its integral from m to n, in units of dt."""
    result = zero(tile, row)
    for s in range(max(min(m - HALF_STENCIL, n + 1 - STENCIL), 0), n + 1):
        weight = (1.0 if m <= s < n else 0.0) + end_weight(n, n, s) - end_weight(m, n, s)
        for c in tiles(tile, row):
            lesser, greater = pick_both(tile, sigma, a, c, s)
            product = mul_add(greater - lesser, flip(pick(tile, row, b, c, s)), zero(tile, row))
            result = scale_add(weight, product, result)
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
    share: Share,
) -> None:
    """Give the new column t' = n the past rates that it needs, from the equation at t <= t'."""
    for m in range(n - PAST + 1, n + 1):
        sigma_m, field = sigma[m % PAST], fields[m % PAST]
        rule = weights[WHOLE if m == n else ONE_SIDED]  # only the newest S reaches past t
        for a in tiles(tile, row):
            for b in own_tiles(tile, row, share):
                shared = last_column_integral(tile, n, rule, sigma_m, row, a, b)
                for kind in range(len(row)):
                    rate = scale_add(-dt, _excess(tile, n, m, a, b, sigma_m, row[kind]), shared)
                    for c in tiles(tile, row):
                        green = flip(pick(tile, row[kind], b, c, m))
                        rate = mul_add(constant(tile, field, a, c), green, rate)
                    put(rates[m % PAST, kind], a, b, n, scale_add(-1j, rate, zero(tile, row)))
