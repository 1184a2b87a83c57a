"""On the way to a target: whether to fit now, and how far to solve on."""

import math

from kbetui.config.problem import grid_of, target_points
from kbetui.config.schema import Config
from kbetui.jobs.costs import fit_forecast, solve_forecast

_GROWTH, _HASTY_GROWTH = 1.4, 2.0  # of the solved window, while the tolerance is not met
_FAR_OFF = 5  # times the tolerance, from which the window grows in haste
_NO_TIME = 1.0  # seconds; the model cannot tell which of two such ways is the cheaper
_WORTH_FITTING = 1.5  # what a fit must save, in units of its own cost


def _rest(config: Config, points: int, kept: float) -> float:
    """The seconds to solve on from so many points to the target."""
    target = target_points(config.fit, grid_of(config), points)
    return solve_forecast(config, points, target, 1, kept).seconds


def is_worth_fitting(config: Config, points: int, kept: float = math.inf) -> bool:
    """Whether a fit of so many points would save enough over solving to the target."""
    if not grid_of(config).can_be_fitted:
        return False
    unchecked = config.updated({"extrapolation.reference": False})
    fitting = fit_forecast(unchecked, grid_of(config), points, 1).seconds
    rest = _rest(config, points, kept)
    return rest > _WORTH_FITTING * fitting or max(rest, fitting) < _NO_TIME


def next_window(config: Config, points: int, kept: float = math.inf, excess: float = 1) -> int:
    """Where to solve to when `points` have `excess` times the tolerance: to the end, once that is
    cheaper than another fit."""
    hasty = excess > _FAR_OFF and _rest(config, points, kept) > _NO_TIME
    grown = round(points * (_HASTY_GROWTH if hasty else _GROWTH))
    target = target_points(config.fit, grid_of(config), points)
    return grown if grown < target and is_worth_fitting(config, grown, kept) else target


def longest_fitted(config: Config, points: int, kept: float) -> int:
    """The longest window, from so many points on, that may be fitted on the way to the target."""
    longer, target = (
        next_window(config, points, kept),
        target_points(config.fit, grid_of(config), points),
    )
    return longest_fitted(config, longer, kept) if longer < target else points
