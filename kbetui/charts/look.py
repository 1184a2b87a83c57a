"""What the terminal can show."""

import os
import sys
from dataclasses import dataclass

from kbetui.charts.notation import symbols

_ASCII = {
    **dict.fromkeys(map(chr, range(0x2500, 0x2580)), "+"),
    **dict.fromkeys(map(chr, range(0x2580, 0x25A0)), " "),  # the partial blocks of scrollbars
    **dict.fromkeys("─━═╌╍▔▁╸╺╴╶", "-"),
    **dict.fromkeys("│┃║╎╏▏▕▎▊▌▐", "|"),
    **dict(zip("▲▼▶◀←→↑↓…·•●░▒▓█▀▄", "^v><<>^v..**.:%###", strict=True)),
    "\u0393": "G",
    "✓": "+",
}


@dataclass(frozen=True)
class Look:
    """A terminal's abilities. `colours` is 0, 16, or 256 for that many or more."""

    colours: int = 256
    ascii: bool = False
    light: bool = False
    true_colour: bool = True

    def spelt(self, text: str) -> str:
        """A chart's label, with real symbols where there are any."""
        return text if self.ascii else symbols(text)

    @classmethod
    def detect(cls, colour_system: str | None, ascii: bool = False, light: bool = False) -> Look:
        colours = {None: 0, "standard": 16, "windows": 16}.get(colour_system, 256)
        unicode = "utf" in (sys.stdout.encoding or "").casefold()
        return cls(
            0 if os.environ.get("NO_COLOR") else colours,
            ascii or not unicode or bool(os.environ.get("KBETUI_ASCII")),
            light or os.environ.get("COLORFGBG", "").split(";")[-1] in ("7", "15"),
            colour_system == "truecolor",
        )


def to_ascii(text: str) -> str:
    """The text in ASCII, with the same width in cells."""
    if text.isascii():
        return text
    from rich.cells import cell_len

    return "".join(c if c.isascii() else _ASCII.get(c, "?" * cell_len(c)) for c in text)
