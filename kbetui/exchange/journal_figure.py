"""A matplotlib figure that keeps a journal's fonts, whatever the user's own settings are."""

import io
from contextlib import AbstractContextManager
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

_SETTINGS: dict[Any, Any] = {
    "pdf.fonttype": 42,  # TrueType; journals refuse matplotlib's usual Type 3
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "axes.linewidth": 0.6,
    "text.usetex": False,
}
_NOTEBOOK_DPI = 110


class JournalFigure(Figure):
    @staticmethod
    def settings(font_size: float | None = None) -> AbstractContextManager[None]:
        return rc_context(_SETTINGS | ({"font.size": font_size} if font_size else {}))

    def savefig(self, *arguments: Any, **options: Any) -> None:
        options.setdefault("dpi", 300)
        with self.settings():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """A notebook shows it by this, without pyplot."""
        self.savefig(png := io.BytesIO(), format="png", dpi=_NOTEBOOK_DPI)
        return png.getvalue()
