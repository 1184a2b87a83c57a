"""The screens of the tutorial as pictures, cell by cell as a terminal would draw them."""

from pathlib import Path

import matplotlib
from PIL import Image, ImageDraw, ImageFont
from rich.style import Style
from textual.app import App

from kbetui import open_session
from kbetui.charts.look import Look
from kbetui.config.files import load_config
from kbetui.tui.app import Workbench
from kbetui.tui.chart_view import ChartView
from kbetui.tui.home import HomeScreen
from kbetui.tui.results import ResultsScreen

TUTORIAL = Path("pump.h5")


def _form() -> HomeScreen:
    return HomeScreen(load_config(Path("sessions/pump.toml"), None, []), "pump.toml")


def _results() -> ResultsScreen:
    return ResultsScreen([open_session(TUTORIAL)])


# Each has its first screen, its size, and what is typed, where | stands for the enter key.
SCREENS = {
    "screen-form": (_form, (130, 40), ""),
    "screen-overview": (_results, (140, 44), ""),
    "screen-change": (_results, (110, 34), ":arpes change|gt=20 w=1|"),
}

_FONTS = Path(matplotlib.get_data_path()) / "fonts" / "ttf"
_SIZE, _WIDTH, _HEIGHT = 15, 9, 18  # of the font and of a cell, in pixels
_BRAILLE = 0x2800
_DOTS = (0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (0, 3), (1, 3)  # of each bit


def _font(style: Style) -> ImageFont.FreeTypeFont:
    face = "Bold" * bool(style.bold) + "Oblique" * bool(style.italic)
    return ImageFont.truetype(_FONTS / f"DejaVuSansMono{'-' * bool(face)}{face}.ttf", _SIZE)


def screenshot(app: App[None]) -> Image.Image:
    image = Image.new("RGB", (_WIDTH * app.size.width, _HEIGHT * app.size.height))
    pen, theme = ImageDraw.Draw(image), app.ansi_theme
    for row, strip in enumerate(app.screen._compositor.render_strips()):
        x, y = 0, _HEIGHT * row
        for text, given, _ in strip:
            style = given or Style()
            ink, paper = (
                tuple(colour.get_truecolor(theme, is_ink)) if colour else tuple(usual)
                for colour, is_ink, usual in (
                    (style.color, True, theme.foreground_color),
                    (style.bgcolor, False, theme.background_color),
                )
            )
            ink, paper = (paper, ink) if style.reverse else (ink, paper)
            pen.rectangle((x, y, x + _WIDTH * len(text), y + _HEIGHT), paper)
            font = _font(style)
            for letter in text:
                if 0 <= (bits := ord(letter) - _BRAILLE) < 256:  # which the font lacks
                    for across, down in (dot for n, dot in enumerate(_DOTS) if bits >> n & 1):
                        left, top = x + 1 + 4.5 * across, y + 1 + 4.5 * down
                        pen.rectangle((left, top, left + 2, top + 2), ink)
                elif letter == "\u2580":
                    pen.rectangle((x, y, x + _WIDTH - 1, y + _HEIGHT / 2 - 1), ink)
                else:
                    pen.text((x, y), letter, ink, font)
                x += _WIDTH
    return image


async def take(name: str) -> Image.Image:
    first, size, typed = SCREENS[name]
    app = Workbench(first)
    app.look = Look()
    async with app.run_test(size=size) as pilot:
        for key in [*typed.replace("|", "\n"), ""]:
            await pilot.pause(0.3)
            while not all(view.is_current for view in app.screen.query(ChartView)):
                await pilot.pause(0.1)
            await pilot.press(*[{"\n": "enter", " ": "space"}.get(key, key)] * bool(key))
        await pilot.pause(0.3)
        return screenshot(app)
