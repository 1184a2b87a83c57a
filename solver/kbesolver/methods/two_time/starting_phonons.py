"""Dynamic phonons before the first step: in equilibrium, and on the starting square.

Here D is the matrix between X and P, and obeys D = D0 + D0 * Pi * D, where Pi joins X to X.
"""

import math
from dataclasses import dataclass

import numpy as np

from kbesolver.contour.branch import Branch, from_time_zero, transformed
from kbesolver.contour.square import Square, convolve, from_lower
from kbesolver.imaginary import BOSON, Basis
from kbesolver.model import System
from kbesolver.model.modes import bare_phonon
from kbesolver.quadrature import PAST, STARTING
from kbesolver.snapshot import LESSER

_X_TO_X = np.diag([1.0, 0.0])


def moment_rates(collisions: np.ndarray) -> np.ndarray:
    """The rates of <X^2 + P^2> / 2 and <b b> without the means, and a zero for <X + i P>.

    `collisions` are (Pi * D_XX)^<(t, t) and (Pi * D_XP)^<(t, t), as (..., 2).
    """
    on_x, on_p = np.moveaxis(-collisions.imag, -1, 0)
    return np.stack([-on_p, on_p - 1j * on_x, 0 * on_p], axis=-1)


def moments_of(moments: np.ndarray, collisions: np.ndarray) -> np.ndarray:
    """The `PHONON_COLUMNS`."""
    quanta, squeezing, shift = np.moveaxis(moments, -1, 0)
    variance, coupling = quanta.real + squeezing.real, -collisions[..., 0].imag
    number = quanta.real + (np.abs(shift) ** 2 - 1) / 2
    return np.stack([shift.real, shift.imag, variance, number, coupling], axis=-1)


def dressed_in_equilibrium(
    system: System, basis: Basis, source: np.ndarray
) -> tuple[np.ndarray, bool]:
    """D^M as (mode, tau, 2, 2) for Pi^M as (mode, tau, 1, 1), and whether no mode has gone soft."""
    assert system.branch_beta is not None
    there, back = basis.transforms(BOSON)
    bare = bare_phonon(system.modes.frequencies[:, None], system.branch_beta, 1j * basis.tau)
    bare = transformed(there, from_time_zero(bare, BOSON))
    denominator = np.eye(2) - bare @ (transformed(there, source) * _X_TO_X)
    stable = bool(denominator[:, len(there) // 2, 0, 0].real.min() > 0)
    return transformed(back, np.linalg.solve(denominator, bare)), stable


@dataclass(frozen=True)
class PhononSquare:
    """`green`, `source` and `integral` are D, Pi and Pi * D. The others are (mode, t, ...)."""

    green: Square
    source: Square
    integral: Square
    moments: np.ndarray
    moment_rates: np.ndarray
    measured: np.ndarray


class StartingPhonons:
    """Takes one step towards D for each that G takes.

    `dressed` and `source` are D^M and Pi^M, where there is a `basis`.
    """

    def __init__(
        self,
        system: System,
        dt: float,
        basis: Basis | None,
        dressed: np.ndarray,
        source: np.ndarray,
    ) -> None:
        self._system, self._dt, times = system, dt, dt * np.arange(PAST)
        drives = system.fields(times)[0]
        self._strengths, self._potential = 1 + drives.phonon[:, None], drives.potential
        frequencies = system.modes.frequencies[:, None, None]
        beta = system.branch_beta or system.start.beta or math.inf
        lesser = bare_phonon(frequencies, beta, times[:, None] - times)
        tau = basis.tau if basis else np.zeros(0)
        mixed = bare_phonon(frequencies, beta, times[:, None] + 1j * tau).swapaxes(2, 3)
        self._bare = self.green = Square(np.stack([lesser, -lesser.conj()], axis=1), mixed)
        self._branch = Branch(basis, BOSON, dressed) if basis else None
        self._source_branch = Branch(basis, BOSON, source * _X_TO_X) if basis else None
        self._turns = np.exp(-1j * frequencies[..., 0] * times)

    def dress(self, source: Square) -> Square:
        """D_XX for this Pi."""
        self._source = Square(source.real * _X_TO_X, source.mixed * _X_TO_X[:, None])
        factor = convolve(self._bare, self._source, self._dt, self._source_branch)
        change = convolve(factor, self.green, self._dt, self._branch)
        bare = self._bare
        self.green = Square(from_lower(bare.real + change.real), bare.mixed + change.mixed)
        return Square(self.green.real[..., :1, :1], self.green.mixed[:, :, :1, :, :1])

    def _forces(self, density: np.ndarray) -> np.ndarray:
        return np.asarray(self._strengths * self._system.modes.forces(density, self._potential)).T

    def shifts(self, first: np.ndarray, density: np.ndarray) -> np.ndarray:
        """<X + i P> as (mode, t), from its `first` value and the mean rho as (t, n, n)."""
        gained = 1j * (self._forces(density) / self._turns) @ (self._dt * STARTING.T)
        return np.asarray(self._turns * (first[:, None] + gained))

    def field(self, first: np.ndarray, density: np.ndarray) -> np.ndarray:
        """What that adds to h, as (t, n, n)."""
        displacements = self._strengths * self.shifts(first, density).real.T
        return self._system.modes.field(displacements, self._potential)

    def square(self, first: np.ndarray, density: np.ndarray) -> PhononSquare:
        index = np.arange(PAST)
        integral = convolve(self._source, self.green, self._dt, self._branch)
        collisions = integral.real[:, LESSER, index, index][..., 0, :]
        (xx, xp), (_, pp) = np.moveaxis(
            -self.green.real[:, LESSER, index, index].imag, (2, 3), (0, 1)
        )
        parts = (xx + pp) / 2, (xx - pp) / 2 + 1j * xp, self.shifts(first, density)
        moments, rates = np.stack(parts, axis=-1), moment_rates(collisions)
        rates[..., 2] = 1j * self._forces(density)
        measured = moments_of(moments, collisions)
        return PhononSquare(self.green, self._source, integral, moments, rates, measured)
