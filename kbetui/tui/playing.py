"""The strip under a chart that shows the drives, and where in time the chart stands."""

import numpy as np
from rich.text import Text

from kbetui.charts.driving import drive_sizes
from kbetui.charts.look import Look
from kbetui.charts.units import time_text
from kbetui.session import Session

_BLOCKS, _LETTERS = "▁▂▃▄▅▆▇█", "_.:-=+*#"
_SAMPLES = 8  # for each column


def pulse_strip(session: Session, index: int, width: int, look: Look) -> Text:
    """The drives' size, each relative to its own peak, on the whole window."""
    end = f" {time_text(session, session.times[-1])}"
    columns = max(width - len("drive ") - len(end), 1)
    times = np.linspace(0, session.times[-1], columns * _SAMPLES)
    sizes = drive_sizes(session, times).reshape(columns, -1).max(axis=1)
    levels = _LETTERS if look.ascii else _BLOCKS
    strip = Text("".join(levels[round(size * (len(levels) - 1))] for size in sizes), "color(6)")
    here = min(index * columns // session.points, columns - 1)
    return Text.assemble(
        ("drive ", "italic"), strip[:here], ("|", "bold reverse"), strip[here + 1 :], end
    )
