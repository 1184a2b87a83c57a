"""The second-Born self-energy, direct and exchange.

    S_ab(R; z, z') = sum_cd w_ac w_bd G_dc(-R; z', z)
                         [spin G_ab(R; z, z') G_cd(R; z, z') - G_ad(R; z, z') G_cb(R; z, z')]

S^> takes G^>(t, t') and G^<(t', t), and S^< the other way round. A drive of the interaction
scales it by (1 + f(t)) (1 + f(t')).
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.simd import flip, load, mul_add, scale_add, store, weigh, zero
from kbesolver.model import System
from kbesolver.selfenergy.term import Pairs, Term

_SCALAR = (0,)


@helper
def _reversed(green: np.ndarray, x: int, d: int, c: int) -> Any:
    """G_dc(-R; t', t) of the component that goes with x."""
    if len(green) == 2:
        return flip(load(_SCALAR, green[1 - x], c, d, 0))
    mirrored = load(_SCALAR, green[0], 1 - c, 1 - d, 0)
    return zero(_SCALAR, green) - mirrored if c == d else mirrored


@kernel
def _add(
    planes: np.ndarray,
    pairs: np.ndarray,
    strengths: np.ndarray,
    spin: float,
    scales: np.ndarray,
    sigma: np.ndarray,
) -> None:
    nothing = zero(_SCALAR, planes)
    for chunk in range(len(planes)):
        for cell in range(planes.shape[1]):
            green = planes[chunk, cell]
            for x in range(len(green)):
                own, result = green[x], sigma[chunk, cell, x]
                for first in range(len(pairs)):
                    a, c = pairs[first, 0], pairs[first, 1]
                    for second in range(len(pairs)):
                        b, d = pairs[second, 0], pairs[second, 1]
                        direct = mul_add(
                            load(_SCALAR, own, a, b, 0), load(_SCALAR, own, c, d, 0), nothing
                        )
                        crossed = mul_add(
                            load(_SCALAR, own, a, d, 0), load(_SCALAR, own, c, b, 0), nothing
                        )
                        both = weigh(scales[chunk], 0, scale_add(spin, direct, nothing - crossed))
                        term = mul_add(both, _reversed(green, x, d, c), nothing)
                        so_far = load(_SCALAR, result, a, b, 0)
                        store(
                            result,
                            a,
                            b,
                            0,
                            scale_add(strengths[first] * strengths[second], term, so_far),
                        )


class SecondBorn(Term):
    local = False

    def __init__(self, system: System) -> None:
        self._pairs = np.ascontiguousarray(np.argwhere(system.couplings))
        self._strengths, self._spin = (
            system.couplings[tuple(self._pairs.T)],
            float(system.lattice.spin),
        )

    def add_to(self, sigma: np.ndarray, green: Pairs) -> None:
        _add(green.planes, self._pairs, self._strengths, self._spin, green.times.scales, sigma)
