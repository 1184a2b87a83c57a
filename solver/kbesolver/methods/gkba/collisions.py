"""Second Born and the fixed phonons under the ansatz, for many t' at once.

    B^> = b[M, L],    b[X, Y]_ab(R) = sum_cd w_ac w_bd conj(Y_cd) (spin X_ab X_cd - X_ad X_cb)
    B^> = sum over the modes of i D0^> M_mode M(R = 0) M_mode

B^< has L and M exchanged. These are the formulas of `kbesolver.selfenergy`, whose layout for the
ranks costs several times as much as all of this.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kbesolver.kernels.planes import aligned_zeros, from_planes, to_planes
from kbesolver.methods.gkba import rows
from kbesolver.methods.gkba.fourier import Fourier
from kbesolver.methods.gkba.layout import transform_of
from kbesolver.model import System
from kbesolver.model.drives import Fields
from kbesolver.observables import Columns, energy_tells_pairs
from kbesolver.selfenergy.phonon import Sandwich
from kbesolver.selfenergy.transforms import transform_matrices

SIGNS = np.array([1, -1])[:, None]  # of the two kinds in I


class Lags(NamedTuple):
    """t - t' and the weight of each t' in an integral, and the drives at t and at each t'."""

    lags: np.ndarray
    weights: np.ndarray
    now: Fields
    then: Fields


class _Room(NamedTuple):
    """A flat `pool` for a row, with its `steps`, and a `view` as (cell, a, kind, b, block, ...)."""

    pool: np.ndarray
    steps: rows.Steps
    view: np.ndarray


