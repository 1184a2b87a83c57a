"""A chart as a film: its frames in time, on scales that stay the same."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kbetui.analysis.spectrum import WHOLE_PROBE
from kbetui.charts.axes import Range, heat_range, scaled, value_range
from kbetui.charts.catalogue import ChartKind
from kbetui.charts.chart import Chart
from kbetui.charts.driving import drive_sizes, first_action
from kbetui.charts.selection import USUAL_POINTS, Selection
from kbetui.charts.spectra import is_smooth
from kbetui.session import Session

_PLAYED = "photoemission", "n-k", "distribution"
_FRAMES, _SAMPLES = 48, 5  # of a film; and those from which its scales are found
_DRIVEN_SHARE = 0.5  # of the frames, that go to the times at which the drives change
_PATIENCE = 1.5  # seconds for a frame of smooth bands
_ROWS = 400  # of a heatmap whose frames cover unlike ranges


def is_playable(kind: ChartKind, session: Session, selection: Selection) -> bool:
    views = kind.views(session) or ("",)
    return kind.name in _PLAYED and not views[selection.variant % len(views)].endswith("in time")


def frame_times(kind: ChartKind, session: Session, selection: Selection) -> list[int]:
    """Time indices from before the pump on, between which a probe stays in the window.

    They lie closer where a drive acts, or a short pump would pass between two of them.
    """
    last = session.points - 2
    margin = min(round(WHOLE_PROBE * selection.width / session.dt), last // 3)
    margin *= "w" in kind.controls
    onset = min((first_action(session) - session.grid.t_start) / session.dt, last)
    first = margin if onset < margin / WHOLE_PROBE else min(margin, int(onset) - 1)
    times = np.arange(max(first, 0), last - margin + 1)
    changes = np.abs(np.gradient(drive_sizes(session, session.times)))[times]
    reached = (1 - _DRIVEN_SHARE) * np.linspace(0, 1, len(times))
    reached += _DRIVEN_SHARE * np.cumsum(changes) / (changes.sum() or 1)
    places = np.interp(np.linspace(reached[0], reached[-1], _FRAMES), reached, times)
    return list(map(int, np.unique(places.round())))


def _union(ranges: list[Range]) -> Range:
    return min(low for low, _ in ranges), max(high for _, high in ranges)


def _value_range(chart: Chart) -> Range:
    if chart.heat:
        return heat_range(chart, chart.heat)
    values = np.concatenate([series.y for series in chart.series])
    return chart.y_range or value_range(scaled(values, chart.log), chart.log)


@dataclass(frozen=True)
class Film:
    """`samples` are some of the frames as they come, from which all take their scales."""

    build: Callable[[Selection], Chart]
    selection: Selection
    samples: list[Chart]

    @classmethod
    def of(
        cls,
        build: Callable[[Selection], Chart],
        kind: ChartKind,
        session: Session,
        selection: Selection,
    ) -> Film:
        times = frame_times(kind, session, selection)
        if "m" in kind.controls and selection.points is None:  # the last frame is the slowest
            slowest = replace(selection, start=times[-1], patience=_PATIENCE)
            selection = replace(selection, points=USUAL_POINTS * is_smooth(session, slowest))
        places = np.unique(np.linspace(0, len(times) - 1, _SAMPLES).round().astype(int))
        charts = [build(replace(selection, start=times[place])) for place in places]
        return cls(build, selection, [chart for chart in charts if not chart.is_empty])

    def frame(self, time: int) -> Chart:
        """Texts below a chart would change its height, so all frames share their warnings."""
        chart = self.build(replace(self.selection, start=time))
        if chart.is_empty or not self.samples:
            return chart
        values = _union(list(map(_value_range, self.samples)))
        chart = replace(chart, y_range=values, table=None, note="", warning="")
        chart = chart.warned(*dict.fromkeys(sample.warning for sample in self.samples))
        if not (heat := chart.heat):
            return replace(chart, x_range=_union([sample.x_extent() for sample in self.samples]))
        heats = [sample.heat for sample in self.samples if sample.heat]
        if all(np.array_equal(other.y, heat.y) for other in heats):
            return chart
        y = np.linspace(*_union([(other.y[0], other.y[-1]) for other in heats]), _ROWS)
        nothing = 0 if heat.signed else heat.values.min()
        columns = [np.interp(y, heat.y, column, nothing, nothing) for column in heat.values.T]
        return replace(chart, heat=replace(heat, y=y, values=np.transpose(columns)))
