"""A series as a sum of exponentials, and the least-squares fit of their amplitudes."""

from dataclasses import dataclass

import numpy as np

TINY = 1e-150  # stands for zero in a divisor or a logarithm; its square is still a normal number
_LOG_RANGE = 170  # keeps powers from overflowing, and out of the slow subnormal range
_DAMPING = 0.1  # of the amplitudes, in units of the squared relative residual
_OUT_OF_STEP = 0.3  # the relative mismatch from block to block at which a frequency is ambiguous
_RIDGES = 1e-13, 1e-11, 1e-8  # on the unit diagonal of normal equations: the least that works
_HUGE = 1e100  # stands for a value that overflowed


def squares(values: np.ndarray) -> np.ndarray:
    return np.fmin(values.real**2 + values.imag**2, _HUGE)


@dataclass(frozen=True)
class Modes:
    """x(origin + c d + b) = shapes[b] @ eigenvalues^c, where d = len(shapes).

    `shapes` has the axes (block, row, mode), and includes the amplitudes.
    """

    eigenvalues: np.ndarray
    shapes: np.ndarray
    origin: int
    singular_values: np.ndarray
    moved: int = 0  # eigenvalues that were put back on the unit circle

    def evaluate(self, indices: np.ndarray, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The snapshots at these indices, as (rows, indices)."""
        shapes = self.shapes[:, rows]
        if not len(indices):
            return np.zeros((shapes.shape[1], 0), complex)
        order, height, rank = shapes.shape
        offsets = indices - self.origin
        columns, blocks = np.divmod(offsets, order)
        first, count = int(columns.min()), int(np.ptp(columns)) + 1
        if count > len(indices):  # a few scattered snapshots
            needed, place = np.unique(columns, return_inverse=True)
            return (shapes @ self.eigenvalues[:, None] ** needed)[blocks, :, place].T
        table = powers(self.eigenvalues, first, count)
        if order == 1:
            values = shapes[0] @ table
        else:
            values = (shapes.reshape(order * height, rank) @ table).reshape(order, height, count)
            values = values.transpose(1, 2, 0).reshape(height, count * order)
        offsets -= first * order
        if (np.diff(offsets) == 1).all():
            return values[:, offsets[0] : offsets[-1] + 1]
        return values[:, offsets]

    def rates(self, dt: float) -> tuple[np.ndarray, np.ndarray]:
        """Frequency w and decay rate g of each mode, exp(i w t - g t), in physical units.

        An eigenvalue fixes w only up to multiples of 2 pi / (d dt). The phase from one block of
        the mode to the next picks the multiple.
        """
        order = len(self.shapes)
        turn = np.angle(self.eigenvalues)
        if order > 1:
            between = np.angle((self.shapes[1:] * self.shapes[:-1].conj()).sum(axis=(0, 1)))
            turn = turn + 2 * np.pi * np.round((order * between - turn) / (2 * np.pi))
        decay = -np.log(np.maximum(np.abs(self.eigenvalues), TINY))
        return turn / (order * dt), decay / (order * dt) + 0.0  # which turns -0.0 into 0.0

    def ambiguous(self) -> np.ndarray:
        """The modes whose blocks do not turn at one frequency, as when two fold onto each other."""
        earlier, later = self.shapes[:-1], self.shapes[1:]
        mismatch = squares(later - earlier * self.per_snapshot()).sum(axis=(0, 1))
        return mismatch > _OUT_OF_STEP**2 / len(self.shapes) * squares(self.shapes).sum(axis=(0, 1))

    def per_snapshot(self) -> np.ndarray:
        """The eigenvalues for one snapshot's advance, where `eigenvalues` are for d."""
        if len(self.shapes) == 1:
            return self.eigenvalues
        turn, decay = self.rates(1.0)
        return np.exp(1j * turn - decay)

    def weights(self, snapshots: int) -> np.ndarray:
        """The root mean square of each mode's entries over the first `snapshots` from `origin`."""
        columns = max(snapshots // len(self.shapes), 1)
        envelope = (np.abs(powers(self.eigenvalues, 0, columns)) ** 2).mean(axis=1)
        return np.sqrt((np.abs(self.shapes) ** 2).mean(axis=(0, 1)) * envelope)


def powers(values: np.ndarray, first: int, count: int) -> np.ndarray:
    """values^p for p = first .. first + count - 1, as (values, count)."""
    side = int(np.sqrt(count)) + 1  # two short tables and their products spare most exponentials
    steps = np.arange(side)
    both = _exponential(values, np.concatenate([first + side * steps, steps]))
    coarse, fine = both[:, :side], both[:, side:]
    return (coarse[:, :, None] * fine[:, None, :]).reshape(len(values), side * side)[:, :count]


def powers_at(values: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """values^p for these ascending p, as (values, exponents)."""
    if len(exponents) > 16 and exponents[-1] - exponents[0] == len(exponents) - 1:
        return powers(values, int(exponents[0]), len(exponents))
    return _exponential(values, exponents)


def _exponential(values: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    result = np.log(np.where(np.abs(values) < TINY, TINY, values))[:, None] * exponents
    result.real = np.minimum(np.maximum(result.real, -_LOG_RANGE), _LOG_RANGE / 2)
    return np.exp(result)


def solve_normal(matrix: np.ndarray, right: np.ndarray, damping: float = 0.0) -> np.ndarray:
    """Normal equations, with just enough damping for modes that nearly coincide."""
    norms = np.sqrt(np.maximum(matrix.diagonal().real, TINY))[:, None]
    scaled = matrix / (norms * norms.T)
    scaled.flat[:: len(matrix) + 1] += damping + _RIDGES[0]
    return np.linalg.solve(scaled, right / norms) / norms


class AmplitudeFit:
    """Least squares for `count` snapshots as a sum of the powers of these eigenvalues.

    Close modes can explain a residual with huge amplitudes that cancel only inside the window.
    Damping by the relative `residual` forbids that. A last eigenvalue of exactly 1
    takes the mean outright, so that a drift beside it is not damped as such a cancellation.
    """

    def __init__(self, eigenvalues: np.ndarray, count: int) -> None:
        self._constant = len(eigenvalues) > 0 and eigenvalues[-1] == 1
        varying = eigenvalues[:-1] if self._constant else eigenvalues
        self._dynamics = powers(varying, 0, count)
        self._means = self._dynamics.mean(axis=1) if self._constant else np.zeros(len(varying))
        self._dynamics -= self._means[:, None]
        self._adjoint = self._dynamics.conj()
        self._normal = self._adjoint @ self._dynamics.T

    def _varying(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._constant:
            return rows, np.zeros((len(rows), 0))
        mean = rows.mean(axis=1, keepdims=True)
        return rows - mean, mean

    def residual(self, rows: np.ndarray) -> float:
        """The relative L2 residual of the undamped fit, apart from a constant."""
        varying, _ = self._varying(rows)
        shapes = solve_normal(self._normal, self._adjoint @ varying.T).T
        left = np.linalg.norm(varying - shapes @ self._dynamics)
        return float(np.nan_to_num(left / (np.linalg.norm(varying) + TINY), nan=1))

    def amplitudes(self, rows: np.ndarray, residual: float) -> np.ndarray:
        """The damped least-squares amplitudes, as (rows, modes)."""
        varying, mean = self._varying(rows)
        damping = _DAMPING * residual**2
        shapes = solve_normal(self._normal, self._adjoint @ varying.T, damping).T
        return np.concatenate([shapes, mean - (shapes @ self._means)[:, None]], axis=1)

    def damping(self, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """The relative residual, and for similar rows a damping that spares the heavy modes."""
        residual = self.residual(rows)
        shapes = self.amplitudes(rows, residual)[:, : len(self._normal)]
        weights = (np.abs(shapes) ** 2).sum(axis=0) * self._normal.diagonal().real + TINY
        lightness = weights.sum() / (len(weights) * weights + 1e-14 * weights.sum())
        return residual, np.nan_to_num(residual**2 * lightness)

    def projector(self, damping: np.ndarray | float) -> np.ndarray:
        """The matrix that takes rows to their amplitudes, as (snapshots, modes)."""
        from scipy.linalg.lapack import zpotrf, ztrtri  # slow to load, and only fits need it

        # Unlike LU, Cholesky errs alike in every column, so the product keeps its digits.
        norms = np.sqrt(np.maximum(self._normal.diagonal().real, TINY))[:, None]
        scaled, shapes = self._normal / (norms * norms.T), self._adjoint / norms
        for ridge in _RIDGES if len(norms) else ():
            damped = scaled + (damping + ridge) * np.eye(len(norms))
            factor, failed = zpotrf(damped, overwrite_a=True)
            if not failed:
                inverse = ztrtri(factor)[0]
                shapes = inverse @ (inverse.conj().T @ shapes)
                break
        shapes = (shapes / norms).T
        if not self._constant:
            return shapes
        shapes -= shapes.mean(axis=0)
        return np.column_stack([shapes, 1 / len(shapes) - shapes @ self._means])