class Collisions:
    """For rows of this `real` type. A row is `later` @ `earlier` at each distinct k, where `later`
    is complex, and `earlier` is packed, with the axes (k, state, ..., block, part, lane).

    Its B is the complex conjugate, times the weights and the `SIGNS`, and has its kinds exchanged.
    So conj(I) is the sum of B times the row, and neither needs conjugating.
    """

    def __init__(self, system: System, real: np.dtype) -> None:
        self._system, lattice, self.columns = system, system.lattice, Columns(system)
        self.real, self._lanes, self._transform = real, rows.lanes_of(real), transform_of(system)
        self.is_local, self._cell_weights = self._transform == "mean", np.ones(1)
        kspace, self._rooms = system.kspace, dict[tuple[str, int], _Room]()
        self._momenta = self._cells = np.arange(kspace.distinct)  # the k of each cell, and back
        if self._transform == "fft":
            self._fourier = Fourier(lattice.grid, real)
            self._momenta, self._cells = kspace.unfolding.copy(), kspace.representatives.copy()
        elif self.is_local:
            self._forward, self._cells = kspace.weights[None].astype(real), 0 * self._cells
        else:
            forward, back, self._cell_weights = transform_matrices(kspace, every_cell=False)
            self._forward, self._back = forward.real.astype(real), back.real.astype(real)
        self._other_spin = np.arange(system.orbitals) ^ bool(lattice.spinors)
        pairing = np.diag(lattice.charges * lattice.charges[self._other_spin])[self._other_spin]
        self._vertex, self._pairing_vertex = (
            (
                np.ascontiguousarray(np.argwhere(w)),
                np.outer(w[w != 0], np.ones(self._lanes)).astype(real),
            )
            for w in (system.couplings, pairing)
        )
        self._phonons = [
            (modes[0], Sandwich(modes[1]), term.peierls_positions(lattice))
            for term in system.terms
            if (modes := term.fixed_modes(lattice))
        ]

    def _room(self, name: str, cells: int, blocks: int) -> _Room:
        """It serves again under that name. The FFT wants each entry's cells side by side."""
        size, width = self._system.orbitals, 2 * self._lanes
        if (name, blocks) not in self._rooms:
            entries = size, 2, size, blocks
            pool = aligned_zeros((cells * math.prod(entries) * width,), self.real)
            if self._transform == "fft":
                room = _Room(
                    pool,
                    (width, cells * width),
                    np.moveaxis(pool.reshape(*entries, cells, 2, -1), 4, 0),
                )
            else:
                room = _Room(
                    pool, (len(pool) // cells, width), pool.reshape(cells, *entries, 2, -1)
                )
            self._rooms[name, blocks] = room
        return self._rooms[name, blocks]

    def _applied(self, matrix: np.ndarray, given: _Room, name: str) -> _Room:
        result = self._room(name, len(matrix), given.view.shape[4])
        np.matmul(
            matrix,
            given.pool.reshape(len(given.view), -1),
            out=result.pool.reshape(len(matrix), -1),
        )
        return result

    def _row(self, later: np.ndarray, earlier: np.ndarray) -> _Room:
        """In real space."""
        row, by_fft = (
            self._room("row", len(self._momenta), earlier.shape[-3]),
            self._transform == "fft",
        )
        planes = to_planes(later / len(self._momenta) if by_fft else later).astype(
            self.real, order="C"
        )
        flat = earlier.reshape(*earlier.shape[:2], -1)
        rows.multiply(planes, flat, self._momenta, 2 * self._lanes, row.steps, row.pool)
        if not by_fft:
            return self._applied(self._forward, row, "row in cells")
        self._fourier(row.pool)  # a shift of the grid cancels in B
        return row

    def _bubbles(self, row: _Room, first: rows.Vertex, weights: np.ndarray, name: str) -> _Room:
        """Second Born's B, with this vertex at t."""
        system, sigma = self._system, self._room(name, len(row.view), row.view.shape[4])
        sigma.pool[:] = 0
        if system.correlated:
            vertices = first, self._vertex, system.lattice.degeneracy
            weights = weights.astype(self.real).reshape(2, -1, self._lanes)
            rows.add_bubbles(
                row.pool, row.view.shape[:2], row.steps, *vertices, weights, sigma.pool
            )
        return sigma

    def _of_phonons(
        self, local: np.ndarray, lags: Lags
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Each bath's B for the row at R = 0, with its `Term.peierls_positions`."""
        weights = lags.weights * (1 + lags.now.phonon) * (1 + lags.then.phonon)
        other, beta = local[:, ::-1].transpose(1, 3, 0, 2), self._system.start.beta or math.inf
        for frequency, sandwich, positions in self._phonons:
            turns, exponent = np.exp(-1j * frequency * lags.lags), -beta * frequency
            greater = (turns + np.exp(exponent) * turns.conj()) / (-2 * np.expm1(exponent))
            factors, phases = SIGNS * weights * [greater, greater.conj()], np.ones(1)
            if positions is not None:
                now, then = (np.exp(1j * one.potential @ positions.T) for one in lags[2:])
                phases = now[:, :, None] * then[:, None].conj()
            both = sandwich.summed(
                (other * phases).reshape(-1, *other.shape[2:]), factors.reshape(1, -1)
            )
            yield (both.reshape(other.shape).conj() * phases).transpose(2, 0, 3, 1), positions

    def _self_energy(
        self, later: np.ndarray, earlier: np.ndarray, lags: Lags, measured: np.ndarray | None
    ) -> _Room:
        """B at each of the `_cells`."""
        system, columns, row = self._system, self.columns, self._row(later, earlier)
        local = rows.unpacked(row.view[0]).astype(complex)
        if system.interaction.local:
            row.view[:] *= system.same_site[:, None, :, None, None, None]
        weights = SIGNS * lags.weights * (1 + lags.then.interaction)
        sigma = self._bubbles(row, self._vertex, weights * (1 + lags.now.interaction), "sigma")
        if measured is not None and system.correlated and self.counts_pairs(lags.now):
            unit = self._bubbles(row, self._pairing_vertex, weights, "pairs")
            by_cell = (unit.view * row.view[..., ::-1, :]).sum(axis=(2, 3, 4, 5, 6), dtype=float)
            pairs = -(self._cell_weights * by_cell.T).sum(axis=1)
            measured[columns.pairs] += (pairs + pairs[self._other_spin]) / 2
        for own, positions in self._of_phonons(local, lags):
            blocks = own.reshape(*own.shape[:3], -1, self._lanes)
            sigma.view[0, ..., 0, :] += blocks.real
            sigma.view[0, ..., 1, :] += blocks.imag
            if measured is not None:
                collisions = (own * local).sum(axis=(1, 2, 3)).conj()
                measured[columns.correlation] += collisions.imag / 2
                if positions is not None:
                    measured[columns.currents] += 2 * collisions.real @ positions
        if self._transform == "fft":
            self._fourier(sigma.pool)
        return self._applied(self._back, sigma, "row") if self._transform == "matrix" else sigma

    def self_energy(self, later: np.ndarray, earlier: np.ndarray, lags: Lags) -> np.ndarray:
        """B as (distinct k, a, kind, b, t'); if it `is_local`, as one for all k."""
        sigma = self._self_energy(later, earlier, lags, None)
        return rows.unpacked(sigma.view if self.is_local else sigma.view[self._cells])

    def integral(
        self, later: np.ndarray, earlier: np.ndarray, lags: Lags, measured: np.ndarray | None = None
    ) -> np.ndarray:
        """conj(B @ earlier^T), shaped as `later`. If that is W, this is I W.

        It adds to the `measured` as `SelfEnergy` does.
        """
        sigma = self._self_energy(later, earlier, lags, measured)
        planes = np.empty((*later.shape[1:], 2, len(later)), self.real)
        flat = earlier.reshape(*earlier.shape[:2], -1)
        rows.contract(sigma.pool, flat, self._cells, 2 * self._lanes, sigma.steps, planes)
        return from_planes(planes.astype(float)).conj()

    def counts_pairs(self, now: Fields) -> bool:
        """Whether `Columns.pairs` must be measured, as the energy does not tell them."""
        return self._system.lattice.has_spin and not energy_tells_pairs(
            self._system, 1 + now.interaction
        )
