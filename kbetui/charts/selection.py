"""Which k, subdiagonal, time and component the charts show."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from kbetui.analysis.distribution import usual_width
from kbetui.analysis.response import DAMPING
from kbetui.charts.momenta import in_zone, is_cluster, momentum_axis
from kbetui.charts.notation import momentum_text
from kbetui.charts.units import time_text
from kbetui.common.limits import MAX_MOMENTA
from kbetui.common.text import parse_number
from kbetui.common.twotime import Entry, component_name
from kbetui.common.units import measured, split_unit, spoken
from kbetui.errors import InputError
from kbetui.session import Session

USUAL_POINTS = 61
_POINTS = None, USUAL_POINTS, 2 * USUAL_POINTS - 1, 0  # through which a key steps


@dataclass(frozen=True)
class Selection:
    """Indices, apart from the two widths. `variant` counts a chart's views, and `view` names it."""

    k: int = 0
    lag: int = 0
    start: int = 0
    entry: Entry = (0, 0, 0)
    width: float = 1.0
    variant: int = 0
    path: str = ""  # through the momenta; empty for the usual one
    points: int | None = None  # along that; 0 for the grid's own, and None for what is quick
    patience: float = 10.0  # the seconds that count as quick
    residual: bool = False
    broadening: float | None = None  # None for the session's own
    view: str = ""  # set by `ChartKind.build`

    @classmethod
    def first(cls, session: Session) -> Selection:
        physics = session.run_config.physics
        k = physics.zone_centre if physics else 0
        solved = session.solved_points
        return cls(k, min(100, solved // 5), solved // 2, width=usual_width(session.dt, solved))

    def stepped(self, session: Session, control: str, direction: int) -> Selection:
        last = session.points - 1
        if control == "k":
            return replace(self, k=(self.k + direction) % len(session.momenta))
        if control == "l":
            size = 1 if self.lag + min(direction, 0) < 10 else max(last // 200, 1)
            return replace(self, lag=min(max(self.lag + direction * size, 0), last - 1))
        if control == "t":
            return replace(
                self, start=min(max(self.start + direction * max(last // 40, 1), 0), last - 1)
            )
        if control == "c":
            choices = entries(session)
            return replace(
                self, entry=choices[(choices.index(self.entry) + direction) % len(choices)]
            )
        if control == "w":
            width = np.clip(self.width * 1.5**direction, session.dt, session.dt * last / 4)
            return replace(self, width=float(f"{width:.3g}"))
        if control == "h":
            usual = session.fit_config.spectrum.broadening or DAMPING / (session.dt * last)
            broadening = np.clip(
                (self.broadening or usual) * 1.5**direction, *_broadenings(session)
            )
            return replace(self, broadening=float(f"{broadening:.3g}"))
        if control == "m":
            place = _POINTS.index(self.points) if self.points in _POINTS else 1
            return replace(self, points=_POINTS[(place + direction) % len(_POINTS)])
        if control == "d":
            return replace(self, residual=not self.residual)
        return replace(self, variant=self.variant + direction)

    def with_values(self, session: Session, assignments: Iterable[str]) -> Selection:
        """Apply words such as k=3; the reference lists them under `--at`."""
        selection, grid, last = self, session.grid, session.points - 2
        names = {entry_label(session, entry).casefold(): entry for entry in entries(session)}
        for assignment in assignments:
            control, _, text = assignment.casefold().partition("=")
            if control == "p":
                momentum_axis(session, text)
                selection = replace(selection, path=text)
                continue
            if control == "c":
                entry = names.get(text) or names.get(f"g<{text}")
                if entry is None:
                    raise InputError(f"c must be one of {', '.join(list(names)[:8])}, not {text!r}")
                selection = replace(selection, entry=entry)
                continue
            ranges = {
                "k": (0, len(session.momenta) - 1),
                "l": (0, last),
                "v": (0, 9),
                "d": (0, 1),
                "m": (0, MAX_MOMENTA),
                "t": (grid.t_start, grid.time(last + 1) + 1e-9 * grid.dt),
                "w": (grid.dt, grid.dt * last),
                "h": _broadenings(session),
            }
            if control not in ranges:
                raise InputError(
                    "expected k=, l=, t=, c=, w=, h=, v=, d=, m= or p= and a value, "
                    f"not {assignment!r}"
                )
            value, (low, high) = parse_number(text), ranges[control]
            quantity = session.has_units and {"t": "time", "w": "time", "h": "energy"}.get(control)
            if quantity and (parts := split_unit(text)):
                value = measured(*parts, quantity)
            if value is None or not low <= value <= high:
                first, final = (
                    spoken(end, quantity) if quantity else f"{end:g}" for end in (low, high)
                )
                raise InputError(
                    f"{control} must be a number from {first} to {final}, not {text!r}"
                )
            if control == "w":
                selection = replace(selection, width=value)
            elif control == "h":
                selection = replace(selection, broadening=value)
            elif control == "t":
                selection = replace(
                    selection, start=min(round((value - grid.t_start) / grid.dt), last)
                )
            else:
                name = {"k": "k", "l": "lag", "v": "variant", "d": "residual", "m": "points"}[
                    control
                ]
                selection = replace(selection, **{name: round(value)})  # type: ignore[arg-type]
        return selection

    def clipped(self, session: Session) -> Selection:
        """The nearest selection that another session or fit has."""
        last = session.points - 2
        return replace(
            self,
            k=min(self.k, len(session.momenta) - 1),
            lag=min(self.lag, last),
            start=min(self.start, last),
            entry=self.entry if self.entry in entries(session) else (0, 0, 0),
        )

    def stored_k(self, session: Session) -> int:
        return session.grid.unfolding[self.k]

    def stored_entry(self, session: Session) -> Entry:
        return session.extended.stored_entry(self.entry)

    def describe(self, session: Session, controls: str) -> str:
        k = momentum_text(in_zone(session.momenta[self.k]))
        momentum = "" if session.source or not (self.k or "pi" in k) else f" ({k})"
        texts = {
            "c": entry_label(session, self.entry),
            "k": f"k={self.k}{momentum}",
            "l": f"l={self.lag}",
            "t": f"t'={time_text(session, session.grid.time(self.start))}",
            "w": f"width={time_text(session, self.width)}",
            "m": f"points={'auto' if self.points is None else self.points or 'grid'}",
            "h": f"eta={self.broadening or session.fit_config.spectrum.broadening or 'auto'}",
        }
        return (
            ", ".join(
                texts[control] for control in controls if control != "k" or not is_cluster(session)
            )
            or "the cluster"
        )


def _broadenings(session: Session) -> tuple[float, float]:
    return 0.01 / (session.dt * session.points), 1 / session.dt


def entries(session: Session) -> list[Entry]:
    grid = session.grid
    return list(np.ndindex(2 if grid.has_greater else 1, grid.orbitals, grid.orbitals))


def entry_label(session: Session, entry: Entry) -> str:
    return f"G{'<>'[entry[0]]}{component_name(entry[1], entry[2], session.grid)}"
