"""The second-Born self-energy, direct and exchange.

    S_ab(R; z, z') = sum_cd w_ac w_bd G_dc(-R; z', z)
                         [spin G_ab(R; z, z') G_cd(R; z, z') - G_ad(R; z, z') G_cb(R; z, z')]

S^> takes G^>(t, t') and G^<(t', t), and S^< the other way round. A drive of the interaction
scales it by (1 + f(t)) (1 + f(t')).
"""

from typing import Any

import numpy as np

from kbesolver.kernels.compiling import helper, kernel
from kbesolver.kernels.simd import flip, load, mul_add, scale_add, store, weigh, zero
from kbesolver.model import System
from kbesolver.row import both_kinds
from kbesolver.selfenergy.term import Pairs, Term

_SCALAR = (0,)  # the tile of a single entry


@helper
def _entry(planes: np.ndarray, a: int, b: int) -> Any:
    return load(_SCALAR, planes, a, b, 0)


@helper
def _reversed(green: np.ndarray, kind: int, d: int, c: int) -> Any:
    """G_dc(-R; t', t) of the other kind, from `green` at R, or at -R if it has only one kind."""
    if len(green) == 2:
        return flip(_entry(green[1 - kind], c, d))
    mirrored = _entry(green[0], 1 - c, 1 - d)
    return zero(_SCALAR, green) - mirrored if c == d else mirrored


@kernel
def _add(
    chunks: np.ndarray,
    coupled: np.ndarray,
    couplings: np.ndarray,
    spin: float,
    scales: np.ndarray,
    opposite: np.ndarray,
    sigma: np.ndarray,
) -> None:
    """`coupled` lists the orbitals (a, c) whose w_ac is not zero, and `couplings` those w.

    `opposite` has the place of -R for each cell, or nothing if the cell's own will do.
    """
    nothing = zero(_SCALAR, chunks)
    for chunk in range(len(chunks)):
        for cell in range(chunks.shape[1]):
            green = chunks[chunk, cell]
            other = chunks[chunk, opposite[cell]] if len(opposite) else green
            for kind in range(len(green)):
                own, result = green[kind], sigma[chunk, cell, kind]
                for first in range(len(coupled)):
                    a, c = coupled[first, 0], coupled[first, 1]
                    for second in range(len(coupled)):
                        b, d = coupled[second, 0], coupled[second, 1]
                        direct = mul_add(_entry(own, a, b), _entry(own, c, d), nothing)
                        exchange = mul_add(_entry(own, a, d), _entry(own, c, b), nothing)
                        both = weigh(scales[chunk], 0, scale_add(spin, direct, nothing - exchange))
                        product = mul_add(both, _reversed(other, kind, d, c), nothing)
                        weight = couplings[first] * couplings[second]
                        store(result, a, b, 0, scale_add(weight, product, _entry(result, a, b)))


def needs_opposite_cells(system: System) -> bool:
    return system.frame.kinds == 1 and not system.kspace.is_even


class SecondBorn(Term):
    """The one term with a kernel of its own, as most of a short run is spent in it."""

    local = False

    def __init__(self, system: System) -> None:
        self._matrix, self._kinds = system.couplings, system.frame.kinds
        self._coupled = np.ascontiguousarray(np.argwhere(system.couplings))
        self._couplings = system.couplings[tuple(self._coupled.T)]
        self._spin, lattice = float(system.lattice.degeneracy), system.lattice
        self._lattice = lattice
        self._opposite = np.zeros(0, int)
        if needs_opposite_cells(system):
            self._opposite = np.ravel_multi_index(tuple(-lattice.indices.T), lattice.grid, "wrap")

    def add_to(self, sigma: np.ndarray, green: Pairs) -> None:
        scales, couplings = green.times.scales, self._couplings
        _add(green.planes, self._coupled, couplings, self._spin, scales, self._opposite, sigma)

    def pair_integrand(self, green: Pairs) -> np.ndarray:
        """As (R, pair, n). <n_up n_down> - n^2 is Im of its sum over R and its integral over t'.

        That is I^<_aa(t, t) with 1 in the place of U_a(t), and with no other w at that time.
        """
        if self._kinds == 2:
            greater = green.greater
        else:
            opposite = green.lesser[self._opposite] if len(self._opposite) else green.lesser
            greater = both_kinds(opposite[:, None])[:, 1]
        bubbles = green.lesser * greater.conj()
        if self._lattice.spinors:
            other, charges = np.arange(len(self._matrix)) ^ 1, self._lattice.charges
            crossed = green.lesser[..., other, :] * greater.conj()
            both = (bubbles @ self._matrix) * bubbles[..., other, :]
            both -= (crossed @ self._matrix) * crossed[..., other, :]
            both_spins = charges * charges[other] * both.sum(axis=-1)
        else:
            both_spins = ((bubbles @ self._matrix) * bubbles).sum(axis=-1)
        return np.asarray(both_spins.conj() * green.is_real[:, None] - both_spins)
