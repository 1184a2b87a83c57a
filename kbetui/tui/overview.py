"""The first page of the results: the verdict, and the charts that bear it out."""

from dataclasses import replace
from functools import partial

import numpy as np
from rich.text import Text
from textual import events
from textual.app import ComposeResult
from textual.containers import Grid, Vertical
from textual.message import Message

from kbetui.charts.catalogue import ChartKind
from kbetui.charts.chart import Chart
from kbetui.charts.offer import first_view, in_overview
from kbetui.charts.selection import Selection
from kbetui.common.wording import printable
from kbetui.session import Session
from kbetui.studies.summary import verdict_reason
from kbetui.tui.base import Plain
from kbetui.tui.chart_view import ChartView

_PATIENCE = 3.0  # seconds for smooth bands, which the other tiles wait for
_TILES, _ALWAYS = 6, 3  # a small terminal has room for three


def _told_apart(chart: Chart) -> Chart:
    """The session's own curve in two colours, in place of the shade."""
    if chart.shade is None:
        return chart
    *others, own = chart.series
    last_solved = int(np.searchsorted(own.x, chart.shade[1]))
    solved = replace(own.between(0, last_solved + 1), label="solved")
    fitted = own.between(last_solved, None)
    return replace(chart, series=[*others, solved, fitted], shade=None)


def _tile_chart(kind: ChartKind, session: Session, selection: Selection) -> Chart:
    chart = replace(
        kind.build(session, selection), title=kind.label, table=None, note="", warning=""
    )
    return replace(_told_apart(chart), title="Re G") if kind.name == "subdiagonal" else chart


class Tile(ChartView):
    kind: ChartKind

    class Opened(Message):
        def __init__(self, kind: ChartKind) -> None:
            super().__init__()
            self.kind = kind

    def on_click(self, event: events.Click) -> None:
        event.prevent_default()
        self.post_message(self.Opened(self.kind))


class Overview(Vertical):
    def __init__(self) -> None:
        super().__init__()
        self._tiles = [Tile(classes="-extra" * (n >= _ALWAYS)) for n in range(_TILES)]

    def compose(self) -> ComposeResult:
        yield Plain(id="verdict")
        yield Grid(*self._tiles)

    def show(self, session: Session, selection: Selection) -> None:
        self.query_one(Plain).show(Text(printable(verdict_reason(session))), layout=True)
        for tile, kind in zip(self._tiles, in_overview(session), strict=True):
            tile.kind = kind
            if tile.display:
                tile.request(
                    partial(
                        _tile_chart,
                        tile.kind,
                        session,
                        replace(selection, variant=first_view(kind, session), patience=_PATIENCE),
                    )
                )
