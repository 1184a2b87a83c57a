"""A lattice's operators at the momenta of its grid, and their means."""

from dataclasses import dataclass

import numpy as np

from kbesolver.model.checks import cached_array
from kbesolver.model.lattice import Lattice
from kbesolver.model.symmetry import ALL, Momenta

_LARGEST_TABLE = 1 << 21  # phases; beyond, the FFT of the grid takes less memory and time
_MOST_PHASES = 200  # for each point of the grid; beyond, the FFT takes less time


class Waves:
    """exp(2 pi i k.R) between the distinct `momenta` and these `cells`, as (R, direction)."""

    def __init__(self, momenta: Momenta, cells: np.ndarray) -> None:
        self._momenta, self._cells, lattice = momenta, cells, momenta.lattice
        count = len(lattice.momenta)
        self._by_fft = momenta.is_grid and (
            count * len(cells) > _LARGEST_TABLE
            or (count > _MOST_PHASES and momenta.distinct * len(cells) > _MOST_PHASES * count)
        )
        if self._by_fft:
            self._places = np.ravel_multi_index(tuple(cells.T), lattice.grid, mode="wrap")
            self._shifts = np.exp(2j * np.pi * cells @ lattice.momenta[0])[:, None]
            self._firsts = np.unique(self._places, return_index=True)[1]
            self._repeats = np.delete(np.arange(len(cells)), self._firsts)

    @cached_array
    def table(self) -> np.ndarray:
        """The matrix of `at_momenta`."""
        return np.exp(2j * np.pi * self._momenta.points @ self._cells.T)

    @cached_array
    def folded(self) -> np.ndarray:
        """The matrix of `at_cells`."""
        momenta = self._momenta
        return momenta.folded(np.exp(2j * np.pi * momenta.lattice.momenta @ self._cells.T))

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        """The mean over the grid's other side, for (..., k or R, column)."""
        from scipy import fft

        grid = self._momenta.lattice.grid
        on_grid = values.reshape(*values.shape[:-2], *grid, -1)
        axes = range(-1 - len(grid), -1)
        return np.asarray(fft.ifftn(on_grid, axes=axes, overwrite_x=True)).reshape(values.shape)

    def at_momenta(self, by_cell: np.ndarray, momenta: slice = ALL) -> np.ndarray:
        """The sum over R, from (..., R, column) to (..., k, column)."""
        if not self._by_fft:
            return np.asarray(self.table[momenta] @ by_cell)
        count, firsts, repeats = len(self._momenta.unfolding), self._firsts, self._repeats
        values = count * self._shifts * by_cell
        folded = np.zeros((*values.shape[:-2], count, values.shape[-1]), complex)
        folded[..., self._places[firsts], :] = values[..., firsts, :]
        np.add.at(folded.swapaxes(0, -2), self._places[repeats], values.swapaxes(0, -2)[repeats])
        return self._transformed(folded).take(self._momenta.representatives[momenta], axis=-2)

    def at_cells(self, by_k: np.ndarray, momenta: slice = ALL) -> np.ndarray:
        """The mean over all k, or these ones' part, from (..., k, column) to (..., R, column)."""
        if not self._by_fft:
            return np.asarray(self.folded[:, momenta] @ by_k)
        if by_k.shape[-2] < self._momenta.distinct:
            own, by_k = (
                by_k,
                np.zeros((*by_k.shape[:-2], self._momenta.distinct, by_k.shape[-1]), complex),
            )
            by_k[..., momenta, :] = own
        whole = self._transformed(by_k.take(self._momenta.unfolding, axis=-2))
        return np.asarray(self._shifts * whole.take(self._places, axis=-2))


class Operator:
    """The on-site energies and hoppings of a lattice, at some momenta and under a Peierls phase."""

    def __init__(self, lattice: Lattice, momenta: Momenta) -> None:
        self._lattice, self._weights = lattice, momenta.weights
        self._waves = Waves(momenta, lattice.bonds.cells)

    def matrices(self, potential: np.ndarray | None = None, momenta: slice = ALL) -> np.ndarray:
        """As (k, n, n)."""
        lattice = self._lattice
        return lattice.assembled(self._waves.at_momenta(lattice.blocks(potential), momenta))

    def hoppings(self, potential: np.ndarray, momenta: slice = ALL) -> np.ndarray:
        """`matrices` without the on-site energies."""
        return np.asarray(self.matrices(potential, momenta) - np.diag(self._lattice.onsite))

    def mean_of_hoppings(
        self, potentials: np.ndarray, density: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`mean` without the on-site energies."""
        lattice, bonds = self._lattice, self._lattice.bonds
        density = density - lattice.holes if lattice.has_holes else density
        by_cell = self._waves.at_cells(density.reshape(*density.shape[:2], -1))
        across = by_cell[:, bonds.cell, lattice.orbitals * bonds.b + bonds.a]
        terms = lattice.degeneracy * bonds.with_phases(potentials) * across
        return terms.real.sum(axis=1), terms.imag @ bonds.spans

    def mean(self, potentials: np.ndarray, density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Per cell and for all spins, as (t,), and minus its derivative in A, as (t, direction)."""
        lattice, (energy, current) = self._lattice, self.mean_of_hoppings(potentials, density)
        filled = self._weights @ density.diagonal(0, 2, 3).real - lattice.holes.diagonal()
        return energy + lattice.degeneracy * filled @ lattice.onsite, current


@dataclass(frozen=True)
class Hamiltonian:
    """h(k) without the mean field, in its parts. `moments` are the lattice's dipoles, if any."""

    given: Operator
    counterterm: Operator | None
    moments: list[Operator]

    @property
    def static(self) -> list[Operator]:
        return [self.given, self.counterterm] if self.counterterm else [self.given]

    def of_field(
        self, potential: np.ndarray, electric: np.ndarray, momenta: slice = ALL
    ) -> np.ndarray | float:
        """E.r as (k, n, n)."""
        parts = zip(electric, self.moments, strict=False)
        return sum(field * moment.matrices(potential, momenta) for field, moment in parts if field)

    def matrices(
        self, potential: np.ndarray, electric: np.ndarray | None = None, momenta: slice = ALL
    ) -> np.ndarray:
        """As (k, n, n)."""
        total = sum(part.matrices(potential, momenta) for part in self.static)
        return np.asarray(
            total if electric is None else total + self.of_field(potential, electric, momenta)
        )
