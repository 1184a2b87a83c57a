"""Sums over the cells of a lattice's bonds at the momenta of its grid, and back."""

from __future__ import annotations

import numpy as np

from kbesolver.model.symmetry import Momenta

_LARGEST_TABLE = 1 << 21  # phases; beyond, the FFT of the grid takes less memory and time


class Waves:
    """exp(2 pi i k.R) between the distinct `momenta` and these `cells`, as (R, direction)."""

    def __init__(self, momenta: Momenta, cells: np.ndarray) -> None:
        self._momenta, lattice = momenta, momenta.lattice
        self._table = self._folded = None
        if len(lattice.momenta) * len(cells) <= _LARGEST_TABLE:
            table = np.exp(2j * np.pi * lattice.momenta @ cells.T)
            self._table, self._folded = table[momenta.representatives], momenta.folded(table)
        else:
            self._places = np.ravel_multi_index(tuple(cells.T), lattice.grid, mode="wrap")
            self._shifts = np.exp(2j * np.pi * cells @ lattice.momenta[0])[:, None]

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        """The mean over the grid's other side, for (..., k or R, column)."""
        grid = self._momenta.lattice.grid
        on_grid = values.reshape(*values.shape[:-2], *grid, -1)
        return np.fft.ifftn(on_grid, axes=range(-1 - len(grid), -1)).reshape(values.shape)

    def at_momenta(self, by_cell: np.ndarray) -> np.ndarray:
        """The sum over R, from (R, column) to (k, column)."""
        if self._table is not None:
            return np.asarray(self._table @ by_cell)
        folded = np.zeros((len(self._momenta.unfolding), by_cell.shape[1]), complex)
        np.add.at(folded, self._places, self._shifts * by_cell)
        return len(folded) * self._transformed(folded)[self._momenta.representatives]

    def at_cells(self, by_k: np.ndarray) -> np.ndarray:
        """The mean over all k, from (..., k, column) to (..., R, column)."""
        if self._folded is not None:
            return np.asarray(self._folded @ by_k)
        whole = self._transformed(by_k[..., self._momenta.unfolding, :])
        return np.asarray(self._shifts * whole[..., self._places, :])
