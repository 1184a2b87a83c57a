"""From the user's settings to candidates: the sets of hyperparameters that a fit chooses from."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from kbetui.common.limits import MAX_POINTS
from kbetui.common.twotime import Dynamics
from kbetui.config.schema import ExtrapolationSection
from kbetui.errors import InputError
from kbetui.extrapolation.hyperparameters import TRAINING_SHARE, Hyperparameters, steady_lines
from kbetui.extrapolation.mode_fits.dmd import MIN_COLUMNS

MIN_WINDOW = 20  # time points
_MOST_ORDER = 900  # by default; bounds the Gram matrix of a pencil's windows
_MAX_M2 = 1200  # by default; bounds the memory of a fit to a long window

# `lags` is m2 as a fraction of the window. For a pencil, `spans` are d1 and d2 as fractions of
# the snapshots that each step sees. The orders of ft, fk and direct are the paper's at I = 0.5;
# the values of `auto` were chosen on the tuning half of benchmarks/trust.py.
_SEPARABLE: dict[str, Any] = {"overlap": True, "strip": MAX_POINTS}
_PENCIL = {**_SEPARABLE, "scheme": "pencil", "lags": 0.5, "spans": (0.6, 0.28)}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "ft": {"scheme": "ft", "lags": 0.4, "d1": 5, "d2": 10},
    "fk": {"scheme": "fk", "lags": 0.5, "d1": 10, "d2": 5},
    "direct": {"scheme": "direct", "d1": 6, "d2": 6},
    "pencil": {**_PENCIL, "skip": 0.08, "cutoff": 1e-7},
}
_AUTO: list[dict[str, Any]] = [
    _DEFAULTS["pencil"],
    {**_PENCIL, "skip": 0.2, "cutoff": 1e-7, "lags": 0.56, "spans": (0.5, 0.35)},
    # Weak drive makes G_cc a product f(t) f*(t'): few modes in t, but their square along t = t'.
    {
        **_SEPARABLE,
        "scheme": "products",
        "direct_rows": "t",
        "skip": 0.1,
        "cutoff": 1e-7,
        "spans": (0.4, 0.4),
    },
]
# For a steady state: m2 as a share of the most that it can be, and d2 as a share of m2.
_AT_REST, _PERIODIC = [(1, 0.4), (0.9, 0.25)], [(0.6, 0.35), (0.35, 0.35)]
_LARGEST_DIVISOR = 6  # of the lowest frequency, to find a common one
_LONGEST_PRODUCTS = 1500  # time points; that fit holds the whole square
_MOST_SKIPPED = 0.4  # for a drive's sake
_NOT_HYPERPARAMETERS = ("method", "t_max", "tolerance", "reference", "scan")


def _too_short(name: str, problem: str) -> InputError:
    return InputError(problem, f"extrapolation.{name}", hint="solve a longer window or lower it")


def _sizes(values: dict[str, Any], lags: float, points: int) -> tuple[int, int]:
    """The sizes m1 and m2. Those left open fill the window, a quarter or more of it with m1."""
    m1, m2 = values.get("m1"), values.get("m2")
    needed = (m1 or MIN_COLUMNS) + (m2 or MIN_COLUMNS) - 1
    if needed > points:
        name = "m1" if (m1 or 0) >= (m2 or 0) else "m2"
        raise _too_short(name, f"m1 + m2 - 1 = {needed} exceeds the {points} solved time points")
    if m2 is None:
        wanted = max(min(int(lags * points), _MAX_M2), MIN_COLUMNS * values.get("d2", 1))
        m2 = min(wanted, points + 1 - (m1 or points // 4))
    return m1 or points - m2 + 1, m2


def _require_snapshots(key: str, size: int, snapshots: int) -> None:
    if min(size, snapshots) < MIN_COLUMNS:
        raise InputError(f"a fit needs {MIN_COLUMNS} snapshots or more", f"extrapolation.{key}")


def _order(key: str, chosen: dict[str, Any], default: int, snapshots: int, overlap: bool) -> int:
    """The user's order if the snapshots allow it, or the default cut to what they allow."""
    largest = snapshots // 2 if overlap else snapshots // MIN_COLUMNS
    if key not in chosen:
        return max(min(default, largest), 1)
    if chosen[key] > largest:
        problem = f"{snapshots} snapshots allow an order of {largest}, not {chosen[key]}"
        raise _too_short(key, problem)
    return int(chosen[key])


