"""The T-matrix: the ladders of two particles of opposite spin, for U alone.

L_ab(R; z, z') = i G_ab(R; z, z')^2,      X(q) = L + L U * X
S_ab(R; z, z') = -i U_a U_b X_ab(R; z, z') G_ba(-R; z', z)
"""

import numpy as np

from kbesolver.selfenergy.term import Pairs, ScreenedTerm


class TMatrix(ScreenedTerm):
    sums_momenta = True

    def pairs(self, excess: np.ndarray) -> np.ndarray:
        return excess.diagonal(0, -2, -1)

    def source(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        return 1j * green.lesser**2, 1j * green.greater**2

    def evaluate(self, green: Pairs, screened: Pairs) -> tuple[np.ndarray, np.ndarray]:
        return (
            -1j * screened.lesser * green.greater_reversed,
            -1j * screened.greater * green.lesser_reversed,
        )


def _by_spin(values: np.ndarray) -> np.ndarray:
    """From (..., n, n) to (spin, spin, ..., site, site)."""
    sites = values.shape[-1] // 2
    return np.moveaxis(values.reshape(*values.shape[:-2], sites, 2, sites, 2), (-3, -1), (0, 1))


class ResolvedTMatrix(TMatrix):
    """The T-matrix for resolved spins, where L is i times the determinant of G over the spins.

    A site's pair has the place of its first orbital.
    """

    def pairs(self, excess: np.ndarray) -> np.ndarray:
        return np.repeat(super().pairs(excess)[..., ::2], 2, axis=-1)

    def source(self, green: Pairs) -> tuple[np.ndarray, np.ndarray]:
        ladders = np.zeros((2, *green.lesser.shape), complex)
        for ladder, kind in zip(ladders, (green.lesser, green.greater), strict=True):
            (up, raising), (lowering, down) = _by_spin(kind)
            ladder[..., ::2, ::2] = 1j * (up * down - raising * lowering)
        return ladders[0], ladders[1]

    def evaluate(self, green: Pairs, screened: Pairs) -> tuple[np.ndarray, np.ndarray]:
        index = np.arange(green.lesser.shape[-1])
        pair, other, signs = index // 2 * 2, index ^ 1, 1 - 2 * (index % 2)

        def closed(ladder: np.ndarray, back: np.ndarray) -> np.ndarray:
            both = ladder[..., pair[:, None], pair] * back[..., other[:, None], other]
            return np.asarray(-1j * np.outer(signs, signs) * both)

        return (
            closed(screened.lesser, green.greater_reversed),
            closed(screened.greater, green.lesser_reversed),
        )
