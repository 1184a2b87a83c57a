"""Functions of imaginary time, held at the few nodes of the intermediate representation.

The basis comes from sparse-ir. It depends only on beta times the range of energies, and takes
seconds to find, so each is kept on disk beside the compiled kernels.
"""

import math
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields

import numpy as np

from kbesolver.snapshot import EVEN_STEPS

FERMION, BOSON = -1, 1
_ACCURACY = 1e-10  # far below the error of any time step
_LEAST_CUTOFF = 16  # of beta times the energy; a smaller basis would save next to nothing


@dataclass(frozen=True)
class Basis:
    """Matrices that act on the values at `tau`, whose reverse is beta - tau."""

    tau: np.ndarray
    weights: np.ndarray  # for the integral over tau
    overlap: np.ndarray  # for the integral of f(tau) g(beta - tau)
    evenly: np.ndarray  # to even steps from 0 to beta
    frequencies: np.ndarray  # fermionic
    to_fermionic: np.ndarray
    from_fermionic: np.ndarray
    to_bosonic: np.ndarray
    from_bosonic: np.ndarray

    @property
    def size(self) -> int:
        return len(self.tau)

    def transforms(self, sign: int) -> tuple[np.ndarray, np.ndarray]:
        """To Matsubara frequencies, and back."""
        if sign == FERMION:
            return self.to_fermionic, self.from_fermionic
        return self.to_bosonic, self.from_bosonic

    def state(self) -> dict[str, np.ndarray]:
        return {f"basis_{name}": values for name, values in vars(self).items()}

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> Basis:
        return cls(*(state[f"basis_{entry.name}"] for entry in fields(cls)))


def _sampled(cutoff: int) -> dict[str, np.ndarray]:
    """The basis functions at beta = 1."""
    from sparse_ir import FiniteTempBasis

    fermions = FiniteTempBasis("F", 1, cutoff, eps=_ACCURACY)
    bosons = FiniteTempBasis("B", 1, cutoff, eps=_ACCURACY, sve_result=fermions.sve_result)
    tau = np.sort(fermions.default_tau_sampling_points() % 1)
    tau = (tau + 1 - tau[::-1]) / 2  # exactly symmetric
    odd = fermions.default_matsubara_sampling_points()
    even = bosons.default_matsubara_sampling_points()
    return {
        "tau": tau,
        "at_tau": fermions.u(tau).T,
        "evenly": fermions.u(np.linspace(0, 1, EVEN_STEPS + 1)).T,
        "odd": odd,
        "fermionic": fermions.uhat(odd).T,
        "bosonic": bosons.uhat(even).T,
        "integrals": bosons.uhat(np.zeros(1, int)).real.ravel(),
    }


def _cached(cutoff: int) -> dict[str, np.ndarray]:
    from kbesolver.kernels.compiling import cache_folder  # and Numba, which a reader does without

    if (folder := cache_folder()) is None:
        return _sampled(cutoff)
    path = folder / f"basis-{cutoff}-{_ACCURACY:g}.npz"
    with suppress(Exception), np.load(path) as stored:  # it may be missing, or damaged in any way
        return dict(stored)
    arrays, draft = _sampled(cutoff), folder / f"basis-{os.urandom(6).hex()}.npz"
    with suppress(OSError):
        np.savez(draft, allow_pickle=False, **arrays)
        draft.replace(path)
    return arrays


def make_basis(beta: float, largest_energy: float) -> Basis:
    """For functions whose spectra lie within `largest_energy` of zero."""
    # The cutoff is rounded up to a power of 2, so that similar runs share one basis on disk.
    raw = _cached(max(2 ** math.ceil(math.log2(beta * largest_energy + 1)), _LEAST_CUTOFF))
    fit = np.linalg.inv(raw["at_tau"])  # from the values at the nodes to the coefficients
    parity = (-1.0) ** np.arange(len(raw["tau"]))  # of each function under tau -> beta - tau
    return Basis(
        tau=beta * raw["tau"],
        weights=beta * raw["integrals"] @ fit,
        overlap=beta * (fit.T * parity) @ fit,
        evenly=raw["evenly"] @ fit,
        frequencies=np.pi * raw["odd"] / beta,
        to_fermionic=beta * raw["fermionic"] @ fit,
        from_fermionic=raw["at_tau"] @ np.linalg.pinv(raw["fermionic"]) / beta,
        to_bosonic=beta * raw["bosonic"] @ fit,
        from_bosonic=raw["at_tau"] @ np.linalg.pinv(raw["bosonic"]) / beta,
    )
