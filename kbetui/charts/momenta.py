"""Momenta as a chart's axis: the ring, or a path between a lattice's high-symmetry points."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kbesolver import Lattice
from kbetui.analysis.measured_momenta import nearest
from kbetui.charts.chart import Names
from kbetui.charts.zone import GAMMA, sampled_axes, zone_of
from kbetui.common.text import parse_ratio
from kbetui.errors import InputError
from kbetui.session import Session

HALF_TURNS: Names = tuple(
    (step * np.pi / 2, name) for step, name in enumerate(("-pi", "-pi/2", "0", "pi/2", "pi"), -2)
)
_ON_THE_GRID = 0.02  # steps of the grid, within which a point has its name


@dataclass(frozen=True)
class MomentumAxis:
    """The momentum `indices` lie at `x`, where `names` label some places.

    Along a path, x counts its points, `momenta` has them in radians, and `off_grid` are the corners
    that the grid lacks.
    """

    indices: np.ndarray
    x: np.ndarray
    names: Names = ()
    momenta: np.ndarray | None = None
    off_grid: tuple[str, ...] = ()
    shifted: bool = False

    @property
    def warning(self) -> str:
        off_grid = ", ".join(dict.fromkeys(self.off_grid))
        lacking = "No k + A lies on" if self.shifted else "The grid lacks"
        return off_grid and f"{lacking} {off_grid}: the path turns at the nearest k."


def _corners(lattice: Lattice, path: str) -> list[tuple[str, np.ndarray]]:
    (points, usual), corners = zone_of(lattice), []
    for word in (path or usual).upper().split(":"):
        name = GAMMA if word in ("G", "GAMMA") else word
        numbers = [
            n for part in word.split(",") if (n := parse_ratio(part)) is not None and abs(n) < 9
        ]
        if name not in points and len(numbers) != lattice.dimensions:
            raise InputError(
                f"a path is points as in {usual}, or reduced coordinates as in 0,0.5; not {word!r}",
                hint=f"this lattice has {', '.join(points).replace(GAMMA, 'G')}",
            )
        corners.append((name, points.get(name, np.array(numbers))))
    if len(corners) < 2:
        raise InputError(f"a path needs two points or more, as in {usual}")
    return corners


def along_path(lattice: Lattice, path: str = "", shift: np.ndarray | float = 0) -> MomentumAxis:
    """The points of the grid that lie nearest to the path, once they are moved by `shift`."""
    moved, axes = lattice.momenta + shift, sampled_axes(lattice)
    if len(axes) == 1 and not path:
        k = (moved[:, axes[0]] + 0.5) % 1 - 0.5 if lattice.dimensions else np.zeros(1)
        return MomentumAxis(np.argsort(k), 2 * np.pi * np.sort(k), HALF_TURNS)
    corners, grid = _corners(lattice, path), np.array(lattice.grid)
    places, turns = [corners[0][1]], [0]
    for (_, start), (_, end) in pairwise(corners):
        steps = max(round(float(np.abs((end - start) * grid).max())), 1)
        places += list(np.linspace(start, end, steps + 1)[1:])
        turns.append(len(places) - 1)
    indices = nearest(lattice, np.array(places) - shift)
    apart = moved[indices] - places
    apart -= apart.round()
    met = np.abs(apart * grid).max(axis=1) < _ON_THE_GRID
    named = [(turn, name) for turn, (name, _) in zip(turns, corners, strict=True)]
    shifted = bool(np.abs(shift * grid).max() >= _ON_THE_GRID)
    return MomentumAxis(
        indices,
        np.arange(len(places), dtype=float),
        # A field moves the grid off all corners, which would leave the axis blank.
        tuple((float(at), "~" * (not met[at]) + name) for at, name in named if met[at] or shifted),
        2 * np.pi * (places + apart),
        tuple(name for turn, name in named if not met[turn]),
        shifted,
    )


def smooth_path(lattice: Lattice, path: str, count: int) -> MomentumAxis:
    """About so many even points that lie exactly on the path. The `indices` count them."""
    if len(axes := sampled_axes(lattice)) == 1 and not path:
        k = np.linspace(-np.pi, np.pi, count)
        return MomentumAxis(
            np.arange(count), k, HALF_TURNS, np.outer(k, np.eye(lattice.dimensions)[axes[0]])
        )
    names, corners = zip(*_corners(lattice, path), strict=True)
    lengths = np.linalg.norm(np.diff(corners, axis=0) @ np.linalg.pinv(lattice.cartesian).T, axis=1)
    steps = np.maximum(
        np.diff((np.cumsum([0, *lengths]) / (lengths.sum() or 1) * (count - 1)).round()), 1
    )
    turns = np.cumsum([0, *steps])
    x = np.arange(turns[-1] + 1)
    places = np.transpose([np.interp(x, turns, along) for along in np.transpose(corners)])
    return MomentumAxis(
        x.astype(int), x, tuple(zip(turns.tolist(), names, strict=True)), 2 * np.pi * places
    )


def lattice_of(session: Session) -> Lattice | None:
    """The session's lattice; None for the ring and for imports, whose momenta are one list."""
    return session.system.lattice if session.system and session.run_config.system else None


def has_zone(session: Session) -> bool:
    """Whether it is a lattice that has momenta."""
    return bool(session.run_config.system and session.system and session.system.has_momenta)


def is_cluster(session: Session) -> bool:
    return bool(lattice_of(session)) and not has_zone(session)


def momentum_axis(session: Session, path: str = "", shift: np.ndarray | float = 0) -> MomentumAxis:
    if lattice := lattice_of(session):
        return along_path(lattice, "" if is_cluster(session) else path, shift)
    names = () if session.source else HALF_TURNS
    return MomentumAxis(np.arange(len(session.momenta)), session.momenta, names)


def site_axis(session: Session) -> MomentumAxis:
    names = session.grid.orbital_names
    return MomentumAxis(
        np.arange(len(names)), np.arange(len(names), dtype=float), tuple(enumerate(names))
    )


def in_zone(momenta: np.ndarray) -> np.ndarray:
    """The momenta, folded into [-pi, pi)."""
    return (momenta + np.pi + 1e-9) % (2 * np.pi) - np.pi - 1e-9