def _candidate(template: dict[str, Any], chosen: dict[str, Any], points: int) -> Hyperparameters:
    values = {**template, **chosen}
    scheme, overlap = values["scheme"], values.get("overlap", False)
    m1, m2 = _sizes(chosen, values.pop("lags", 0.5), points)
    window = m1 + m2 - 1
    step_1 = int((1 - values.get("skip", 0.0)) * (m1 if scheme in ("ft", "fk") else window))
    step_2 = step_1 if scheme in ("direct", "products") else m2
    if spans := values.pop("spans", None):
        values["d1"] = min(int(spans[0] * step_1), _MOST_ORDER)
        values["d2"] = min(int(spans[1] * step_2), _MOST_ORDER)

    _require_snapshots("m1", m1, step_1)
    d1 = _order("d1", chosen, values["d1"], step_1, overlap)
    _require_snapshots("m2", m2, step_2)
    d2 = _order("d2", chosen, values["d2"], step_2, overlap)
    if window < MIN_WINDOW:
        raise InputError(f"m1 + m2 - 1 must be {MIN_WINDOW} or more", "extrapolation.m1")
    values.update(m1=m1, m2=m2, d1=d1, d2=d2)
    return Hyperparameters(**values)


def _skipping_drive(template: dict[str, Any], driven: int, points: int) -> dict[str, Any]:
    """The template, made to skip the driven times, which no sum of modes describes."""
    if not template.get("overlap"):
        return template
    skip = template["skip"] + driven / points / TRAINING_SHARE
    return {**template, "skip": max(min(skip, _MOST_SKIPPED), template["skip"])}


def _common_turn(turns: tuple[float, ...]) -> float | None:
    """The fundamental of which all `turns` are harmonics, if there is one not far below them."""
    for divisor in range(1, _LARGEST_DIVISOR + 1):
        multiples = np.array(turns) / (min(turns) / divisor)
        if np.abs(multiples - multiples.round()).max() < 1e-6:
            return min(turns) / divisor
    return None


def steady_candidates(
    settings: ExtrapolationSection, points: int, known: Dynamics
) -> list[Hyperparameters]:
    """Further candidates of a plain "auto", where G is known to rest or to end up periodic.

    Step 1 needs few lines then, which leaves the longest lags to step 2.
    """
    is_plain = settings == replace(ExtrapolationSection(), **_without_effect(settings))
    if not (is_plain and (known.turns or known.at_rest)):
        return []
    if (turn := _common_turn(known.turns) if known.turns else 0.0) is None:
        return []
    lines = math.ceil((steady_lines(turn) + 1) / TRAINING_SHARE)
    longest, candidates = points - lines - math.ceil(known.driven / TRAINING_SHARE), []
    for share, span in _AT_REST if known.at_rest else _PERIODIC:
        m2 = int(share * longest) if known.at_rest else min(int(share * longest), _MAX_M2)
        if m2 >= MIN_WINDOW:
            order = min(int(span * m2), _MOST_ORDER)
            params = Hyperparameters("pencil", points - m2 + 1, m2, 1, order, **_SEPARABLE)
            candidates.append(replace(params, cutoff=_DEFAULTS["pencil"]["cutoff"], turn=turn))
    return candidates


def _without_effect(settings: ExtrapolationSection) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in _NOT_HYPERPARAMETERS if name != "method"}


def is_separable(settings: ExtrapolationSection) -> bool:
    """Whether the fit is separable. With options of the paper's schemes, `auto` takes those."""
    plain = (settings.amplitudes, settings.reconstruction) == ("all", "blocks")
    return settings.method == "pencil" or (settings.method == "auto" and plain)


def fit_candidates(
    settings: ExtrapolationSection, points: int, driven: int = 0
) -> list[Hyperparameters]:
    """The feasible candidates, with every value that the user set. Raises if there is none.

    A drive acts during the first `driven` time points.
    """
    if points < MIN_WINDOW:
        raise InputError(
            f"extrapolation needs {MIN_WINDOW} solved time points, not {points}",
            "solver.t_max",
            hint='solve longer or set extrapolation.method = "none"',
        )
    chosen = {
        key: value
        for key, value in asdict(settings).items()
        if value is not None and key not in _NOT_HYPERPARAMETERS
    }
    if settings.method != "auto":
        templates = [_DEFAULTS[settings.method]]
    elif is_separable(settings):
        templates = [t for t in _AUTO if t["scheme"] != "products" or points <= _LONGEST_PRODUCTS]
        chosen.pop("direct_rows", None)
    else:
        templates = [_DEFAULTS["ft"], _DEFAULTS["fk"]]
    candidates, errors = [], []
    for template in templates:
        try:
            candidates.append(_candidate(_skipping_drive(template, driven, points), chosen, points))
        except InputError as error:
            errors.append(error)
    if not candidates and driven:  # the user's orders need the snapshots that the drive would take
        return fit_candidates(settings, points)
    if not candidates:
        raise errors[0]
    return list(dict.fromkeys(candidates))
