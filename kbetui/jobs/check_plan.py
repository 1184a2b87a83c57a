"""How much of a window is solved again to find the step's error, and with which step."""

from __future__ import annotations

import math
from typing import NamedTuple

from kbesolver import MIN_POINTS
from kbetui.config.problem import late_drives, method_of, step_of, system_of
from kbetui.config.schema import Config
from kbetui.config.time_step import are_smooth, has_kink
from kbetui.jobs.costs import START_SECONDS, solve_forecast

STRIDE = 3  # the run's steps between the times that both solves have
_PAST_A_DRIVE = 2.5  # times its end, so that the growth of that error is measured after it
_CHECKED_WHOLE = 1001  # points, up to which that does not pay
_CHECK_SHARE, _TRIAL_SHARE = 0.12, 0.04  # of a run's start and solve, that the finer solve may take
_LEAST_CHECKED, _LEAST_CHECKED_IF_CUT = 0.15, 0.05  # shares of the window
_FEWEST_CHECKED = 60  # points


class CheckSolve(NamedTuple):
    """A solve with this many `steps` for STRIDE of the run. `factor` times its distance from the
    run is the run's error, as long as that is below `holds_below`."""

    steps: int
    factor: float
    holds_below: float = math.inf

    @property
    def density(self) -> float:
        """Its time points for each of the run's."""
        return self.steps / STRIDE


FINER, _PAST_A_KINK = CheckSolve(4, 1.2), CheckSolve(4, 3)
COARSER_STEPS, _COARSER_HOLDS_BELOW = 2, 5e-3


def checked_points(config: Config, points: int, trial: bool = False, kept: float = math.inf) -> int:
    """How much of a window a finer solve repeats: afterwards, or in a `trial` that finds the step.

    It goes by the cost model and not by a clock, so that a run can be reproduced.
    """

    def seconds(points: float, finer: float = 1) -> float:
        return solve_forecast(config, 0, round(finer * points), 1, finer * kept).seconds

    allowed = (_TRIAL_SHARE if trial else _CHECK_SHARE) * (START_SECONDS + seconds(points))
    least = max(
        (_LEAST_CHECKED_IF_CUT if kept < points else _LEAST_CHECKED) * points, _FEWEST_CHECKED
    )
    checked = points
    while 0.9 * checked > least and seconds(checked, FINER.density) > allowed:
        checked = round(0.9 * checked)
    return checked


def _past_the_drives(config: Config, points: int) -> int:
    """How much of a window shows the step's error under all its drives, and its growth after."""
    dt = step_of(config)
    settled = system_of(config).periodicity(points * dt)
    reach = math.ceil(_PAST_A_DRIVE * (settled.since + settled.period) / dt)
    return min(max(reach, _CHECKED_WHOLE), points)


def check_plan(
    config: Config, points: int, kept: float, hardest: int = 0
) -> tuple[int, list[CheckSolve]]:
    """How many points to check, and the checks to try in turn.

    `hardest` points are needed to meet the run's hardest steps, if that is known.
    """
    dt, early = step_of(config), checked_points(config, points, kept=kept)
    finer = _PAST_A_KINK if has_kink(system_of(config), points * dt) else FINER
    method = method_of(config)
    late = late_drives(config, early if method.has_predictor else 0, points)
    smooth = are_smooth(late, dt) and points > 2 * MIN_POINTS
    if smooth and method.has_predictor and hardest <= early:
        return early, [finer]
    longer = max(_past_the_drives(config, points), early)
    coarser = CheckSolve(COARSER_STEPS, 1 / method.error_growth, _COARSER_HOLDS_BELOW)
    return longer if hardest <= longer else points, [coarser, finer] if smooth else [finer]
