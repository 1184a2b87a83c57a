"""The state before any drive acts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from kbesolver.model import checks
from kbesolver.model.checks import ModelError
from kbesolver.model.lattice import Hopping, Lattice, checked_hoppings
from kbesolver.model.order import FARTHEST_SEED, Order, is_bonds
from kbesolver.stacks import eigenstates, from_states

State = Literal["uncorrelated", "thermal"]
_DEGENERATE = 1e-9  # levels this close count as one at zero temperature
_FERMI_TAIL = 80  # temperatures from mu, where the Fermi function is far below round-off
_FILLING_NOISE = 1e-12
_BISECTIONS = 70  # more than a float has bits


@dataclass(frozen=True)
class Start:
    """Either uncorrelated, or in thermal equilibrium. An uncorrelated start has

        rho(k) = 1 / (1 + exp(beta (h(k) - mu)))

    with the bare h, which includes a `Bethe` lattice. Every other self-energy acts from t = 0+.

    Parameters
    ----------
    beta : the inverse temperature; None is zero temperature. A negative one inverts the levels.
    mu, filling : the chemical potential, or the mean occupation of a state, which overrides it.
    occupations : one for each orbital. They override these three, which the baths still use.
    state : "uncorrelated", or "thermal" for the equilibrium of the run's own approximation,
        which needs `beta`.
    seed : a field that begins a thermal start's iteration, and is then dropped: a Hermitian matrix
        or a list of `Hopping`s in the indices of G, or the name of an `Order`.
    """

    beta: float | None = None
    mu: float = 0.0
    filling: float | None = None
    occupations: Sequence[float] | None = None
    state: State = "uncorrelated"
    seed: Order | Sequence[Hopping] | ArrayLike | None = None

    def __post_init__(self) -> None:
        checks.choice("state", self.state, get_args(State))
        beta = None if self.beta in (None, math.inf) else checks.number("beta", self.beta)
        checks.settle(self, beta=beta, mu=checks.number("mu", self.mu))
        if self.filling is not None:
            checks.settle(self, filling=checks.number("filling", self.filling, low=0, high=1))
            checks.number("beta", beta or 0, low=0)
        if self.occupations is not None:
            checks.settle(self, occupations=checks.reals("occupations", self.occupations))
            for place, occupation in enumerate(self.occupations):
                checks.number(f"occupations.{place}", occupation, low=0, high=1)
        if isinstance(self.seed, str):
            checks.choice("seed", self.seed, get_args(Order))
        if is_bonds(self.seed):
            checks.settle(self, seed=checked_hoppings("seed", self.seed, ""))
        if self.seed is not None and self.state != "thermal":
            raise ModelError("seed", "needs a thermal start", 'set start.state = "thermal"')
        if self.state == "thermal":
            if (beta or 0) <= 0 or self.occupations is not None:
                raise ModelError(
                    "beta", "a thermal start needs a positive beta, and no occupations"
                )
            if self.filling in (0, 1):
                raise ModelError("filling", "must lie between 0 and 1; half filling is 0.5")

    def check(self, lattice: Lattice) -> None:
        """Raise a `ModelError` if this does not suit the lattice."""
        if self.occupations is not None:
            checks.require_shape(
                "occupations", self.occupations, (lattice.orbitals,), "the orbitals"
            )
        if is_bonds(self.seed):
            bonds = checked_hoppings("seed", self.seed, "")
            lattice.require_bonds("seed", bonds)
            for place, bond in enumerate(bonds):
                if max(map(abs, bond.cell), default=0) > FARTHEST_SEED:
                    text = f"may reach {FARTHEST_SEED} cells; the order spreads from there"
                    raise ModelError(f"seed.{place}.cell", text)
        elif not (self.seed is None or isinstance(self.seed, str)):
            checks.operator("seed", self.seed, lattice.orbitals)

    def densities(
        self, hamiltonian: np.ndarray, weights: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """What gives the uncorrelated rho for any h, at the mu that it has for this one.

        That is (k, n, n), where the k have these weights.
        """
        if (occupations := self.occupations) is not None:
            return lambda h: np.diag(occupations) + np.zeros_like(h)
        filled = self._filler(eigenstates(hamiltonian)[0], weights)

        def density(h: np.ndarray) -> np.ndarray:
            levels, states = eigenstates(h)
            return np.ascontiguousarray(from_states(states, filled(levels)))

        return density

    def density(self, hamiltonian: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The uncorrelated rho for h, both as (k, n, n), where the k have these weights."""
        return self.densities(hamiltonian, weights)(hamiltonian)

    def fermi(self, energies: np.ndarray) -> np.ndarray:
        """1 / (1 + exp(beta e)), for energies e that count from mu."""
        if self.beta is None:
            return np.where(np.abs(energies) < _DEGENERATE, 0.5, energies < 0)
        return 0.5 - 0.5 * np.tanh(self.beta * energies / 2)

    def _mean(self, levels: np.ndarray, weights: np.ndarray, mu: float) -> float:
        return float(weights @ self.fermi(levels - mu).sum(axis=1)) / levels.shape[1]

    def _bracket(self, levels: np.ndarray, weights: np.ndarray, filling: float) -> list[float]:
        """Two energies around the least mu that gives this filling."""
        margin = 1 + _FERMI_TAIL / (self.beta or np.inf)
        ends = [levels.min() - margin, levels.max() + margin]
        for _ in range(_BISECTIONS):
            middle = sum(ends) / 2
            ends[self._mean(levels, weights, middle) >= filling] = middle
        return ends

    def chemical_potential(self, levels: np.ndarray, weights: np.ndarray) -> float:
        """For `levels` as (k, n). In a gap, it is the middle of those that give the filling."""
        if self.filling is None:
            return self.mu
        fillings = self.filling - _FILLING_NOISE, self.filling + _FILLING_NOISE
        return float(np.mean([self._bracket(levels, weights, filling) for filling in fillings]))

    def _filler(
        self, levels: np.ndarray, weights: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """What gives the occupations of any levels, if these have the start's filling."""
        if (filling := self.filling) is None:
            return lambda any_levels: self.fermi(any_levels - self.mu)
        if self.beta == 0:
            return lambda any_levels: np.full(any_levels.shape, filling)

        def mean(occupations: np.ndarray) -> float:
            return float(weights @ occupations.mean(axis=1))

        # At zero temperature the filling jumps, and the levels at mu share what is left.
        # The bracket may end on either edge of those that count as one, so both steps clear them.
        low, high = self._bracket(levels, weights, filling) + np.array([-3, 3]) * _DEGENERATE
        fewer = self.fermi(levels - low)
        jump = mean(self.fermi(levels - high) - fewer)
        share = mean(filling - fewer) / jump if jump > 1e-15 else 0

        def filled(any_levels: np.ndarray) -> np.ndarray:
            least = self.fermi(any_levels - low)
            return np.asarray(least + (self.fermi(any_levels - high) - least) * share)

        return filled
