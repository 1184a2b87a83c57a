"""The imaginary branch of pseudo-particles, on which nothing wraps round from beta to 0.

The part that would wrap has opposite signs for fermions and bosons, so their mean is without it.
"""

import numpy as np

from kbesolver.contour.branch import Branch
from kbesolver.imaginary import BOSON, FERMION, Basis


def ordered_convolution(basis: Basis) -> np.ndarray:
    """T for which int_0^tau_i A(tau_i - u) C(u) du = sum_jl T[i, j, l] A(tau_l) C(tau_j)."""
    both = (basis.transforms(sign) for sign in (FERMION, BOSON))
    tensors = [(back[:, None] * there.T) @ there for there, back in both]
    return np.asarray(np.real(tensors).mean(axis=0))


class OrderedBranch(Branch):
    def __init__(self, basis: Basis, matsubara: np.ndarray) -> None:
        super().__init__(basis, FERMION, matsubara)
        self._bosonic = Branch(basis, BOSON, matsubara)

    def over_tau(self, factor: np.ndarray) -> np.ndarray:
        return np.asarray((super().over_tau(factor) + self._bosonic.over_tau(factor)) / 2)
