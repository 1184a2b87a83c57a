"""Any chart as a matplotlib figure, for scripts and notebooks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from kbetui.charts.catalogue import find_chart
from kbetui.charts.selection import Selection
from kbetui.errors import InputError
from kbetui.exchange.drawing import FigureStyle, figure_of
from kbetui.session import Session
from kbetui.studies.compare import build_chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    sessions: Session | Sequence[Session],
    name: str,
    view: str | None = None,
    *,
    width: str | float = "double",
    title: bool = True,
    unit: str = "J",
    **at: Any,
) -> Figure:
    """The figure of a chart, which overlays the sessions if there are several.

    Parameters
    ----------
    name : as for `kbetui export --chart`.
    view : one of the chart's views, by its name.
    width, title, unit : as the flags of `kbetui export`.
    at : as its `--at`, such as k=3, t="50 fs" or p="G:X:M".
    """
    shown = list(sessions) if isinstance(sessions, Sequence) else [sessions]
    if not (shown and all(isinstance(one, Session) for one in shown)):
        raise InputError("must be a session, or a list of them", "sessions")
    if closed := [one.path for one in shown if not one.stored.is_open]:
        raise InputError(f"{closed[0]}: the session is closed")
    kind, first = find_chart(str(name), shown), shown[0]
    if view is not None:
        if view not in (views := kind.views(first)):
            hint = f"choose from {', '.join(views)}" if views else "it has only one"
            raise InputError(f"the chart {name} has no view {view!r}", hint=hint)
        at["v"] = views.index(view)
    selection = Selection.first(first).with_values(first, (f"{c}={x}" for c, x in at.items()))
    return figure_of(
        build_chart(kind, shown, selection), None, FigureStyle(str(width), title, unit)
    )
