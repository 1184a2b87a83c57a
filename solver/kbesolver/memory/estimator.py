"""The error that a cut causes, to first order, from one row of G and of S.

The row is taken as a function of the lag alone. With D for the part of S that is cut off,

    dG^X(w) = G^R D^R G^X + G^R D^X G^A + G^X D^A G^A

A cut also changes the energy. That adds up in time, and changes G as a change of temperature does.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from kbesolver.calibration import FADING
from kbesolver.parallel import Communicator, gathered
from kbesolver.row import both_kinds
from kbesolver.snapshot import GREATER, LESSER

_SMALL_MATRIX = 3  # orbitals, up to which products are faster entry by entry
_FAINT = 1e-12  # a spectral weight, or a share of one, that stands in for 0


class CutError(NamedTuple):
    """The relative error of the row, and the signed one that each step adds."""

    error: float
    drift: float


class CutEstimator(Protocol):
    """What a `Cutter` asks of the last row, of which it has seen so many `lags`."""

    lags: int

    def read(self, shortest: int, longest: int) -> CutError:
        """For a memory that swings evenly between so many steps. Collective."""


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The product of matrices that have the axes (..., a, b, w)."""
    if (size := left.shape[-2]) > _SMALL_MATRIX:
        return np.moveaxis(np.moveaxis(left, -1, -3) @ np.moveaxis(right, -1, -3), -3, -1)
    terms = (left[..., c, None, :] * right[..., None, c, :, :] for c in range(size))
    return sum(terms, start=next(terms))


def _adjoint(values: np.ndarray) -> np.ndarray:
    return values.conj().swapaxes(-2, -3)


def _squares(kinds: np.ndarray) -> np.ndarray:
    reals = kinds.reshape(2, -1).view(np.float32).astype(float)
    return np.asarray(np.einsum("xi,xi->x", reals, reals))


class _Momentum:
    """Arrays are (kind, a, b, lag or frequency)."""

    def __init__(self, green: np.ndarray, sigma: np.ndarray, dt: float, fade: np.ndarray) -> None:
        from scipy import fft

        green, sigma = (
            np.moveaxis(both_kinds(row[None])[0, :, ::-1], 1, -1).astype(np.complex64, order="C")
            for row in (green, sigma)
        )
        self._dt, self._sigma, self._count = dt, sigma, fft.next_fast_len(2 * len(fade))
        self._retarded, self._kinds = self._spectra(green * fade)
        gain, loss = (sigma[::-1] * green.conj()).imag.sum(axis=(1, 2))
        self._energies = (gain - loss) / 2  # of the correlations, at each lag
        filled, empty = np.maximum(np.einsum("xaaw->xw", self._kinds).imag * [[1], [-1]], _FAINT)
        soft = filled * empty / (filled + empty)  # how G^< changes with the temperature
        omega = 2 * np.pi * np.fft.fftfreq(self._count, dt)
        moments = np.array([soft, soft**2]) @ np.vander(omega, 3, increasing=True)
        self.sums = np.append(_squares(self._kinds), moments) / (self._count * dt)

    def _spectra(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The retarded part, and both kinds."""
        from scipy import fft

        row[..., 0] /= 2
        half = fft.ifft(row * np.float32(self._dt), self._count, norm="forward")
        return half[GREATER] - half[LESSER], half - _adjoint(half)

    def changes(self, lost: np.ndarray) -> np.ndarray:
        """The squared change of each kind and the power, if this share of S is lost at each lag."""
        retarded, kinds = self._spectra(self._sigma * lost)
        shifted = _product(_product(self._retarded, retarded), self._kinds)
        scattered = _product(_product(self._retarded, kinds), _adjoint(self._retarded))
        squares = _squares(shifted - _adjoint(shifted) + scattered) / (self._count * self._dt)
        return np.append(squares, self._energies[1:] @ np.diff(lost))


class Estimator:
    """Collective. Rows are (kind, t', n, n) at each k of this rank, with `lags` times up to t.

    `weights` are those of all distinct k.
    """

    def __init__(
        self,
        green: Sequence[np.ndarray],
        sigma: Sequence[np.ndarray],
        lags: int,
        dt: float,
        weights: np.ndarray,
        comm: Communicator,
    ) -> None:
        self.lags, self._dt, self._weights, self._comm = lags, dt, weights, comm
        fade = np.sin(np.pi / 2 * np.minimum(np.arange(lags)[::-1] / (FADING * lags), 1)) ** 2
        self._momenta = [
            _Momentum(*rows, dt, fade.astype(np.float32)) for rows in zip(green, sigma, strict=True)
        ]
        sums = self._mean([momentum.sums for momentum in self._momenta], 8)
        self._norms = np.maximum(sums[:2], _FAINT * sums[:2].max())
        soft, squared = sums[2:].reshape(2, 3)
        mu = soft[1] / soft[0]
        change = np.sqrt(max(squared @ [mu**2, -2 * mu, 1], 0) / self._norms.min())
        self._per_energy = change / max(soft[2] - mu * soft[1], _FAINT)

    def _mean(self, own: list[np.ndarray], width: int) -> np.ndarray:
        every_k = gathered(np.reshape(own, (-1, width)), len(self._weights), self._comm)
        return np.asarray(self._weights @ every_k)

    def read(self, shortest: int, longest: int) -> CutError:
        beyond = np.arange(self.lags, dtype=np.float32) - shortest
        lost = np.clip(beyond / (longest - shortest - 1), 0, 1)
        *squares, power = self._mean([momentum.changes(lost) for momentum in self._momenta], 3)
        error = np.sqrt(np.array(squares) / self._norms).max()
        return CutError(float(error), float(self._per_energy * power * self._dt))
