"""The dialog that writes the chart on show to a file, and its figure in the terminal."""

import asyncio
import tempfile
from concurrent.futures import Future
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from textual.app import SuspendNotSupported

from kbetui.charts.axes import Range
from kbetui.charts.chart import Chart
from kbetui.common.text import user_path
from kbetui.common.wording import printable
from kbetui.config.values import Key
from kbetui.exchange.drawing import COLUMNS, FigureStyle
from kbetui.exchange.figures import CHART_SUFFIXES, export_chart
from kbetui.storage.atomic import unused_name
from kbetui.tui import graphics
from kbetui.tui.base import Page
from kbetui.tui.dialogs import Prompt
from kbetui.tui.fields import Field


def ask_to_export(page: Page, chart: Chart, stem: str, x_range: Range) -> None:
    usual = FigureStyle()
    width, title, unit = options = (
        Field(
            Key(
                "figure",
                "width",
                usual.width,
                str,
                "",
                choices=tuple(COLUMNS),
                label="Column width",
            ),
            usual.width,
        ),
        Field(Key("figure", "title", usual.title, bool, ""), usual.title),
        Field(Key("figure", "unit", usual.unit, str, "", label="Energy symbol"), usual.unit),
    )

    def write(name: str, style: FigureStyle) -> None:
        export_chart(chart, user_path(name), x_range=x_range, style=style)
        page.app.call_from_thread(page.tell, f"Wrote {name}")

    def accept(name: str) -> Future[None]:
        style = FigureStyle(width.value, title.key.parse(title.value), unit.value or usual.unit)
        return page.workbench.builder.submit(write, name, style)

    suggestion = unused_name(Path(), printable(stem), ".png" if find_spec("matplotlib") else ".csv")
    question = f"Export this chart as {', '.join(CHART_SUFFIXES)}"
    page.app.push_screen(Prompt(question, str(suggestion), accept, *options, path=True))


async def show_figure(page: Page, chart: Chart, x_range: Range) -> None:
    """The journal's figure, over the whole terminal."""
    with page.reporting_errors(), tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "figure.png"
        page.tell("Drawing the figure...")
        await asyncio.wrap_future(
            page.workbench.builder.submit(export_chart, chart, path, x_range=x_range)
        )
        from PIL import Image  # which matplotlib has brought

        page.app.clear_notifications()
        shown = False
        # An error must not pass through `suspend`, which would leave the TUI suspended.
        with (
            suppress(SuspendNotSupported),
            Image.open(path) as image,
            page.app.suspend(),
            suppress(OSError),
        ):
            shown = graphics.show_until_a_key(image)
        if not shown:
            page.tell("This terminal shows neither kitty nor sixel graphics; e exports the figure.")
