"""The last solved row past the horizon: G from the tail, and the S that a cut leaves out."""

import numpy as np

from kbesolver.calibration import LEFT_OUT
from kbesolver.kernels.planes import from_planes
from kbesolver.memory.estimator import Estimator
from kbesolver.methods.two_time.steppers import Steppers
from kbesolver.model import System
from kbesolver.parallel import Communicator, largest


def green_rows(steppers: Steppers, n: int, earlier: int) -> list[np.ndarray]:
    """Row n at each k as (kind, t', n, n), from so many times before the horizon on."""
    rows = zip(steppers.rows.forgotten, from_planes(steppers.rows.green(n)), strict=True)
    return [np.concatenate([forgotten.tail.row(n, earlier), row], 1) for forgotten, row in rows]


def estimator_for(
    steppers: Steppers, n: int, system: System, comm: Communicator
) -> Estimator | None:
    """For row n, as far back as G lasts. None where S vanishes."""
    if not system.scatters:
        return None
    horizon, room, size = steppers.horizon, steppers.rows.work.room, system.orbitals
    own = (forgotten.tail.reach(n, LEFT_OUT) for forgotten in steppers.rows.forgotten)
    reach = int(largest(max(own, default=0), comm))
    first = max(horizon - max(reach, 2 * (n + 1)), 0)
    green, lags = green_rows(steppers, n, horizon - first), horizon + n + 1 - first
    rows = np.array(green, complex).reshape(-1, system.frame.kinds, lags, size, size)
    screen = steppers.screening.lowest_order if steppers.screening else None
    pieces = []
    for begin in range(first, horizon, room):
        count = min(room, horizon - begin)
        times = steppers.self_energy.times(horizon + n, np.zeros(count), begin)
        values = rows[:, :, begin - first :][:, :, :count]
        pieces.append(steppers.self_energy.of_values(values, times, screen)[:, :, :count])
    sigma = list(np.concatenate([*pieces, from_planes(steppers.rows.sigma(n))], axis=2))
    return Estimator(green, sigma, lags, steppers.rows.work.dt, system.kspace.weights, comm)
