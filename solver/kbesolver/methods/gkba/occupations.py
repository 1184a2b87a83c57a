"""What the Boltzmann stage keeps: the bands of a frozen h, and their occupations in time."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from kbesolver.stacks import from_basis, from_states, in_basis

_NUDGE = 1e-7  # of rho in h, which makes equal levels take the basis of their occupations


@dataclass
class Occupations:
    """The solution from the handover on.

    Attributes
    ----------
    levels, bases : those of the frozen h, less the `energy_zero`.
    coherences : the part of rho between those bands that does not oscillate, and so stays.
    times : where the steps end, as (node,).
    values, rates : n and dn/dt there, as (node, k, band). Cubics join them.
    """

    levels: np.ndarray
    bases: np.ndarray
    coherences: np.ndarray
    times: np.ndarray
    values: np.ndarray
    rates: np.ndarray

    @classmethod
    def frozen(
        cls,
        hamiltonian: np.ndarray,
        density: np.ndarray,
        collisions: np.ndarray,
        time: float,
        resolution: float,
    ) -> Occupations:
        """`collisions` is their d rho / dt. They mix the bands a little, even in a steady state.

        Levels closer than the `resolution` keep their coherence. The rates are not yet known.
        """
        bases = np.linalg.eigh(hamiltonian + _NUDGE * np.abs(hamiltonian).max() * density)[1]
        energies, rho, driven = (in_basis(bases, x) for x in (hamiltonian, density, collisions))
        levels, values = (x.diagonal(0, 1, 2).real for x in (energies, rho))
        gaps = levels[:, :, None] - levels[:, None]
        oscillating = gaps * (gaps * rho + 1j * driven) / (gaps**2 + resolution**2)
        steady = np.ascontiguousarray((rho - oscillating) * (1 - np.eye(rho.shape[-1])))
        return cls(levels, bases, steady, np.array([time]), values[None], 0 * values[None])

    def at(self, times: np.ndarray, momenta: slice | np.ndarray = slice(None)) -> np.ndarray:
        """n as (time, k, band)."""
        ends = np.searchsorted(self.times, times).clip(1, len(self.times) - 1)
        lengths = (self.times[ends] - self.times[ends - 1])[:, None, None]
        x = (times - self.times[ends - 1])[:, None, None] / lengths
        (first, last), (leaving, arriving) = (
            (some[ends - 1], some[ends])
            for some in (self.values[:, momenta], self.rates[:, momenta])
        )
        bend = (1 - 2 * x) * (last - first) + lengths * ((x - 1) * leaving + x * arriving)
        return np.asarray(first + x * (last - first) + x * (x - 1) * bend)

    def density(self, times: np.ndarray) -> np.ndarray:
        steady = from_basis(self.bases, self.coherences)
        return np.ascontiguousarray(from_states(self.bases, self.at(times)) + steady)

    def state(self) -> dict[str, np.ndarray]:
        return {f"boltzmann_{name}": values for name, values in vars(self).items()}

    @classmethod
    def from_state(cls, state: Mapping[str, np.ndarray]) -> Occupations | None:
        names = [f"boltzmann_{field.name}" for field in fields(cls)]
        return cls(*(state[name] for name in names)) if names[0] in state else None
